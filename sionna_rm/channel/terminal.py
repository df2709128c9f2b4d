"""One end of a link: a device's pose, elements and antenna pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..model.geometry import polarisation_angles, rotation_matrix, spherical_basis

# Zenith and azimuth [rad], each [n], to complex (θ, φ) components [polarisations, n, 2].
Pattern = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Terminal:
    """A snapshot of a transmitter or receiver."""

    name: str
    position: np.ndarray  # [3], m
    orientation: np.ndarray  # [3], rad
    velocity: np.ndarray  # [3], m/s
    offsets: np.ndarray  # [elements, 3], m, in the device's frame
    polarisations: int

    @cached_property
    def rotation(self) -> np.ndarray:
        return rotation_matrix(self.orientation)

    @cached_property
    def points(self) -> np.ndarray:
        """The elements' positions in the scene [m], [elements, 3]."""
        return self.position + self.offsets @ self.rotation.T

    def select(self, elements: np.ndarray | slice) -> Self:
        return replace(self, offsets=self.offsets[elements])

    def same_as(self, other: "Terminal") -> bool:
        return np.array_equal(self.points, other.points) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("orientation", "velocity", "polarisations")
        )

    def fields(self, pattern: Pattern, directions: np.ndarray) -> np.ndarray:
        """The pattern's field vectors in the scene's axes, [polarisations, n, 3].

        `directions` [n, 3] point away from the device.
        """
        angles = polarisation_angles(directions @ self.rotation)
        basis = spherical_basis(*angles) @ self.rotation.T
        return np.einsum("anc,nci->ani", pattern(*angles), basis)
