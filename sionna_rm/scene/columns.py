"""Columns, poles and pipes: rings of facets that a wave cannot tell from a smooth surface.

The wave that such a column reflects, or that creeps round it, is carried by one of its *ribs*, the
lines along its axis at which two facets meet. `routes.solving.fock` has the wave's coefficient.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Complex128, Float64, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..optics.batch import Batch
from ..optics.geometry import norm, outer, unit
from .edges import Wedges
from .mirrors import Corners, cross_sides
from .welding import Seams

# Facets that meet at a sharper angle [rad] than a heptagon's form no smooth surface.
SHARPEST_BEND = 0.85
# A surface is smooth up to this width × bend of its facets, in wavelengths. They then depart from
# it by an eighth of that.
ROUGHEST = 0.75
# Fock's theory needs a circumference of a few wavelengths.
_LEAST_CIRCUMFERENCE = 2.0
_FEWEST_TRIANGLES = 16
# A rib's radius is the mean over at least this angle [rad] to each side, which evens out rounding.
_SMOOTHING = 0.1


@dataclass(frozen=True, eq=False)
class Ribs(Batch):
    """The ribs of one column, in order around it."""

    wedges: Wedges
    side: Int[np.ndarray, " ribs"]  # A triangle's side that starts on the rib, and so names it.
    radius: Float64[np.ndarray, " ribs"]  # m, of the surface's curvature
    widths: Float64[np.ndarray, "ribs 2"]  # m, of the first and of the second face


@dataclass(frozen=True, eq=False)
class Column:
    """A closed, convex prism with gently bent facets."""

    triangles: Int[np.ndarray, " triangles"]
    centre: Float64[np.ndarray, "3"]  # m, some point inside
    ribs: Ribs

    def is_smooth(self, wavelength: float) -> bool:
        """Whether a wave of this length [m] takes it for a round surface."""
        widths = self.ribs.widths.max(axis=1)
        is_fine = (widths**2 / self.ribs.radius).max() <= ROUGHEST * wavelength
        return bool(is_fine and widths.sum() >= _LEAST_CIRCUMFERENCE * wavelength)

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

        # Points that differ only by their rounding lie on one rib.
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
        is_convex = (bends * widths > -4 * rounding).all() and bends.max() < SHARPEST_BEND
        area = norm(cross_sides(corners[triangles])).sum() / 2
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
        both_widths = np.column_stack([np.roll(widths, 1), widths])
        ribs = Ribs(wedges, names, _measure_radii(widths, bends), both_widths)
        return cls(triangles, centre, ribs)


def find_columns(corners: Corners, seams: Seams) -> list[Column]:
    """All columns of a scene, at any wavelength: see `Column.is_smooth`."""
    is_gentle = (np.abs(seams.gap - np.pi) < SHARPEST_BEND) & (seams.faces == 2)
    pairs = seams.first[is_gentle] // 3, seams.second[is_gentle] // 3
    graph = coo_array((np.ones(len(pairs[0])), pairs), shape=(len(corners),) * 2)
    count, surface = connected_components(graph, directed=False)

    # A prism's normals fill one plane, so the least eigenvalue of Σ area·n·nᵀ is zero.
    across = cross_sides(corners)
    spread = np.zeros((count, 3, 3))
    np.add.at(spread, surface, outer(across, unit(across)))
    large = np.flatnonzero(np.bincount(surface) >= _FEWEST_TRIANGLES)
    values, vectors = np.linalg.eigh(spread[large])
    is_prism = (values[:, 0] < 1e-4 * values[:, 2]) & (values[:, 1] > 0.02 * values[:, 2])

    order = np.argsort(surface, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(surface))[:-1])
    columns = []
    for number, (z, x, _) in zip(large[is_prism], vectors[is_prism].mT, strict=True):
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
