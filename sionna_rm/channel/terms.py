"""The two ways in which a link's paths are held: by formula, or listed per element pair.

Gains here follow Sionna and carry no propagation phase.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..model.wavefronts import End, Wavefronts

_VALUES_PER_STEP = 2**20


class Table(NamedTuple):
    """Every path of every element pair, in float64. An absent path has length −1 and gain 0."""

    gain: np.ndarray  # [rx polarisations, rx, tx polarisations, tx, paths]
    length: np.ndarray  # [rx, tx, paths], m
    doppler: np.ndarray  # broadcasts to [rx, tx, paths], Hz


@dataclass(frozen=True, eq=False)
class FormulaTerms:
    """Paths that every element pair shares, with lengths from their wavefronts."""

    wavefronts: Wavefronts
    gain: np.ndarray  # [paths, rx polarisations, tx polarisations], at the reference pair
    doppler: np.ndarray  # [paths], Hz
    rx_points: np.ndarray  # [rx, 3], m
    tx_points: np.ndarray  # [tx, 3], m
    # If set, as in Sionna's synthetic arrays, all elements share one delay per path, and their
    # offsets only turn the gain's phase at this wavelength [m].
    steering_wavelength: float | None = None

    @property
    def slots(self) -> int:
        return len(self.gain)

    @property
    def powers(self) -> np.ndarray:
        """Each term's power, summed over the element pairs that it serves."""
        return (np.abs(self.gain) ** 2).sum(axis=(1, 2)) * len(self.rx_points) * len(self.tx_points)

    def keep(self, paths: np.ndarray | slice) -> Self:
        return replace(
            self,
            wavefronts=self.wavefronts[paths],
            gain=self.gain[paths],
            doppler=self.doppler[paths],
        )

    def block(self, rx: slice, tx: slice) -> Self:
        return replace(self, rx_points=self.rx_points[rx], tx_points=self.tx_points[tx])

    def batches(self) -> Iterator[Self]:
        """The paths in groups whose offsets take a bounded amount of memory."""
        step = max(1, _VALUES_PER_STEP // (len(self.rx_points) + len(self.tx_points)))
        if 0 < self.slots <= step:
            yield self
        else:
            yield from (self.keep(slice(at, at + step)) for at in range(0, self.slots, step))

    @cached_property
    def ends(self) -> dict[End, np.ndarray]:
        """Per end, the offsets x, y, z [m] and a phase [cycles]: [4, paths, elements]."""
        ends: dict[End, np.ndarray] = {}
        end: End
        for end in ("rx", "tx"):
            offsets = self.wavefronts.offsets(end, getattr(self, f"{end}_points"))
            ends[end] = np.zeros((4, *offsets[0].shape))
            if self.steering_wavelength is None:
                np.stack(offsets, out=ends[end][:3])
            else:
                ends[end][3] = -offsets[0] / self.steering_wavelength
        return ends

    @cached_property
    def shortest(self) -> float:
        """The least length [m] of any path between any two elements."""
        best = np.inf
        for batch in self.batches():
            rx, tx, length = batch.ends["rx"][:3], batch.ends["tx"][:3], batch.wavefronts.length
            floors = length + rx[0].min(axis=1) + tx[0].min(axis=1)
            for path in np.argsort(floors):
                if floors[path] >= best:
                    break
                best = min(best, _closest(length[path], rx[:, path], tx[:, path]))
        return float(best)

    def table(self) -> Table:
        rx, tx = (values.swapaxes(1, 2) for values in self.ends.values())
        x, y, z, steering = rx[:, :, None] + tx[:, None]
        length = np.sqrt((self.wavefronts.length + x) ** 2 + y**2 + z**2)
        factor = self.wavefronts.length / length
        if self.steering_wavelength is not None:
            factor = factor * np.exp(2j * np.pi * steering)
        gain = self.gain.transpose(1, 2, 0)[:, None, :, None] * factor[:, None]
        return Table(gain, length, self.doppler)


def _closest(length: float, rx: np.ndarray, tx: np.ndarray) -> float:
    """The least of |length·x̂ + rx[:, i] + tx[:, j]|, by a matrix product in blocks."""
    rx_own, tx_own = ((end**2).sum(axis=0) + 2 * length * end[0] for end in (rx, tx))
    left = np.column_stack([2 * rx.T, rx_own, np.ones_like(rx_own)])
    right = np.vstack([tx, np.ones_like(tx_own), tx_own])
    rows = max(1, 2**16 // len(tx_own))
    excess = min((left[at : at + rows] @ right).min() for at in range(0, len(left), rows))
    return float(np.sqrt(max(length**2 + excess, 0.0)))


@dataclass(frozen=True, eq=False)
class ListedTerms:
    """Each element pair's own paths, sorted by pair."""

    size: tuple[int, int]  # rx and tx elements
    pair: np.ndarray  # [terms], rx element × tx elements + tx element
    length: np.ndarray  # [terms], m
    gain: np.ndarray  # [terms, rx polarisations, tx polarisations]
    doppler: np.ndarray  # [terms], Hz

    @classmethod
    def joined(cls, size: tuple[int, int], pieces: list[tuple[np.ndarray, ...]]) -> Self:
        """From pieces of (pair, length, gain, doppler) in any order."""
        pair, length, gain, doppler = (np.concatenate(part) for part in zip(*pieces, strict=True))
        terms = cls(size, pair, length, gain, doppler)
        return terms if (np.diff(pair) >= 0).all() else terms.keep(np.argsort(pair, kind="stable"))

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each pair's terms begin, [pairs + 1]."""
        return np.searchsorted(self.pair, np.arange(self.size[0] * self.size[1] + 1))

    @property
    def slots(self) -> int:
        return int(np.diff(self.starts).max())

    @property
    def powers(self) -> np.ndarray:
        return (np.abs(self.gain).astype(float) ** 2).sum(axis=(1, 2))

    @property
    def shortest(self) -> float:
        return float(self.length.min(initial=np.inf))

    def keep(self, terms: np.ndarray | slice) -> Self:
        columns = self.pair, self.length, self.gain, self.doppler
        return type(self)(self.size, *(column[terms] for column in columns))

    def block(self, rx: slice, tx: slice) -> Self:
        rows, columns = range(self.size[0])[rx], range(self.size[1])[tx]
        band = self.keep(slice(*self.starts[np.array([rows.start, rows.stop]) * self.size[1]]))
        row, column = np.divmod(band.pair, self.size[1])
        inside = (column >= columns.start) & (column < columns.stop)
        pair = (row - rows.start) * len(columns) + column - columns.start
        return replace(band.keep(inside), size=(len(rows), len(columns)), pair=pair[inside])

    def batches(self) -> Iterator[Self]:
        if len(self.pair):
            yield self

    def table(self) -> Table:
        row, column = np.divmod(self.pair, self.size[1])
        slot = np.arange(len(self.pair)) - self.starts[self.pair]
        length = np.full((*self.size, self.slots), -1.0)
        doppler = np.zeros_like(length)
        _, rx_count, tx_count = self.gain.shape
        gain = np.zeros((rx_count, self.size[0], tx_count, self.size[1], self.slots), complex)
        length[row, column, slot], doppler[row, column, slot] = self.length, self.doppler
        gain[:, row, :, column, slot] = self.gain
        return Table(gain, length, doppler)


Terms = FormulaTerms | ListedTerms
