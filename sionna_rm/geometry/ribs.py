"""Round bodies: meshes whose facets a wave can hardly tell from a smooth convex surface.

The wave that such a body reflects, or that creeps round it, is carried by its *ribs*, the lines at
which two facets meet. `em.edges.round_body` has the wave's coefficient.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64

from ..optics.batch import Batch

# Facets that meet at a sharper angle [rad] than a heptagon's form no smooth surface.
SHARPEST_BEND = 0.85
# Fock's theory needs a circumference of a few wavelengths.
_LEAST_CIRCUMFERENCE = 2.0
# In wavelengths, for a facet's width × bend². The next edge's transition function then has the
# argument π × this, where its size is within 3% of 1: the two diffract one after the other.
_COARSEST = 1.5
# In 1/radius², where a sphere has 1. Heuristic: nearer to zero, a mesh's noise makes saddles of
# columns, and further from it real hollows go without a caution.
_SADDLE = -0.05


@dataclass(frozen=True, eq=False)
class Ribs(Batch):
    """The smooth surface at each of some wedges. All is zero at a sharp edge.

    With z along the rib and x = normal × z, the surface falls away from its tangent plane by
    (x²/radius + 2·twist·x·z + bow·z²)/2.
    """

    radius: Float64[np.ndarray, " ribs"]  # m
    twist: Float64[np.ndarray, " ribs"]  # 1/m
    bow: Float64[np.ndarray, " ribs"]  # 1/m
    roughness: Float64[np.ndarray, " ribs"]  # m: the facets' width × bend, or 8 times their sag
    is_straight: Bool[np.ndarray, " ribs"]  # Whether the body is a prism.
    first_middle: Float64[np.ndarray, "ribs 3"]  # m, of the first facet
    second_middle: Float64[np.ndarray, "ribs 3"]

    @property
    def is_saddle(self) -> Bool[np.ndarray, " ribs"]:
        """Whether the Gaussian curvature is clearly negative."""
        return self.bow * self.radius - (self.twist * self.radius) ** 2 < _SADDLE

    @classmethod
    def make_zeros(cls, count: int) -> Self:
        """The rows of so many sharp edges."""
        first, second = np.zeros((2, count, 3))
        radius, twist, bow, roughness = np.zeros((4, count))
        return cls(radius, twist, bow, roughness, np.zeros(count, bool), first, second)


def is_round(
    width: Float64[np.ndarray, " n"], radius: Float64[np.ndarray, " n"], wavelength: float
) -> Bool[np.ndarray, " n"]:
    """Whether facets of this `width` on this `radius` act as a smooth surface. All are in m."""
    is_fine = width**3 <= _COARSEST * wavelength * radius**2
    return is_fine & (2 * np.pi * radius >= _LEAST_CIRCUMFERENCE * wavelength)
