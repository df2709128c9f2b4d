"""Which of a scene's triangles lie in one plane, and where those planes end."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Float32, Float64, Int, Int32, Int64, Integer
from scipy.spatial import KDTree

from ..optics.batch import Batch, find_first_of_each, hash_rows
from ..optics.geometry import FLOAT32_ROUNDING, cross, dot, norm, unit
from .graphs import follow_to_roots, label_components

Corners = Float64[np.ndarray, "triangles 3 3"]  # m
Pairs = Int[np.ndarray, "2 pairs"]
Places = Float64[np.ndarray, "rows 4"]
_Vectors = Float64[np.ndarray, "rows 3"]
_Values = Float64[np.ndarray, " rows"]
_Numbers = Integer[np.ndarray, " rows"]

# Sionna takes two triangles for one mirror if their images lie within 1 cm. These are the same
# tolerance as a distance [m] and an angle [rad], so that a flat wall is one mirror.
FLATNESS = 5e-3
MIRROR_TILT = 1e-3
# Pieces that do not touch are joined only if they agree to the rounding of their vertices [m],
# which float32 keeps below this within 1 km of the origin.
_DETACHED_FLATNESS = 1e-4
# Pieces touch across a gap of up to Sionna's shortest segment.
WIDEST_JOINT = 0.01  # m
# Heuristics: larger ones cost time, and smaller ones leave pieces as mirrors of their own.
_NEIGHBOURS = 12
_MOST_ROUNDS = 12
_FARTHEST_PLACE = 3  # Pieces that fit lie about 1 apart.
_QUERIES_AT_A_TIME = 2**14  # They take 3 MB.
# Any direction that no real wall is parallel to settles a normal's sign.
GENERIC_DIRECTION = np.array([0.31, 0.57, 0.76])


@dataclass(frozen=True, eq=False)
class Mirrors(Batch):
    """Each triangle's plane and mirror. A mirror is a set of nearly coplanar triangles.

    Attributes:
        normal: The plane's unit normal.
        offset: normal · point [m], for the points of the plane.
        plane: A hash that is equal for triangles that are exactly coplanar.
        mirror: The mirror's number, which is that of its largest triangle.
        roughness: Under a mirror's number, how far [m] its triangles depart from its plane.
        tilt: The same as an angle [rad].
        low, high: Under a mirror's number, the corners [m] of its bounding box.
        area: The triangle's own [m²].
        width: Its least height [m].
    """

    normal: Float64[np.ndarray, "triangles 3"]
    offset: Float64[np.ndarray, " triangles"]
    plane: Int64[np.ndarray, " triangles"]
    mirror: Int32[np.ndarray, " triangles"]
    roughness: Float32[np.ndarray, " triangles"]
    tilt: Float32[np.ndarray, " triangles"]
    low: Float32[np.ndarray, "triangles 3"]
    high: Float32[np.ndarray, "triangles 3"]
    area: Float32[np.ndarray, " triangles"]
    width: Float32[np.ndarray, " triangles"]

    @classmethod
    def from_corners(cls, corners: Corners) -> Self:
        """Group triangles into planes, and then join the planes that nearly agree."""
        across = cross_sides(corners)
        normal = _orient(across)
        offset = dot(normal, corners[:, 0])
        area = norm(across) / 2
        by_area = np.argsort(-area, kind="stable")
        # These steps are far finer than float32's, so only triangles of one plane share a name.
        # The shift keeps round values away from the steps of `floor`.
        name = hash_rows(
            np.floor(np.column_stack([normal * 1e10, offset * 1e8]) + 0.37).astype(int)
        )
        _, first, numbers = np.unique(name[by_area], return_index=True, return_inverse=True)
        # Planes are numbered by falling area of their largest triangles.
        largest = by_area[np.sort(first)]
        plane = np.empty(len(corners), np.int64)
        plane[by_area] = np.argsort(np.argsort(first))[numbers]
        boxes = compute_boxes(corners, plane, len(largest))
        pieces = FlatPieces(normal[largest], offset[largest], *boxes)
        mirror = largest[_join_planes(pieces, pieces.place(corners.reshape(-1, 3)))[plane]]

        off_plane = np.flatnonzero(plane != plane[mirror])
        leader = mirror[off_plane]
        heights = dot(corners[off_plane], normal[leader, None]) - offset[leader, None]
        # A sliver's normal is mostly rounding, and few paths meet it.
        angles = np.minimum(norm(normal[off_plane] - normal[leader]), MIRROR_TILT)
        roughness, tilt = np.zeros((2, len(corners)))
        np.maximum.at(roughness, leader, np.abs(heights).max(axis=1))
        np.maximum.at(tilt, leader, angles)
        low, high = compute_boxes(corners, mirror, len(corners))
        longest = reduce(np.maximum, norm(np.roll(corners, -1, axis=1) - corners).T)
        width = 2 * area / np.maximum(longest, 1e-30)
        # The device wants each component on its own, which this order keeps together.
        rest = (np.asfortranarray(x, np.float32) for x in (roughness, tilt, low, high, area, width))
        return cls(np.asfortranarray(normal), offset, name, mirror.astype(np.int32), *rest)

    @property
    def leaders(self) -> _Numbers:
        """The numbers of all mirrors that have any area."""
        return np.flatnonzero((self.mirror == np.arange(len(self))) & (self.area > 0))

    def outline(self, mirrors: _Numbers) -> "FlatPieces":
        """The planes and the boxes of some `mirrors`."""
        low, high = (corner[mirrors].astype(float) for corner in (self.low, self.high))
        return FlatPieces(self.normal[mirrors], self.offset[mirrors], low, high)

    def share_planes(self, whole: Self, start: int) -> Self:
        """The same, in less memory: what `absorb` never changes is a view of `whole`'s rows."""
        own = whole[start : start + len(self)]
        return replace(
            self,
            normal=own.normal,
            offset=own.offset,
            plane=own.plane,
            area=own.area,
            width=own.width,
        )

    def absorb(self, members: _Numbers, leaders: _Numbers) -> None:
        """Make each of the mirrors `members` a part of its leader, in place, if it fits."""
        small = self.outline(members)
        large = self.outline(leaders)
        is_coplanar = self.plane[members] == self.plane[leaders]
        away = np.where(is_coplanar, 0, small.measure_misfit(large)) + self.roughness[members]
        angle = np.where(is_coplanar, 0, norm(small.normal - large.normal)) + self.tilt[members]
        fits = away <= FLATNESS
        np.maximum.at(self.roughness, leaders[fits], away[fits])
        np.maximum.at(self.tilt, leaders[fits], np.minimum(angle[fits], MIRROR_TILT))
        np.minimum.at(self.low, leaders[fits], small.low[fits])
        np.maximum.at(self.high, leaders[fits], small.high[fits])
        renamed = np.arange(len(self), dtype=np.int32)
        renamed[members[fits]] = leaders[fits]
        self.mirror[:] = renamed[self.mirror]


@dataclass(frozen=True, eq=False)
class FlatPieces(Batch):
    """Planes as in `Mirrors`, each with the box [m] around what lies in it."""

    normal: _Vectors
    offset: _Values
    low: _Vectors
    high: _Vectors

    def measure_misfit(self, others: Self) -> _Values:
        """How far [m] each piece can be from the other's plane; inf if it is tilted against it."""
        middle = (self.low + self.high) / 2
        middle -= (dot(middle, self.normal) - self.offset)[:, None] * self.normal
        radius = norm(self.high - self.low) / 2
        # The rounding of its vertices alone can tilt a small triangle this far.
        noise = FLOAT32_ROUNDING * reduce(np.maximum, np.abs(middle).T) / np.maximum(radius, 1e-9)
        tilt = norm(self.normal - others.normal)
        away = np.abs(dot(middle, others.normal) - others.offset) + tilt * radius
        return np.where(tilt <= MIRROR_TILT + noise, away, np.inf)

    def touches(self, others: Self) -> Bool[np.ndarray, " rows"]:
        """Whether each piece's box touches the other's."""
        gaps = np.maximum(self.low - others.high, others.low - self.high)
        return reduce(np.maximum, gaps.T) < WIDEST_JOINT

    def place(self, points: _Vectors) -> Places:
        """Normal and offset, scaled so that pieces which fit among `points` [m] lie 1 apart."""
        centre = np.array([values.min() + values.max() for values in points.T]) / 2
        reach = norm(points - centre).max()
        offset = (self.offset - self.normal @ centre) / (FLATNESS + MIRROR_TILT * reach)
        return np.column_stack([self.normal / MIRROR_TILT, offset])


def pair_up(places: Places, asking: _Numbers, among: _Numbers) -> Iterator[Pairs]:
    """Each of the pieces `asking` with those `among` whose planes are the nearest to its own."""
    tree = KDTree(places[among], balanced_tree=False, compact_nodes=False)
    for first in range(0, len(asking), _QUERIES_AT_A_TIME):
        rows = asking[first : first + _QUERIES_AT_A_TIME]
        _, near = tree.query(
            places[rows], _NEIGHBOURS, distance_upper_bound=_FARTHEST_PLACE, workers=-1
        )
        row, column = np.nonzero(near < len(among))
        yield np.stack([rows[row], among[near[row, column]]])


def name_points(points: Float[np.ndarray, "*batch 3"]) -> Int64[np.ndarray, "*batch"]:
    """A hash of each point, equal for those that are equal in float32."""
    return hash_rows(_list_bits(points))


def label_pieces(corners: Float[np.ndarray, "triangles 3 3"]) -> Int[np.ndarray, " triangles"]:
    """Number the connected pieces: the groups of triangles that shared corners join."""
    _, vertex = find_first_of_each(name_points(corners).ravel())
    a, b, c = vertex.reshape(-1, 3).T
    return label_components(np.array([[a, a], [b, c]]).reshape(2, -1), vertex.max() + 1)[a]


def _list_bits(points: Float[np.ndarray, "*batch 3"]) -> Int64[np.ndarray, "*batch 3"]:
    # Adding zero turns −0 into +0.
    return (points.astype(np.float32, order="C") + 0).view(np.int32).astype(np.int64)


def compute_boxes(
    corners: Float[np.ndarray, "rows corners 3"], owner: _Numbers, count: int
) -> tuple[_Vectors, _Vectors]:
    """The low and the high corner [m] of the box around all that each of `count` owners has."""
    low = np.full((3, count), np.inf)
    high = np.full((3, count), -np.inf)
    # NumPy is several times as fast along one long axis as along a short one.
    for axis, values in enumerate(corners.T):
        np.minimum.at(low[axis], owner, reduce(np.minimum, values))
        np.maximum.at(high[axis], owner, reduce(np.maximum, values))
    return low.T, high.T


def find_rims(corners: Corners, face: _Numbers, normal: _Vectors) -> _Numbers:
    """For each triangle, a number whose bit k is set if its `face`, a hash, ends at side k."""
    start = name_points(corners)
    end = np.roll(start, -1, axis=1)
    winding = np.sign(dot(cross_sides(corners), normal))
    _, side = np.unique((face[:, None] + start + end).ravel(), return_inverse=True)
    # Within a face, every side is walked as often in one direction as in the other.
    balance = np.bincount(side, (np.where(end > start, 1, -1) * winding[:, None]).ravel())
    return np.packbits(balance[side].reshape(-1, 3) != 0, axis=1, bitorder="little")[:, 0]


def cross_sides(corners: Corners) -> _Vectors:
    """Each triangle's normal, with twice its area as its length."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def orient_normals(corners: Corners) -> _Vectors:
    """Each triangle's `Mirrors.normal`."""
    return _orient(cross_sides(corners))


def _orient(across: _Vectors) -> _Vectors:
    return unit(across) * np.where(across @ GENERIC_DIRECTION < 0, -1.0, 1.0)[:, None]


def _join_planes(pieces: FlatPieces, places: Places) -> _Numbers:
    """For each plane, its leader: the largest plane that it forms a mirror with.

    The largest of the `pieces` comes first. In each round, the groups that have just grown look
    among their neighbours in (normal, offset) for others that fit, and the smaller leader's group
    joins the larger one's.
    """
    planes = np.arange(len(pieces))
    leader = planes
    leaders = grown = np.flatnonzero(pieces.normal.any(axis=1))
    for _ in range(_MOST_ROUNDS):
        if len(leaders) < 2 or not len(grown):
            break
        low, high = compute_boxes(np.stack([pieces.low, pieces.high], axis=1), leader, len(planes))
        groups = FlatPieces(pieces.normal, pieces.offset, low, high)
        root = planes.copy()
        for pairs in pair_up(places, grown, leaders):
            large, small = np.sort(pairs[:, pairs[0] != pairs[1]], axis=0)
            allowed = np.where(groups[small].touches(groups[large]), FLATNESS, _DETACHED_FLATNESS)
            fits = pieces[small].measure_misfit(pieces[large]) <= allowed
            np.minimum.at(root, small[fits], large[fits])
        root = follow_to_roots(root)
        # A gently curved wall would chain into one mirror, so every member must fit its leader.
        moved = np.flatnonzero(root[leader] != leader)
        misfits = moved[pieces[moved].measure_misfit(pieces[root[leader[moved]]]) > FLATNESS]
        stays = np.isin(leader, leader[misfits], kind="table")
        new_leader = np.where(stays, leader, root[leader])
        grown = np.flatnonzero(np.bincount(new_leader[new_leader != leader]))
        leader = new_leader
        leaders = leaders[leader[leaders] == leaders]
    return leader
