"""Small scenes whose true field is known, along a line of elements at x = 0."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float64
from matplotlib.path import Path as Polygon
from scipy.constants import epsilon_0
from scipy.spatial import ConvexHull

from . import solvers
from .solvers import Field, Points

FREQUENCY = 28e9  # Hz
WAVENUMBER = solvers.compute_wavenumber(FREQUENCY)
LINE = 1j * np.linspace(-0.5, 0.5, 128)  # m, as x + jy
_ANTENNA = 5 + 0j
_HALF_HEIGHT = 25.0  # m. The ends of a prism are then too far away to matter.
# ITU-R P.2040, table 3: the permittivity, and c and d of the conductivity c·(f/GHz)^d [S/m].
_MATERIALS = {"concrete": (5.24, 0.0462, 0.7822), "plasterboard": (2.73, 0.0085, 0.9395)}


@dataclass(frozen=True)
class WaveScene:
    """Flat convex faces of one ITU material, an antenna at x + jy [m], and the field on `LINE`."""

    faces: list[Float64[np.ndarray, "corners 3"]]  # m
    solve: Callable[[], Field]
    tx: complex = _ANTENNA
    material: str = "metal"
    polarization: str = "V"
    los: bool = True
    frequency: float = FREQUENCY  # Hz
    thickness: float | None = None  # m, of the material. Only then do rays pass through it.
    max_depth: int = 3

    @property
    def wavenumber(self) -> float:
        """[rad/m]"""
        return solvers.compute_wavenumber(self.frequency)


def compute_permittivity(material: str, frequency: float) -> complex:
    """The complex relative permittivity at `frequency` [Hz]."""
    real, factor, exponent = _MATERIALS[material]
    conductivity = factor * (frequency / 1e9) ** exponent
    return real - 1j * conductivity / (2 * np.pi * frequency * epsilon_0)


def make_polygon(centre: complex, radius: float, sides: int, angle: float = 0.0) -> Points:
    """The corners of a regular polygon, with the first one again at the end."""
    return centre + radius * np.exp(
        1j * (angle + 2 * np.pi * (np.arange(sides + 1) % sides) / sides)
    )


def make_square(centre: complex, side: float, angle: float = 0.0) -> Points:
    return make_polygon(centre, side / np.sqrt(2), 4, angle + np.pi / 4)


def raise_walls(
    *outlines: Points, half_height: float = _HALF_HEIGHT
) -> list[Float64[np.ndarray, "4 3"]]:
    heights = half_height * np.array([-1, -1, 1, 1])
    feet = [outline[[k, k + 1, k + 1, k]] for outline in outlines for k in range(len(outline) - 1)]
    return [np.column_stack([foot.real, foot.imag, heights]) for foot in feet]


def make_prisms(
    *outlines: Points, tx: complex = _ANTENNA, frequency: float = FREQUENCY
) -> WaveScene:
    wavenumber = solvers.compute_wavenumber(frequency)
    solve = partial(solvers.solve_prisms, outlines, tx, LINE, wavenumber)
    return WaveScene(raise_walls(*outlines), solve, tx, frequency=frequency)


def make_column(
    centre: complex, radius: float, facets: int, material: str = "metal", polarization: str = "V"
) -> WaveScene:
    """The truth is the smooth column that the facets stand for."""
    permittivity = None if material == "metal" else compute_permittivity(material, FREQUENCY)
    ends = _ANTENNA - centre, LINE - centre
    solve = partial(solvers.solve_column, radius, *ends, WAVENUMBER, polarization, permittivity)
    faces = raise_walls(make_polygon(centre, radius, facets))
    return WaveScene(faces, solve, material=material, polarization=polarization)


def make_rounded_square(centre: complex, side: float, radius: float, facets: int) -> Points:
    """A square's outline, with so many facets on each of its rounded corners."""
    arc = (side / 2 - radius) * (1 + 1j) + radius * np.exp(
        0.5j * np.pi * np.linspace(0, 1, facets + 1)
    )
    outline = centre + np.outer(1j ** np.arange(4), arc).ravel() * np.exp(0.3j)
    return np.append(outline, outline[0])


def triangulate_sphere(corners: int) -> Float64[np.ndarray, "triangles 3 3"]:
    """The unit sphere, as a mesh that joins the points of a Fibonacci lattice."""
    z = 1 - (2 * np.arange(corners) + 1) / corners
    ring = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(corners))
    points = np.column_stack([ring.real, ring.imag, z])
    return points[ConvexHull(points).simplices]


def make_sphere(centre: complex, radius: float, corners: int) -> WaveScene:
    """The truth is the smooth sphere."""
    faces = triangulate_sphere(corners) * radius + [centre.real, centre.imag, 0]
    solve = partial(solvers.solve_sphere, radius, _ANTENNA - centre, LINE - centre, WAVENUMBER)
    return WaveScene(list(faces), solve)


def make_plate(x: float, outline: Points, reflects: bool) -> WaveScene:
    """A plate with the corners y + jz. It either `reflects` an antenna, or shades the line."""
    tx = 0.4 - 0.15j if reflects else _ANTENNA
    corners = outline[:-1]

    def solve() -> Field:
        scattered = solvers.scatter_off_plate(x, corners, tx, LINE, WAVENUMBER)
        return (
            scattered if reflects else scattered + solvers.compute_free_field(tx, LINE, WAVENUMBER)
        )

    face = np.column_stack([np.full(len(corners), x), corners.real, corners.imag])
    return WaveScene([face], solve, tx, los=not reflects)


def make_wall(
    material: str, depth: float, angle: float, frequency: float = FREQUENCY, faces: int = 2
) -> WaveScene:
    """An endless wall halfway to the antenna, turned by `angle` [rad], with one or both `faces`."""
    normal = np.exp(1j * angle)
    along = np.array([-100j, 100j])
    lines = [_ANTENNA / 2 + normal * (k * depth + along) for k in range(faces)]
    permittivity = compute_permittivity(material, frequency)
    wavenumber = solvers.compute_wavenumber(frequency)
    solve = partial(solvers.solve_slab, permittivity, depth, normal, _ANTENNA, LINE, wavenumber)
    return WaveScene(
        raise_walls(*lines), solve, material=material, frequency=frequency, thickness=depth
    )


def make_room(depth: float = 0.0125, layers: int = 3, frequency: float = 3.5e9) -> WaveScene:
    """A room of plasterboard around the line, 1.5 by 1.3 m, with the antenna outside its doorway.

    Its walls are drawn with all their faces. The truth cuts their `depth` [m] into `layers`.
    """
    inner = np.array([1.2 + 0.45j, 1.2 + 0.65j, -0.3 + 0.65j, -0.3 - 0.65j, 1.2 - 0.65j, 1.2])
    outer = inner + depth * np.array([1, 1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1])
    outline = np.concatenate([inner, outer[::-1], inner[:1]])
    tx = 3 - 0.2j

    def solve() -> Field:
        side = depth / layers
        steps = (np.arange(-1 / side, 2 / side) + 0.5) * side
        grid = (steps[:, None] + 1j * steps).ravel()
        polygon = Polygon(np.column_stack([outline.real, outline.imag]))
        cells = grid[polygon.contains_points(np.column_stack([grid.real, grid.imag]))]
        permittivity = compute_permittivity("plasterboard", frequency)
        wavenumber = solvers.compute_wavenumber(frequency)
        return solvers.solve_dielectric(cells, side, permittivity, tx, LINE, wavenumber)

    walls = {"material": "plasterboard", "frequency": frequency, "thickness": depth}
    return WaveScene(raise_walls(outline), solve, tx, max_depth=5, **walls)  # type: ignore[arg-type]


SCENES = {
    "screen": make_prisms(np.array([1.8 + 0.04j, 1.8 + 0.9j])),
    "pillar": make_prisms(make_square(2.2 - 0.07j, 0.25)),
    "behind-pillar": make_prisms(make_square(3.8 + 0.01j, 0.25, 0.04)),
    "two-screens": make_prisms(
        np.array([1.4 + 0.03j, 1.4 + 0.7j]), np.array([3.3 - 0.5j, 3.3 - 0.01j])
    ),
    "column": make_column(1.9 + 0.08j, 0.16, 96),
    "behind-column": make_column(3.8 + 0.01j, 0.16, 48),
    "concrete-column": make_column(2.1 - 0.06j, 0.2, 64, "concrete", "H"),
    "rounded-pillar": make_prisms(make_rounded_square(1.9 + 0.08j, 0.24, 0.07, 12)),
    "sphere": make_sphere(1.9 + 0.08j, 0.15, 1500),
    "behind-sphere": make_sphere(3.8 + 0.01j, 0.15, 1500),
    "small-mirror": make_plate(2.8, make_square(0.03 + 0.02j, 0.07), reflects=True),
    "disc": make_plate(2.1, make_polygon(0.015 + 0.005j, 0.14, 72), reflects=False),
    "wall": make_wall("plasterboard", 0.1, 0.5),
    "room": make_room(),
    "cabinets": make_prisms(
        make_square(1.1 + 0.55j, 0.5),
        make_square(1.9 - 0.6j, 0.6, 0.3),
        make_square(2.8 + 0.15j, 0.4, 0.8),
        make_square(3.7 + 0.9j, 0.6),
        make_square(-0.9 - 0.2j, 0.6, 0.1),
        frequency=7e9,
    ),
    "crossing": make_prisms(
        *(make_square(x + y, 2.0) for x in (0.5, 4.5) for y in (-2j, 2j)),
        tx=2.6 + 2.5j,
        frequency=3.5e9,
    ),
    # The blocks lie on their sides, so that y is the height.
    "roofs": make_prisms(
        *(make_square(x - 0.6j, 1.5) for x in (2.0, 4.5, 7.0, 9.5)), tx=12 + 0.1j, frequency=3.5e9
    ),
}
