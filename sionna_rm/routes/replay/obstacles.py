"""All that stands in a route's way, and how much power gets through it.

A test of visibility stops at the first obstacle, which may cover only a few of a cell's pairs.
"""

from itertools import pairwise

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.constants import MIN_SEGMENT_LENGTH
from sionna.rt.utils import offset_p

from ...channel.backend import take, upload_table
from ...channel.images import Unfolded
from ...scene.mirrors import FLATNESS
from ..context import Context
from ..geometry import Vector, project_hit
from ..solving.materials import bound_transmittance
from ..solving.visibility import NO_MIRROR, move_near_scene
from ..triangles import Triangles

MirrorList = list[mi.UInt32]  # Numbers of mirrors. NO_MIRROR fills the unused places.

# So many walls are noted beyond the most that any path may pass through, up to a cap.
_SPARE_WALLS = 5
_MOST_WALLS = 30


def find_obstacles(context: Context, path: Unfolded) -> tuple[MirrorList, MirrorList]:
    """For each step its mirror if the path misses that, and the walls that it runs through."""
    if not context.snapshot.meshes.shapes:
        return [], []
    in_order = path.in_order
    missed = []
    for step, vertex in zip(path.steps, path.vertices, strict=True):
        reach = 2 * FLATNESS + 1e-5 * dr.max(dr.abs(vertex))
        ray = mi.Ray3f(mi.Point3f(vertex + step.normal * reach), mi.Vector3f(-step.normal))
        ray.maxt = mi.Float(2 * reach)
        reflects = in_order & step.is_reflection
        hit = context.snapshot.mi_scene.ray_test(ray, coherent=True, active=reflects)
        missed.append(dr.select(reflects & ~hit, step.triangle, NO_MIRROR))

    allowed = context.options.max_depth * context.options.refraction
    walls = [mi.UInt32(NO_MIRROR) for _ in range(min(allowed + _SPARE_WALLS, _MOST_WALLS))]
    segments = pairwise([path.source, *path.vertices, path.target])
    exists = [in_order, *(in_order & step.exists for step in path.steps)]
    for (start, end), active in zip(segments, exists, strict=True):
        walls = _add_walls(context, start, end, active, walls)
    return missed, walls


def bound_power_through(context: Context, walls: MirrorList) -> mi.Float64:
    """The largest share of the power that can pass all `walls`, at any angle."""
    meshes = context.snapshot.meshes
    total = mi.Float64(1)
    if not walls:
        return total
    # A mirror of several shapes may have a window anywhere. The last entry is for NO_MIRROR.
    shares = np.where(Triangles.of(meshes).mixed, 1.0, bound_transmittance(context)[meshes.owners])
    table = upload_table(mi.Float64, np.append(shares, 1.0))
    for wall in walls:
        total *= take(table, dr.minimum(wall, dr.opaque(mi.UInt32, len(meshes.owners))))
    return total


def _add_walls(
    context: Context, first: Vector, last: Vector, active: mi.Bool, walls: MirrorList
) -> MirrorList:
    """`walls`, headed by those that lie between two points and clear of both, as far as fit."""
    start = move_near_scene(context, first, last)
    end = move_near_scene(context, last, first)
    direction = dr.normalize(mi.Vector3f(end - start))
    gap = 2 * MIN_SEGMENT_LENGTH + 1e-4 * dr.maximum(dr.max(dr.abs(start)), dr.max(dr.abs(end)))

    def cast(active: mi.Bool, origin: mi.Point3f, walls: MirrorList) -> tuple:
        """Go on to the next wall, and return the arguments for the ray after that."""
        ray = mi.Ray3f(origin, direction)
        ray.maxt = dr.dot(end - origin, direction) - gap
        hit = context.snapshot.mi_scene.ray_intersect_preliminary(
            ray, coherent=True, active=active & (ray.maxt > 0)
        )
        is_hit = hit.is_valid()
        triangle = context.snapshot.meshes.number_hit(hit)
        point, normal = project_hit(context.geometry, ray, hit.t, triangle)
        mirror = take(context.geometry.mirror, triangle)
        # Two skins of one wall, as between adjoining buildings, leave too short a segment. No path
        # passes them, so that wall fills the list.
        is_double = is_hit & (mirror == walls[0]) & (hit.t < 0.5 * MIN_SEGMENT_LENGTH)
        shifted = [dr.select(is_hit, new, old) for new, old in pairwise([mirror, *walls])]
        walls = [dr.select(is_double, mirror, wall) for wall in shifted]
        origin = mi.Point3f(offset_p(point, direction, normal))
        return is_hit & (walls[-1] == NO_MIRROR), origin, walls

    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        state = active & (walls[-1] == NO_MIRROR), mi.Point3f(start + direction * gap), walls
        *_, walls = dr.while_loop(state, lambda active, *_: active, cast, mode="symbolic")
    return walls
