"""Routes on the host that may matter to a link, and trying them at a few of its element pairs."""

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64, Int

from ...channel.backend import download, upload_indices, upload_rows, upload_table
from ...channel.pairs import draw_pairs, list_all_pairs
from ...channel.terminals import Links
from ...optics.batch import Batch, group_rows
from ...optics.steps import Step
from ..anchors import cover
from ..context import Context
from ..geometry import Vector
from ..probes import measure_path_powers
from ..records import Routes
from ..solving.batches import PathBatch
from .cull import Candidates
from .nearby import Codes, MirrorPaths, Values

# Beside the pairs of anchors, routes are tried at so many element pairs.
_DRAWN = 24
_MOST_ANCHORS = 5


@dataclass(frozen=True, eq=False)
class Proposals(Batch):
    """Each row is a route for one link of a batch, with an estimate or a measure of its power."""

    member: Int[np.ndarray, " paths"]  # Its index into `Candidates.members`.
    steps: Codes
    power: Values

    @classmethod
    def from_candidates(cls, batch: Candidates) -> Self:
        member, route = (download(x, len(batch)) for x in (batch.member, batch.route))
        return cls(member.astype(np.int64), batch.routes.steps[route], np.zeros(len(batch)))

    @property
    def edge_count(self) -> Int[np.ndarray, " paths"]:
        return Step.unpack(self.steps).is_edge.sum(axis=1)

    @property
    def edge_code(self) -> Int[np.ndarray, " paths"]:
        """The code of the step at the first edge."""
        place = Step.unpack(self.steps).is_edge.argmax(axis=1)
        return self.steps[np.arange(len(self)), place]

    def keep_distinct(self) -> Self:
        """One row for each link and route, with the greatest of their powers."""
        strongest_first = self[np.argsort(-self.power, kind="stable")]
        first, _ = group_rows(np.column_stack([strongest_first.member, strongest_first.steps]))
        return strongest_first[first]


class Prober:
    """Tries routes on the links of a `batch`, whose paths may end `radii` [m] from the (rx, tx)."""

    def __init__(self, context: Context, batch: Candidates, radii: tuple[float, float]) -> None:
        self.context = context
        self.batch = batch
        self.radii = radii
        links = batch.links
        most = _MOST_ANCHORS if any(radii) else 1
        rx, tx = (cover(end, anchors=most) for end in (links.rx, links.tx))
        self._probes = Links(rx.probes, tx.probes)
        anchors = rx.anchors, tx.anchors
        self._pairs = list_all_pairs(anchors)
        if any(radii):
            self._pairs = np.vstack([self._pairs, draw_pairs(links.size, _DRAWN, 0) + anchors])

    def to_candidates(self, proposals: Proposals) -> Candidates:
        """The same rows on the device, in the same order."""
        batch = self.batch
        transmitter = batch.members[proposals.member] % len(batch.links.tx)
        first, route = group_rows(np.column_stack([transmitter, proposals.steps]))
        routes = Routes(transmitter[first], proposals.steps[first])
        codes = [upload_table(mi.UInt32, column) for column in routes.steps.T]
        lanes = upload_indices(proposals.member), upload_indices(route)
        return Candidates(batch.links, routes, codes, batch.members, *lanes)

    def join_centres(self, proposals: Proposals) -> MirrorPaths:
        """The routes between the devices' centres."""
        links = self.batch.links
        rx, tx = np.divmod(self.batch.members[proposals.member], len(links.tx))
        radii = np.broadcast_to(self.radii[::-1], (len(rx), 2))
        return MirrorPaths(proposals.steps, links.tx.positions[tx], links.rx.positions[rx], radii)

    def upload(self, proposals: Proposals, paths: MirrorPaths) -> PathBatch:
        """`paths`, one for each of `proposals`, on the device."""
        steps = [upload_rows(mi.UInt32, codes) for codes in paths.steps.T]
        link = upload_rows(mi.UInt32, self.batch.members[proposals.member])
        ends = upload_rows(Vector, paths.source), upload_rows(Vector, paths.target)
        batch = PathBatch(steps, link, *ends)
        dr.make_opaque(batch)
        return batch

    def measure(self, proposals: Proposals) -> tuple[Proposals, Float64[np.ndarray, " members"]]:
        """The rows with their greatest power at any probe, and each link's mean power from all."""
        totals = np.zeros(len(self.batch.members))
        if not len(proposals):
            return proposals, totals
        candidates = replace(self.to_candidates(proposals), links=self._probes)
        peak, mean = measure_path_powers(self.context, candidates, self._pairs)
        return replace(proposals, power=peak), np.bincount(proposals.member, mean, len(totals))
