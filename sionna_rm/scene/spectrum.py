"""Other frequencies than the carrier, with each lane at its own."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64
from scipy.constants import speed_of_light

from ..kernels.backend import take, upload_table


@dataclass(frozen=True)
class Spectrum:
    """Some `frequencies` [Hz], and the `index` of each lane's among them."""

    frequencies: Float64[np.ndarray, " frequencies"]
    index: mi.UInt32

    def pick(self, values: Float64[np.ndarray, " frequencies"]) -> mi.Float:
        """Each lane's entry of `values`."""
        return take(upload_table(mi.Float, values), self.index)

    @property
    def wavelength(self) -> mi.Float:
        """[m]"""
        return self.pick(speed_of_light / self.frequencies)

    @property
    def wavenumber(self) -> mi.Float:
        """[rad/m]"""
        return self.pick(dr.two_pi * self.frequencies / speed_of_light)

    @property
    def angular_frequency(self) -> mi.Float:
        """[rad/s]"""
        return self.pick(dr.two_pi * self.frequencies)
