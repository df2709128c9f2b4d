"""What a path adds along the output's last axis: tones of a frequency response, or taps.

Each class turns one term (complex gain, phase in cycles, length in m beyond the reference) into its
contributions to `width` adjacent columns, inside the fused kernel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import drjit as dr
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.constants import speed_of_light

from .backend import upload_table

# Yields (weight, real, imaginary) per column; the contribution is weight × (real + j·imaginary).
AddTerm = Callable[[Any, Any, Any], Iterator[tuple[Any, Any, Any]]]
# How far, in cycles, a grid may stray from uniform and still use the recurrence.
_UNIFORM_ENOUGH = 5e-5
_CHAINS = 4


def _in_squared_cycles(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    fit = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), degree, domain=[0, 0.25])
    return fit.convert(kind=Polynomial).coef[::-1].tolist()


_COSINE = _in_squared_cycles(lambda cycles: np.cos(2 * np.pi * cycles), 5)
_SINE = _in_squared_cycles(lambda cycles: np.sin(2 * np.pi * cycles) / cycles, 5)


def to_float32(value: Any) -> Any:
    return dr.float32_array_t(type(value))(value)


def compute_phasor(cycles: Any) -> tuple[Any, Any]:
    """cos and sin of 2π·cycles in float32, to 3e-6.

    Working in cycles makes range reduction one exact subtraction, also from float64, and needs no
    quadrant logic. That is why this beats `dr.sincos`.
    """
    turn = to_float32(cycles - dr.round(cycles))
    square = turn * turn
    cosine, sine = _COSINE[0], _SINE[0]
    for for_cosine, for_sine in zip(_COSINE[1:], _SINE[1:], strict=True):
        cosine, sine = dr.fma(square, cosine, for_cosine), dr.fma(square, sine, for_sine)
    return cosine, sine * turn


def shift_phase(value: Any, cycles: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of `value` × exp(j2π·cycles)."""
    (x, y), (cosine, sine) = value, compute_phasor(cycles)
    return dr.fma(x, cosine, -y * sine), dr.fma(x, sine, y * cosine)


@dataclass(frozen=True)
class Tones:
    """A frequency response at `offsets` [Hz] from the carrier."""

    offsets: np.ndarray

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def centre(self) -> float:
        """The offset [Hz] whose phase is worked out in float64 before the kernel runs."""
        return float(self.offsets.min() + self.offsets.max()) / 2

    @property
    def cycles_per_metre(self) -> float:
        """The most phase that the kernel itself has to derive from a metre of length."""
        return float(np.ptp(self.offsets)) / 2 / speed_of_light

    def make_adder(self, real: Any, first: Any, width: int, longest: float) -> AddTerm:
        rates = (self.centre - self.offsets) / speed_of_light
        if len(self) == 1:
            return lambda gain, cycles, _: iter([(1.0, *shift_phase(gain, cycles))])
        grid, step = np.linspace(rates[0], rates[-1], len(self), retstep=True)
        uniform = width > _CHAINS and np.abs(rates - grid).max() * longest < _UNIFORM_ENOUGH
        padded = upload_table(real, np.pad(grid if uniform else rates, (0, width)))
        own = [dr.gather(real, padded, first + k) for k in range(_CHAINS if uniform else width)]
        step = dr.opaque(real, _CHAINS * float(step))

        def directly(gain: Any, cycles: Any, length: Any) -> Iterator[tuple[Any, Any, Any]]:
            for rate in own:
                yield 1.0, *shift_phase(gain, dr.fma(rate, length, cycles))

        def by_turning(gain: Any, cycles: Any, length: Any) -> Iterator[tuple[Any, Any, Any]]:
            # Several interleaved recurrences, since a single one would wait on its own results.
            chains = [shift_phase(gain, dr.fma(rate, length, cycles)) for rate in own]
            cosine, sine = compute_phasor(step * length)
            for column in range(width):
                x, y = chains[column % len(own)]
                yield 1.0, x, y
                onward = dr.fma(x, cosine, -y * sine), dr.fma(x, sine, y * cosine)
                chains[column % len(own)] = onward

        return by_turning if uniform else directly


@dataclass(frozen=True)
class Taps:
    """The taps `lags` of the channel behind an ideal low-pass filter of `bandwidth` [Hz]."""

    bandwidth: float
    lags: range
    centre = 0.0

    def __len__(self) -> int:
        return len(self.lags)

    @property
    def cycles_per_metre(self) -> float:
        return self.bandwidth / speed_of_light

    def make_adder(self, real: Any, first: Any, width: int, longest: float) -> AddTerm:
        first_lag = real(first) + dr.opaque(real, self.lags.start)
        taps_per_metre = dr.opaque(real, self.cycles_per_metre)

        def by_sinc(gain: Any, cycles: Any, length: Any) -> Iterator[tuple[Any, Any, Any]]:
            x, y = shift_phase(gain, cycles)
            lag = first_lag - length * taps_per_metre
            whole, fraction = to_float32(dr.round(lag)), to_float32(lag - dr.round(lag))
            # From one tap to the next, the sinc's sine only changes sign.
            sine = (
                compute_phasor(fraction / 2)[1]
                * (1 - 2 * (whole - 2 * dr.floor(whole / 2)))
                / np.pi
            )
            for k in range(width):
                distance = (whole + k) + fraction
                sinc = dr.select(distance == 0, 1.0, (-sine if k % 2 else sine) / distance)
                yield sinc, x, y

        return by_sinc


Columns = Tones | Taps
