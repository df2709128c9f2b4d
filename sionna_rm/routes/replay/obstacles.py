"""Every reason why a route is no path. A walk stops at the first, which may cover few pairs."""

from typing import Any

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH
from sionna.rt.utils import offset_p

from ...channel.backend import take
from ...channel.images import Unfolded
from ...scene.mirrors import FLATNESS
from ..context import Context
from ..geometry import project_hit
from ..solving.visibility import NO_MIRROR, move_near_scene

# So many walls are noted beyond the most that any path may pass through.
_SPARE_WALLS = 5


def find_obstacles(context: Context, path: Unfolded) -> tuple[list[Any], list[Any]]:
    """For each step its mirror if the path misses that, and the mirrors that it runs through.

    NO_MIRROR fills both lists. The second has at most 30 entries.
    """
    scene, steps, usable = context.snapshot.mi_scene, path.steps, path.in_order
    missed = []
    for step, vertex in zip(steps, path.vertices, strict=True):
        reach = 2 * FLATNESS + 1e-5 * dr.max(dr.abs(vertex))
        ray = mi.Ray3f(mi.Point3f(vertex + step.normal * reach), mi.Vector3f(-step.normal))
        ray.maxt, active = mi.Float(2 * reach), usable & step.is_reflection
        absent = active & ~scene.ray_test(ray, coherent=True, active=active)
        missed.append(dr.select(absent, step.triangle, NO_MIRROR))

    room = min(30, context.options.max_depth * context.options.refraction + _SPARE_WALLS)
    walls = [mi.UInt32(NO_MIRROR) for _ in range(room)]
    points, wanted = [path.source, *path.vertices, path.target], [usable]
    wanted += [usable & (step.exists) for step in steps]
    for start, end, active in zip(points, points[1:], wanted, strict=False):
        walls = _crossed(
            context,
            move_near_scene(context, start, end),
            move_near_scene(context, end, start),
            active,
            walls,
        )
    return missed, walls


def _crossed(context: Context, start: Any, end: Any, active: Any, walls: list[Any]) -> list[Any]:
    """`walls`, with those in front that lie between two points and clear of them."""
    way, snapshot = dr.normalize(mi.Vector3f(end - start)), context.snapshot
    gap = 2 * MIN_SEGMENT_LENGTH + 1e-4 * dr.maximum(dr.max(dr.abs(start)), dr.max(dr.abs(end)))

    def cast(active: Any, origin: Any, walls: list[Any]) -> tuple[Any, Any, list[Any]]:
        ray = mi.Ray3f(origin, way)
        ray.maxt = dr.dot(end - origin, way) - gap
        found = snapshot.mi_scene.ray_intersect_preliminary(
            ray, coherent=True, active=active & (ray.maxt > 0)
        )
        hit, triangle = found.is_valid(), snapshot.meshes.hit(found)
        point, normal = project_hit(context.geometry, ray, found.t, triangle)
        mirror = take(context.geometry.mirror, triangle)
        # Two skins of one wall, as between adjoining buildings, leave too short a segment.
        double = hit & (mirror == walls[0]) & (found.t < 0.5 * MIN_SEGMENT_LENGTH)
        shifted = [dr.select(hit, a, b) for a, b in zip([mirror, *walls], walls, strict=False)]
        walls = [dr.select(double, mirror, wall) for wall in shifted]
        return hit & (walls[-1] == NO_MIRROR), mi.Point3f(offset_p(point, way, normal)), walls

    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        state = active & (walls[-1] == NO_MIRROR), mi.Point3f(start + way * gap), walls
        return dr.while_loop(state, lambda active, *_: active, cast, mode="symbolic")[2]
