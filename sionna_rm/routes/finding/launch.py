"""One launch from all transmitters, which finds the routes to every receiver.

A ray is both reflected and passed through, whatever the material, so routes are geometry alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, Float64, Int, UInt32
from sionna.rt.utils import fibonacci_lattice, offset_p, sample_keller_cone

from ...channel.backend import (
    divmod_indices,
    download,
    find_distinct,
    look_up,
    make_lanes,
    make_slices,
    mix_hash,
    normalise,
    take,
    upload_indices,
    upload_table,
)
from ...channel.terms import rank_within_groups
from ...optics.batch import Batch
from ...optics.geometry import look_frame, norm, unit
from ...optics.steps import NO_STEP, Interaction, Step, close_gaps
from ...scene.edges import Edges
from ..context import Context
from ..geometry import Vector, project_hit
from ..records import Routes
from .trees import Points, find_lanes

Lattice = Float32[np.ndarray, "rays 2"]  # Points in the unit square.

_RAYS_PER_BATCH = 2**19
# An outer anchor only adds the routes that the centre cannot see, so it has fewer rays.
OUTER_SHARE = 4
# After so many splits only a ray that has always done the same splits again. Others toss a coin.
_FULL_SPLITS = 2
_RAYS_PER_BEAM = 16
_REFLECTED_AND_REFRACTED = Interaction.REFLECTION | Interaction.REFRACTION
_edge_tables: WeakKeyDictionary[Edges, tuple[mi.UInt32, mi.UInt32, mi.UInt64]] = WeakKeyDictionary()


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
    found = _RouteList(len(anchors), options.depth)
    if options.max_depth and context.snapshot.meshes.shapes:
        for rays in _emit_all(context, anchors):
            _follow(context, rays, found, 0, context.geometry.wedges is not None)
    return found.to_routes()


@dataclass(frozen=True)
class _Route:
    """The route that each lane's ray has taken so far."""

    transmitter: mi.UInt32
    steps: list[mi.UInt32]  # Codes of `Step`, the latest first.
    key: mi.UInt64  # A hash of both. It is equal for routes that count as one.

    def extend(self, code: mi.UInt32, name: mi.UInt64) -> "_Route":
        """The route with the further step `code`. Steps of one `name` are one."""
        return _Route(self.transmitter, [code, *self.steps[:-1]], mix_hash(self.key, name))


class _RouteList:
    """The routes found so far, on the host."""

    def __init__(self, transmitters: int, depth: int) -> None:
        self._direct = Routes.make_direct(transmitters, depth)
        self._keys = [np.zeros(0, np.uint64)]
        self._rows = [np.zeros((0, 1 + depth), np.uint32)]

    def note(self, route: _Route, active: mi.Bool) -> None:
        """Add the routes of the `active` lanes. Neighbours mostly agree, so few visit the host."""
        [lane] = make_lanes(dr.width(route.key))
        before = dr.maximum(lane, 1) - 1
        repeats = (lane > 0) & take(active, before) & (take(route.key, before) == route.key)
        if count := dr.width(lanes := find_lanes(active & ~repeats)):
            route = take(route, lanes)
            dr.eval(route)
            keys, first = np.unique(download(route.key, count), return_index=True)
            self._keys.append(keys)
            self._rows.append(download([route.transmitter, *route.steps], count)[first])

    def to_routes(self) -> Routes:
        _, first = np.unique(np.concatenate(self._keys), return_index=True)
        rows = np.concatenate(self._rows)[first]
        steps = close_gaps(rows[:, :0:-1])
        routes = Routes.concatenate([self._direct, Routes(rows[:, 0].astype(np.int64), steps)])
        lengths = (routes.steps != NO_STEP).sum(axis=1)
        return routes[np.lexsort((*routes.steps.T[::-1], lengths, routes.transmitter))]


@dataclass(frozen=True)
class _Rays:
    origin: mi.Point3f
    direction: mi.Vector3f
    travelled: mi.Float  # m, from the image of the source
    route: _Route
    history: mi.UInt32  # The bits of `Interaction` for the reflections and passages that it had.
    serial: mi.UInt32  # Seeds its random choices, which so depend on no other transmitter.


@dataclass(frozen=True, eq=False)
class _Fans(Batch):
    """Runs of rays, each from one anchor and along consecutive points of the lattices."""

    transmitter: Int[np.ndarray, " fans"]
    anchor: Int[np.ndarray, " fans"]  # Its number within the transmitter; 0 is the centre.
    source: Float64[np.ndarray, "fans 3"]  # m
    first: Int[np.ndarray, " fans"]  # The centre's lattice comes before the outer anchors'.
    last: Int[np.ndarray, " fans"]


def _emit_all(context: Context, anchors: list[Points]) -> Iterator[_Rays]:
    """The rays of all transmitters, in batches. One that fits into a batch is never cut."""
    samples = context.options.samples_per_src
    outer_samples = max(1, samples // OUTER_SHARE)
    size = min(-(-samples // OUTER_SHARE), _RAYS_PER_BATCH)  # of a fan
    transmitter = np.repeat(np.arange(len(anchors)), [len(points) for points in anchors])
    anchor = rank_within_groups(transmitter)
    start = np.where(anchor == 0, 0, samples)
    stop = np.where(anchor == 0, samples, samples + outer_samples)
    row = np.repeat(np.arange(len(anchor)), -(-(stop - start) // size))
    first = start[row] + size * rank_within_groups(row)
    last = np.minimum(first + size, stop[row]) - 1
    fans = _Fans(transmitter[row], anchor[row], np.vstack(anchors)[row], first, last)

    lattices = _upload_lattices(samples, outer_samples, mi.variant())
    per_batch = _RAYS_PER_BATCH // size
    bounds = np.searchsorted(fans.transmitter, np.arange(len(anchors) + 1))
    for some in make_slices(len(anchors), per_batch // np.diff(bounds).max()):
        own = fans[bounds[some.start] : bounds[some.stop]]
        for batch in make_slices(len(own), per_batch):
            yield _emit(context, own[batch], size, lattices)


@lru_cache(maxsize=2)
def _upload_lattices(samples: int, outer_samples: int, variant: str) -> mi.Point2f:
    lattices = [order_lattice(count)[1] for count in (samples, outer_samples)]
    return upload_table(mi.Point2f, np.vstack(lattices))


def _emit(context: Context, fans: _Fans, size: int, lattices: mi.Point2f) -> _Rays:
    """`size` rays for each fan: to all sides, or from far outside the scene just towards it.

    A point (u, v) of a lattice has the azimuth 2π·u, and 1 − cos θ = v·(1 − cos α). That covers a
    cone of half angle α evenly. A fan that is too short repeats its last ray.
    """
    centre, radius = context.snapshot.meshes.sphere
    distance = norm(centre - fans.source)
    is_far = distance > 1.5 * radius
    sine = np.where(is_far, radius / np.maximum(distance, 1e-30), 0.0)
    # 1 − cos α, in a form that keeps its digits.
    opening = np.where(is_far, sine**2 / (1 + np.sqrt(1 - sine**2)), 2.0)
    towards_scene = look_frame(unit(centre - fans.source))[:, [1, 2, 0]]
    frames = np.where(is_far[:, None, None], towards_scene, np.eye(3))
    # Each outer anchor turns the lattice by the golden angle, so that their rays differ.
    twist = np.maximum(fans.anchor - 1, 0) * 0.382 % 1
    # A far source's rays start just outside the scene, where float32 can still aim them.
    head_start = is_far * (distance - 1.1 * radius)

    fan, ray = make_lanes(len(fans), size)
    ray = dr.minimum(look_up(fans.first, fan) + ray, look_up(fans.last, fan))
    u, v = take(lattices, ray)
    cones = upload_table(Vector, np.column_stack([opening, twist, head_start]))
    opening, twist, head_start = take(cones, fan)
    sine, cosine = dr.sincos(dr.two_pi * (u + mi.Float(twist)))
    versine = v * opening
    across = dr.safe_sqrt(versine * (2 - versine))
    x, y, z = (take(upload_table(Vector, axis), fan) for axis in frames.swapaxes(0, 1))
    direction = x * (across * cosine) + y * (across * sine) + z * (1 - versine)
    origin = mi.Point3f(take(upload_table(Vector, fans.source), fan) + direction * head_start)

    transmitter = look_up(fans.transmitter, fan)
    key = mix_hash(mi.UInt64(0), mi.UInt64(transmitter))
    route = _Route(transmitter, [mi.UInt32(NO_STEP)] * context.options.depth, key)
    serial = ray + (look_up(fans.anchor, fan) << 24)
    return _Rays(origin, mi.Vector3f(direction), mi.Float(head_start), route, fan * 0, serial)


def _follow(
    context: Context, rays: _Rays, found: _RouteList, depth: int, seeks_edges: bool
) -> None:
    """Bounce `rays` up to the maximum depth, and note their routes. Each has one edge at most."""
    onward, diffracted = _bounce(context, rays, found, depth, seeks_edges)
    if onward is not None:
        _follow(context, onward, found, depth + 1, seeks_edges)
    if diffracted is not None:
        _follow(context, diffracted, found, depth + 1, seeks_edges=False)


def _bounce(
    context: Context, rays: _Rays, found: _RouteList, depth: int, seeks_edges: bool
) -> tuple[_Rays | None, _Rays | None]:
    """Note what `rays` meet, and return those that go on: straight or reflected, and diffracted."""
    options = context.options
    ray = mi.Ray3f(rays.origin, rays.direction)
    hit = context.snapshot.mi_scene.ray_intersect_preliminary(ray, coherent=True)
    is_hit = hit.is_valid()
    triangle = context.snapshot.meshes.number_hit(hit)
    code = Step(Interaction.REFLECTION, take(context.geometry.mirror, triangle)).code
    reflected = rays.route.extend(code, mi.UInt64(code))
    random = seed_random(options.geometry_seed + 7919 * depth, rays.serial)
    heads = random.next_float32() < 0.5
    branches = dr.select(is_hit, _choose_branches(context, rays.history, heads, depth), 0)
    is_last = depth + 1 == options.max_depth

    # All that is used below is stored now, so that no ray is cast twice.
    dr.schedule(is_hit, reflected)
    at_edges = None
    if seeks_edges:
        at_edges = _meet_edges(context, rays, triangle, is_hit, random)
        dr.schedule(at_edges)
    if not is_last:
        dr.schedule(rays, hit.t, triangle, branches)
    dr.eval()

    if options.specular_reflection:
        found.note(reflected, is_hit)
    if at_edges is not None:
        found.note(at_edges.route, at_edges.active)
    if is_last:
        return None, None
    onward = _go_on(context, rays, reflected, _Hit(hit.t, triangle), branches)
    return onward, None if at_edges is None else _leave_edges(context, at_edges)


@dataclass(frozen=True)
class _Hit:
    distance: mi.Float  # m
    triangle: mi.UInt32


def _choose_branches(context: Context, history: mi.UInt32, heads: mi.Bool, depth: int) -> mi.UInt32:
    """Bit 0 is set if a ray is to be reflected, and bit 1 if it is to pass through."""
    options = context.options
    can_do_both = options.specular_reflection and options.refraction
    splits = history & _REFLECTED_AND_REFRACTED != _REFLECTED_AND_REFRACTED
    splits |= dr.opaque(mi.Bool, depth < _FULL_SPLITS or not can_do_both)
    allowed = dr.opaque(mi.UInt32, options.specular_reflection + 2 * options.refraction)
    return allowed & dr.select(splits, 3, dr.select(heads, mi.UInt32(1), 2))


def _go_on(
    context: Context, rays: _Rays, reflected: _Route, hit: _Hit, branches: mi.UInt32
) -> _Rays | None:
    """The reflected rays, and then those that pass through; None if there are none."""
    count = dr.width(hit.triangle)
    branch, parent = make_lanes(2, count)
    wanted = (take(branches, parent) >> branch) & 1 != 0
    if not dr.width(lanes := find_lanes(wanted)):
        return None
    branch, parent = divmod_indices(lanes, count)
    rays, reflected, hit = take([rays, reflected, hit], parent)
    ray = mi.Ray3f(rays.origin, rays.direction)
    point, normal = project_hit(context.geometry, ray, hit.distance, hit.triangle)
    reflects = branch == 0
    direction = dr.select(reflects, mi.reflect(-rays.direction, normal), rays.direction)
    kind = dr.select(reflects, mi.UInt32(Interaction.REFLECTION), int(Interaction.REFRACTION))
    return _Rays(
        origin=offset_p(point, direction, normal),
        direction=direction,
        travelled=rays.travelled + hit.distance,
        route=dr.select(reflects, reflected, rays.route),
        history=rays.history | kind,
        serial=rays.serial * 5 + kind,
    )


@dataclass(frozen=True)
class _AtEdges:
    """Rays that come to an edge, where `active`."""

    active: mi.Bool
    route: _Route  # With that edge.
    row: mi.UInt32  # The wedge.
    source: mi.Point3f  # m, its image
    history: mi.UInt32
    serial: mi.UInt32


def _meet_edges(
    context: Context, rays: _Rays, triangle: mi.UInt32, is_hit: mi.Bool, random: mi.PCG32
) -> _AtEdges:
    """Take each ray to a random one of its triangle's diffracting sides."""
    side_bits, sides, lines = _upload_edge_tables(context)
    with_rims = context.options.edge_diffraction or context.options.is_full
    bits = (take(side_bits, triangle) >> dr.opaque(mi.UInt32, 3 * with_rims)) & 7
    skipped = mi.UInt32(random.next_float32() * dr.popcnt(bits))
    # Clear the lowest bit as many times as sides are skipped. The lowest one left is chosen.
    for k in range(2):
        bits = dr.select(skipped > k, bits & (bits - 1), bits)
    row = take(context.geometry.wedge_of_side, triangle * 3 + dr.minimum(dr.tzcnt(bits), 2))

    source = mi.Point3f(rays.origin - rays.direction * rays.travelled)
    wedge = take(context.geometry.wedges, row).turn_to(Vector(source))
    is_lit = dr.dot(Vector(source) - wedge.origin, wedge.first_normal) > 0
    code = Step(Interaction.DIFFRACTION, take(sides, row)).code
    # An edge that several meshes have counts once.
    name = (take(lines, row) << 4) + int(Interaction.DIFFRACTION)
    active = is_hit & (bits != 0) & is_lit
    return _AtEdges(active, rays.route.extend(code, name), row, source, rays.history, rays.serial)


def _upload_edge_tables(context: Context) -> tuple[mi.UInt32, mi.UInt32, mi.UInt64]:
    """Each triangle's diffracting sides as bits, and each wedge's `side` and `line`.

    The low three bits leave free rims out, and the next three include them.
    """
    edges = context.edges
    assert edges is not None
    if edges not in _edge_tables:
        wedges = edges.diffracts & ~edges.wedges.free[edges.row]
        flags = np.hstack([wedges.reshape(-1, 3), edges.diffracts.reshape(-1, 3)])
        bits = flags.view(np.uint8) @ (1 << np.arange(6, dtype=np.uint8))
        numbers = upload_table(mi.UInt32, bits), upload_table(mi.UInt32, edges.side)
        _edge_tables[edges] = *numbers, upload_table(mi.UInt64, edges.line)
    return _edge_tables[edges]


def _leave_edges(context: Context, arrivals: _AtEdges) -> _Rays | None:
    """Rays along the Keller cones, for each route as many as came to its edge.

    They leave in narrow beams, which are much faster to trace. A Fibonacci lattice spreads the
    beams evenly over the edge's length and its cone.
    """
    if not dr.width(lanes := find_lanes(arrivals.active)):
        return None
    # The first ray of each route stands for all of them.
    first, number = find_distinct(take(arrivals.route.key, lanes))
    counts = np.bincount(download(number, dr.width(lanes)))
    group = upload_indices(np.repeat(np.arange(len(first), dtype=np.uint32), counts))
    leaders = take(arrivals, take(lanes, upload_table(mi.UInt32, first)))
    dr.make_opaque(leaders)
    leader = take(leaders, group)

    ray = dr.arange(mi.UInt32, dr.width(group)) - look_up(np.cumsum(counts) - counts, group)
    serial = ray + leader.serial * 0x9E3779B1
    random = seed_random(context.options.geometry_seed, serial)
    beam = mi.Float(ray // _RAYS_PER_BEAM)
    beams = mi.Float(look_up(-(-counts // _RAYS_PER_BEAM), group))
    along = beam * 0.618034 + random.next_float32() * dr.rsqrt(beams)
    around = beam / beams + random.next_float32() * dr.rsqrt(beams)

    source = Vector(leader.source)
    wedge = take(context.geometry.wedges, leader.row).turn_to(source)
    point = wedge.origin + wedge.direction * (wedge.length * (along - dr.floor(along)))
    edge, n0, nn = map(mi.Vector3f, (wedge.direction, wedge.first_normal, wedge.second_normal))
    incoming = mi.Vector3f(normalise(point - source))
    direction = sample_keller_cone(edge, n0, nn, around - dr.floor(around), incoming, True)
    origin = mi.Point3f(point + (wedge.first_normal + wedge.second_normal) * 1e-3)
    origin = offset_p(origin, direction, direction)
    return _Rays(origin, direction, mi.Float(0), leader.route, leader.history, serial)


def seed_random(seed: int, lane: mi.UInt32) -> mi.PCG32:
    """A random generator with a stream of its own for each lane."""
    random = mi.PCG32()
    random.seed(*mi.sample_tea_32(dr.opaque(mi.UInt32, seed % 2**32), lane))
    return random
