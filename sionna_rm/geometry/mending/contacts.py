"""Which triangles of a scene touch some lines, and over which stretches."""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64, Int, Int64

from ...kernels.backend import download, make_lanes, normalise, take, upload_rows, upload_table
from ...kernels.control import run_if
from ...optics.batch import Batch, hash_rows
from ...optics.geometry import cross, dot, norm, unit
from ..mirrors import Corners, Pairs, cross_sides, name_points
from ..segments import Vector
from ..triangle_tree import Beam
from ..triangles import Triangles
from .mesh import Mask, Numbers, Values, Vectors

Ends = Float64[np.ndarray, "lines 2 3"]  # m

# A line that leaves a plane at a greater sine goes through it, however short it is.
_STEEPEST = 0.1
# Triangles that end at a line's own vertex are within its reach for a stretch. This many reaches at
# each end are not searched, which rules out those that leave at over 20°. It affects only speed.
_SKIPPED_REACHES = 3


def find_touching(
    triangles: Triangles,
    patch: mi.Int32,
    ends: Ends,
    reach: Values,
    own_patches: Int[np.ndarray, "lines 2"],
) -> Pairs:
    """Each line with the triangles of other patches that may come within its `reach` [m]."""
    span = ends[:, 1] - ends[:, 0]
    skipped = span * np.minimum(_SKIPPED_REACHES * reach / norm(span), 0.4)[:, None]
    columns = ends[:, 0] + skipped, ends[:, 1] - skipped, reach, *own_patches.T
    kinds = Vector, Vector, mi.Float64, mi.Int32, mi.Int32
    table = list(map(upload_table, kinds, columns))

    def search(line: mi.UInt32, first: mi.UInt32, found: mi.UInt32 | None) -> mi.UInt32:
        """Count each line's triangles on from `first`, and write them into `found`."""
        start, end, radius, one, other = take(table, line)
        beam = Beam.around(start, end, radius)

        def note(triangle: mi.UInt32, _: mi.UInt32, place: mi.UInt32) -> mi.UInt32:
            def test(place: mi.UInt32) -> mi.UInt32:
                a, b, c = corners = triangles.look_up_corners(triangle)
                normal = normalise(dr.cross(b - a, c - a))
                heights = [dr.dot(point - a, normal) for point in (start, end)]
                is_near = (dr.minimum(*heights) < radius) & (dr.maximum(*heights) > -radius)
                is_near &= beam.touches(corners)
                if found is not None:
                    dr.scatter(found, triangle, place, is_near)
                return place + mi.UInt32(is_near)

            own = take(patch, triangle)
            return run_if((own != one) & (own != other), place, test)

        tree = triangles.tree
        return tree.search(tree.span_scene(), first, lambda box, _: beam.meets(box), note)

    [line] = make_lanes(len(ends))
    counts = download(search(line, line * 0, None), len(ends)).astype(int)
    if not len(busy := np.flatnonzero(counts)):
        return np.zeros((2, 0), int)
    found = dr.empty(mi.UInt32, int(counts.sum()) + 1)
    firsts = np.cumsum(counts) - counts
    search(upload_rows(mi.UInt32, busy), upload_rows(mi.UInt32, firsts[busy]), found)
    pairs = np.stack([np.repeat(busy, counts[busy]), download(found, counts.sum())])
    return pairs[:, np.lexsort(pairs[::-1])]


@dataclass(frozen=True, eq=False)
class Leaves(Batch):
    """Half-planes that leave a stretch of a line, like the leaves of a book.

    Attributes:
        line: Its number.
        triangle: The one that the leaf is of. One that the line runs across has two leaves.
        stretch: Where [m] it begins and ends along the line.
        names: Hashes of those two points, which are equal for one vertex.
        inwards: The unit vector from the line into the leaf.
        width: How far [m] the triangle reaches that way.
        side: The triangle's side k that lies on the line, or −1.
    """

    line: Numbers
    triangle: Numbers
    stretch: Float64[np.ndarray, "leaves 2"]
    names: Int64[np.ndarray, "leaves 2"]
    inwards: Vectors
    width: Values
    side: Numbers

    @classmethod
    def from_sides(cls, ends: Ends, line: Numbers, sides: Numbers, corners: Corners) -> Self:
        """Those of triangles with these `corners` whose `sides` are the whole of their lines."""
        span = ends[:, 1] - ends[:, 0]
        length = norm(span)
        direction = (span / length[:, None])[line]
        apex = corners[np.arange(len(sides)), (sides + 2) % 3] - ends[line, 0]
        apex -= direction * dot(apex, direction)[:, None]
        stretch = np.column_stack([np.zeros(len(line)), length[line]])
        names = name_points(ends)[line]
        return cls(line, sides // 3, stretch, names, unit(apex), norm(apex), sides % 3)


class Meetings:
    """How each of some `pairs` of a line and a triangle meet, if they do within `reach` [m].

    The lines' `ends`, the triangles' `corners` and `reach` have a row for each pair.
    """

    def __init__(self, pairs: Pairs, ends: Ends, corners: Corners, reach: Values) -> None:
        self._line, self._triangle = pairs
        self._corners = corners
        self._reach = reach
        span = ends[:, 1] - ends[:, 0]
        self._length = norm(span)
        self._direction = direction = unit(span)
        self._local = local = corners - ends[:, :1]
        self._normal = normal = unit(cross_sides(corners))
        # At s along the line, its height over the plane is height + climb·s, and its depth inside
        # of side k is depth[k] + slope[k]·s.
        self._height = -dot(local[:, 0], normal)
        self._climb = dot(direction, normal)
        self._inwards = unit(cross(normal[:, None], local[:, [1, 2, 0]] - local))
        self._depth = -dot(local, self._inwards)
        self._slope = dot(direction[:, None], self._inwards)

    def list_leaves(self) -> Leaves:
        """Those of the triangles that have a side along their line, or that it runs across."""
        along, is_along = self._list_along_sides()
        leaves = [along, *self._list_across(~is_along)]
        return Leaves.concatenate(leaves)

    def find_piercings(self, is_seam: Mask) -> tuple[Numbers, Values]:
        """The lines that go through a triangle, and where [m]. Its sides `is_seam` do not count."""
        reach = self._reach
        far = self._height + self._climb * self._length
        crosses = (np.minimum(self._height, far) < -reach) & (np.maximum(self._height, far) > reach)
        place = -self._height / np.where(crosses, self._climb, 1)
        depth = self._depth + self._slope * place[:, None]
        crosses &= (depth >= np.where(is_seam, 1, -1) * reach[:, None]).all(axis=1)
        return self._line[crosses], place[crosses]

    def _lies_in_plane(self, stretch: Float64[np.ndarray, "pairs ... 2"]) -> Mask:
        heights = self._height + self._climb * stretch.T
        return ((np.abs(heights) < self._reach).all(axis=0) & (np.abs(self._climb) < _STEEPEST)).T

    def _list_along_sides(self) -> tuple[Leaves, Mask]:
        reach = self._reach[:, None]
        length = self._length[:, None]
        place = dot(self._local, self._direction[:, None])
        ends = np.array([[0, 1], [1, 2], [2, 0]])
        corner = np.where((place[:, [1, 2, 0]] < place)[..., None], ends[:, ::-1], ends)
        rows = np.arange(len(place))
        stretch = np.clip(place[rows[:, None, None], corner], 0, length[..., None])
        depth = self._depth[..., None] + self._slope[..., None] * stretch
        overlap = stretch[..., 1] - stretch[..., 0]
        fits = (np.abs(depth).max(axis=2) < reach) & (np.abs(self._slope) < _STEEPEST)
        fits &= (overlap > np.minimum(reach, length / 2)) & self._lies_in_plane(stretch)
        is_along = fits.any(axis=1)
        rows = rows[is_along]
        k = (overlap * fits)[rows].argmax(axis=1)
        names = name_points(self._corners[rows[:, None], corner[rows, k]])
        inwards = (
            self._across[rows] * np.sign(dot(self._across[rows], self._inwards[rows, k]))[:, None]
        )
        width = dot(self._local[rows, (k + 2) % 3] - self._local[rows, k], self._inwards[rows, k])
        return Leaves(
            self._line[rows], self._triangle[rows], stretch[rows, k], names, inwards, width, k
        ), is_along

    def _list_across(self, is_tried: Mask) -> list[Leaves]:
        with np.errstate(divide="ignore", invalid="ignore"):
            crossing = -self._depth / self._slope
        start = np.where(self._slope > 0, crossing, 0).max(axis=1).clip(0, self._length)
        stop = np.where(self._slope < 0, crossing, np.inf).min(axis=1).clip(0, self._length)
        stretch = np.column_stack([start, stop])
        crosses = is_tried & (start < stop) & self._lies_in_plane(stretch)
        crosses &= ((self._slope != 0) | (self._depth > 0)).all(axis=1)
        names = hash_rows(stretch.view(np.int64)[..., None]) + self._line[:, None]
        leaves = []
        for inwards in (self._across, -self._across):
            width = dot(self._local, inwards[:, None]).max(axis=1)
            side = np.full(len(width), -1)
            both = Leaves(self._line, self._triangle, stretch, names, inwards, width, side)
            leaves.append(both[crosses & (width > self._reach)])
        return leaves

    @property
    def _across(self) -> Vectors:
        """Across the line, in the triangle's plane."""
        return unit(cross(self._normal, self._direction))
