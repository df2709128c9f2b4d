"""A test of a field that needs no truth, and so works in any scene.

Along a line, a wave holds no detail finer than its wavelength. A path that ends abruptly does.
"""

import numpy as np
from jaxtyping import Complex
from scipy.signal import windows

# The line is 64 wavelengths long, and resolves detail of up to 3 cycles per wavelength.
POINTS = 384
SPACING = 1 / 6  # wavelengths
_FINEST = 1.2  # cycles per wavelength. The margin is for the window's main lobe.


def measure_jumps(field: Complex[np.ndarray, " points"]) -> float:
    """The share of the power in such detail, for a `field` at points SPACING apart."""
    power = np.abs(np.fft.fft(field * windows.blackmanharris(len(field)))) ** 2
    is_too_fine = np.abs(np.fft.fftfreq(len(field), SPACING)) > _FINEST
    return float(power[is_too_fine].sum() / power.sum())
