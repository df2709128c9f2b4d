"""The walls that every path of a bundle has to pass, found with a ray or two.

A wall is certain if one of its triangles covers the whole bundle. A façade near a user mostly
does, since the bundle is narrowest there.
"""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import take, upload_table
from ..bundles import Bundle, Core
from ..context import Context
from ..geometry import Vector, run_loop
from ..solving.materials import bound_transmittance
from ..solving.visibility import bound_ray_error, count_spare_steps


@dataclass
class CertainWalls:
    """What they leave to each lane's paths."""

    spare_steps: mi.Int32  # How many more walls may be passed. Negative if there is no path.
    transmittance: mi.Float  # The largest share of the power that gets through.

    @property
    def let_through(self) -> mi.Bool:
        return self.spare_steps >= 0


def find_certain_walls(
    context: Context, bundle: Bundle, active: mi.Bool, last_only: bool = False
) -> CertainWalls:
    """Those on all segments of the `active` lanes, or only on the one that reaches the target."""
    walls = CertainWalls(mi.Int32(count_spare_steps(context, bundle.surfaces)), mi.Float(1))
    if not context.snapshot.meshes.shapes:
        return walls
    lines = list(zip(bundle.starts, bundle.ends, bundle.cores, strict=True))
    exists = [active, *(active & step.exists for step in bundle.steps)]
    if last_only:
        last = lines[0]
        for line, step in zip(lines[1:], bundle.steps, strict=True):
            last = dr.select(step.exists, line, last)
        return _pass_walls(context, *last, active, walls)
    for line, is_used in zip(lines[::-1], exists[::-1], strict=True):
        walls = _pass_walls(context, *line, is_used, walls)
    return walls


def _pass_walls(
    context: Context, start: Vector, end: Vector, core: Core, active: mi.Bool, walls: CertainWalls
) -> CertainWalls:
    """Add to `walls` those in the `core` of the line from `start` to `end`, going backwards."""
    shares = upload_table(mi.Float, bound_transmittance(context))
    snapshot = context.snapshot
    length = mi.Float(dr.norm(end - start))
    direction = mi.Vector3f(start - end) / length
    first = mi.Point3f(dr.lerp(start, end, core.last))
    reach = mi.Float(core.last - core.first) * length
    near_first = mi.Float(dr.lerp(core.near, core.far, core.last))
    widening = mi.Float(core.near - core.far) / length
    # The paths' directions differ from the line's by up to this sine.
    sway = mi.Float(core.near + core.far) / length
    error = 2 * bound_ray_error(dr.abs(first) + reach) + MIN_SEGMENT_LENGTH

    def cast(active: mi.Bool, travelled: mi.Float, walls: CertainWalls) -> tuple:
        ray = mi.Ray3f(first + direction * travelled, direction)
        ray.maxt = reach - travelled
        hit = snapshot.mi_scene.ray_intersect_preliminary(ray, coherent=True, active=active)
        triangle = snapshot.meshes.number_hit(hit)
        normal, width = take([context.geometry.normal, context.geometry.width], triangle)
        cosine = dr.abs(dr.dot(direction, mi.Vector3f(normal))) - sway
        travelled += hit.t
        # Every path meets the wall's plane within this distance [m] of the hit.
        spot = (near_first + widening * travelled + error) * (1 + sway) / cosine
        u, v = hit.prim_uv
        inset = dr.minimum(dr.minimum(u, v), 1 - u - v) * width
        room = dr.minimum(inset, dr.minimum(travelled, reach - travelled))
        is_certain = hit.is_valid() & (cosine > 0) & (room > spot)
        share = take(shares, take(context.geometry.owner, triangle))
        passed = CertainWalls(walls.spare_steps - 1, dr.maximum(walls.transmittance * share, 1e-30))
        walls = dr.select(is_certain, passed, walls)
        # A second skin that close may count as the same wall.
        travelled += error / dr.maximum(cosine, 0.05)
        return hit.is_valid() & walls.let_through & (travelled < reach), travelled, walls

    state = active & walls.let_through & (reach > 2 * error), mi.Float(error), walls
    return run_loop(state, lambda active, *_: active, cast)[2]
