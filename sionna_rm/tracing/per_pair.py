"""The reference: rays launched for each element pair."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..channel.terminal import Terminal
from ..channel.terms import ListedTerms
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
