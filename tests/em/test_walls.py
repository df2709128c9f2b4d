"""walls="physical" and air_loss, against waves and closed forms."""

import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, ROOT, C, equip, list_files, relative_error, response, wall

import sionna_rm as rm
from sionna_rm.scene.editing import load_faces, make_planar_array
from sionna_rm.studies.waves import solvers
from sionna_rm.studies.waves.scenes import LINE, SCENES, compute_permittivity, make_room, make_wall
from sionna_rm.studies.waves.study import load_wave_scene

pytestmark = pytest.mark.filterwarnings("error::sionna_rm.AccuracyWarning")

WALLS = [("plasterboard", 0.1, 0.5, 28e9), ("plasterboard", 0.0125, -0.9, 10e9)]
WALLS += [("concrete", 0.2, 0.3, 3.5e9)]


def field(case, model="replay", **options):
    solver = rm.PathSolver(model, **FEW, max_depth=case.max_depth, **options)
    return response(solver(load_wave_scene(case))).ravel() * 2 * case.wavenumber


def slab(material, depth, frequency):
    """R and T at normal incidence, where T runs from face to face."""
    index = np.sqrt(compute_permittivity(material, frequency))
    r, inner = (1 - index) / (1 + index), np.exp(-2j * np.pi * frequency / C * depth * index)
    echoes = 1 - (r * inner) ** 2
    return r * (1 - inner**2) / echoes, (1 - r**2) * inner / echoes


def friis(length, frequency):
    return C / frequency / (4 * np.pi * length) * np.exp(-2j * np.pi * length * frequency / C)


def load_planes(xs, material, thickness, frequency=3.5e9):
    faces = [wall((x, -30), (x, 31)) for x in xs]
    return load_faces(faces, material, frequency, thickness)


def test_a_wall_of_air_changes_nothing():
    through = solvers.solve_slab(1 + 0j, 0.3, np.exp(0.4j), 5 + 0j, LINE, 200.0)
    assert relative_error(through, solvers.compute_free_field(5, LINE, 200.0)) < 1e-7


def test_moments_over_a_volume_agree_with_the_series():
    side, radius, permittivity, wavenumber = 0.003, 0.06, 2.7 - 0.3j, 73.0
    steps = (np.arange(-20, 20) + 0.5) * side
    cells = (steps[:, None] + 1j * steps).ravel()
    ends = 3 + 0.1j, LINE - 2
    free = solvers.compute_free_field(*ends, wavenumber)
    moments = solvers.solve_dielectric(
        cells[abs(cells) < radius], side, permittivity, *ends, wavenumber
    )
    series = solvers.solve_column(radius, *ends, wavenumber, "V", permittivity)
    assert relative_error(moments - free, series - free) < 2e-3


@pytest.mark.parametrize("faces", [1, 2])
@pytest.mark.parametrize("arguments", WALLS)
def test_a_wall_follows_its_waves_however_it_is_drawn(arguments, faces):
    case = make_wall(*arguments, faces=faces)
    truth = case.solve()
    assert relative_error(field(case, walls="physical"), truth) < 2e-3
    assert relative_error(field(case), truth) > 0.1


def test_physical_walls_are_the_default_under_full_alone():
    case = SCENES["wall"]
    assert relative_error(field(case, diffraction="full"), case.solve()) < 2e-3
    assert relative_error(field(case, diffraction="full", walls="sionna"), field(case)) < 1e-4


@pytest.mark.slow
def test_a_room_follows_its_waves():
    """Rays leave 0.10 in so small a room, whose thin walls are met at grazing angles."""
    case = make_room(layers=2)
    truth = case.solve()
    assert relative_error(field(case, diffraction="full"), truth) < 0.12
    sionnas = field(case, diffraction="full", walls="sionna", self_check=False)
    assert relative_error(sionnas, truth) > 0.5


@pytest.mark.parametrize("model", ["constant", "pwa", "rm-rt", "rm-dp", "replay", "exhaustive"])
def test_every_model_has_the_slab_and_the_air(model):
    scene = load_planes([0, 0.15], "concrete", 0.1)
    equip(scene, [-3, 1, 0.3], [[2, 1, 0.3], [-1, 1, 0.3]], (1, 1))
    solver = rm.PathSolver(model, **FEW, walls="physical", air_loss=500.0)
    behind, before = response(solver(scene)).ravel()
    reflection, transmission = slab("concrete", 0.15, 3.5e9)

    def wave(length):
        return friis(length, 3.5e9) * 10 ** (-0.5 * length / 20)

    displaced = np.exp(2j * np.pi * 3.5e9 / C * 0.15)
    assert behind == pytest.approx(wave(5) * transmission * displaced, rel=2e-3)
    assert before == pytest.approx(wave(2) + wave(4) * reflection, rel=2e-3)


def test_a_hollow_building_stays_two_walls():
    scene = equip(load_planes([0, 1], "plasterboard", 0.05), [-3, 1, 0], [4, 1, 0], (1, 1))
    h = response(rm.PathSolver(**FEW, max_depth=2, walls="physical")(scene)).item()
    each = slab("plasterboard", 0.05, 3.5e9)[1] * np.exp(2j * np.pi * 3.5e9 / C * 0.05)
    assert h == pytest.approx(friis(7, 3.5e9) * each**2, rel=1e-3)


def test_sionnas_walls_give_sionnas_numbers():
    scene = equip(load_planes([0, 0.15], "concrete", 0.1), [-3, 1, 0], [2, 0, 1], (1, 1))
    ours = response(rm.NearFieldSolver()(scene, **FEW, walls="sionna", max_depth=2))
    assert relative_error(ours, response(rt.PathSolver()(scene, **FEW, max_depth=2))) < 1e-6


def test_files_from_earlier_releases_keep_sionnas_walls():
    files = list_files(ROOT / "tests" / "traces" / "fixtures", "*version_[1-4]_*.npz")
    loaded = [rm.load(file) for file in files if "header" in np.load(file)]
    assert loaded and {each._launch.options.walls for each in loaded} == {"sionna"}


def test_the_air_acts_along_each_pairs_own_path():
    scene = equip(rm.load_scene(frequency=60e9), [0, 0, 0], [1, 30, 0], (1, 3), 10.0)
    channel = rm.PathSolver("replay", air_loss=lambda f: 150 * f / 60e9)(scene)
    length = np.linalg.norm(channel.rx_positions[0, :, None] - channel.tx_positions[0], axis=-1)
    truth = friis(length, 60e9) * 10 ** (-0.15 * length / 20)
    np.testing.assert_allclose(abs(response(channel)[0, :, 0, :, 0, 0]), abs(truth), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"walls": "thick"}, "walls must be"),
        ({"air_loss": -1.0}, "not negative"),
        ({"air_loss": lambda f: np.nan}, "air_loss"),
    ],
)
def test_bad_options(options, message):
    scene = equip(rm.load_scene(frequency=60e9), [0, 0, 0], [1, 30, 0], (1, 1))
    with pytest.raises(ValueError, match=message):
        rm.PathSolver()(scene, **options)


def test_the_field_through_a_window_has_no_jump():
    """Its reveals are far narrower than their Fresnel zones, and meet at its corners."""
    front = [(-3, -3), (3, -3), (3, 3), (-3, 3)]
    opening = [(-0.6, -0.7), (0.6, -0.7), (0.6, 0.7), (-0.6, 0.7)]
    faces = []
    for k in range(4):
        a, b, c, d = front[k - 1], front[k], opening[k], opening[k - 1]
        faces += [[(x, *point) for point in (a, b, c, d)] for x in (0, 0.05)]
        faces.append([(0, *c), (0, *d), (0.05, *d), (0.05, *c)])
    scene = load_faces(faces, "concrete", 3.5e9, 0.05)
    equip(scene, [-20, 0.8, 0.9], [3, 0.6, 0.7], (1, 1))
    scene.rx_array = make_planar_array(scene, 1, 200, (0, 0.002))
    solver = rm.PathSolver("replay", **FEW, diffraction="full", self_check=False)
    h = response(solver(scene)).ravel() / abs(friis(23, 3.5e9))
    assert abs(h).max() < 1.5
    assert abs(np.diff(h)).max() < 0.1
