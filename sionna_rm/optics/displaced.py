"""RM-DP: the reflection model from the delays and angles of displaced pairs, without routes.

The estimators work in the frames of the paper's equation dnlos, where x runs along the path, and y
and z run across it. A "roll" W is the 2×2 block of Q(s)·Rx(γ) that acts across the path.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Float64

from .geometry import PathMask, PathScalars, Vectors, apply, dot, look_frame, norm, outer, unit
from .link import Link
from .matching import NO_MATCH, match_greedily, match_optimally
from .reflection import ReflectionModel
from .wavefronts import Shape, Wavefronts

Estimator = Literal["angles", "paper"]
Rolls = Float64[np.ndarray, "*paths 2 2"]
Equations = Float64[np.ndarray, "paths equations"]
# What `Edges.from_unknowns` reads: two azimuths about the path, a distance and a slant.
Unknowns = Float64[np.ndarray, "paths 4"]

# A smaller move is rounding: this is a float64 step at the Earth's radius.
_NO_MOVE = 1e-9  # m
# Heuristic: a larger limit lets another link pass for a displaced pair, and a smaller one refuses
# pairs whose paths could be followed.
_FARTHEST_MOVE = 10.0  # m
# Heuristic: more steps only cost time, and fewer may stop short of an edge from a poor guess.
_GAUSS_NEWTON_STEPS = 8
# A model with more parameters must shrink the residual by this factor to be believed. Heuristic: a
# larger one fits edges to noise, and a smaller one takes real edges for mirrors.
_CONVINCING = 0.1
# Moves that leave one line by less than this share of their size cannot tell two rolls apart.
# Heuristic: a larger share refuses usable moves, and a smaller one lets rounding pick the roll.
_OFF_LINE = 1e-3
# A mirror fits if its residual is below this share of the offsets. Heuristic: a larger share misses
# edges, and a smaller one fits them to the tracer's rounding.
_ROUNDING_RESIDUAL = 1e-4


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
        use_angles = estimator == "angles"
        mirror_roll, is_identified, residual = _fit_mirrors(observed, use_angles)
        roll[:, 1:, 1:] = mirror_roll
        fronts.shape[~is_identified] = Shape.PLANE
        if use_angles:
            edges, is_edge = _fit_edges(observed, residual)
            roll[is_edge, 1:, 1:] = edges.roll[is_edge]
            fronts.shape[is_edge] = Shape.EDGE
            fronts.edge[is_edge] = apply(tx_frame.mT, edges.axes[1])[is_edge]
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
    negligible = np.maximum(_NO_MOVE, _OFF_LINE * distances.max(axis=0))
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


class Observations(NamedTuple):
    """Each path at each displaced pair, in m. Where it has no match, the path appears unmoved.

    Attributes:
        length: cτ at the reference pair.
        displaced_length: cτ at each displaced pair.
        offsets: The two ends' offsets a_r and a_t, of the paper's equation adeffit.
        image_vectors: Where the displaced ends see each other: the displaced length
            times the direction of arrival, and of departure.
    """

    length: PathScalars
    is_matched: Bool[np.ndarray, "paths pairs"]
    displaced_length: Float64[np.ndarray, "paths pairs"]
    offsets: Float64[np.ndarray, "2 paths pairs 3"]
    image_vectors: Float64[np.ndarray, "2 paths pairs 3"]


class Edges(NamedTuple):
    """The paths as diffracted at one straight edge each."""

    axes: Float64[np.ndarray, "2 paths 3"]  # The edge's direction in the rx and the tx frame.
    tx_reach: PathScalars  # m, from the transmitter to the edge

    @classmethod
    def from_unknowns(cls, unknowns: Unknowns, length: PathScalars) -> Self:
        """Build edges from four numbers that are free of bounds.

        They are the edge's azimuth about the path at the receiver and at the transmitter, the logit
        of `tx_reach` / `length`, and the cotangent of the angle between path and edge.
        """
        rx_azimuth, tx_azimuth, logit, cotangent = unknowns.T
        rx_axis = np.stack([cotangent, np.cos(rx_azimuth), np.sin(rx_azimuth)], axis=1)
        tx_axis = np.stack([cotangent, np.cos(tx_azimuth), np.sin(tx_azimuth)], axis=1)
        return cls(unit(np.stack([rx_axis, tx_axis])), length * (1 + np.tanh(logit / 2)) / 2)

    @property
    def roll(self) -> Rolls:
        """A roll that carries the transmitter's view of the edge onto the receiver's."""
        rx, tx = unit(self.axes[..., 1:])
        return outer(rx, tx) + outer(_turn_left(rx), _turn_left(tx))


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
    image_vectors = length[..., None] * np.array([arrival, departure])
    return Observations(link.length, is_matched, length, np.array([a_r, a_t]), image_vectors)


def _fit_mirrors(observed: Observations, use_angles: bool) -> tuple[Rolls, PathMask, PathScalars]:
    """Fit each path's roll W by least squares in (cos γ, sin γ), once for each parity s.

    Across the path, each displaced pair gives these equations, which are linear in W:

        a_rᵀ·W·a_t = (d² − (cτ + a_r,x + a_t,x)² − |a_r|² − |a_t|²) / 2
        W·a_t = rx_sight − a_r
        Wᵀ·a_r = tx_sight − a_t

    The first, from the displaced length d, is the paper's linabc, and its fit is sxymin. The others
    come from the angles, and count only with `use_angles`. Two delays fit both parities exactly, so
    each solution is moved onto the unit circle before its misfit is judged.

    Returns:
        The rolls, whether the pairs identify each, and the residuals [m] of the angles' equations.
    """
    length = observed.length
    a_r, a_t = observed.offsets[..., 1:]
    rolled_a_t, rolled_a_r = (observed.image_vectors - observed.offsets)[..., 1:]
    axial = length[:, None] + observed.offsets[0, ..., 0] + observed.offsets[1, ..., 0]
    cross_term = (observed.displaced_length**2 - axial**2 - dot(a_r, a_r) - dot(a_t, a_t)) / 2

    # Two identities hold whatever the roll is, so their failure measures the tracer's precision.
    floor = 1e-15 * length
    angle_noise = floor + norm(norm(rolled_a_t) - norm(a_t)) + norm(norm(rolled_a_r) - norm(a_r))
    length_noise = floor + norm(observed.image_vectors[0, ..., 0] - axial)
    delay_weight = (angle_noise / (length_noise * length))[:, None] if use_angles else 1.0

    def stack(at_rx: Vectors, at_tx: Vectors, delays: Equations) -> Equations:
        angles = np.concatenate([at_rx, at_tx], axis=-1).reshape(len(length), -1) * use_angles
        return np.concatenate([angles, delays * delay_weight], axis=1)

    def predict(roll: Rolls) -> Equations:
        return stack(apply(roll, a_t), apply(roll.mT, a_r), dot(a_r, apply(roll, a_t)))

    measured = stack(rolled_a_t, rolled_a_r, cross_term)
    rolls = []
    misfits = []
    is_identified = np.ones(len(length), bool)
    for s in (-1, 1):
        # W is cos γ times the first matrix, plus sin γ times the second.
        basis = np.array([[[1, 0], [0, s]], [[0, -1], [s, 0]]], dtype=float)
        design = np.stack([predict(matrix) for matrix in basis], axis=-1)
        cos_sin = unit(apply(np.linalg.pinv(design), measured))
        cos_sin[~cos_sin.any(axis=1)] = 1.0, 0.0
        rolls.append(np.einsum("pk,kij->pij", cos_sin, basis))
        misfits.append(norm(apply(design, cos_sin) - measured))
        largest, smallest = np.linalg.svd(design, compute_uv=False).T
        # Past this condition number, float64 leaves the solution fewer than seven digits.
        is_identified &= smallest > 1e-9 * largest
    if use_angles:
        # If the offsets all lie along one line across the path, both signs of s fit them.
        difference = (rolls[0] - rolls[1])[:, None]
        gap = _frobenius(apply(difference, a_t)) + _frobenius(apply(difference.mT, a_r))
        is_identified = gap > _OFF_LINE * (_frobenius(a_r) + _frobenius(a_t))
    roll = np.where((misfits[0] <= misfits[1])[:, None, None], *rolls)
    rx_residual = _frobenius(apply(roll[:, None], a_t) - rolled_a_t)
    tx_residual = _frobenius(apply(roll.mT[:, None], a_r) - rolled_a_r)
    return roll, is_identified, np.hypot(rx_residual, tx_residual)


def _fit_edges(observed: Observations, mirror_residual: PathScalars) -> tuple[Edges, PathMask]:
    """Find the straight edge that explains each path's angles best, and where it beats a mirror.

    The angle between path and edge shows only at second order, so it is freed last.
    """
    square, square_residual = _refine(observed, _guess_edges(observed), num_free=3)
    oblique, oblique_residual = _refine(observed, square, num_free=4)
    is_oblique = oblique_residual < _CONVINCING * square_residual
    unknowns = np.where(is_oblique[:, None], oblique, square)
    residual = np.where(is_oblique, oblique_residual, square_residual)
    mirror_fails = mirror_residual > _ROUNDING_RESIDUAL * _frobenius(observed.offsets).sum(axis=0)
    edge_fits = (observed.is_matched.sum(axis=1) >= 2) & (residual < _CONVINCING * mirror_residual)
    return Edges.from_unknowns(unknowns, observed.length), mirror_fails & edge_fits


def _frobenius(values: Float64[np.ndarray, "*paths pairs dim"]) -> Float64[np.ndarray, "*paths"]:
    return np.sqrt((values**2).sum(axis=(-2, -1)))


def _turn_left(vectors: Float64[np.ndarray, "*batch 2"]) -> Float64[np.ndarray, "*batch 2"]:
    return vectors[..., ::-1] * [-1, 1]


def _guess_edges(observed: Observations) -> Unknowns:
    """Solve to first order in the offsets, for an edge at right angles to the path."""
    a_r, a_t = observed.offsets[..., 1:]
    rx_image, tx_image = observed.image_vectors[..., 1:]
    # Along the edge the path behaves as at a mirror, which is linear in the edge's two images.
    system = np.block([[rx_image - a_r, -a_t], [-a_r, tx_image - a_t]])
    along = np.stack(np.split(np.linalg.svd(system).Vh[:, -1], 2, axis=1))
    # Across the edge each end sees a fixed pivot, so its sight is its offset × length / reach.
    across = _turn_left(unit(along))[:, :, None]
    rx_moved, tx_moved = norm(dot(observed.offsets[..., 1:], across))
    rx_seen, tx_seen = norm(dot(observed.image_vectors[..., 1:], across))
    weight = tx_seen**2 + rx_seen**2 + 1e-30
    share = np.clip((tx_moved * tx_seen + (rx_seen - rx_moved) * rx_seen) / weight, 1e-4, 1 - 1e-4)
    azimuths = np.arctan2(along[..., 1], along[..., 0])
    return np.stack([*azimuths, np.log(share / (1 - share)), np.zeros_like(share)], axis=1)


def _compute_residuals(observed: Observations, unknowns: Unknowns) -> Equations:
    """Return the predicted minus the observed `image_vectors` [m] across the path, four per pair.

    By Keller's law, an end sees the other at (z_r + z_t)·e + (ρ_r + ρ_t)·n. Here e is the edge's
    direction, n the unit vector from that end to the edge's line, ρ an end's distance from the
    line, and z its distance along it from the reference path's vertex.
    """
    edges = Edges.from_unknowns(unknowns, observed.length)
    axes = edges.axes[:, :, None]
    to_vertex = observed.offsets.copy()
    to_vertex[..., 0] += np.stack([observed.length - edges.tx_reach, edges.tx_reach])[..., None]
    z = dot(to_vertex, axes)
    to_line = to_vertex - z[..., None] * axes
    distance = norm(to_line).sum(axis=0)[..., None]
    image_vectors = z.sum(axis=0)[..., None] * axes + distance * unit(to_line)
    errors = image_vectors - observed.image_vectors
    return np.moveaxis(errors[..., 1:], 0, 1).reshape(len(unknowns), -1)


def _refine(observed: Observations, start: Unknowns, num_free: int) -> tuple[Unknowns, PathScalars]:
    """Improve the first `num_free` unknowns by Gauss-Newton, and return the residual [m] too.

    Each step is x ← x − J⁺·r(x), with the Jacobian J from forward differences.
    """
    unknowns = start
    nudges = 1e-6 * np.eye(4)[:num_free]
    for _ in range(_GAUSS_NEWTON_STEPS):
        residuals = _compute_residuals(observed, unknowns)
        changes = [_compute_residuals(observed, unknowns + nudge) - residuals for nudge in nudges]
        step = apply(np.linalg.pinv(np.stack(changes, axis=-1)), residuals) @ nudges
        unknowns = unknowns - np.clip(step, -0.5, 0.5)
    return unknowns, norm(_compute_residuals(observed, unknowns))
