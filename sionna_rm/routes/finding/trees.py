"""Nested groups of points or boxes, and searching them on the device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import drjit as dr
import numpy as np

from ...channel.backend import get_array_types, make_lanes, take, upload_table

FAN = 16


def order_spatially(points: np.ndarray, smallest: int = FAN) -> np.ndarray:
    """An order of `points` [n, 3] in which every aligned run of 2ᵏ ≥ `smallest` is compact."""
    order, size = np.arange(len(points)), 1 << (len(points) - 1).bit_length()
    while size > smallest:
        starts, run = np.arange(0, len(points), size), np.arange(len(points)) // size
        own = points[order]
        low, high = np.minimum.reduceat(own, starts), np.maximum.reduceat(own, starts)
        # Rounding keeps a square's two sides equal, so that all squares are cut alike.
        axis = (high - low).round(6).argmax(axis=1)[run]
        order, size = order[np.lexsort((own[np.arange(len(own)), axis], run))], size // 2
    return order


@dataclass(frozen=True, eq=False)
class Tree:
    """Boxes in runs of FAN, the boxes of those runs, and so on; the coarsest level first."""

    levels: list[tuple[int, Any, Any]]  # The number of boxes, and their low and high corners.

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray) -> Self:
        """From boxes [n, 3] that are in a `order_spatially`."""
        vector, levels = get_array_types().Array3f64, []
        while True:
            levels.append((len(low), upload_table(vector, low), upload_table(vector, high)))
            if len(low) <= FAN:
                return cls(levels[::-1])
            starts = np.arange(0, len(low), FAN)
            low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)

    def search(self, count: int, meets: Callable[[Any, Any, Any], Any]) -> tuple[Any, Any]:
        """The pairs of an item below `count` and a box for which `meets(item, low, high)`."""
        item, node = make_lanes(count, self.levels[0][0])
        for depth, (size, low, high) in enumerate(self.levels):
            if depth and dr.width(item):
                parent, child = make_lanes(dr.width(item), FAN)
                item, node = take(item, parent), take(node, parent) * FAN + child
            if not dr.width(item):
                break
            last = dr.opaque(type(node), size - 1)
            box = dr.minimum(node, last)
            found = find_lanes(meets(item, take(low, box), take(high, box)) & (node <= last))
            if not dr.width(found):
                return found, found
            item, node = take([item, node], found)
            dr.eval(item, node)
        return item, node


def find_lanes(mask: Any) -> Any:
    """The lanes in which `mask` holds."""
    dr.make_opaque(mask)
    return dr.compress(mask)
