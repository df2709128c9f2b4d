"""Reading what users set an aperture to, and choosing a surface's phases."""

from math import prod
from typing import Any

import drjit as dr
import numpy as np

from ...optics import checks

# Room for the rounding of a unit phasor in float32.
_LARGEST = 1 + 1e-5
_PASSIVE = "A passive surface's coefficients must be finite and at most 1 in magnitude"


def batch_rank(name: str, shape: list[int | None], grid: tuple[int, int]) -> int:
    """How many axes of `shape` precede `grid`, which may be flattened."""
    for own in (list(grid), [prod(grid)]):
        if shape[-len(own) :] == own:
            return len(shape) - len(own)
    raise ValueError(
        f"{name} must have shape [..., {grid[0]}, {grid[1]}] or [..., {prod(grid)}], not {shape}"
    )


def as_rows(name: str, value: Any, grid: tuple[int, int]) -> tuple[np.ndarray, tuple[int, ...]]:
    """Finite complex64 [batch, entries of `grid`], and the shape that the batch had."""
    if isinstance(value, tuple) and len(value) == 2 and all(map(dr.is_array_v, value)):
        value = np.array(value[0]) + 1j * np.array(value[1])  # As Sionna holds complex tensors.
    try:
        array = np.asarray(checks.on_host(value), np.complex64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be complex numbers: {error}") from None
    batch = array.shape[: batch_rank(name, list(array.shape), grid)]
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contain NaN or infinity")
    return array.reshape(prod(batch), prod(grid)), batch


def passive_rows(value: Any, grid: tuple[int, int]) -> tuple[np.ndarray, tuple[int, ...]]:
    """`as_rows` for a surface's coefficients."""
    rows, batch = as_rows("coefficients", value, grid)
    if (largest := np.abs(rows).max(initial=0)) > _LARGEST:
        raise ValueError(
            f"{_PASSIVE}, but one is {largest:.6g}. For phases, pass exp(1j * phases)."
        )
    return rows, batch


def passive_tensor(tf: Any, value: Any, grid: tuple[int, int]) -> tuple[Any, Any]:
    """`passive_rows` in TensorFlow. In a graph, magnitudes are checked when it runs."""
    tensor = tf.cast(tf.convert_to_tensor(value), tf.complex64)
    batch = tf.shape(tensor)[: batch_rank("coefficients", tensor.shape.as_list(), grid)]
    if tf.executing_eagerly():
        passive_rows(tensor, grid)
    else:
        tf.debugging.Assert(tf.reduce_all(tf.abs(tensor) <= _LARGEST), [_PASSIVE])
    return tf.reshape(tensor, [-1, prod(grid)]), batch


def in_phase(terms: np.ndarray, bits: int | None) -> np.ndarray:
    """The unit coefficients, of 2**bits phases if given, that maximise |Σ coefficient × term|."""
    phases = -np.angle(terms)
    if bits is None:
        return np.exp(1j * phases)
    # The best choice rounds all phases after some common turn. As that turn grows through one
    # step, the cells move up one by one, so a running sum tries every candidate.
    step = 2 * np.pi / 2**bits
    levels, remainders = np.divmod(phases, step)
    order = np.argsort(-remainders)
    turned = (terms * np.exp(1j * step * levels))[order]
    sums = turned.sum() + (np.exp(1j * step) - 1) * (np.cumsum(turned) - turned)
    levels[order[: np.abs(sums).argmax()]] += 1
    return np.exp(1j * step * levels)
