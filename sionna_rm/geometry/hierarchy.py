"""A bounding volume hierarchy over a scene's triangles, built on the host.

The nodes are listed depth first. A search that meets a node's box goes on to the next node, and one
that misses it jumps over the node's subtree. So it needs no stack, and no memory that grows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float32, Int32

from .box_trees import MOST_STALE, order_by_morton
from .parts import Part

Boxes = Float32[np.ndarray, "2 3 boxes"]  # m, the low corners and the high ones
_Bounds = Float32[np.ndarray, "6 clusters"]  # The low corner, and minus the high one.
_Numbers = Int32[np.ndarray, " n"]

NO_LEAF = -1
NODE = np.dtype([("low", "f4", 3), ("high", "f4", 3), ("size", "i4"), ("leaf", "i4")])
# How far along the curve a cluster looks for its mate. In Munich, searches visit 85, 78, 74 and 75
# nodes for 1, 2, 4 and 8.
_REACH = 4
# Areas are scaled at random by up to this share. Where they only grow along the curve, as in a fan
# of triangles, each round would otherwise join a single pair.
_JITTER = 0.1


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The tree over the triangles of some `parts`, which are numbered through.

    Attributes:
        nodes: Each has its box [m], the `size` of its subtree in nodes, and as its `leaf` the
            triangle's number or NO_LEAF.
        leaves: Each triangle's node.
    """

    parts: list[Part]
    nodes: np.ndarray
    leaves: Int32[np.ndarray, " triangles"]

    @classmethod
    def build(cls, parts: list[Part]) -> Self:
        boxes = np.concatenate([np.zeros((2, 3, 0), np.float32), *(x.boxes for x in parts)], axis=2)
        return cls(parts, *cluster_boxes(boxes))


def update_hierarchies(
    parts: list[Part], before: tuple[Hierarchy, Hierarchy] | None
) -> tuple[Hierarchy, Hierarchy]:
    """A tree of the `parts` that stand still, and one of the rest, given the two from `before`.

    The first is kept from call to call, and so may hold parts that have gone.
    """
    if before is None:
        return Hierarchy.build(parts), Hierarchy.build([])
    still, moving = before
    known = {*still.parts, *moving.parts}
    unmoved = [part for part in parts if part in known]
    stale = set(unmoved).symmetric_difference(still.parts)
    if sum(map(len, stale)) > MOST_STALE * sum(map(len, parts)):
        still = Hierarchy.build(unmoved)
    held = set(still.parts)
    return still, Hierarchy.build([part for part in parts if part not in held])


def cluster_boxes(boxes: Boxes) -> tuple[np.ndarray, _Numbers]:
    """The `Hierarchy.nodes` and `leaves` of some boxes.

    This is Meister and Bittner's parallel locally-ordered clustering. The boxes are sorted along a
    Morton curve. In each round, two clusters join if each is the other's best mate nearby.
    """
    count = boxes.shape[2]
    if not count:
        return np.zeros(0, NODE), np.zeros(0, np.int32)
    cluster = order_by_morton(boxes[0] + boxes[1]).astype(np.int32)
    bounds = np.vstack([boxes[0], -boxes[1]]).take(cluster, axis=1)
    size = np.ones(2 * count - 1, np.int32)
    jitter = 1 + _JITTER * np.random.default_rng(0).random(count + _REACH, np.float32)
    rounds = []
    made = count
    while len(cluster) > 1:
        left, right = _pair_mates(bounds, jitter)
        parent = np.arange(made, made + len(left), dtype=np.int32)
        made += len(left)
        joined = np.minimum(bounds.take(left, axis=1), bounds.take(right, axis=1))
        rounds.append((parent, cluster[left], cluster[right], joined))
        size[parent] = size[cluster[left]] + size[cluster[right]] + 1
        bounds[:, left] = joined
        cluster[left] = parent
        remains = np.ones(len(cluster), bool)
        remains[right] = False
        bounds = bounds.compress(remains, axis=1)
        cluster = cluster[remains]

    # From the root down: a left child follows its parent, and a right one the left's subtree.
    nodes = np.empty(len(size), NODE)
    place = np.zeros(len(size), np.int32)
    for parent, left, right, joined in reversed(rounds):
        place[left] = place[parent] + 1
        place[right] = place[left] + size[left]
        nodes["low"][place[parent]] = joined[:3].T
        nodes["high"][place[parent]] = -joined[3:].T
    leaves = place[:count].copy()
    nodes["low"][leaves], nodes["high"][leaves] = boxes.mT
    nodes["size"][place] = size
    nodes["leaf"] = NO_LEAF
    nodes["leaf"][leaves] = np.arange(count)
    return nodes, leaves


def _pair_mates(bounds: _Bounds, jitter: Float32[np.ndarray, " n"]) -> tuple[_Numbers, _Numbers]:
    """The pairs of clusters that have a box of less area with each other than with any near."""
    count = bounds.shape[1]
    least = np.full(count, np.inf, np.float32)
    offset = np.zeros(count, np.int8)
    for gap in range(1, min(_REACH, count - 1) + 1):
        both = np.minimum(bounds[:, gap:], bounds[:, :-gap])
        x, y, z = both[:3] + both[3:]
        area = np.minimum((x * y + y * z + z * x) * jitter[gap:count], np.finfo(np.float32).max)
        for own, towards in ((np.s_[:-gap], gap), (np.s_[gap:], -gap)):
            np.putmask(offset[own], area < least[own], towards)
            np.minimum(least[own], area, out=least[own])
    left = np.flatnonzero(offset > 0)
    right = left + offset[left]
    is_mutual = offset[right] == -offset[left]
    return left[is_mutual], right[is_mutual]
