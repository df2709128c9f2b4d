"""The edges at which a scene diffracts, oriented as Sionna orients them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..optics.batch import Batch, group
from ..optics.geometry import dot, norm, unit
from .mirrors import point_numbers

# Sionna looks for edges from a point this far above a ray's hit and this far beside it [m].
_VIEW_HEIGHT = 5e-3
_VIEW_SHIFT = 0.1
_ON_THE_PLANE = 6e-6


@dataclass(frozen=True, eq=False)
class Wedges(Batch):
    """Straight edges. The normals point out of the wedge, and first × direction into its face."""

    origin: np.ndarray  # [n, 3], m
    direction: np.ndarray  # [n, 3], unit
    length: np.ndarray  # [n], m
    first_normal: np.ndarray  # [n, 3]
    second_normal: np.ndarray  # [n, 3]
    free: np.ndarray  # [n], whether the edge has one face alone

    @classmethod
    def none(cls, count: int) -> Self:
        vectors, lengths = np.zeros((4, count, 3), np.float32), np.zeros(count, np.float32)
        return cls(vectors[0], vectors[1], lengths, vectors[2], vectors[3], np.zeros(count, bool))

    def swapped(self, which: np.ndarray) -> Self:
        """With the two faces exchanged where the mask `which` holds."""
        swap = which[:, None]
        return type(self)(
            np.where(swap, self.ends[:, 1], self.origin),
            np.where(swap, -self.direction, self.direction),
            self.length,
            np.where(swap, self.second_normal, self.first_normal),
            np.where(swap, self.first_normal, self.second_normal),
            self.free,
        )

    @property
    def ends(self) -> np.ndarray:
        """[m], [n, 2, 3]."""
        return np.stack([self.origin, self.origin + self.direction * self.length[:, None]], axis=1)


@dataclass(frozen=True, eq=False)
class Edges:
    """Side k of triangle t runs from its corner k to the next, and has the number 3t + k."""

    wedges: Wedges  # One for each pair of sides that is not flat.
    side: np.ndarray  # [wedges], the lower of its sides' numbers, which names the edge
    other_side: np.ndarray  # [wedges], that of the second face
    # [wedges]. Meshes may have one edge several times, which is then the same `line`.
    line: np.ndarray
    row: np.ndarray  # [sides], the side's wedge; 0 if it has none
    diffracts: np.ndarray  # [sides]

    @classmethod
    def of(cls, corners: np.ndarray, opposite: np.ndarray) -> Self:
        """`corners` are float64 [triangles, 3, 3]; `opposite` is each side's other, or itself."""
        sides = np.arange(len(opposite))
        start, end, apex = (np.roll(corners, -k, axis=1).reshape(-1, 3) for k in range(3))
        direction, length = unit(end - start), norm(end - start)
        first = unit(np.cross(end - start, apex - start))
        free = opposite == sides
        second = np.where(free[:, None], -first, first[opposite])
        depth, other_depth = dot(first, apex[opposite] - start), dot(second, apex - start)
        first = np.where((depth > _ON_THE_PLANE)[:, None], -first, first)
        second = np.where((other_depth > _ON_THE_PLANE)[:, None], -second, second)
        backwards = (dot(np.cross(first, direction), apex - start) < 0)[:, None]
        origin, direction = (
            np.where(backwards, end, start),
            np.where(backwards, -direction, direction),
        )

        width = norm(np.cross(apex - start, direction))
        lever = np.maximum(width, width[opposite]) + _VIEW_SHIFT
        bend = norm(first - second) * (length > 0) * (width > 0)
        named = np.flatnonzero((bend > 1e-9) & (sides <= opposite))
        row = np.zeros(len(sides), np.int64)
        row[named] = row[opposite[named]] = np.arange(len(named))
        diffracts = np.zeros(len(sides), bool)
        diffracts[named] = diffracts[opposite[named]] = (bend * lever > _VIEW_HEIGHT)[named]
        wedges = Wedges(origin, direction, length, first, second, free)[named]
        ends = np.sort(point_numbers(np.stack([start[named], end[named]], axis=1)), axis=1)
        return cls(wedges, named, opposite[named], group(ends)[1], row, diffracts)
