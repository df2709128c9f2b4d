"""One launch from a transmitter, which finds the routes to every receiver.

A ray is both reflected and passed through, whatever the material, so routes are geometry alone.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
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
from ...optics.geometry import look_frame, norm
from ...optics.steps import Interaction, Step
from ..context import Context
from ..geometry import Vector, project_hit
from ..records import Routes
from .trees import find_lanes

_RAYS_PER_BATCH = 2**19
# An outer anchor only adds the routes that the centre cannot see, so it has fewer rays.
_OUTER_SHARE = 4
# After so many splits only a ray that has always done the same splits again. Others toss a coin.
_FULL_SPLITS = 2
_BUNDLE = 16
_REFLECTED, _PASSED, _DIFFRACTED = 1, 2, 4


@lru_cache(maxsize=4)
def order_lattice(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Sionna's rays, ordered so that neighbours point the same way: twice as fast to trace.

    Returns their numbers [samples] and their points in the unit square [samples, 2].
    """
    azimuth, height = np.reshape(fibonacci_lattice(samples).numpy(), (2, -1))
    bands = np.floor(height.astype(float) * np.sqrt(samples) / 4)
    order = np.argsort(bands + azimuth).astype(np.uint32)
    return order, np.column_stack([azimuth[order], height[order]])


def launch(context: Context, anchors: list[np.ndarray]) -> Routes:
    """The routes of each transmitter, from its `anchors` [k, 3] in m, its centre first."""
    options, found = context.options, []
    for transmitter, points in enumerate(anchors):
        book = _Book(options.depth)
        outer = max(1, options.samples_per_src // _OUTER_SHARE)
        if options.max_depth and context.snapshot.meshes.shapes:
            for sources, samples in ((points[:1], options.samples_per_src), (points[1:], outer)):
                for some in make_slices(len(sources), _RAYS_PER_BATCH // samples):
                    for part in make_slices(samples, _RAYS_PER_BATCH):
                        rays = _first_rays(context, sources[some], samples, part, some.start)
                        _follow(context, rays, book)
        steps = book.steps[np.lexsort((*book.steps.T[::-1], (book.steps > 0).sum(axis=1)))]
        found.append(Routes(np.full(len(steps), transmitter), steps))
    return Routes.concatenate(found)


class _Book:
    """The distinct routes so far, each known by the route before it and its last step."""

    def __init__(self, depth: int) -> None:
        self.steps = np.zeros((1, depth), np.uint32)
        self._keys, self._routes = np.zeros(1, np.uint64), np.zeros(1, np.int64)

    def extend(self, route: Any, code: Any, name: Any) -> Any:
        """The number of each lane's route with the step `code`. Steps of one `name` are one."""
        keys = (mi.UInt64(route) << 32) | mi.UInt64(name)
        dr.eval(keys, code)
        first, numbers = find_distinct(keys)
        found, codes = (
            download(x, len(first)) for x in take([keys, code], upload_table(mi.UInt32, first))
        )
        fresh = self._keys.take(np.searchsorted(self._keys, found), mode="clip") != found
        new = found[fresh]
        steps = self.steps[new >> 32]
        steps[np.arange(len(new)), (steps > 0).sum(axis=1)] = codes[fresh]
        places = np.searchsorted(self._keys, new)
        self._keys = np.insert(self._keys, places, new)
        self._routes = np.insert(self._routes, places, len(self.steps) + np.arange(len(new)))
        self.steps = np.concatenate([self.steps, steps])
        return look_up(self._routes[np.searchsorted(self._keys, found)], numbers)


@dataclass(frozen=True)
class _Rays:
    origin: Any
    direction: Any
    behind: Any  # m, back to the image of the source
    route: Any
    history: Any  # What the ray has done so far, as bits.


def _first_rays(
    context: Context, sources: np.ndarray, samples: int, part: slice, turn: int
) -> _Rays:
    """Rays to all sides, or from far outside the scene just towards it."""
    centre, radius = context.snapshot.meshes.sphere
    distance = norm(centre - sources)
    far = distance > 1.5 * radius
    sine = np.where(far, radius / np.maximum(distance, 1e-30), 0.0)
    # 1 − cos of the cone's half angle, in a form that keeps its digits.
    opening = np.where(far, sine**2 / (1 + np.sqrt(1 - sine**2)), 2.0)
    towards = look_frame((centre - sources) / np.maximum(distance, 1e-30)[:, None])[:, [1, 2, 0]]
    frames = np.where(far[:, None, None], towards, np.eye(3))
    twist = (turn + np.arange(len(sources))) * 0.382 % 1

    square = order_lattice(samples)[1][part]
    source, ray = make_lanes(len(sources), len(square))
    azimuth, height = take(upload_table(mi.Point2f, square), ray)
    opening, twist, advance = take(
        upload_table(Vector, np.column_stack([opening, twist, far * (distance - 1.1 * radius)])),
        source,
    )
    sine, cosine = dr.sincos(dr.two_pi * (azimuth + mi.Float(twist)))
    drop = height * opening
    across = dr.safe_sqrt(drop * (2 - drop))
    x, y, z = (take(upload_table(Vector, axis), source) for axis in frames.swapaxes(0, 1))
    direction = x * (across * cosine) + y * (across * sine) + z * (1 - drop)
    origin = take(upload_table(Vector, sources), source) + direction * advance
    return _Rays(
        mi.Point3f(origin), mi.Vector3f(direction), mi.Float(advance), source * 0, source * 0
    )


def _follow(context: Context, rays: _Rays, book: _Book) -> None:
    fronts = [rays]
    for bounce in range(context.options.max_depth):
        onward = [_bounce(context, front, book, bounce) for front in fronts]
        groups = ([rays for own in kind for rays in own] for kind in zip(*onward, strict=True))
        fronts = [_joined(group) for group in groups if group]


def _bounce(context: Context, rays: _Rays, book: _Book, bounce: int) -> tuple[list[_Rays], ...]:
    """Note what `rays` meet, and return those that go on: straight or reflected, and diffracted."""
    options, geometry = context.options, context.geometry
    dr.make_opaque(rays)
    hit = context.snapshot.mi_scene.ray_intersect_preliminary(
        mi.Ray3f(rays.origin, rays.direction), coherent=True
    )
    found = [hit.t, context.snapshot.meshes.hit(hit), hit.is_valid()]
    dr.eval(found)
    lane = find_lanes(found[2])
    if not dr.width(lane):
        return [], []
    rays, (distance, triangle) = take(rays, lane), take(found[:2], lane)
    last = bounce + 1 == options.max_depth
    dice = mi.PCG32()
    dice.seed(*mi.sample_tea_32(dr.opaque(mi.UInt32, (options.seed + 7919 * bounce) % 2**32), lane))
    point, normal = project_hit(geometry, mi.Ray3f(rays.origin, rays.direction), distance, triangle)
    both = options.specular_reflection and options.refraction
    splits = (rays.history & 3 != 3) | dr.opaque(mi.Bool, bounce < _FULL_SPLITS or not both)
    heads, onward = dice.next_float32() < 0.5, []

    def go_on(direction: Any, route: Any, deed: int, chosen: Any) -> None:
        origin = offset_p(point, direction, normal)
        moved = _Rays(origin, direction, rays.behind + distance, route, rays.history | deed)
        onward.append(moved if bounce < _FULL_SPLITS else _chosen(moved, splits | chosen))

    if options.specular_reflection:
        code = Step(Interaction.REFLECTION, take(geometry.mirror, triangle)).code
        route = book.extend(rays.route, code, code)
        if not last:
            go_on(mi.reflect(-rays.direction, normal), route, _REFLECTED, heads)
    if options.refraction and not last:
        go_on(rays.direction, rays.route, _PASSED, ~heads)
    diffracted = (
        [] if geometry.wedges is None else _diffract(context, rays, triangle, dice, book, last)
    )
    return [ray for ray in onward if ray is not None], diffracted


def _diffract(
    context: Context, rays: _Rays, triangle: Any, dice: Any, book: _Book, last: bool
) -> list[_Rays]:
    """Send each ray to one edge of the triangle that it hit, and on from there."""
    edges = context.snapshot.meshes.edges
    usable = edges.diffracts & (context.options.edge_diffraction | ~edges.wedges.free[edges.row])
    bits = look_up(usable.reshape(-1, 3) @ np.array([1, 2, 4]), triangle)
    skipped = mi.UInt32(dice.next_float32() * dr.popcnt(bits))
    for _ in range(2):
        bits, skipped = dr.select(skipped > 0, bits & (bits - 1), bits), dr.maximum(skipped, 1) - 1
    row = take(context.geometry.wedge_of_side, triangle * 3 + dr.minimum(dr.tzcnt(bits), 2))
    source = Vector(rays.origin - rays.direction * rays.behind)
    wedge = take(context.geometry.wedges, row).turn_to(source)
    lit = dr.dot(source - wedge.origin, wedge.first_normal) > 0
    lane = find_lanes(lit & (bits != 0) & (rays.history & _DIFFRACTED == 0))
    if not dr.width(lane):
        return []
    code, name = (
        Step(Interaction.DIFFRACTION, look_up(x, take(row, lane))).code
        for x in (edges.side, edges.line)
    )
    route = book.extend(take(rays.route, lane), code, name)
    return [] if last else _leaving(context, route, *take([row, source, rays.history], lane))


def _leaving(context: Context, route: Any, row: Any, source: Any, history: Any) -> list[_Rays]:
    """Rays along the edges' cones, for each route as many as came to it.

    They leave in narrow bundles, which are much faster to trace, spread evenly over the edge's
    length and its cone.
    """
    [lane], size = make_lanes(dr.width(route)), int(dr.max(route)[0]) + 2
    crowds, leaders = dr.zeros(mi.UInt32, size), dr.zeros(mi.UInt32, size)
    dr.scatter_add(crowds, 1, route)
    dr.scatter_reduce(dr.ReduceOp.Max, leaders, lane, route)
    counts = crowds.numpy().astype(np.int64)
    route = upload_indices(np.repeat(np.arange(size, dtype=np.uint32), counts))
    row, source, history = take(take([row, source, history], leaders), route)
    [ray], dice = make_lanes(dr.width(route)), mi.PCG32()
    dice.seed(*mi.sample_tea_32(dr.opaque(mi.UInt32, context.options.seed), ray))
    bundle = mi.Float((ray - look_up(np.cumsum(counts) - counts, route)) // _BUNDLE)
    bundles = mi.Float(look_up(-(-counts // _BUNDLE), route))
    place, angle = (
        start + dice.next_float32() * dr.rsqrt(bundles)
        for start in (bundle * 0.618034, bundle / bundles)
    )
    wedge = take(context.geometry.wedges, row).turn_to(source)
    point = wedge.origin + wedge.direction * (wedge.length * (place - dr.floor(place)))
    along, first, second = map(
        mi.Vector3f, (wedge.direction, wedge.first_normal, wedge.second_normal)
    )
    incoming = mi.Vector3f(normalise(point - source))
    direction = sample_keller_cone(along, first, second, angle - dr.floor(angle), incoming, True)
    origin = mi.Point3f(point + (wedge.first_normal + wedge.second_normal) * 1e-3)
    origin = offset_p(origin, direction, direction)
    return [_Rays(origin, direction, mi.Float(history) * 0, route, history | _DIFFRACTED)]


def _chosen(rays: _Rays, mask: Any) -> Any:
    lane = find_lanes(mask)
    return take(rays, lane) if dr.width(lane) else None


def _joined(groups: list[_Rays]) -> Any:
    """All in one, by a kernel that does not depend on their sizes."""
    dr.make_opaque(groups)
    if len(groups) == 1:
        return groups[0]
    sizes = [dr.width(group.origin) for group in groups]
    joined = _Rays(*(dr.empty(type(value), sum(sizes)) for value in vars(groups[0]).values()))
    for group, size, start in zip(groups, sizes, np.cumsum([0, *sizes]), strict=False):
        place = dr.arange(mi.UInt32, size) + dr.opaque(mi.UInt32, int(start))
        for target, value in zip(vars(joined).values(), vars(group).values(), strict=True):
            dr.scatter(target, value, place, mode=dr.ReduceMode.Permute)
    return joined
