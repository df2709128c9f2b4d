"""What a term adds along a response's last axis, whose *columns* are frequencies or taps.

Inside the kernel, a term is a complex gain g, a phase φ in cycles, and a length d in m beyond the
length of zero delay. `Tones` and `Taps` each spread it over a lane's adjacent columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import drjit as dr
import numpy as np
from jaxtyping import Float64
from numpy.polynomial import Chebyshev, Polynomial
from scipy.constants import speed_of_light

from ..kernels.backend import jit, take, upload_table

Real: TypeAlias = "jit.Float | jit.Float64"  # Whichever precision the kernel works in.
Complex = tuple["jit.Float", "jit.Float"]  # The real and the imaginary part.
# For each column in turn, a real weight and a complex value. Their product is added to it.
Contributions = Iterator[tuple["jit.Float | float", Complex]]
Adder = Callable[["jit.Array2f", Real, Real], Contributions]  # Takes g, φ and d.
# How far, in cycles, a grid may stray from uniform and still use the recurrence. That phase error
# is an NMSE of (2π × 5e-5)² = 1e-7.
_UNIFORM_ENOUGH = 5e-5
# Several recurrences are interleaved, since a single one would wait on its own results.
_CHAINS = 4


def _fit_polynomial(function: Callable) -> list[float]:
    """An even function of |x| ≤ ½ as a polynomial in x², highest power first."""
    fit = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 5, domain=[0, 0.25])
    return fit.convert(kind=Polynomial).coef[::-1].tolist()


_COSINE = _fit_polynomial(lambda cycles: np.cos(2 * np.pi * cycles))
_SINE = _fit_polynomial(lambda cycles: np.sin(2 * np.pi * cycles) / cycles)


def to_float32(value: Real) -> jit.Float:
    return dr.float32_array_t(type(value))(value)


def compute_phasor(cycles: Real) -> Complex:
    """exp(j2π·cycles) in float32, to 3e-6, by Horner's rule.

    Working in cycles makes range reduction one exact subtraction, also from float64, and needs no
    quadrant logic. That is why this beats `dr.sincos`.
    """
    fraction = to_float32(cycles - dr.round(cycles))
    square = fraction * fraction
    cosine = _COSINE[0]
    sine = _SINE[0]
    for for_cosine, for_sine in zip(_COSINE[1:], _SINE[1:], strict=True):
        cosine = dr.fma(square, cosine, for_cosine)
        sine = dr.fma(square, sine, for_sine)
    return cosine, sine * fraction


def shift_phase(value: Complex | jit.Array2f, cycles: Real) -> Complex:
    """The real and imaginary parts of `value` × exp(j2π·cycles)."""
    return _multiply(value, compute_phasor(cycles))


def _multiply(value: Complex | jit.Array2f, phasor: Complex) -> Complex:
    x, y = value
    cosine, sine = phasor
    return dr.fma(x, cosine, -y * sine), dr.fma(x, sine, y * cosine)


@dataclass(frozen=True)
class Tones:
    """A frequency response. At the offset f, a term adds g·exp(j2π(φ − (f − centre)·d/c))."""

    offsets: Float64[np.ndarray, " tones"]  # Hz, from the carrier

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def centre(self) -> float:
        """The offset [Hz] at which φ is taken, mostly in float64 before the kernel runs."""
        return float(self.offsets.min() + self.offsets.max()) / 2

    @property
    def cycles_per_metre(self) -> float:
        """The most phase that the kernel itself has to derive from a metre of length."""
        return float(np.ptp(self.offsets)) / 2 / speed_of_light

    def make_adder(self, real: type, first: jit.UInt32, width: int, longest: float) -> Adder:
        """The function that adds a term to `width` columns, from each lane's `first` on.

        It works in the precision `real`, on lengths of up to `longest` [m].
        """
        if len(self) == 1:
            return lambda gain, cycles, _: iter([(1.0, shift_phase(gain, cycles))])
        slopes = (self.centre - self.offsets) / speed_of_light  # cycles per m
        grid, spacing = np.linspace(slopes[0], slopes[-1], len(self), retstep=True)
        uniform = width > _CHAINS and np.abs(slopes - grid).max() * longest < _UNIFORM_ENOUGH
        padded = upload_table(real, np.pad(grid if uniform else slopes, (0, width)))
        lane_slopes = [take(padded, first + k) for k in range(_CHAINS if uniform else width)]
        stride = dr.opaque(real, _CHAINS * float(spacing))

        def add_directly(gain: jit.Array2f, cycles: Real, length: Real) -> Contributions:
            for slope in lane_slopes:
                yield 1.0, shift_phase(gain, dr.fma(slope, length, cycles))

        def add_by_recurrence(gain: jit.Array2f, cycles: Real, length: Real) -> Contributions:
            # On a uniform grid, H[k + chains] = H[k]·exp(j2π·stride·d).
            chains = [value for _, value in add_directly(gain, cycles, length)]
            turn = compute_phasor(stride * length)
            for column in range(width):
                yield 1.0, chains[column % _CHAINS]
                chains[column % _CHAINS] = _multiply(chains[column % _CHAINS], turn)

        return add_by_recurrence if uniform else add_directly


@dataclass(frozen=True)
class Taps:
    """Taps behind an ideal low-pass filter. At the lag l, a term adds g·exp(j2πφ)·sinc(l − W·d/c).

    The other members are those of `Tones`.
    """

    bandwidth: float  # Hz, W
    lags: range
    centre = 0.0

    def __len__(self) -> int:
        return len(self.lags)

    @property
    def cycles_per_metre(self) -> float:
        return self.bandwidth / speed_of_light

    def make_adder(self, real: type, first: jit.UInt32, width: int, longest: float) -> Adder:
        first_lag = real(first) + dr.opaque(real, self.lags.start)
        taps_per_metre = dr.opaque(real, self.cycles_per_metre)

        def add_by_sinc(gain: jit.Array2f, cycles: Real, length: Real) -> Contributions:
            value = shift_phase(gain, cycles)
            lag = first_lag - length * taps_per_metre
            whole = to_float32(dr.round(lag))
            fraction = to_float32(lag - dr.round(lag))
            # sin π(whole + fraction) = ±sin(π·fraction), so one sine serves all taps.
            sign = 1 - 2 * (whole - 2 * dr.floor(whole / 2))
            sine = compute_phasor(fraction / 2)[1] * sign / np.pi
            for k in range(width):
                distance = (whole + k) + fraction
                yield dr.select(distance == 0, 1.0, (-sine if k % 2 else sine) / distance), value

        return add_by_sinc
