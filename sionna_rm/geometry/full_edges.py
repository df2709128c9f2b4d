"""What diffracts under diffraction="full": welded edges, their corners, and round bodies' ribs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float64, Int

from ..kernels.backend import jit, upload_table
from ..optics.geometry import dot
from ..optics.steps import Step
from .columns import Column, find_columns
from .edges import Edges, Wedges, merge_by_triangle
from .mirrors import Corners, Mirrors
from .ribs import Ribs
from .shells import COARSE_BEND, ShellFinder
from .wedges import Rib
from .welding import Seams, find_corners, weld_edges

NO_BODY = -1


@dataclass(frozen=True, eq=False)
class FullEdges(Edges):
    """A scene's edges at one wavelength. The ribs of its round bodies are wedges too.

    Attributes:
        is_corner: Whether a wedge's start and its end are corners.
        ribs: The smooth surface at each wedge.
        body: The round body that each triangle belongs to, or NO_BODY.
        outer_side: For a body's triangle, the sign of its normal that points outwards; else 0.
        roughness: Of a body's triangle [m], as in `Ribs`; else 0.
    """

    is_corner: Bool[np.ndarray, "wedges 2"]
    ribs: Ribs
    body: Int[np.ndarray, " triangles"]
    outer_side: Float64[np.ndarray, " triangles"]
    roughness: Float64[np.ndarray, " triangles"]

    @classmethod
    def merge(cls, pieces: list[Self], triangles: list[Int[np.ndarray, " own"]]) -> Self:
        starts = np.cumsum([0, *(piece.body.max(initial=NO_BODY) + 1 for piece in pieces)])
        bodies = [
            np.where(piece.body == NO_BODY, NO_BODY, piece.body + start)
            for piece, start in zip(pieces, starts, strict=False)
        ]
        merged = cls._merge_fields(pieces, triangles)
        return cls(
            **merged | {"line": merged["side"]},
            is_corner=np.concatenate([piece.is_corner for piece in pieces]),
            ribs=Ribs.concatenate([piece.ribs for piece in pieces]),
            body=merge_by_triangle(bodies, triangles),
            outer_side=merge_by_triangle([piece.outer_side for piece in pieces], triangles),
            roughness=merge_by_triangle([piece.roughness for piece in pieces], triangles),
        )

    @cached_property
    def on_device(self) -> dict[str, Any]:
        tables = super().on_device
        start, end = (upload_table(jit.Bool, column) for column in self.is_corner.T)
        wedges = replace(tables["wedges"], starts_in_corner=start, ends_in_corner=end)
        if self.outer_side.any():
            types = *[jit.Float64] * 4, jit.Bool, jit.Array3f64, jit.Array3f64
            wedges = replace(wedges, rib=Rib(*map(upload_table, types, self.ribs.columns())))
            tables["outer_side"] = upload_table(jit.Float, self.outer_side)
            tables["facet_roughness"] = upload_table(jit.Float, self.roughness)
        return tables | {"wedges": wedges, "most_edges": 2}

    def is_rib(self, steps: Step) -> Bool[np.ndarray, "*batch"]:
        """Whether each of `steps` is at a rib."""
        return steps.is_edge & (self.ribs.radius[self.row[steps.number]] > 0)

    def has_sharp_edges(self, steps: Step) -> Bool[np.ndarray, "*batch"]:
        """Whether each of `steps` is at no edge, or at one that is sharp at this wavelength."""
        is_listed = self.side[self.row[steps.number * steps.is_edge]] == steps.number
        return ~steps.is_edge | (is_listed & ~self.is_rib(steps))

    @cached_property
    def rib_counts(self) -> Int[np.ndarray, " bodies"]:
        """Of each body, and last a zero for NO_BODY."""
        return np.append(np.bincount(self._sorted_ribs[0]), 0)

    def find_a_rib(self, bodies: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The side that names some rib of each of the `bodies`."""
        owners, sides = self._sorted_ribs
        return sides[np.searchsorted(owners, bodies)]

    def list_ribs(
        self, bodies: Int[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " ribs"], Int[np.ndarray, " ribs"]]:
        """All ribs of each of the `bodies`: an index into those, and the side that names it."""
        owners, sides = self._sorted_ribs
        first = np.searchsorted(owners, bodies)
        counts = np.searchsorted(owners, bodies, side="right") - first
        index = np.repeat(np.arange(len(bodies)), counts)
        return index, sides[np.arange(len(index)) + (first + counts - np.cumsum(counts))[index]]

    @cached_property
    def _sorted_ribs(self) -> tuple[Int[np.ndarray, " ribs"], Int[np.ndarray, " ribs"]]:
        sides = self.side[self.ribs.radius > 0]
        sides = sides[np.argsort(self.body[sides // 3], kind="stable")]
        return self.body[sides // 3], sides


class EdgeFinder:
    """The work on a scene's triangles that is the same at every wavelength."""

    def __init__(
        self, corners: Corners, mirrors: Mirrors, owners: Int[np.ndarray, " triangles"]
    ) -> None:
        seams = Seams.from_corners(corners)
        self._welded = weld_edges(corners, seams, mirrors, owners)
        self._is_corner = find_corners(self._welded, owners)
        self._columns = find_columns(corners, seams)
        self._shells = ShellFinder(corners, seams, self._welded)
        self._first_corners = corners[:, 0]
        self._normals = mirrors.normal
        self._latest: tuple[float, FullEdges] | None = None

    def find(self, wavelength: float) -> FullEdges:
        """The edges at `wavelength` [m]. The latest are kept."""
        if self._latest is None or self._latest[0] != wavelength:
            columns = [column for column in self._columns if column.is_round(wavelength)]
            self._latest = (
                wavelength,
                self._add_columns(self._add_shells(wavelength, columns), columns),
            )
        return self._latest[1]

    def _add_shells(self, wavelength: float, columns: list[Column]) -> FullEdges:
        """The welded edges, some of which are the ribs of round bodies other than `columns`."""
        in_column = np.zeros(len(self._normals), bool)
        # A coarse ring that is no round column does better as a polygon than as a shell.
        coarse = [each for each in self._columns if len(each.side) * COARSE_BEND < 2 * np.pi]
        for column in columns + coarse:
            in_column[column.triangles] = True
        welded = self._welded
        shells = self._shells.find(wavelength, in_column)
        first, second = shells.normals
        edges = replace(
            welded, wedges=replace(welded.wedges, first_normal=first, second_normal=second)
        )
        return FullEdges(
            **vars(edges),
            is_corner=self._is_corner,
            ribs=shells.ribs,
            body=shells.body,
            outer_side=np.sign(dot(shells.outwards, self._normals)),
            roughness=shells.roughness,
        )

    def _add_columns(self, edges: FullEdges, columns: list[Column]) -> FullEdges:
        """`edges`, with the ribs of `columns` in place of their facets' edges."""
        body = edges.body.copy()
        outer_side = edges.outer_side.copy()
        roughness = edges.roughness.copy()
        first_column = body.max(initial=NO_BODY) + 1
        for number, column in enumerate(columns, start=first_column):
            own = column.triangles
            body[own] = number
            outer_side[own] = np.sign(
                dot(self._first_corners[own] - column.centre, self._normals[own])
            )
            roughness[own] = column.roughness

        first, second = body[np.stack([edges.side, edges.other_side]) // 3]
        is_kept = (first < first_column) | (first != second) | edges.wedges.free
        names = [column.side for column in columns]
        side = np.concatenate([edges.side[is_kept], *names])
        other_side = np.concatenate([edges.other_side[is_kept], *names])
        ribs = Ribs.concatenate([edges.ribs[is_kept], *(column.ribs for column in columns)])
        added = [(0, len(side) - is_kept.sum()), (0, 0)]

        row = np.zeros(len(edges.row), np.int32)
        row[other_side] = np.arange(len(side))
        row[side] = np.arange(len(side))
        # Rays find only sharp edges. Ribs are found from the facets that reflect them.
        is_sharp = ribs.radius == 0
        diffracts = np.zeros(len(row), bool)
        for sides in (side, other_side):
            diffracts[sides[is_sharp]] = edges.diffracts[side[is_sharp]]
        return FullEdges(
            wedges=Wedges.concatenate([edges.wedges[is_kept], *(each.wedges for each in columns)]),
            side=side,
            other_side=other_side,
            line=side,
            row=row,
            diffracts=diffracts,
            is_corner=np.pad(edges.is_corner[is_kept], added, constant_values=True),
            ribs=ribs,
            body=body,
            outer_side=outer_side,
            roughness=roughness,
        )
