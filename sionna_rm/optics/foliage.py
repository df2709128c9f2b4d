"""Foliage: volumes that attenuate a path by the length it runs inside them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import checks
from .geometry import norm, rotation_matrix

_FREQUENCY_RANGE = 230e6, 95e9
_DEEPEST = 400.0


@dataclass(frozen=True)
class Foliage:
    """An upright box of trees in leaf, attenuating by Weissberger's model.

    The model is stated for 230 MHz to 95 GHz and for depths up to 400 m.

    Attributes:
        center: [m], shape [3].
        size: Side lengths [m], shape [3].
        yaw: Rotation about the vertical [rad].
        extrapolate: Allow frequencies and depths outside the model's range.
    """

    center: Sequence[float]
    size: Sequence[float]
    yaw: float = 0.0
    extrapolate: bool = False

    def __post_init__(self) -> None:
        size = checks.finite_array("size", self.size, 3)
        if (size <= 0).any():
            raise ValueError(f"A foliage volume's size must be positive, not {size.tolist()}")
        vars(self).update(
            center=tuple(checks.finite_array("center", self.center, 3).tolist()),
            size=tuple(size.tolist()),
            yaw=checks.number("yaw", self.yaw),
            extrapolate=bool(self.extrapolate),
        )


def weissberger_loss(depth: np.ndarray, frequency: float) -> np.ndarray:
    """The loss [dB] of `depth` [m] of foliage at `frequency` [Hz].

    >>> weissberger_loss(np.array([0.0, 10.0]), 1e9)
    array([0. , 4.5])
    """
    return (frequency / 1e9) ** 0.284 * np.where(depth <= 14, 0.45 * depth, 1.33 * depth**0.588)


def check_range(volumes: Sequence[Foliage], frequency: float, depth: float = 0.0) -> None:
    if all(volume.extrapolate for volume in volumes):
        return
    if not _FREQUENCY_RANGE[0] <= frequency <= _FREQUENCY_RANGE[1] or depth > _DEEPEST:
        cause = f"a depth of {depth:.0f} m" if depth > _DEEPEST else f"{frequency / 1e9:g} GHz"
        raise ValueError(
            f"Weissberger's foliage model holds from 0.23 to 95 GHz and up to 400 m, not for "
            f"{cause}. Pass Foliage(..., extrapolate=True) to use it anyway."
        )


def transmission(volumes: Sequence[Foliage], lines: np.ndarray, frequency: float) -> np.ndarray:
    """The amplitude factor [paths] of paths whose vertices are `lines`, [paths, n, 3] in m."""
    depth = depth_inside(volumes, lines)
    check_range(volumes, frequency, depth.max(initial=0.0))
    return 10 ** (-weissberger_loss(depth, frequency) / 20)


def depth_inside(volumes: Sequence[Foliage], lines: np.ndarray) -> np.ndarray:
    """The length [m], [paths], inside any of the volumes. Overlaps count once."""
    starts, steps = lines[:, :-1].reshape(-1, 3), np.diff(lines, axis=1).reshape(-1, 3)
    covered = np.zeros(len(starts))
    batch = max(1, 2**20 // len(volumes))
    for first in range(0, len(starts), batch):
        rows = slice(first, first + batch)
        spans = np.array([_crossing(volume, starts[rows], steps[rows]) for volume in volumes])
        # Sorting entries and exits separately leaves the union of the intervals unchanged.
        entries, exits = np.sort(spans[:, 0], axis=0), np.sort(spans[:, 1], axis=0)
        entries[1:] = np.maximum(entries[1:], exits[:-1])
        covered[rows] = (exits - entries).sum(axis=0)
    return (covered * norm(steps)).reshape(len(lines), lines.shape[1] - 1).sum(axis=1)


def _crossing(volume: Foliage, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Where each segment enters and leaves the box, as shares of its length: [2, segments]."""
    turn = rotation_matrix(np.array([volume.yaw, 0.0, 0.0]))
    starts, steps = (starts - volume.center) @ turn, steps @ turn
    steps = np.where(steps == 0, 1e-30, steps)
    half = np.asarray(volume.size) / 2
    low, high = (-half - starts) / steps, (half - starts) / steps
    entry = np.clip(np.minimum(low, high).max(axis=1), 0, 1)
    return np.stack([entry, np.clip(np.maximum(low, high).min(axis=1), entry, 1)])
