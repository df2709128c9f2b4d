"""RM-DP: the reflection model from the delays and angles of displaced pairs, without routes."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from .estimators import Observations, edge_roll, fit_edges, fit_mirrors
from .geometry import apply, look_frame, norm
from .link import Link
from .matching import NO_MATCH, match_greedily, match_optimally
from .reflection import ReflectionModel
from .wavefronts import Shape, Wavefronts

Estimator = Literal["angles", "paper"]
_NO_MOVE = 1e-9
_FARTHEST_MOVE = 10.0


def fit_displaced(
    link: Link, displaced: Sequence[Link], *, estimator: Estimator = "angles"
) -> ReflectionModel:
    """Fit the reflection model of `link` from two or more links whose ends are moved a little.

    "angles" weighs the displaced paths' angles and delays by their precision, and recognises
    diffraction at a straight edge. "paper" is the paper's estimator: greedy matching and delays
    alone. A path that cannot be followed to enough displaced pairs becomes a plane wave, and the
    result's `fallback_power` says how much power did.
    """
    if any(other.frequency != link.frequency for other in displaced):
        raise ValueError("The displaced links must have the reference link's frequency")
    moves = np.array([[other.tx - link.tx, other.rx - link.rx] for other in displaced])
    check_displacements(moves, estimator)

    rx_frame, tx_frame = look_frame(link.arrival), look_frame(link.departure)
    turn = np.tile(np.eye(3), (len(link), 1, 1))
    fronts = Wavefronts.mirrors(link.tx, link.rx, link.length, link.departure, turn.copy())
    if len(link):
        seen = _observe(link, displaced, estimator, rx_frame, tx_frame)
        mirrors = fit_mirrors(seen, use_angles=estimator == "angles")
        turn[:, 1:, 1:] = mirrors.roll
        fronts.shape[~mirrors.identified] = Shape.PLANE
        if estimator == "angles":
            edges = fit_edges(seen, mirrors.residual)
            found = edges.convincing
            turn[found, 1:, 1:] = edge_roll(edges)[found]
            fronts.shape[found] = Shape.EDGE
            fronts.edge[found] = apply(tx_frame.mT, edges.tx_axis)[found]
            fronts.tx_reach[found] = edges.tx_reach[found]
            fronts.rx_reach[found] = (link.length - edges.tx_reach)[found]
    fronts.rotation[:] = -rx_frame.mT @ turn @ tx_frame
    return ReflectionModel(fronts, link.gain, link.frequency, link.speed, link.has_phases)


def check_displacements(moves: np.ndarray, estimator: str) -> None:
    """Raise unless `moves`, [pairs, (tx, rx), 3] in m, can identify γ and s."""
    if len(moves) < 2:
        raise ValueError(f"RM-DP needs at least two displaced pairs, not {len(moves)}")
    if estimator not in ("angles", "paper"):
        raise ValueError(f"estimator must be 'angles' or 'paper', not {estimator!r}")
    # A pair in outage may have no recorded position. That is missing data, not a poor choice.
    if not np.isfinite(moves).all():
        return
    if norm(moves).max() > _FARTHEST_MOVE:
        raise ValueError(
            f"A displaced pair is {norm(moves).max():.3g} m from the reference pair, too far to "
            "follow its paths. Are these the same link?"
        )
    ranks = [
        np.linalg.matrix_rank(end, tol=max(_NO_MOVE, 1e-3 * norm(end).max()))
        for end in moves.swapaxes(0, 1)
    ]
    if max(ranks) < 2:
        raise ValueError(
            "These displacements cannot identify γ and s: each end stays put or moves along a "
            "single line. Move at least one end in two different directions."
        )
    if estimator == "paper" and (norm(moves) > _NO_MOVE).all(axis=1).sum() < 2:
        raise ValueError(
            "These displacements cannot identify γ and s from delays alone, which needs two "
            "pairs in which both ends move."
        )


def _observe(
    link: Link,
    displaced: Sequence[Link],
    estimator: Estimator,
    rx_frame: np.ndarray,
    tx_frame: np.ndarray,
) -> Observations:
    match = match_optimally if estimator == "angles" else match_greedily
    size = len(link), len(displaced)
    seen = np.zeros(size, bool)
    length = np.repeat(link.length[:, None], size[1], axis=1)
    rx_offset, tx_offset, arrival, departure = np.zeros((4, *size, 3))
    arrival[..., 0] = departure[..., 0] = 1.0
    for pair, other in enumerate(displaced):
        if not len(other):
            continue
        matches = match(link, other)
        ours = matches != NO_MATCH
        theirs = matches[ours]
        seen[ours, pair] = True
        length[ours, pair] = other.length[theirs]
        rx_offset[ours, pair] = rx_frame[ours] @ (link.rx - other.rx)
        tx_offset[ours, pair] = tx_frame[ours] @ (link.tx - other.tx)
        arrival[ours, pair] = apply(rx_frame[ours], other.arrival[theirs])
        departure[ours, pair] = apply(tx_frame[ours], other.departure[theirs])
    return Observations(link.length, seen, length, rx_offset, tx_offset, arrival, departure)
