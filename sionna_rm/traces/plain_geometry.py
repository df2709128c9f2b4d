"""Whether a polyline is a real path among triangles, by plain geometry in float64.

This shares nothing with the code that finds paths: no rays, no images, no mirrors, no trees.
"""

import numpy as np
from jaxtyping import Float, Float64, Real

from ..optics.geometry import dot, norm, unit
from ..optics.steps import Interaction

_Vector = Float64[np.ndarray, "3"]
_Triples = Float64[np.ndarray, "triangles 3"]  # A vector, or a number for each side.
_Corners = Float[np.ndarray, "triangles 3 3"]  # m

# A wall may be this uneven, in m and in rad, and still count as one. Both lie a little above the
# solver's 5 mm and twice its 1e-3 rad, by which a reflection turns.
_THICKNESS = 6e-3
_BEND = 3e-3
# Far above float64's rounding of a vertex, and far below any wavelength.
_ON_THE_SPOT = 1e-6  # m


class Obstacles:
    """A scene's triangles."""

    def __init__(self, corners: _Corners) -> None:
        self._corners = corners.astype(float)
        self._low = self._corners.min(axis=1) - _THICKNESS
        self._high = self._corners.max(axis=1) + _THICKNESS

    def admit(
        self, points: Float64[np.ndarray, "steps+2 3"], kinds: Real[np.ndarray, " steps"]
    ) -> bool:
        """Whether a ray can follow `points` [m], with the interactions `kinds` between the ends."""
        directions = unit(np.diff(points, axis=0))
        if not all(map(self._allows_turn, points[1:], kinds, directions, directions[1:])):
            return False
        # A wall's second skin is no obstacle, but anything in front of an antenna is.
        margins = [_ON_THE_SPOT, *[_THICKNESS] * len(kinds), _ON_THE_SPOT]
        return not any(map(self._blocks, points, points[1:], margins, margins[1:]))

    def _allows_turn(self, point: _Vector, kind: int, incoming: _Vector, outgoing: _Vector) -> bool:
        """Whether `point` is on a triangle that turns the ray so.

        A reflection gives k_out = k_in − 2(n·k_in)n, and a refraction k_out = k_in. On a side
        with direction e, Keller's law asks for e·k_out = e·k_in.
        """
        corners, normal = self._find_near(point, point)
        inset = _measure_insets(corners, normal, point)
        on_triangle = np.abs(dot(point - corners[:, 0], normal)) < _THICKNESS
        on_triangle &= inset.min(axis=1) > -_ON_THE_SPOT
        if kind == Interaction.DIFFRACTION:
            sides = unit(np.roll(corners, -1, axis=1) - corners)
            on_side = on_triangle[:, None] & (inset < _ON_THE_SPOT)
            return bool((np.abs(sides[on_side] @ (outgoing - incoming)) < _BEND).any())
        expected = incoming
        if kind == Interaction.REFLECTION:
            expected = incoming - 2 * (normal @ incoming)[:, None] * normal
        return bool((on_triangle & (norm(outgoing - expected) < _BEND)).any())

    def _blocks(self, start: _Vector, end: _Vector, start_margin: float, end_margin: float) -> bool:
        """Whether the segment crosses a triangle whose plane is beyond each end's margin [m]."""
        corners, normal = self._find_near(start, end)
        above = dot(start - corners[:, 0], normal)
        below = dot(end - corners[:, 0], normal)
        between = (above * below < 0) & (abs(above) > start_margin) & (abs(below) > end_margin)
        share = above[between] / (above - below)[between]
        crossing = start + share[:, None] * (end - start)
        inset = _measure_insets(corners[between], normal[between], crossing)
        return bool((inset.min(axis=1) >= 0).any())

    def _find_near(self, start: _Vector, end: _Vector) -> tuple[_Corners, _Triples]:
        """The corners and unit normals of the triangles near the box between two points."""
        overlaps = (self._low <= np.maximum(start, end)) & (self._high >= np.minimum(start, end))
        corners = self._corners[overlaps.all(axis=1)]
        across = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        has_area = across.any(axis=1)
        return corners[has_area], unit(across[has_area])


def _measure_insets(corners: _Corners, normal: _Triples, point: _Vector | _Triples) -> _Triples:
    """How far [m] one `point`, or each triangle's own, lies inside each of its sides."""
    inward = unit(np.cross(normal[:, None], np.roll(corners, -1, axis=1) - corners))
    return dot(point[..., None, :] - corners, inward)
