"""Checks on what users pass in."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_LOWEST_CARRIER = 1e6


class AccuracyWarning(UserWarning):
    """A result was computed where the model is known to be unreliable."""


def warn_inaccurate(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def finite_array(name: str, value: ArrayLike, *shape: int | None, dtype: Any = float) -> np.ndarray:
    """A finite copy of `value` with the given shape, where None stands for any size."""
    wanted = "[" + ", ".join("n" if size is None else str(size) for size in shape) + "]"
    try:
        array = np.array(value, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers of shape {wanted}: {error}") from None
    if array.size == 0 and shape[:1] in ((None,), (0,)):
        array = array.reshape([size or 0 for size in shape])
    if array.ndim != len(shape) or any(
        size not in (None, actual) for size, actual in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} must have shape {wanted}, not {list(array.shape)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def positive(name: str, value: float) -> float:
    number = float(finite_array(name, value))
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def whole_number(name: str, value: Any, least: int | None = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if least is not None and int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def carrier(frequency: float) -> float:
    """A carrier frequency [Hz], refusing one that was evidently typed in GHz or MHz."""
    hertz = positive("frequency", frequency)
    if hertz < _LOWEST_CARRIER:
        raise ValueError(
            f"A frequency of {hertz:g} Hz is too low for ray tracing. Frequencies are in Hz: "
            f"for {hertz:g} GHz write {hertz:g}e9."
        )
    return hertz


def frequency_offsets(frequencies: ArrayLike, carrier_frequency: float) -> np.ndarray:
    """Offsets from the carrier [Hz], shape [n], refusing absolute frequencies."""
    offsets = finite_array("frequencies", np.atleast_1d(np.asarray(frequencies)), None)
    if offsets.size == 0:
        raise ValueError("frequencies is empty")
    if np.abs(offsets).max() > 0.9 * carrier_frequency:
        raise ValueError(
            f"frequencies are offsets from the carrier ({carrier_frequency:g} Hz), but one is "
            f"{offsets[np.abs(offsets).argmax()]:g} Hz. Subtract the carrier."
        )
    return offsets
