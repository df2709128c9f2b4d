"""The rays of a launch, and the list of the routes that they have taken."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import UInt32, UInt64

from ..geometry.images import Geometry
from ..geometry.routes import Routes
from ..geometry.segments import Vector
from ..kernels.backend import download, make_lanes, make_slices, mix_hash, take
from ..kernels.control import find_lanes
from ..optics.batch import find_first_of_each
from ..optics.steps import close_gaps

_FEW_ROUTES = 2**18  # They take 8 MB.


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
    rank: mi.UInt64  # The lane that it would have if its whole volley were traced at once.
    weight: mi.Float | None = None  # About the share of its power that is left, where that counts.


class RouteList:
    """The routes found so far, on the host."""

    def __init__(self, transmitters: int, depth: int) -> None:
        self._direct = Routes.make_direct(transmitters, depth)
        self._keys = [np.zeros(0, np.uint64)]
        self._rows = [np.zeros((0, 1 + depth), np.uint32)]

    def note(self, route: RouteSoFar, active: mi.Bool) -> None:
        """Add the routes of the `active` lanes. Neighbours mostly agree, so few visit the host."""
        if count := dr.width(lanes := _find_run_starts(route.key, active)):
            route = take(route, lanes)
            dr.eval(route)
            self.add(download(route.key, count), download([route.transmitter, *route.steps], count))

    def add(
        self, keys: UInt64[np.ndarray, " routes"], rows: UInt32[np.ndarray, "routes depth+1"]
    ) -> None:
        """Add routes by their keys, each with its transmitter and then its steps, latest first."""
        first, _ = find_first_of_each(keys)
        self._keys.append(keys[first])
        self._rows.append(rows[first])
        # Most are repeats, which must not pile up.
        if sum(map(len, self._keys)) > 2 * len(self._keys[0]) + _FEW_ROUTES:
            self._drop_repeats()

    def _drop_repeats(self) -> None:
        keys = np.concatenate(self._keys)
        first, _ = find_first_of_each(keys)
        self._keys = [keys[first]]
        self._rows = [np.concatenate(self._rows)[first]]

    def to_routes(self) -> Routes:
        """The routes, once the launch is over. This empties the list."""
        self._drop_repeats()
        self._keys.pop()
        rows = self._rows.pop()
        for batch in make_slices(len(rows), _FEW_ROUTES):
            rows[batch, 1:] = close_gaps(rows[batch, :0:-1])
        routes = Routes.concatenate([self._direct, Routes(rows[:, 0], rows[:, 1:])])
        del rows  # A fine mesh has millions, and sorting needs the room.
        return routes.keep_distinct()


def _find_run_starts(key: mi.UInt64, active: mi.Bool) -> mi.UInt32:
    """The `active` lanes that do not repeat the `key` of an active lane just before them."""
    [lane] = make_lanes(dr.width(key))
    before = dr.maximum(lane, 1) - 1
    return find_lanes(active & ~((lane > 0) & take(active, before) & (take(key, before) == key)))


def seed_random(seed: int, lane: mi.UInt32) -> mi.PCG32:
    """A random generator with a stream of its own for each lane."""
    random = mi.PCG32()
    random.seed(*mi.sample_tea_32(dr.opaque(mi.UInt32, seed % 2**32), lane))
    return random


def project_hit(
    geometry: Geometry, ray: mi.Ray3f, distance: mi.Float, triangle: mi.UInt32
) -> tuple[mi.Point3f, mi.Normal3f]:
    """Return where a ray hits a triangle, put back into its plane, and that plane's normal."""
    normal, offset = take([geometry.normal, geometry.offset], triangle)
    point = Vector(ray(distance))
    point -= normal * (dr.dot(point, normal) - offset)
    return mi.Point3f(point), mi.Normal3f(normal)
