"""Foliage: volumes that attenuate a path by the length it runs inside them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from . import checks
from .geometry import PathScalars, Scalars, Vectors, norm, rotation_matrix

Lines = Float[np.ndarray, "paths points 3"]  # m, from the transmitter to the receiver
# The range of Weissberger's model, in Hz and m.
_MIN_FREQUENCY = 230e6
_MAX_FREQUENCY = 95e9
_MAX_DEPTH = 400.0


@dataclass(frozen=True)
class Foliage:
    """An upright box of trees in leaf, attenuating by Weissberger's model.

    Give a list of them as a solver's option `foliage`. A path's loss follows from its whole length
    inside the boxes. The model is stated for 230 MHz to 95 GHz and for depths up to 400 m.

    Args:
        center: The middle of the box [m], shape [3].
        size: Its side lengths [m], shape [3].
        yaw: Its rotation about the vertical [rad].
        extrapolate: Whether to allow frequencies and depths outside the model's range.
    """

    center: Sequence[float]
    size: Sequence[float]
    yaw: float = 0.0
    extrapolate: bool = False

    def __post_init__(self) -> None:
        size = checks.as_finite("size", self.size, 3)
        if (size <= 0).any():
            raise ValueError(f"A foliage volume's size must be positive, not {size.tolist()}")
        center = tuple(checks.as_finite("center", self.center, 3).tolist())
        vars(self).update(center=center, size=tuple(size.tolist()))
        vars(self).update(yaw=checks.as_number("yaw", self.yaw), extrapolate=bool(self.extrapolate))


def compute_weissberger_loss(depth: Scalars, frequency: float | Scalars) -> Scalars:
    """Return the loss [dB] of `depth` [m] of foliage at `frequency` [Hz].

    With f in GHz, it is 0.45·f^0.284·depth up to 14 m, and 1.33·f^0.284·depth^0.588 beyond.

    >>> compute_weissberger_loss(np.array([0.0, 10.0]), 1e9)
    array([0. , 4.5])
    """
    return (frequency / 1e9) ** 0.284 * np.where(depth <= 14, 0.45 * depth, 1.33 * depth**0.588)


def check_range(volumes: Sequence[Foliage], frequency: float, depth: float = 0.0) -> None:
    """Raise ValueError outside the model's range [Hz, m], unless all volumes may extrapolate."""
    in_range = _MIN_FREQUENCY <= frequency <= _MAX_FREQUENCY and not depth > _MAX_DEPTH
    if not in_range and not all(volume.extrapolate for volume in volumes):
        cause = f"a depth of {depth:.0f} m" if depth > _MAX_DEPTH else f"{frequency / 1e9:g} GHz"
        raise ValueError(
            f"Weissberger's foliage model holds from 0.23 to 95 GHz and up to 400 m, not for "
            f"{cause}. Pass Foliage(..., extrapolate=True) to use it anyway."
        )


def compute_attenuation(
    volumes: Sequence[Foliage], lines: Lines, frequency: float | PathScalars
) -> PathScalars:
    """Return the factor by which the foliage scales each path's amplitude at `frequency` [Hz]."""
    depth = measure_depth(volumes, lines)
    for each in np.unique(frequency).tolist():
        check_range(volumes, each, depth.max(initial=0.0))
    return 10 ** (-compute_weissberger_loss(depth, frequency) / 20)


def measure_depth(volumes: Sequence[Foliage], lines: Lines) -> PathScalars:
    """Return each path's length [m] inside any of the volumes. Overlaps count once."""
    starts = lines[:, :-1].reshape(-1, 3)
    legs = np.diff(lines, axis=1).reshape(-1, 3)
    share_inside = np.zeros(len(starts))
    # A million pairs of a leg and a volume bound the working memory.
    batch_size = max(1, 2**20 // len(volumes))
    for first in range(0, len(starts), batch_size):
        rows = slice(first, first + batch_size)
        intervals = [_intersect(volume, starts[rows], legs[rows]) for volume in volumes]
        # Sorting entries and exits separately leaves the union of the intervals unchanged.
        entries, exits = np.sort(intervals, axis=0).swapaxes(0, 1)
        entries[1:] = np.maximum(entries[1:], exits[:-1])
        share_inside[rows] = (exits - entries).sum(axis=0)
    return (share_inside * norm(legs)).reshape(len(lines), lines.shape[1] - 1).sum(axis=1)


def _intersect(volume: Foliage, starts: Vectors, legs: Vectors) -> tuple[Scalars, Scalars]:
    """Return where each leg enters and leaves the box, as shares of its length (the slab test)."""
    rotation = rotation_matrix(np.array([volume.yaw, 0.0, 0.0]))
    starts = (starts - volume.center) @ rotation
    legs = legs @ rotation
    half = np.asarray(volume.size) / 2
    low, high = np.array([-half - starts, half - starts]) / np.where(legs == 0, 1e-30, legs)
    entry = np.clip(np.minimum(low, high).max(axis=1), 0, 1)
    return entry, np.clip(np.maximum(low, high).min(axis=1), entry, 1)
