"""Routes on the host: the one record of them, from the launch to the solved path. No Sionna."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64, Int, UInt32

from ..kernels.backend import make_slices
from ..optics.batch import Batch, Indices, find_first_of_each, group_rows, hash_rows
from ..optics.steps import NO_STEP, Step


@dataclass(frozen=True, eq=False)
class Routes(Batch):
    """Sequences of interactions, without their ends.

    A launch finds the mirrors and edges. The test of visibility adds the walls in between.

    Attributes:
        owner: Whose route it is: a transmitter's after the launch, and later a link's or a cell's.
        steps: Codes of `Step`.
        power: An estimate or a measure of it, in a search that ranks its routes.
    """

    owner: Int[np.ndarray, " routes"]
    steps: UInt32[np.ndarray, "routes depth"]
    power: Float64[np.ndarray, " routes"] = None  # type: ignore[assignment]

    @classmethod
    def make_direct(cls, transmitters: int, depth: int) -> Self:
        """Make the direct route, which has no steps, for each of so many `transmitters`."""
        return cls(np.arange(transmitters), np.full((transmitters, depth), NO_STEP, np.uint32))

    def split(self, most: int) -> Iterator[Self]:
        """In batches of `most` rows."""
        return (self[rows] for rows in make_slices(len(self), most))

    @property
    def is_diffracted(self) -> Bool[np.ndarray, " routes"]:
        """Whether each route bends at an edge."""
        return Step.unpack(self.steps).is_edge.any(axis=1)

    @property
    def edge_count(self) -> Int[np.ndarray, " routes"]:
        return Step.unpack(self.steps).is_edge.sum(axis=1)

    @property
    def edge_code(self) -> Int[np.ndarray, " routes"]:
        """The code of the step at the first edge."""
        place = Step.unpack(self.steps).is_edge.argmax(axis=1)
        return self.steps[np.arange(len(self)), place]

    def cut_after_edge(self) -> Self:
        """Each route up to and with its first edge."""
        is_edge = Step.unpack(self.steps).is_edge
        return replace(self, steps=self.steps * (np.cumsum(is_edge, axis=1) - is_edge == 0))

    def find_distinct(self) -> Int[np.ndarray, " distinct"]:
        """One row for each route, the strongest; by owner, and then by number of steps."""
        lengths = (self.steps != NO_STEP).sum(axis=1)
        keys = np.column_stack([*np.array([self.owner, lengths], np.uint32), self.steps])
        if self.power is None:
            return group_rows(keys)[0]
        order = np.argsort(-self.power, kind="stable")
        return order[group_rows(keys[order])[0]]

    def number_distinct(self) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " routes"]]:
        """The first row of each route, and each row's route. It goes by hashes, which is quick."""
        return find_first_of_each(hash_rows(np.array([self.owner, *self.steps.T]).T))

    def keep_distinct(self) -> Self:
        return self[self.find_distinct()]

    def select_owners(self, chosen: Indices) -> Self:
        """The routes of the `chosen` owners, which ascend and are numbered anew."""
        kept = self[np.isin(self.owner, chosen)]
        return replace(kept, owner=np.searchsorted(chosen, kept.owner))
