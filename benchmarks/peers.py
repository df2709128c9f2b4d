"""Other ways to evaluate the same paths."""

import drjit as dr
import numpy as np
import quadriga_lib
from scipy.constants import speed_of_light
from scipy.spatial.distance import cdist

from sionna_rm.kernels.backend import get_array_types

from .setups import CARRIER


def numpy_response(images):
    """Float64 NumPy, path by path, in blocks that stay in the cache and without temporaries."""
    wavenumber = -2 * np.pi * CARRIER / speed_of_light
    h = np.zeros((len(images.rx), len(images.tx)), complex)
    rows = 32
    term = np.empty((rows, len(images.tx)), complex)
    for length, way, turn, gain in zip(
        images.length, images.departure, images.rotation, images.gain, strict=True
    ):
        sources = (images.tx - length * way) @ turn.T
        for first in range(0, len(h), rows):
            distance = cdist(images.rx[first : first + rows], sources)
            phase = wavenumber * (distance - length)
            np.cos(phase, out=term.real)
            np.sin(phase, out=term.imag)
            term *= gain * length * np.exp(1j * wavenumber * length)
            term *= np.reciprocal(distance, out=distance)
            h[first : first + rows] += term
    return h


def bare_loop(lanes, terms):
    """The limit: one square root and one sincos per term, with no inputs and nothing else."""
    jit = get_array_types()
    start = dr.arange(jit.Float, lanes) * 1e-3
    end = dr.opaque(jit.UInt32, terms)

    def add(term, x, y):
        sine, cosine = dr.sincos(dr.sqrt(start + jit.Float(term)))
        return term + 1, x + cosine, y + sine

    state = jit.UInt32(0), dr.zeros(jit.Float, lanes), dr.zeros(jit.Float, lanes)
    dr.eval(dr.while_loop(state, lambda term, *_: term < end, add)[1:])


def quadriga_array(offsets):
    """Isotropic, vertically polarised elements at `offsets` [n, 3]."""
    array = quadriga_lib.arrayant.generate("omni", res=90)
    for name in ("e_theta_re", "e_theta_im", "e_phi_re", "e_phi_im"):
        array[name] = np.asfortranarray(np.repeat(array[name], len(offsets), axis=2))
    del array["coupling_re"], array["coupling_im"]
    return array | {"element_pos": np.asfortranarray(offsets.T), "center_freq": CARRIER}


def quadriga_response(arrays, ends, bounces, gain, length):
    """quadriga-lib's spherical waves at the carrier, [rx, tx].

    `arrays`, `ends` and `bounces` (first and last, [paths, 3]) are each for (tx, rx).
    """
    polarisation = np.zeros((8, len(gain)))
    polarisation[:2] = (gain / np.abs(gain)).real, (gain / np.abs(gain)).imag
    real, imaginary, delay = quadriga_lib.arrayant.get_channels_spherical(
        *arrays,
        *(points.T for points in bounces),
        np.abs(gain) ** 2,
        length,
        polarisation,
        ends[0],
        np.zeros(3),
        ends[1],
        np.zeros(3),
        CARRIER,
        True,
    )
    h = quadriga_lib.channel.baseband_freq_response(
        coeff_re=[real], coeff_im=[imaginary], delay=[delay], bandwidth=1e6, pilot_grid=np.zeros(1)
    )
    return h.reshape(real.shape[:2])
