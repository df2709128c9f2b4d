"""The Dr.Jit backend that kernels run on, and moving arrays to and from it."""

import sys
from math import prod
from typing import Any

import drjit as dr
import numpy as np

from .._llvm import require_working_llvm

OUT_TYPES = ("drjit", "numpy", "tf", "torch", "jax")
_ALIGNMENT = 256


def array_types() -> Any:
    """The module of array types on Sionna's backend; without Sionna, on CUDA if there is one."""
    mitsuba = sys.modules.get("mitsuba")
    variant = mitsuba.variant() if mitsuba else None
    if variant.startswith("cuda") if variant else dr.has_backend(dr.JitBackend.CUDA):
        return dr.cuda.ad
    # Metal lands here too: it has no float64, which long delays need.
    require_working_llvm(dr.detail.llvm_version())
    return dr.llvm.ad


def aligned(shape: tuple[int, ...], kind: Any) -> np.ndarray:
    """An empty host array for `kind`, a Dr.Jit array type, that `kind(array.ravel())` can adopt.

    Dr.Jit maps host memory in place and compiles its alignment into each kernel, so arrays that
    land anywhere would cause a recompilation every few calls.
    """
    dtype = np.dtype(dr.type_v(kind).name.lower())
    size = prod(shape) * dtype.itemsize
    raw = np.empty(size + 2 * _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def upload(kind: Any, values: np.ndarray) -> Any:
    """`values`, flattened, as an array of `kind` that kernels read as an input."""
    if values.size < 2:
        array = kind(values.ravel().tolist())
        dr.make_opaque(array)
        return array
    host = aligned(values.shape, kind)
    np.copyto(host, values, casting="unsafe")
    return kind(host.ravel())


def check_out_type(out_type: str) -> None:
    if out_type not in OUT_TYPES:
        raise ValueError(f"out_type must be one of {', '.join(OUT_TYPES)}, not {out_type!r}")


def tensorflow() -> Any:
    try:
        import tensorflow as tf
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "TensorFlow is not installed. Install sionna-rm with its `tf` extra."
        ) from error
    return tf


def export_host(array: np.ndarray, out_type: str) -> Any:
    """A complex64, float32 or bool array as `out_type`. Dr.Jit gets (real, imaginary) tensors."""
    if out_type == "numpy":
        return array
    if out_type == "tf":
        return tensorflow().convert_to_tensor(array)
    if out_type == "jax":
        import jax.numpy as jnp

        return jnp.asarray(array)
    jit = array_types()
    if out_type == "torch":
        import torch

        on_gpu = jit is dr.cuda.ad and torch.cuda.is_available()
        return torch.from_numpy(array).to("cuda" if on_gpu else "cpu")
    if np.iscomplexobj(array):
        return export_host(array.real, out_type), export_host(array.imag, out_type)
    tensor, flat = (jit.TensorXb, jit.Bool) if array.dtype == bool else (jit.TensorXf, jit.Float)
    return tensor(upload(flat, array), array.shape)


def export_device(values: Any, shape: tuple[int, ...], out_type: str) -> Any:
    """A flat Dr.Jit array of interleaved real and imaginary parts as a complex `out_type`."""
    jit = array_types()
    if out_type == "drjit":
        parts = dr.gather(jit.Array2f, values, dr.arange(jit.UInt32, prod(shape)))
        dr.eval(parts)
        return jit.TensorXf(parts.x, shape), jit.TensorXf(parts.y, shape)
    return export_host(values.numpy().view(np.complex64).reshape(shape), out_type)
