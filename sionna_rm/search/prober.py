"""Trying routes at a few element pairs of their links. A route's owner is its link in the batch."""

from dataclasses import replace
from typing import Literal

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Int

from ..channel.pairs import draw_pairs, list_all_pairs
from ..channel.routed import PathBatch
from ..channel.terminals import Links
from ..em.gains import compute_gains
from ..geometry.box_trees import Points
from ..geometry.routes import Routes
from ..kernels.backend import (
    divmod_indices,
    download,
    look_up,
    take,
    upload_rows,
)
from ..optics.wavefronts import End
from ..scene.anchors import cover
from ..scene.context import Context
from ..visibility.paths import Visibility, trace_visibility
from .culling import Candidates
from .nearby import Codes, Values
from .probes import find_seen, look_at_pairs, measure_path_powers

Mask = Bool[np.ndarray, " paths"]
Probes = Literal["all", "anchors", "centres", "rims"]  # The last are the anchors but the centres.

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
        every = list_all_pairs(anchors)
        if any(radii):
            every = np.vstack([every, draw_pairs(links.size, _DRAWN, 0) + anchors])
        # Each anchor stands against just one of the other end.
        in_turn = np.arange(max(anchors))[:, None] % anchors
        self._pairs = {
            "all": every,
            "anchors": in_turn,
            "centres": in_turn[:1],
            "rims": in_turn[1:],
        }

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
        """Those that some anchor sees."""
        if not len(proposals):
            return proposals
        pairs = self._pairs["anchors"]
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
            paths = take(halves, row).with_end(end, point)
            return trace_visibility(context, paths, self.anchors[side])

        return find_seen(context, len(proposals), self.anchors[side], look)[0]

    def measure(self, proposals: Routes, probes: Probes = "all") -> tuple[Routes, Values]:
        """The rows with their greatest power at any of the `probes`, and their mean power."""
        pairs = self._pairs[probes]
        if not len(proposals) or not len(pairs):
            return replace(proposals, power=np.zeros(len(proposals))), np.zeros(len(proposals))
        peak, mean = measure_path_powers(self.context, self._to_probes(proposals), pairs)
        return replace(proposals, power=peak), mean

    def estimate_free_power(self, proposals: Routes) -> Routes:
        """With each route's power between the centres, as if nothing were in its way."""
        if not len(proposals):
            return proposals
        gains = compute_gains(self.context, self.batch.links, self.join_centres(proposals))
        power = download(gains.matched_power / dr.square(gains.length), len(proposals))
        return replace(proposals, power=np.nan_to_num(power, posinf=0))

    def list_anchors(self, end: End, devices: Int[np.ndarray, " devices"]) -> list[Points]:
        """The anchors [m] of those `devices`, each one's centre first."""
        count = self.anchors[("rx", "tx").index(end)]
        return list(getattr(self._probes, end)[devices].with_elements(slice(count)).points)

    def _to_probes(self, proposals: Routes) -> Candidates:
        """The rows on the device, for the probes. Each has a route of its own, to spare a sort."""
        members = self.batch.members
        routes = Routes(members[proposals.owner] % len(self._probes.tx), proposals.steps)
        return Candidates.upload(
            self._probes, routes, members, proposals.owner, np.arange(len(routes))
        )


def upload_steps(steps: Codes) -> list[mi.UInt32]:
    """One lane for each row."""
    return [upload_rows(mi.UInt32, codes) for codes in steps.T]
