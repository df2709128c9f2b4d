"""Drawn triangles, joined at their vertices and all turned outwards."""

import numpy as np
from jaxtyping import Bool, Float64, Int, Integer

from ...optics.batch import find_distinct_rows, find_first_of_each
from ...optics.geometry import cross, dot, norm, unit
from ..graphs import average_by_label, find_run_starts, label_components
from ..mirrors import Corners, cross_sides
from ..ribs import SHARPEST_BEND

_FLAT = 2e-3  # rad. float32 bends a flat face of millimetre triangles by about as much.
# A face that is so many times as wide as its neighbour is a flat side next to a rounded corner.
_MOST_WIDTH_RATIO = 6


class Skin:
    """Side 3·t + k of triangle t runs from its corner k to the next. A seam joins two sides.

    Attributes:
        origin: Each triangle's number among those given. Doubled and empty ones are gone.
        triangles: Their vertices, anticlockwise from outside.
        sheet: A label for the triangles that seams join.
        seams: Each one's two sides.
        is_rim: Whether each side has no seam.
    """

    def __init__(self, corners: Corners, names: Integer[np.ndarray, "triangles 3"]) -> None:
        """Corners [m] with equal `names` become one vertex."""
        _, vertex = find_first_of_each(names.ravel())
        self.vertices = average_by_label(vertex, corners.reshape(-1, 3), np.ones(len(vertex)))
        triangles = vertex.reshape(-1, 3)
        self.origin = find_distinct_rows(list(np.sort(triangles, axis=1).T))
        self.origin = self.origin[norm(cross_sides(self.vertices[triangles[self.origin]])) > 0]
        self.triangles = triangles[self.origin]
        self._turn_outwards()

        self.corners = self.vertices[self.triangles]
        self.spans = np.roll(self.corners, -1, axis=1) - self.corners
        across = cross_sides(self.corners)
        self.area = norm(across) / 2
        self.normal = unit(across)
        seams, agree = _find_seams(self.triangles)
        self.seams = seams[:, agree]
        self.is_rim = np.ones(self.triangles.size, bool)
        self.is_rim[self.seams] = False

    def __len__(self) -> int:
        return len(self.triangles)

    def _turn_outwards(self) -> None:
        """Each sheet gets one orientation, the one that gives it a positive volume."""
        count = len(self)
        seams, agree = _find_seams(self.triangles)
        first, second = seams // 3
        # Each triangle has a twin that is turned over. A sheet then splits into its two sides.
        pairs = [first, second + count * ~agree], [first + count, second + count * agree]
        own, twin = label_components(np.hstack(pairs), 2 * count).reshape(2, count)
        self.sheet = np.unique(np.minimum(own, twin), return_inverse=True)[1]
        side = np.where(own > twin, -1, 1)

        corners = self.vertices[self.triangles]
        across = cross_sides(corners) * side[:, None]
        middle = average_by_label(self.sheet, corners.mean(axis=1), norm(across))
        volume = np.bincount(self.sheet, dot(corners[:, 0] - middle[self.sheet], across))
        is_turned = (side < 0) != (volume[self.sheet] < 0)
        self.triangles[is_turned] = self.triangles[is_turned, ::-1]

    def measure_bends(self) -> Float64[np.ndarray, " seams"]:
        """By how much [rad] the normal turns across each seam. It is negative in a hollow."""
        first, second = self.normal[self.seams // 3]
        along = unit(self.spans.reshape(-1, 3)[self.seams[0]])
        return np.arctan2(dot(cross(first, second), along), dot(first, second))

    def find_smooth_seams(self) -> Bool[np.ndarray, " seams"]:
        """Those at which the triangles stand for one smooth surface."""
        bend = np.abs(self.measure_bends())
        is_flat = bend < _FLAT
        face = label_components(self.seams[:, is_flat] // 3, len(self))
        lengths = norm(self.spans).ravel()
        lengths[self.seams[:, is_flat]] = 0
        perimeter = np.bincount(np.repeat(face, 3), lengths)
        width = np.bincount(face, self.area) / np.maximum(perimeter, np.finfo(np.float32).tiny)
        narrow, wide = np.sort(width[face[self.seams // 3]], axis=0)
        return is_flat | ((bend < SHARPEST_BEND) & (wide < _MOST_WIDTH_RATIO * narrow))

    def find_folds(self) -> Bool[np.ndarray, " seams"]:
        """Those that are sharp and hollow. Any bend of an open sheet is hollow from one side."""
        bend = self.measure_bends()
        return np.where(self.is_closed[self.seams[0] // 3], -bend, np.abs(bend)) > SHARPEST_BEND

    @property
    def is_closed(self) -> Bool[np.ndarray, " triangles"]:
        """Whether each one's sheet has no rim."""
        return np.bincount(np.repeat(self.sheet, 3), self.is_rim)[self.sheet] == 0


def _find_seams(
    triangles: Int[np.ndarray, "triangles 3"],
) -> tuple[Int[np.ndarray, "2 seams"], Bool[np.ndarray, " seams"]]:
    """The lines that just two sides share, and whether those agree on which way is out."""
    start = triangles.ravel()
    end = np.roll(triangles, -1, axis=1).ravel()
    line = np.minimum(start, end) << 32 | np.maximum(start, end)
    order = np.argsort(line)
    firsts = find_run_starts(line[order])
    firsts = firsts[np.diff(firsts, append=len(line)) == 2]
    seams = np.sort([order[firsts], order[firsts + 1]], axis=0)
    return seams, start[seams[0]] != start[seams[1]]
