"""What `dataset` prints, and its map."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ...formats.dataset_file import MISPLACED, NO_PATHS, Layout, size_text
from ...optics.geometry import norm

_DYNAMIC_RANGE_DB = 60
_MOST_SHOWN = 200_000


def size_line(layout: Layout) -> str:
    each = f" for each of {layout.transmitters} transmitters" if layout.transmitters > 1 else ""
    return f"h has the shape {list(layout.shape)}{each}: about {size_text(layout.bytes)} on disk."


def status_line(status: np.ndarray) -> str:
    """`status` is [receivers, transmitters]."""
    links = f", {status.size} links" if status.shape[1] > 1 else ""
    return (
        f"{len(status)} receivers{links}. {(status == NO_PATHS).sum()} have no paths (zeros), and "
        f"{(status == MISPLACED).sum()} cross a surface or touch the transmitter (NaN)."
    )


def gain_map(users: np.ndarray, gains: np.ndarray, tx: np.ndarray, triangles: np.ndarray) -> Figure:
    """Users [n, 3] in m by the best of their `gains` [n, transmitters], seen from above."""
    figure = Figure(figsize=(9, 8), layout="constrained")
    ax: Any = figure.subplots()
    _draw_buildings(ax, triangles, users)
    points = np.vstack([users, tx])[:, :2]
    low, high = points.min(axis=0), points.max(axis=0)
    middle, half = (low + high) / 2, 0.55 * max((high - low).max(), 10.0)
    (left, bottom), (right, top) = middle - half, middle + half

    shown = np.random.default_rng(0).permutation(len(users))[:_MOST_SHOWN]
    users, best = users[shown], np.fmax.reduce(gains[shown], axis=1)
    area = float(np.clip(60_000 / len(users), 1, 60))
    for group, colour, label in (
        (best == 0, "rosybrown", "No paths"),
        (np.isnan(best), "m", "Misplaced"),
    ):
        if group.any():
            ax.scatter(*users[group, :2].T, s=area / 2, c=colour, marker="x", lw=0.6, label=label)
    if (served := best > 0).any():
        decibels = 10 * np.log10(best[served])
        least = max(decibels.min(), decibels.max() - _DYNAMIC_RANGE_DB)
        dots = ax.scatter(*users[served, :2].T, s=area, c=decibels, vmin=least, linewidths=0)
        label = "Path gain [dB]" + " from the strongest transmitter" * (len(tx) > 1)
        extend = "min" if least > decibels.min() else "neither"
        figure.colorbar(dots, ax=ax, label=label, extend=extend, shrink=0.8)
    ax.plot(*tx[:, :2].T, "^", color="tab:red", mec="white", markersize=11, label="Transmitter")
    for index, position in enumerate(tx[:, :2] if len(tx) > 1 else []):
        ax.annotate(str(index), position, (8, 4), textcoords="offset points", color="k")
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel="x [m]", ylabel="y [m]", aspect="equal")
    legend: Any = figure.legend(loc="outside lower center", ncols=3, frameon=False)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([30])
    return figure


def _draw_buildings(ax: Any, triangles: np.ndarray, users: np.ndarray) -> None:
    # What lies lower than the nearest user is taken for ground, which would cover everything.
    nearest = KDTree(users[:, :2]).query(triangles[..., :2].mean(axis=1))[1]
    triangles = triangles[triangles[..., 2].max(axis=1) > users[nearest, 2]]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    upright = np.abs(normals[:, 2]) < 0.1 * norm(normals)
    # Walls go on top, so that rooms show through their ceiling.
    for part, colour in ((~upright, "0.86"), (upright, "0.65")):
        ax.add_collection(PolyCollection(list(triangles[part, :, :2]), color=colour, lw=0.6))
