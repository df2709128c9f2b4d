"""What diffracts under diffraction="full": welded edges, their corners, and columns' ribs."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float64, Int

from ..optics.geometry import dot
from ..optics.steps import Step
from .columns import ROUGHEST, SHARPEST_BEND, Column, find_columns
from .edges import Edges, Wedges
from .mirrors import Corners, Mirrors, compute_widths
from .welding import Seams, find_corners, measure_bends, weld_edges

NO_COLUMN = -1


@dataclass(frozen=True, eq=False)
class FullEdges(Edges):
    """A scene's edges at one wavelength. The ribs of its smooth columns are wedges too.

    Attributes:
        is_corner: Whether a wedge's start and its end are corners.
        radius: A rib's radius of curvature [m]; 0 for a sharp edge.
        widths: Of a rib's first and second face [m].
        is_curved: Whether a sharp edge stands for a smooth surface that is no column.
        column: The column that each triangle belongs to, or NO_COLUMN.
        outer_side: For a column's triangle, the sign of its normal that points outwards; else 0.
    """

    is_corner: Bool[np.ndarray, "wedges 2"]
    radius: Float64[np.ndarray, " wedges"]
    widths: Float64[np.ndarray, "wedges 2"]
    is_curved: Bool[np.ndarray, " wedges"]
    column: Int[np.ndarray, " triangles"]
    outer_side: Float64[np.ndarray, " triangles"]

    def is_rib(self, steps: Step) -> Bool[np.ndarray, "*batch"]:
        """Whether each of `steps` is at a column's rib."""
        return steps.is_edge & (self.radius[self.row[steps.number]] > 0)


class EdgeFinder:
    """The work on a scene's triangles that is the same at every wavelength."""

    def __init__(
        self, corners: Corners, mirrors: Mirrors, owners: Int[np.ndarray, " triangles"]
    ) -> None:
        seams = Seams.from_corners(corners)
        self._welded = weld_edges(corners, seams, mirrors, owners)
        self._is_corner = find_corners(self._welded, owners)
        self._columns = find_columns(corners, seams)
        self._first_corners = corners[:, 0]
        self._normals = mirrors.normal
        faces = np.stack([self._welded.side, self._welded.other_side]) // 3
        bends = measure_bends(self._welded.wedges)
        roughness = compute_widths(corners)[faces].max(axis=0, initial=0) * bends
        self._roughness = np.where(bends < SHARPEST_BEND, roughness, np.inf)
        self._latest: tuple[float, FullEdges] | None = None

    def find(self, wavelength: float) -> FullEdges:
        """The edges at `wavelength` [m]. The latest are kept."""
        if self._latest is None or self._latest[0] != wavelength:
            smooth = [column for column in self._columns if column.is_smooth(wavelength)]
            self._latest = wavelength, self._replace_facets(smooth, wavelength)
        return self._latest[1]

    def _replace_facets(self, columns: list[Column], wavelength: float) -> FullEdges:
        """The welded edges, with the ribs of `columns` in place of their facets' edges."""
        column = np.full(len(self._normals), NO_COLUMN)
        outer_side = np.zeros(len(self._normals))
        for number, each in enumerate(columns):
            column[each.triangles] = number
            outwards = self._first_corners[each.triangles] - each.centre
            outer_side[each.triangles] = np.sign(dot(outwards, self._normals[each.triangles]))

        welded = self._welded
        first_column = column[welded.side // 3]
        is_sharp = (first_column == NO_COLUMN) | (first_column != column[welded.other_side // 3])
        is_sharp |= welded.wedges.free
        ribs = [each.ribs for each in columns]
        names = [each.side for each in ribs]
        side = np.concatenate([welded.side[is_sharp], *names])
        other_side = np.concatenate([welded.other_side[is_sharp], *names])
        sharp = int(is_sharp.sum())
        after_sharp = (0, len(side) - sharp)

        row = np.zeros(len(welded.row), np.int64)
        row[other_side] = np.arange(len(side))
        row[side] = np.arange(len(side))
        # Rays find only sharp edges. Ribs are found from the facets that reflect them.
        diffracts = np.zeros(len(row), bool)
        diffracts[side[:sharp]] = diffracts[other_side[:sharp]] = welded.diffracts[side[:sharp]]
        return FullEdges(
            wedges=Wedges.concatenate([welded.wedges[is_sharp], *(each.wedges for each in ribs)]),
            side=side,
            other_side=other_side,
            line=np.arange(len(side)),
            row=row,
            diffracts=diffracts,
            is_corner=np.pad(
                self._is_corner[is_sharp], [after_sharp, (0, 0)], constant_values=True
            ),
            radius=np.concatenate([np.zeros(sharp), *(each.radius for each in ribs)]),
            widths=np.concatenate([np.zeros((sharp, 2)), *(each.widths for each in ribs)]),
            is_curved=np.pad(self._roughness[is_sharp] <= ROUGHEST * wavelength, after_sharp),
            column=column,
            outer_side=outer_side,
        )
