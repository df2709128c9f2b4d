"""Columns, poles and pipes: round bodies that are closed prisms.

They are fitted as a whole, which copes with facets so narrow that rounding decides their angles.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Complex128, Float64, Int

from ..optics.geometry import norm, outer, unit
from .edges import Wedges
from .facets import Facets
from .graphs import find_greatest, label_components, sum_by_label
from .mending.resolution import bound_rounding
from .mirrors import Corners, cross_sides
from .ribs import SHARPEST_BEND, Ribs, is_round

# Bends below SHARPEST_BEND take eight facets to close a ring, and each has two triangles.
_FEWEST_TRIANGLES = 16
# A rib's radius is the mean over at least this angle [rad] to each side, which evens out rounding.
# It changes only columns with over 31 sides, and blurs their curvature over 11°.
_SMOOTHING = 0.1
# A flat side between rounded corners has a huge radius, and is no facet of a curve. This cap leaves
# ellipses alone up to axes of 1.6 to 1, since their radius varies by the cube of that.
_MOST_RADIUS_RATIO = 4
# The facets must cover this share of the prism's mantle. Heuristic: a smaller one takes a column
# with a hole for whole, and a larger one refuses those with slightly uneven ends.
_LEAST_COVER = 0.98
# On a round column, normals may leave their plane by √(this/2) = 0.007 rad: a taper of 7 mm/m.
PRISM_SPREAD = 1e-4
# Normals over an arc α have the ratio α²/12, so less than 28° is a wall.
_LEAST_COLUMN_SPREAD = 0.02
# A fold is a second difference of three points, and so has four times their rounding. One below
# that is flat, provided that the column's highest is so many times as high.
_CLEAR_FOLD = 10
# With fewer sides, a column may really be a polygon. A circle's radii differ by under this factor.
_FEWEST_ON_CIRCLE = 16
_CIRCLE_RATIO = 1.2


@dataclass(frozen=True, eq=False)
class Column:
    """A closed, convex prism with gently bent facets. Its ribs are in order around it."""

    triangles: Int[np.ndarray, " triangles"]
    centre: Float64[np.ndarray, "3"]  # m, some point inside
    wedges: Wedges
    face: Int[np.ndarray, " ribs"]  # A triangle beside each rib.
    ribs: Ribs
    roughness: Float64[np.ndarray, " triangles"]  # m, as in `Ribs`
    is_circle: bool

    def smoothen(self) -> Self:
        """A circle's facets stand for the circle, at any angle. Others may be flat sides."""
        if not self.is_circle:
            return self
        ribs = replace(self.ribs, roughness=0 * self.ribs.roughness)
        return replace(self, ribs=ribs, roughness=0 * self.roughness)

    def is_round(self, wavelength: float) -> bool:
        """Whether a wave of this length [m] takes it for a smooth surface."""
        radius = self.ribs.radius
        widths = np.sqrt(self.ribs.roughness * radius)
        held = np.minimum(radius, _MOST_RADIUS_RATIO * radius.min())
        return bool(is_round(widths, held, wavelength).all())

    @classmethod
    def fit(
        cls,
        corners: Corners,
        triangles: Int[np.ndarray, " n"],
        axes: Float64[np.ndarray, "3 3"],
        reach: float,
    ) -> Self | None:
        """The column that `triangles` form along the last of the right-handed `axes`, or None.

        Points that are within `reach` [m] of each other, seen along it, lie on one rib.
        """
        points = corners[triangles].reshape(-1, 3)
        centre = points.mean(axis=0)
        local = (points - centre) @ axes.T
        section = local[:, 0] + 1j * local[:, 1]
        low = local[:, 2].min()
        length = local[:, 2].max() - low

        order = np.argsort(np.angle(section))
        begins = np.abs(section[order] - np.roll(section[order], 1)) > reach
        count = int(begins.sum())
        if count < 3:
            return None
        rib = np.empty(len(points), int)
        rib[order] = (np.cumsum(begins) - 1) % count
        outline = np.bincount(rib, section.real) + 1j * np.bincount(rib, section.imag)
        outline /= np.bincount(rib)
        rounding = max(bound_rounding(points).max(), np.abs(section - outline[rib]).max())

        _, widths, bends = _measure_outline(outline)
        folds = bends * np.minimum(widths, np.roll(widths, 1))
        if folds.max() > _CLEAR_FOLD * 4 * rounding:
            # A facet that is cut lengthwise is still one.
            is_rib = np.abs(folds) > 4 * rounding
            outline = outline[is_rib]
            if (count := len(outline)) < 3:
                return None
            rib = ((np.cumsum(is_rib) - 1) % count)[rib]
        chords, widths, bends = _measure_outline(outline)
        is_convex = (bends * widths > -4 * rounding).all() and bends.max() < SHARPEST_BEND
        area = norm(cross_sides(corners[triangles])).sum() / 2
        if not is_convex or area < _LEAST_COVER * widths.sum() * length:
            return None

        def to_scene(values: Complex128[np.ndarray, " ribs"]) -> Float64[np.ndarray, "ribs 3"]:
            return np.column_stack([values.real, values.imag]) @ axes[:2]

        normals = to_scene(-1j * chords / widths)
        origins = centre + to_scene(outline) + low * axes[2]
        wedges = Wedges(
            origins,
            np.tile(axes[2], (count, 1)),
            np.full(count, length),
            np.roll(normals, 1, axis=0),
            normals,
            np.zeros(count, bool),
        )
        face = triangles[np.unique(rib, return_index=True)[1] // 3]
        radius = _measure_radii(widths, bends)
        middles = origins + to_scene(chords / 2)
        is_circle = count >= _FEWEST_ON_CIRCLE and radius.max() < _CIRCLE_RATIO * radius.min()
        ribs = replace(
            Ribs.make_zeros(count),
            radius=radius,
            roughness=np.maximum(np.roll(widths, 1), widths) ** 2 / radius,
            is_straight=np.ones(count, bool),
            first_middle=np.roll(middles, 1, axis=0),
            second_middle=middles,
        )
        roughness = ribs.roughness[rib].reshape(-1, 3).mean(axis=1)
        return cls(triangles, centre, wedges, face, ribs, roughness, bool(is_circle))


def find_columns(
    corners: Corners,
    facets: Facets,
    edges: Wedges,
    faces: Int[np.ndarray, "2 edges"],
    material: Int[np.ndarray, " triangles"],
    reach: float,
) -> list[Column]:
    """Those of one `material` among triangles whose `edges` lie between the `faces`.

    `reach` [m] is that of `Column.fit`.
    """
    pairs = facets.of_triangle[faces[:, edges.bends < SHARPEST_BEND]]
    surface = label_components(pairs, len(facets.area))[facets.of_triangle]
    is_uniform = find_greatest(surface, material) == -find_greatest(surface, -material)
    across = cross_sides(corners)
    spread = sum_by_label(surface, outer(across, unit(across)))
    large = np.flatnonzero(is_uniform & (np.bincount(surface) >= _FEWEST_TRIANGLES))
    # The least eigenvalue of Σ area·n·nᵀ is zero if the normals fill a plane.
    values, vectors = np.linalg.eigh(spread[large])
    may_be_column = values[:, 0] < PRISM_SPREAD * values[:, 2]
    may_be_column &= values[:, 1] > _LEAST_COLUMN_SPREAD * values[:, 2]

    order = np.argsort(surface, kind="stable")
    firsts = np.append(0, np.cumsum(np.bincount(surface)))
    columns = []
    for number, (z, x, _) in zip(large[may_be_column], vectors[may_be_column].mT, strict=True):
        members = order[firsts[number] : firsts[number + 1]]
        columns.append(Column.fit(corners, members, np.array([x, np.cross(z, x), z]), reach))
    return [column for column in columns if column is not None]


def _measure_outline(outline: Complex128[np.ndarray, " ribs"]) -> tuple[np.ndarray, ...]:
    """The chord [m] from each rib anticlockwise to the next, its width, and the bend [rad]."""
    chords = np.roll(outline, -1) - outline
    return chords, np.abs(chords), np.angle(chords * np.roll(chords, 1).conj())


def _measure_radii(
    widths: Float64[np.ndarray, " ribs"], bends: Float64[np.ndarray, " ribs"]
) -> Float64[np.ndarray, " ribs"]:
    """The radius of curvature [m] at each rib: the arc ds over the turn dθ of the normal."""
    facet_angle = np.maximum.accumulate(np.cumsum(bends))
    facet_arc = np.cumsum(widths) - widths / 2
    laps = np.array([[-1], [0], [1]])
    angles = (facet_angle + 2 * np.pi * laps).ravel()
    arcs = (facet_arc + widths.sum() * laps).ravel()
    rib_angle = facet_angle - bends / 2
    half = np.maximum(bends / 2, _SMOOTHING)
    ahead = np.interp(rib_angle + half, angles, arcs)
    behind = np.interp(rib_angle - half, angles, arcs)
    return (ahead - behind) / (2 * half)
