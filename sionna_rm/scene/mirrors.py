"""Which of a scene's triangles lie in one plane, and where those planes end."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Float64, Int, Integer
from scipy.spatial import KDTree

from ..optics.batch import group_rows
from ..optics.geometry import dot, norm, unit

Corners = Float64[np.ndarray, "triangles 3 3"]  # m
_Vectors = Float64[np.ndarray, "rows 3"]
_Values = Float64[np.ndarray, " rows"]
_Numbers = Integer[np.ndarray, " rows"]

# Sionna takes two triangles for one mirror if their images lie within 1 cm. These are the same
# tolerance as a distance [m] and an angle [rad], so that a wall is one mirror however it is meshed.
FLATNESS = 5e-3
_TILT = 1e-3
# Pieces that do not touch are joined only if they agree to the rounding of their vertices.
_ROUNDING = 1e-4
_NEIGHBOURS = 12
_MOST_ROUNDS = 12
# Any direction that no real wall is parallel to settles a normal's sign.
_OUTWARD = np.array([0.31, 0.57, 0.76])


@dataclass(frozen=True, eq=False)
class Mirrors:
    """Each triangle's plane and mirror. A mirror is a set of nearly coplanar triangles.

    Attributes:
        normal: The plane's unit normal.
        offset: normal · point [m], for the points of the plane.
        plane: A number that is equal for triangles that are exactly coplanar.
        mirror: The mirror's number, which is that of its largest triangle.
        roughness: Under a mirror's number, how far [m] its triangles depart from its plane.
        tilt: The same as an angle [rad].
    """

    normal: Float64[np.ndarray, "triangles 3"]
    offset: Float64[np.ndarray, " triangles"]
    plane: Int[np.ndarray, " triangles"]
    mirror: Int[np.ndarray, " triangles"]
    roughness: Float64[np.ndarray, " triangles"]
    tilt: Float64[np.ndarray, " triangles"]

    @classmethod
    def from_corners(cls, corners: Corners) -> Self:
        """Group triangles into planes, and then join the planes that nearly agree."""
        across = cross_sides(corners)
        normal = unit(across) * np.where(across @ _OUTWARD < 0, -1.0, 1.0)[:, None]
        offset = dot(normal, corners[:, 0])
        by_area = np.argsort(-norm(across), kind="stable")
        # The shift keeps round values away from the steps of `floor`.
        keys = np.column_stack([normal * 1e10, offset * 1e8])[by_area] + 0.37
        first, numbers = group_rows(np.floor(keys).astype(np.int64))
        # Planes are numbered by falling area of their largest triangles.
        largest = by_area[np.sort(first)]
        plane = np.empty(len(corners), np.int64)
        plane[by_area] = np.argsort(np.argsort(first))[numbers]
        mirror = largest[_join_planes(corners, plane, normal[largest], offset[largest])[plane]]

        heights = np.abs(dot(corners, normal[mirror, None]) - offset[mirror, None]).max(axis=1)
        # A sliver's normal is mostly rounding, and few paths meet it.
        angles = np.minimum(norm(normal - normal[mirror]), _TILT)
        off_plane = plane != plane[mirror]
        roughness, tilt = np.zeros((2, len(corners)))
        np.maximum.at(roughness, mirror[off_plane], heights[off_plane])
        np.maximum.at(tilt, mirror[off_plane], angles[off_plane])
        return cls(normal, offset, plane, mirror, roughness, tilt)


def number_points(points: Float[np.ndarray, "*batch 3"]) -> Int[np.ndarray, "*batch"]:
    """A number for each point, equal for those that are equal in float32."""
    # Adding zero turns −0 into +0.
    bits = (points.reshape(-1, 3).astype(np.float32) + 0).view(np.int32).astype(np.int64)
    return group_rows(bits)[1].reshape(points.shape[:-1])


def compute_boxes(
    corners: Float[np.ndarray, "rows corners 3"], owner: _Numbers, count: int
) -> tuple[_Vectors, _Vectors]:
    """The low and the high corner [m] of the box around all that each of `count` owners has."""
    low = np.full((count, 3), np.inf)
    high = np.full((count, 3), -np.inf)
    np.minimum.at(low, owner, corners.min(axis=1))
    np.maximum.at(high, owner, corners.max(axis=1))
    return low, high


def compute_widths(corners: Corners) -> _Values:
    """Each triangle's least height [m]: twice its area over its longest side."""
    sides = np.roll(corners, -1, axis=1) - corners
    return norm(np.cross(sides[:, 0], sides[:, 1])) / np.maximum(norm(sides).max(axis=1), 1e-30)


def find_rims(corners: Corners, face: _Numbers, normal: _Vectors) -> _Numbers:
    """For each triangle, a number whose bit k is set if its `face` ends at its side k."""
    start = number_points(corners)
    end = np.roll(start, -1, axis=1)
    winding = np.sign(dot(cross_sides(corners), normal))
    keys = np.broadcast_arrays(face[:, None], np.minimum(start, end), np.maximum(start, end))
    _, side = group_rows(np.reshape(keys, (3, -1)).T)
    # Within a face, every side is walked as often in one direction as in the other.
    balance = np.bincount(side, (np.sign(end - start) * winding[:, None]).ravel())
    return (balance[side].reshape(-1, 3) != 0) @ np.array([1, 2, 4])


def cross_sides(corners: Corners) -> _Vectors:
    """Each triangle's normal, with twice its area as its length."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _join_planes(corners: Corners, plane: _Numbers, normal: _Vectors, offset: _Values) -> _Numbers:
    """For each plane, its leader: the largest plane that it forms a mirror with.

    `plane` is by triangle, and `normal` and `offset` are by plane, the largest first. In each
    round, the groups that have just grown look among their neighbours in (normal, offset) for
    others that fit, and the smaller leader's group joins the larger one's.
    """
    planes = np.arange(len(offset))
    centre = (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2
    lever = FLATNESS + _TILT * norm(corners - centre).max()
    places = np.column_stack([normal / _TILT, (offset - normal @ centre) / lever])
    plane_low, plane_high = compute_boxes(corners, plane, len(planes))
    middle = (plane_low + plane_high) / 2
    middle -= (dot(middle, normal) - offset)[:, None] * normal
    radius = norm(plane_high - plane_low) / 2
    # The rounding of its vertices alone can tilt a small triangle this far.
    noise = 2.4e-7 * np.abs(middle).max(axis=1) / np.maximum(radius, 1e-9)

    def measure_misfit(small: _Numbers, large: _Numbers) -> _Values:
        """How far [m] a plane's triangles can be from another plane; inf if it is tilted."""
        tilt = norm(normal[small] - normal[large])
        away = np.abs(dot(middle[small], normal[large]) - offset[large]) + tilt * radius[small]
        return np.where(tilt <= _TILT + noise[small], away, np.inf)

    leader = planes
    leaders = grown = np.flatnonzero(normal.any(axis=1))
    for _ in range(_MOST_ROUNDS):
        if len(leaders) < 2 or not len(grown):
            break
        _, near = KDTree(places[leaders]).query(places[grown], _NEIGHBOURS, distance_upper_bound=3)
        row, column = np.nonzero(near < len(leaders))
        pairs = np.sort([grown[row], leaders[near[row, column]]], axis=0)
        large, small = pairs[:, pairs[0] < pairs[1]]
        low, high = compute_boxes(np.stack([plane_low, plane_high], axis=1), leader, len(planes))
        touch = np.maximum(low[small] - high[large], low[large] - high[small]).max(axis=1) < 0.01
        fits = measure_misfit(small, large) <= np.where(touch, FLATNESS, _ROUNDING)
        root = planes.copy()
        np.minimum.at(root, small[fits], large[fits])
        while (root != root[root]).any():
            root = root[root]
        # A gently curved wall would chain into one mirror, so every member must fit its leader.
        stays = np.isin(leader, leader[measure_misfit(planes, root[leader]) > FLATNESS])
        new_leader = np.where(stays, leader, root[leader])
        grown = np.unique(new_leader[new_leader != leader])
        leader = new_leader
        leaders = np.intersect1d(leaders, leader)
    return leader
