"""Whether a polyline is a real path among triangles, by plain geometry in float64.

This shares nothing with the code that finds paths: no rays, no images, no mirrors, no trees.
"""

import numpy as np

from ..optics.geometry import dot, norm, unit
from ..optics.steps import Interaction

# A wall may be this uneven, in m and in rad, and still count as one.
_THICKNESS = 6e-3
_BEND = 3e-3
_ROUNDING = 1e-6  # m


class Obstacles:
    """A scene's triangles, from their `corners` [triangles, 3, 3] in m."""

    def __init__(self, corners: np.ndarray) -> None:
        self._corners = corners.astype(float)
        self._low = self._corners.min(axis=1) - _THICKNESS
        self._high = self._corners.max(axis=1) + _THICKNESS

    def admit(self, points: np.ndarray, kinds: np.ndarray) -> bool:
        """Whether a ray can follow `points` [n + 2, 3] in m, with the interactions `kinds` [n]."""
        ways = unit(np.diff(points, axis=0))
        turns = zip(points[1:], kinds, ways, ways[1:], strict=False)
        if not all(self._allows_turn(*turn) for turn in turns):
            return False
        # A wall's second skin is no obstacle, but anything in front of an antenna is.
        margins = [_ROUNDING, *[_THICKNESS] * len(kinds), _ROUNDING]
        segments = zip(points, points[1:], margins, margins[1:], strict=False)
        return not any(self._blocks(*segment) for segment in segments)

    def _allows_turn(
        self, point: np.ndarray, kind: int, incoming: np.ndarray, outgoing: np.ndarray
    ) -> bool:
        corners, normal = self._near(point, point)
        inset = _insets(corners, normal, point)
        on_it = np.abs(dot(point - corners[:, 0], normal)) < _THICKNESS
        on_it &= inset.min(axis=1) > -_ROUNDING
        if kind == Interaction.DIFFRACTION:
            # Keller's law, on a side that the point lies on.
            sides = unit(np.roll(corners, -1, axis=1) - corners)
            on_side = on_it[:, None] & (inset < _ROUNDING)
            return bool((np.abs(sides[on_side] @ (outgoing - incoming)) < _BEND).any())
        lawful = np.broadcast_to(incoming, normal.shape)
        if kind == Interaction.REFLECTION:
            lawful = incoming - 2 * (normal @ incoming)[:, None] * normal
        return bool((on_it & (norm(outgoing - lawful) < _BEND)).any())

    def _blocks(
        self, start: np.ndarray, end: np.ndarray, start_margin: float, end_margin: float
    ) -> bool:
        corners, normal = self._near(start, end)
        above = dot(start - corners[:, 0], normal)
        below = dot(end - corners[:, 0], normal)
        between = (above * below < 0) & (abs(above) > start_margin) & (abs(below) > end_margin)
        share = above[between] / (above - below)[between]
        crossing = start + share[:, None] * (end - start)
        inset = _insets(corners[between], normal[between], crossing[:, None])
        return bool((inset.min(axis=1) >= 0).any())

    def _near(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners and unit normals of the triangles near the box between two points."""
        overlaps = (self._low <= np.maximum(start, end)) & (self._high >= np.minimum(start, end))
        corners = self._corners[overlaps.all(axis=1)]
        across = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        has_area = across.any(axis=1)
        return corners[has_area], unit(across[has_area])


def _insets(corners: np.ndarray, normal: np.ndarray, point: np.ndarray) -> np.ndarray:
    """How far [m] `point` lies inside each side of each triangle, [triangles, 3]."""
    inward = unit(np.cross(normal[:, None], np.roll(corners, -1, axis=1) - corners))
    return dot(point - corners, inward)
