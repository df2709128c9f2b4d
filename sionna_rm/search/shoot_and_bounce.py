"""One launch from all transmitters, which finds the routes to every receiver.

A ray is both reflected and passed through, whatever the material, so routes are geometry alone.
"""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
from sionna.rt.utils import offset_p

from .._progress import track
from ..geometry.box_trees import Points
from ..geometry.routes import Routes
from ..kernels.backend import divmod_indices, make_lanes, make_slices, take
from ..kernels.control import find_lanes
from ..optics.steps import Interaction, Step
from ..scene.context import Context
from .emission import RAYS_PER_VOLLEY, Volley, list_volleys
from .keller_cones import Arrivals, AtEdges, leave_edges, meet_edges
from .rays import Rays, RouteList, RouteSoFar, project_hit, seed_random

# After so many splits only a ray that has always done the same splits again. Others toss a coin.
# Heuristic: each more doubles the rays, and each fewer halves those on routes that mix both.
_FULL_SPLITS = 2
# From so many rays on, neighbours meet the same triangles, and are traced as packets. This affects
# only speed.
_DENSE = 200_000
_REFLECTED_AND_REFRACTED = Interaction.REFLECTION | Interaction.REFRACTION


def launch(context: Context, anchors: list[Points]) -> Routes:
    """Shoot and bounce rays, and keep one of each route that they take.

    Args:
        context: The scene and the options.
        anchors: For each transmitter, the points [m] that launch rays, its centre first.

    Returns:
        The routes by transmitter, and then by their number of steps. The direct one comes first.
    """
    options = context.options
    found = RouteList(len(anchors), options.depth)
    if options.max_depth and context.snapshot.meshes.shapes:
        for volley in track("launching rays", list_volleys(context, anchors)):
            _follow(context, volley, found, 0, context.geometry.wedges is not None)
    context.release_spare_memory()
    return found.to_routes()


def _follow(
    context: Context, volley: Volley, found: RouteList, start: int, seeks_edges: bool
) -> None:
    """Bounce a volley from the depth `start` to the last, and note its routes.

    Each route has one edge at most. What is found does not depend on the size of the batches.
    """
    depths = range(start, context.options.max_depth)
    arrivals: dict[int, Arrivals | None] = dict.fromkeys(depths)
    # A batch grows to 2, 4, 6, 8, ... times its rays: see _FULL_SPLITS.
    growth = max(1, 2 * (len(depths) - 1))
    # A ray takes half the memory of a path that is being solved, and as much again for an edge.
    most = context.options.lanes * (1 if seeks_edges else 2)
    for batch in make_slices(volley.count, most // growth):
        rays: Rays | None = volley.emit(batch)
        for depth in depths:
            if rays is not None:
                rays, at_edges = _bounce(context, rays, found, depth, seeks_edges)
                if at_edges is not None:
                    arrivals[depth] = Arrivals.tally(at_edges, arrivals[depth])
    for depth in depths:
        if own := arrivals[depth]:
            found.add(own.key, own.route)
    for depth in reversed(depths[:-1]):
        if own := arrivals[depth]:
            _follow(context, leave_edges(context, own), found, depth + 1, seeks_edges=False)


def _bounce(
    context: Context, rays: Rays, found: RouteList, depth: int, seeks_edges: bool
) -> tuple[Rays | None, AtEdges | None]:
    """Note the mirrors that `rays` meet. Return those that go on, and those that come to edges."""
    options = context.options
    ray = mi.Ray3f(rays.origin, rays.direction)
    is_dense = options.samples_per_src >= _DENSE
    hit = context.snapshot.mi_scene.ray_intersect_preliminary(ray, coherent=is_dense)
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
        at_edges = meet_edges(context, rays, triangle, is_hit, random)
        dr.schedule(at_edges)
    if not is_last:
        dr.schedule(rays, hit.t, triangle, branches)
    dr.eval()

    if options.specular_reflection:
        found.note(reflected, is_hit)
    if is_last:
        return None, at_edges
    return _go_on(context, rays, reflected, _Hit(hit.t, triangle), branches, depth), at_edges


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
    context: Context, rays: Rays, reflected: RouteSoFar, hit: _Hit, branches: mi.UInt32, depth: int
) -> Rays | None:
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
    return Rays(
        origin=offset_p(point, direction, normal),
        direction=direction,
        travelled=rays.travelled + hit.distance,
        route=dr.select(reflects, reflected, rays.route),
        history=rays.history | kind,
        serial=rays.serial * 5 + kind,
        rank=rays.rank
        + mi.UInt64(branch) * dr.opaque(mi.UInt64, (RAYS_PER_VOLLEY << depth) % 2**63),
    )
