"""The rays of a launch, and the list of the routes that they have taken."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import (
    download,
    make_lanes,
    mix_hash,
    take,
)
from ...optics.steps import close_gaps
from ..records import Routes
from .trees import find_lanes


@dataclass(frozen=True)
class RouteSoFar:
    """The route that each lane's ray has taken so far."""

    transmitter: mi.UInt32
    steps: list[mi.UInt32]  # Codes of `Step`, the latest first.
    key: mi.UInt64  # A hash of both. It is equal for routes that count as one.

    def extend(self, code: mi.UInt32, name: mi.UInt64) -> "RouteSoFar":
        """The route with the further step `code`. Steps of one `name` are one."""
        return RouteSoFar(self.transmitter, [code, *self.steps[:-1]], mix_hash(self.key, name))


@dataclass(frozen=True)
class Rays:
    origin: mi.Point3f
    direction: mi.Vector3f
    travelled: mi.Float  # m, from the image of the source
    route: RouteSoFar
    history: mi.UInt32  # The bits of `Interaction` for the reflections and passages that it had.
    serial: mi.UInt32  # Seeds its random choices, which so depend on no other transmitter.


class RouteList:
    """The routes found so far, on the host."""

    def __init__(self, transmitters: int, depth: int) -> None:
        self._direct = Routes.make_direct(transmitters, depth)
        self._keys = [np.zeros(0, np.uint64)]
        self._rows = [np.zeros((0, 1 + depth), np.uint32)]

    def note(self, route: RouteSoFar, active: mi.Bool) -> None:
        """Add the routes of the `active` lanes. Neighbours mostly agree, so few visit the host."""
        [lane] = make_lanes(dr.width(route.key))
        before = dr.maximum(lane, 1) - 1
        repeats = (lane > 0) & take(active, before) & (take(route.key, before) == route.key)
        if count := dr.width(lanes := find_lanes(active & ~repeats)):
            route = take(route, lanes)
            dr.eval(route)
            keys, first = np.unique(download(route.key, count), return_index=True)
            self._keys.append(keys)
            self._rows.append(download([route.transmitter, *route.steps], count)[first])

    def to_routes(self) -> Routes:
        _, first = np.unique(np.concatenate(self._keys), return_index=True)
        rows = np.concatenate(self._rows)[first]
        steps = close_gaps(rows[:, :0:-1])
        routes = Routes.concatenate([self._direct, Routes(rows[:, 0].astype(np.int64), steps)])
        return routes.sort_distinct()


def seed_random(seed: int, lane: mi.UInt32) -> mi.PCG32:
    """A random generator with a stream of its own for each lane."""
    random = mi.PCG32()
    random.seed(*mi.sample_tea_32(dr.opaque(mi.UInt32, seed % 2**32), lane))
    return random
