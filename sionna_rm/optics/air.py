"""The loss in the air, which users give as a number or as a function of frequency."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float64

from . import checks

AirLoss = float | Callable[[float], float]  # dB/km, or that for a frequency in Hz
Frequencies = Float64[np.ndarray, " frequencies"]  # Hz
# A file holds a function at so many frequencies. Over 14 GHz they lie 55 MHz apart, and near the
# ground no absorption line is narrower than 1 GHz.
_SAMPLES = 257


def check_air_loss(value: object) -> AirLoss:
    """The option `air_loss`: a function as it is, or else a number that is not negative."""
    return value if callable(value) else _as_loss("air_loss", value)


def compute_attenuation_rate(loss: AirLoss, frequencies: Frequencies) -> Frequencies:
    """α [1/m] at each frequency [Hz]. A path of length d keeps exp(−α·d) of its amplitude."""
    return _read_losses(loss, frequencies) * np.log(10) / 20 / 1000


@dataclass(frozen=True)
class TabulatedLoss:
    """What a file keeps of a function: its `losses` [dB/km] at rising `frequencies` [Hz]."""

    frequencies: Sequence[float]
    losses: Sequence[float]

    def __post_init__(self) -> None:
        frequencies = checks.as_finite("The air's frequencies", self.frequencies, None)
        checks.as_finite("The air's losses", self.losses, len(frequencies))

    @classmethod
    def from_function(cls, loss: AirLoss, carrier: float, bandwidth: float | None) -> Self:
        """Sample `loss` over the band [Hz], or at the `carrier` alone."""
        if isinstance(loss, cls):
            return loss
        frequencies = np.unique(carrier + np.linspace(-0.5, 0.5, _SAMPLES) * (bandwidth or 0))
        return cls(frequencies.tolist(), _read_losses(loss, frequencies).tolist())

    def __call__(self, frequency: float) -> float:
        low, high = self.frequencies[0], self.frequencies[-1]
        if not np.isclose(frequency, np.clip(frequency, low, high), rtol=1e-9):
            raise ValueError(
                f"The file holds air_loss from {low / 1e9:g} to {high / 1e9:g} GHz, and not at "
                f"{frequency / 1e9:g} GHz. Trace again with the function."
            )
        return float(np.interp(frequency, self.frequencies, self.losses))


def _read_losses(loss: AirLoss, frequencies: Frequencies) -> Frequencies:
    if not callable(loss):
        return np.full(len(frequencies), loss)
    return np.array([_as_loss(f"air_loss({f:g})", loss(f)) for f in frequencies.tolist()])


def _as_loss(name: str, value: object) -> float:
    loss = checks.as_number(name, value)
    if loss < 0:
        raise ValueError(f"{name} is a loss in dB/km, which is not negative, but it is {loss:g}")
    return loss
