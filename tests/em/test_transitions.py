"""The special functions of diffraction, against quadrature and their known limits."""

import mitsuba as mi
import numpy as np
import pytest
import sionna.rt  # noqa: F401  It chooses Mitsuba's variant.
from scipy.integrate import quad
from scipy.special import ai_zeros, airy, modfresnelm

from sionna_rm.em.edges.fock import evaluate_pekeris
from sionna_rm.em.edges.fresnel import GeneralisedFresnel


def test_the_generalised_fresnel_integral():
    def integrate(a, b):
        """Along the line t² = b² − j·u², on which it does not oscillate."""

        def integrand(u):
            return -1j * u * np.exp(-(u**2)) / np.sqrt(b**2 - 1j * u**2) / (a**2 + b**2 - 1j * u**2)

        return quad(integrand, 0, 7, complex_func=True, points=np.geomspace(1e-4, 1, 9))[0]

    a, b = 10 ** np.random.default_rng(0).uniform(-2.5, 2, (2, 200))
    r = np.hypot(a, b)
    real, imaginary = GeneralisedFresnel()(mi.Float(r), mi.Float(b)).numpy()
    np.testing.assert_allclose((real + 1j * imaginary) / r, list(map(integrate, a, b)), rtol=3e-4)


def test_from_kellers_point_it_is_the_transition_function():
    a = np.geomspace(1e-4, 1e3, 300)
    expected = 1j * np.sqrt(np.pi) * np.exp(1j * (a**2 - np.pi / 4)) * modfresnelm(a)[0]
    real, imaginary = GeneralisedFresnel()(mi.Float(a), mi.Float(0)).numpy()
    np.testing.assert_allclose(real + 1j * imaginary, expected, rtol=1e-4)


def pekeris(xi, reflection):
    value = evaluate_pekeris(mi.Float(xi), mi.Complex2f(reflection), mi.Float(1), in_loop=True)
    caret = value.real.numpy() + 1j * value.imag.numpy() - 1 / (2 * np.sqrt(np.pi) * xi)
    return caret * np.exp(-0.25j * np.pi)


@pytest.mark.parametrize("reflection", [-1, 1])
def test_in_the_shadow_it_is_the_series_of_creeping_waves(reflection):
    xi = np.linspace(1, 7, 13)
    soft, hard, hard_values, soft_slopes = ai_zeros(40)
    zeros, weights = (soft, soft_slopes**2) if reflection < 0 else (hard, -hard * hard_values**2)
    modes = np.exp(-np.outer(xi, zeros) * np.exp(-5j * np.pi / 6)) / weights
    series = -np.exp(-1j * np.pi / 12) / (2 * np.sqrt(np.pi)) * modes.sum(axis=1)
    assert np.abs(airy(soft)[0]).max() < 1e-10
    np.testing.assert_allclose(pekeris(xi, reflection), series, atol=3e-4)


@pytest.mark.parametrize("reflection", [-1, 1])
def test_in_the_light_it_tends_to_the_reflection(reflection):
    xi = np.array([-3.0, -2.8])
    coefficient = -np.sqrt(-4 / xi) * np.exp(-1j * xi**3 / 12) * pekeris(xi, reflection)
    np.testing.assert_allclose(coefficient, reflection, atol=0.1)
