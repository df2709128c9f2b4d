"""Choosing pairs of a receive and a transmit element, and laying responses out by pair.

Throughout, `size` is the number of receive and of transmit elements.
"""

import numpy as np
from jaxtyping import Complex, Float64, Int
from numpy.typing import ArrayLike

from ..optics import checks

Pairs = Int[np.ndarray, "pairs 2"]  # (rx element, tx element)
Matrices = Complex[np.ndarray, "rx_antennas tx_antennas frequencies"]
ByPair = Complex[np.ndarray, "pairs rx_polarisations tx_polarisations frequencies"]


def list_all_pairs(size: tuple[int, int]) -> Pairs:
    """Every pair, with each transmit element's pairs together, to share launches."""
    return np.argwhere(np.ones(size[::-1], bool))[:, ::-1]


def draw_pairs(shape: tuple[int, ...], count: int, seed: int) -> Int[np.ndarray, "drawn axes"]:
    """Up to `count` distinct random indices into an array of `shape`, as rows."""
    total = int(np.prod(shape, dtype=object))
    drawn = np.random.default_rng(seed).choice(total, min(count, total), replace=False)
    return np.column_stack(np.unravel_index(np.sort(drawn), shape))


def check_pairs(pairs: ArrayLike | None, size: tuple[int, int]) -> Pairs:
    """The distinct pairs that the option `pairs` names; by default all."""
    if pairs is None:
        return list_all_pairs(size)
    chosen = np.asarray(checks.to_host(pairs))
    if chosen.ndim != 2 or chosen.shape[1] != 2 or chosen.dtype.kind not in "iu" or not len(chosen):
        raise ValueError("pairs must be a list of (rx element, tx element) indices")
    outside = ((chosen < 0) | (chosen >= size)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"The pair {chosen[outside][0].tolist()} is outside arrays of {size[0]} rx and "
            f"{size[1]} tx elements"
        )
    return np.unique(chosen.astype(np.int64), axis=0)


def pick_pairs(h: Matrices, size: tuple[int, int], pairs: Pairs) -> ByPair:
    """The entries of `h` that belong to each of the `pairs`."""
    split = h.reshape(-1, size[0], h.shape[1] // size[1], size[1], h.shape[2])
    return split[:, pairs[:, 0], :, pairs[:, 1]]


def arrange_as_matrix(responses: ByPair, size: tuple[int, int]) -> Matrices:
    """The inverse of `pick_pairs` for `list_all_pairs`."""
    _, rx_count, tx_count, frequencies = responses.shape
    split = responses.reshape(*size[::-1], rx_count, tx_count, frequencies).transpose(2, 1, 3, 0, 4)
    return split.reshape(rx_count * size[0], tx_count * size[1], frequencies)


def sum_pair_powers(responses: ByPair) -> Float64[np.ndarray, " pairs"]:
    """Each pair's Σ|h|² over polarisations and frequencies."""
    return (np.abs(responses.astype(complex)) ** 2).sum(axis=(1, 2, 3))
