"""Which of a scene's triangles lie in one plane, and where those planes end."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ..optics.batch import group
from ..optics.geometry import dot, norm, unit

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
    """Per triangle. A mirror goes by the number of its largest triangle."""

    normal: np.ndarray  # [triangles, 3], unit
    offset: np.ndarray  # [triangles], m: normal · point, for points of the triangle's plane
    plane: np.ndarray  # [triangles], equal for triangles that are exactly coplanar
    mirror: np.ndarray  # [triangles], equal for those that nearly are
    # Under a mirror's number, how far its triangles depart from its plane: in m, and in rad.
    roughness: np.ndarray
    tilt: np.ndarray

    @classmethod
    def of(cls, corners: np.ndarray) -> Self:
        """`corners` are float64 [triangles, 3, 3] in m."""
        across = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normal = unit(across) * np.where(across @ _OUTWARD < 0, -1.0, 1.0)[:, None]
        offset = dot(normal, corners[:, 0])
        by_area = np.argsort(-norm(across), kind="stable")
        names = np.column_stack([normal * 1e10, offset * 1e8])[by_area] + 0.37
        first, numbers = group(np.floor(names).astype(np.int64))
        # Numbering the planes by falling area makes the lowest number the leader.
        leaders, plane = by_area[np.sort(first)], np.empty(len(corners), np.int64)
        plane[by_area] = np.argsort(np.argsort(first))[numbers]
        joined = _join(corners, plane, normal[leaders], offset[leaders])
        mirror = leaders[joined[plane]]
        heights = np.abs(dot(corners, normal[mirror, None]) - offset[mirror, None]).max(axis=1)
        # A sliver's normal is mostly rounding, and few paths meet it.
        turns = np.minimum(norm(normal - normal[mirror]), _TILT)
        others = plane != plane[mirror]
        roughness, tilt = np.zeros((2, len(corners)))
        np.maximum.at(roughness, mirror[others], heights[others])
        np.maximum.at(tilt, mirror[others], turns[others])
        return cls(normal, offset, plane, mirror, roughness, tilt)


def point_numbers(points: np.ndarray) -> np.ndarray:
    """A number for each of `points` [..., 3], equal for those that are equal in float32."""
    bits = (points.reshape(-1, 3).astype(np.float32) + 0).view(np.int32).astype(np.int64)
    return group(bits)[1].reshape(points.shape[:-1])


def boxes(corners: np.ndarray, owner: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounding box of the triangles of each of `count` owners: low and high, [count, 3]."""
    low, high = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
    np.minimum.at(low, owner, corners.min(axis=1))
    np.maximum.at(high, owner, corners.max(axis=1))
    return low, high


def widths(corners: np.ndarray) -> np.ndarray:
    """Each triangle's least height [m]."""
    sides = np.roll(corners, -1, axis=1) - corners
    return norm(np.cross(sides[:, 0], sides[:, 1])) / np.maximum(norm(sides).max(axis=1), 1e-30)


def rims(corners: np.ndarray, face: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """For each triangle, a bit for each side at which its face ends. `face` is [triangles]."""
    start = point_numbers(corners)
    end = np.roll(start, -1, axis=1)
    winding = dot(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), normal)
    names = np.stack(
        np.broadcast_arrays(face[:, None], np.minimum(start, end), np.maximum(start, end))
    )
    side = group(names.reshape(3, -1).T)[1]
    # Within a face, every side is walked as often in one direction as in the other.
    balance = np.bincount(side, (np.sign(end - start) * np.sign(winding)[:, None]).ravel())
    return (balance[side].reshape(-1, 3) != 0) @ np.array([1, 2, 4])


def _join(
    corners: np.ndarray, plane: np.ndarray, normal: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """For each plane, the largest one that it forms a mirror with."""
    leader = np.arange(len(offset))
    centre = (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2
    lever = FLATNESS + _TILT * norm(corners - centre).max()
    places = np.column_stack([normal / _TILT, (offset - normal @ centre) / lever])
    own_low, own_high = boxes(corners, plane, len(offset))
    middle = (own_low + own_high) / 2
    middle -= (dot(middle, normal) - offset)[:, None] * normal
    radius = norm(own_high - own_low) / 2
    # The rounding of its vertices alone can tilt a small triangle this far.
    noise = 2.4e-7 * np.abs(middle).max(axis=1) / np.maximum(radius, 1e-9)

    def misfit(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """How far [m] a plane's triangles can be from another plane; inf if it is tilted."""
        tilt = norm(normal[ours] - normal[theirs])
        away = np.abs(dot(middle[ours], normal[theirs]) - offset[theirs]) + tilt * radius[ours]
        return np.where(tilt <= _TILT + noise[ours], away, np.inf)

    asking = np.flatnonzero(normal.any(axis=1))
    heads = asking
    for _ in range(_MOST_ROUNDS):
        if len(heads) < 2 or not len(asking):
            break
        found = KDTree(places[heads]).query(places[asking], _NEIGHBOURS, distance_upper_bound=3)[1]
        row, column = np.nonzero(found < len(heads))
        pairs = np.sort([asking[row], heads[found[row, column]]], axis=0)
        theirs, ours = pairs[:, pairs[0] < pairs[1]]
        low, high = boxes(np.stack([own_low, own_high], axis=1), leader, len(offset))
        touch = np.maximum(low[ours] - high[theirs], low[theirs] - high[ours]).max(axis=1) < 0.01
        fits = misfit(ours, theirs) <= np.where(touch, FLATNESS, _ROUNDING)
        best = np.arange(len(offset))
        np.minimum.at(best, ours[fits], theirs[fits])
        root = best
        while (root != root[root]).any():
            root = root[root]
        # A gently curved wall would chain into one mirror, so every member must fit its leader.
        stays = np.zeros(len(offset), bool)
        stays[leader[misfit(np.arange(len(offset)), root[leader]) > FLATNESS]] = True
        moved = np.where(stays[leader], leader, root[leader])
        asking = np.unique(moved[moved != leader])
        leader, heads = moved, np.intersect1d(heads, moved)
    return leader
