"""Nested groups of points or boxes, and searching them on the device."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import drjit as dr
import numpy as np
from jaxtyping import Float, Int

from ..kernels.backend import jit, make_lanes, make_slices, take, upload_table
from ..kernels.control import find_lanes

Points = Float[np.ndarray, "points 3"]
Boxes = Float[np.ndarray, "2 3 boxes"]  # m, the low corners and the high ones
Meets: TypeAlias = "Callable[[jit.UInt32, jit.Array3f64, jit.Array3f64], jit.Bool]"

# This affects only speed and memory: each level costs a kernel launch, and each child a lane.
_BRANCHING = 16
_GAP = -1
# A tree is built anew once this share of it is out of date. It affects only speed: a smaller share
# rebuilds more often, and a larger one slows the searches.
MOST_STALE = 0.25


def order_spatially(points: Points, smallest: int = _BRANCHING) -> Int[np.ndarray, " points"]:
    """The order of a k-d tree's leaves, in which every aligned run of 2ᵏ ≥ `smallest` is compact.

    Each run is sorted along its longest side, and then halved.
    """
    rows = np.arange(len(points))
    order = rows
    size = 1 << (len(points) - 1).bit_length()
    while size > smallest and len(points):
        ordered = points[order]
        starts = rows[::size]
        sides = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
        # Rounding keeps a square's two sides equal, so that all squares are cut alike.
        axis = sides.round(6).argmax(axis=1)[rows // size]
        order = order[np.lexsort((ordered[rows, axis], rows // size))]
        size //= 2
    return order


def order_by_morton(points: Float[np.ndarray, "3 points"]) -> Int[np.ndarray, " points"]:
    """The order along Morton's curve, which interleaves the 20 leading bits of the coordinates."""
    points = np.ascontiguousarray(points)
    side = max(np.ptp(points, axis=1).max(), 1e-9)
    bits = ((points - points.min(axis=1, keepdims=True)) * (2**20 / side)).astype(np.uint64)
    # Each pass spreads groups of bits apart, until two zeros stand between any two.
    for group in (16, 8, 4, 2, 1):
        mask = sum(1 << (k + 2 * group * (k // group)) for k in range(21))
        bits = (bits | bits << 2 * group) & mask
    return np.argsort(bits[0] << 2 | bits[1] << 1 | bits[2])


@dataclass(frozen=True, eq=False)
class Tree:
    """A bounding volume hierarchy: `size` boxes, and a coarser tree with a box for each 16."""

    size: int
    low: jit.Array3f64 | jit.Array3f
    high: jit.Array3f64 | jit.Array3f
    coarser: Tree | None

    @classmethod
    def from_boxes(cls, low: Points, high: Points) -> Self:
        """From the corners of boxes with neighbours together; low > high leaves a gap."""
        coarser = None
        if len(low) > _BRANCHING:
            starts = np.arange(0, len(low), _BRANCHING)
            bounds = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
            coarser = cls.from_boxes(*bounds)
        # The boxes of a scene's triangles are exact in float32, which halves their memory.
        kind = jit.Array3f if low.dtype == high.dtype == np.float32 else jit.Array3f64
        return cls(len(low), upload_table(kind, low), upload_table(kind, high), coarser)

    def search(
        self, count: int, meets: Meets, lanes: int
    ) -> Iterator[tuple[jit.UInt32, jit.UInt32]]:
        """The pairs of an item below `count` and a box for which `meets(item, low, high)` holds.

        An item that meets a box has to meet every box around that one. The pairs come in the order
        of the items, with at most so many `lanes` in use at a time.
        """
        for item, box in self._list_children(count, meets, lanes):
            last = dr.opaque(jit.UInt32, self.size - 1)
            low, high = map(jit.Array3f64, take([self.low, self.high], dr.minimum(box, last)))
            exists = (box <= last) & (low.x <= high.x)
            if dr.width(hits := find_lanes(meets(item, low, high) & exists)):
                item, box = take([item, box], hits)
                dr.eval(item, box)
                yield item, box

    def _list_children(
        self, count: int, meets: Meets, lanes: int
    ) -> Iterator[tuple[jit.UInt32, jit.UInt32]]:
        """Each item with each box inside a coarser one that it meets."""
        if self.coarser is None:
            for part in make_slices(count, lanes // self.size):
                item, box = make_lanes(part.stop - part.start, self.size)
                yield item + dr.opaque(jit.UInt32, part.start), box
            return
        for item, box in self.coarser.search(count, meets, lanes):
            for part in make_slices(dr.width(item), lanes // _BRANCHING):
                parent, child = make_lanes(part.stop - part.start, _BRANCHING)
                parent += dr.opaque(jit.UInt32, part.start)
                yield take(item, parent), take(box, parent) * _BRANCHING + child


class SceneTree:
    """A `Tree` over things of a scene, of which few move from one call to the next.

    Sorting is most of the work. So what has stayed keeps its place, what has gone leaves a gap, and
    what is new is sorted in at the end. That changes how fast a search is, and not what it finds.
    """

    def __init__(self, boxes: Boxes, earlier: Int[np.ndarray, " places"]) -> None:
        """`earlier` is the last tree's `order` in today's numbers, with −1 for what has gone."""
        low, high = boxes
        order = np.trim_zeros(earlier - _GAP, "b") + _GAP
        is_new = np.ones(low.shape[1] + 1, bool)
        is_new[order] = False
        if is_new.sum() + (order == _GAP).sum() > len(is_new) * MOST_STALE:
            order = order[:0]
            is_new[:] = True
        new = np.flatnonzero(is_new[:-1])
        if len(new):
            new = new[order_by_morton(low[:, new] + high[:, new])]
        gap = np.full(-len(order) % _BRANCHING**2, _GAP)
        order = np.concatenate([order, gap, new])
        self.order = order.astype(np.int32)
        low = np.pad(low, [(0, 0), (0, 1)], constant_values=np.inf).take(order, axis=1)
        high = np.pad(high, [(0, 0), (0, 1)], constant_values=-np.inf).take(order, axis=1)
        self._tree = Tree.from_boxes(low.T, high.T)
        self._order = upload_table(jit.UInt32, np.maximum(order, 0))

    @classmethod
    def from_some(cls, boxes: Boxes, chosen: Int[np.ndarray, " chosen"]) -> Self:
        """The tree of the `chosen` boxes alone, which keep their numbers."""
        tree = cls(boxes[:, :, chosen], np.zeros(0, int))
        tree._order = upload_table(jit.UInt32, chosen[tree.order])
        return tree

    def search(
        self, count: int, meets: Meets, lanes: int
    ) -> Iterator[tuple[jit.UInt32, jit.UInt32]]:
        """As `Tree.search`, with the things' numbers in place of the boxes'."""
        for item, box in self._tree.search(count, meets, lanes):
            yield item, take(self._order, box)
