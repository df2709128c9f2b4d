"""The kinds of wave at edges. diffraction=True has the first alone, on Sionna's edges.

A new kind is a file with a `Wave`, and a line in `list_waves`.
"""

from functools import reduce
from operator import add

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...geometry.images import Geometry, Unfolded
from ...scene.context import Context
from .one_edge import SharpEdge
from .round_body import RoundBody
from .two_edges import DoubleEdge
from .wave import EdgeMatrices, Encounter, Wave

# No segment beside an edge is shorter than this [m]. An empty one is as long as its vertices'
# rounding, and a float32 step is at most 6e-5 m within 1 km of the origin.
_SHORTEST = 1e-4


def list_waves(geometry: Geometry) -> list[Wave]:
    """The kinds that a scene with edges can have."""
    waves: list[Wave] = [SharpEdge()]
    if geometry.outer_side is not None:
        waves.append(RoundBody())
    if geometry.most_edges > 1:
        waves.append(DoubleEdge())
    return waves


def passes_edges(context: Context, path: Unfolded) -> mi.Bool:
    """Whether a diffracted path touches its first edge itself, and has a wave of any kind."""
    wedge = path.wedge
    past_start, short_of_end = wedge.compare_with_ends(path.first.along)
    valid = (past_start & short_of_end) | wedge.over_corner
    valid &= dr.any([wave.passes(context, path) for wave in list_waves(context.geometry)])
    # An edge that lies in a mirror, or a corner that stands on one, leaves an empty segment.
    shortest = dr.select(wedge.over_corner, mi.Float64(MIN_SEGMENT_LENGTH), _SHORTEST)
    for k in range(1, len(path.steps)):
        is_long = dr.norm(path.vertices[k] - path.vertices[k - 1]) > shortest
        valid &= is_long | ~(path.pivots[k - 1] | path.pivots[k])
    return valid


def compute_edge_matrices(context: Context, path: Unfolded) -> EdgeMatrices:
    """What the edges of each lane's path do to its field."""
    encounter = Encounter(context, path)
    return reduce(add, (wave.scatter(encounter) for wave in list_waves(context.geometry)))


def compute_spreading(path: Unfolded) -> mi.Float:
    """The factor [1/√m] on one edge's coefficient, relative to a spherical wave's 1/d; else 1.

    It is d·sin β / √(ρ·ρ′·l₀), with the ends' distances ρ and ρ′ from the edge's line, and the
    length l₀ over Keller's point. For the path over that point, this is √(d / (s·s′)).
    """
    cone = path.wedge.measure_cone(path.before_edge, path.after_edge)
    spreading = path.length * cone.sin_beta / dr.sqrt(cone.rho_product * cone.length)
    return dr.select(path.surfaces.diffracts_once, mi.Float(spreading), 1.0)
