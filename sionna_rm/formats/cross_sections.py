"""Measured radar cross sections, as the Austin RCS Benchmark Suite has them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float64

from .text import Source, read_number_rows


@dataclass(frozen=True, eq=False)
class CrossSections:
    """One sweep in azimuth."""

    frequency: float  # Hz
    polarization: str
    azimuths: Float64[np.ndarray, " n"]  # degrees from broadside, rising
    levels: Float64[np.ndarray, " n"]  # dB over 1 m²

    def interpolate_amplitudes(
        self, azimuths: Float64[np.ndarray, " m"]
    ) -> Float64[np.ndarray, " m"]:
        """√σ [m] at other `azimuths` [degrees]."""
        return 10 ** (np.interp(azimuths, self.azimuths, self.levels) / 20)


def read_cross_sections(path: Source, reach: float = 45.0) -> CrossSections:
    """Read lines of frequency, zenith, azimuth and level. The name ends in the polarisation.

    The azimuths must run from 0 to at least `reach` [degrees].
    """
    polarization = path.stem[-1:].upper()
    if polarization not in ("V", "H"):
        raise ValueError(f"The name of {path} must end in its polarisation, V or H")
    rows = read_number_rows(path, 4, "frequency, zenith, azimuth and dBsm")
    frequencies, _, azimuths, levels = np.reshape(rows, (-1, 4)).T
    is_sweep = len(set(frequencies)) == 1 and (np.diff(azimuths) > 0).all()
    if not is_sweep or azimuths[0] > 0 or azimuths[-1] < reach:
        raise ValueError(
            f"{path} must hold one frequency, with azimuths that rise from 0° to {reach:g}°"
        )
    return CrossSections(float(frequencies[0]), polarization, azimuths, levels)
