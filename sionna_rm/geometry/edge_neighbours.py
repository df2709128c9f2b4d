"""Which sharp edges lie near a triangle, or near another edge. A search by rays tries them all."""

from functools import cached_property

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from ..optics.geometry import dot
from .box_trees import order_by_morton
from .full_edges import FullEdges
from .graphs import expand_ranges, list_distinct

_Numbers = Int[np.ndarray, " n"]

_SQUARE = 0.05  # rad from a right angle. The coefficient is then a tenth of a convex corner's.
# Heuristics: larger ones cost time, and smaller ones overlook edges.
_FEW_EDGES = 12  # A hit stands for all edges of its mirror, if that has no more.
_CLOSE = 1.5  # m, between two edges' middles
_MOST_CLOSE = 4
_OF_ONE_FACE = 12  # On either side of an edge, in a spatial order.


class EdgeNeighbours:
    """For a scene's `edges`, and the `mirror` of each of its triangles.

    Attributes:
        diffracts: Whether an edge is sharp, and no joint or hollow right angle, whose terms nearly
            cancel. No other is ever listed.
        leader: For each triangle, the first one that has the same edges beside it.
    """

    def __init__(self, edges: FullEdges, mirror: Int[np.ndarray, " triangles"]) -> None:
        table = edges.table
        wedges = table.wedges
        is_square = wedges.is_hollow & (
            np.abs(dot(wedges.first_normal, wedges.second_normal)) < _SQUARE
        )
        self.diffracts = (table.ribs.radius == 0) & ~table.is_joint & ~is_square
        self._rows = np.flatnonzero(self.diffracts)
        self._middles = wedges.ends[self._rows].mean(axis=1)
        self._faces = mirror[table.faces]

        triangle, edge = edges.borders[:, self.diffracts[edges.borders[1]]]
        counts = np.bincount(
            list_distinct(_pack(mirror[triangle], edge)) >> 32, minlength=len(mirror)
        )
        self.leader = np.where(counts[mirror] > _FEW_EDGES, np.arange(len(mirror)), mirror)
        leaders, self._beside = _unpack(list_distinct(_pack(self.leader[triangle], edge)))
        self._first_beside = np.searchsorted(leaders, np.arange(len(mirror) + 1))

    def list_beside(self, leaders: _Numbers) -> tuple[_Numbers, _Numbers]:
        """The edges beside each of some `leader`s: an index into those, and the edge."""
        index, place = expand_ranges(self._first_beside[leaders], self._first_beside[leaders + 1])
        return index, self._beside[place]

    def list_close(self, edges: _Numbers) -> tuple[_Numbers, _Numbers]:
        """The same for each of some `edges` itself, and for those whose middles are close to it."""
        close = np.column_stack([edges, self._close[edges]])
        index, column = np.nonzero(close >= 0)
        return index, close[index, column]

    def list_on_faces(self, edges: _Numbers) -> tuple[_Numbers, _Numbers]:
        """The same for those that share a face with it."""
        if not len(edges):
            return edges, edges
        in_order = self._rows[order_by_morton(self._middles.T)]
        place = np.zeros(len(self._faces), np.int64)
        place[in_order] = np.arange(len(in_order))
        keys = _pack(self._faces, place[:, None])  # [edges, 2 faces]
        listed = list_distinct(keys[self._rows])
        own = np.searchsorted(listed, keys[edges].ravel())
        window = np.clip([own - _OF_ONE_FACE, own + _OF_ONE_FACE + 1], 0, len(listed))
        side, other = expand_ranges(*window)
        face, other_place = _unpack(listed[other])
        is_same = face == self._faces[edges].ravel()[side]
        return side[is_same] // 2, in_order[other_place[is_same]]

    @cached_property
    def _close(self) -> Int[np.ndarray, "edges most"]:
        """Padded with −1."""
        tree = KDTree(self._middles)
        _, found = tree.query(self._middles, _MOST_CLOSE + 1, distance_upper_bound=_CLOSE)
        close = np.full((len(self._faces), _MOST_CLOSE + 1), -1)
        close[self._rows] = np.append(self._rows, -1)[found]
        return np.where(close == np.arange(len(close))[:, None], -1, close)


def _pack(high: _Numbers, low: _Numbers) -> _Numbers:
    """Pairs as single numbers, which sort by the first."""
    return high.astype(np.int64) << 32 | low


def _unpack(pairs: _Numbers) -> tuple[_Numbers, _Numbers]:
    return pairs >> 32, pairs & 0xFFFFFFFF
