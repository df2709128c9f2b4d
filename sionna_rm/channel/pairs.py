"""Choosing element pairs, [n, (rx, tx)], and laying responses out by pair.

`size` is the number of receive and of transmit elements. A response by pair has the shape
[n, rx polarisations, tx polarisations, frequencies].
"""

from typing import Any

import numpy as np

from ..optics import checks


def list_all_pairs(size: tuple[int, int]) -> np.ndarray:
    """Every pair, with each transmit element's pairs together, to share launches."""
    return np.argwhere(np.ones(size[::-1], bool))[:, ::-1]


def draw_pairs(shape: tuple[int, ...], count: int, seed: int) -> np.ndarray:
    """Up to `count` distinct indices into an array of `shape`, as rows."""
    total = int(np.prod(shape, dtype=object))
    drawn = np.random.default_rng(seed).choice(total, min(count, total), replace=False)
    return np.column_stack(np.unravel_index(np.sort(drawn), shape))


def check_pairs(pairs: Any, size: tuple[int, int]) -> np.ndarray:
    """The distinct pairs that the option `pairs` names; by default all."""
    if pairs is None:
        return list_all_pairs(size)
    chosen = np.asarray(checks.on_host(pairs))
    if chosen.ndim != 2 or chosen.shape[1] != 2 or chosen.dtype.kind not in "iu" or not len(chosen):
        raise ValueError("pairs must be a list of (rx element, tx element) indices")
    outside = ((chosen < 0) | (chosen >= size)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"The pair {chosen[outside][0].tolist()} is outside arrays of {size[0]} rx and "
            f"{size[1]} tx elements"
        )
    return np.unique(chosen.astype(np.int64), axis=0)


def pick_pairs(h: np.ndarray, size: tuple[int, int], pairs: np.ndarray) -> np.ndarray:
    """A response [rx antennas, tx antennas, frequencies], by pair."""
    split = h.reshape(-1, size[0], h.shape[1] // size[1], size[1], h.shape[2])
    return split[:, pairs[:, 0], :, pairs[:, 1]]


def as_matrix(responses: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The inverse of `pick_pairs` for `list_all_pairs`."""
    _, rx_count, tx_count, frequencies = responses.shape
    split = responses.reshape(*size[::-1], rx_count, tx_count, frequencies).transpose(2, 1, 3, 0, 4)
    return split.reshape(rx_count * size[0], tx_count * size[1], frequencies)


def sum_pair_powers(responses: np.ndarray) -> np.ndarray:
    """Each pair's power over polarisations and frequencies, float64 [n]."""
    return (np.abs(responses.astype(complex)) ** 2).sum(axis=(1, 2, 3))
