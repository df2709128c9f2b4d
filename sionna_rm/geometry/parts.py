"""What follows from one mesh alone, or from two that touch. A move leaves all others' as it is."""

from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float32, Integer, UInt8

from ..optics.geometry import dot, unit
from .edges import Edges
from .graphs import list_distinct
from .mirrors import (
    FLATNESS,
    MIRROR_TILT,
    WIDEST_JOINT,
    FlatPieces,
    Mirrors,
    Pairs,
    find_rims,
    pair_up,
)

_FEW_PAIRS = 2**12  # Trying them all is quicker than building a tree.
# Three times the tilt within a mirror, as in `pair_up`.
_NEARLY_PARALLEL = np.cos(3 * MIRROR_TILT)


class Part:
    """One mesh where it stands. Its triangles are numbered from zero.

    Attributes:
        corners: Of its triangles [m].
        low, high: The corners [m] of its bounding box.
        edges: Those that Sionna sees, once `Meshes.edges` has read the mesh's connections.
    """

    def __init__(self, corners: Float32[np.ndarray, "triangles 3 3"]) -> None:
        self.corners = corners
        coordinates = corners.reshape(-1, 3).T
        self.low = np.array([values.min() for values in coordinates], float)
        self.high = np.array([values.max() for values in coordinates], float)
        self.edges: Edges | None = None

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def mirrors(self) -> Mirrors:
        return Mirrors.from_corners(self.corners.astype(float))

    @cached_property
    def rims(self) -> UInt8[np.ndarray, " triangles"]:
        """For each triangle, a bit for each side at which its plane ends."""
        return find_rims(self.corners.astype(float), self.mirrors.plane, self.mirrors.normal)

    @cached_property
    def strips(self) -> Float32[np.ndarray, "triangles 3"]:
        """The direction in which each triangle's face is longest, times its width [m] across that.

        The direction is the main axis of the face's rims. A strip has two rims along it, so its
        width is twice its area over their length.
        """
        _, face = np.unique(self.mirrors.plane, return_inverse=True)
        triangle, side = np.nonzero((self.rims[:, None] >> np.arange(3)) & 1)
        rim = (self.corners[triangle, (side + 1) % 3] - self.corners[triangle, side]).astype(float)
        moments = np.zeros((face.max() + 1, 3, 3))
        np.add.at(moments, face[triangle], rim[:, :, None] * unit(rim)[:, None])
        along = np.linalg.eigh(moments)[1][..., -1]
        length = np.bincount(face[triangle], np.abs(dot(rim, along[face[triangle]])), len(along))
        width = 2 * np.bincount(face, self.mirrors.area) / np.where(length > 0, length, np.inf)
        return (along * width[:, None]).astype(np.float32)[face]

    @cached_property
    def boxes(self) -> Float32[np.ndarray, "2 3 triangles"]:
        """The low and the high corner [m] of each triangle's bounding box."""
        a, b, c = self.corners.transpose(1, 2, 0)
        return np.stack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)])

    def is_near(
        self,
        low: Float32[np.ndarray, "3 boxes"],
        high: Float32[np.ndarray, "3 boxes"],
        gap: float = WIDEST_JOINT,
    ) -> Bool[np.ndarray, " boxes"]:
        """Whether each box [m] is within `gap` [m] of this part's."""
        is_near = np.ones(low.shape[1], bool)
        for axis in range(3):
            is_near &= low[axis] < self.high[axis] + gap
            is_near &= high[axis] > self.low[axis] - gap
        return is_near


class Contact:
    """Two parts whose bounding boxes touch."""

    def __init__(self, first: Part, second: Part) -> None:
        self.first = first
        self.second = second

    @classmethod
    def list_all(
        cls, parts: list[Part], known: set[Part], before: list[Self], gap: float = WIDEST_JOINT
    ) -> list[Self]:
        """The contacts among `parts`. Those among the `known` parts are found in `before`."""
        present = set(parts)
        contacts = [each for each in before if each.first in present and each.second in present]
        low = np.transpose([part.low for part in parts])
        high = np.transpose([part.high for part in parts])
        is_done = np.array([part in known for part in parts], bool)
        for new in np.flatnonzero(~is_done):
            for other in np.flatnonzero(parts[new].is_near(low, high, gap) & is_done):
                contacts.append(cls(parts[min(new, other)], parts[max(new, other)]))
            is_done[new] = True
        return contacts

    @cached_property
    def mirror_pairs(self) -> Pairs:
        """The mirrors of the first and of the second part that touch and nearly agree."""
        own = _list_mirrors_near(self.first, self.second)
        other = _list_mirrors_near(self.second, self.first)
        found = [np.zeros((2, 0), int)]
        if not len(own) or not len(other):
            return found[0]
        outlines = [self.first.mirrors.outline(own), self.second.mirrors.outline(other)]
        pieces = FlatPieces.concatenate(outlines)
        area = np.append(self.first.mirrors.area[own], self.second.mirrors.area[other])
        for pairs in _list_pairs(pieces, len(own)):
            pairs = pairs[:, pieces[pairs[0]].touches(pieces[pairs[1]])]
            if not pairs.size:
                continue
            small, large = np.where(area[pairs[0]] < area[pairs[1]], pairs, pairs[::-1])
            fits = pieces[small].measure_misfit(pieces[large]) <= FLATNESS
            found.append(np.append(own, other)[np.sort(pairs[:, fits], axis=0)])
        return np.hstack(found)


def _list_mirrors_near(part: Part, other: Part) -> Integer[np.ndarray, " mirrors"]:
    """The mirrors of `part` whose boxes touch that of `other`. Only leaders have a box."""
    mirrors = part.mirrors
    return np.flatnonzero(other.is_near(mirrors.low.T, mirrors.high.T) & (mirrors.area > 0))


def _list_pairs(pieces: FlatPieces, split: int) -> list[Pairs]:
    """Pairs of one of the first `split` pieces and one of the rest that may lie in one plane."""
    own, other = np.split(np.arange(len(pieces)), [split])
    if len(own) * len(other) <= _FEW_PAIRS:
        rows, columns = np.nonzero(pieces.normal[own] @ pieces.normal[other].T > _NEARLY_PARALLEL)
        return [np.stack([rows, columns + split])] if len(rows) else []
    places = pieces.place(np.vstack([pieces.low, pieces.high]))
    few, many = sorted([own, other], key=len)
    found = list(pair_up(places, many, few))
    # The rest of the many are near none of the few, and need no place in the second tree.
    many = list_distinct(np.hstack([pairs[0] for pairs in found]))
    return [*found, *pair_up(places, few, many)] if len(many) else []
