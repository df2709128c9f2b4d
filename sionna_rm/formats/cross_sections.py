"""Measured radar cross sections, as the Austin RCS Benchmark Suite has them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float64

from .text import make_error, parse_number, read_text

_NEEDED = (0.0, 45.0)  # degrees


@dataclass(frozen=True, eq=False)
class CrossSections:
    """One sweep in azimuth."""

    frequency: float  # Hz
    polarization: str
    azimuths: Float64[np.ndarray, " n"]  # degrees from broadside, rising
    levels: Float64[np.ndarray, " n"]  # dB over 1 m²


def read_cross_sections(path: Path) -> CrossSections:
    """Read lines of frequency, zenith, azimuth and level. The name ends in the polarisation."""
    polarization = path.stem[-1:].upper()
    if polarization not in ("V", "H"):
        raise ValueError(f"The name of {path} must end in its polarisation, V or H")
    rows = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        try:
            if values := [parse_number(word) for word in line.split()]:
                frequency, _, azimuth, level = values
                rows.append((frequency, azimuth, level))
        except ValueError:
            raise make_error(path, number, "expected frequency, zenith, azimuth and dBsm") from None
    frequencies, azimuths, levels = np.reshape(rows, (-1, 3)).T
    is_sweep = len(set(frequencies)) == 1 and (np.diff(azimuths) > 0).all()
    if not is_sweep or azimuths[0] > _NEEDED[0] or azimuths[-1] < _NEEDED[1]:
        raise ValueError(f"{path} must hold one frequency, with azimuths that rise from 0° to 45°")
    return CrossSections(float(frequencies[0]), polarization, azimuths, levels)
