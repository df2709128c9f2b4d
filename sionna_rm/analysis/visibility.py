"""Which elements of an array see which paths, in the form that `plot_visibility` draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from ..channel.channel import Channel
from ..channel.members import count_visible_pairs
from ..optics import checks
from ..optics.wavefronts import End
from ..routes.paths import CODES

# How far a metre of depth moves an element in the picture, so that none hides another.
_OBLIQUE = (0.37, 0.23)
# In a picture of unit size, so that elements in clusters remain visible.
_LEAST_SPACING = 0.005


class Visibility(NamedTuple):
    """All that `plots.draw_visibility` needs."""

    title: str
    labels: list[str]  # One for each path, strongest first.
    shares: Float[np.ndarray, "paths elements"]  # Of the elements at the other end.
    points: Float[np.ndarray, "elements 2"]  # In a picture of unit size around the origin.
    spacing: float  # Between neighbouring points.


def compute_visibility(channel: Channel, end: End, rx: int, tx: int, max_paths: int) -> Visibility:
    """The strongest paths from transmitter `tx` to receiver `rx`, across the array at `end`."""
    if end not in ("rx", "tx"):
        raise ValueError(f"end must be 'rx' or 'tx', not {end!r}")
    if channel._slots_by_pair:
        raise ValueError("'exhaustive' does not follow a path across an array. Use 'replay'.")
    num_rx, _, num_tx, _, _ = channel.shape
    link = _check_index("rx", rx, num_rx) * num_tx + _check_index("tx", tx, num_tx)
    title = f"{channel._links.label(link)}, at the {'receiver' if end == 'rx' else 'transmitter'}"
    channel = channel._select_link(link)
    links = channel._links
    centres = channel._at_centres
    points, spacing = _project(getattr(links, end).layouts[0])
    if not channel.shape[4]:
        return Visibility(title, [], np.zeros((0, len(points))), points, spacing)
    lengths = centres.lengths.ravel()
    powers = (centres.a[0].numpy().ravel() * lengths) ** 2
    slots = np.argsort(-powers, kind="stable")[: min(max_paths, np.count_nonzero(powers))]
    kinds = centres.interactions.numpy().reshape(-1, len(powers)).T
    labels = []
    for slot in slots:
        route = "-".join(CODES[kind] for kind in kinds[slot] if kind) or "direct"
        decibels = 10 * np.log10(powers[slot] / powers.sum())
        labels.append(f"{route}\n{lengths[slot]:.1f} m, {decibels:z.1f} dB")
    shares = (
        count_visible_pairs(channel._term_groups, links, slots, end) * len(points) / links.pairs
    )
    return Visibility(title, labels, shares, points, spacing)


def _check_index(name: str, index: int, count: int) -> int:
    index = checks.as_integer(name, index, least=0)
    if index >= count:
        raise ValueError(f"{name} must be an index below {count}, not {index}")
    return index


def _project(layout: Float[np.ndarray, "n 3"]) -> tuple[Float[np.ndarray, "n 2"], float]:
    """An array's `Visibility.points` and `spacing`, seen along the axis of its least extent."""
    depth = int(np.ptp(layout, axis=0).argmin())
    points = np.delete(layout, depth, axis=1) + np.outer(layout[:, depth], _OBLIQUE)
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    points /= np.ptp(points, axis=0).max() or 1
    gaps = KDTree(points).query(points, k=2)[0][:, 1]
    return points, float(np.clip(np.median(gaps), _LEAST_SPACING, 1))
