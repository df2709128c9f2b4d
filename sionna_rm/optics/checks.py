"""Checks on what users pass in. Other libraries' tensors count as numbers, on any device."""

import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_LOWEST_CARRIER = 1e6
# How libraries say that they cannot hand over a tensor in the way asked for.
_REFUSALS = (AttributeError, BufferError, RuntimeError, TypeError, ValueError)
# Dr.Jit takes a DLPack tensor only into the type that has its own precision.
_DRJIT_TYPES = (
    *(f"TensorX{kind}" for kind in ("f", "f64", "f16", "i", "i64", "u", "u64", "b")),
    "Complex2f",
    "Complex2f64",
)


def is_tensorflows(value: Any) -> bool:
    tf = sys.modules.get("tensorflow")
    return tf is not None and tf.is_tensor(value)


def on_host(value: Any, keep: Callable[[Any], bool] | None = None) -> Any:
    """`value` with each tensor in it as NumPy's, from any device and without its gradient.

    Dr.Jit's values pass through, since NumPy reads them anywhere. So do those to `keep`.
    """
    if isinstance(value, (float, int, np.generic)):
        return value
    if isinstance(value, list | tuple):
        return [on_host(item, keep) for item in value]
    is_tensor = hasattr(value, "__array__") or hasattr(value, "__dlpack__")
    if not is_tensor or _is_drjit(value) or (keep is not None and keep(value)):
        return value
    array = value if isinstance(value, np.ndarray) else _read_tensor(value)
    return array if array.ndim else array[()]


def _read_tensor(tensor: Any) -> np.ndarray:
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
        lambda: _through_drjit(tensor),
    )
    refusals = []
    for read in readers:
        try:
            return np.asarray(read())
        except _REFUSALS as refusal:
            refusals.append(refusal)
    cause = next((x for x in refusals if not isinstance(x, AttributeError)), refusals[0])
    raise TypeError(f"A {type(tensor).__name__} could not be copied to host memory: {cause}")


def _through_drjit(tensor: Any) -> np.ndarray:
    """For CUDA memory that is offered by DLPack alone, which is how Sionna reads it."""
    drjit = import_module("drjit")
    if drjit.has_backend(drjit.JitBackend.CUDA):
        for name in _DRJIT_TYPES:
            with suppress(TypeError):
                return np.array(getattr(drjit.cuda, name)(tensor))
    raise TypeError("Dr.Jit cannot read it")


def from_drjit(value: Any) -> Any:
    """A Dr.Jit value as a NumPy array whose first axis counts its points. Others pass through."""
    if not _is_drjit(value):
        return value
    array = np.array(value)
    return array if type(value).__name__.startswith("Tensor") else array.T


def _is_drjit(value: Any) -> bool:
    return type(value).__module__.split(".")[0] in ("drjit", "mitsuba")


def _numbers(value: Any, ndim: int, dtype: Any) -> np.ndarray:
    """A copy of `value`, without the axes of size one by which it exceeds `ndim`."""
    try:
        array = np.asarray(from_drjit(value), dtype=dtype).copy()
    except (TypeError, ValueError):
        if not (ndim and isinstance(value, list | tuple)):
            raise
        array = np.array([_numbers(item, ndim - 1, dtype) for item in value])
    while array.ndim > ndim and array.shape[-1] == 1:
        array = array[..., 0]
    return array[0] if ndim == 1 and array.shape == (1, 3) else array


def shaped_array(name: str, value: Any, *shape: int | None, dtype: Any = float) -> np.ndarray:
    """A copy of `value` with the given shape, where None stands for any size."""
    if value is None:
        # NumPy would read it as NaN.
        raise ValueError(f"{name} must be {_described(shape)}, not None")
    try:
        array = _numbers(on_host(value), len(shape), dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be {_described(shape)}: {error}") from None
    if array.size == 0 and shape[:1] in ((None,), (0,)):
        array = array.reshape([size or 0 for size in shape])
    if array.shape == (3, 1) and shape in ((None, 3), (1, 3)):
        array = array.T  # One of Sionna's points, after its .numpy().
    if array.ndim != len(shape) or any(
        size not in (None, actual) for size, actual in zip(shape, array.shape, strict=True)
    ):
        wanted = f"have shape {_listed(shape)}" if shape else "be one number, of shape []"
        raise ValueError(f"{name} must {wanted}, not {list(array.shape)}")
    return array


def _listed(shape: tuple[int | None, ...]) -> str:
    return "[" + ", ".join("n" if size is None else str(size) for size in shape) + "]"


def _described(shape: tuple[int | None, ...]) -> str:
    return f"numbers of shape {_listed(shape)}" if shape else "a number"


def finite_array(name: str, value: ArrayLike, *shape: int | None, dtype: Any = float) -> np.ndarray:
    """Like `shaped_array`, refusing NaN and infinity."""
    array = shaped_array(name, value, *shape, dtype=dtype)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def points(name: str, value: Any) -> np.ndarray:
    """One point [3] or several [n, 3], as a finite [n, 3]."""
    try:
        value = shaped_array(name, value, 3)[None]
    except ValueError:
        value = shaped_array(name, value, None, 3)
    return finite_array(name, value, None, 3)


def number(name: str, value: Any) -> float:
    """One finite number, from anything that holds exactly one."""
    found = float(finite_array(name, value))
    if _is_drjit(value) and np.array(value).dtype == np.float32:
        # The shortest decimal that float32 rounds to the stored value is what the user wrote.
        return float(str(np.float32(found)))
    return found


def positive(name: str, value: Any) -> float:
    found = number(name, value)
    if found <= 0:
        raise ValueError(f"{name} must be positive, not {found:g}")
    return found


def whole_number(name: str, value: Any, least: int | None = 1) -> int:
    found = on_host(value)
    if hasattr(found, "__array__") and np.asarray(found).size == 1:
        found = np.asarray(found).item()
    if isinstance(found, bool) or not isinstance(found, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if least is not None and int(found) < least:
        raise ValueError(f"{name} must be at least {least}, not {found}")
    return int(found)


def time_sampling(
    sampling_frequency: Any, num_time_steps: Any, has_paths: bool = True
) -> tuple[float, int]:
    """The sampling frequency [Hz] and the number of time steps.

    The frequency only spaces the steps at which paths are seen. With one step or no paths, Sionna
    never reads it, so any value will do.
    """
    steps = whole_number("num_time_steps", num_time_steps)
    if steps == 1 or not has_paths:
        return 1.0, steps
    return positive("sampling_frequency", sampling_frequency), steps


def tap_bandwidth(bandwidth: Any, has_paths: bool) -> float:
    """The bandwidth [Hz] of `taps`. Without paths to filter, Sionna never reads it either."""
    return positive("bandwidth", bandwidth) if has_paths else 1.0


def carrier(frequency: Any) -> float:
    """A carrier frequency [Hz], refusing one that was evidently typed in GHz or MHz."""
    hertz = positive("frequency", frequency)
    if hertz < _LOWEST_CARRIER:
        raise ValueError(
            f"A frequency of {hertz:g} Hz is too low for ray tracing. Frequencies are in Hz: "
            f"for {hertz:g} GHz write {hertz:g}e9."
        )
    return hertz


def frequency_offsets(frequencies: Any, carrier_frequency: float) -> np.ndarray:
    """Offsets from the carrier [Hz], shape [n], refusing absolute frequencies."""
    frequencies = on_host(frequencies)
    several = isinstance(frequencies, list | tuple) or np.shape(frequencies) != ()
    offsets = finite_array("frequencies", frequencies if several else [frequencies], None)
    if offsets.size == 0:
        raise ValueError("frequencies is empty")
    if np.abs(offsets).max() > 0.9 * carrier_frequency:
        raise ValueError(
            f"frequencies are offsets from the carrier ({carrier_frequency:g} Hz), but one is "
            f"{offsets[np.abs(offsets).argmax()]:g} Hz. Subtract the carrier."
        )
    return offsets
