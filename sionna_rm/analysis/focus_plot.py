"""A focus map, drawn with the walls that its plane cuts."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from ..optics import checks
from .plots import ensure_axes, escape_text
from .scenery import Triangles, find_triangles_near

if TYPE_CHECKING:
    from sionna.rt import Scene

    from ..traces.surfaces.cascade import Cascade

Vector = Float[np.ndarray, " 3"]
# The colours end below the few brightest points, which lie right beside an antenna.
_TOP_PERCENTILE = 99.9


def plot_focus_map(
    points: ArrayLike,
    power: ArrayLike,
    scene: "Scene | None" = None,
    *,
    cascade: "Cascade | None" = None,
    range_db: float = 30.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw received power in dB over a plane, seen along the axis nearest to its normal.

    Args:
        points: The grid [m] that was given to `focus_map`, [rows, columns, 3].
        power: The power [W] that it returned, [rows, columns].
        scene: If given, its devices are drawn, and the walls that the plane cuts.
        cascade: If given, its surface is drawn.
        range_db: The span of the colours [dB].
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    grid = checks.as_finite("points", points, None, None, 3)
    values = checks.as_finite("power", power, *grid.shape[:2])
    span = checks.as_positive("range_db", range_db)
    if (values < 0).any():
        raise ValueError("power must be in W, as focus_map gives it, and not in dB")
    origin = grid[0, 0]
    normal = np.cross(grid[-1, 0] - origin, grid[0, -1] - origin)
    size = np.linalg.norm(normal)
    if not size or np.abs((grid - origin) @ normal).max() > 1e-3 * size**1.5:
        raise ValueError("points must be a grid that spans a plane, [rows, columns, 3]")
    axes = np.delete(np.arange(3), np.abs(normal).argmax())

    ax = ensure_axes(ax)
    decibels = 10 * np.log10(np.maximum(values, 1e-30))
    top = np.percentile(decibels[values > 0], _TOP_PERCENTILE) if values.any() else 0.0
    x, y = np.moveaxis(grid[..., axes], 2, 0)
    mesh = ax.pcolormesh(x, y, decibels, cmap="inferno", vmin=top - span, vmax=top, rasterized=True)
    bar = ax.inset_axes((1.02, 0, 0.025, 1))
    ax.figure.colorbar(mesh, cax=bar, label="Received power [dBW]")
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), aspect="equal")
    ax.set(xlabel=f"{'xyz'[axes[0]]} [m]", ylabel=f"{'xyz'[axes[1]]} [m]")
    if scene is not None:
        cuts = _intersect(find_triangles_near(scene, grid.reshape(-1, 3)), origin, normal)
        ax.add_collection(LineCollection(list(cuts[..., axes]), colors="0.85", linewidths=2))
        for devices, marker in ((scene.transmitters, "^"), (scene.receivers, "o")):
            for name, device in devices.items():
                position = checks.as_points(name, device.position)[0, axes]
                ax.plot(*position, marker, color="white", fillstyle="none", markersize=9)
                _add_label(ax, name, position)
    if cascade is not None:
        rim = cascade.cell_positions[[0, 0, -1, -1, 0], [0, -1, -1, 0, 0]][:, axes]
        ax.plot(*rim.T, color="cyan", linewidth=4)
        _add_label(ax, "surface", rim[:4].mean(axis=0))
    return ax


def _add_label(ax: Axes, text: str, position: Float[np.ndarray, " 2"]) -> None:
    """Write `text` beside `position`, on the side where the picture has more room."""
    right, up = position < np.mean([ax.get_xlim(), ax.get_ylim()], axis=1)
    ax.annotate(
        escape_text(text),
        tuple(position),
        (8 if right else -8, 8 if up else -8),
        textcoords="offset points",
        ha="left" if right else "right",
        va="bottom" if up else "top",
        color="white",
        path_effects=[withStroke(linewidth=2, foreground="black")],
    )


def _intersect(corners: Triangles, origin: Vector, normal: Vector) -> Float[np.ndarray, "n 2 3"]:
    """The segments [m] in which the plane through `origin` cuts triangles."""
    heights = (corners - origin) @ normal
    ends = np.roll(corners, 1, axis=1)
    end_heights = np.roll(heights, 1, axis=1)
    # Two of a triangle's sides cross the plane, or none.
    crossing = (heights > 0) != (end_heights > 0)
    share = heights[crossing] / (heights - end_heights)[crossing]
    return (corners[crossing] + share[:, None] * (ends - corners)[crossing]).reshape(-1, 2, 3)
