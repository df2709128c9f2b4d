"""What a launch finds, and what a trace keeps of it. None of it needs Sionna."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Bool, Float64, Int64, UInt32

from ..channel.outline import Outline
from ..channel.terminals import Links
from ..optics.batch import Batch, group
from ..optics.steps import Step
from .anchors import Regions
from .paths import CentrePaths

if TYPE_CHECKING:
    from ..scene.meshes import Meshes


@dataclass(frozen=True, eq=False)
class Routes(Batch):
    """Sequences of mirrors and edges, without their ends and the walls that they pass through."""

    transmitter: Int64[np.ndarray, " routes"]
    steps: UInt32[np.ndarray, "routes depth"]  # Codes of `Step`.

    @classmethod
    def direct(cls, transmitters: int, depth: int) -> Self:
        return cls(np.arange(transmitters), np.zeros((transmitters, depth), np.uint32))

    @property
    def diffracted(self) -> Bool[np.ndarray, " routes"]:
        return Step.unpack(self.steps).is_edge.any(axis=1)

    def fit_to(self, meshes: "Meshes") -> "Routes":
        """These routes from a file, once it is sure that kernels can look their steps up."""
        if (Step.unpack(self.steps).triangle >= len(meshes.owners)).any():
            raise ValueError(
                "The file is damaged: it names triangles or edges that the scene lacks"
            )
        return self


@dataclass(frozen=True, eq=False)
class RoughRoutes(Routes):
    """Routes as format version 1 has them: every step holds a triangle, and routes may repeat."""

    edge_middles: Float64[np.ndarray, "routes 3"]  # m

    def fit_to(self, meshes: "Meshes") -> Routes:
        rough = Step.unpack(self.steps.astype(np.int64))
        Routes(self.transmitter, Step(0, rough.number).code).fit_to(meshes)
        numbers = np.where(rough.is_reflection, meshes.mirrors.mirror[rough.number], 0)
        middles = self.edge_middles[self.diffracted]
        numbers[rough.is_edge] = meshes.sides(rough.number[rough.is_edge], middles)
        steps = Step(rough.kind, numbers).code
        first = group(np.column_stack([self.transmitter, rough.exists.sum(axis=1), steps]))[0]
        return Routes(self.transmitter, steps.astype(np.uint32))[first]


@dataclass(frozen=True, eq=False)
class TracedPaths:
    """What a model keeps of a launch."""

    links: Links  # As they were traced.
    paths: CentrePaths
    routes: Routes | None = None  # None for the reference, and a centre model's file of version 1.
    regions: tuple[Regions, Regions] | None = None  # Replay: the receivers', the transmitters'.
    # A centre model: the links that need each element's own visibility, and so the scene.
    cut_links: tuple[int, ...] = ()
    fingerprint: dict[str, str] = field(default_factory=dict)  # Of the scene. The trace adds it.

    @property
    def diffuse(self) -> CentrePaths:
        return self.paths[self.paths.is_diffuse]

    @property
    def outline(self) -> Outline:
        ends = self.links.rx.positions, self.links.tx.positions
        return Outline(*ends, self.paths.link, self.paths.kinds, self.paths.lines, self.paths.power)
