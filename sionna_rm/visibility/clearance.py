"""Where rays pass an edge: a little outside it, so that its own faces do not hide it."""

import drjit as dr
import mitsuba as mi

from ..em.edges.curvature import measure_creep_height
from ..geometry.images import Unfolded
from ..geometry.segments import Vector
from ..geometry.wedges import Passage, Wedge
from ..kernels.backend import normalise

# Sionna's rays pass an edge this far [m] outside its wedge.
EDGE_CLEARANCE = 1e-3
# A shorter rib is tested at its middle, which moves the test by at most 5 cm. Heuristic: a larger
# length shifts obstacles' shadows more, and a smaller one hides parts of one rib but not others.
_SHORT_RIB = 0.1  # m


def compute_clearances(path: Unfolded) -> list[Vector]:
    """For each step, `compute_edge_clearance` if it is at an edge."""
    first = compute_edge_clearance(path.first)
    second = first if path.second is None else compute_edge_clearance(path.second)
    return [dr.select(before == 0, first, second) for before in path.surfaces.edges_before[:-1]]


def locate_beside(wedge: Wedge, along: mi.Float64, distance: float) -> Vector:
    """The point [m] in the open at `distance` from an edge, so far `along` it [m]."""
    beyond_rim = dr.cross(wedge.direction, wedge.first_normal)
    outward = dr.select(wedge.free, beyond_rim, normalise(wedge.first_normal + wedge.second_normal))
    return wedge.locate(along) + outward * distance


def compute_edge_clearance(passage: Passage) -> Vector:
    """Compute the move [m] from an edge to where rays pass it, on one side of any wall it is in."""
    wedge = passage.wedge
    outward = dr.select(wedge.free, 0.0, normalise(wedge.first_normal + wedge.second_normal))
    # A corner may stand on another surface, so rays pass a little way along the edge.
    inset = (mi.Float64(wedge.over_start) - mi.Float64(wedge.over_end)) * EDGE_CLEARANCE
    height = EDGE_CLEARANCE
    if wedge.rib is not None:
        height += dr.select(wedge.is_rib, measure_creep_height(passage), 0.0)
        # The ends of a short rib are seen or hidden together.
        is_short = wedge.is_rib & (wedge.length < _SHORT_RIB)
        inset = dr.select(is_short, wedge.length / 2 - passage.along, inset)
    return outward * height + wedge.direction * inset
