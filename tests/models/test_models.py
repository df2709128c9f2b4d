"""What every model must do, the manual's example included."""

import numpy as np
import pytest
from support import (
    FEW,
    GROUND,
    ROOT,
    C,
    equip,
    read_code,
    relative_error,
    response,
    write_scene,
)

import sionna_rm as rm
from sionna_rm.models import MODELS
from sionna_rm.models.centre import FittedModel

FREQUENCY = 28e9
TX, RX = np.array([0, 0, 3.0]), np.array([12, 1, 2.0])
EXAMPLE = "scatterers"


@pytest.fixture(autouse=True)
def with_the_manuals_model(monkeypatch):
    names = {}
    exec(read_code(ROOT / "docs" / "contributing.md"), names)
    monkeypatch.setitem(MODELS, EXAMPLE, MODELS.pop(EXAMPLE))
    yield
    MODELS.pop(EXAMPLE)


@pytest.fixture(params=[*MODELS, EXAMPLE])
def model(request):
    return request.param


@pytest.fixture
def over_metal(tmp_path):
    file = write_scene(tmp_path, [GROUND], "mat-itu_metal")
    return rm.load_scene(file, frequency=FREQUENCY)


def options(model):
    return FEW | ({"progress": False} if "progress" in MODELS[model].own_options else {})


def spherical_wave(lengths):
    return C / FREQUENCY / (4 * np.pi * lengths) * np.exp(-2j * np.pi * FREQUENCY * lengths / C)


def two_rays(rx, tx):
    """Vertical antennas over a conductor, [rx, tx]."""
    images = tx, tx * [1, 1, -1]
    return sum(spherical_wave(np.linalg.norm(rx[:, None] - x, axis=-1)) for x in images)


def test_single_antennas_get_the_two_ray_channel_by_every_entry_point(model, over_metal, tmp_path):
    scene = equip(over_metal, TX, [RX, RX * 2], (1, 1))
    trace = rm.trace(scene, model, **options(model))
    results = [
        rm.PathSolver(model)(scene, **options(model)),
        rm.NearFieldSolver(model=model)(scene, **options(model)),
        trace.channel(scene),
    ]
    if MODELS[model].serves_surveys:
        results.append(rm.survey(scene, **FEW).channel(scene, [RX, RX * 2], model=model))
    if not MODELS[model].is_reference:
        trace.save(tmp_path / "trace")
        results.append(rm.load(tmp_path / "trace").channel(scene))
    truth = two_rays(np.array([RX, RX * 2]), TX[None]).ravel()
    for result in results:
        assert relative_error(response(result).ravel(), truth) < 1e-4
    assert results[0].model == trace.model == model


# The NMSE on arrays of 0.6 m, from least to most. A new model need not be listed.
ERRORS = {"constant": (0.5, 9), "pwa": (0.5, 9), EXAMPLE: (0.1, 9)}
ERRORS |= dict.fromkeys(["rm-rt", "rm-dp", "replay", "exhaustive"], (0, 1e-4))


def test_wide_arrays(model, over_metal):
    channel = rm.PathSolver(model)(equip(over_metal, TX, RX, (2, 2), 0.6), **options(model))
    truth = two_rays(channel.rx_positions[0], channel.tx_positions[0])
    least, most = ERRORS.get(model, (0, 9))
    assert least <= relative_error(response(channel)[0, :, 0, :, 0, 0], truth) < most


def test_the_manuals_model_sends_the_reflection_through_one_point(over_metal):
    channel = rm.PathSolver(EXAMPLE)(equip(over_metal, TX, RX, (2, 2), 0.6), **FEW)
    rx, tx = channel.rx_positions[0][:, None], channel.tx_positions[0]
    bounce = (TX + (RX - TX) * TX[2] / (TX[2] + RX[2])) * [1, 1, 0]
    direct = np.linalg.norm(rx - tx, axis=-1)
    reflected = np.linalg.norm(rx - bounce, axis=-1) + np.linalg.norm(tx - bounce, axis=-1)
    expected = np.stack([direct, reflected], axis=-1)
    np.testing.assert_allclose(channel.lengths[0, :, 0], expected, atol=1e-6)


def test_a_model_that_selects_paths_does_so_at_every_entry_point(over_metal, monkeypatch):
    class Strongest(FittedModel):
        def select(self, paths):
            return paths[
                abs(paths.gain[:, 0, 0]) > 0.99 * abs(spherical_wave(np.linalg.norm(RX - TX)))
            ]

    monkeypatch.setitem(MODELS, "strongest", Strongest)
    scene = equip(over_metal, TX, RX, (2, 2), 0.6)
    for channel in (
        rm.PathSolver("strongest")(scene, **FEW),
        rm.trace(scene, "strongest", **FEW).channel(scene),
        rm.survey(scene, **FEW).channel(scene, RX, model="strongest"),
    ):
        offsets = channel.rx_positions[0][:, None] - channel.tx_positions[0]
        direct = spherical_wave(np.linalg.norm(offsets, axis=-1))
        assert relative_error(response(channel)[0, :, 0, :, 0, 0], direct) < 1e-8
