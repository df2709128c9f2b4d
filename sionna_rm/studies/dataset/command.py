"""`dataset`, from its flags to its messages, its map and its file."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ...formats.dataset_file import MISPLACED, NO_PATHS, format_size, read_per_link
from ...optics.geometry import norm
from ..shared.command import Flags, open_runner, save_figure, say
from ..shared.settings import SCENES, read_study
from .matlab import convert_to_matlab
from .settings import DatasetStudy, Vectors
from .study import Dataset

# Choices of style: a wider range washes out the colours, and more dots only cover each other.
_MAP_RANGE_DB = 60
_MOST_USERS_SHOWN = 200_000


def run_dataset(flags: Flags) -> None:
    """Write the dataset and its map, and print the size and the receivers' status."""
    file = flags["study"] or SCENES / "dataset.toml"
    study = read_study(DatasetStudy, file, {"model": flags["model"]})
    with open_runner(flags) as runner:
        dataset = Dataset(study, runner, runner.folder / "dataset.h5")
        layout = dataset.layout
        each = f" for each of {layout.transmitters} transmitters" if layout.transmitters > 1 else ""
        size = format_size(layout.bytes)
        say(f"h has the shape {list(layout.shape)}{each}: about {size} on disk.")
        for folder in dataset.draft.find_others():
            say(f"An unfinished dataset with other settings is in {folder}. Delete it if unwanted.")
        dataset.write()
        status = read_per_link(dataset.path, "status")
        links = f", {status.size} links" if layout.transmitters > 1 else ""
        say(
            f"{len(status)} receivers{links}. {(status == NO_PATHS).sum()} have no paths (zeros), "
            f"and {(status == MISPLACED).sum()} cross a surface or touch the transmitter (NaN)."
        )
        if flags["mat"]:
            convert_to_matlab(dataset.path, dataset.path.with_suffix(".mat"))
            say("dataset.mat has h(rx, rx antenna, tx, tx antenna, 1, frequency).")
        save_figure(_draw_map(dataset), runner.folder / "dataset.png")


def _draw_map(dataset: Dataset) -> Figure:
    """The users from above, coloured by the path gain from their strongest transmitter."""
    users = dataset.users.positions
    tx = dataset.site.tx_positions
    figure = Figure(figsize=(9, 8), layout="constrained")
    ax = figure.add_subplot()
    _draw_buildings(ax, dataset.surroundings["triangles"], users)
    points = np.vstack([users, tx])[:, :2]
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    half_width = 0.55 * max(np.ptp(points, axis=0).max(), 10.0)
    x_limits, y_limits = middle[:, None] + [-half_width, half_width]

    shown = np.random.default_rng(0).permutation(len(users))[:_MOST_USERS_SHOWN]
    x, y, _ = users[shown].T
    gain = np.fmax.reduce(read_per_link(dataset.path, "path_gain")[shown], axis=1)
    area = float(np.clip(60_000 / len(shown), 1, 60))
    unserved = [(gain == 0, "rosybrown", "No paths"), (np.isnan(gain), "m", "Misplaced")]
    for group, colour, label in unserved:
        if group.any():
            ax.scatter(x[group], y[group], s=area / 2, c=colour, marker="x", lw=0.6, label=label)
    reached = gain > 0
    if reached.any():
        decibels = 10 * np.log10(gain[reached])
        least = max(decibels.min(), decibels.max() - _MAP_RANGE_DB)
        dots = ax.scatter(x[reached], y[reached], s=area, c=decibels, vmin=least, linewidths=0)
        label = "Path gain [dB]" + (" from the strongest transmitter" if len(tx) > 1 else "")
        extend = "min" if least > decibels.min() else "neither"
        figure.colorbar(dots, ax=ax, label=label, extend=extend, shrink=0.8)
    ax.plot(*tx[:, :2].T, "^", color="tab:red", mec="white", markersize=11, label="Transmitter")
    for index, position in enumerate(tx[:, :2] if len(tx) > 1 else []):
        ax.annotate(str(index), position, (8, 4), textcoords="offset points", color="k")
    ax.set(xlim=x_limits, ylim=y_limits, xlabel="x [m]", ylabel="y [m]", aspect="equal")
    for handle in figure.legend(loc="outside lower center", ncols=3, frameon=False).legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes(np.array([30]))
    return figure


def _draw_buildings(ax: Axes, triangles: Float[np.ndarray, "count 3 3"], users: Vectors) -> None:
    # What lies lower than the nearest user is taken for ground, which would cover everything.
    _, nearest = KDTree(users[:, :2]).query(triangles[..., :2].mean(axis=1))
    triangles = triangles[triangles[..., 2].max(axis=1) > users[nearest, 2]]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    upright = np.abs(normals[:, 2]) < 0.1 * norm(normals)
    # Walls go on top, so that rooms show through their ceiling.
    for part, colour in ((~upright, "0.86"), (upright, "0.65")):
        ax.add_collection(PolyCollection(list(triangles[part, :, :2]), color=colour, lw=0.6))
