"""The walls that every path of a bundle has to pass, found with a ray or two.

A wall is certain if none of its rims comes near the bundle. The rays are Mitsuba's, and float32.
They only propose walls, so the bundle is widened by their error.
"""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ..em.depth import count_spare_steps
from ..em.materials import bound_transmittance
from ..geometry.bundles import Bundle, Core
from ..geometry.segments import Capsule, Vector
from ..geometry.triangle_tree import Beam
from ..kernels.backend import take, upload_table
from ..kernels.control import run_if, run_loop
from ..scene.context import Context
from .walls import compute_ray_offset

# A float32 ray errs by at most so many of Sionna's ray offsets, or 200 float32 steps. Heuristic: a
# larger bound only culls less, and one below the true error could cull a real path.
_ERROR_OFFSETS = 4
# It holds the skip past a grazed wall to 20 times that error. Skipping a wall only culls less.
_LEAST_SKIP_COSINE = 0.05


@dataclass
class CertainWalls:
    """What they leave to each lane's paths."""

    spare_steps: mi.Int32  # How many more walls may be passed. Negative if there is no path.
    transmittance: mi.Float  # The largest share of the power that gets through.

    @property
    def let_through(self) -> mi.Bool:
        return self.spare_steps >= 0


def find_certain_walls(context: Context, bundle: Bundle, active: mi.Bool) -> CertainWalls:
    """Those on all segments of the `active` lanes."""
    walls = CertainWalls(mi.Int32(count_spare_steps(context.options, bundle.steps)), mi.Float(1))
    if not context.snapshot.meshes.shapes:
        return walls
    lines = list(zip(bundle.starts, bundle.ends, bundle.cores, strict=True))
    exists = [active, *(active & step.exists for step in bundle.steps)]
    for line, is_used in zip(lines[::-1], exists[::-1], strict=True):
        walls = pass_certain_walls(context, *line, is_used, walls)
    return walls


def may_have_paths(context: Context, bundle: Bundle) -> mi.Bool:
    """False only if all paths of `bundle` miss a mirror or meet too many walls."""
    possible = bundle.may_meet_mirrors()
    return possible & find_certain_walls(context, bundle, possible).let_through


def pass_certain_walls(
    context: Context, start: Vector, end: Vector, core: Core, active: mi.Bool, walls: CertainWalls
) -> CertainWalls:
    """Add to `walls` those in the `core` of the line from `start` to `end`, going backwards."""
    shares = upload_table(mi.Float, bound_transmittance(context))
    snapshot = context.snapshot
    geometry = context.geometry
    triangles = snapshot.meshes.triangles
    length = mi.Float(dr.norm(end - start))
    direction = mi.Vector3f(start - end) / length
    first = mi.Point3f(dr.lerp(start, end, core.last))
    reach = mi.Float(core.last - core.first) * length
    near_first = mi.Float(dr.lerp(core.near, core.far, core.last))
    widening = mi.Float(core.near - core.far) / length
    # The paths' directions differ from the line's by up to this sine.
    sway = mi.Float(core.near + core.far) / length
    error = _ERROR_OFFSETS * compute_ray_offset(dr.abs(first) + reach) + MIN_SEGMENT_LENGTH  # m

    def cast(active: mi.Bool, travelled: mi.Float, walls: CertainWalls) -> tuple:
        ray = mi.Ray3f(first + direction * travelled, direction)
        ray.maxt = reach - travelled
        hit = snapshot.mi_scene.ray_intersect_preliminary(ray, coherent=False, active=active)
        triangle = snapshot.meshes.number_hit(hit)
        normal, width, mirror = take([geometry.normal, geometry.width, geometry.mirror], triangle)
        cosine = dr.abs(dr.dot(direction, mi.Vector3f(normal))) - sway
        travelled += hit.t
        # Every path meets the wall's plane within this distance [m] of the hit.
        radius = near_first + widening * travelled + error
        spot = radius * (1 + sway) / cosine
        room = dr.minimum(travelled, reach - travelled)
        is_crossed = hit.is_valid() & (cosine > 0) & (room > spot)

        def is_clear_of_rims(_: mi.Bool) -> mi.Bool:
            near, far = (Vector(first + direction * (travelled + x)) for x in (-spot, spot))
            tube = Capsule(near, far, mi.Float64(radius + dr.abs(widening) * spot))
            return ~_has_rim_within(context, triangle, tube)

        # Mostly the triangle that was hit covers the bundle on its own.
        u, v = hit.prim_uv
        covers = dr.minimum(dr.minimum(u, v), 1 - u - v) * width > spot
        is_certain = is_crossed & run_if(is_crossed & ~covers, covers, is_clear_of_rims)
        # A mirror of several shapes may have a window anywhere.
        share = take(shares, take(geometry.owner, triangle))
        share = dr.select(take(triangles.is_mixed, mirror), 1.0, share)
        passed = CertainWalls(walls.spare_steps - 1, dr.maximum(walls.transmittance * share, 1e-30))
        walls = dr.select(is_certain, passed, walls)
        # A second skin that close may count as the same wall.
        travelled += error / dr.maximum(cosine, _LEAST_SKIP_COSINE)
        return hit.is_valid() & walls.let_through & (travelled < reach), travelled, walls

    state = active & walls.let_through & (reach > 2 * error), mi.Float(error), walls
    return run_loop(state, lambda active, *_: active, cast)[2]


def _has_rim_within(context: Context, hit: mi.UInt32, tube: Capsule) -> mi.Bool:
    """Whether any face ends within `tube`, of the mirror that holds the triangle `hit`."""
    triangles = context.snapshot.meshes.triangles
    mirror = take(context.geometry.mirror, hit)

    def ends_within(triangle: mi.UInt32) -> mi.Bool:
        return dr.any(triangles.find_rims_within(triangle, tube))

    # On a curved surface the triangle itself has rims, and very many others are near.
    is_own_rim = ends_within(hit)
    beam = Beam.around(tube.start, tube.end, tube.radius)
    return run_if(
        ~is_own_rim, is_own_rim, lambda _: triangles.tree.find_any(beam, ends_within, mirror)
    )
