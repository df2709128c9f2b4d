"""diffraction="full" through every model and entry point, against the series for a column."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import sionna.rt as rt
from commands import prepare, run
from support import FULL, equip, relative_error, response, write_scene

import sionna_rm as rm
from sionna_rm.studies.waves import solvers
from sionna_rm.studies.waves.scenes import LINE, SCENES, WAVENUMBER, make_column
from sionna_rm.studies.waves.study import load_wave_scene

OPTIONS = FULL | {"refraction": False}
CASE = SCENES["behind-column"]
CENTRE = 3.8 + 0.01j
POINTS = np.column_stack([LINE.real, LINE.imag, 0 * LINE.real])


@cache
def solve_series(*points):
    ends = CASE.tx - CENTRE, np.array(points) - CENTRE
    return solvers.solve_column(0.16, *ends, WAVENUMBER, "V") / (2 * WAVENUMBER)


def measure_error(channel, points=LINE):
    return relative_error(response(channel).ravel(), solve_series(*points))


def make_short_line():
    """An array over which the gains hardly change, as the centre models assume."""
    scene = equip(load_wave_scene(CASE), [5, 0, 0], [0, 0, 0], (1, 1), 0.005, rx_size=(1, 4))
    return scene, 0.005j * (np.arange(4) - 1.5)


@pytest.mark.parametrize("model", ["rm-rt", "rm-dp", "pwa"])
def test_the_centre_models(model, tmp_path):
    scene, points = make_short_line()
    assert measure_error(rm.PathSolver(model)(scene, **OPTIONS), points) < 5e-3
    rm.trace(scene, model, **OPTIONS).save(tmp_path / "trace")
    assert measure_error(rm.load(tmp_path / "trace").channel(), points) < 5e-3


def test_a_centre_model_warns_where_the_shadow_crosses_the_array():
    with pytest.warns(rm.AccuracyWarning) as caught:
        rm.PathSolver()(load_wave_scene(SCENES["column"]), **OPTIONS)
    assert caught[0].message.kind == "model error"


def test_a_trace_serves_another_array(tmp_path):
    scene, _ = make_short_line()
    rm.trace(scene, "replay", region=0.6, **OPTIONS).save(tmp_path / "trace")
    assert measure_error(rm.load(tmp_path / "trace").channel(load_wave_scene(CASE))) < 1e-5


@pytest.mark.parametrize("name", ["behind-pillar", "disc"])
def test_a_fit_has_the_corners_and_the_pairs_of_edges(name):
    scene = equip(load_wave_scene(SCENES[name]), [5, 0, 0], [0, 0, 0], (1, 2), 0.005)
    trace = rm.trace(scene, **OPTIONS)
    channel = rm.PathSolver("replay")(scene, **OPTIONS)
    fitted = trace.fit().response(channel.rx_positions[0], channel.tx_positions[0], [0.0])
    assert relative_error(fitted.ravel(), response(channel).ravel()) < 5e-3
    assert len(trace.link().delay) == len(trace.fit().gain)


@pytest.mark.parametrize("model", ["replay", "rm-rt"])
def test_a_survey(model, tmp_path):
    scene = equip(load_wave_scene(CASE), [5, 0, 0], [0, 0, 0], (1, 1))
    rm.survey(scene, **OPTIONS).save(tmp_path / "survey")
    assert measure_error(rm.load(tmp_path / "survey").channel(scene, POINTS, model=model)) < 1e-5


def test_a_survey_gives_each_user_the_corners_of_a_small_mirror():
    case = SCENES["small-mirror"]
    scene = equip(load_wave_scene(case), [case.tx.real, case.tx.imag, 0], [0, 0, 0], (1, 1))
    channel = rm.survey(scene, los=False, **OPTIONS).channel(scene, POINTS)
    assert relative_error(response(channel).ravel() * 2 * WAVENUMBER, case.solve()) < 2e-3


def test_a_survey_follows_a_polygon_that_a_lower_carrier_makes_round():
    scene = load_wave_scene(make_column(1.9 + 0.08j, 0.16, 16))
    equip(scene, [5, 0, 0], [0, 0, 0], (1, 1))
    fresh = response(rm.survey(scene, **OPTIONS).channel(scene, POINTS))
    rm.set_frequency(scene, 140e9)
    survey = rm.survey(scene, **OPTIONS)
    rm.set_frequency(scene, 28e9)
    assert relative_error(response(survey.channel(scene, POINTS)), fresh) < 1e-5


def test_a_cascade():
    """The column shades the leg to the surface. Its own echo of the other leg is far weaker."""
    ris = rm.RIS([0, 0, 0], num_rows=1, num_cols=8, spacing=4)
    ends = [5, 0, 0], [0.5, 0.6, 0], (1, 1)
    scenes = load_wave_scene(CASE), rm.load_scene(frequency=28e9)
    cascades = [rm.cascade(equip(scene, *ends), ris, **OPTIONS) for scene in scenes]
    shaded, free = (each.cfr([0.0], np.eye(8), out_type="numpy").ravel() for each in cascades)
    cells = cascades[0].cell_positions.reshape(-1, 3) @ [1, 1j, 0]
    shadow = (
        solve_series(*cells) * 2 * WAVENUMBER / solvers.compute_free_field(5, cells, WAVENUMBER)
    )
    assert relative_error(shaded, free * shadow) < 5e-3


def test_a_dataset(tmp_path):
    write_scene(tmp_path, CASE.faces, "mat-itu_metal")
    (tmp_path / "study.toml").write_text(
        f"""
        scene = "scene.xml"
        frequency = "28 GHz"
        bandwidth = "1 MHz"
        subcarriers = 1
        tx = [5, 0, 0]
        tx_array = {{ rows = 1, columns = 1 }}
        rx_array = {{ rows = 1, columns = 1 }}
        receivers = {POINTS[::8].tolist()}
        [solver]
        diffraction = "full"
        samples_per_src = 20000
        max_depth = 2
        refraction = false
        """
    )
    run("dataset", tmp_path / "study.toml", "--out", tmp_path / "out")
    with h5py.File(tmp_path / "out" / "dataset.h5") as file:
        assert relative_error(file["transmitters/0/h"][:].ravel(), solve_series(*LINE[::8])) < 1e-5


def test_diffuse_paths_join_them():
    scene, _ = make_short_line()
    scene.get("tx").position = [0.5, 1, 0]
    [thing] = scene.objects.values()
    thing.radio_material.scattering_coefficient = 0.5
    kinds = rm.PathSolver("replay")(scene, diffuse_reflection=True, **OPTIONS).interactions.numpy()
    assert {rt.InteractionType.DIFFUSE, rt.InteractionType.DIFFRACTION} <= set(kinds.ravel())


def test_a_material_with_its_own_formulas_is_a_warning():
    class Halved(rt.RadioMaterial):
        def eval(self, *arguments):
            return super().eval(*arguments) * 0.5

    scene = load_wave_scene(replace(SCENES["screen"], material="wood"))
    [thing] = scene.objects.values()
    thing.radio_material = Halved("own", 0.1, 3.0)
    with pytest.warns(rm.AccuracyWarning, match="'own'") as caught:
        rm.PathSolver("replay")(scene, **OPTIONS)
    assert caught[0].message.kind == "edge material"


def test_the_reference_says_that_it_cannot_judge(tmp_path):
    scene, _ = make_short_line()
    with pytest.raises(ValueError, match=r"'exhaustive'.*cannot judge"):
        rm.PathSolver("exhaustive")(scene, **OPTIONS)
    with pytest.raises(ValueError, match=r"check.*cannot judge"):
        rm.trace(scene, **OPTIONS).check(scene)


@pytest.mark.parametrize("command", ["compare", "capacity"])
def test_a_study_that_needs_the_reference_stops_before_any_work(command, tmp_path):
    arguments = prepare(tmp_path, command)
    study = tmp_path / "study.toml"
    study.write_text(study.read_text().replace("solver = {", 'solver = { diffraction = "full",'))
    with pytest.raises(ValueError, match="cannot judge"):
        run(*arguments)
    assert not (tmp_path / "out").exists()
