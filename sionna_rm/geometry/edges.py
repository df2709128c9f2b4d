"""The edges at which a scene diffracts, oriented as Sionna orients them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..kernels.backend import jit, make_slices, upload_table
from ..optics.batch import Batch
from ..optics.geometry import dot, norm, unit
from .mirrors import Corners, name_points
from .wedges import Wedge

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
    def ends(self) -> Float[np.ndarray, "wedges 2 3"]:
        """Both ends [m] of each edge."""
        return np.stack([self.origin, self.origin + self.direction * self.length[:, None]], axis=1)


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
    def from_corners(
        cls,
        corners: Corners,
        opposite: Int[np.ndarray, " sides"],
        is_used: Bool[np.ndarray, " sides"] | bool = True,
        on_the_plane: float = _ON_THE_PLANE,
    ) -> Self:
        """The edges of triangles, where `opposite` is the side that each one touches, or itself.

        A face within `on_the_plane` [m] of the other's plane leaves that one's normal as it is.
        """
        sides = np.arange(len(opposite))
        lower = np.flatnonzero((sides <= opposite) & is_used)
        batches = make_slices(len(lower), _SIDES_AT_A_TIME) or [slice(0)]
        found = _Seams.concatenate(
            [_Seams.measure(corners, lower[x], opposite[lower[x]], on_the_plane) for x in batches]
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
        vector = jit.Array3f64
        types = vector, vector, jit.Float64, vector, vector, jit.Bool
        columns = list(map(upload_table, types, self.wedges.columns()))
        columns += [upload_table(jit.UInt32, side // 3) for side in (self.side, self.other_side)]
        row = upload_table(jit.UInt32, self.row)
        return {"wedges": Wedge(*columns), "wedge_of_side": row, "most_edges": 1}

    @cached_property
    def launch_tables(self) -> tuple[jit.UInt32, jit.UInt32, jit.UInt64]:
        """On the device: each triangle's diffracting sides as bits, each wedge's `side` and `line`.

        The low three bits leave free rims out, and the next three include them.
        """
        wedges = self.diffracts & ~self.wedges.free[self.row]
        flags = np.hstack([wedges.reshape(-1, 3), self.diffracts.reshape(-1, 3)])
        bits = flags.view(np.uint8) @ (1 << np.arange(6, dtype=np.uint8))
        sides = upload_table(jit.UInt32, self.side)
        return upload_table(jit.UInt32, bits), sides, upload_table(jit.UInt64, self.line)

    @classmethod
    def merge(cls, pieces: list[Self], triangles: list[Int[np.ndarray, " own"]]) -> Self:
        """The edges of a scene from those of its `pieces`, which have the scene's `triangles`."""
        whole = cls(**cls._merge_fields(pieces, triangles))
        # The pieces are kept for the next move, and need no second copy of their wedges.
        start = 0
        for piece in pieces:
            vars(piece)["wedges"] = whole.wedges[start : start + len(piece.side)]
            start += len(piece.side)
        return whole

    @classmethod
    def _merge_fields(
        cls, pieces: list[Self], triangles: list[Int[np.ndarray, " own"]]
    ) -> dict[str, Any]:
        def renumber(name: str) -> Int[np.ndarray, " wedges"]:
            places = (np.divmod(getattr(piece, name), 3) for piece in pieces)
            pairs = zip(triangles, places, strict=True)
            return np.concatenate([3 * own[triangle] + k for own, (triangle, k) in pairs])

        starts = np.cumsum([0, *(len(piece.side) for piece in pieces)], dtype=np.int32)
        starts = np.minimum(starts, max(0, starts[-1] - 1))
        rows = [piece.row + start for piece, start in zip(pieces, starts, strict=False)]
        return {
            "wedges": Wedges.concatenate([piece.wedges for piece in pieces]),
            "side": renumber("side"),
            "other_side": renumber("other_side"),
            "line": np.concatenate([piece.line for piece in pieces]),
            "row": merge_by_triangle(rows, triangles),
            "diffracts": merge_by_triangle([piece.diffracts for piece in pieces], triangles),
        }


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
        on_the_plane: float,
    ) -> Self:
        """The arguments are those of `Edges.from_corners`."""
        start, end, apex = _look_up_side(corners, side)
        other_start, other_end, other_apex = _look_up_side(corners, other_side)
        length = norm(end - start)
        free = side == other_side
        first = unit(np.cross(end - start, apex - start))
        second = unit(np.cross(other_end - other_start, other_apex - other_start))
        second[free] *= -1
        # A normal points out of the wedge if the other face lies behind it.
        first[dot(first, other_apex - start) > on_the_plane] *= -1
        second[dot(second, apex - start) > on_the_plane] *= -1
        direction = unit(end - start)
        backwards = dot(np.cross(first, direction), apex - start) < 0
        direction[backwards] *= -1
        origin = np.where(backwards[:, None], end, start)

        width = norm(np.cross(apex - start, direction))
        other_width = norm(np.cross(other_apex - other_start, unit(other_end - other_start)))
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


def merge_by_triangle(
    tables: list[Shaped[np.ndarray, " entries"]], triangles: list[Int[np.ndarray, " own"]]
) -> Shaped[np.ndarray, " all"]:
    """One table for the scene, from `tables` with entries for each of their own `triangles`."""
    order = np.concatenate(triangles)
    joined = np.concatenate(tables).reshape(len(order), -1)
    if (np.diff(order) < 0).any():
        joined = joined[np.argsort(order, kind="stable")]
    return joined.ravel()
