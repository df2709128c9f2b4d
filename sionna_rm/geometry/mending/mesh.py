"""A triangle mesh while it is being mended, and how its triangles hang together.

Side k of triangle t runs from its corner k to the next, and has the number 3t + k. The triangle's
front, towards which its normal points, has the number 2t, and its back 2t + 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64, Int

from ...optics.batch import Batch
from ...optics.geometry import cross, dot, norm, unit
from ..graphs import find_run_starts, label_components, pick_greatest
from ..mirrors import FLATNESS, MIRROR_TILT, Corners, Pairs, cross_sides
from ..ribs import SHARPEST_BEND
from .resolution import bound_rounding

Values = Float64[np.ndarray, " n"]
Vectors = Float64[np.ndarray, "n 3"]
Numbers = Int[np.ndarray, " n"]
Mask = Bool[np.ndarray, " n"]

# Rounding accounts for no fold above this [m], which is a float32 step at 250 m. Further out it
# would flatten the facets of small round things.
_HIGHEST_ROUNDED_FOLD = 2e-5


@dataclass(frozen=True, eq=False)
class Labels(Batch):
    """What each triangle remembers of the drawing.

    Attributes:
        origin: The drawn triangle that it is, or is a part of.
        material: A number that is equal for materials that act alike.
        lift: From it to the drawn face [m], where that was laid flush with another.
        is_skin: Whether it bounds solids that were united. Its normal then points outwards.
    """

    origin: Numbers
    material: Numbers
    lift: Vectors
    is_skin: Mask


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles that share `vertices` [m]."""

    vertices: Vectors
    triangles: Int[np.ndarray, "triangles 3"]
    labels: Labels

    def __len__(self) -> int:
        return len(self.triangles)

    def __getitem__(self, rows: Numbers | Mask) -> Self:
        if rows.dtype == bool and rows.all():
            return self
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        other = replace(self, triangles=self.triangles.take(rows, axis=0), labels=self.labels[rows])
        for name in vars(self).keys() & {"corners", "across"}:
            vars(other)[name] = vars(self)[name].take(rows, axis=0)
        return other

    def move_to(self, vertices: Vectors) -> Self:
        """The same triangles on other `vertices` [m]."""
        return self if np.array_equal(vertices, self.vertices) else replace(self, vertices=vertices)

    @cached_property
    def corners(self) -> Corners:
        return self.vertices.take(self.triangles, axis=0)

    @cached_property
    def across(self) -> Vectors:
        """Each triangle's normal, with twice its area [m²] as its length."""
        return cross_sides(self.corners)

    @cached_property
    def area(self) -> Values:
        return norm(self.across) / 2

    @cached_property
    def normal(self) -> Vectors:
        return unit(self.across)

    @cached_property
    def middle(self) -> Vectors:
        corners = self.corners
        return (corners[:, 0] + corners[:, 1] + corners[:, 2]) / 3

    @cached_property
    def rounding(self) -> Values:
        """Of each vertex [m]: see `bound_rounding`."""
        return bound_rounding(self.vertices)

    @cached_property
    def side_ends(self) -> Pairs:
        """The vertices at which each side starts and ends."""
        return np.stack([self.triangles.ravel(), self.triangles[:, [1, 2, 0]].ravel()])

    @cached_property
    def sides_by_line(self) -> tuple[Numbers, Numbers]:
        """The sides, in runs that have the same two vertices; and where each run starts."""
        start, end = self.side_ends
        key = np.minimum(start, end) * len(self.vertices) + np.maximum(start, end)
        order = np.argsort(key, kind="stable")
        return order, find_run_starts(key[order])

    @cached_property
    def open_sides(self) -> Numbers:
        """Those that no other triangle shares."""
        order, starts = self.sides_by_line
        return order[starts[np.diff(starts, append=len(order)) == 1]]

    @cached_property
    def seams(self) -> "Seams":
        return Seams(self)


class Seams:
    """The lines at which a mesh's triangles end, and the gaps between those around each line.

    A *facet* is all triangles that flat seams join, and a *patch* all that gentle ones do.

    Attributes:
        line: Of each side.
        ends: Each line's two vertices.
        length: Each line's [m].
        count: Of its triangles.
        gaps: For every gap, the two fronts or backs that face it.
        widest: The same for each line's widest gap.
        bend: That gap's angle less π [rad]. It is π at a rim.
        widths: The heights [m] of that gap's two triangles over the line.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        sides, starts = mesh.sides_by_line
        self.count = count = np.diff(starts, append=len(sides))
        line = np.repeat(np.arange(len(starts)), count)
        self.line = np.empty_like(line)
        self.line[sides] = line
        leaders = sides[starts]
        self.ends = mesh.side_ends.take(leaders, axis=1)
        span = mesh.vertices.take(self.ends[1], axis=0) - mesh.vertices.take(self.ends[0], axis=0)
        self.length = norm(span)

        # With each triangle wound along its line, its normal turns as the triangle does.
        is_reversed = mesh.side_ends[0][sides] != self.ends[0][line]
        others = np.flatnonzero(line[1:] == line[:-1]) + 1
        own = line[others]
        leader = mesh.normal.take(leaders[own] // 3, axis=0)
        normal = mesh.normal.take(sides[others] // 3, axis=0)
        sine = dot(cross(leader, normal), span.take(own, axis=0)) / self.length[own]
        turn = np.arctan2(sine, dot(leader, normal)) + np.pi * is_reversed[others]
        azimuth = np.zeros(len(sides))
        azimuth[others] = np.where(turn < 0, turn + 2 * np.pi, turn)
        faces = 2 * (sides // 3) + is_reversed
        busy = np.flatnonzero(count[line] > 2)
        order = busy[np.lexsort((azimuth[busy], line[busy]))]
        azimuth[busy] = azimuth[order]
        faces[busy] = faces[order]

        following, gap = measure_gaps(line, azimuth)
        self.gaps = np.stack([faces, faces[following] ^ 1])
        widest = pick_greatest(line, gap)
        self.widest = self.gaps.take(widest, axis=1)
        self.bend = gap[widest] - np.pi
        self.widths = 2 * mesh.area[self.pairs] / self.length

    @cached_property
    def pairs(self) -> Pairs:
        """The two triangles of each line's widest gap."""
        return self.widest >> 1

    @cached_property
    def is_flat(self) -> Mask:
        rounding = np.maximum(*self._mesh.rounding[self.ends])
        return (self.count > 1) & is_negligible(self.bend, self.widths, rounding)

    @cached_property
    def is_gentle(self) -> Mask:
        return (np.abs(self.bend) < SHARPEST_BEND) | self.is_flat

    @cached_property
    def facet(self) -> Numbers:
        """Each triangle's."""
        return label_components(self.pairs.compress(self.is_flat, axis=1), len(self._mesh))

    @cached_property
    def patch(self) -> Numbers:
        """Each triangle's. Not all numbers are used."""
        return np.minimum(self._sheets[::2], self._sheets[1::2])

    @cached_property
    def upwards(self) -> Vectors:
        """Each triangle's normal, turned to the side on which its patch is mostly convex."""
        sheets = self._sheets
        gentle = self.is_gentle
        turning = np.bincount(sheets[self.widest[0, gentle]], (self.bend * self.length)[gentle])
        turning = np.pad(turning, (0, sheets.max() + 1 - len(turning)))
        front, back = sheets[::2], sheets[1::2]
        is_up = np.where(
            turning[front] == turning[back], front < back, turning[front] > turning[back]
        )
        return np.where(is_up[:, None], self._mesh.normal, -self._mesh.normal)

    @cached_property
    def fold(self) -> Values:
        """How far [m] each gentle line stands above its triangles' apexes. A hollow is negative."""
        first = self.widest[0]
        is_up = (dot(self.upwards, self._mesh.normal) > 0)[first // 2] == (first % 2 == 0)
        narrow, wide = self.widths
        height = self.bend * narrow * wide / (narrow + wide)
        return np.where(is_up, height, -height) * (self.is_gentle & ~self.is_flat)

    @cached_property
    def _sheets(self) -> Numbers:
        """For each front and back, a number that is equal all over one side of a patch."""
        joined = self.widest.compress(self.is_gentle, axis=1)
        return label_components(np.hstack([joined, joined ^ 1]), 2 * len(self._mesh))


def measure_gaps(line: Numbers, azimuth: Values) -> tuple[Numbers, Values]:
    """For faces sorted by `line` and `azimuth` [rad]: the next one, and the angle to it."""
    starts = find_run_starts(line)
    lasts = np.append(starts, len(line))[1:] - 1
    following = np.arange(1, len(line) + 1)
    following[lasts] = starts
    gap = azimuth[following] - azimuth
    gap[lasts] += 2 * np.pi
    return following, gap


def is_negligible(angle: Values, widths: Float64[np.ndarray, "2 n"], rounding: Values) -> Mask:
    """Whether two faces of these `widths` [m] make one mirror, or differ only by their rounding."""
    angle = np.abs(angle)
    is_rounding = angle * np.minimum(*widths) < np.minimum(rounding, _HIGHEST_ROUNDED_FOLD)
    return is_rounding | ((angle <= MIRROR_TILT) & (angle * np.maximum(*widths) <= FLATNESS))
