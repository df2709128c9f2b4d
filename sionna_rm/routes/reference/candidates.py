"""Routes as Sionna knows them: with the walls passed through, and the ray that found them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...optics.batch import Batch
from ...optics.steps import Interaction
from ...scene.edges import Wedges
from ...scene.meshes import NO_TRIANGLE


@dataclass(frozen=True, eq=False)
class SampledRoutes(Batch):
    """Triangles are numbered as in `Meshes`."""

    kinds: np.ndarray  # [routes, depth] of Interaction
    triangles: np.ndarray  # [routes, depth]
    vertices: np.ndarray  # [routes, depth, 3], m: where the ray that found the route hit
    odds: np.ndarray  # [routes, depth], with which that ray chose each interaction
    wedges: Wedges  # Zero without diffraction.

    @classmethod
    def direct(cls, count: int, depth: int) -> Self:
        """`count` copies of the route that meets nothing."""
        return cls(
            np.zeros((count, depth), np.uint8),
            np.full((count, depth), NO_TRIANGLE),
            np.zeros((count, depth, 3), np.float32),
            np.zeros((count, depth), np.float32),
            Wedges.none(count),
        )

    @property
    def is_diffuse(self) -> np.ndarray:
        return (self.kinds == Interaction.DIFFUSE).any(axis=1)

    @property
    def ends_diffuse(self) -> np.ndarray:
        last = np.maximum((self.kinds != Interaction.NONE).sum(axis=1) - 1, 0)
        return self.kinds[np.arange(len(self)), last] == Interaction.DIFFUSE
