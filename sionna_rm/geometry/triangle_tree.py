"""Searching the scene's triangles on the device: the beam that asks, and the tree that answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np

from ..kernels.backend import allocate, reduce_at, take, upload_table
from ..kernels.control import State, run_if, run_loop
from .assembly import Assembly
from .hierarchy import NO_LEAF, NODE, Hierarchy
from .segments import Vector
from .wedges import TINY

Interval = tuple[mi.Float, mi.Float]  # Shares of a beam's length. It is empty if they descend.

# Boxes are tested in float32. Rounding an end, two differences and a product each errs by up to
# 2⁻²³ of the largest coordinate, which this share [m/m] covers twice over.
_BOX_MARGIN = 1e-6
_NODE_WORDS = NODE.itemsize // 4


@dataclass
class Box:
    low: mi.Array3f  # m
    high: mi.Array3f

    @classmethod
    def around(cls, point: Vector, radius: mi.Float64 | float = 0.0) -> Self:
        return cls(mi.Array3f(point - radius), mi.Array3f(point + radius))

    def is_near(self, point: Vector, reach: mi.Float64) -> mi.Bool:
        """Whether it is within `reach` [m] of `point` along every axis."""
        other = self.around(point, reach)
        return dr.all((self.low <= other.high) & (other.low <= self.high))


class Beam:
    """All segments from a point of the box `start` to one of the box `end`.

    At the share t of its length, they lie in the box (1 − t)·start + t·end. Every test errs towards
    a meeting.
    """

    def __init__(self, start: Box, end: Box) -> None:
        farthest = dr.maximum(dr.maximum(-start.low, start.high), dr.maximum(-end.low, end.high))
        margin = _BOX_MARGIN * (1 + dr.max(farthest))
        self.start = Box(start.low - margin, start.high + margin)
        self.slope = Box(end.low - start.low, end.high - start.high)
        self._rate = Box(_invert(self.slope.low), _invert(self.slope.high))

    @classmethod
    def around(cls, start: Vector, end: Vector, radius: mi.Float64 | float = 0.0) -> Self:
        """One that holds all points within `radius` [m] of a segment."""
        return cls(Box.around(start, radius), Box.around(end, radius))

    def meets(self, box: Box, within: Interval = (0.0, 1.0)) -> mi.Bool:
        """Whether it overlaps `box` at any of the shares `within`: the slab test, for a beam."""
        for k in range(3):
            above = box.high[k] - self.start.low[k]
            below = box.low[k] - self.start.high[k]
            within = _narrow(within, above, self._rate.low[k], below, self._rate.high[k])
        return within[0] <= within[1]

    def touches(self, corners: list[Vector]) -> mi.Bool:
        """Whether it meets a triangle, by the separating axis test.

        The axes are the triangle's normal, and those across both the beam and a side.
        """
        middle = (Vector(self.start.high) + self.start.low) / 2
        half = (Vector(self.start.high) - self.start.low) / 2
        heading = (Vector(self.slope.high) + self.slope.low) / 2
        widening = (Vector(self.slope.high) - self.slope.low) / 2
        sides = [q - p for p, q in pairwise([*corners, corners[0]])]
        normal = dr.cross(sides[0], sides[1])
        shares = mi.Float64(0), mi.Float64(1)
        for axis in (normal, *(dr.cross(heading, side) for side in sides)):
            a, b, c = (dr.dot(corner - middle, axis) for corner in corners)
            radius = dr.dot(half, dr.abs(axis))
            advance = dr.dot(heading, axis)
            growth = dr.dot(widening, dr.abs(axis))
            above = dr.maximum(dr.maximum(a, b), c) + radius
            below = dr.minimum(dr.minimum(a, b), c) - radius
            shares = _narrow(
                shares, above, _invert(advance - growth), below, _invert(advance + growth)
            )
        return shares[0] <= shares[1]


def _invert(slope: dr.ArrayBase) -> dr.ArrayBase:
    return type(slope)(1) / dr.select(dr.abs(slope) < TINY, TINY, slope)


def _narrow(
    shares: Interval, above: mi.Float, low_rate: mi.Float, below: mi.Float, high_rate: mi.Float
) -> Interval:
    """Those of the `shares` t for which t / low_rate ≤ `above` and t / high_rate ≥ `below`."""
    first, last = shares
    for bound, is_upper in ((above * low_rate, low_rate > 0), (below * high_rate, high_rate < 0)):
        # dr.minimum takes care of NaN, which on a CPU costs several instructions.
        last = dr.select(is_upper & (bound < last), bound, last)
        first = dr.select(~is_upper & (bound > first), bound, first)
    return first, last


@dataclass
class Span:
    """What each lane searches: the nodes from `first` up to `stop`, or those rows of a list."""

    first: mi.UInt32
    stop: mi.UInt32
    is_listed: mi.Bool


class TriangleTree:
    """The two trees of `Assembly.hierarchies`, as one table of nodes."""

    def __init__(self, assembly: Assembly) -> None:
        still, moving = assembly.hierarchies
        self._size = len(still.nodes) + len(moving.nodes)
        memory = allocate(mi.Float, self._size, _NODE_WORDS)
        nodes = memory.ravel().view(NODE)
        np.concatenate([x.nodes.view(np.float32) for x in (still, moving)], out=memory.ravel())
        nodes["leaf"][len(still.nodes) + moving.leaves] += len(still.leaves)
        self._nodes = mi.Float(memory.ravel())

        triangles = np.concatenate([_renumber(still, assembly), _renumber(moving, assembly)])
        self._triangle_of_leaf = upload_table(mi.Int32, triangles)
        # Each mirror's triangles lie between its first leaf and its last.
        node = upload_table(mi.UInt32, np.append(still.leaves, moving.leaves + len(still.nodes)))
        is_present = self._triangle_of_leaf != NO_LEAF
        self._mirrors = mirrors = upload_table(mi.UInt32, assembly.mirrors.mirror)
        mirror = dr.gather(mi.UInt32, mirrors, mi.UInt32(self._triangle_of_leaf), is_present)
        self._first = dr.full(mi.UInt32, 2**32 - 1, dr.width(mirrors))
        self._stop = dr.zeros(mi.UInt32, dr.width(mirrors))
        reduce_at(self._first, node, mirror, is_present, operation=dr.ReduceOp.Min)
        reduce_at(self._stop, node + 1, mirror, is_present, operation=dr.ReduceOp.Max)
        dr.eval(self._first, self._stop)

    def span_scene(self) -> Span:
        return Span(mi.UInt32(0), dr.opaque(mi.UInt32, self._size), mi.Bool(False))

    def search(
        self,
        span: Span,
        state: State,
        meets: Callable[[Box, State], mi.Bool],
        visit: Callable[[mi.UInt32, mi.UInt32, State], State],
        is_done: Callable[[State], mi.Bool] = lambda _: False,
        listed: mi.UInt32 | None = None,
    ) -> State:
        """In each lane, fold `state = visit(triangle, node, state)` over some triangles.

        Args:
            span: Where to search.
            state: Its first value.
            meets: Whether a box may hold a triangle that matters.
            visit: Is called for those triangles whose own boxes it holds for.
            is_done: Ends a lane's search early.
            listed: The list of leaves' nodes, for the lanes whose span `is_listed`.
        """

        def try_node(row: mi.UInt32, state: State) -> tuple[mi.UInt32, State]:
            node = row
            if listed is not None:
                node = dr.select(
                    span.is_listed, dr.gather(mi.UInt32, listed, row, span.is_listed), row
                )
            *bounds, size, leaf = dr.gather(
                mi.ArrayXf, self._nodes, node, shape=(_NODE_WORDS, dr.width(node))
            )
            is_met = meets(Box(mi.Array3f(bounds[:3]), mi.Array3f(bounds[3:])), state)
            leaf = dr.reinterpret_array(mi.Int32, leaf)

            def visit_leaf(state: State) -> State:
                triangle = take(self._triangle_of_leaf, mi.UInt32(leaf))
                return run_if(
                    triangle != NO_LEAF, state, lambda x: visit(mi.UInt32(triangle), node, x)
                )

            state = run_if(is_met & (leaf != NO_LEAF), state, visit_leaf)
            row += dr.select(is_met, 1, dr.reinterpret_array(mi.UInt32, size))
            return dr.select(is_done(state), span.stop, row), state

        return run_loop((mi.UInt32(span.first), state), lambda row, _: row < span.stop, try_node)[1]

    def search_mirror(
        self,
        mirror: mi.UInt32,
        state: State,
        meets: Callable[[Box, State], mi.Bool],
        visit: Callable[[mi.UInt32, State], State],
        is_done: Callable[[State], mi.Bool] = lambda _: False,
    ) -> State:
        """`search`, with `visit(triangle, state)` for the triangles of each lane's `mirror`."""

        def visit_member(triangle: mi.UInt32, _: mi.UInt32, state: State) -> State:
            return run_if(take(self._mirrors, triangle) == mirror, state, partial(visit, triangle))

        span = Span(take(self._first, mirror), take(self._stop, mirror), mi.Bool(False))
        return self.search(span, state, meets, visit_member, is_done)

    def find_any(
        self, beam: Beam, holds: Callable[[mi.UInt32], mi.Bool], mirror: mi.UInt32 | None = None
    ) -> mi.Bool:
        """Whether `holds(triangle)` for any whose box the `beam` meets, or any such of `mirror`."""
        search = partial(self.search, self.span_scene())
        if mirror is not None:
            search = partial(self.search_mirror, mirror)
        return search(
            state=mi.Bool(False),
            meets=lambda box, _: beam.meets(box),
            visit=lambda triangle, *_: holds(triangle),
            is_done=lambda found: found,
        )


def _renumber(hierarchy: Hierarchy, assembly: Assembly) -> np.ndarray:
    """The scene's number for each triangle of `hierarchy`; NO_LEAF if its part has gone."""
    firsts = dict(zip(assembly.parts, assembly.first.tolist(), strict=False))
    numbers = [
        np.arange(firsts[part], firsts[part] + len(part), dtype=np.int32)
        if part in firsts
        else np.full(len(part), NO_LEAF, np.int32)
        for part in hierarchy.parts
    ]
    return np.concatenate([np.zeros(0, np.int32), *numbers])
