"""The reference: rays launched for each element pair."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..channel.channel import Channel
from ..channel.terminal import Terminal
from ..channel.terms import ListedTerms, Terms
from .live import LiveScene
from .options import Options
from .search import search
from .solving import Problem


def trace_pairs(
    live: LiveScene,
    rx: Terminal,
    tx: Terminal,
    pairs: np.ndarray,
    options: Options,
    advance: Callable[[int], Any] = lambda _: None,
) -> ListedTerms:
    """Trace the element pairs [n, (rx, tx)], telling `advance` of each one done."""
    pieces = []
    for tx_element in np.unique(pairs[:, 1]):
        rx_elements = pairs[pairs[:, 1] == tx_element, 0]
        source, targets = tx.points[tx_element], rx.points[rx_elements]
        for found in search(live, source, targets, options, options.receivers_per_launch):
            batch = targets[found.targets]
            problem = Problem(live, options, found.routes, np.tile(source, (len(batch), 1)), batch)
            target, *columns = problem.terms(found.route, found.target, rx, tx)
            pair = rx_elements[found.targets][target] * len(tx.points) + tx_element
            pieces.append((pair, *columns))
            advance(len(batch))
    return ListedTerms.joined((len(rx.points), len(tx.points)), pieces)


def pair_responses(
    terms: list[Terms], rx: Terminal, tx: Terminal, frequency: float, offsets: np.ndarray
) -> np.ndarray:
    """One link's response with absolute delays, [rx, tx, rx pol., tx pol., frequencies]."""
    channel = Channel("", frequency, None, [rx], [tx], {(0, 0): terms})
    response = channel.cfr(offsets, normalize_delays=False, out_type="numpy")
    split = rx.polarisations, len(rx.points), tx.polarisations, len(tx.points), len(offsets)
    return response.reshape(split).transpose(1, 3, 0, 2, 4)


def reference_responses(
    live: LiveScene,
    rx: Terminal,
    tx: Terminal,
    pairs: np.ndarray,
    options: Options,
    offsets: np.ndarray,
) -> np.ndarray:
    """The exhaustive responses of `pairs` [n, (rx, tx)]: [n, rx pol., tx pol., frequencies]."""
    (rows, row), (columns, column) = (np.unique(end, return_inverse=True) for end in pairs.T)
    rx, tx = rx.select(rows), tx.select(columns)
    terms = trace_pairs(live, rx, tx, np.column_stack([row, column]), options)
    return pair_responses([terms], rx, tx, live.frequency, offsets)[row, column]


def chosen_pairs(pairs: Any, rx_count: int, tx_count: int) -> np.ndarray:
    """The distinct element pairs [n, (rx, tx)] that the option `pairs` names; by default all."""
    if pairs is None:
        return np.argwhere(np.ones((rx_count, tx_count), bool))
    chosen = np.asarray(pairs)
    if chosen.ndim != 2 or chosen.shape[1] != 2 or chosen.dtype.kind not in "iu" or not len(chosen):
        raise ValueError("pairs must be a list of (rx element, tx element) indices")
    outside = ((chosen < 0) | (chosen >= (rx_count, tx_count))).any(axis=1)
    if outside.any():
        raise ValueError(
            f"The pair {chosen[outside][0].tolist()} is outside arrays of {rx_count} rx and "
            f"{tx_count} tx elements"
        )
    return np.unique(chosen.astype(np.int64), axis=0)
