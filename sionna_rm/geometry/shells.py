"""Round bodies that are no whole columns: spheres, cones, pilasters and rounded corners.

Their curvature is read from the angles between their facets (Cohen-Steiner and Morvan, 2003).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64, Int
from scipy.sparse import coo_array

from ..optics.geometry import dot, norm, outer, unit
from .columns import is_prism
from .edges import Edges, Wedges
from .mirrors import Corners, cross_sides
from .ribs import SHARPEST_BEND, Ribs, is_round
from .welding import Seams, label_components, measure_bends, sum_by_label

# Heuristic: fewer facets are a chamfer, and show no curvature to read.
_FEWEST_FACETS = 4
# Heuristic: a polygon with this mean bend has 25 sides. A coarser one does better with sharp edges.
COARSE_BEND = 0.25  # rad
# Heuristic: each pass evens out more of an irregular mesh, and blurs real changes of curvature.
_SMOOTHING_PASSES = 2


@dataclass(frozen=True, eq=False)
class Facets:
    """The flat pieces between a scene's edges.

    Attributes:
        of_triangle: Each triangle's facet.
        normal, area, middle: Of each facet, in m² and m.
        spread: The covariance [m²] of each facet's points.
    """

    of_triangle: Int[np.ndarray, " triangles"]
    normal: Float64[np.ndarray, "facets 3"]
    area: Float64[np.ndarray, " facets"]
    middle: Float64[np.ndarray, "facets 3"]
    spread: Float64[np.ndarray, "facets 3 3"]

    @classmethod
    def from_seams(cls, corners: Corners, seams: Seams, edges: Edges) -> Self:
        is_flat = (seams.faces == 2) & ~np.isin(seams.first, [edges.side, edges.other_side])
        pairs = np.stack([seams.first[is_flat], seams.second[is_flat]]) // 3
        facet = label_components(pairs, len(corners))
        across = cross_sides(corners) / 2
        areas = norm(across)
        largest = np.zeros(facet.max(initial=-1) + 1, int)
        largest[facet[np.argsort(areas)]] = np.argsort(areas)
        side = np.sign(dot(across, across[largest[facet]]))
        area = np.bincount(facet, areas) + 1e-30
        middle = sum_by_label(facet, corners.mean(axis=1) * areas[:, None]) / area[:, None]
        # Over a triangle, the mean of p·pᵀ is (Σ c·cᵀ + Σ c·Σ cᵀ)/12, for its corners c.
        local = corners - middle[facet, None]
        moments = (local.mT @ local + outer(local.sum(axis=1), local.sum(axis=1))) / 12
        spread = sum_by_label(facet, moments * (areas / area[facet])[:, None, None])
        normal = unit(sum_by_label(facet, across * side[:, None]))
        return cls(facet, normal, area, middle, spread)

    def measure_widths(
        self, facets: Int[np.ndarray, "2 wedges"], wedges: Wedges
    ) -> Float64[np.ndarray, "2 wedges"]:
        """The width [m] of the rectangle that lies as far from each wedge as its facet does."""
        across = np.cross(self.normal[facets], wedges.direction)
        variance = np.einsum("...i,...ij,...j->...", across, self.spread[facets], across)
        return np.sqrt(3 * (variance + dot(self.middle[facets] - wedges.origin, across) ** 2))


@dataclass(frozen=True, eq=False)
class Shells:
    """Such bodies at one wavelength.

    Attributes:
        ribs: A row for each of the scene's wedges.
        normals: Of the first and of the second face of each, the same for all ribs of a facet.
        body: Each triangle's body, numbered from 0, or −1.
        outwards: The normal of a body's triangle that points outwards; else 0.
        roughness: Of a body's triangle [m], as in `Ribs`; else 0.
    """

    ribs: Ribs
    normals: Float64[np.ndarray, "2 wedges 3"]
    body: Int[np.ndarray, " triangles"]
    outwards: Float64[np.ndarray, "triangles 3"]
    roughness: Float64[np.ndarray, " triangles"]


class ShellFinder:
    """The gentle bends among `edges`, and what about them is the same at every wavelength."""

    def __init__(self, corners: Corners, seams: Seams, edges: Edges) -> None:
        self._edges = edges
        self._facets = facets = Facets.from_seams(corners, seams, edges)
        faces = np.stack([edges.side, edges.other_side]) // 3
        pairs = facets.of_triangle[faces]
        bends = measure_bends(edges.wedges)
        is_gentle = (bends < SHARPEST_BEND) & (pairs[0] != pairs[1])
        self._rows = np.flatnonzero(is_gentle)
        self._pairs = pairs[:, is_gentle]
        self._bends = bends[is_gentle]
        self._wedges = wedges = edges.wedges[is_gentle]
        # +1 where a facet's normal points out of the wedge.
        outwards = np.stack([wedges.first_normal, wedges.second_normal])
        self._sides = np.sign(dot(outwards, facets.normal[self._pairs]))
        self._widths = facets.measure_widths(self._pairs, wedges)
        # A flat face beside a rounded corner is held to the corner's radius, and so is no facet.
        # Heuristic: 1.5 lets a true curve's facet be twice as wide as the next.
        arc = np.minimum(self._widths.mean(axis=0), 1.5 * self._widths.min(axis=0))
        self._radii = arc / self._bends

    def find(self, wavelength: float, excluded: Bool[np.ndarray, " triangles"]) -> Shells:
        """The bodies that a wave of this length [m] takes for round, apart from the `excluded`."""
        facets = self._facets
        count = len(facets.area)
        pairs = self._pairs
        is_coarse = ~is_round(self._widths, self._radii, wavelength)
        unfit = np.concatenate([pairs[is_coarse], facets.of_triangle[excluded]])
        is_fine = (np.bincount(unfit, minlength=count) == 0)[pairs].all(axis=0)

        bending = self._sum_bends(is_fine)
        outer_side = np.sign(np.trace(bending, axis1=1, axis2=2))
        is_rib = is_fine & (outer_side[pairs] == self._sides).all(axis=0)
        body = label_components(pairs[:, is_rib], count)
        is_member = self._is_worth_smoothing(body, is_rib)[body]
        is_rib &= is_member[pairs[0]]
        outer_side *= is_member
        roughness = np.zeros(count)
        np.maximum.at(roughness, pairs[:, is_rib], (self._widths**2 / self._radii)[:, is_rib])

        spread = sum_by_label(body, outer(facets.normal * facets.area[:, None], facets.normal))
        is_straight = np.zeros(count, bool)
        is_straight[is_member] = is_prism(np.linalg.eigvalsh(spread[body[is_member]]))
        curvature = self._smooth(bending * outer_side[:, None, None], is_rib)
        ribs, normals = self._list_ribs(is_rib, curvature, roughness, is_straight)
        own = facets.of_triangle
        body = np.where(is_member, body, -1)
        outwards = facets.normal * outer_side[:, None]
        return Shells(ribs, normals, body[own], outwards[own], roughness[own])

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
        curvature: Float64[np.ndarray, "facets 3 3"],
        roughness: Float64[np.ndarray, " facets"],
        is_straight: Bool[np.ndarray, " facets"],
    ) -> tuple[Ribs, Float64[np.ndarray, "2 wedges 3"]]:
        """`Shells.ribs` and `Shells.normals`."""
        rows = self._rows[is_rib]
        pairs = self._pairs[:, is_rib]
        wedges = self._edges.wedges
        normals = np.stack([wedges.first_normal, wedges.second_normal])
        normals[:, rows] = self._facets.normal[pairs] * self._sides[:, is_rib, None]
        z = wedges.direction[rows]
        axes = np.stack([unit(np.cross(normals[:, rows].sum(axis=0), z)), z], axis=1)
        tensor = curvature[pairs].mean(axis=0)
        local = axes @ tensor @ axes.mT
        # The neighbours' planes are tilted against this one, which must not flatten the surface.
        whole, in_plane = (np.trace(each, axis1=1, axis2=2) for each in (tensor, local))
        # The limit of the correction is a heuristic.
        local *= np.clip(whole / np.maximum(in_plane, 1e-30), 1, 1.3)[:, None, None]
        # On a saddle the mean can vanish, though the rib itself is bent. A tenth is a heuristic.
        least = 0.1 * (self._bends / self._widths.max(axis=0))[is_rib]

        ribs = Ribs.make_zeros(len(wedges))
        ribs.radius[rows] = 1 / np.maximum(local[:, 0, 0], least)
        ribs.twist[rows] = local[:, 0, 1]
        ribs.bow[rows] = local[:, 1, 1]
        ribs.roughness[rows] = roughness[pairs].mean(axis=0)
        ribs.is_straight[rows] = is_straight[pairs[0]]
        ribs.first_middle[rows], ribs.second_middle[rows] = self._facets.middle[pairs]
        return ribs, normals
