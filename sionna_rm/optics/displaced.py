"""RM-DP: the reflection model from the delays and angles of displaced pairs, without routes."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from .estimators import Observations, fit_edges, fit_mirrors
from .geometry import apply, look_frame, norm
from .link import Link
from .matching import NO_MATCH, match_greedily, match_optimally
from .reflection import ReflectionModel
from .wavefronts import Shape, Wavefronts

Estimator = Literal["angles", "paper"]
_NO_MOVE = 1e-9  # m
_FARTHEST_MOVE = 10.0  # m


def fit_displaced(
    link: Link, displaced: Sequence[Link], *, estimator: Estimator = "angles"
) -> ReflectionModel:
    """Fit the reflection model of a link to links whose ends are moved a little (RM-DP).

    A tracer's delay τ and four angles leave two unknowns in the paper's equation dnlos, the roll γ
    and the parity s. Each path is followed to the displaced pairs, whose own delays and angles
    (equation meas_rmdp) determine both. No link needs routes.

    Args:
        link: The paths of the reference pair.
        displaced: Those of two or more displaced pairs, at the same frequency. Each end may be up
            to 10 m from the reference pair's, and at least one must move in two directions.
        estimator: "angles" weighs the displaced paths' angles and delays by their precision, and
            recognises diffraction at a straight edge. "paper" is the paper's estimator: greedy
            matching and delays alone. It needs two pairs in which both ends move.

    Returns:
        The model of the paths of `link`, in their order. A path that cannot be followed to enough
        displaced pairs becomes a plane wave, and `fallback_power` says how much power did.

    Raises:
        ValueError: If the frequencies differ, or the displacements cannot identify γ and s.
    """
    if any(other.frequency != link.frequency for other in displaced):
        raise ValueError("The displaced links must have the reference link's frequency")
    moves = np.array([[other.tx - link.tx, other.rx - link.rx] for other in displaced])
    check_displacements(moves, estimator)

    tx_frame = look_frame(link.departure)
    # The paper's Q(s)·Rx(γ), which leaves the axis along the path alone.
    roll = np.tile(np.eye(3), (len(link), 1, 1))
    fronts = Wavefronts.mirrors(link.tx, link.rx, link.length, link.departure, roll.copy())
    if len(link):
        observed = _follow_paths(link, displaced, estimator)
        mirrors = fit_mirrors(observed, use_angles=estimator == "angles")
        roll[:, 1:, 1:] = mirrors.roll
        fronts.shape[~mirrors.is_identified] = Shape.PLANE
        if estimator == "angles":
            edges, is_edge = fit_edges(observed, mirrors.residual)
            roll[is_edge, 1:, 1:] = edges.roll[is_edge]
            fronts.shape[is_edge] = Shape.EDGE
            fronts.edge[is_edge] = apply(tx_frame.mT, edges.tx_axis)[is_edge]
            fronts.tx_reach[is_edge] = edges.tx_reach[is_edge]
            fronts.rx_reach[is_edge] = (link.length - edges.tx_reach)[is_edge]
    # This is the U for which the equations dnlosUg and dnlos agree.
    fronts.rotation[:] = -look_frame(link.arrival).mT @ roll @ tx_frame
    return ReflectionModel(fronts, link.gain, link.frequency, link.speed, link.has_phases)


def check_displacements(moves: Float[np.ndarray, "*pairs 2 3"], estimator: str) -> None:
    """Raise ValueError unless the moves [m] of (transmitter, receiver) can identify γ and s."""
    if len(moves) < 2:
        raise ValueError(f"RM-DP needs at least two displaced pairs, not {len(moves)}")
    if estimator not in ("angles", "paper"):
        raise ValueError(f"estimator must be 'angles' or 'paper', not {estimator!r}")
    # A pair in outage may have no recorded position. That is missing data, not a poor choice.
    if not np.isfinite(moves).all():
        return
    distances = norm(moves)
    if distances.max() > _FARTHEST_MOVE:
        raise ValueError(
            f"A displaced pair is {distances.max():.3g} m from the reference pair, too far to "
            "follow its paths. Are these the same link?"
        )
    negligible = np.maximum(_NO_MOVE, 1e-3 * distances.max(axis=0))
    if np.linalg.matrix_rank(moves.swapaxes(0, 1), tol=negligible).max() < 2:
        raise ValueError(
            "These displacements cannot identify γ and s: each end stays put or moves along a "
            "single line. Move at least one end in two different directions."
        )
    if estimator == "paper" and (distances > _NO_MOVE).all(axis=1).sum() < 2:
        raise ValueError(
            "These displacements cannot identify γ and s from delays alone, which needs two "
            "pairs in which both ends move."
        )


def _follow_paths(link: Link, displaced: Sequence[Link], estimator: Estimator) -> Observations:
    """Find each path of `link` at each displaced pair, and express it in the path's own frames."""
    match = match_optimally if estimator == "angles" else match_greedily
    rx_frame = look_frame(link.arrival)
    tx_frame = look_frame(link.departure)
    is_matched = np.zeros((len(link), len(displaced)), bool)
    length = np.repeat(link.length[:, None], len(displaced), axis=1)
    a_r, a_t, arrival, departure = np.zeros((4, *length.shape, 3))
    arrival[..., 0] = departure[..., 0] = 1.0
    for pair, other in enumerate(displaced):
        if not len(other):
            continue
        matches = match(link, other)
        ours = matches != NO_MATCH
        theirs = matches[ours]
        is_matched[ours, pair] = True
        length[ours, pair] = other.length[theirs]
        a_r[ours, pair] = rx_frame[ours] @ (link.rx - other.rx)
        a_t[ours, pair] = tx_frame[ours] @ (link.tx - other.tx)
        arrival[ours, pair] = apply(rx_frame[ours], other.arrival[theirs])
        departure[ours, pair] = apply(tx_frame[ours], other.departure[theirs])
    rx_sight, tx_sight = length[..., None] * np.array([arrival, departure])
    return Observations(link.length, is_matched, length, a_r, a_t, rx_sight, tx_sight)
