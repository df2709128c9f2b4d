"""Plot helpers. Each draws on the Matplotlib axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..channel.channel import Channel, get_channel
from ..channel.members import count_visible_pairs
from ..channel.solved import CODES
from ..channel.terminals import check_end
from ..optics import checks
from ..optics.wavefronts import End
from . import metrics
from .scenery import Scenery, select_scenery

if TYPE_CHECKING:
    from sionna.rt import Paths, Scene

    from ..traces.trace import Trace

Style = dict[str, Any]  # Keywords of Matplotlib's `plot`.
Layout = Float[np.ndarray, "elements 3"]  # m
Shares = Float[np.ndarray, "paths elements"]  # Of the elements at the other end.
_STYLES: dict[str, Style] = {
    "constant": {"color": "0.55", "linestyle": ":"},
    "pwa": {"color": "tab:red", "linestyle": "--"},
    "rm-rt": {"color": "tab:blue", "linewidth": 4, "alpha": 0.55},
    "rm-dp": {"color": "tab:orange", "linestyle": "-."},
    "rm-dp-paper": {"color": "tab:purple", "linestyle": ":"},
    "replay": {"color": "tab:green", "linewidth": 1.2},
    "exhaustive": {"color": "black", "linestyle": "", "marker": "o", "fillstyle": "none"},
}
# Choices of style. Paths fade over this range, down to the weakest that a `Scenery` holds.
_PATH_RANGE_DB = 40
_VISIBILITY_COLOURS = LinearSegmentedColormap.from_list("seen", ["0.85", "tab:cyan", "navy"])
_LINE_THICKNESS = 0.08
# How far a metre of depth moves an element in the picture, so that none hides another.
_OBLIQUE = (0.37, 0.23)
# In a picture of unit size, so that elements in clusters remain visible.
_LEAST_SPACING = 0.005


def get_style(model: str) -> Style:
    """The label and the line that a model has in all figures."""
    return {"label": escape_text(model), **_STYLES.get(model, {})}


def escape_text(text: str) -> str:
    """`text`, kept from being read as Matplotlib's mathematics."""
    return text.replace("$", r"\$")


def plot_paths(
    result: Trace | Channel | Paths, scene: Scene | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the strongest paths from above, or in perspective if `ax` is three-dimensional.

    Args:
        result: A `Trace`, a `Channel`, or what `NearFieldSolver` returned.
        scene: If given, its shapes around the paths are drawn too.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    outline = result.paths if hasattr(result, "paths") else get_channel(result).paths
    return draw_scenery(ensure_axes(ax), select_scenery(outline, scene))


def plot_visibility(
    result: Channel | Paths,
    end: End = "rx",
    *,
    rx: int = 0,
    tx: int = 0,
    max_paths: int = 6,
    ax: Axes | None = None,
) -> Axes:
    """Draw which elements of an array see each of a link's strongest paths, strongest first.

    Each path gets a picture of the array, seen from the front. An element's colour is the share
    of the other end's elements with which it has that path. Above it stand the path's
    interactions in the codes of `Route`, its length [m] and its share of the link's
    power [dB].

    Args:
        result: A `Channel`, or what `NearFieldSolver` returned. Under "replay" every element has
            its own visibility; the centre models lend it the centre's.
        end: The array to show, "rx" or "tx".
        rx: The index of the link's receiver.
        tx: The index of its transmitter.
        max_paths: The most paths to show.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    max_paths = checks.as_integer("max_paths", max_paths)
    channel = get_channel(result)
    check_end("end", end)
    if channel._slots_by_pair:
        raise ValueError("'exhaustive' does not follow a path across an array. Use 'replay'.")
    num_rx, _, num_tx, _, _ = channel.shape
    link = _check_index("rx", rx, num_rx) * num_tx + _check_index("tx", tx, num_tx)
    title = f"{channel._links.label(link)}, at the {'receiver' if end == 'rx' else 'transmitter'}"
    channel = channel._select_link(link)
    labels, shares = _describe_strongest_paths(channel, end, max_paths)
    ax = ensure_axes(ax)
    ax.set_title(escape_text(title))
    ax.set_axis_off()
    if labels:
        _draw_arrays(ax, getattr(channel._links, end).layouts[0], labels, shares)
    else:
        ax.text(0.5, 0.5, "No paths", ha="center", transform=ax.transAxes)
    return ax


def plot_singular_values(channels: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Draw the singular values [dB] of channel matrices, as one line for each.

    Args:
        channels: Complex matrices [rx, tx], by the name that the legend gives them.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    values = {
        name: np.asarray(metrics.compute_singular_values(h, (-2, -1)))
        for name, h in channels.items()
    }
    if any(spectrum.ndim != 1 for spectrum in values.values()):
        raise ValueError("Each channel must be one matrix [rx, tx], such as h[0, :, 0, :, 0, 0]")
    return draw_spectra(ensure_axes(ax), values)


def plot_pair_errors(estimate: ArrayLike, reference: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw each antenna pair's squared error, over the reference's mean power, as an image.

    Args:
        estimate: A complex channel [rx, tx, ...]. Errors are averaged over the further axes.
        reference: The true channel, of the same shape.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    reference = checks.to_host(reference)
    errors = np.asarray(metrics.compute_squared_errors(estimate, reference))
    errors = errors.reshape(*errors.shape[:2], -1).mean(axis=-1)
    ax = ensure_axes(ax)
    image = draw_pair_errors(ax, errors / np.mean(np.abs(np.asarray(reference, complex)) ** 2))
    ax.figure.colorbar(image, ax=ax, label="Squared error / mean power")
    return ax


def ensure_axes(ax: Axes | None) -> Axes:
    """`ax`, or else the axes of a new figure. Only then is pyplot loaded."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots()[1]


def draw_spectra(ax: Axes, spectra: Mapping[str, Float[np.ndarray, " n"] | list[float]]) -> Axes:
    """Draw each model's singular values in dB, down to 70 dB below the largest."""
    for name, values in spectra.items():
        decibels = 20 * np.log10(np.maximum(values, 1e-30))
        ax.plot(np.arange(1, len(values) + 1), decibels, **get_style(name))
    top = max(np.max(line.get_ydata()) for line in ax.lines)
    ax.set(xlabel="Index", ylabel="Singular value [dB]", ylim=(top - 70, top + 5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def draw_pair_errors(ax: Axes, errors: Float[np.ndarray, "rx tx"]) -> AxesImage:
    """Draw relative errors on a logarithmic scale, and return the image for a colour bar."""
    ax.set(xlabel="Transmit element", ylabel="Receive element")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))
    shown = np.maximum(errors, 1e-30)
    return ax.imshow(shown, norm=LogNorm(1e-8, 10), aspect="auto", interpolation="nearest")


def draw_scenery(ax: Axes | Axes3D, view: Scenery) -> Axes:
    """Draw paths among a scene's shapes. The stronger a path, the darker and wider its line."""
    points = np.vstack([view.lines.reshape(-1, 3), view.tx, view.rx])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    half = 0.6 * max(np.ptp(points[:, :2], axis=0).max(), 1.0)
    low = middle[:2] - half
    high = middle[:2] + half
    triangles = view.triangles[np.argsort(view.triangles[..., 2].mean(axis=1))]
    ndim = 3 if isinstance(ax, Axes3D) else 2
    # The ground is left out: it would cover everything.
    heights = triangles[..., 2]
    triangles = triangles[heights.max(axis=1) > heights.min(initial=np.inf) + 0.2]
    if isinstance(ax, Axes3D):
        ax.computed_zorder = False
        inside = ((triangles[..., :2] > low) & (triangles[..., :2] < high)).all(axis=(1, 2))
        top = max(triangles[inside, :, 2].max(initial=0), points[:, 2].max(), half / 4)
        if inside.any():
            faces = Poly3DCollection(triangles[inside], facecolors="0.85", shade=True, alpha=0.45)
            ax.add_collection3d(faces)
        ax.set(zlim=(min(0, points[:, 2].min()), top), zticks=[0, round(top)])
        ax.set_box_aspect((1, 1, min(1, top / half / 2 * 1.5)), zoom=1.05)
        ax.view_init(elev=50, azim=-60)
        ax.locator_params(axis="x", nbins=4)
        ax.locator_params(axis="y", nbins=4)
    else:
        ax.add_collection(PolyCollection(list(triangles[..., :2]), color="0.78", linewidths=0.6))
        ax.set_aspect("equal")
    for line, power in zip(view.lines, view.power, strict=True):
        strength = 1 + 10 * np.log10(power / view.power.max()) / _PATH_RANGE_DB
        colour = colormaps["Blues"](0.35 + 0.65 * strength)
        ax.plot(*line.T[:ndim], color=colour, linewidth=0.5 + 1.2 * strength, zorder=3)
    for ends, colour, label in ((view.tx, "tab:red", "tx"), (view.rx, "tab:green", "rx")):
        ax.plot(*ends.T[:ndim], "o", color=colour, zorder=4)
        ax.text(*ends[0, :ndim], f"  {label}", color=colour, weight="bold", va="top", zorder=5)  # type: ignore[call-arg]
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x [m]", ylabel="y [m]")
    return ax


def _check_index(name: str, index: int, count: int) -> int:
    index = checks.as_integer(name, index, least=0)
    if index >= count:
        raise ValueError(f"{name} must be an index below {count}, not {index}")
    return index


def _describe_strongest_paths(channel: Channel, end: End, most: int) -> tuple[list[str], Shares]:
    """The labels of a single link's strongest paths, and how much of each the `end` array sees."""
    if not channel.shape[4]:
        return [], np.zeros((0, 0))
    links = channel._links
    centres = channel._at_centres
    lengths = centres.lengths.ravel()
    powers = (centres.a[0].numpy().ravel() * lengths) ** 2
    slots = np.argsort(-powers, kind="stable")[: min(most, np.count_nonzero(powers))]
    kinds = centres.interactions.numpy().reshape(-1, len(powers)).T
    labels = []
    for slot in slots:
        route = "-".join(CODES[kind] for kind in kinds[slot] if kind) or "direct"
        decibels = 10 * np.log10(powers[slot] / powers.sum())
        labels.append(f"{route}\n{lengths[slot]:.1f} m, {decibels:z.1f} dB")
    visible = count_visible_pairs(channel._term_groups, links, slots, end)
    return labels, visible * len(getattr(links, end).layouts[0]) / links.pairs


def _project(layout: Layout) -> tuple[Float[np.ndarray, "elements 2"], float]:
    """An array seen along the axis of its least extent, in a picture of unit size.

    Returns:
        The elements' points around the origin, and the spacing between neighbours.
    """
    depth = int(np.ptp(layout, axis=0).argmin())
    points = np.delete(layout, depth, axis=1) + np.outer(layout[:, depth], _OBLIQUE)
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    points /= np.ptp(points, axis=0).max() or 1
    gaps = KDTree(points).query(points, k=2)[0][:, 1]
    return points, float(np.clip(np.median(gaps), _LEAST_SPACING, 1))


def _draw_arrays(ax: Axes, layout: Layout, labels: list[str], shares: Shares) -> None:
    """Draw a grid with one picture of the array for each path."""
    points, spacing = _project(layout)
    extent = np.ptp(points, axis=0)
    # A long line of elements would be too thin to show its colours.
    dot = np.maximum(spacing, _LINE_THICKNESS * (extent == 0))
    width, height = extent + dot
    room = 0.3 * max(width, height)
    # Each cell has room for a label, and together they come close to a square.
    cell = np.array([max(width, 3 * room) + room / 2, height + room])
    columns = int(np.ceil(np.sqrt(len(labels) * cell[1] / cell[0])))
    row, column = np.divmod(np.arange(len(labels)), columns)
    middles = np.column_stack([column, -row]) * cell
    dots = EllipseCollection(
        widths=0.9 * dot[0],
        heights=0.9 * dot[1],
        angles=0,
        units="xy",
        offsets=(middles[:, None] + points).reshape(-1, 2),
        offset_transform=ax.transData,
        array=shares.ravel(),
        cmap=_VISIBILITY_COLOURS,
        clim=(0, 1),
        linewidths=0,
    )
    ax.add_collection(dots)
    for (x, y), label in zip(middles, labels, strict=True):
        ax.text(x, y + height / 2 + room / 20, label, ha="center", va="bottom", size="small")
    left, bottom = middles.min(axis=0) - cell / 2
    right, top = middles.max(axis=0) + cell / 2
    ax.set(xlim=(left, right), ylim=(bottom + room / 2, top + room / 2), aspect="equal")
    ax.figure.colorbar(dots, ax=ax, label="Share of the other end's elements seen")
