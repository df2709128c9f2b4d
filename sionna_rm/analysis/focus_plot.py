"""A focus map, drawn with the walls that its plane cuts."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from ..optics import checks
from .plots import given_or_new, literal
from .scenery import triangles_near

if TYPE_CHECKING:
    from sionna.rt import Scene

    from ..traces.surfaces.cascade import Cascade

# The colours end below the few brightest points, which lie right beside an antenna.
_TOP_PERCENTILE = 99.9


def plot_focus_map(
    points: ArrayLike,
    power: ArrayLike,
    scene: "Scene | None" = None,
    *,
    cascade: "Cascade | None" = None,
    range_db: float = 30.0,
    ax: Any = None,
) -> Any:
    """`power` [W], [rows, columns], in dB over the plane of `points` [m], [rows, columns, 3].

    The view is along the axis nearest the plane's normal. It shows the walls of `scene` that the
    plane cuts, its devices, and the surface of `cascade`. The colours span `range_db`. Draws on
    the Matplotlib axes given, or on new ones, and returns them.
    """
    places = checks.finite_array("points", points, None, None, 3)
    values = checks.finite_array("power", power, *places.shape[:2])
    span = checks.positive("range_db", range_db)
    if (values < 0).any():
        raise ValueError("power must be in W, as focus_map gives it, and not in dB")
    origin = places[0, 0]
    normal = np.cross(places[-1, 0] - origin, places[0, -1] - origin)
    size = np.linalg.norm(normal)
    if not size or np.abs((places - origin) @ normal).max() > 1e-3 * size**1.5:
        raise ValueError("points must be a grid that spans a plane, [rows, columns, 3]")
    shown = np.delete(np.arange(3), np.abs(normal).argmax())

    ax, decibels = given_or_new(ax), 10 * np.log10(np.maximum(values, 1e-30))
    top = np.percentile(decibels[values > 0], _TOP_PERCENTILE) if values.any() else 0.0
    x, y = np.moveaxis(places[..., shown], 2, 0)
    mesh = ax.pcolormesh(x, y, decibels, cmap="inferno", vmin=top - span, vmax=top, rasterized=True)
    bar = ax.inset_axes((1.02, 0, 0.025, 1))
    ax.figure.colorbar(mesh, cax=bar, label="Received power [dBW]")
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), aspect="equal")
    ax.set(xlabel=f"{'xyz'[shown[0]]} [m]", ylabel=f"{'xyz'[shown[1]]} [m]")
    if scene is not None:
        cuts = _section(triangles_near(scene, places.reshape(-1, 3)), origin, normal)
        ax.add_collection(LineCollection(list(cuts[..., shown]), colors="0.85", linewidths=2))
        for devices, marker in ((scene.transmitters, "^"), (scene.receivers, "o")):
            for name, device in devices.items():
                position = checks.points(name, device.position)[0, shown]
                ax.plot(*position, marker, color="white", fillstyle="none", markersize=9)
                _label(ax, name, position)
    if cascade is not None:
        rim = cascade.cell_positions[[0, 0, -1, -1, 0], [0, -1, -1, 0, 0]][:, shown]
        ax.plot(*rim.T, color="cyan", linewidth=4)
        _label(ax, "surface", rim[:4].mean(axis=0))
    return ax


def _label(ax: Any, text: str, position: np.ndarray) -> None:
    """Beside `position`, on the side where the picture has more room."""
    right, up = position < np.mean([ax.get_xlim(), ax.get_ylim()], axis=1)
    ax.annotate(
        literal(text),
        position,
        (8 if right else -8, 8 if up else -8),
        textcoords="offset points",
        ha="left" if right else "right",
        va="bottom" if up else "top",
        color="white",
        path_effects=[withStroke(linewidth=2, foreground="black")],
    )


def _section(triangles: np.ndarray, origin: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The segments [n, 2, 3] in which a plane cuts `triangles` [m, 3, 3]."""
    heights = (triangles - origin) @ normal
    ends, end_heights = np.roll(triangles, 1, axis=1), np.roll(heights, 1, axis=1)
    # A triangle has two such sides, or none.
    crossing = (heights > 0) != (end_heights > 0)
    share = heights[crossing] / (heights - end_heights)[crossing]
    return (triangles[crossing] + share[:, None] * (ends - triangles)[crossing]).reshape(-1, 2, 3)
