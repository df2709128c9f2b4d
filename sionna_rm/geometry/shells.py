"""Round bodies that are no whole columns: spheres, cones, pilasters and rounded corners.

Their curvature is read from the angles between their facets (Cohen-Steiner and Morvan, 2003).
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float64, Int
from scipy.sparse import coo_array

from ..optics.geometry import apply, dot, outer, unit
from .columns import PRISM_SPREAD
from .edges import Wedges
from .facets import Facets
from .graphs import label_components, sum_by_label
from .ribs import SHARPEST_BEND, Ribs, is_round

# Heuristic: with fewer facets a chamfer passes for a body, and with more a short arc stays sharp.
_FEWEST_FACETS = 4
# A polygon with this mean bend [rad] has 25 sides. Heuristic: a larger bend rounds off open shapes
# that were meant as polygons, and a smaller one leaves coarse curves with sharp edges.
COARSE_BEND = 0.25
# A flat face beside a rounded corner is held to the corner's radius, and so is no facet. The mean
# of w and 2w is 1.5·w, so this leaves a curve alone whose next facet is up to twice as wide.
_WIDEST_ARC = 1.5
# A tilt by θ shrinks a curvature by up to cos² θ, so this undoes tilts of up to 0.5 rad.
_MOST_TILT_CORRECTION = 1.3
# On a saddle the mean can vanish, though the rib itself is bent. This holds the radius to ten times
# what the rib's own bend and wider facet give.
_LEAST_OWN_CURVATURE = 0.1
# Heuristic: each pass evens out more of an irregular mesh, and blurs real changes of curvature.
_SMOOTHING_PASSES = 2


@dataclass(frozen=True, eq=False)
class Shells:
    """Such bodies at one wavelength.

    Attributes:
        ribs: A row for each of the scene's wedges.
        normals: Of the first and of the second face of each, the same for all ribs of a facet.
        body: Each triangle's body, numbered from 0, or −1.
        outwards: The normal of a body's triangle that points outwards; else 0.
        roughness: Of a body's triangle [m], as in `Ribs`; else 0.
        is_false: Whether an edge folds against the curvature around it, as the diagonal of a
            twisted quad or a little noise may. It is neither a rib nor sharp.
    """

    ribs: Ribs
    normals: Float64[np.ndarray, "2 wedges 3"]
    body: Int[np.ndarray, " triangles"]
    outwards: Float64[np.ndarray, "triangles 3"]
    roughness: Float64[np.ndarray, " triangles"]
    is_false: Bool[np.ndarray, " wedges"]


class ShellFinder:
    """The gentle bends among some `edges`, which lie between the triangles `faces`."""

    def __init__(self, facets: Facets, edges: Wedges, faces: Int[np.ndarray, "2 edges"]) -> None:
        self._edges = edges
        self._facets = facets
        pairs = facets.of_triangle[faces]
        bends = edges.bends
        is_gentle = (bends < SHARPEST_BEND) & (pairs[0] != pairs[1])
        self._rows = np.flatnonzero(is_gentle)
        self._pairs = pairs[:, is_gentle]
        self._bends = bends[is_gentle]
        self._wedges = wedges = edges[is_gentle]
        # +1 where a facet's normal points out of the wedge.
        outwards = np.stack([wedges.first_normal, wedges.second_normal])
        self._sides = np.sign(dot(outwards, facets.normal[self._pairs]))
        self._widths = facets.measure_widths(self._pairs, wedges)
        arc = np.minimum(self._widths.mean(axis=0), _WIDEST_ARC * self._widths.min(axis=0))
        self._radii = arc / self._bends

    def find(self, wavelength: float, excluded: Bool[np.ndarray, " triangles"]) -> Shells:
        """The bodies that a wave of this length [m] takes for round, apart from the `excluded`."""
        facets = self._facets
        count = len(facets.area)
        pairs = self._pairs
        is_coarse = ~is_round(self._widths, self._radii, wavelength)
        unfit = np.concatenate([pairs[is_coarse], facets.of_triangle[excluded]])
        is_fine = (np.bincount(unfit, minlength=count) == 0)[pairs].all(axis=0)

        body = label_components(pairs[:, is_fine], count)
        is_member = self._is_worth_smoothing(body, is_fine)[body]
        is_fine &= is_member[pairs[0]]
        upper_side = self._orient(is_fine)
        curvature = self._smooth(self._sum_bends(is_fine) * upper_side[:, None, None], is_fine)
        outer_side = upper_side * np.sign(np.trace(curvature, axis1=1, axis2=2)) * is_member
        # Each bend has the curvature that the side on which it is convex sees.
        seen = (
            curvature[pairs].mean(axis=0) * (upper_side[pairs[0]] * self._sides[0])[:, None, None]
        )
        across = unit(self._wedges.first_normal - self._wedges.second_normal)
        is_rib = is_fine & (dot(across, apply(seen, across)) > 0)
        is_false = np.zeros(len(self._edges), bool)
        is_false[self._rows[is_fine & ~is_rib]] = True
        roughness = np.zeros(count)
        np.maximum.at(roughness, pairs[:, is_rib], (self._widths**2 / self._radii)[:, is_rib])

        along = self._wedges.direction[is_rib]
        spread = sum_by_label(body[pairs[0, is_rib]], outer(along, along), count)
        # On a prism, all ribs are parallel.
        has_ribs = spread.any(axis=(1, 2))
        _, across_axis, along_axis = np.linalg.eigvalsh(spread[has_ribs]).T
        is_straight = np.zeros(count, bool)
        is_straight[has_ribs] = across_axis < PRISM_SPREAD * along_axis
        is_straight = is_straight[body]
        ribs, normals = self._list_ribs(is_rib, seen[is_rib], roughness, is_straight)
        own = facets.of_triangle
        body = np.where(is_member, body, -1)
        outwards = facets.normal * outer_side[:, None]
        return Shells(ribs, normals, body[own], outwards[own], roughness[own], is_false)

    def _orient(self, is_used: Bool[np.ndarray, " bends"]) -> Float64[np.ndarray, " facets"]:
        """A sign for each facet's normal that turns all of a body's to the same side."""
        convex = 2 * self._pairs[:, is_used] + (self._sides[:, is_used] < 0)
        sheet = label_components(np.hstack([convex, convex ^ 1]), 2 * len(self._facets.area))
        return np.where(sheet[::2] <= sheet[1::2], 1.0, -1.0)

    def _is_worth_smoothing(
        self, body: Int[np.ndarray, " facets"], is_rib: Bool[np.ndarray, " bends"]
    ) -> Bool[np.ndarray, " bodies"]:
        """Not if a body has few facets, or is the finer part of a coarse polygon.

        A wave cannot creep from ribs on to sharp edges, but it can pass two of those.
        """
        facets = np.bincount(body)
        owners = body[self._pairs]
        ribs = np.bincount(owners[0, is_rib], minlength=len(facets))
        bends = np.bincount(owners[0, is_rib], self._bends[is_rib], len(facets))
        borders = np.bincount(owners[:, owners[0] != owners[1]].ravel(), minlength=len(facets))
        return (facets >= _FEWEST_FACETS) & ((bends <= COARSE_BEND * ribs) | (borders == 0))

    def _sum_bends(self, is_used: Bool[np.ndarray, " bends"]) -> Float64[np.ndarray, "facets 3 3"]:
        """Each facet's curvature tensor × its area: Σ ±bend·length·x̂x̂ᵀ/2, x̂ across the edge."""
        wedges = self._wedges[is_used]
        across = unit(wedges.first_normal - wedges.second_normal)
        shares = self._sides[:, is_used] * self._bends[is_used] * wedges.length / 2
        total = np.zeros((len(self._facets.area), 3, 3))
        np.add.at(total, self._pairs[:, is_used], shares[..., None, None] * outer(across, across))
        return total

    def _smooth(
        self, bending: Float64[np.ndarray, "facets 3 3"], is_rib: Bool[np.ndarray, " bends"]
    ) -> Float64[np.ndarray, "facets 3 3"]:
        """The curvature tensor [1/m], as a mean over each facet's surroundings."""
        pairs = self._pairs[:, is_rib]
        links = coo_array((np.full(pairs.shape[1], 0.5), tuple(pairs)), shape=(len(bending),) * 2)
        # A facet at the body's border has bends on one side only, and half its area counts.
        degree = np.bincount(pairs.ravel(), minlength=len(bending))
        area = self._facets.area * np.where(degree == 1, 0.5, 1)
        values = np.column_stack([bending.reshape(-1, 9), area])
        for _ in range(_SMOOTHING_PASSES):
            values = values + links @ values + links.T @ values
        return (values[:, :9] / values[:, 9:]).reshape(-1, 3, 3)

    def _list_ribs(
        self,
        is_rib: Bool[np.ndarray, " bends"],
        tensor: Float64[np.ndarray, "ribs 3 3"],
        roughness: Float64[np.ndarray, " facets"],
        is_straight: Bool[np.ndarray, " facets"],
    ) -> tuple[Ribs, Float64[np.ndarray, "2 wedges 3"]]:
        """`Shells.ribs` and `Shells.normals`."""
        rows = self._rows[is_rib]
        pairs = self._pairs[:, is_rib]
        wedges = self._edges
        normals = np.stack([wedges.first_normal, wedges.second_normal])
        normals[:, rows] = self._facets.normal[pairs] * self._sides[:, is_rib, None]
        z = wedges.direction[rows]
        axes = np.stack([unit(np.cross(normals[:, rows].sum(axis=0), z)), z], axis=1)
        local = axes @ tensor @ axes.mT
        # The neighbours' planes are tilted against this one, which must not flatten the surface.
        whole, in_plane = (np.trace(each, axis1=1, axis2=2) for each in (tensor, local))
        local *= np.clip(whole / np.maximum(in_plane, 1e-30), 1, _MOST_TILT_CORRECTION)[
            :, None, None
        ]
        least = _LEAST_OWN_CURVATURE * (self._bends / self._widths.max(axis=0))[is_rib]

        ribs = Ribs.make_zeros(len(wedges))
        ribs.radius[rows] = 1 / np.maximum(local[:, 0, 0], least)
        ribs.twist[rows] = local[:, 0, 1]
        ribs.bow[rows] = local[:, 1, 1]
        ribs.roughness[rows] = roughness[pairs].mean(axis=0)
        ribs.is_straight[rows] = is_straight[pairs[0]]
        ribs.first_middle[rows], ribs.second_middle[rows] = self._facets.middle[pairs]
        return ribs, normals
