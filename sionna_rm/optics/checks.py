"""Checks on what users pass in. Other libraries' tensors count as numbers, on any device.

Each check returns its value as a plain number or a NumPy array of its own. `name` is what an error
calls the value.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from numbers import Integral

import numpy as np
from jaxtyping import Float64, Shaped

from .geometry import Tensor

AnyArray = Shaped[np.ndarray, "..."]
Sizes = tuple[int | None, ...]  # A shape in which None stands for any size.

# In Hz. Any carrier below 1 THz that was typed in MHz or GHz falls short of it.
_LOWEST_CARRIER = 1e6
# Of the carrier. Absolute frequencies reach about 1, while offsets this large would make a band
# whose top is 19 times its bottom.
_LARGEST_OFFSET = 0.9
# How libraries say that they cannot hand over a tensor in the way asked for.
_REFUSALS = (AttributeError, BufferError, RuntimeError, TypeError, ValueError)
# Dr.Jit takes a DLPack tensor only into the type that has its own precision.
_DRJIT_TYPES = [f"TensorX{kind}" for kind in ("f", "f64", "f16", "i", "i64", "u", "u64", "b")]
_DRJIT_TYPES += ["Complex2f", "Complex2f64"]


def is_tf_tensor(value: object) -> bool:
    """Tell whether `value` is a TensorFlow tensor, without importing TensorFlow."""
    tf = sys.modules.get("tensorflow")
    return tf is not None and tf.is_tensor(value)


def to_host(value: object, keep: Callable[[object], bool] | None = None) -> Tensor:
    """Return `value` with each tensor in it as NumPy's, from any device and without its gradient.

    Dr.Jit's values pass through, since NumPy reads them anywhere. So do those to `keep`.
    """
    if isinstance(value, (float, int, np.generic)):
        return value
    if isinstance(value, list | tuple):
        return [to_host(item, keep) for item in value]
    is_tensor = hasattr(value, "__array__") or hasattr(value, "__dlpack__")
    if not is_tensor or _is_drjit(value) or (keep is not None and keep(value)):
        return value
    array = value if isinstance(value, np.ndarray) else _read_tensor(value)
    return array if array.ndim else array[()]


def _read_tensor(tensor: Tensor) -> AnyArray:
    """Try each way in which libraries hand their tensors to NumPy."""
    # PyTorch gives NumPy nothing that has a gradient, a GPU's memory or a pending change of sign.
    for method in ("detach", "cpu", "resolve_conj", "resolve_neg"):
        if hasattr(type(tensor), method):
            tensor = getattr(tensor, method)()
    if str(getattr(tensor, "dtype", None)) == "torch.bfloat16":
        tensor = tensor.float()  # NumPy has no such type.
    readers = (
        lambda: tensor.__array__(),  # TensorFlow and JAX copy from their GPUs unasked.
        lambda: tensor.get(),  # CuPy
        lambda: tensor.numpy(),
        lambda: np.from_dlpack(tensor),
        lambda: np.from_dlpack(tensor, device="cpu"),
        lambda: _read_through_drjit(tensor),
    )
    refusals = []
    for read in readers:
        try:
            return np.asarray(read())
        except _REFUSALS as refusal:
            refusals.append(refusal)
    # A missing method says less than any other refusal.
    cause = min(refusals, key=lambda refusal: isinstance(refusal, AttributeError))
    raise TypeError(f"A {type(tensor).__name__} could not be copied to host memory: {cause}")


def _read_through_drjit(tensor: Tensor) -> AnyArray:
    """Read CUDA memory that is offered by DLPack alone, in the way that Sionna does."""
    drjit = import_module("drjit")
    if drjit.has_backend(drjit.JitBackend.CUDA):
        for name in _DRJIT_TYPES:
            with suppress(TypeError):
                return np.array(getattr(drjit.cuda, name)(tensor))
    raise TypeError("Dr.Jit cannot read it")


def from_drjit(value: object) -> Tensor:
    """Return a Dr.Jit value as a NumPy array whose first axis counts its points. Others pass."""
    if not _is_drjit(value):
        return value
    return np.array(value) if type(value).__name__.startswith("Tensor") else np.array(value).T


def _is_drjit(value: object) -> bool:
    return type(value).__module__.split(".")[0] in ("drjit", "mitsuba")


def _copy_numbers(value: object, ndim: int, dtype: type) -> AnyArray:
    """Copy `value`, without the axes of size one by which it exceeds `ndim`."""
    try:
        array: AnyArray = np.asarray(from_drjit(value), dtype=dtype).copy()
    except (TypeError, ValueError):
        if not (ndim and isinstance(value, list | tuple)):
            raise
        array = np.array([_copy_numbers(item, ndim - 1, dtype) for item in value])
    while array.ndim > ndim and array.shape[-1] == 1:
        array = array[..., 0]
    return array[0] if ndim == 1 and array.shape == (1, 3) else array


def has_shape(array: AnyArray, shape: Sizes) -> bool:
    """Tell whether `array` has `shape`, in which None stands for any size."""
    sizes = zip(shape, array.shape, strict=True)
    return array.ndim == len(shape) and all(wanted in (None, size) for wanted, size in sizes)


def format_shape(shape: Sizes, any_size: str = "n") -> str:
    """Write a shape for an error message, as in [n, 3]."""
    return "[" + ", ".join(any_size if size is None else str(size) for size in shape) + "]"


def as_array(name: str, value: object, *shape: int | None, dtype: type = float) -> AnyArray:
    """Return a copy of `value`, which must have `shape`. None stands for any size."""
    wanted = f"numbers of shape {format_shape(shape)}" if shape else "a number"
    if value is None:
        # NumPy would read it as NaN.
        raise ValueError(f"{name} must be {wanted}, not None")
    try:
        array = _copy_numbers(to_host(value), len(shape), dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be {wanted}: {error}") from None
    if array.size == 0 and shape[:1] in ((None,), (0,)):
        array = array.reshape([size or 0 for size in shape])
    if array.shape == (3, 1) and shape in ((None, 3), (1, 3)):
        array = array.T  # One of Sionna's points, after its .numpy().
    if not has_shape(array, shape):
        wanted = f"have shape {format_shape(shape)}" if shape else "be one number, of shape []"
        raise ValueError(f"{name} must {wanted}, not {list(array.shape)}")
    return array


def as_finite(name: str, value: object, *shape: int | None, dtype: type = float) -> AnyArray:
    """Return a copy of `value` as `as_array` does, refusing NaN and infinity."""
    array = as_array(name, value, *shape, dtype=dtype)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def as_points(name: str, value: object) -> Float64[np.ndarray, "points 3"]:
    """Return one point [3] or several [n, 3] as a finite array of points."""
    with suppress(ValueError):
        value = as_array(name, value, 3)[None]
    return as_finite(name, value, None, 3)


def as_number(name: str, value: object) -> float:
    """Return one finite number, from anything that holds exactly one."""
    scalar = float(as_finite(name, value))
    if _is_drjit(value) and np.array(value).dtype == np.float32:
        # The shortest decimal that float32 rounds to the stored value is what the user wrote.
        return float(str(np.float32(scalar)))
    return scalar


def as_positive(name: str, value: object) -> float:
    """Return one finite number above zero."""
    scalar = as_number(name, value)
    if scalar <= 0:
        raise ValueError(f"{name} must be positive, not {scalar:g}")
    return scalar


def as_integer(name: str, value: object, least: int | None = 1) -> int:
    """Return one integer, which must be at least `least` unless that is None."""
    scalar = to_host(value)
    if hasattr(scalar, "__array__") and np.asarray(scalar).size == 1:
        scalar = np.asarray(scalar).item()
    if isinstance(scalar, bool) or not isinstance(scalar, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if least is not None and int(scalar) < least:
        raise ValueError(f"{name} must be at least {least}, not {scalar}")
    return int(scalar)


def as_time_steps(
    sampling_frequency: object, num_time_steps: object, has_paths: bool = True
) -> tuple[float, int]:
    """Return the sampling frequency [Hz] and the number of time steps.

    The frequency only spaces the steps at which paths are seen. With one step or no paths, Sionna
    never reads it, so any value will do.
    """
    steps = as_integer("num_time_steps", num_time_steps)
    if steps == 1 or not has_paths:
        return 1.0, steps
    return as_positive("sampling_frequency", sampling_frequency), steps


def as_bandwidth(bandwidth: object, has_paths: bool) -> float:
    """Return the bandwidth [Hz] of `taps`. Without paths to filter, Sionna never reads it."""
    return as_positive("bandwidth", bandwidth) if has_paths else 1.0


def as_carrier(frequency: object) -> float:
    """Return a carrier frequency [Hz], refusing one that was evidently typed in GHz or MHz."""
    hertz = as_positive("frequency", frequency)
    if hertz < _LOWEST_CARRIER:
        raise ValueError(
            f"A frequency of {hertz:g} Hz is too low for ray tracing. Frequencies are in Hz: "
            f"for {hertz:g} GHz write {hertz:g}e9."
        )
    return hertz


def as_offsets(frequencies: object, carrier_frequency: float) -> Float64[np.ndarray, " n"]:
    """Return one offset from the carrier [Hz] or several, refusing absolute frequencies."""
    given = to_host(frequencies)
    has_several = isinstance(given, list | tuple) or np.shape(given) != ()
    offsets = as_finite("frequencies", given if has_several else [given], None)
    if offsets.size == 0:
        raise ValueError("frequencies is empty")
    if np.abs(offsets).max() > _LARGEST_OFFSET * carrier_frequency:
        raise ValueError(
            f"frequencies are offsets from the carrier ({carrier_frequency:g} Hz), but one is "
            f"{offsets[np.abs(offsets).argmax()]:g} Hz. Subtract the carrier."
        )
    return offsets
