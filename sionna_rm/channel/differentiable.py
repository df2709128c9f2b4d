"""A fitted model as a differentiable TensorFlow function."""

from typing import Any

import numpy as np

from ..optics import checks
from ..optics.geometry import rotation_matrix
from ..optics.reflection import ReflectionModel
from .exporting import tensorflow


def tf_element_positions(position: Any, orientation: Any, offsets: Any) -> Any:
    """Element positions [m], float64 [..., elements, 3], of an array in a given pose.

    `position` [..., 3] is in m, `orientation` [..., 3] holds Sionna's (α, β, γ) in rad, and
    `offsets` [..., elements, 3] are in m in the device's frame. Leading axes broadcast.
    """
    tf = tensorflow()
    rotation = rotation_matrix(_vectors("orientation", orientation, 1), tf)
    turned = tf.linalg.matmul(_vectors("offsets", offsets, 2), rotation, transpose_b=True)
    return _vectors("position", position, 1)[..., None, :] + turned


def tf_response(fit: ReflectionModel, rx_points: Any, tx_points: Any, frequencies: Any) -> Any:
    """`fit.response` in TensorFlow: complex128 [..., rx, tx, frequencies].

    Points are [..., n, 3] in m, with leading axes that broadcast. `frequencies` [n] are offsets
    from the carrier [Hz]. Gradients flow through path lengths and 1/d spreading. The set of
    paths, their mirrors and edges, and their gains (materials, foliage, antenna patterns and
    polarisation) stay as they were fitted.
    """
    tf = tensorflow()
    fit._warn_without_phases()
    if not tf.is_tensor(frequencies):
        frequencies = checks.frequency_offsets(frequencies, fit.frequency)
    amplitude, phase = fit._terms(
        slice(None),
        _vectors("rx_points", rx_points, 2),
        _vectors("tx_points", tx_points, 2),
        tf.reshape(tf.cast(frequencies, tf.float64), [-1]),
    )
    return tf.reduce_sum(tf.complex(tf.cos(phase) * amplitude, tf.sin(phase) * amplitude), axis=-4)


def _vectors(name: str, value: Any, least_rank: int) -> Any:
    tf = tensorflow()
    value = checks.on_host(value, keep=tf.is_tensor)
    if not any(tf.is_tensor(leaf) for leaf in tf.nest.flatten(value)):
        # TensorFlow would pass Python floats through float32.
        value = np.asarray(value, float)
    tensor = tf.cast(tf.convert_to_tensor(value), tf.float64)
    shape = tensor.shape
    if shape.rank is not None and (shape.rank < least_rank or shape[-1] not in (3, None)):
        wanted = "[..., n, 3]" if least_rank == 2 else "[..., 3]"
        raise ValueError(f"{name} must have shape {wanted}, not {shape.as_list()}")
    return tensor
