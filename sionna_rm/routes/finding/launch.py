"""One launch from a transmitter, which finds the routes to every receiver.

A ray is both reflected and passed through, whatever the material, so routes are geometry alone.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, UInt32
from sionna.rt.utils import fibonacci_lattice, offset_p, sample_keller_cone

from ...channel.backend import (
    download,
    find_distinct,
    look_up,
    make_lanes,
    make_slices,
    normalise,
    take,
    upload_indices,
    upload_table,
)
from ...optics.geometry import look_frame, norm, unit
from ...optics.steps import NO_STEP, Interaction, Step
from ..context import Context
from ..geometry import Vector, project_hit
from ..records import Routes
from .trees import Points, find_lanes, select_lanes

Lattice = Float32[np.ndarray, "rays 2"]  # Points in the unit square.

_RAYS_PER_BATCH = 2**19
# An outer anchor only adds the routes that the centre cannot see, so it has fewer rays.
_OUTER_SHARE = 4
# After so many splits only a ray that has always done the same splits again. Others toss a coin.
_FULL_SPLITS = 2
_RAYS_PER_BEAM = 16
_REFLECTED_AND_REFRACTED = Interaction.REFLECTION | Interaction.REFRACTION


@lru_cache(maxsize=4)
def order_lattice(samples: int) -> tuple[UInt32[np.ndarray, " rays"], Lattice]:
    """Sionna's rays, ordered so that neighbours point the same way: twice as fast to trace.

    Returns:
        Their numbers in the Fibonacci lattice, and their points in the unit square.
    """
    azimuth, height = np.reshape(fibonacci_lattice(samples).numpy(), (2, -1))
    bands = np.floor(height.astype(float) * np.sqrt(samples) / 4)
    order = np.argsort(bands + azimuth).astype(np.uint32)
    return order, np.column_stack([azimuth[order], height[order]])


def launch(context: Context, anchors: list[Points]) -> Routes:
    """Shoot and bounce rays, and keep one of each route that they take.

    Args:
        context: The scene and the options.
        anchors: For each transmitter, the points [m] that launch rays, its centre first.

    Returns:
        The routes by transmitter, and then by their number of steps. The direct one comes first.
    """
    options = context.options
    outer_samples = max(1, options.samples_per_src // _OUTER_SHARE)
    routes = []
    for transmitter, points in enumerate(anchors):
        table = _RouteTable(options.depth)
        if options.max_depth and context.snapshot.meshes.shapes:
            _shoot(context, points[:1], options.samples_per_src, table)
            _shoot(context, points[1:], outer_samples, table)
        lengths = (table.steps != NO_STEP).sum(axis=1)
        steps = table.steps[np.lexsort((*table.steps.T[::-1], lengths))]
        routes.append(Routes(np.full(len(steps), transmitter), steps))
    return Routes.concatenate(routes)


class _RouteTable:
    """The distinct routes so far, as a prefix tree. Route 0 is the direct one.

    A route's key is the number of the route before it, followed by the name of its last step.
    """

    def __init__(self, depth: int) -> None:
        self.steps = np.full((1, depth), NO_STEP, np.uint32)
        self._keys = np.zeros(1, np.uint64)  # Sorted.
        self._routes = np.zeros(1, np.int64)  # The row of `steps` for each key.

    def extend(self, route: mi.UInt32, code: mi.UInt32, name: mi.UInt32) -> mi.UInt32:
        """The number of each lane's route with the step `code`. Steps of one `name` are one."""
        key = (mi.UInt64(route) << 32) | mi.UInt64(name)
        dr.eval(key, code)
        first, key_of_lane = find_distinct(key)
        distinct = take([key, code], upload_table(mi.UInt32, first))
        keys, codes = (download(column, len(first)) for column in distinct)
        rows = np.searchsorted(self._keys, keys)
        is_new = self._keys.take(rows, mode="clip") != keys
        steps = self.steps[keys[is_new] >> 32]
        added = np.arange(len(steps))
        steps[added, (steps != NO_STEP).sum(axis=1)] = codes[is_new]
        self._keys = np.insert(self._keys, rows[is_new], keys[is_new])
        self._routes = np.insert(self._routes, rows[is_new], len(self.steps) + added)
        self.steps = np.concatenate([self.steps, steps])
        return look_up(self._routes[np.searchsorted(self._keys, keys)], key_of_lane)


@dataclass(frozen=True)
class _Rays:
    origin: mi.Point3f
    direction: mi.Vector3f
    travelled: mi.Float  # m, from the image of the source
    route: mi.UInt32  # Its number in the `_RouteTable`.
    history: mi.UInt32  # The bits of each `Interaction` that the ray has had.


def _shoot(context: Context, sources: Points, samples: int, table: _RouteTable) -> None:
    """Follow `samples` rays from each of the `sources`, in batches."""
    for batch in make_slices(len(sources), _RAYS_PER_BATCH // samples):
        _, lattice = order_lattice(samples)
        for part in make_slices(samples, _RAYS_PER_BATCH):
            _follow(context, _emit(context, sources[batch], lattice[part], batch.start), table)


def _emit(context: Context, sources: Points, lattice: Lattice, first_source: int) -> _Rays:
    """Rays to all sides, or from far outside the scene just towards it.

    A point (u, v) of the `lattice` has the azimuth 2π·u, and 1 − cos θ = v·(1 − cos α). That covers
    a cone of half angle α evenly.
    """
    centre, radius = context.snapshot.meshes.sphere
    distance = norm(centre - sources)
    is_far = distance > 1.5 * radius
    sine = np.where(is_far, radius / np.maximum(distance, 1e-30), 0.0)
    # 1 − cos α, in a form that keeps its digits.
    opening = np.where(is_far, sine**2 / (1 + np.sqrt(1 - sine**2)), 2.0)
    towards_scene = look_frame(unit(centre - sources))[:, [1, 2, 0]]
    frames = np.where(is_far[:, None, None], towards_scene, np.eye(3))
    # Each source turns the lattice by the golden angle, so that their rays differ.
    twist = (first_source + np.arange(len(sources))) * 0.382 % 1
    # A far source's rays start just outside the scene, where float32 can still aim them.
    head_start = is_far * (distance - 1.1 * radius)

    source, ray = make_lanes(len(sources), len(lattice))
    u, v = take(upload_table(mi.Point2f, lattice), ray)
    cones = upload_table(Vector, np.column_stack([opening, twist, head_start]))
    opening, twist, head_start = take(cones, source)
    sine, cosine = dr.sincos(dr.two_pi * (u + mi.Float(twist)))
    versine = v * opening
    across = dr.safe_sqrt(versine * (2 - versine))
    x, y, z = (take(upload_table(Vector, axis), source) for axis in frames.swapaxes(0, 1))
    direction = x * (across * cosine) + y * (across * sine) + z * (1 - versine)
    origin = mi.Point3f(take(upload_table(Vector, sources), source) + direction * head_start)
    return _Rays(origin, mi.Vector3f(direction), mi.Float(head_start), source * 0, source * 0)


def _follow(context: Context, rays: _Rays, table: _RouteTable) -> None:
    """Bounce `rays` up to the maximum depth, and note their routes in `table`."""
    groups = [rays]
    for depth in range(context.options.max_depth):
        outcomes = [_bounce(context, group, table, depth) for group in groups]
        # The rays that have just left an edge are traced apart from the others.
        kinds = [list(chain(*kind)) for kind in zip(*outcomes, strict=True)]
        groups = [_concatenate(kind) for kind in kinds if kind]


def _bounce(
    context: Context, rays: _Rays, table: _RouteTable, depth: int
) -> tuple[list[_Rays], list[_Rays]]:
    """Note what `rays` meet, and return those that go on: straight or reflected, and diffracted."""
    options = context.options
    dr.make_opaque(rays)
    ray = mi.Ray3f(rays.origin, rays.direction)
    hit = context.snapshot.mi_scene.ray_intersect_preliminary(ray, coherent=True)
    hits = [hit.t, context.snapshot.meshes.number_hit(hit)]
    is_hit = hit.is_valid()
    dr.eval(hits, is_hit)
    if not dr.width(lane := find_lanes(is_hit)):
        return [], []
    rays, (distance, triangle) = take([rays, hits], lane)
    ray = mi.Ray3f(rays.origin, rays.direction)
    point, normal = project_hit(context.geometry, ray, distance, triangle)
    is_last = depth + 1 == options.max_depth
    can_do_both = options.specular_reflection and options.refraction
    splits = rays.history & _REFLECTED_AND_REFRACTED != _REFLECTED_AND_REFRACTED
    splits |= dr.opaque(mi.Bool, depth < _FULL_SPLITS or not can_do_both)
    random = seed_random(options.geometry_seed + 7919 * depth, lane)
    heads = random.next_float32() < 0.5
    onward = []

    def go_on(direction: mi.Vector3f, route: mi.UInt32, kind: Interaction, wins: mi.Bool) -> None:
        origin = offset_p(point, direction, normal)
        moved = _Rays(origin, direction, rays.travelled + distance, route, rays.history | int(kind))
        kept = moved if depth < _FULL_SPLITS else select_lanes(moved, splits | wins)
        if kept is not None:
            onward.append(kept)

    if options.specular_reflection:
        code = Step(Interaction.REFLECTION, take(context.geometry.mirror, triangle)).code
        route = table.extend(rays.route, code, code)
        if not is_last:
            go_on(mi.reflect(-rays.direction, normal), route, Interaction.REFLECTION, heads)
    if options.refraction and not is_last:
        go_on(rays.direction, rays.route, Interaction.REFRACTION, ~heads)
    if context.geometry.wedges is None:
        return onward, []
    wedge_row, has_edge = _choose_edge(context, triangle, random)
    return onward, _diffract(context, rays, wedge_row, has_edge, table, is_last)


def _choose_edge(
    context: Context, triangle: mi.UInt32, random: mi.PCG32
) -> tuple[mi.UInt32, mi.Bool]:
    """The wedge at a random one of each triangle's diffracting sides, and whether it has any."""
    edges = context.edges
    assert edges is not None
    with_rims = context.options.edge_diffraction or context.options.is_full
    usable = edges.diffracts & (with_rims | ~edges.wedges.free[edges.row])
    sides = look_up(usable.reshape(-1, 3) @ np.array([1, 2, 4]), triangle)
    skipped = mi.UInt32(random.next_float32() * dr.popcnt(sides))
    # Clear the lowest bit as many times as sides are skipped. The lowest one left is chosen.
    for k in range(2):
        sides = dr.select(skipped > k, sides & (sides - 1), sides)
    side = triangle * 3 + dr.minimum(dr.tzcnt(sides), 2)
    return take(context.geometry.wedge_of_side, side), sides != 0


def _diffract(
    context: Context, rays: _Rays, row: mi.UInt32, active: mi.Bool, table: _RouteTable, last: bool
) -> list[_Rays]:
    """Note the routes over the wedges `row`. Unless this step is the `last`, send rays on."""
    source = Vector(rays.origin - rays.direction * rays.travelled)
    wedge = take(context.geometry.wedges, row).turn_to(source)
    is_lit = dr.dot(source - wedge.origin, wedge.first_normal) > 0
    is_first_edge = rays.history & int(Interaction.DIFFRACTION) == 0
    if not dr.width(lane := find_lanes(active & is_lit & is_first_edge)):
        return []
    edges = context.edges
    assert edges is not None
    row = take(row, lane)
    code = Step(Interaction.DIFFRACTION, look_up(edges.side, row)).code
    # Collinear edges count as one.
    name = Step(Interaction.DIFFRACTION, look_up(edges.line, row)).code
    route = table.extend(take(rays.route, lane), code, name)
    return [] if last else [_leave_edges(context, route, row, *take([source, rays.history], lane))]


def _leave_edges(
    context: Context, route: mi.UInt32, row: mi.UInt32, source: Vector, history: mi.UInt32
) -> _Rays:
    """Rays along the Keller cones of the wedges `row`, for each route as many as came to it.

    They leave in narrow beams, which are much faster to trace. A Fibonacci lattice spreads the
    beams evenly over the edge's length and its cone.
    """
    routes = int(dr.max(route)[0]) + 2
    arrivals = dr.zeros(mi.UInt32, routes)
    dr.scatter_add(arrivals, 1, route)
    # The last ray of each route stands for all of them.
    leaders = dr.zeros(mi.UInt32, routes)
    dr.scatter_reduce(dr.ReduceOp.Max, leaders, dr.arange(mi.UInt32, dr.width(route)), route)
    counts = arrivals.numpy().astype(np.int64)
    route = upload_indices(np.repeat(np.arange(routes, dtype=np.uint32), counts))
    row, source, history = take(take([row, source, history], leaders), route)

    ray = dr.arange(mi.UInt32, dr.width(route))
    random = seed_random(context.options.geometry_seed, ray)
    beam = mi.Float((ray - look_up(np.cumsum(counts) - counts, route)) // _RAYS_PER_BEAM)
    beams = mi.Float(look_up(-(-counts // _RAYS_PER_BEAM), route))
    along = beam * 0.618034 + random.next_float32() * dr.rsqrt(beams)
    around = beam / beams + random.next_float32() * dr.rsqrt(beams)

    wedge = take(context.geometry.wedges, row).turn_to(source)
    point = wedge.origin + wedge.direction * (wedge.length * (along - dr.floor(along)))
    edge, n0, nn = map(mi.Vector3f, (wedge.direction, wedge.first_normal, wedge.second_normal))
    incoming = mi.Vector3f(normalise(point - source))
    direction = sample_keller_cone(edge, n0, nn, around - dr.floor(around), incoming, True)
    origin = mi.Point3f(point + (wedge.first_normal + wedge.second_normal) * 1e-3)
    origin = offset_p(origin, direction, direction)
    travelled = dr.zeros(mi.Float, dr.width(route))
    return _Rays(origin, direction, travelled, route, history | int(Interaction.DIFFRACTION))


def seed_random(seed: int, lane: mi.UInt32) -> mi.PCG32:
    """A random generator with a stream of its own for each lane."""
    random = mi.PCG32()
    random.seed(*mi.sample_tea_32(dr.opaque(mi.UInt32, seed % 2**32), lane))
    return random


def _concatenate(groups: list[_Rays]) -> _Rays:
    """All rays in one group, by a kernel that does not depend on the groups' sizes."""
    dr.make_opaque(groups)
    if len(groups) == 1:
        return groups[0]
    sizes = [dr.width(group.origin) for group in groups]
    joined = _Rays(*(dr.empty(type(value), sum(sizes)) for value in vars(groups[0]).values()))
    for group, size, start in zip(groups, sizes, np.cumsum([0, *sizes]), strict=False):
        lane = dr.arange(mi.UInt32, size) + dr.opaque(mi.UInt32, int(start))
        for field, value in vars(group).items():
            dr.scatter(getattr(joined, field), value, lane, mode=dr.ReduceMode.Permute)
    return joined
