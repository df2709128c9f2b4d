"""Which routes can reach which receivers. No real path is ever dropped.

Each stage costs more for a route and a receiver than the one before, and leaves fewer:

    groups of receivers ──▶ each receiver ──▶ walls on the last segment ──▶ walls on all segments
    └──────────────────────── sieve.py ─────────────────────────────────┘
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Int

from .._progress import track
from ..channel.terminals import Links
from ..geometry.box_trees import Points, Tree, order_spatially
from ..geometry.bundles import Bundle
from ..geometry.routes import Routes
from ..geometry.segments import Vector
from ..kernels.backend import (
    concatenate,
    divmod_indices,
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_indices,
    upload_table,
)
from ..kernels.control import find_lanes, run_loop, select_lanes
from ..optics.batch import group_rows, sort_within_groups
from ..optics.steps import NO_STEP
from ..scene.context import Context
from ..visibility.certain_walls import may_have_paths
from .lit_edges import LitStretches, find_lit_stretches
from .sieve import Fans

# The rest of these affect only speed and memory, since no stage rules out a real path.
_BYTES_PER_CANDIDATE = 16
_MOST_RECEIVERS = 4096  # More share more work, but hold more candidates.
# Testing a route against a receiver leaves two numbers at most. A lane of `Options.lanes` has 96
# bytes for each of depth + 5 steps, so each test has at least 36.
_TESTS_PER_LANE = 16
_GROUP = 32  # Receivers whose answers are the bits of one word.
_CROWD = 64  # From so many receivers on, they are grouped, and the edges' lit stretches are found.
_MANY_CANDIDATES = 2**11  # From so many on, certain walls are looked for.


@dataclass(frozen=True, eq=False)
class Candidates:
    """In each lane, a link and a route that may give a path. The lanes are sorted by route."""

    links: Links
    routes: Routes
    codes: list[mi.UInt32]  # The steps of `routes`, one array for each depth.
    members: Int[np.ndarray, " members"]  # The links of this batch.
    member: mi.UInt32  # Each lane's index into `members`.
    route: mi.UInt32

    @classmethod
    def upload(
        cls,
        links: Links,
        routes: Routes,
        members: Int[np.ndarray, " members"],
        member: Int[np.ndarray, " lanes"],
        route: Int[np.ndarray, " lanes"],
    ) -> Self:
        """From the fields as they are on the host."""
        codes = [upload_table(mi.UInt32, column) for column in routes.steps.T]
        return cls(links, routes, codes, members, upload_indices(member), upload_indices(route))

    @classmethod
    def from_routes(cls, links: Links, members: Int[np.ndarray, " members"], rows: Routes) -> Self:
        """From `rows` that the `members` own. Lanes that do the same become neighbours."""
        transmitter = members[rows.owner] % len(links.tx)
        first, route = group_rows(np.column_stack([transmitter, rows.edge_count, rows.steps]))
        order = sort_within_groups(route, rows.owner)
        routes = Routes(transmitter[first], rows.steps[first])
        return cls.upload(links, routes, members, rows.owner[order], route[order])

    def to_routes(self) -> Routes:
        """The rows on the host, which the members own. Their powers are zero."""
        if not len(self):
            return replace(self.routes[:0], power=np.zeros(0))
        member, route = (download(x, len(self)) for x in (self.member, self.route))
        return Routes(member.astype(np.int64), self.routes.steps[route], np.zeros(len(self)))

    def __len__(self) -> int:
        return dr.width(self.route)

    def keep(self, mask: mi.Bool) -> Self:
        """The candidates for which `mask` holds."""
        return self._take(find_lanes(mask))

    def select_lanes(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        """The candidates with these numbers."""
        return self._take(upload_indices(rows))

    def _take(self, rows: mi.UInt32) -> Self:
        member, route = take([self.member, self.route], rows) if dr.width(rows) else (rows, rows)
        dr.eval(member, route)
        return replace(self, member=member, route=route)

    def keep_links(self, wanted: Bool[np.ndarray, " links"]) -> Self:
        """The candidates of the links `wanted`."""
        kept = wanted[self.members]
        return self if kept.all() or not len(self) else self.keep(look_up(kept, self.member) != 0)

    def select_members(self, members: slice) -> Self:
        """The candidates of a run of `members`, as a batch of its own."""
        if members.stop - members.start == len(self.members):
            return self
        start, stop = (dr.opaque(mi.UInt32, x) for x in (members.start, members.stop))
        kept = self.keep((self.member >= start) & (self.member < stop))
        return replace(kept, members=self.members[members], member=kept.member - start)

    def split(self, most: int) -> Iterator[Self]:
        """In batches of whole receivers, with about `most` candidates in each."""
        if len(self) <= most:
            yield self
            return
        transmitters = len(self.links.tx)
        counts = np.bincount(self.member.numpy() // transmitters)
        batch = np.cumsum(counts) * -(-len(self) // most) // (len(self) + 1)
        bounds = np.flatnonzero(np.diff(batch, prepend=-1, append=-1)) * transmitters
        for start, stop in pairwise(bounds.tolist()):
            yield self.select_members(slice(start, stop))

    def keep_possible(self, context: Context, radii: tuple[float, float]) -> Self:
        """Without those that miss a mirror or meet too many walls. The direct route stays."""
        bundle = self._to_bundle(context, radii)
        return self.keep(may_have_paths(context, bundle) | ~bundle.steps[0].exists)

    def _to_bundle(self, context: Context, radii: tuple[float, float]) -> Bundle:
        """All paths of each candidate that end within `radii` [m] of the (rx, tx)."""
        links = self.links
        rx, tx = divmod_indices(self.look_up_link(*make_lanes(len(self))), len(links.tx))
        rx_radius, tx_radius = (dr.opaque(mi.Float64, radius) for radius in radii)
        ends = links.tx.get_pose(tx).position, links.rx.get_pose(rx).position
        return Bundle(context.geometry, take(self.codes, self.route), *ends, (tx_radius, rx_radius))

    def look_up_link(self, rows: mi.UInt32) -> mi.UInt32:
        """The link of each of the candidates `rows`."""
        return look_up(self.members, take(self.member, rows))


def cull(
    context: Context,
    routes: Routes,
    links: Links,
    radii: tuple[float, float],
    receivers: Int[np.ndarray, " receivers"] | None = None,
    stretches: LitStretches | None = None,
    bend: float = 0.0,
) -> Iterator[Candidates]:
    """The routes that may join the ends of each link, in batches.

    Args:
        context: The scene and the options.
        routes: Those of all transmitters.
        links: The devices.
        radii: How far [m] a path may end from a receiver, and start from a transmitter.
        receivers: The numbers of those to serve; by default all.
        stretches: The lit ones of the routes' edges, if they are known.
        bend: An angle [rad]. Routes that miss their mirrors are kept too, if such a bend at the
            rims would make up for it. Only their last segments are then tested for walls.

    Yields:
        The candidates of all links of some neighbouring receivers.
    """
    receivers = np.arange(len(links.rx)) if receivers is None else receivers
    if not len(receivers) or not len(routes):
        return
    order = receivers[order_spatially(links.rx.positions[receivers])]
    is_crowd = len(order) >= _CROWD
    if is_crowd and stretches is None and routes.is_diffracted.any():
        stretches = find_lit_stretches(context, routes, links.tx.positions, radii[1])
    culling = _Culling(context, routes, links, radii, _GROUP if is_crowd else 1, stretches, bend)
    for batch in track("receivers", make_slices(len(order), _MOST_RECEIVERS)):
        yield from culling.serve(order[batch])


@dataclass(eq=False)
class _Culling:
    """The stages of `cull`, with its arguments. Receivers are first tested in groups of `group`."""

    context: Context
    routes: Routes
    links: Links
    radii: tuple[float, float]
    group: int
    stretches: LitStretches | None
    bend: float

    def __post_init__(self) -> None:
        self.codes = [upload_table(mi.UInt32, column) for column in self.routes.steps.T]
        self.transmitter = upload_table(mi.UInt32, self.routes.owner)

    def serve(self, receivers: Int[np.ndarray, " receivers"]) -> Iterator[Candidates]:
        """The candidates of neighbouring `receivers`; of half at a time if they have too many."""
        options = self.context.options
        parts = []
        part = None
        for part in self._find(receivers):
            parts.append([part.member, part.route])
            if (
                len(receivers) > 1
                and sum(map(dr.width, parts)) * _BYTES_PER_CANDIDATE > options.memory_budget
            ):
                parts.clear()
                for half in np.array_split(receivers, 2):
                    yield from self.serve(half)
                return
        if part is None or not any(map(dr.width, parts)):
            return
        member, route = concatenate([each for each in parts if dr.width(each)])
        parts.clear()
        self.context.release_spare_memory()
        yield from replace(part, member=member, route=route).split(options.lanes)

    def _find(self, receivers: Int[np.ndarray, " receivers"]) -> Iterator[Candidates]:
        """Their candidates in parts, in the order of the routes."""
        transmitters = len(self.links.tx)
        members = (receivers[:, None] * transmitters + np.arange(transmitters)).ravel()
        for route, receiver in self._sieve(self.links.rx.positions[receivers]):
            member = multiply_index(receiver, transmitters) + take(self.transmitter, route)
            dr.eval(member, route)
            part = Candidates(self.links, self.routes, self.codes, members, member, route)
            if len(part) >= _MANY_CANDIDATES and not self.bend:
                part = part.keep_possible(self.context, self.radii)
            yield part

    def _sieve(self, points: Points) -> Iterator[tuple[mi.UInt32, mi.UInt32]]:
        """The pairs of a route and one of the `points` [m] that `Fans` cannot rule out."""
        context = self.context
        starts = np.arange(0, len(points), self.group)
        tree = Tree.from_boxes(*(x.reduceat(points, starts) for x in (np.minimum, np.maximum)))
        tests = context.options.lanes * _TESTS_PER_LANE // self.group
        for rows in make_slices(len(self.routes), context.options.lanes):
            stretches = self.stretches and self.stretches[rows]
            sources = self.links.tx.positions
            fans = Fans.from_routes(context, self.routes[rows], sources, self.radii[1], stretches)
            count = rows.stop - rows.start
            for row, receiver in tree.search(count, partial(self._may_reach_box, fans), tests):
                found: list[mi.UInt32] | None = [row, receiver]
                if self.group > 1:
                    found = self._open_groups(fans, row, receiver, points)
                if found:
                    yield found[0] + dr.opaque(mi.UInt32, rows.start), found[1]

    def _may_reach_box(self, fans: Fans, row: mi.UInt32, low: Vector, high: Vector) -> mi.Bool:
        fans = take(fans, row)
        radius = mi.Float(dr.norm(high - low) / 2) + dr.opaque(mi.Float, self.radii[0])
        mirrors = fans.look_up_mirrors(self.context.geometry)
        return fans.may_reach(mirrors, mi.Vector3f((low + high) / 2), radius, self.bend)

    def _open_groups(
        self, fans: Fans, row: mi.UInt32, group: mi.UInt32, points: Points
    ) -> list[mi.UInt32] | None:
        """From the rows that may reach a `group`, those that may reach each of its receivers.

        A lane loops over its group, so that it reads its fan only once.
        """
        table = upload_table(mi.Vector3f, np.pad(points, [(0, _GROUP), (0, 0)]))
        radius = dr.opaque(mi.Float, self.radii[0])
        own = take(fans, row)
        mirrors = own.look_up_mirrors(self.context.geometry)
        size = dr.minimum(dr.opaque(mi.UInt32, len(points)) - group * _GROUP, _GROUP)

        def try_receiver(k: mi.UInt32, bits: mi.UInt32) -> tuple[mi.UInt32, mi.UInt32]:
            is_reached = own.may_reach(mirrors, take(table, group * _GROUP + k), radius, self.bend)
            return k + 1, bits | (mi.UInt32(is_reached) << k)

        _, bits = run_loop((row * 0, row * 0), lambda k, _: k < size, try_receiver)
        dr.eval(bits)
        lane = dr.arange(mi.UInt32, dr.width(row) * _GROUP)
        lane = find_lanes((take(bits, lane // _GROUP) >> (lane % _GROUP)) & 1 != 0)
        if not dr.width(lane):
            return None
        row, group = take([row, group], lane // _GROUP)
        receiver = group * _GROUP + lane % _GROUP
        dr.eval(row, receiver)
        if not self.context.snapshot.meshes.shapes:
            return [row, receiver]
        may_leave = take(fans, row).may_leave(self.context, take(table, receiver), radius)
        return select_lanes([row, receiver], may_leave)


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
