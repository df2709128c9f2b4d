"""Which routes can reach which receivers. No real path is ever dropped.

Arithmetic rules out most. Where many are left, a ray finds the walls that block a whole link.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Int

from .._progress import track
from ..channel.terminals import Links
from ..geometry.box_trees import Tree, order_spatially
from ..geometry.bundles import Bundle
from ..geometry.routes import Routes
from ..geometry.segments import Vector
from ..kernels.backend import (
    concatenate,
    divmod_indices,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_table,
)
from ..kernels.control import find_lanes
from ..optics.steps import NO_STEP
from ..scene.context import Context
from ..visibility.certain_walls import find_certain_walls

# A batch of receivers is so small that all routes could be candidates of each, at this size.
_BYTES_PER_CANDIDATE = 16
# This affects only speed and memory: larger batches share more work, but hold more candidates.
_MOST_RECEIVERS = 4096
# Testing a route against a box leaves two numbers at most. A lane of `Options.lanes` has 96 bytes
# for each of depth + 5 steps, so each test has at least 36.
_TESTS_PER_LANE = 16
# From so many receivers or candidates on, certain walls are looked for. These affect only speed,
# since such walls rule out only paths that the exact test would drop.
_CROWD = 64
_MANY_CANDIDATES = 2**11


@dataclass(frozen=True, eq=False)
class Candidates:
    """In each lane, a link and a route that may give a path. The lanes are sorted by route."""

    links: Links
    routes: Routes
    codes: list[mi.UInt32]  # The steps of `routes`, one array for each depth.
    members: Int[np.ndarray, " members"]  # The links of this batch.
    member: mi.UInt32  # Each lane's index into `members`.
    route: mi.UInt32

    def __len__(self) -> int:
        return dr.width(self.route)

    def keep(self, mask: mi.Bool) -> Self:
        """The candidates for which `mask` holds."""
        rows = find_lanes(mask)
        member, route = take([self.member, self.route], rows) if dr.width(rows) else (rows, rows)
        dr.eval(member, route)
        return replace(self, member=member, route=route)

    def keep_links(self, wanted: Bool[np.ndarray, " links"]) -> Self:
        """The candidates of the links `wanted`."""
        kept = wanted[self.members]
        return self if kept.all() or not len(self) else self.keep(look_up(kept, self.member) != 0)

    def select_members(self, members: slice) -> Self:
        """The candidates of a run of `members`, as a batch of its own."""
        start, stop = (dr.opaque(mi.UInt32, x) for x in (members.start, members.stop))
        kept = self.keep((self.member >= start) & (self.member < stop))
        return replace(kept, members=self.members[members], member=kept.member - start)

    def to_bundle(self, context: Context, radii: tuple[float, float]) -> Bundle:
        """All paths of each candidate that end within `radii` [m] of the (rx, tx)."""
        links = self.links
        rx, tx = divmod_indices(self.look_up_link(*make_lanes(len(self))), len(links.tx))
        rx_radius, tx_radius = (dr.opaque(mi.Float64, radius) for radius in radii)
        ends = links.tx.get_pose(tx).position, links.rx.get_pose(rx).position
        return Bundle(context.geometry, take(self.codes, self.route), *ends, (tx_radius, rx_radius))

    def look_up_link(self, rows: mi.UInt32) -> mi.UInt32:
        """The link of each of the candidates `rows`."""
        return look_up(self.members, take(self.member, rows))


def may_meet_mirrors(context: Context, bundle: Bundle) -> mi.Bool:
    """False only if no path of `bundle` meets every mirror within its bounding box."""
    possible = bundle.possible
    for step, vertex in zip(bundle.steps, bundle.vertex_bounds, strict=False):
        low, high = take([context.geometry.low, context.geometry.high], step.triangle)
        possible &= vertex.meets_box(Vector(low), Vector(high)) | ~step.is_reflection
    return possible


def _may_pass_walls(
    context: Context, bundle: Bundle, active: mi.Bool, last_only: bool = False
) -> mi.Bool:
    """False only if no path of `bundle` gets through. The direct route is not tested."""
    is_tested = active & bundle.steps[0].exists
    return find_certain_walls(context, bundle, is_tested, last_only).let_through


def cull(
    context: Context,
    routes: Routes,
    links: Links,
    radii: tuple[float, float],
    receivers: Int[np.ndarray, " receivers"] | None = None,
) -> Iterator[Candidates]:
    """The routes that may join the ends of each link, in batches.

    A route is tested against a box around many receivers before it is against each of them.

    Args:
        context: The scene and the options.
        routes: Those of all transmitters.
        links: The devices.
        radii: How far [m] a path may end from a receiver, and start from a transmitter.
        receivers: The numbers of those to serve; by default all.

    Yields:
        The candidates of all links of some neighbouring receivers.
    """
    receivers = np.arange(len(links.rx)) if receivers is None else receivers
    if not len(receivers):
        return
    order = receivers[order_spatially(links.rx.positions[receivers])]
    codes = [upload_table(mi.UInt32, column) for column in routes.steps.T]
    transmitter = upload_table(mi.UInt32, routes.owner)
    rx_radius, tx_radius = (dr.opaque(mi.Float64, radius) for radius in radii)

    def may_reach(route: mi.UInt32, low: Vector, high: Vector) -> mi.Bool:
        source = links.tx.get_pose(take(transmitter, route)).position
        reach = tx_radius, rx_radius + dr.norm(high - low) / 2
        bundle = Bundle(context.geometry, take(codes, route), source, (low + high) / 2, reach)
        possible = may_meet_mirrors(context, bundle)
        if len(receivers) >= _CROWD:
            # No triangle covers the paths to a whole group.
            is_single = dr.all(low == high)
            possible &= _may_pass_walls(context, bundle, possible & is_single, last_only=True)
        return possible

    # Runs of the order are compact only if their length is a power of two.
    most = context.options.memory_budget // (_BYTES_PER_CANDIDATE * len(routes))
    most = int(np.clip(most, 1, _MOST_RECEIVERS))
    for batch in track("receivers", make_slices(len(order), 2 ** (most.bit_length() - 1))):
        points = links.rx.positions[order[batch]]
        # The direct route always remains, so no batch is empty.
        tree = Tree.from_boxes(points, points)
        found = tree.search(len(routes), may_reach, context.options.lanes * _TESTS_PER_LANE)
        route, receiver = map(concatenate, zip(*found, strict=True))
        member = multiply_index(receiver, len(links.tx)) + take(transmitter, route)
        members = (order[batch, None] * len(links.tx) + np.arange(len(links.tx))).ravel()
        dr.eval(member)
        candidates = Candidates(links, routes, codes, members, member, route)
        if len(candidates) >= _MANY_CANDIDATES:
            bundle = candidates.to_bundle(context, radii)
            candidates = candidates.keep(_may_pass_walls(context, bundle, mi.Bool(True)))
        context.release_spare_memory()
        yield candidates


def cull_routes(
    context: Context, routes: Routes, links: Links, radii: tuple[float, float]
) -> Routes:
    """What a trace keeps: all routes of mirrors alone, and the diffracted ones that `cull` leaves.

    A launch finds a hundred diffracted routes for each that arrives.
    """
    keep = ~routes.is_diffracted
    if context.options.is_full:
        # The corners of an edge in sight may reach a receiver that the edge itself does not.
        keep |= routes.steps[:, 1] == NO_STEP
    for batch in () if keep.all() else cull(context, routes, links, radii):
        keep[batch.route.numpy()] = True
    return routes[keep]
