"""Diffuse paths, against Sionna's at each element on its own."""

import numpy as np
import pytest
import sionna.rt as rt
from support import C, canyon, equip, gains, wall, write_scene

import sionna_rm as rm

ROUGH = {"los": False, "specular_reflection": False, "refraction": False, "max_depth": 1}
ROUGH |= {"diffuse_reflection": True, "samples_per_src": 30_000}
OPEN, BEHIND_THE_SCREEN = [2, 1, 1.5], [4, -0.3, 1.5]


def powers(paths):
    return (np.abs(gains(paths)) ** 2).sum(axis=-1)


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    """A rough wall at x = 0, and a smooth screen at x = 3.8 that ends at y = 0."""
    scene = rm.load_scene(write_scene(tmp_path_factory.mktemp("a"), [wall((0, -3), (0, 3), 0, 3)]))
    rm.set_frequency(scene, 28e9)
    scene.get("itu_concrete").scattering_coefficient = 0.7
    file = write_scene(tmp_path_factory.mktemp("b"), [wall((3.8, -20), (3.8, 0), -5, 8)])
    metal = rt.ITURadioMaterial("screen", "metal", thickness=0.01)
    mesh = str(file.with_name("mesh.obj"))
    scene.edit(add=rt.SceneObject(fname=mesh, name="sheet", radio_material=metal))
    return scene


@pytest.mark.parametrize(("end", "elements"), [("rx", 4), ("rx", 40), ("tx", 4)])
def test_each_element_has_its_own_share_of_the_scattering_points(screened, end, elements):
    sizes = [(1, elements), (1, 1)][:: 1 if end == "tx" else -1]
    places = [BEHIND_THE_SCREEN, OPEN][:: 1 if end == "tx" else -1]
    equip(screened, *places, sizes[0], 2 / (elements - 1), sizes[1])
    channel = rm.PathSolver("replay")(screened, **ROUGH)
    chosen = np.linspace(0, elements - 1, 4).astype(int)
    theirs = []
    for point in getattr(channel, f"{end}_positions")[0, chosen]:
        equip(screened, *([point, OPEN] if end == "tx" else [OPEN, point]), (1, 1))
        theirs.append(powers(rt.PathSolver()(screened, **ROUGH)).sum())
    assert theirs[0] == 0 < theirs[-1]
    # At the transmitter the rays differ, and so do the samples.
    margin = 0.1 if end == "tx" else 0.01
    np.testing.assert_allclose(powers(channel).ravel()[chosen], theirs, rtol=margin)


def test_a_centre_model_warns_that_its_elements_share_them(screened):
    equip(screened, OPEN, [4, 0.3, 1.5], (1, 1), 2 / 3, (1, 4))
    with pytest.warns(rm.AccuracyWarning, match="estimated NMSE"):
        rm.PathSolver("rm-rt")(screened, **ROUGH)


def test_neighbouring_users_of_a_survey_see_the_same_points(screened):
    equip(screened, OPEN, OPEN, (1, 1))
    users = np.array([[3, 1, 1.5], [3, 1.004, 1.5], [2.5, -1, 1]])
    channel = rm.survey(screened, **ROUGH).channel(screened, users)
    equip(screened, OPEN, users[0], (1, 1))
    spots = rt.PathSolver()(screened, **ROUGH).vertices.numpy().reshape(-1, 3).astype(float)
    expected = np.linalg.norm(spots - OPEN, axis=1) + np.linalg.norm(spots - users[:, None], axis=2)
    assert len(spots) > 1000
    np.testing.assert_allclose(np.sort(channel.lengths[:, 0, 0, 0]), np.sort(expected), atol=1e-6)


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_many_links_have_sionnas_power_after_two_bounces(model):
    scene = canyon(3.5e9, size=(1, 1))
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.3
    spots = np.random.default_rng(1).uniform([-40, -5, 1.5], [40, 5, 8], (6, 3)).tolist()
    scene.add([(rt.Receiver if k % 2 else rt.Transmitter)(f"d{k}", p) for k, p in enumerate(spots)])
    found = []
    for solver in (rm.NearFieldSolver(model=model), rt.PathSolver()):
        paths = solver(scene, max_depth=2, diffuse_reflection=True, samples_per_src=10_000)
        is_diffuse = (paths.interactions.numpy() == rt.InteractionType.DIFFUSE).any(axis=0)
        found.append((np.abs(gains(paths)[:, 0, :, 0]) ** 2 * is_diffuse).sum(axis=-1))
    np.testing.assert_allclose(*found, rtol=0.01)


def test_a_replay_trace_keeps_its_points_when_the_transmitter_moves(screened):
    equip(screened, OPEN, [3, 1, 1.5], (1, 1))
    trace = rm.trace(screened, "replay", region=0.5, anchors=1, **ROUGH)
    spots = np.array([route.vertices[0] for route in trace.link().routes])
    moved = np.add(OPEN, [0.3, 0, 0.1])
    screened.get("tx").position = moved.tolist()
    channel = trace.channel(screened)
    expected = np.linalg.norm(spots - moved, axis=1) + np.linalg.norm(spots - [3, 1, 1.5], axis=1)
    np.testing.assert_allclose(np.sort(channel.tau.numpy().ravel() * C), np.sort(expected), 1e-5)
    theirs = powers(rt.PathSolver()(screened, **ROUGH)).sum()
    # The wall keeps the reflection coefficient that it had for the traced position.
    assert abs(10 * np.log10(powers(channel).sum() / theirs)) < 0.25


@pytest.mark.parametrize("end", ["rx", "tx"])
def test_elements_share_in_groups_and_say_so_when_memory_is_short(screened, end):
    order = 1 if end == "tx" else -1
    sizes = [(1, 64), (1, 1)][::order]
    equip(screened, *[BEHIND_THE_SCREEN, OPEN][::order], sizes[0], 2 / 63, sizes[1])
    options = ROUGH | {"samples_per_src": 150_000}
    own = powers(rm.PathSolver("replay")(screened, **options)).ravel()
    with pytest.warns(rm.AccuracyWarning, match="neighbouring elements share"):
        shared = powers(rm.PathSolver("replay", memory_budget=1e6)(screened, **options)).ravel()
    assert own[0] == shared[0] == 0
    assert shared[-16:].sum() == pytest.approx(own[-16:].sum(), rel=0.02)


@pytest.mark.parametrize("distance", [0.5, 500])
def test_a_rough_wall_scatters_nothing_to_its_back(screened, distance):
    equip(screened, OPEN, [[-distance, 0, 1.5], [2, 0, 1.5]], (1, 1))
    behind, in_front = powers(rm.PathSolver("replay")(screened, **ROUGH)).ravel()
    assert behind == 0 < in_front
