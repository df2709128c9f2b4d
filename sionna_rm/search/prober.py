"""Trying routes at a few element pairs of their links. A route's owner is its link in the batch."""

from dataclasses import replace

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
    take,
    upload_indices,
    upload_rows,
    upload_table,
)
from ..optics.batch import group_rows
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

    def list_candidates(self) -> Routes:
        """The batch's own, on the host."""
        batch = self.batch
        member, route = (download(x, len(batch)) for x in (batch.member, batch.route))
        return Routes(member.astype(np.int64), batch.routes.steps[route], np.zeros(len(batch)))

    def to_candidates(self, proposals: Routes) -> Candidates:
        """The same rows on the device, in the same order."""
        transmitter = self._find_transmitters(proposals)
        first, route = group_rows(np.column_stack([transmitter, proposals.steps]))
        routes = Routes(transmitter[first], proposals.steps[first])
        return self._upload_routes(self.batch.links, proposals, routes, route)

    def join_centres(self, proposals: Routes) -> PathBatch:
        """The routes between the devices' centres, on the device."""
        links = self.batch.links
        link = upload_rows(mi.UInt32, self.batch.members[proposals.owner])
        rx, tx = divmod_indices(link, len(links.tx))
        ends = links.tx.get_pose(tx).position, links.rx.get_pose(rx).position
        paths = PathBatch(upload_steps(proposals.steps), link, *ends)
        dr.make_opaque(paths)
        return paths

    def drop_hidden(self, proposals: Routes) -> Routes:
        """Those that some anchor sees, with each anchor tried against just one of the other end."""
        if not len(proposals):
            return proposals
        pairs = np.arange(max(self.anchors))[:, None] % self.anchors
        look = look_at_pairs(self.context, self._to_probes(proposals), pairs)
        return proposals[find_seen(self.context, len(proposals), len(pairs), look)[0]]

    def find_clear(
        self, proposals: Routes, halves: PathBatch, end: End
    ) -> Int[np.ndarray, " clear"]:
        """The rows whose half of a route, between its edge and `end`, some anchor there sees."""
        context = self.context.replace(self.context.options.replace(los=True))
        side = ("rx", "tx").index(end)
        devices = np.divmod(self.batch.members[proposals.owner], len(self._probes.tx))[side]

        def look(row: mi.UInt32, anchor: mi.UInt32) -> Visibility:
            point = getattr(self._probes, end).locate_element(look_up(devices, row), anchor)
            paths = replace(take(halves, row), **{"target" if end == "rx" else "source": point})
            return trace_visibility(context, paths, self.anchors[side])

        return find_seen(context, len(proposals), self.anchors[side], look)[0]

    def measure(self, proposals: Routes) -> tuple[Routes, Values]:
        """The rows with their greatest power at any probe, and their mean power over the probes."""
        if not len(proposals):
            return proposals, np.zeros(0)
        peak, mean = measure_path_powers(self.context, self._to_probes(proposals), self._pairs)
        return replace(proposals, power=peak), mean

    def _to_probes(self, proposals: Routes) -> Candidates:
        """The rows on the device, for the probes. Each has a route of its own, to spare a sort."""
        routes = Routes(self._find_transmitters(proposals), proposals.steps)
        return self._upload_routes(self._probes, proposals, routes, np.arange(len(routes)))

    def _find_transmitters(self, proposals: Routes) -> Int[np.ndarray, " paths"]:
        return self.batch.members[proposals.owner] % len(self.batch.links.tx)

    def _upload_routes(
        self, links: Links, proposals: Routes, routes: Routes, route: Int[np.ndarray, " paths"]
    ) -> Candidates:
        codes = [upload_table(mi.UInt32, column) for column in routes.steps.T]
        lanes = upload_indices(proposals.owner), upload_indices(route)
        return Candidates(links, routes, codes, self.batch.members, *lanes)


def upload_steps(steps: Codes) -> list[mi.UInt32]:
    """One lane for each row."""
    return [upload_rows(mi.UInt32, codes) for codes in steps.T]
