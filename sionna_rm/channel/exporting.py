"""Handing results to NumPy, TensorFlow, PyTorch or JAX, without leaving the device."""

from __future__ import annotations

import os
from math import prod
from types import ModuleType
from typing import Any

import drjit as dr
import numpy as np

from ..kernels.backend import jit

Exported = Any  # An array of the library that `out_type` names.
OUT_TYPES = ("drjit", "numpy", "tf", "torch", "jax")


def check_out_type(out_type: str) -> None:
    """Raise ValueError unless `out_type` names a library that results can go to."""
    if out_type not in OUT_TYPES:
        raise ValueError(f"out_type must be one of {', '.join(OUT_TYPES)}, not {out_type!r}")


def import_tensorflow() -> ModuleType:
    """Import TensorFlow, or say how to install it."""
    # By default TensorFlow claims the whole GPU, which it shares with Sionna.
    # Not `setdefault`: inside `tf.function`, AutoGraph fails on it and logs the whole environment.
    if "TF_FORCE_GPU_ALLOW_GROWTH" not in os.environ:
        os.environ["TF_FORCE_GPU_ALLOW_GROWTH"] = "true"
    try:
        import tensorflow as tf
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "TensorFlow is not installed. Install sionna-rm with its `tf` extra."
        ) from error
    return tf


def export_real(values: dr.ArrayBase, shape: tuple[int, ...], out_type: str) -> Exported:
    """A flat Dr.Jit array as an `out_type` of `shape`.

    The two share their memory, unless it is empty or on a GPU that the other library cannot use.
    """
    if out_type == "drjit":
        return dr.tensor_t(type(values))(values, shape)
    if out_type == "numpy":
        return values.numpy().reshape(shape)
    on_gpu = dr.backend_v(values) == dr.JitBackend.CUDA
    if out_type == "tf":
        tf = import_tensorflow()
        can_share = prod(shape) > 0 and (not on_gpu or bool(tf.config.list_logical_devices("GPU")))
        dr.eval(values)
        dr.sync_thread()
        if can_share:
            return tf.reshape(tf.experimental.dlpack.from_dlpack(values.__dlpack__()), shape)
        return tf.reshape(values.numpy(), shape)
    if out_type == "torch":
        import torch

        can_share = prod(shape) > 0 and (not on_gpu or torch.cuda.is_available())
        return (values.torch() if can_share else torch.from_numpy(values.numpy())).reshape(shape)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    can_share = prod(shape) > 0 and (not on_gpu or jax.default_backend() == "gpu")
    return (values.jax() if can_share else jax.numpy.asarray(values.numpy())).reshape(shape)


def export_complex(values: jit.Float, shape: tuple[int, ...], out_type: str) -> Exported:
    """Interleaved real and imaginary parts as complex64; for Dr.Jit, as a pair of tensors."""
    if out_type == "drjit":
        if not prod(shape):
            return dr.zeros(jit.TensorXf, shape), dr.zeros(jit.TensorXf, shape)
        parts = dr.gather(jit.Array2f, values, dr.arange(jit.UInt32, prod(shape)))
        dr.eval(parts)
        return jit.TensorXf(parts.x, shape), jit.TensorXf(parts.y, shape)
    pairs = export_real(values, (prod(shape), 2), out_type)
    if out_type == "tf":
        tf = import_tensorflow()
        return tf.reshape(tf.bitcast(pairs, tf.complex64), shape)
    if out_type == "torch":
        import torch

        return torch.view_as_complex(pairs).reshape(shape)
    return pairs.view(np.complex64).reshape(shape)
