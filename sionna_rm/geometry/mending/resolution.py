"""What a wave of some length cannot tell apart."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Float64

from ...optics.geometry import FLOAT32_ROUNDING


@dataclass(frozen=True)
class Resolution:
    """Lengths [m]. Moving a mirror by δ turns its echo by 4π·δ/λ."""

    wavelength: float

    @property
    def point(self) -> float:
        """Vertices this close are one, and a face this rough is flat. It is 0.13 rad of an echo."""
        return self.wavelength / 100

    @property
    def crack(self) -> float:
        """A rim this close to a surface touches it.

        Two copies of a vertex with noise of `point` in each coordinate are up to 2√3 of it apart.
        """
        return self.wavelength / 25

    @property
    def layer(self) -> float:
        """Parallel faces this close are one. It is Rayleigh's criterion for a step, head on."""
        return self.wavelength / 8


def bound_rounding(points: Float[np.ndarray, "*batch 3"]) -> Float64[np.ndarray, "*batch"]:
    """How far [m] float32 may have put each of the `points` off a plane that others span."""
    x, y, z = np.moveaxis(np.abs(points), -1, 0)
    return FLOAT32_ROUNDING * (np.maximum(np.maximum(x, y), z) + 1)
