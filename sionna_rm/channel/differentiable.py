"""A fitted model as a differentiable TensorFlow function."""

import numpy as np
from numpy.typing import ArrayLike

from ..optics import checks
from ..optics.geometry import Tensor, rotation_matrix
from ..optics.reflection import ReflectionModel
from .exporting import import_tensorflow

TensorLike = Tensor | ArrayLike


def tf_element_positions(
    position: TensorLike, orientation: TensorLike, offsets: TensorLike
) -> Tensor:
    """Where an array's elements are in a given pose, differentiably. Leading axes broadcast.

    Args:
        position: The device's position [m], [..., 3].
        orientation: Sionna's angles (α, β, γ) [rad], [..., 3].
        offsets: The elements [m] in the device's frame, [..., elements, 3].

    Returns:
        The elements' positions [m] in the scene, a float64 tensor [..., elements, 3].
    """
    tf = import_tensorflow()
    rotation = rotation_matrix(_check_vectors("orientation", orientation, 1), tf)
    turned = tf.linalg.matmul(_check_vectors("offsets", offsets, 2), rotation, transpose_b=True)
    return _check_vectors("position", position, 1)[..., None, :] + turned


def tf_response(
    fit: ReflectionModel, rx_points: TensorLike, tx_points: TensorLike, frequencies: TensorLike
) -> Tensor:
    """`fit.response` in TensorFlow, with gradients. The points' leading axes broadcast.

    Gradients flow through path lengths and 1/d spreading. The set of paths, their mirrors and
    edges, and their gains (materials, foliage, antenna patterns and polarisation) stay as they
    were fitted.

    Args:
        fit: The model of one link.
        rx_points: The receive elements' positions [m], [..., rx, 3].
        tx_points: The transmit elements' positions [m], [..., tx, 3].
        frequencies: Offsets from the carrier [Hz], [frequencies].

    Returns:
        The frequency response, a complex128 tensor [..., rx, tx, frequencies].
    """
    tf = import_tensorflow()
    fit._warn_without_phases()
    if not tf.is_tensor(frequencies):
        frequencies = checks.as_offsets(frequencies, fit.frequency)
    rx = _check_vectors("rx_points", rx_points, 2)
    tx = _check_vectors("tx_points", tx_points, 2)
    offsets = tf.reshape(tf.cast(frequencies, tf.float64), [-1])
    amplitude, phase = fit._compute_terms(slice(None), rx, tx, offsets)
    return tf.reduce_sum(tf.complex(tf.cos(phase) * amplitude, tf.sin(phase) * amplitude), axis=-4)


def _check_vectors(name: str, value: TensorLike, least_rank: int) -> Tensor:
    """The argument `name` as a float64 tensor [..., 3] of at least `least_rank` axes."""
    tf = import_tensorflow()
    value = checks.to_host(value, keep=tf.is_tensor)
    if not any(tf.is_tensor(leaf) for leaf in tf.nest.flatten(value)):
        # TensorFlow would pass Python floats through float32.
        value = np.asarray(value, float)
    tensor = tf.cast(tf.convert_to_tensor(value), tf.float64)
    shape = tensor.shape
    if shape.rank is not None and (shape.rank < least_rank or shape[-1] not in (3, None)):
        wanted = "[..., n, 3]" if least_rank == 2 else "[..., 3]"
        raise ValueError(f"{name} must have shape {wanted}, not {shape.as_list()}")
    return tensor
