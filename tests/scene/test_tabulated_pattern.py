"""Tables of a displaced, tilted dipole against its formula, and of Sionna's pattern against it."""

import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import canyon, relative_error, response

import sionna_rm as rm

THETA, PHI = np.radians(np.arange(0, 181, 3.0)), np.radians(np.arange(0, 360, 3.0))


def dipole(theta, phi):
    """It radiates towards both poles, with a phase that depends on the direction."""
    sine, cosine = np.sin(theta), np.cos(theta)
    phase = np.exp(1j * (sine * np.cos(phi) + 0.5 * cosine))
    return phase * (0.8 * cosine * np.cos(phi) - 0.6 * sine), phase * -0.8 * np.sin(phi)


def tabulate(theta, phi):
    return rm.TabulatedPattern(theta, phi, *dipole(theta[:, None], phi))


def evaluate(pattern, theta, phi):
    fields = pattern(mi.Float(theta.ravel()), mi.Float(phi.ravel()))
    return np.array([np.reshape(x.real.numpy() + 1j * x.imag.numpy(), theta.shape) for x in fields])


@pytest.mark.parametrize(
    ("theta", "phi"),
    [
        (THETA, PHI),
        (THETA[:-1] + np.radians(1.5), PHI + 0.01),
        (THETA.astype("f"), np.linspace(-np.pi, np.pi, 121, dtype="f")),
        (np.pi * np.linspace(0, 1, 80) ** 1.3, PHI - 9),
    ],
    ids=["plain", "without poles", "seam twice", "uneven"],
)
def test_it_is_right_at_the_poles_and_across_the_seam(theta, phi):
    random = np.random.default_rng(0)
    zeniths = np.r_[0, 1e-3, np.pi - 1e-3, np.pi, random.uniform(0, np.pi, 30)]
    azimuths = np.r_[-np.pi, np.pi, -1e-7, 0, -0.02, 2 * np.pi, random.uniform(-7, 7, 30)]
    grid = np.meshgrid(zeniths, azimuths)
    found = evaluate(tabulate(theta, phi).patterns[0], *grid)
    np.testing.assert_allclose(found, dipole(*grid), atol=3e-3)


@pytest.mark.parametrize(
    "solver", [rt.PathSolver, rm.PathSolver, rm.NearFieldSolver], ids=["sionna", "rm-rt", "replay"]
)
def test_a_table_of_sionnas_pattern_gives_its_channel(solver):
    scene = canyon(spacing=0.02, pattern="tr38901", polarization="cross")
    options = {"max_depth": 2, "samples_per_src": 20_000}
    truth = response(solver()(scene, **options))
    grid = np.meshgrid(THETA, PHI, indexing="ij")
    fields = np.stack([evaluate(x, *grid) for x in scene.tx_array.antenna_pattern.patterns], axis=1)
    table = rm.TabulatedPattern(THETA, PHI, *fields)
    scene.tx_array.antenna_pattern = scene.rx_array.antenna_pattern = table
    assert 0 < relative_error(response(solver()(scene, **options)), truth) < 1e-4


@pytest.mark.parametrize(
    ("theta", "phi", "message"),
    [
        (np.degrees(THETA), PHI, "theta.*degrees"),
        (THETA, np.degrees(PHI), "phi.*degrees"),
        (THETA - np.pi / 2, PHI, "elevation"),
        (THETA[:31], PHI, "hole of 90° in theta"),
        (THETA, PHI[:61], "hole of 180° in phi"),
        (THETA, np.delete(PHI, range(20, 25)), "hole of 18° in phi"),
        (THETA[::-1], PHI, "ascending"),
    ],
)
def test_a_wrong_grid_is_an_error(theta, phi, message):
    with pytest.raises(ValueError, match=message):
        tabulate(theta, phi)


def test_wrong_fields_are_an_error():
    south, east = dipole(THETA[:, None], PHI)
    with pytest.raises(ValueError, match=r"e_phi must have shape \[61, 120\]"):
        rm.TabulatedPattern(THETA, PHI, south, east.T)
    with pytest.raises(ValueError, match="3 polarisations"):
        rm.TabulatedPattern(THETA, PHI, [south] * 3, [east] * 3)
    east[4, 7] = np.nan
    with pytest.raises(ValueError, match=r"e_phi has holes.*\[4, 7\]"):
        rm.TabulatedPattern(THETA, PHI, south, east)
