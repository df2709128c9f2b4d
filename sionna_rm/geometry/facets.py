"""The flat pieces between a scene's edges."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float64, Int

from ..optics.geometry import apply, cross, dot, norm, outer, unit
from .edges import Wedges
from .graphs import sum_by_label
from .mirrors import Corners, cross_sides


@dataclass(frozen=True, eq=False)
class Facets:
    """Sets of triangles that flat seams join.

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
    def from_labels(cls, corners: Corners, facet: Int[np.ndarray, " triangles"]) -> Self:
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
        across = cross(self.normal[facets], wedges.direction)
        variance = dot(across, apply(self.spread.take(facets, axis=0), across))
        return np.sqrt(3 * (variance + dot(self.middle[facets] - wedges.origin, across) ** 2))
