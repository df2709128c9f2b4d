"""What diffracts under diffraction="full": real edges, their corners, and round bodies' ribs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float64, Int

from ..kernels.backend import jit, upload_table
from ..optics.batch import Batch
from ..optics.steps import Step
from .box_trees import SceneTree
from .edges import EdgeLists, Wedges, upload_wedges
from .graphs import expand_ranges
from .mirrors import Pairs
from .ribs import Ribs
from .wedges import Rib

NO_BODY = -1
_Numbers = Int[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class EdgeTable(Batch):
    """Edges at one wavelength. The ribs of round bodies are wedges too.

    Attributes:
        wedges: Their geometry.
        faces: A triangle of each one's first and second face.
        is_joint: Whether it is a rim at which another material goes on in the same plane.
        is_corner: Whether its start and its end are corners.
        ribs: The smooth surface at each.
    """

    wedges: Wedges
    faces: Int[np.ndarray, "edges 2"]
    is_joint: Bool[np.ndarray, " edges"]
    is_corner: Bool[np.ndarray, "edges 2"]
    ribs: Ribs

    @classmethod
    def make_empty(cls) -> Self:
        pairs = np.zeros((0, 2), int)
        return cls(Wedges.make_zeros(0), pairs, pairs[:, 0] > 0, pairs > 0, Ribs.make_zeros(0))


@dataclass(frozen=True, eq=False)
class Bodies(Batch):
    """Which triangles are facets of round bodies.

    Attributes:
        body: Each one's, or NO_BODY.
        outer_side: For a body's triangle, the sign of its normal that points outwards; else 0.
        roughness: Of a body's triangle [m], as in `Ribs`; else 0.
    """

    body: Int[np.ndarray, " triangles"]
    outer_side: Float64[np.ndarray, " triangles"]
    roughness: Float64[np.ndarray, " triangles"]

    @classmethod
    def make_none(cls, count: int) -> Self:
        return cls(np.full(count, NO_BODY), np.zeros(count), np.zeros(count))


@dataclass(frozen=True, eq=False)
class FullEdges:
    """The `table` of some triangles' edges. A `Step` names an edge by its row.

    `borders` pairs each triangle with the sharp edges along it, which is how rays find those.
    """

    table: EdgeTable
    bodies: Bodies
    borders: Pairs

    @property
    def wedges(self) -> Wedges:
        return self.table.wedges

    @classmethod
    def merge(cls, pieces: list[Self], triangles: list[_Numbers], count: int) -> Self:
        """The edges of a scene of `count` triangles, from `pieces` that have those `triangles`.

        A piece's own triangles come first, and then those of others that its edges touch.
        """
        bodies = Bodies.make_none(count)
        tables = [EdgeTable.make_empty()]
        borders = [np.zeros((2, 0), int)]
        first_row = first_body = 0
        for piece, numbers in zip(pieces, triangles, strict=True):
            tables.append(replace(piece.table, faces=numbers[piece.table.faces]))
            borders.append(np.stack([numbers[piece.borders[0]], piece.borders[1] + first_row]))
            own = numbers[: len(piece.bodies)]
            body = piece.bodies.body
            bodies.body[own] = np.where(body == NO_BODY, NO_BODY, body + first_body)
            bodies.outer_side[own] = piece.bodies.outer_side
            bodies.roughness[own] = piece.bodies.roughness
            first_row += len(piece.table)
            first_body += body.max() + 1
        return cls(EdgeTable.concatenate(tables), bodies, np.hstack(borders))

    @cached_property
    def on_device(self) -> dict[str, Any]:
        """The fields that these edges add to a scene's `Geometry`."""
        table = self.table
        start, end = (upload_table(jit.Bool, column) for column in table.is_corner.T)
        wedges = upload_wedges(table.wedges, table.faces)
        wedges = replace(wedges, starts_in_corner=start, ends_in_corner=end)
        fields = {"wedge_of_side": upload_table(jit.UInt32, np.arange(len(table))), "most_edges": 2}
        if table.is_joint.any():
            wedges = replace(wedges, is_joint=upload_table(jit.Bool, table.is_joint))
        if (is_hollow := table.wedges.is_hollow & (table.ribs.radius == 0)).any():
            wedges = replace(wedges, is_hollow=upload_table(jit.Bool, is_hollow))
        if self.bodies.outer_side.any():
            types = *[jit.Float64] * 4, jit.Bool, jit.Array3f64, jit.Array3f64
            wedges = replace(wedges, rib=Rib(*map(upload_table, types, table.ribs.columns())))
            fields["outer_side"] = upload_table(jit.Float, self.bodies.outer_side)
            fields["facet_roughness"] = upload_table(jit.Float, self.bodies.roughness)
        return fields | {"wedges": wedges}

    def list_for_rays(self, with_rims: bool) -> EdgeLists:
        """The sharp edges of each triangle. Rims always count. Ribs are found from their facets."""
        return self._lists

    @cached_property
    def _lists(self) -> EdgeLists:
        rows = np.arange(len(self.table))
        triangle, row = self.borders[:, np.lexsort(self.borders[::-1])]
        return EdgeLists.from_pairs(triangle, row, len(self.bodies), rows, rows)

    @cached_property
    def rib_tree(self) -> SceneTree:
        """The bounding boxes of the ribs alone."""
        start, end = self.wedges.ends.transpose(1, 2, 0)
        boxes = np.stack([np.minimum(start, end), np.maximum(start, end)])
        return SceneTree.from_some(boxes, self._sorted_ribs[1])

    def is_rib(self, steps: Step) -> Bool[np.ndarray, "*batch"]:
        """Whether each of `steps` is at a rib."""
        return steps.is_edge & (self.table.ribs.radius[steps.number * steps.is_edge] > 0)

    def find_body(self, steps: Step) -> Int[np.ndarray, "*batch"]:
        """The body of each of `steps` that is at a rib."""
        return self.bodies.body[self.table.faces[steps.number * steps.is_edge, 0]]

    @cached_property
    def rib_counts(self) -> Int[np.ndarray, " bodies"]:
        """Of each body, and last a zero for NO_BODY."""
        return np.bincount(self._sorted_ribs[0], minlength=self.bodies.body.max() + 2)

    def find_a_rib(self, bodies: _Numbers) -> _Numbers:
        """Some rib of each of the `bodies`."""
        owners, rows = self._sorted_ribs
        return rows[np.searchsorted(owners, bodies)]

    def list_ribs(self, bodies: _Numbers) -> tuple[_Numbers, _Numbers]:
        """All ribs of each of the `bodies`: an index into those, and the rib."""
        owners, rows = self._sorted_ribs
        index, place = expand_ranges(*np.searchsorted(owners, [bodies, bodies + 1]))
        return index, rows[place]

    @cached_property
    def _sorted_ribs(self) -> tuple[_Numbers, _Numbers]:
        rows = np.flatnonzero(self.table.ribs.radius > 0)
        owners = self.bodies.body[self.table.faces[rows, 0]]
        order = np.argsort(owners, kind="stable")
        return owners[order], rows[order]
