"""Fitting delayed copies to a gain that is known at Chebyshev's nodes across a band."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from jaxtyping import Complex64, Complex128, Float64, Int

from ...channel.band import ALLOWED_NMSE, Offsets, compute_spacing
from ...channel.terminals import Links
from ...kernels.budget import require_room
from ...scene.context import Context

Table = Complex64[np.ndarray, "rows polarisations rx tx"]

# The numbers of copies to try. The last reaches 128 / bandwidth to each side: 9 ns for 14 GHz.
COUNTS = (1, 3, 5, 9, 17, 33, 65, 129, 257, 513)
# A wall's echoes are periodic in frequency, and can look flat at all of a few nodes. So each fit is
# also tested at these shares of the band, which share no period with the nodes or with each other.
OFF_NODES = np.array([-0.3 * np.sqrt(2), -np.pi / 23, 0.05 * np.sqrt(3), 0.1 * np.e])
_PROMISED_NMSE = 1e-3
_MOST_SAMPLED = 65  # Copies in `fit_copies`, where each one costs a solve of its own.


@dataclass(frozen=True, eq=False)
class Copies:
    """Gains `at_carrier`, and the `gains` of their copies over a band of `width` [Hz], if any."""

    at_carrier: Table
    gains: list[Table]
    width: float | None

    @classmethod
    def make_constant(cls, gains: Table, width: float | None) -> Self:
        return cls(gains, [] if width is None else [gains], width)

    @property
    def delays(self) -> list[float]:
        """[s]"""
        return [] if self.width is None else list_delays(len(self.gains), self.width).tolist()


def fit_copies(
    context: Context,
    links: Links,
    width: float | None,
    at_carrier: Table,
    sample: Callable[[float], Table],
    link: Int[np.ndarray, " rows"],
    weights: Float64[np.ndarray, " rows"],
) -> Copies:
    """The fewest copies that follow some gains across a band of `width` [Hz].

    Args:
        context: The scene and the options.
        links: The devices.
        width: Without one, there are no copies.
        at_carrier: The gains there.
        sample: What gives them at an offset [Hz].
        link: Of each row.
        weights: What turns the power of a row's error into its link's NMSE.
    """
    if width is None or not len(at_carrier):
        return Copies.make_constant(at_carrier, width)

    @cache
    def measure_change(offset: float) -> Table:
        return sample(offset) - at_carrier if offset else np.zeros_like(at_carrier)

    tested = OFF_NODES[[0, -1]] * width
    for count in (count for count in COUNTS if count <= _MOST_SAMPLED):
        require_room(
            "The gains across the band", at_carrier.size * count, 32, "Solve a narrower band."
        )
        # The nodes of one count are among those of the next, up to their rounding.
        nodes = list_nodes(count, width).round(3) * (count > 1)
        changes = np.stack([measure_change(offset) for offset in nodes.tolist()], axis=-1)
        between = list_phasors(count, tested, width) @ make_fit(count, width)
        errors = changes @ between.T - np.stack([measure_change(x) for x in tested.tolist()], -1)
        power = (np.abs(errors) ** 2).mean(axis=(2, 3)).sum(axis=1).max(axis=1)
        nmse = np.bincount(link, power * weights, len(links))
        if nmse.max() <= ALLOWED_NMSE:
            break
    warn_of_misfit(context, links, nmse)
    gains = changes @ make_gain_fit(count, width, context.snapshot.frequency).T.astype(np.complex64)
    gains[..., count // 2] += at_carrier
    return Copies(at_carrier, list(np.moveaxis(gains, -1, 0)), width)


def make_gain_fit(
    count: int, width: float, carrier: float
) -> Complex128[np.ndarray, "copies nodes"]:
    """`make_fit` for gains, which leave out the phase of the `carrier` [Hz] over their delays."""
    return np.exp(2j * np.pi * carrier * list_delays(count, width))[:, None] * make_fit(
        count, width
    )


def warn_of_misfit(context: Context, links: Links, nmse: Float64[np.ndarray, " links"]) -> None:
    def describe(worst: float, link: str) -> str:
        return (
            f"The gains from {link} change too fast to follow across the band, and have an "
            f"estimated NMSE of {worst:.2g}. The echoes within a thick wall of low loss do that, "
            "or a loss that changes steeply. Solve narrower bands."
        )

    context.note_worst_link("band too wide", links, nmse, _PROMISED_NMSE, describe, is_nmse=True)


def list_nodes(count: int, width: float) -> Offsets:
    """Chebyshev's extrema over the band. An odd `count` has the carrier in its middle."""
    return width / 2 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, count))


def list_delays(count: int, width: float) -> Float64[np.ndarray, " copies"]:
    """[s]"""
    return (np.arange(count) - count // 2) * compute_spacing(width)


def list_phasors(
    count: int, offsets: Offsets, width: float
) -> Complex128[np.ndarray, "frequencies copies"]:
    return np.exp(-2j * np.pi * np.outer(offsets, list_delays(count, width)))


def make_fit(count: int, width: float) -> Complex128[np.ndarray, "copies nodes"]:
    """The matrix from a gain's values at the `count` nodes to those of as many copies."""
    phasors = list_phasors(count, list_nodes(count, width), width)
    # The cutoff bounds the fit's error and, by its inverse, how far the copies' gains can exceed
    # their sum. A gain that spans many dB needs a low one, and many copies then stay small anyway.
    return np.linalg.pinv(phasors, rtol=np.clip(0.1 / count**2, 1e-6, 1e-3))
