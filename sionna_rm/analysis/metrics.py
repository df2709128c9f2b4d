"""Figures of merit for channel matrices, written once for NumPy and TensorFlow.

Each function takes channels [..., rx, tx] and returns float64 values: TensorFlow's, which are
differentiable, for TensorFlow's input, and NumPy's for that of any other library.
"""

import sys
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..optics import checks

_TINY = 1e-100
_SHARED = ("abs", "cumsum", "exp", "maximum", "minimum")
_NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in (*_SHARED, "log", "sum", "max", "min")},
    complex=lambda array: np.asarray(checks.on_host(array), complex),
    svdvals=np.linalg.svdvals,
)


def _library(*arrays: Any) -> SimpleNamespace:
    if not any(checks.is_tensorflows(array) for array in arrays):
        return _NUMPY
    tf = sys.modules["tensorflow"]
    return SimpleNamespace(
        **{name: getattr(tf, name) for name in _SHARED},
        log=tf.math.log,
        sum=tf.reduce_sum,
        max=tf.reduce_max,
        min=tf.reduce_min,
        complex=lambda array: tf.cast(checks.on_host(array, keep=tf.is_tensor), tf.complex128),
        svdvals=partial(tf.linalg.svd, compute_uv=False),
    )


def squared_errors(estimate: Any, reference: Any) -> Any:
    """|estimate − reference|², entry by entry."""
    xp = _library(estimate, reference)
    estimate, reference = xp.complex(estimate), xp.complex(reference)
    if tuple(estimate.shape) != tuple(reference.shape):
        raise ValueError(f"The shapes differ: {list(estimate.shape)} and {list(reference.shape)}")
    return xp.abs(estimate - reference) ** 2


def nmse(estimate: Any, reference: Any) -> Any:
    """Σ|estimate − reference|² / Σ|reference|² over all entries of two arrays of one shape."""
    xp = _library(estimate, reference)
    power = xp.sum(xp.abs(xp.complex(reference)) ** 2)
    if xp is _NUMPY and power == 0:
        raise ValueError("The reference channel is zero, so an error relative to it is undefined")
    return xp.sum(squared_errors(estimate, reference)) / power


def singular_values(h: Any) -> Any:
    """[..., min(rx, tx)], largest first."""
    xp = _library(h)
    h = xp.complex(h)
    if len(h.shape) < 2:
        raise ValueError(f"h must have shape [..., rx, tx], not {list(h.shape)}")
    if xp is _NUMPY and not np.isfinite(h).all():
        raise ValueError("h contains NaN or infinity")
    return xp.svdvals(h)


def spectral_efficiency(h: Any, snr: float, *, alpha: float = 0.6, ceiling: float = 4.8) -> Any:
    """The paper's spectral efficiency [bit/s/Hz], shape [...].

    `snr` is total transmit power over noise power, as a plain ratio. The power is split evenly over
    the best number of streams, and each carries min(alpha·log2(1 + its SNR), ceiling).
    """
    xp = _library(h)
    gains = singular_values(h) ** 2 * checks.positive("snr", snr)
    alpha = checks.from_drjit(checks.on_host(alpha, keep=checks.is_tensorflows))
    ceiling = checks.from_drjit(checks.on_host(ceiling))
    count = gains.shape[-1]
    shares = np.tri(count) / np.arange(1, count + 1)[:, None]
    rates = alpha * xp.log(1 + gains[..., None, :] * shares) / np.log(2)
    return xp.max(xp.sum(xp.minimum(rates, np.asarray(ceiling, float)), axis=-1), axis=-1)


def shannon_capacity(h: Any, snr: float) -> Any:
    """The capacity with water-filling [bit/s/Hz], shape [...]. `snr` is as above."""
    xp = _library(h)
    gains = singular_values(h) ** 2 * checks.positive("snr", snr) + _TINY
    # Filling too few or too many streams both overestimate the water level.
    levels = (1 + xp.cumsum(1 / gains, axis=-1)) / np.arange(1.0, gains.shape[-1] + 1)
    filled = xp.min(levels, axis=-1)[..., None] * gains
    return xp.sum(xp.log(xp.maximum(filled, np.float64(1))), axis=-1) / np.log(2)


def effective_rank(h: Any) -> Any:
    """Roy and Vetterli's effective rank, shape [...]; zero for a zero channel.

    It is the exponential of the entropy of the singular values, scaled to sum to one.
    """
    xp = _library(h)
    values = singular_values(h)
    shares = values / (xp.sum(values, axis=-1)[..., None] + _TINY)
    return xp.exp(-xp.sum(shares * xp.log(shares + _TINY), axis=-1)) * xp.sum(shares, axis=-1)
