"""Routes: what a launch finds. They need no Sionna."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Int64, UInt32

from ..optics.batch import Batch, Indices, group_rows
from ..optics.steps import NO_STEP, Step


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
