"""Reading what users set an aperture to, and choosing a surface's phases."""

from __future__ import annotations

from math import prod
from typing import TYPE_CHECKING

import drjit as dr
import numpy as np
from jaxtyping import Complex, Complex64
from numpy.typing import ArrayLike

from ...channel.exporting import import_tensorflow
from ...optics import checks

if TYPE_CHECKING:
    from tensorflow import Tensor

Grid = tuple[int, int]  # A surface's rows and columns, or transmitters and their antennas.
Settings = Complex64[np.ndarray, "*batch entries"]  # Weights or coefficients, the grid flattened.

# Room for the rounding of a unit phasor in float32.
_LARGEST = 1 + 1e-5
_PASSIVE = "A passive surface's coefficients must be finite and at most 1 in magnitude"


def _count_batch_axes(name: str, shape: list[int | None], grid: Grid) -> int:
    """How many axes of `shape` precede `grid`, which may be flattened."""
    for last_axes in (list(grid), [prod(grid)]):
        if shape[-len(last_axes) :] == last_axes:
            return len(shape) - len(last_axes)
    raise ValueError(
        f"{name} must have shape [..., {grid[0]}, {grid[1]}] or [..., {prod(grid)}], not {shape}"
    )


def read_settings(name: str, value: ArrayLike, grid: Grid) -> Settings:
    """A user's finite complex numbers for each entry of `grid`. Errors call them `name`."""
    if isinstance(value, tuple) and len(value) == 2 and all(map(dr.is_array_v, value)):
        value = np.array(value[0]) + 1j * np.array(value[1])  # As Sionna holds complex tensors.
    try:
        array = np.asarray(checks.to_host(value), np.complex64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be complex numbers: {error}") from None
    batch = array.shape[: _count_batch_axes(name, list(array.shape), grid)]
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contain NaN or infinity")
    return array.reshape(*batch, prod(grid))


def read_coefficients(value: ArrayLike, grid: Grid) -> Settings:
    """A user's coefficients for a passive surface."""
    coefficients = read_settings("coefficients", value, grid)
    largest = np.abs(coefficients).max(initial=0)
    if largest > _LARGEST:
        advice = "For phases, pass exp(1j * phases)."
        raise ValueError(f"{_PASSIVE}, but one is {largest:.6g}. {advice}")
    return coefficients


def flatten_batch(settings: Settings) -> Complex64[np.ndarray, "batch entries"]:
    """`settings` with one row for each member of the batch."""
    return settings.reshape(-1, settings.shape[-1])


def read_tf_coefficients(value: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """TensorFlow's coefficients as complex64 [batch, cells], and the shape that the batch had.

    In a graph, their magnitudes are checked when it runs.
    """
    tf = import_tensorflow()
    tensor = tf.cast(tf.convert_to_tensor(value), tf.complex64)
    batch = tf.shape(tensor)[: _count_batch_axes("coefficients", tensor.shape.as_list(), grid)]
    if tf.executing_eagerly():
        read_coefficients(tensor, grid)
    else:
        tf.debugging.Assert(tf.reduce_all(tf.abs(tensor) <= _LARGEST), [_PASSIVE])
    return tf.reshape(tensor, [-1, prod(grid)]), batch


def align_phases(
    terms: Complex[np.ndarray, " cells"], bits: int | None
) -> Complex[np.ndarray, " cells"]:
    """The unit coefficients, of 2**bits phases if given, that maximise |Σ coefficient × term|.

    With any phase they are exp(−j·arg term). The best quantised choice rounds all those phases
    after some common turn. As that turn grows through one step, the cells move up one by one, so
    a running sum tries every candidate.
    """
    phases = -np.angle(terms)
    if bits is None:
        return np.exp(1j * phases)
    step = 2 * np.pi / 2**bits
    levels, remainders = np.divmod(phases, step)
    order = np.argsort(-remainders)
    turned = (terms * np.exp(1j * step * levels))[order]
    sums = turned.sum() + (np.exp(1j * step) - 1) * (np.cumsum(turned) - turned)
    levels[order[: np.abs(sums).argmax()]] += 1
    return np.exp(1j * step * levels)
