"""Routes as Sionna knows them: with the walls passed through, and the ray that found them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float32, Float64, Int, UInt8

from ..geometry.edges import Wedges
from ..geometry.meshes import NO_TRIANGLE
from ..optics.batch import Batch
from ..optics.steps import Interaction

Point = Float64[np.ndarray, "3"]  # m
Points = Float64[np.ndarray, "points 3"]  # m
Indices = Int[np.ndarray, " entries"]


@dataclass(frozen=True, eq=False)
class SampledRoutes(Batch):
    """What some rays met, bounce by bounce. Triangles are numbered as in `Meshes`."""

    kinds: UInt8[np.ndarray, "routes depth"]  # of Interaction
    triangles: Int[np.ndarray, "routes depth"]
    vertices: Float32[np.ndarray, "routes depth 3"]  # m, where the ray hit
    probabilities: Float32[np.ndarray, "routes depth"]  # With which it chose each interaction.
    wedges: Wedges  # Zero without diffraction.

    @classmethod
    def make_direct(cls, count: int, depth: int) -> Self:
        """`count` copies of the route that meets nothing."""
        kinds = np.zeros((count, depth), np.uint8)
        triangles = np.full((count, depth), NO_TRIANGLE)
        vertices = np.zeros((count, depth, 3), np.float32)
        return cls(kinds, triangles, vertices, kinds.astype(np.float32), Wedges.make_zeros(count))

    @property
    def ends_diffuse(self) -> Bool[np.ndarray, " routes"]:
        """Whether each route's last interaction is a diffuse reflection."""
        last = np.maximum(np.count_nonzero(self.kinds, axis=1) - 1, 0)
        return self.kinds[np.arange(len(self)), last] == Interaction.DIFFUSE


@dataclass(frozen=True, eq=False)
class CandidatePaths:
    """What one launch found: `routes[route[i]]` may lead from `source` to `targets[target[i]]`."""

    source: Point
    targets: Points
    first_target: int  # The number of `targets[0]` among the targets of all launches.
    routes: SampledRoutes
    route: Indices
    target: Indices
