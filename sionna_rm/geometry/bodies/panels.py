"""The smooth surface that a body's facets stand for, as flat panels that are close to it.

Each triangle becomes a quadratic patch, whose sides bulge as the normals at their ends say. That is
Phong's tessellation (Boubekeur and Alexa, 2008) at half strength, which follows a sphere.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Float32, Float64, Int

from ...optics.batch import Batch, hash_rows
from ...optics.geometry import cross, dot, norm, outer, unit
from ..graphs import average_by_label, expand_ranges, label_components, sum_by_label
from ..mirrors import Corners
from .skin import Skin

PerSide = Float[np.ndarray, "triangles 3"]
Weights = Float32[
    np.ndarray, "cells 3 3"
]  # Of each corner, on those of the triangle it is cut from.

# In wavelengths. Vertices in a smaller cube become one, so a finer mesh costs no more.
_FINEST = 1 / 8
_MOST_SAG = 1 / 50  # Its echo's phase then ripples by under 0.1 rad.
_LONGEST = 16  # It bounds the size of the tables, and has no part in the result.
_SMOOTHING_ROUNDS = 2  # Of the curvature, which a scan's noise would swamp.


@dataclass(frozen=True, eq=False)
class Panels(Batch):
    """Flat triangles, each with the smooth surface at it.

    Attributes:
        corners: [m], anticlockwise from outside.
        normals: The smooth surface's at those corners.
        curvature: The matrix whose quadratic form is that [1/m] along a unit tangent.
        origin: The drawn triangle.
        is_closed: Whether its surface has no rim, so that no wave gets to its inner side freely.
        has_edge: Whether it lies along a rim or a sharp edge.
        has_fold: Whether that edge is hollow, from a side that waves can reach.
    """

    corners: Float32[np.ndarray, "panels 3 3"]
    normals: Float32[np.ndarray, "panels 3 3"]
    curvature: Float32[np.ndarray, "panels 3 3"]
    origin: Int[np.ndarray, " panels"]
    is_closed: Bool[np.ndarray, " panels"]
    has_edge: Bool[np.ndarray, " panels"]
    has_fold: Bool[np.ndarray, " panels"]

    @classmethod
    def from_corners(
        cls, corners: Corners, piece: Int[np.ndarray, " triangles"], wavelength: float
    ) -> Self:
        """Those of drawn triangles [m], each of which belongs to a connected `piece`."""
        # The cubes move with the mesh, so that a shift changes nothing else.
        cubes = np.rint((corners - corners[0, 0]) / (_FINEST * wavelength)).astype(np.int64)
        skin = Skin(corners, hash_rows(cubes) + piece[:, None])
        smooth_seams = skin.seams[:, skin.find_smooth_seams()]
        fan = _label_fans(smooth_seams, len(skin))
        normals = _average_normals(skin, fan)
        sags = _measure_sags(skin, normals)
        curvatures = _measure_curvatures(skin, normals, fan)

        for_sag = np.sqrt(norm(sags) / (_MOST_SAG * wavelength))
        parent, weights = cut(np.maximum(for_sag, norm(skin.spans) / (_LONGEST * wavelength)))
        sags = sags.astype(np.float32)[parent]
        bulges = _bulge(weights, sags)
        # A flat panel is best at the mean height of its patch, and not through its corners.
        at_middles = _bulge((weights + np.roll(weights, 1, axis=1)) / 2, sags)
        bulges += (at_middles - bulges).mean(axis=1, keepdims=True)
        is_edge = np.ones(3 * len(skin), bool)
        is_edge[smooth_seams] = False
        is_fold = np.zeros(3 * len(skin), bool)
        is_fold[skin.seams[:, skin.find_folds()]] = True
        # A corner lies on a side if it has none of the opposite vertex.
        on_side = np.roll((weights == 0).sum(axis=1) > 1, 1, axis=1)
        return cls(
            corners=(weights.astype(float) @ skin.corners[parent] + bulges).astype(np.float32),
            normals=unit(weights @ normals.astype(np.float32)[parent]),
            curvature=np.einsum("pk,pkij->pij", weights.mean(axis=1), curvatures[parent]),
            origin=skin.origin[parent],
            is_closed=skin.is_closed[parent],
            has_edge=(on_side & is_edge.reshape(-1, 3)[parent]).sum(axis=1) > 0,
            has_fold=(on_side & is_fold.reshape(-1, 3)[parent]).sum(axis=1) > 0,
        )

    def cut(self, longest: Float64[np.ndarray, " panels"]) -> tuple[Int[np.ndarray, " n"], Self]:
        """The same in cells whose sides are about `longest` [m] at most, and each one's panel."""
        spans = np.roll(self.corners, -1, axis=1) - self.corners
        parent, weights = cut(norm(spans) / longest[:, None])
        cells = self[parent]
        return parent, replace(
            cells, corners=weights @ cells.corners, normals=unit(weights @ cells.normals)
        )


def cut(needed: PerSide) -> tuple[Int[np.ndarray, " cells"], Weights]:
    """Cut triangles so that each side has the `needed` number of pieces. Return each cell's.

    Rows run parallel to the side that needs fewest, so a sliver is not cut across.
    """
    needed = np.maximum(np.ceil(needed), 1).astype(int)
    base = needed.argmin(axis=1)
    rows = needed.max(axis=1)
    parent, row = expand_ranges(0 * rows, rows)
    columns = -(-needed.min(axis=1)[parent] * (row + 1) // rows[parent])
    # Each column has two triangles, except in the row at the tip.
    strip, place = expand_ranges(0 * row, columns * np.where(row, 2, 1))
    parent, row, columns = parent[strip], row[strip], columns[strip]
    is_second, column = np.divmod(place, columns)
    down = (row[:, None] + np.array([[0, 1, 1], [0, 1, 0]])[is_second]) / rows[parent, None]
    across = (column[:, None] + np.array([[0, 0, 1], [0, 1, 1]])[is_second]) / columns[:, None]
    weights = np.stack([down * (1 - across), down * across, 1 - down], axis=-1, dtype=np.float32)
    order = (np.arange(3) - base[parent, None]) % 3
    return parent, np.take_along_axis(weights, order[:, None], axis=2)


def _bulge(weights: Weights, sags: Float32[np.ndarray, "cells 3 3"]) -> Weights:
    """How far [m] the patch lies from its triangle, at the points that have these `weights`."""
    return 4 * weights * np.roll(weights, -1, axis=2) @ sags


def _label_fans(smooth_seams: Int[np.ndarray, "2 seams"], count: int) -> Int[np.ndarray, "count 3"]:
    """A label for the corners that share a normal: those at one vertex, with no edge between."""
    ends = smooth_seams // 3 * 3 + (smooth_seams + 1) % 3
    pairs = [smooth_seams[0], ends[1]], [ends[0], smooth_seams[1]]
    return label_components(np.hstack(pairs), 3 * count).reshape(count, 3)


def _average_normals(skin: Skin, fan: Int[np.ndarray, "triangles 3"]) -> Corners:
    """At each corner, with Max's weights (1999), which are exact on a sphere."""
    squares = dot(skin.spans, skin.spans)
    weights = skin.area[:, None] / (squares * np.roll(squares, 1, axis=1))
    parts = skin.normal[:, None] * weights[..., None]
    return unit(sum_by_label(fan.ravel(), parts.reshape(-1, 3)))[fan]


def _measure_sags(skin: Skin, normals: Corners) -> Corners:
    """How far [m] the middle of each side bulges. Both sides of a seam take the larger."""
    ends = normals, np.roll(normals, -1, axis=1)
    start, end = (normal * dot(skin.spans, normal)[..., None] for normal in ends)
    sags = ((end - start) / 8).reshape(-1, 3)
    first, second = sags[skin.seams]
    sags[skin.seams] = np.where((norm(first) > norm(second))[:, None], first, second)
    return sags.reshape(-1, 3, 3)


def _measure_curvatures(
    skin: Skin, normals: Corners, fan: Int[np.ndarray, "triangles 3"]
) -> Float32[np.ndarray, "triangles corners 3 3"]:
    """At each corner, the second fundamental form [1/m] that fits the turn of the normals."""
    turns = dot(np.roll(normals, -1, axis=1) - normals, skin.spans)
    # The gradients of the barycentric weights.
    opposite = np.roll(skin.spans, -1, axis=1)
    slopes = cross(skin.normal[:, None], opposite) / (2 * skin.area[:, None, None])
    form = -outer(slopes * turns[..., None], np.roll(slopes, -1, axis=1)).sum(axis=1)
    form = (form + form.mT).reshape(-1, 9) / 2
    for _ in range(_SMOOTHING_ROUNDS):
        at_corners = average_by_label(fan.ravel(), form.repeat(3, axis=0), skin.area.repeat(3))
        at_corners = at_corners.astype(np.float32)[fan]
        form = at_corners.mean(axis=1)
    return at_corners.reshape(-1, 3, 3, 3)
