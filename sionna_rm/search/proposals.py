"""Routes on the host that may matter to a link, and trying them at a few of its element pairs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Int

from ..channel.pairs import draw_pairs, list_all_pairs
from ..channel.routed import PathBatch
from ..channel.terminals import Links
from ..geometry.routes import Routes
from ..kernels.backend import (
    divmod_indices,
    download,
    look_up,
    make_slices,
    take,
    upload_indices,
    upload_rows,
    upload_table,
)
from ..optics.batch import Batch, group_rows
from ..optics.steps import Step
from ..optics.wavefronts import End
from ..scene.anchors import cover
from ..scene.context import Context
from ..visibility.paths import Visibility, trace_visibility
from .culling import Candidates
from .nearby import Codes, Values
from .probes import find_seen, look_at_pairs, measure_path_powers

Mask = Bool[np.ndarray, " paths"]

# Beside the pairs of anchors, routes are tried at so many element pairs. Both counts are
# heuristics: more pairs miss fewer routes, and every proposal pays for each.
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
        return self[self.find_distinct()]

    def find_distinct(self) -> Int[np.ndarray, " distinct"]:
        """The rows of `keep_distinct`."""
        order = np.argsort(-self.power, kind="stable")
        first, _ = group_rows(np.column_stack([self.member, self.steps])[order])
        return order[first]

    def split(self, most: int) -> Iterator[Self]:
        """In batches of `most` rows."""
        return (self[rows] for rows in make_slices(len(self), most))

    @classmethod
    def gather(cls, parts: Iterable[Self], fewest: int) -> Iterator[Self]:
        """The `parts`, joined until each has at least `fewest` rows. Small kernels waste time."""
        held = []
        for part in parts:
            held.append(part)
            if sum(map(len, held)) >= fewest:
                yield cls.concatenate(held)
                held = []
        if held:
            yield cls.concatenate(held)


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
        self.anchors = anchors = rx.anchors, tx.anchors
        self._pairs = list_all_pairs(anchors)
        if any(radii):
            self._pairs = np.vstack([self._pairs, draw_pairs(links.size, _DRAWN, 0) + anchors])

    def to_candidates(self, proposals: Proposals) -> Candidates:
        """The same rows on the device, in the same order."""
        transmitter = self._find_transmitters(proposals)
        first, route = group_rows(np.column_stack([transmitter, proposals.steps]))
        routes = Routes(transmitter[first], proposals.steps[first])
        return self._upload_routes(self.batch.links, proposals, routes, route)

    def join_centres(self, proposals: Proposals) -> PathBatch:
        """The routes between the devices' centres, on the device."""
        links = self.batch.links
        link = upload_rows(mi.UInt32, self.batch.members[proposals.member])
        rx, tx = divmod_indices(link, len(links.tx))
        ends = links.tx.get_pose(tx).position, links.rx.get_pose(rx).position
        paths = PathBatch(upload_steps(proposals.steps), link, *ends)
        dr.make_opaque(paths)
        return paths

    def drop_hidden(self, proposals: Proposals) -> Proposals:
        """Those that some anchor sees, with each anchor tried against just one of the other end."""
        if not len(proposals):
            return proposals
        pairs = np.arange(max(self.anchors))[:, None] % self.anchors
        look = look_at_pairs(self.context, self._to_probes(proposals), pairs)
        return proposals[find_seen(self.context, len(proposals), len(pairs), look)[0]]

    def find_clear(
        self, proposals: Proposals, halves: PathBatch, end: End
    ) -> Int[np.ndarray, " clear"]:
        """The rows whose half of a route, between its edge and `end`, some anchor there sees."""
        context = self.context.replace(self.context.options.replace(los=True))
        side = ("rx", "tx").index(end)
        devices = np.divmod(self.batch.members[proposals.member], len(self._probes.tx))[side]

        def look(row: mi.UInt32, anchor: mi.UInt32) -> Visibility:
            point = getattr(self._probes, end).locate_element(look_up(devices, row), anchor)
            paths = replace(take(halves, row), **{"target" if end == "rx" else "source": point})
            return trace_visibility(context, paths, self.anchors[side])

        return find_seen(context, len(proposals), self.anchors[side], look)[0]

    def measure(self, proposals: Proposals) -> tuple[Proposals, Values]:
        """The rows with their greatest power at any probe, and their mean power over the probes."""
        if not len(proposals):
            return proposals, np.zeros(0)
        peak, mean = measure_path_powers(self.context, self._to_probes(proposals), self._pairs)
        return replace(proposals, power=peak), mean

    def _to_probes(self, proposals: Proposals) -> Candidates:
        """The rows on the device, for the probes. Each has a route of its own, to spare a sort."""
        routes = Routes(self._find_transmitters(proposals), proposals.steps)
        return self._upload_routes(self._probes, proposals, routes, np.arange(len(routes)))

    def _find_transmitters(self, proposals: Proposals) -> Int[np.ndarray, " paths"]:
        return self.batch.members[proposals.member] % len(self.batch.links.tx)

    def _upload_routes(
        self, links: Links, proposals: Proposals, routes: Routes, route: Int[np.ndarray, " paths"]
    ) -> Candidates:
        codes = [upload_table(mi.UInt32, column) for column in routes.steps.T]
        lanes = upload_indices(proposals.member), upload_indices(route)
        return Candidates(links, routes, codes, self.batch.members, *lanes)


def upload_steps(steps: Codes) -> list[mi.UInt32]:
    """One lane for each row."""
    return [upload_rows(mi.UInt32, codes) for codes in steps.T]
