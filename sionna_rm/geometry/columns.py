"""Columns, poles and pipes: round bodies that are closed prisms.

They are fitted as a whole, which copes with facets so narrow that rounding decides their angles.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Complex128, Float64, Int

from ..optics.geometry import norm, outer, unit
from .edges import Wedges
from .mirrors import Corners, cross_sides
from .ribs import SHARPEST_BEND, Ribs, is_round
from .welding import Seams, label_components, sum_by_label

# Bends below SHARPEST_BEND take eight facets to close a ring, and each has two triangles.
_FEWEST_TRIANGLES = 16
# A rib's radius is the mean over at least this angle [rad] to each side, which evens out rounding.
# Heuristic: a wider angle would blur a real change of curvature.
_SMOOTHING = 0.1


@dataclass(frozen=True, eq=False)
class Column:
    """A closed, convex prism with gently bent facets. Its ribs are in order around it."""

    triangles: Int[np.ndarray, " triangles"]
    centre: Float64[np.ndarray, "3"]  # m, some point inside
    wedges: Wedges
    side: Int[np.ndarray, " ribs"]  # A triangle's side that starts on the rib, and so names it.
    ribs: Ribs
    roughness: Float64[np.ndarray, " triangles"]  # m, as in `Ribs`

    def is_round(self, wavelength: float) -> bool:
        """Whether a wave of this length [m] takes it for a smooth surface."""
        radius = self.ribs.radius
        widths = np.sqrt(self.ribs.roughness * radius)
        # A flat side between rounded corners has a huge radius, and is no facet of a curve.
        # Heuristic: a true curve's radius varies by up to a factor of four.
        return bool(is_round(widths, np.minimum(radius, 4 * radius.min()), wavelength).all())

    @classmethod
    def fit(
        cls, corners: Corners, triangles: Int[np.ndarray, " n"], axes: Float64[np.ndarray, "3 3"]
    ) -> Self | None:
        """The column that `triangles` form along the last of the right-handed `axes`, or None."""
        points = corners[triangles].reshape(-1, 3)
        centre = points.mean(axis=0)
        local = (points - centre) @ axes.T
        section = local[:, 0] + 1j * local[:, 1]
        low = local[:, 2].min()
        length = local[:, 2].max() - low

        # Points that differ only by their rounding, of eight float32 steps, lie on one rib.
        rounding = 1e-6 * (np.abs(points).max() + 1)
        order = np.argsort(np.angle(section))
        begins = np.abs(section[order] - np.roll(section[order], 1)) > rounding
        count = int(begins.sum())
        if count < 3:
            return None
        rib = np.empty(len(points), int)
        rib[order] = (np.cumsum(begins) - 1) % count
        outline = np.bincount(rib, section.real) + 1j * np.bincount(rib, section.imag)
        outline /= np.bincount(rib)

        # Facet i runs anticlockwise from rib i to rib i + 1.
        chords = np.roll(outline, -1) - outline
        widths = np.abs(chords)
        bends = np.angle(chords / np.roll(chords, 1))
        # Bend × width is a second difference of three points, and so has four times their rounding.
        is_convex = (bends * widths > -4 * rounding).all() and bends.max() < SHARPEST_BEND
        area = norm(cross_sides(corners[triangles])).sum() / 2
        # The facets must fill the prism's mantle, to within a heuristic 2%.
        if not is_convex or abs(area / (widths.sum() * length) - 1) > 0.02:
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
        sides = (3 * triangles[:, None] + np.arange(3)).ravel()
        spans = np.roll(local.reshape(-1, 3, 3), -1, axis=1).reshape(-1, 3) - local
        by_slant = np.lexsort((-np.abs(unit(spans)[:, 2]), rib))
        names = sides[by_slant[np.searchsorted(rib[by_slant], np.arange(count))]]
        radius = _measure_radii(widths, bends)
        middles = origins + to_scene(chords / 2)
        ribs = replace(
            Ribs.make_zeros(count),
            radius=radius,
            roughness=np.maximum(np.roll(widths, 1), widths) ** 2 / radius,
            is_straight=np.ones(count, bool),
            first_middle=np.roll(middles, 1, axis=0),
            second_middle=middles,
        )
        return cls(
            triangles, centre, wedges, names, ribs, ribs.roughness[rib].reshape(-1, 3).mean(axis=1)
        )


def is_prism(spread: Float64[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
    """From the rising eigenvalues of Σ area·n·nᵀ. The least is zero if the normals fill a plane."""
    # Heuristic: they may leave it by about 0.01 rad, the root of this ratio.
    return spread[:, 0] < 1e-4 * spread[:, 2]


def find_columns(corners: Corners, seams: Seams) -> list[Column]:
    """All columns of a scene, at any wavelength: see `Column.is_round`."""
    is_gentle = (np.abs(seams.gap - np.pi) < SHARPEST_BEND) & (seams.faces == 2)
    pairs = np.stack([seams.first[is_gentle], seams.second[is_gentle]]) // 3
    surface = label_components(pairs, len(corners))
    across = cross_sides(corners)
    spread = sum_by_label(surface, outer(across, unit(across)))
    large = np.flatnonzero(np.bincount(surface) >= _FEWEST_TRIANGLES)
    values, vectors = np.linalg.eigh(spread[large])
    # Heuristic: normals that spread by less than about 0.14 rad within that plane are a wall's.
    may_be_column = is_prism(values) & (values[:, 1] > 0.02 * values[:, 2])

    order = np.argsort(surface, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(surface))[:-1])
    columns = []
    for number, (z, x, _) in zip(large[may_be_column], vectors[may_be_column].mT, strict=True):
        columns.append(Column.fit(corners, members[number], np.array([x, np.cross(z, x), z])))
    return [column for column in columns if column is not None]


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
