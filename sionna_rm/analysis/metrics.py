"""Figures of merit for channel matrices, written once for NumPy and TensorFlow.

Each function takes channels [..., rx, tx] and returns float64 values: TensorFlow's, which are
differentiable, for TensorFlow's input, and NumPy's for that of any other library.
"""

import sys
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from ..optics import checks
from ..optics.cautions import warn_inaccurate

Array = Any  # NumPy's, or TensorFlow's, which is optional and has no type hints.
# Keeps logarithms and quotients finite, and is far below any channel's gain.
_ABOVE_ZERO = 1e-100
_CFR_AXES = 6
_SHARED = ("abs", "cumsum", "exp", "maximum", "minimum", "transpose")
_NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in (*_SHARED, "log", "sum", "max", "min")},
    complex=lambda array: np.asarray(checks.to_host(array), complex),
    svdvals=np.linalg.svdvals,
)


def _choose_library(*arrays: ArrayLike) -> SimpleNamespace:
    """TensorFlow's functions under NumPy's names if any array is its own, and else NumPy's."""
    if not any(checks.is_tf_tensor(array) for array in arrays):
        return _NUMPY
    tf = sys.modules["tensorflow"]
    return SimpleNamespace(
        **{name: getattr(tf, name) for name in _SHARED},
        log=tf.math.log,
        sum=tf.reduce_sum,
        max=tf.reduce_max,
        min=tf.reduce_min,
        complex=lambda array: tf.cast(checks.to_host(array, keep=tf.is_tensor), tf.complex128),
        svdvals=partial(tf.linalg.svd, compute_uv=False),
    )


def compute_squared_errors(estimate: ArrayLike, reference: ArrayLike) -> Array:
    """|estimate − reference|², entry by entry."""
    xp = _choose_library(estimate, reference)
    ours, truth = map(xp.complex, (estimate, reference))
    if tuple(ours.shape) != tuple(truth.shape):
        raise ValueError(f"The shapes differ: {list(ours.shape)} and {list(truth.shape)}")
    return xp.abs(ours - truth) ** 2


def nmse(estimate: ArrayLike, reference: ArrayLike) -> Array:
    """The normalised mean squared error Σ|estimate − reference|² / Σ|reference|², over all entries.

    Args:
        estimate: A complex array of any shape, from any library.
        reference: The true values, of the same shape. They must not all be zero.

    Returns:
        One number, as a plain ratio.
        It is float64: a differentiable tensor for TensorFlow's input, and else NumPy's.
    """
    xp = _choose_library(estimate, reference)
    power = xp.sum(xp.abs(xp.complex(reference)) ** 2)
    if xp is _NUMPY and power == 0:
        raise ValueError("The reference channel is zero, so an error relative to it is undefined")
    return xp.sum(compute_squared_errors(estimate, reference)) / power


def _order_axes(antenna_axes: tuple[int, int], shape: list[int]) -> list[int]:
    """All axes of an array of `shape`, with the two of the antennas last."""
    try:
        rx, tx = normalize_axis_tuple(antenna_axes, len(shape))
    except (TypeError, ValueError):
        raise ValueError(
            f"antenna_axes must be two different axes of h, which has shape {shape}, "
            f"not {antenna_axes!r}"
        ) from None
    return [*(axis for axis in range(len(shape)) if axis not in (rx, tx)), rx, tx]


def compute_singular_values(h: ArrayLike, antenna_axes: tuple[int, int] | None = None) -> Array:
    """The singular values [..., min(rx, tx)] of matrices [..., rx, tx], largest first."""
    xp = _choose_library(h)
    matrices = xp.complex(h)
    if len(matrices.shape) < 2:
        raise ValueError(f"h must have shape [..., rx, tx], not {list(matrices.shape)}")
    if xp is _NUMPY and not np.isfinite(matrices).all():
        raise ValueError("h contains NaN or infinity")
    if antenna_axes is not None:
        matrices = xp.transpose(matrices, _order_axes(antenna_axes, list(matrices.shape)))
    elif len(matrices.shape) == _CFR_AXES:
        warn_inaccurate(
            "antenna axes",
            f"h has shape {list(matrices.shape)}, and its last two axes are taken for the "
            "antennas. If it comes from cfr, cir or taps, pass antenna_axes=(1, 3). Otherwise "
            "antenna_axes=(-2, -1) avoids this warning.",
        )
    return xp.svdvals(matrices)


def spectral_efficiency(
    h: ArrayLike,
    snr: float,
    *,
    alpha: float = 0.6,
    ceiling: float = 4.8,
    antenna_axes: tuple[int, int] | None = None,
) -> Array:
    """The paper's spectral efficiency, with the power split evenly over the best number of streams.

    With the singular values σ, it is max_k Σ_(i ≤ k) min(alpha·log2(1 + snr·σ_i²/k), ceiling).

    Args:
        h: Complex channel matrices [..., rx, tx], as any library's array.
        snr: Total transmit power over noise power, as a plain ratio.
        alpha: The share of Shannon's rate that a stream achieves.
        ceiling: The most that one stream carries [bit/s/Hz].
        antenna_axes: The axes of `h` that hold the receive and the transmit antennas, if not the
            last two. For the result of `cfr` they are (1, 3). The other axes keep their order.

    Returns:
        The spectral efficiency [bit/s/Hz] of each matrix, [...].
        It is float64: a differentiable tensor for TensorFlow's input, and else NumPy's.
    """
    xp = _choose_library(h)
    gains = compute_singular_values(h, antenna_axes) ** 2 * checks.as_positive("snr", snr)
    alpha = checks.from_drjit(checks.to_host(alpha, keep=checks.is_tf_tensor))
    ceiling = checks.from_drjit(checks.to_host(ceiling))
    count = gains.shape[-1]
    # Row k − 1 gives each of the first k streams 1/k of the power.
    shares = np.tri(count) / np.arange(1, count + 1)[:, None]
    rates = alpha * xp.log(1 + gains[..., None, :] * shares) / np.log(2)
    return xp.max(xp.sum(xp.minimum(rates, np.asarray(ceiling, float)), axis=-1), axis=-1)


def shannon_capacity(
    h: ArrayLike, snr: float, *, antenna_axes: tuple[int, int] | None = None
) -> Array:
    """The capacity with water-filling: Σ log2 max(μ·snr·σ², 1) over the singular values σ.

    The water level μ makes the streams' powers max(μ − 1/(snr·σ²), 0) add up to one.

    Args:
        h: Complex channel matrices [..., rx, tx], as any library's array.
        snr: Total transmit power over noise power, as a plain ratio.
        antenna_axes: The axes of `h` that hold the receive and the transmit antennas, if not the
            last two. For the result of `cfr` they are (1, 3). The other axes keep their order.

    Returns:
        The capacity [bit/s/Hz] of each matrix, [...].
        It is float64: a differentiable tensor for TensorFlow's input, and else NumPy's.
    """
    xp = _choose_library(h)
    gains = (
        compute_singular_values(h, antenna_axes) ** 2 * checks.as_positive("snr", snr) + _ABOVE_ZERO
    )
    # Filling too few or too many streams both overestimate the water level.
    levels = (1 + xp.cumsum(1 / gains, axis=-1)) / np.arange(1.0, gains.shape[-1] + 1)
    filled = xp.min(levels, axis=-1)[..., None] * gains
    return xp.sum(xp.log(xp.maximum(filled, np.float64(1))), axis=-1) / np.log(2)


def effective_rank(h: ArrayLike, *, antenna_axes: tuple[int, int] | None = None) -> Array:
    """Roy and Vetterli's effective rank: exp(−Σ p·ln p), with p = σ / Σσ for the singular values σ.

    Args:
        h: Complex channel matrices [..., rx, tx], as any library's array.
        antenna_axes: The axes of `h` that hold the receive and the transmit antennas, if not the
            last two. For the result of `cfr` they are (1, 3). The other axes keep their order.

    Returns:
        The effective rank of each matrix, [...]; zero for a zero channel.
        It is float64: a differentiable tensor for TensorFlow's input, and else NumPy's.
    """
    xp = _choose_library(h)
    values = compute_singular_values(h, antenna_axes)
    shares = values / (xp.sum(values, axis=-1)[..., None] + _ABOVE_ZERO)
    return xp.exp(-xp.sum(shares * xp.log(shares + _ABOVE_ZERO), axis=-1)) * xp.sum(shares, axis=-1)
