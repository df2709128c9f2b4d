"""Estimating how each path's wavefront is rolled, and any edge, from its displaced copies.

Everything is in the frames of the paper's second theorem, where x runs along the path. A "roll" is
the 2×2 block of Q(s)·Rx(γ) that acts across the path.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .geometry import apply, dot, norm, outer, unit

_GAUSS_NEWTON_STEPS = 8
# A model with more parameters must shrink the residual by this factor to be believed.
_CONVINCING = 0.1


@dataclass(frozen=True)
class Observations:
    """Each path at each displaced pair. Where `seen` is False, the path appears unmoved."""

    length: np.ndarray  # [paths], m
    seen: np.ndarray  # [paths, pairs]
    moved_length: np.ndarray  # [paths, pairs], m
    rx_offset: np.ndarray  # [paths, pairs, 3], m
    tx_offset: np.ndarray
    arrival: np.ndarray  # [paths, pairs, 3], unit
    departure: np.ndarray

    def swing(self, directions: np.ndarray) -> np.ndarray:
        """How far across the path the far end seems to have moved [m], [paths, pairs, 2]."""
        return self.moved_length[..., None] * directions[..., 1:]


class Mirrors(NamedTuple):
    roll: np.ndarray  # [paths, 2, 2]
    identified: np.ndarray  # [paths]
    residual: np.ndarray  # [paths], of the angles, m


class Edges(NamedTuple):
    rx_axis: np.ndarray  # [paths, 3], the edge's direction in the receiver's frame
    tx_axis: np.ndarray
    tx_reach: np.ndarray  # [paths], m
    convincing: np.ndarray  # [paths]


def fit_mirrors(seen: Observations, use_angles: bool) -> Mirrors:
    """Least squares for (cos γ, sin γ) under each s; the better fit on the unit circle wins."""
    rx, tx = seen.rx_offset[..., 1:], seen.tx_offset[..., 1:]
    from_tx, from_rx = seen.swing(seen.arrival) - rx, seen.swing(seen.departure) - tx
    axial = seen.length[:, None] + seen.rx_offset[..., 0] + seen.tx_offset[..., 0]
    coupling = (seen.moved_length**2 - axial**2 - dot(rx, rx) - dot(tx, tx)) / 2

    # Two identities hold whatever the roll is, so their failure measures the tracer's precision.
    rounding = 1e-15 * seen.length
    angle_noise = rounding + norm(norm(from_tx) - norm(tx)) + norm(norm(from_rx) - norm(rx))
    length_noise = rounding + norm(seen.moved_length * seen.arrival[..., 0] - axial)
    delay_weight = angle_noise / (length_noise * seen.length) if use_angles else 1.0
    count = len(seen.length)

    def equations(roll: np.ndarray) -> np.ndarray:
        return stack(apply(roll, tx), apply(roll.mT, rx), dot(rx, apply(roll, tx)))

    def stack(at_rx: np.ndarray, at_tx: np.ndarray, delays: np.ndarray) -> np.ndarray:
        angles = np.concatenate([at_rx, at_tx], axis=-1).reshape(count, -1) * use_angles
        return np.concatenate([angles, delays * np.reshape(delay_weight, (-1, 1))], axis=1)

    measured = stack(from_tx, from_rx, coupling)
    rolls, misfits, conditioning = [], [], []
    for s in (-1, 1):
        basis = np.array([[[1, 0], [0, s]], [[0, -1], [s, 0]]], dtype=float)
        design = np.stack([equations(matrix) for matrix in basis], axis=-1)
        circle = unit(apply(np.linalg.pinv(design), measured))
        circle[~circle.any(axis=1)] = 1.0, 0.0
        rolls.append(np.einsum("pk,kij->pij", circle, basis))
        misfits.append(norm(apply(design, circle) - measured))
        amplitudes = np.linalg.svd(design, compute_uv=False)
        conditioning.append(amplitudes[:, 1] > 1e-9 * amplitudes[:, 0])
    roll = np.where((misfits[0] <= misfits[1])[:, None, None], *rolls)
    if use_angles:
        # If the offsets all lie along one line across the path, both signs of s fit them.
        gap = _size(apply((rolls[0] - rolls[1])[:, None], tx))
        gap += _size(apply((rolls[0] - rolls[1]).mT[:, None], rx))
        identified = gap > 1e-3 * (_size(rx) + _size(tx))
    else:
        identified = conditioning[0] & conditioning[1]
    residual = np.hypot(
        _size(apply(roll[:, None], tx) - from_tx), _size(apply(roll.mT[:, None], rx) - from_rx)
    )
    return Mirrors(roll, identified, residual)


def fit_edges(seen: Observations, mirror_residual: np.ndarray) -> Edges:
    """The straight edge that explains each path's angles best, and whether it beats a mirror."""
    # The angle between path and edge shows only at second order, so it is freed last.
    square, square_residual = _refine(seen, _first_order_edges(seen), free=3)
    oblique, oblique_residual = _refine(seen, square, free=4)
    better = oblique_residual < _CONVINCING * square_residual
    rx_axis, tx_axis, tx_reach = _edge_geometry(seen, np.where(better[:, None], oblique, square))
    residual = np.where(better, oblique_residual, square_residual)
    moved = _size(seen.rx_offset) + _size(seen.tx_offset)
    convincing = (
        (seen.seen.sum(axis=1) >= 2)
        & (mirror_residual > 1e-4 * moved)
        & (residual < _CONVINCING * mirror_residual)
    )
    return Edges(rx_axis, tx_axis, tx_reach, convincing)


def edge_roll(edges: Edges) -> np.ndarray:
    """A roll [paths, 2, 2] that carries the transmitter's view of the edge onto the receiver's."""
    rx, tx = unit(edges.rx_axis[:, 1:]), unit(edges.tx_axis[:, 1:])
    return outer(rx, tx) + outer(_quarter_turn(rx), _quarter_turn(tx))


def _size(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).sum(axis=(1, 2)))


def _quarter_turn(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., ::-1] * [-1, 1]


def _first_order_edges(seen: Observations) -> np.ndarray:
    """Starting values [paths, 4]: see `_edge_geometry`."""
    rx, tx = seen.rx_offset[..., 1:], seen.tx_offset[..., 1:]
    at_rx, at_tx = seen.swing(seen.arrival), seen.swing(seen.departure)
    # Along the edge the path behaves as at a mirror, which is linear in the edge's two images.
    system = np.block([[at_rx - rx, -tx], [-rx, at_tx - tx]])
    along_rx, along_tx = np.split(np.linalg.svd(system)[2][:, -1], 2, axis=1)
    # Across the edge each end sees a fixed pivot, so its swing grows as length / reach.
    swings = []
    for along, offset, swing in ((along_rx, rx, at_rx), (along_tx, tx, at_tx)):
        across = _quarter_turn(unit(along))[:, None]
        swings.append((norm(dot(offset, across)), norm(dot(swing, across))))
    (rx_moved, rx_swung), (tx_moved, tx_swung) = swings
    share = (tx_moved * tx_swung + (rx_swung - rx_moved) * rx_swung) / (
        tx_swung**2 + rx_swung**2 + 1e-30
    )
    share = np.clip(share, 1e-4, 1 - 1e-4)
    rolls = [np.arctan2(along[:, 1], along[:, 0]) for along in (along_rx, along_tx)]
    return np.stack([*rolls, np.log(share / (1 - share)), np.zeros_like(share)], axis=1)


def _edge_geometry(seen: Observations, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Both axes and the reach from (rx roll, tx roll, logit of tx reach / length, cot β)."""
    rx_roll, tx_roll, logit, cotangent = values.T
    axes = [
        unit(np.stack([cotangent, np.cos(roll), np.sin(roll)], axis=1))
        for roll in (rx_roll, tx_roll)
    ]
    return *axes, seen.length * (1 + np.tanh(logit / 2)) / 2


def _edge_residuals(seen: Observations, values: np.ndarray) -> np.ndarray:
    """Predicted minus observed swings [m], [paths, 4 × pairs], by the exact edge geometry."""
    rx_axis, tx_axis, tx_reach = _edge_geometry(seen, values)
    axes = np.stack([rx_axis, tx_axis])[:, :, None]
    to_edge = np.stack([seen.rx_offset, seen.tx_offset])
    to_edge[..., 0] += np.stack([seen.length - tx_reach, tx_reach])[..., None]
    along = dot(to_edge, axes)
    beside = to_edge - along[..., None] * axes
    swings = along.sum(axis=0)[..., None] * axes + norm(beside).sum(0)[..., None] * unit(beside)
    observed = np.stack([seen.swing(seen.arrival), seen.swing(seen.departure)])
    return np.moveaxis(swings[..., 1:] - observed, 0, 1).reshape(len(values), -1)


def _refine(seen: Observations, values: np.ndarray, free: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton on the first `free` values, for all paths at once."""
    nudges = 1e-6 * np.eye(4)[:free]
    for _ in range(_GAUSS_NEWTON_STEPS):
        residuals = _edge_residuals(seen, values)
        changes = np.stack([_edge_residuals(seen, values + n) - residuals for n in nudges], -1)
        step = apply(np.linalg.pinv(changes), residuals) @ nudges
        values = values - np.clip(step, -0.5, 0.5)
    return values, norm(_edge_residuals(seen, values))
