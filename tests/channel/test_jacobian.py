"""`Channel.jacobian` against the closed form of free space, and against central differences."""

import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, C, canyon, equip, relative_error, response

import sionna_rm as rm

BAND = np.linspace(-4e8, 4e8, 19)
STEP = 2.0**-15  # m. Sionna's float32 holds it exactly at these positions.


def central_differences(scene, device, solve):
    """By the position of one device, each side from a solve of its own."""
    centre = np.ravel(device.position)
    sides = []
    for move in STEP * np.vstack([np.eye(3), -np.eye(3)]):
        device.position = (centre + move).tolist()
        sides.append(response(solve(scene), BAND).astype(complex))
    device.position = centre.tolist()
    return np.moveaxis(np.subtract(sides[:3], sides[3:]), 0, -1) / (2 * STEP)


@pytest.mark.parametrize("tones", [[0.0], [-9e8, 1e8, 2e8], BAND])
def test_free_space_within_a_few_wavelengths(tones):
    scene = equip(rm.load_scene(frequency=3e9), [0, 0, 0], [0.4, 0.1, 0], (1, 3), 0.1, (1, 2))
    channel = rm.PathSolver()(scene)
    way = channel.rx_positions[0][:, None, None] - channel.tx_positions[0][:, None]
    d = np.linalg.norm(way, axis=-1, keepdims=True)
    k = 2 * np.pi * (3e9 + np.array(tones)[:, None]) / C
    truth = C / 3e9 / (4 * np.pi * d) * np.exp(-1j * k * d) * (-1 / d - 1j * k) * way / d
    assert relative_error(channel.jacobian(tones)[0, :, 0, :, 0], truth) < 1e-9
    assert relative_error(channel.jacobian(tones, by="tx")[0, :, 0, :, 0], -truth) < 1e-9


@pytest.mark.parametrize("by", ["rx", "tx"])
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (rm.NearFieldSolver(), {}),
        (rm.PathSolver("rm-rt"), {"self_check": False}),
        (rm.PathSolver("replay"), {"diffraction": True, "los": False, "max_depth": 1}),
    ],
)
def test_a_street_against_central_differences(solver, options, by):
    scene = canyon(pattern="tr38901", polarization="cross", facing=True)
    device = scene.get(by)
    expected = central_differences(scene, device, lambda x: solver(x, **FEW, **options))
    jacobian = solver(scene, **FEW, **options).jacobian(BAND, by=by)
    assert jacobian.dtype == np.complex64
    assert relative_error(jacobian, expected) < 1e-4


def test_the_reference_has_it_too():
    scene = canyon(size=(1, 2))
    jacobians = [
        rm.PathSolver(model, **options)(scene, max_depth=1, **FEW).jacobian(BAND)
        for model, options in (("replay", {}), ("exhaustive", {"progress": False}))
    ]
    assert relative_error(*jacobians) < 1e-6


@pytest.mark.parametrize("model", ["constant", "pwa"])
def test_far_field_models_give_the_slopes_of_their_own_channels(model):
    scene = canyon()
    trace = rm.trace(scene, model, **FEW)
    jacobian = trace.channel(scene).jacobian(BAND)[..., 0]
    shift = np.array([[2.0**-8], [0], [0]])
    middle = scene.rx_array.normalized_positions.numpy()
    sides = []
    for positions in (middle + shift, middle - shift):
        scene.rx_array.normalized_positions = positions
        sides.append(response(trace.channel(scene), BAND))
    expected = np.subtract(*sides) / (2 * 2.0**-8 * C / 28e9)
    np.testing.assert_allclose(jacobian, expected, atol=2e-3 * abs(expected).max())


def test_a_whole_survey_with_arrays_of_their_own():
    scene = canyon(size=(2, 3), spacing=0.2, rx_size=(1, 2))
    scene.add(rt.Transmitter("lamp", [5, 3, 6]))
    lamp = rt.PlanarArray(num_rows=1, num_cols=2, pattern="dipole", polarization="VH")
    survey = rm.survey(scene, arrays={"lamp": lamp}, **FEW)
    users = np.random.default_rng(0).uniform([-20, -4, 1], [30, 4, 2], (12, 3))
    sides = [
        response(survey.channel(scene, users + move), BAND).astype(complex)
        for move in STEP * np.vstack([np.eye(3), -np.eye(3)])
    ]
    expected = np.moveaxis(np.subtract(sides[:3], sides[3:]), 0, -1) / (2 * STEP)
    jacobian = survey.channel(scene, users).jacobian(BAND)
    assert max(map(relative_error, jacobian, expected)) < 1e-4
    assert not jacobian[:, :, 1, 4:].any()


def test_arguments():
    channel = rm.PathSolver()(equip(rm.load_scene(), [0, 0, 0], [9, 0, 0]), los=False)
    real, _ = channel.jacobian([0, 1e6], "tx", "drjit")
    assert real.shape == (1, 4, 1, 4, 1, 2, 3)
    with pytest.raises(ValueError, match="by must be 'rx' or 'tx', not 'both'"):
        channel.jacobian([0], by="both")
