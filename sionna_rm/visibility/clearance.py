"""Whether a path can pass its edges at all, and where rays pass them."""

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import EPSILON_FLOAT, MIN_SEGMENT_LENGTH

from ..em.edges.round_body import carries_wave, measure_creep_height, measure_edge_share
from ..geometry.images import Unfolded
from ..geometry.segments import Vector
from ..geometry.wedges import FiniteWedge, Passage, Wedge
from ..kernels.backend import normalise
from ..options import Options
from ..scene.context import Context

# Sionna's rays pass an edge this far [m] outside its wedge.
EDGE_CLEARANCE = 1e-3
# A ray runs along a face if it leaves the face's plane by less than this [m], plus this slope.
_ON_FACE = 2e-4
_ON_FACE_SLOPE = 1e-3
# Under diffraction="full", no segment beside an edge is shorter than this [m].
_SHORTEST = 1e-4
# A point that the search for two edges' points has pushed to an end lies within this [m] of it.
_AT_END = 1e-7
_SHORT_RIB = 0.1  # m


def compute_clearances(path: Unfolded) -> list[Vector]:
    """For each step, `compute_edge_clearance` if it is at an edge."""
    first = compute_edge_clearance(path.first)
    second = first if path.second is None else compute_edge_clearance(path.second)
    return [dr.select(before == 0, first, second) for before in path.surfaces.edges_before[:-1]]


def compute_edge_clearance(passage: Passage) -> Vector:
    """Compute the move [m] from an edge to where rays pass it, on one side of any wall it is in."""
    wedge = passage.wedge
    outward = dr.select(wedge.free, 0.0, normalise(wedge.first_normal + wedge.second_normal))
    if not isinstance(wedge, FiniteWedge):
        return outward * EDGE_CLEARANCE
    height = EDGE_CLEARANCE + dr.select(wedge.is_rib, measure_creep_height(passage), 0.0)
    # A corner may stand on another surface, so rays pass a little way along the edge.
    inward = mi.Float64(wedge.over_start) - mi.Float64(wedge.over_end)
    # The ends of a short rib are seen or hidden together.
    is_short = wedge.is_rib & (wedge.length < _SHORT_RIB)
    inset = dr.select(is_short, wedge.length / 2 - passage.along, inward * EDGE_CLEARANCE)
    return outward * height + wedge.direction * inset


def runs_along_face(wedge: Wedge, ray: Vector) -> mi.Bool:
    """Whether the `ray` [m] from a point of the edge lies in one of the wedge's two faces."""
    slack = _ON_FACE + _ON_FACE_SLOPE * dr.norm(ray)
    is_along = mi.Bool(False)
    for normal, sign in ((wedge.first_normal, 1), (wedge.second_normal, -1)):
        into_face = dr.cross(normal, wedge.direction) * sign
        is_along |= (dr.abs(dr.dot(ray, normal)) < slack) & (dr.dot(ray, into_face) > slack)
    return is_along


def list_segments_along_faces(path: Unfolded) -> list[mi.Bool]:
    """For each segment, whether it runs along a face from one edge to the next."""
    segments = [mi.Bool(False) for _ in path.starts]
    if path.second is not None:
        is_along = runs_along_face(path.wedge, path.first.target - path.first.point)
        for k in range(1, len(path.steps)):
            segments[k] = is_along & path.steps[k - 1].is_edge & path.steps[k].is_edge
    return segments


def passes_edges(context: Context, path: Unfolded) -> mi.Bool:
    """Whether a diffracted path touches its edges themselves, and stays outside their wedges."""
    if path.second is None:
        return _passes_one_edge(context.options, path.first)
    first = path.first
    second = path.second
    wedge = first.finite_wedge
    past_start, short_of_end = wedge.compare_with_ends(first.along)
    is_on_first = (past_start & short_of_end) | wedge.over_corner
    comes_from_outside = _is_outside(wedge, first.source - first.point)
    leaving = first.target - first.point
    once = stays_outside(first)
    if context.geometry.outer_side is not None:
        is_sharp = once & (measure_edge_share(first, context.geometry.wavelength) > 0)
        once = dr.select(wedge.is_rib, carries_wave(first) | is_sharp, once)

    arriving = second.source - second.point
    share_face = runs_along_face(wedge, leaving) & ~wedge.free
    share_face &= runs_along_face(second.wedge, arriving) & ~second.wedge.free
    share_face &= dr.any(list_segments_along_faces(path))
    are_apart = ~runs_along_face(wedge, leaving) & _is_outside(wedge, leaving)
    are_apart &= ~runs_along_face(second.wedge, arriving) & _is_outside(second.wedge, arriving)
    twice = comes_from_outside & (share_face | are_apart)
    twice &= _is_outside(second.wedge, second.target - second.point)
    twice &= (second.along > _AT_END) & (second.along < second.wedge.length - _AT_END)

    # An edge that lies in a mirror, or a corner that stands on one, leaves an empty segment.
    valid = is_on_first & dr.select(path.surfaces.diffracts_twice, twice, once)
    shortest = dr.select(wedge.over_corner, mi.Float64(MIN_SEGMENT_LENGTH), _SHORTEST)
    for k in range(1, len(path.steps)):
        is_long = dr.norm(path.vertices[k] - path.vertices[k - 1]) > shortest
        valid &= is_long | ~(path.pivots[k - 1] | path.pivots[k])
    return valid


def stays_outside(passage: Passage) -> mi.Bool:
    """Whether the path comes from outside the wedge, and goes on there."""
    comes = _is_outside(passage.wedge, passage.source - passage.point)
    return comes & _is_outside(passage.wedge, passage.target - passage.point)


def _is_outside(wedge: Wedge, ray: Vector, beyond_rims: bool = True) -> mi.Bool:
    """Whether the `ray` [m] from a point of the edge ends outside the wedge.

    Sionna drops an end in the plane of a sheet, although the field is smooth `beyond_rims`.
    """
    height = dr.maximum(dr.dot(ray, wedge.first_normal), dr.dot(ray, wedge.second_normal))
    is_beyond = wedge.free & (dr.dot(ray, dr.cross(wedge.first_normal, wedge.direction)) < 0)
    return (height > EPSILON_FLOAT) | (is_beyond & beyond_rims)


def _passes_one_edge(options: Options, passage: Passage) -> mi.Bool:
    """Sionna's rule. Without `diffraction_lit_region`, the target must lie in the shadow."""
    wedge = passage.wedge
    to_source = passage.source - passage.point
    to_target = passage.target - passage.point
    valid = (passage.along > 0) & (passage.along < wedge.length)
    valid &= _is_outside(wedge, to_source, options.uses_utd)
    if options.diffraction_lit_region:
        return valid & _is_outside(wedge, to_target, options.uses_utd)
    into_face = dr.cross(wedge.first_normal, wedge.direction)
    shadow_normal = dr.cross(to_target, wedge.direction)
    shadow_normal *= dr.sign(dr.dot(shadow_normal, into_face))
    valid &= dr.dot(shadow_normal, to_source) > EPSILON_FLOAT
    valid &= dr.dot(to_target, wedge.second_normal) > EPSILON_FLOAT
    return valid & (dr.dot(to_target, wedge.first_normal) < -EPSILON_FLOAT)
