"""Routes: what a launch finds. They need no Sionna."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Bool, Float, Int64, UInt32

from ..optics.batch import Batch, Indices, group_rows, rank_within_groups
from ..optics.steps import NO_STEP, Interaction, Step

if TYPE_CHECKING:
    from .meshes import Meshes


@dataclass(frozen=True, eq=False)
class Routes(Batch):
    """Sequences of mirrors and edges, without their ends and the walls that they pass through."""

    transmitter: Int64[np.ndarray, " routes"]
    steps: UInt32[np.ndarray, "routes depth"]  # Codes of `Step`.

    @classmethod
    def make_direct(cls, transmitters: int, depth: int) -> Self:
        """Make the direct route, which has no steps, for each of so many `transmitters`."""
        return cls(np.arange(transmitters), np.full((transmitters, depth), NO_STEP, np.uint32))

    @property
    def is_diffracted(self) -> Bool[np.ndarray, " routes"]:
        """Whether each route bends at an edge."""
        return Step.unpack(self.steps).is_edge.any(axis=1)

    def sort_distinct(self) -> Self:
        """Keep one of each route, by transmitter and then by number of steps."""
        lengths = (self.steps != NO_STEP).sum(axis=1)
        keys = np.column_stack([*np.array([self.transmitter, lengths], np.uint32), self.steps])
        return self[group_rows(keys)[0]]

    def select_transmitters(self, chosen: Indices) -> Self:
        """The routes of the `chosen` transmitters, which ascend and are numbered anew."""
        kept = self[np.isin(self.transmitter, chosen)]
        return replace(kept, transmitter=np.searchsorted(chosen, kept.transmitter))

    def fit_to(self, meshes: "Meshes") -> "Routes":
        """Return these routes from a file, once it is sure that kernels can look them up."""
        if (Step.unpack(self.steps).triangle >= len(meshes.owners)).any():
            raise ValueError(
                "The file is damaged: it names triangles or edges that the scene lacks"
            )
        return self


@dataclass(frozen=True, eq=False)
class PooledRoutes(Routes):
    """Routes as format version 2 has them, whose mirrors were formed over all meshes at once.

    Such a mirror may span distant pieces of several meshes, which today are mirrors of their own.
    """

    is_pooled: Bool[np.ndarray, " routes"]  # All true. It marks the routes in a file.

    def fit_to(self, meshes: "Meshes") -> Routes:
        """Convert to distinct `Routes`, with one for each of today's mirrors in such a mirror."""
        routes = Routes(self.transmitter, self.steps).fit_to(meshes)
        pooled, (whole, piece) = meshes.pooled_mirrors
        for depth in range(self.steps.shape[1]):
            step = Step.unpack(routes.steps[:, depth])
            first = np.searchsorted(whole, pooled[step.triangle])
            counts = np.searchsorted(whole, pooled[step.triangle], side="right") - first
            rows = np.repeat(np.arange(len(routes)), np.where(step.is_reflection, counts, 1))
            routes = routes[rows]
            codes = Step(Interaction.REFLECTION, piece[first[rows] + rank_within_groups(rows)]).code
            routes.steps[:, depth] = np.where(step.is_reflection[rows], codes, step.code[rows])
        return routes.sort_distinct()


@dataclass(frozen=True, eq=False)
class RoughRoutes(Routes):
    """Routes as format version 1 has them: every step holds a triangle, and routes may repeat."""

    edge_middles: Float[np.ndarray, "routes 3"]  # m

    def fit_to(self, meshes: "Meshes") -> Routes:
        """Convert to distinct `Routes`, whose steps name the mirrors and the edges of `meshes`."""
        rough = Step.unpack(self.steps.astype(np.int64))
        Routes(self.transmitter, Step(Interaction.NONE, rough.number).code).fit_to(meshes)
        numbers = np.where(rough.is_reflection, rough.number, 0)
        middles = self.edge_middles[self.is_diffracted]
        numbers[rough.is_edge] = meshes.find_edges(rough.number[rough.is_edge], middles)
        steps = Step(rough.kind, numbers).code.astype(np.uint32)
        return PooledRoutes(self.transmitter, steps, np.ones(len(self), bool)).fit_to(meshes)
