"""Where each route would run if nothing were in its way, down to the triangles that it meets."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ..em.edges.two_edges import list_segments_along_faces
from ..em.edges.waves import passes_edges
from ..geometry.images import Unfolded, break_ties
from ..geometry.segments import Vector
from ..geometry.triangles import Triangles
from ..kernels.backend import divide_vector, take
from ..kernels.control import run_if
from ..optics.steps import NO_STEP
from ..scene.context import Context
from .clearance import compute_clearances
from .reflections import TIE, locate_triangles, may_lie_on_mirrors, pin_reflections

# Sionna's float32 takes a rim that was meant to lie on a path for one that does. Its coefficient
# counts on that, so with it a path touches what it passes this closely [m]. That is about one
# float32 step at 4 to 8 m from the origin.
_SIONNAS_TIE = 5e-7


@dataclass
class Vertex:
    """An end of a path, or a point at which it turns."""

    point: Vector  # m
    code: mi.UInt32  # Of its `Step`; NO_STEP at the ends.
    clearance: Vector  # m, from an edge to where rays pass it; otherwise zero
    grazes: mi.Bool  # Whether the segment that ends here runs along a surface.


@dataclass
class Polylines:
    """Each lane's `vertices`: the source, one for each step, and then the target repeated."""

    is_possible: mi.Bool  # Whether it meets its mirrors and edges, in their order.
    vertices: list[Vertex]


def get_margin(context: Context) -> float:
    """How far [m] outside a triangle a path may pass and still meet it."""
    return _SIONNAS_TIE if context.options.edge_coefficient == "sionna" else TIE


def unfold_routes(
    context: Context, codes: list[mi.UInt32], source: Vector, target: Vector
) -> Polylines:
    """Apply the image method, and find each reflection's triangle."""
    geometry = context.geometry
    triangles = context.snapshot.meshes.triangles
    if context.options.uses_utd:
        source, target = break_ties(source, target)
    if triangles.has_uneven_mirrors:
        codes = _locate_on_uneven_mirrors(context, triangles, codes, source, target)
    path = Unfolded(geometry.look_up(codes), source, target)
    is_possible = is_plausible(context, path) & may_lie_on_mirrors(geometry, path)
    on_mirrors, codes = pin_reflections(triangles, geometry, path, is_possible, get_margin(context))

    clearances = [Vector(0) for _ in codes]
    grazes = list_segments_along_faces(path)
    if path.surfaces.wedge is not None:
        pairs = zip(path.steps, compute_clearances(path), strict=True)
        clearances = [dr.select(step.is_edge, clearance, 0.0) for step, clearance in pairs]
    if path.surfaces.wedge is not None and geometry.outer_side is not None:
        for k, step in enumerate(path.steps):
            creeps = step.is_edge & path.wedge.is_rib
            grazes[k] |= creeps
            grazes[k + 1] |= creeps

    last_turn = source
    for step, vertex in zip(path.steps, path.vertices, strict=True):
        last_turn = dr.select(step.exists, vertex, last_turn)
    source = _move_near_scene(context, source, path.vertices[0])
    target = _move_near_scene(context, target, last_turn)
    points = [
        dr.select(x.exists, at, target) for x, at in zip(path.steps, path.vertices, strict=True)
    ]
    vertices = [
        Vertex(source, mi.UInt32(NO_STEP), Vector(0), mi.Bool(False)),
        *map(Vertex, points, codes, clearances, grazes),
        Vertex(target, mi.UInt32(NO_STEP), Vector(0), grazes[-1]),
    ]
    return Polylines(is_possible & on_mirrors, vertices)


def is_plausible(context: Context, path: Unfolded) -> mi.Bool:
    """Whether the route would be a path if its planes had no rims and nothing were in the way."""
    valid = path.in_order & (path.length > MIN_SEGMENT_LENGTH)
    if path.surfaces.wedge is not None:
        valid &= ~path.surfaces.diffracts | passes_edges(context, path)
    return valid


def _locate_on_uneven_mirrors(
    context: Context, triangles: Triangles, codes: list[mi.UInt32], source: Vector, target: Vector
) -> list[mi.UInt32]:
    """A route names each mirror by one triangle. If it is uneven, another's plane may be right."""
    geometry = context.geometry
    surfaces = geometry.look_up(codes)
    is_uneven = [
        step.is_reflection & (take(geometry.roughness, step.triangle) > 0)
        for step in surfaces.steps
    ]

    def locate(codes: list[mi.UInt32]) -> list[mi.UInt32]:
        path = Unfolded(surfaces, source, target)
        active = path.in_order & may_lie_on_mirrors(geometry, path)
        return locate_triangles(triangles, geometry, path, [x & active for x in is_uneven])

    return run_if(dr.any(is_uneven), codes, locate)


def _move_near_scene(context: Context, point: Vector, towards: Vector) -> Vector:
    """Move a distant `point` along its segment to just outside the scene, to keep beams narrow."""
    centre, radius = context.snapshot.meshes.sphere
    distance = dr.norm(towards - point)
    direction = divide_vector(Vector(towards - point), dr.maximum(distance, 1e-30))
    # Any distance outside the scene's sphere will do. The metre is for a scene of no size.
    reach = dr.opaque(mi.Float64, 1.1 * radius + 1)
    centre = Vector(*(dr.opaque(mi.Float64, float(value)) for value in centre))
    ahead = dr.dot(centre - point, direction) - reach
    return point + direction * dr.clip(ahead, 0, distance)
