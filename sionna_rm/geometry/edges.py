"""The edges at which a scene diffracts, oriented as Sionna orients them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..kernels.backend import jit, make_slices, upload_table
from ..optics.batch import Batch
from ..optics.geometry import cross, dot, norm, unit
from .mirrors import Corners, name_points
from .wedges import Wedge

_Numbers = Int[np.ndarray, " n"]

# Sionna looks for edges from a point this far above a ray's hit and this far beside it [m].
_VIEW_HEIGHT = 5e-3
_VIEW_SHIFT = 0.1
# Sionna's EPSILON_FLOAT, 100 × 2⁻²⁴, with which it orients a wedge's normals [m].
_ON_THE_PLANE = 6e-6
_SIDES_AT_A_TIME = 2**15  # They take 16 MB.


@dataclass(frozen=True, eq=False)
class Wedges(Batch):
    """Straight edges. The normals point out of the wedge, and first × direction into its face."""

    origin: Float[np.ndarray, "wedges 3"]  # m
    direction: Float[np.ndarray, "wedges 3"]  # unit
    length: Float[np.ndarray, " wedges"]  # m
    first_normal: Float[np.ndarray, "wedges 3"]
    second_normal: Float[np.ndarray, "wedges 3"]
    free: Bool[np.ndarray, " wedges"]  # Whether the edge has one face alone.

    @classmethod
    def make_zeros(cls, count: int) -> Self:
        """`count` blank rows in float32, to be filled in."""
        origin, direction, first, second = np.zeros((4, count, 3), np.float32)
        length = np.zeros(count, np.float32)
        return cls(origin, direction, length, first, second, np.zeros(count, bool))

    @property
    def bends(self) -> Float[np.ndarray, " wedges"]:
        """The angle [rad] between each one's two normals: 0 if it is flat, and π at a rim."""
        return np.arccos(np.clip(dot(self.first_normal, self.second_normal), -1, 1))

    @property
    def is_hollow(self) -> Bool[np.ndarray, " wedges"]:
        """Whether the open space between its faces is less than a half."""
        into_first_face = cross(self.first_normal, self.direction)
        return ~self.free & (dot(self.second_normal, into_first_face) > 0)

    @property
    def exteriors(self) -> Float[np.ndarray, " wedges"]:
        """The angle nπ [rad] of the open space between each one's faces."""
        return np.pi + np.where(self.is_hollow, -1, 1) * self.bends

    @property
    def ends(self) -> Float[np.ndarray, "wedges 2 3"]:
        """Both ends [m] of each edge."""
        return np.stack([self.origin, self.origin + self.direction * self.length[:, None]], axis=1)


def upload_wedges(wedges: Wedges, faces: Int[np.ndarray, "wedges 2"]) -> Wedge:
    """Their table on the device, with a triangle of each one's first and second face."""
    vector = jit.Array3f64
    types = vector, vector, jit.Float64, vector, vector, jit.Bool, jit.UInt32, jit.UInt32
    return Wedge(*map(upload_table, types, [*wedges.columns(), *faces.T]))


@dataclass(frozen=True)
class EdgeLists:
    """On the device, the edges that a ray may go to from each triangle.

    Attributes:
        first: For each triangle, where its list begins in `row`; and last where all end.
        row: The wedges.
        number: Each wedge's in a `Step`.
        name: A hash that is equal for wedges that count as one.
    """

    first: jit.UInt32
    row: jit.UInt32
    number: jit.UInt32
    name: jit.UInt64

    @classmethod
    def from_pairs(
        cls, triangle: _Numbers, row: _Numbers, count: int, number: _Numbers, name: _Numbers
    ) -> Self:
        """From pairs of one of `count` triangles and a wedge, sorted by triangle."""
        first = np.searchsorted(triangle, np.arange(count + 1))
        first, row, number = (
            upload_table(jit.UInt32, x) for x in (first, np.append(row, 0), number)
        )
        return cls(first, row, number, upload_table(jit.UInt64, name))


@dataclass(frozen=True, eq=False)
class Edges:
    """A scene's wedges, and the sides of triangles that they lie on.

    Side k of triangle t runs from its corner k to the next, and has the number 3t + k.

    Attributes:
        wedges: One for each pair of sides that is not flat.
        side: The lower of a wedge's two sides, which is the edge's number in a `Step`.
        other_side: The side of its second face.
        line: A hash of a wedge's two ends, since meshes may have an edge several times.
        row: Each side's wedge, or any if it has none.
        diffracts: Whether a side is bent enough for Sionna to find it.
    """

    wedges: Wedges
    side: Int[np.ndarray, " wedges"]
    other_side: Int[np.ndarray, " wedges"]
    line: Int[np.ndarray, " wedges"]
    row: Int[np.ndarray, " sides"]
    diffracts: Bool[np.ndarray, " sides"]

    @classmethod
    def from_corners(cls, corners: Corners, opposite: Int[np.ndarray, " sides"]) -> Self:
        """The edges of triangles, where `opposite` is the side that each one touches, or itself."""
        sides = np.arange(len(opposite))
        lower = np.flatnonzero(sides <= opposite)
        batches = make_slices(len(lower), _SIDES_AT_A_TIME) or [slice(0)]
        found = _Seams.concatenate(
            [_Seams.measure(corners, lower[x], opposite[lower[x]]) for x in batches]
        )
        side = found.side
        row = np.zeros(len(sides), np.int32)
        row[side] = row[opposite[side]] = np.arange(len(side))
        diffracts = np.zeros(len(sides), bool)
        diffracts[side] = diffracts[opposite[side]] = found.diffracts
        return cls(found.wedges, side, opposite[side], found.line, row, diffracts)

    @cached_property
    def on_device(self) -> dict[str, Any]:
        """The fields that these edges add to a scene's `Geometry`."""
        wedges = upload_wedges(self.wedges, np.column_stack([self.side, self.other_side]) // 3)
        row = upload_table(jit.UInt32, self.row)
        return {"wedges": wedges, "wedge_of_side": row, "most_edges": 1}

    def list_for_rays(self, with_rims: bool) -> EdgeLists:
        """The sides of each triangle that Sionna would find."""
        if with_rims not in self._lists:
            sides = np.flatnonzero(self.diffracts & (with_rims | ~self.wedges.free[self.row]))
            count = len(self.row) // 3
            lists = EdgeLists.from_pairs(sides // 3, self.row[sides], count, self.side, self.line)
            self._lists[with_rims] = lists
        return self._lists[with_rims]

    @cached_property
    def _lists(self) -> dict[bool, EdgeLists]:
        return {}

    @classmethod
    def concatenate(cls, pieces: list[Self]) -> Self:
        """The edges of a scene, from those of its meshes in turn."""
        first_sides = np.cumsum([0, *(len(piece.row) for piece in pieces)])
        first_rows = np.cumsum([0, *(len(piece.side) for piece in pieces)], dtype=np.int32)

        def join(name: str, firsts: Iterable[int]) -> Shaped[np.ndarray, " all"]:
            pairs = zip(pieces, firsts, strict=False)
            return np.concatenate([getattr(piece, name) + first for piece, first in pairs])

        whole = cls(
            wedges=Wedges.concatenate([piece.wedges for piece in pieces]),
            side=join("side", first_sides),
            other_side=join("other_side", first_sides),
            line=np.concatenate([piece.line for piece in pieces]),
            row=join("row", np.minimum(first_rows, max(0, first_rows[-1] - 1))),
            diffracts=np.concatenate([piece.diffracts for piece in pieces]),
        )
        # The pieces are kept for the next move, and need no second copy of their wedges.
        for piece, first in zip(pieces, first_rows, strict=False):
            vars(piece)["wedges"] = whole.wedges[first : first + len(piece.side)]
        return whole


@dataclass(frozen=True, eq=False)
class _Seams(Batch):
    """The wedges among some pairs of sides, with the fields of `Edges` for each."""

    wedges: Wedges
    side: Int[np.ndarray, " wedges"]
    line: Int[np.ndarray, " wedges"]
    diffracts: Bool[np.ndarray, " wedges"]

    @classmethod
    def measure(
        cls,
        corners: Corners,
        side: Int[np.ndarray, " sides"],
        other_side: Int[np.ndarray, " sides"],
    ) -> Self:
        """The arguments are those of `Edges.from_corners`."""
        start, end, apex = _look_up_side(corners, side)
        other_start, other_end, other_apex = _look_up_side(corners, other_side)
        length = norm(end - start)
        free = side == other_side
        first = unit(cross(end - start, apex - start))
        second = unit(cross(other_end - other_start, other_apex - other_start))
        second[free] *= -1
        # A normal points out of the wedge if the other face lies behind it.
        first[dot(first, other_apex - start) > _ON_THE_PLANE] *= -1
        second[dot(second, apex - start) > _ON_THE_PLANE] *= -1
        direction = unit(end - start)
        backwards = dot(cross(first, direction), apex - start) < 0
        direction[backwards] *= -1
        origin = np.where(backwards[:, None], end, start)

        width = norm(cross(apex - start, direction))
        other_width = norm(cross(other_apex - other_start, unit(other_end - other_start)))
        lever = np.maximum(width, other_width) + _VIEW_SHIFT
        bend = norm(first - second) * (length > 0) * (width > 0)
        # This is far above the float64 rounding of two equal normals.
        is_bent = bend > 1e-9
        wedges = Wedges(origin, direction, length, first, second, free)[is_bent]
        wedges = Wedges(*map(np.asfortranarray, wedges.columns()))  # As in `Mirrors`.
        line = name_points(start[is_bent]) + name_points(end[is_bent])
        return cls(wedges, side[is_bent], line, (bend * lever > _VIEW_HEIGHT)[is_bent])


def _look_up_side(
    corners: Corners, side: Int[np.ndarray, " sides"]
) -> list[Float[np.ndarray, "sides 3"]]:
    """The start and the end [m] of each side, and its triangle's third corner, in float64."""
    return [corners[side // 3, (side + k) % 3].astype(float) for k in range(3)]
