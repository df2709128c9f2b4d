"""Finding legs. By reciprocity, a launch from each body serves transmitters and receivers alike.

A large body has thousands of zones. So each route is first tried from a sample of them, and from
the others only once it is known to matter.
"""

from collections.abc import Iterator
from typing import Self

import numpy as np
from jaxtyping import Bool, Int

from ...channel.terminals import Links, Terminals
from ...geometry.graphs import expand_ranges, pick_greatest
from ...geometry.routes import Routes
from ...kernels.backend import split_by_cost
from ...optics.batch import rank_within_groups
from ...optics.wavefronts import End
from ...scene.context import Context
from ...search.culling import Candidates, cull
from ...search.shoot_and_bounce import launch
from ..replay.sampling import spread_elements
from .effort import TRIED_ROUTES, measure_coarseness
from .legs import Legs, without_edges

_Numbers = Int[np.ndarray, " n"]

# Heuristics. The bodies share a tenth of the rays, since a route that has few is a weak leg.
_SHARE_OF_RAYS = 0.1
_FEWEST_RAYS = 2000
_PROBES = 3  # A leg is kept if any of so many elements has it.


def launch_from_bodies(context: Context) -> Routes:
    """The routes of mirrors from each body, which owns them."""
    assert context.bodies is not None
    centres = context.bodies.centres
    options = context.options
    rays = int(
        options.samples_per_src * _SHARE_OF_RAYS / len(centres) / measure_coarseness(options)
    )
    own = context.replace(options.replace(samples_per_src=max(rays, _FEWEST_RAYS)))
    return launch(without_edges(own), list(centres[:, None]))


class LegRoutes:
    """The routes from bodies to some devices at one `end`, which a sample of zones has found.

    Attributes:
        strongest: Each route's strongest leg in the sample.
        body: Each route's.
    """

    def __init__(self, context: Context, end: End, candidates: Candidates) -> None:
        assert context.bodies is not None
        self._context = context
        self._end = end
        devices = candidates.links.rx
        self._probes = spread_elements(devices, min(_PROBES, devices.elements))
        self._body_of_zone = of_zone = context.bodies.zones.body
        stride = -(-np.bincount(of_zone) // TRIED_ROUTES.coarsen(context.options).most)
        self._is_sampled = rank_within_groups(of_zone) % stride[of_zone] == 0

        rows = candidates.to_routes()
        device, body = np.divmod(candidates.members[rows.owner], len(candidates.links.tx))
        row, self._sample = self._follow(device, body, rows.steps, self._is_sampled)
        found, self._route = np.unique(row, return_inverse=True)
        self._steps = rows.steps[found]
        self.body = body[found]
        self.strongest = self._sample[pick_greatest(self._route, self._sample.power)]

    @classmethod
    def find(
        cls, context: Context, routes: Routes, end: End, devices: Terminals, wanted: _Numbers
    ) -> Iterator[Self]:
        """In batches, along the bodies' `routes` to the `wanted` ones of the `devices`."""
        bodies = context.bodies
        assert bodies is not None
        still = 0 * bodies.centres
        centres = Terminals(None, bodies.centres, still, still, np.zeros((1, 1, 3)), 1)
        radii = devices.radius, float(bodies.diameters.max()) / 2
        for batch in cull(without_edges(context), routes, Links(devices, centres), radii, wanted):
            yield cls(context, end, batch)

    def list_legs(self, chosen: Bool[np.ndarray, " routes"]) -> Iterator[Legs]:
        """Those of the `chosen` routes from all zones. Each device's stay in one batch."""
        rows = np.flatnonzero(chosen)
        _, device = np.unique(self.strongest.device[rows], return_inverse=True)
        costs = np.bincount(device, np.bincount(self._body_of_zone)[self.body[rows]])
        for some in split_by_cost(costs, self._context.options.lanes // 4):
            own = rows[(device >= some.start) & (device < some.stop)]
            routes = self.strongest.device[own], self.body[own], self._steps[own]
            _, others = self._follow(*routes, ~self._is_sampled)
            yield Legs.concatenate([self._sample[np.isin(self._route, own)], others]).sorted()

    def _follow(
        self, device: _Numbers, body: _Numbers, steps: np.ndarray, tried: Bool[np.ndarray, " zones"]
    ) -> tuple[_Numbers, Legs]:
        """The legs along some routes from the zones that are `tried`, after each one's route."""
        zones = np.flatnonzero(tried)
        runs = np.searchsorted(self._body_of_zone[zones], [body, body + 1])
        none = np.zeros(0, int)
        routes, parts = [none], [Legs(none, none, steps[:0], np.zeros((0, 3)), np.zeros(0))]
        most = self._context.options.lanes // self._probes.antennas
        for some in split_by_cost(runs[1] - runs[0], most):
            index, zone = expand_ranges(*runs[:, some])
            if len(row := index + some.start):
                unknown = np.zeros((len(row), 3)), np.zeros(len(row))
                legs = Legs(zones[zone], device[row], steps[row], *unknown)
                legs = legs.measure(self._context, self._end, self._probes)
                routes.append(row[legs.power > 0])
                parts.append(legs[legs.power > 0])
        return np.concatenate(routes), Legs.concatenate(parts)
