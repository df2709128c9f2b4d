"""Which routes can reach which receivers, by arithmetic alone. No real path is ever dropped."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import look_up, make_slices, multiply_index, take, upload_table
from ...channel.terminals import Links
from ...scene.mirrors import FLATNESS
from ..bundles import Bundle
from ..context import Context
from ..geometry import Vector
from ..records import Routes
from .trees import Tree, find_lanes, order_spatially

# Covers a mirror's unevenness, and the offsets with which rays leave a surface.
SLACK = 1.2 * FLATNESS
# A batch of receivers has at most so many combinations with a route, before culling.
_COMBINATIONS = 2**27
_MOST_RECEIVERS = 4096


@dataclass(frozen=True, eq=False)
class Candidates:
    """Combinations of a link and a route that may give a path, on the device, by route."""

    links: Links
    routes: Routes
    codes: list[Any]  # The steps of `routes`.
    members: np.ndarray  # The links of this batch.
    member: Any
    route: Any

    def __len__(self) -> int:
        return dr.width(self.route)

    def where(self, mask: Any) -> Self:
        rows = find_lanes(mask)
        member, route = take([self.member, self.route], rows) if dr.width(rows) else (rows, rows)
        dr.eval(member, route)
        return replace(self, member=member, route=route)

    def of_links(self, wanted: np.ndarray) -> Self:
        """`wanted` is a mask over all links."""
        own = wanted[self.members]
        return self if own.all() or not len(self) else self.where(look_up(own, self.member) != 0)

    def link(self, rows: Any) -> Any:
        return look_up(self.members, take(self.member, rows))


def may_meet_mirrors(context: Context, bundle: Bundle) -> Any:
    """False only if no path of `bundle` meets every mirror within its bounding box."""
    geometry, possible = context.geometry, bundle.possible
    for step, joint in zip(bundle.steps, bundle.joints, strict=False):
        box = (Vector(take(corner, step.triangle)) for corner in (geometry.low, geometry.high))
        possible &= joint.meets_box(*box) | ~step.is_reflection
    return possible


def cull(
    context: Context,
    routes: Routes,
    links: Links,
    radii: tuple[float, float],
    receivers: np.ndarray | None = None,
) -> Iterator[Candidates]:
    """The routes that may join points within `radii` [m] of the (rx, tx) devices, in batches.

    A batch holds all links of some of the `receivers`, which are by default all.
    """
    receivers = np.arange(len(links.rx)) if receivers is None else receivers
    if not len(receivers):
        return
    order = receivers[order_spatially(links.rx.positions[receivers])]
    codes = [upload_table(mi.UInt32, column) for column in routes.steps.T]
    transmitter = upload_table(mi.UInt32, routes.transmitter)
    rx_radius, tx_radius = (dr.opaque(mi.Float64, radius + SLACK) for radius in radii)

    def meets(route: Any, low: Any, high: Any) -> Any:
        source = links.tx.pose(take(transmitter, route)).position
        reach = tx_radius, rx_radius + dr.norm(high - low) / 2
        surfaces = context.geometry.look_up(take(codes, route))
        return may_meet_mirrors(context, Bundle(surfaces, source, (low + high) / 2, reach))

    step = 1 << int(np.clip(_COMBINATIONS // len(routes), 1, _MOST_RECEIVERS)).bit_length() - 1
    for batch in make_slices(len(order), step):
        points = links.rx.positions[order[batch]]
        route, place = Tree.of(points, points).search(len(routes), meets)
        # The direct route always remains, so no batch is empty.
        member = multiply_index(place, len(links.tx)) + take(transmitter, route)
        members = (order[batch, None] * len(links.tx) + np.arange(len(links.tx))).ravel()
        dr.eval(member)
        yield Candidates(links, routes, codes, members, member, route)
