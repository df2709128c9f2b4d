"""Which triangle of its mirror a path meets, if any."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

import drjit as dr
import mitsuba as mi

from ..geometry.bundles import bound_unevenness
from ..geometry.images import Geometry, Surface, Unfolded, count_steps
from ..geometry.segments import Vector
from ..geometry.triangle_tree import Box
from ..geometry.triangles import Triangles
from ..kernels.backend import normalise, take
from ..kernels.control import pick, run_if, run_loop
from ..optics.steps import NO_STEP, Step

# Two distances [m] that differ by less are equal. Float64 errs by 1e-12 m at 10 km, and the nudge
# that breaks ties is 1e-8 m.
TIE = 1e-10
# A surface this close [m] to a point touches it. That is a hundred times the nudge.
CONTACT = 1e-6
# Below this cosine of incidence, a mirror's unevenness no longer widens the search for a vertex. It
# holds the search to 100 times the unevenness, and matters only within 0.6° of grazing.
_LEAST_COSINE = 0.01


@dataclass
class Choice:
    """The triangle with the least `distance` so far. Of equals, it is the one of lowest number."""

    triangle: mi.UInt32
    distance: mi.Float64  # m

    def precedes(self, other: "Choice") -> mi.Bool:
        is_tied = (self.distance < other.distance + TIE) & (self.triangle < other.triangle)
        return (self.distance < other.distance - TIE) | is_tied


def may_lie_on_mirrors(geometry: Geometry, path: Unfolded) -> mi.Bool:
    """False if a reflection is outside its mirror's bounding box, which takes no search."""
    mirrors = _list_mirrors(geometry, path)
    unevenness = bound_unevenness(geometry, mirrors, path.length)
    inside = mi.Bool(True)
    for k, step in enumerate(path.steps):
        box = Box(*take([geometry.low, geometry.high], mirrors[k].triangle))
        slide = _bound_slide(step, path.directions[k], unevenness)
        inside &= box.is_near(path.vertices[k], slide) | ~step.is_reflection
    return inside


def _list_mirrors(geometry: Geometry, path: Unfolded) -> list[Step]:
    return [Step(step.kind, take(geometry.mirror, step.triangle)) for step in path.steps]


def _bound_slide(step: Surface, direction: Vector, unevenness: mi.Float64) -> mi.Float64:
    """How far [m] a vertex on a real triangle can be from that on its mirror's plane."""
    cosine = dr.maximum(dr.abs(dr.dot(direction, step.normal)), _LEAST_COSINE)
    return unevenness / cosine + CONTACT


def locate_triangles(
    triangles: Triangles,
    geometry: Geometry,
    path: Unfolded,
    wanted: list[mi.Bool],
    farthest: float = 0.0,
    keep_shapes: bool = False,
) -> list[mi.UInt32]:
    """The codes of `path`, where each `wanted` step names the triangle that it really meets.

    A mirror may be a little uneven, so each of its triangles has a vertex of its own. The foremost
    one that holds its vertex is taken. If none does, the nearest within `farthest` [m] is.
    With `keep_shapes`, the triangle stays one of the same shape.
    """
    vertices = path.vertices
    unevenness = bound_unevenness(geometry, _list_mirrors(geometry, path), path.length)

    def locate(k: mi.UInt32, code: mi.UInt32) -> mi.UInt32:
        step = geometry.look_up_plane(Step.unpack(code))
        start, onward, vertex = (pick(x, k) for x in (path.starts, path.ends[1:], vertices))
        mirror, owner = take([geometry.mirror, geometry.owner], step.triangle)
        slide = _bound_slide(step, normalise(vertex - start), unevenness)

        def rate(triangle: mi.UInt32) -> Choice:
            """The vertex's distance outside; within, negative and least for the foremost."""
            plane = geometry.look_up_plane(Step(step.kind, triangle))
            image = plane.mirror_point(onward)
            above = plane.measure_height(start)
            own = dr.lerp(start, image, above / (above - plane.measure_height(image)))
            outside = _measure_distance_outside(own, *triangles.look_up_corners(triangle))
            return Choice(triangle, dr.select(outside <= 0, -1 / (1 + dr.abs(above)), outside))

        def is_near(box: Box, best: Choice) -> mi.Bool:
            return box.is_near(vertex, dr.clip(best.distance, 0, farthest) + slide)

        def compare(triangle: mi.UInt32, best: Choice) -> Choice:
            other = rate(triangle)
            is_better = other.precedes(best)
            if keep_shapes:
                is_better &= take(geometry.owner, triangle) == owner
            return dr.select(is_better, other, best)

        best = triangles.tree.search_mirror(mirror, rate(step.triangle), is_near, compare)
        return Step(step.kind, best.triangle).code

    return _change_steps(path, wanted, locate)


def pin_reflections(
    triangles: Triangles, geometry: Geometry, path: Unfolded, active: mi.Bool, margin: float
) -> tuple[mi.Bool, list[mi.UInt32]]:
    """Whether every reflection lies on its mirror, and the codes with the triangles met.

    It does if a short pin through its vertex pierces one of the mirror's triangles, or passes it
    within `margin` [m].
    """
    vertices = path.vertices

    def pin(k: mi.UInt32, code: mi.UInt32) -> mi.UInt32:
        step = geometry.look_up_plane(Step.unpack(code))
        mirror = take(geometry.mirror, step.triangle)
        vertex = pick(vertices, k)
        # Two triangles of one mirror can be twice its roughness apart.
        reach = 2 * mi.Float64(take(geometry.roughness, mirror)) + CONTACT
        head = vertex + step.normal * reach
        tip = vertex - step.normal * reach

        def compare(triangle: mi.UInt32, best: Choice) -> Choice:
            share = triangles.intersect(triangle, head, tip, margin)
            other = Choice(triangle, dr.abs(2 * share - 1) * reach)
            return dr.select(other.precedes(best), other, best)

        none = Choice(mi.UInt32(0), reach)
        best = triangles.tree.search_mirror(
            mirror, none, lambda box, _: box.is_near(vertex, reach), compare
        )
        is_found = best.distance < reach
        triangle = find_top_layer(triangles, geometry, best.triangle, vertex, is_found)
        return dr.select(is_found, Step(step.kind, triangle).code, NO_STEP)

    wanted = [active & step.is_reflection for step in path.steps]
    found = list(zip(path.steps, _change_steps(path, wanted, pin), strict=True))
    misses = dr.any([step.exists & (code == NO_STEP) for step, code in found])
    return ~misses, [dr.select(misses, step.code, code) for step, code in found]


def find_nearest(
    triangles: Triangles, geometry: Geometry, triangle: mi.UInt32, point: Vector, active: mi.Bool
) -> mi.UInt32:
    """The triangle nearest to `point` [m], of those with the mirror and the shape of `triangle`."""

    def search(triangle: mi.UInt32) -> mi.UInt32:
        mirror, owner = take([geometry.mirror, geometry.owner], triangle)

        def rate(other: mi.UInt32) -> Choice:
            return Choice(
                other, _measure_distance_outside(point, *triangles.look_up_corners(other))
            )

        def compare(other: mi.UInt32, best: Choice) -> Choice:
            choice = rate(other)
            is_own = take(geometry.owner, other) == owner
            return dr.select(is_own & choice.precedes(best), choice, best)

        def is_near(box: Box, best: Choice) -> mi.Bool:
            return box.is_near(point, dr.maximum(best.distance, 0) + CONTACT)

        return triangles.tree.search_mirror(mirror, rate(triangle), is_near, compare).triangle

    return run_if(active, triangle, search)


def find_top_layer(
    triangles: Triangles, geometry: Geometry, triangle: mi.UInt32, point: Vector, active: mi.Bool
) -> mi.UInt32:
    """The triangle that counts at `point` [m], of those that lie flush with `triangle` there."""
    if geometry.layer is None or geometry.resolution is None:
        return triangle
    reach = dr.opaque(mi.Float64, geometry.resolution.crack)

    def search(triangle: mi.UInt32) -> mi.UInt32:
        normal, mirror = take([geometry.normal, geometry.mirror], triangle)

        def compare(other: mi.UInt32, best: mi.UInt32) -> mi.UInt32:
            share = triangles.intersect(other, point + normal * reach, point - normal * reach, TIE)
            is_higher = take(geometry.layer, other) > take(geometry.layer, best)
            return dr.select(is_higher & (share > 0) & (share < 1), other, best)

        return triangles.tree.search_mirror(
            mirror, mi.UInt32(triangle), lambda box, _: box.is_near(point, reach), compare
        )

    return run_if(active & dr.isfinite(take(geometry.layer, triangle)), triangle, search)


def _change_steps(
    path: Unfolded, wanted: list[mi.Bool], change: Callable[[mi.UInt32, mi.UInt32], mi.UInt32]
) -> list[mi.UInt32]:
    """The path's codes, with `change(k, code)` for each `wanted` step k."""

    def change_next(k: mi.UInt32, codes: list[mi.UInt32]) -> tuple:
        code = run_if(pick(wanted, k), pick(codes, k), partial(change, k))
        return k + 1, [dr.select(k == j, code, old) for j, old in enumerate(codes)]

    count = count_steps(path.steps)
    state = count * 0, [step.code for step in path.steps]
    return run_loop(state, lambda k, _: k < count, change_next)[1]


def _measure_distance_outside(point: Vector, a: Vector, b: Vector, c: Vector) -> mi.Float64:
    """How far [m] a point in the plane of a triangle lies beyond its sides; negative within."""
    normal = normalise(dr.cross(b - a, c - a))
    sides = pairwise([a, b, c, a])
    gaps = [dr.dot(dr.cross(point - p, normalise(q - p)), normal) for p, q in sides]
    return reduce(dr.maximum, gaps)
