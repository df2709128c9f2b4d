"""RM-DP's estimators: each path's roll γ and parity s, and any edge, from its displaced copies.

Everything is in the frames of the paper's equation dnlos, where x runs along the path, and y and z
run across it. A "roll" W is the 2×2 block of Q(s)·Rx(γ) that acts across the path.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64

from .geometry import PathMask, PathScalars, PathVectors, Vectors, apply, dot, norm, outer, unit

Rolls = Float64[np.ndarray, "*paths 2 2"]
Equations = Float64[np.ndarray, "paths equations"]
# What `Edges.from_unknowns` reads: two azimuths about the path, a distance and a slant.
Unknowns = Float64[np.ndarray, "paths 4"]

_GAUSS_NEWTON_STEPS = 8
# A model with more parameters must shrink the residual by this factor to be believed.
_CONVINCING = 0.1


class Observations(NamedTuple):
    """Each path at each displaced pair, in m. Where it has no match, the path appears unmoved.

    Attributes:
        length: cτ at the reference pair.
        displaced_length: cτ at each displaced pair.
        a_r, a_t: The offsets of the two ends, the paper's equation adeffit.
        rx_sight, tx_sight: Where each displaced end sees the other: the displaced length times the
            direction of arrival, or of departure.
    """

    length: PathScalars
    is_matched: Bool[np.ndarray, "paths pairs"]
    displaced_length: Float64[np.ndarray, "paths pairs"]
    a_r: Float64[np.ndarray, "paths pairs 3"]
    a_t: Float64[np.ndarray, "paths pairs 3"]
    rx_sight: Float64[np.ndarray, "paths pairs 3"]
    tx_sight: Float64[np.ndarray, "paths pairs 3"]


class Mirrors(NamedTuple):
    """The paths as image sources."""

    roll: Rolls
    is_identified: PathMask
    residual: PathScalars  # m, of the equations from the angles


class Edges(NamedTuple):
    """The paths as diffracted at one straight edge each."""

    rx_axis: PathVectors  # The edge's direction in the receiver's frame.
    tx_axis: PathVectors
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
        return cls(unit(rx_axis), unit(tx_axis), length * (1 + np.tanh(logit / 2)) / 2)

    @property
    def roll(self) -> Rolls:
        """A roll that carries the transmitter's view of the edge onto the receiver's."""
        rx = unit(self.rx_axis[:, 1:])
        tx = unit(self.tx_axis[:, 1:])
        return outer(rx, tx) + outer(_turn_left(rx), _turn_left(tx))


def fit_mirrors(observed: Observations, use_angles: bool) -> Mirrors:
    """Fit each path's roll W by least squares in (cos γ, sin γ), once for each parity s.

    Across the path, each displaced pair gives these equations, which are linear in W:

        a_rᵀ·W·a_t = (d² − (cτ + a_r,x + a_t,x)² − |a_r|² − |a_t|²) / 2
        W·a_t = rx_sight − a_r
        Wᵀ·a_r = tx_sight − a_t

    The first, from the displaced length d, is the paper's linabc, and its fit is sxymin. The others
    come from the angles, and count only with `use_angles`. Two delays fit both parities exactly, so
    each solution is moved onto the unit circle before its misfit is judged.
    """
    length = observed.length
    a_r = observed.a_r[..., 1:]
    a_t = observed.a_t[..., 1:]
    rolled_a_t = observed.rx_sight[..., 1:] - a_r
    rolled_a_r = observed.tx_sight[..., 1:] - a_t
    axial = length[:, None] + observed.a_r[..., 0] + observed.a_t[..., 0]
    cross_term = (observed.displaced_length**2 - axial**2 - dot(a_r, a_r) - dot(a_t, a_t)) / 2

    # Two identities hold whatever the roll is, so their failure measures the tracer's precision.
    floor = 1e-15 * length
    angle_noise = floor + norm(norm(rolled_a_t) - norm(a_t)) + norm(norm(rolled_a_r) - norm(a_r))
    length_noise = floor + norm(observed.rx_sight[..., 0] - axial)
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
        is_identified &= smallest > 1e-9 * largest
    if use_angles:
        # If the offsets all lie along one line across the path, both signs of s fit them.
        difference = (rolls[0] - rolls[1])[:, None]
        gap = _frobenius(apply(difference, a_t)) + _frobenius(apply(difference.mT, a_r))
        is_identified = gap > 1e-3 * (_frobenius(a_r) + _frobenius(a_t))
    roll = np.where((misfits[0] <= misfits[1])[:, None, None], *rolls)
    rx_residual = _frobenius(apply(roll[:, None], a_t) - rolled_a_t)
    tx_residual = _frobenius(apply(roll.mT[:, None], a_r) - rolled_a_r)
    return Mirrors(roll, is_identified, np.hypot(rx_residual, tx_residual))


def fit_edges(observed: Observations, mirror_residual: PathScalars) -> tuple[Edges, PathMask]:
    """Find the straight edge that explains each path's angles best, and where it beats a mirror."""
    # The angle between path and edge shows only at second order, so it is freed last.
    square, square_residual = _refine(observed, _guess_edges(observed), num_free=3)
    oblique, oblique_residual = _refine(observed, square, num_free=4)
    is_oblique = oblique_residual < _CONVINCING * square_residual
    unknowns = np.where(is_oblique[:, None], oblique, square)
    residual = np.where(is_oblique, oblique_residual, square_residual)
    mirror_fails = mirror_residual > 1e-4 * (_frobenius(observed.a_r) + _frobenius(observed.a_t))
    edge_fits = (observed.is_matched.sum(axis=1) >= 2) & (residual < _CONVINCING * mirror_residual)
    return Edges.from_unknowns(unknowns, observed.length), mirror_fails & edge_fits


def _frobenius(values: Float64[np.ndarray, "paths pairs dim"]) -> PathScalars:
    return np.sqrt((values**2).sum(axis=(1, 2)))


def _turn_left(vectors: Float64[np.ndarray, "*batch 2"]) -> Float64[np.ndarray, "*batch 2"]:
    return vectors[..., ::-1] * [-1, 1]


def _guess_edges(observed: Observations) -> Unknowns:
    """Solve to first order in the offsets, for an edge at right angles to the path."""
    offsets = np.stack([observed.a_r, observed.a_t])[..., 1:]
    sights = np.stack([observed.rx_sight, observed.tx_sight])[..., 1:]
    a_r, a_t = offsets
    rx_sight, tx_sight = sights
    # Along the edge the path behaves as at a mirror, which is linear in the edge's two images.
    system = np.block([[rx_sight - a_r, -a_t], [-a_r, tx_sight - a_t]])
    along = np.stack(np.split(np.linalg.svd(system).Vh[:, -1], 2, axis=1))
    # Across the edge each end sees a fixed pivot, so its sight is its offset × length / reach.
    across = _turn_left(unit(along))[:, :, None]
    rx_moved, tx_moved = norm(dot(offsets, across))
    rx_seen, tx_seen = norm(dot(sights, across))
    weight = tx_seen**2 + rx_seen**2 + 1e-30
    share = np.clip((tx_moved * tx_seen + (rx_seen - rx_moved) * rx_seen) / weight, 1e-4, 1 - 1e-4)
    azimuths = np.arctan2(along[..., 1], along[..., 0])
    return np.stack([*azimuths, np.log(share / (1 - share)), np.zeros_like(share)], axis=1)


def _compute_residuals(observed: Observations, unknowns: Unknowns) -> Equations:
    """Return the predicted minus the observed sights [m] across the path, four for each pair.

    By Keller's law, an end sees the other at (z_r + z_t)·e + (ρ_r + ρ_t)·n. Here e is the edge's
    direction, n the unit vector from that end to the edge's line, ρ an end's distance from the
    line, and z its distance along it from the reference path's vertex.
    """
    edges = Edges.from_unknowns(unknowns, observed.length)
    axes = np.stack([edges.rx_axis, edges.tx_axis])[:, :, None]
    to_vertex = np.stack([observed.a_r, observed.a_t])
    to_vertex[..., 0] += np.stack([observed.length - edges.tx_reach, edges.tx_reach])[..., None]
    z = dot(to_vertex, axes)
    to_line = to_vertex - z[..., None] * axes
    sights = z.sum(axis=0)[..., None] * axes + norm(to_line).sum(axis=0)[..., None] * unit(to_line)
    errors = sights - np.stack([observed.rx_sight, observed.tx_sight])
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
