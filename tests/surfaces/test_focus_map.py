"""Focus maps against closed forms and whole channels, and their plot."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import fresnel
from support import FEW, C, equip, relative_error, response, room, wall, write_scene

import sionna_rm as rm
from sionna_rm.arrays.replay import refinement
from sionna_rm.traces.surfaces import tiles

WAVELENGTH = C / 28e9
OPTIONS = FEW | {"max_depth": 1}
PLANE = np.stack(np.meshgrid(np.linspace(1, 5, 9), np.linspace(0.7, 4, 7), [1.3]), axis=-1)[:, :, 0]


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    file = write_scene(tmp_path_factory.mktemp("hall"), room(6, 5, 3))
    scene = rm.load_scene(file, frequency=28e9)
    equip(scene, [3.1, 0.4, 2.2], [4, 3, 1.3], (2, 2), 0.05, (1, 2), polarization="VH")
    # So little memory that the map takes several chunks.
    options = OPTIONS | {"memory_budget": 1e6}
    ris = rm.RIS([0, 2.4, 1.6], num_rows=3, num_cols=4)
    return scene, rm.survey(scene, **options), rm.cascade(scene, ris, **options)


def test_a_focus_has_the_width_and_depth_of_its_closed_forms():
    side, focus = 0.5, 4.0
    scene = equip(
        rm.load_scene(frequency=28e9), [0, 0, 0], [focus, 0, 0], (24, 24), side / 24, (1, 1)
    )
    survey = rm.survey(scene)
    h = response(survey.channel(scene, [focus, 0, 0])).ravel()
    weights, peak = h.conj() / np.linalg.norm(h), np.linalg.norm(h) ** 2
    y, x = np.linspace(-0.15, 0.15, 31), np.linspace(2.5, 9, 30)
    across = rm.focus_map(scene, np.outer(y, [0, 1, 0]) + np.array([focus, 0, 0]), survey, weights)
    assert across / peak == pytest.approx(np.sinc(side * y / WAVELENGTH / focus) ** 2, abs=0.005)
    along = rm.focus_map(scene, np.outer(x, [1, 0, 0]), survey, weights)
    u = side * np.sqrt(abs(1 / x - 1 / focus) / (2 * WAVELENGTH))
    gain = (np.hypot(*fresnel(u)) / u) ** 4
    assert along / peak * (x / focus) ** 2 == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize(("direct", "surface"), [(True, False), (False, True), (True, True)])
def test_a_map_is_the_power_of_the_whole_channel(hall, direct, surface):
    scene, survey, cascade = hall
    random, turn = np.random.default_rng(0), [0.3, 0.2, 0.9]
    weights = random.normal(size=(2, 1, 1, 8, 2)) @ [1, 1j]
    c = np.exp(1j * random.normal(size=(3, 3, 4)))
    users = PLANE.reshape(-1, 3), turn
    h = np.zeros((3 if surface else 1, 63, 4, 8), complex)
    if direct:
        h += response(survey.channel(scene, *users)).reshape(63, 4, 8)
    if surface:
        h += cascade.at(scene, *users).cfr([0], c, out_type="numpy").reshape(h.shape)
    expected = (abs(np.einsum("cprt,wt->wcpr", h, weights[:, 0, 0])) ** 2).sum(axis=-1)
    more = {"cascade": cascade, "coefficients": c} if surface else {}
    power = rm.focus_map(
        scene, PLANE, survey if direct else None, weights, orientation=turn, **more
    )
    assert relative_error(power, expected.reshape(2, -1, 7, 9)) < 1e-9


def test_the_centre_model_is_close_for_a_small_mounted_surface(hall):
    scene, _, cascade = hall
    given = {"weights": np.ones(8), "cascade": cascade, "coefficients": cascade.focus()}
    quick, exact = (rm.focus_map(scene, PLANE, model=m, **given) for m in ("rm-rt", "replay"))
    assert 0 < relative_error(quick, exact) < 1e-3


def test_chunks_share_one_warning_that_names_the_point(hall):
    scene, survey, _ = hall
    points = np.tile([2.0, 2, 1], (200, 1))
    points[[3, 170]] = np.add([3.1, 0.4, 2.225], [[0.008, 0, 0], [0.002, 0, 0]])
    with pytest.warns(rm.AccuracyWarning, match="point 170.*worst of 2") as caught:
        rm.focus_map(scene, points, survey, np.ones(8))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, v, c: rm.focus_map(s, PLANE), "needs a survey"),
        (lambda s, v, c: rm.focus_map(s, PLANE, c), "survey must come from"),
        (lambda s, v, c: rm.focus_map(s, PLANE, cascade=c), "go together"),
        (lambda s, v, c: rm.focus_map(s, PLANE, v), r"weights of shape \[1, 8\]"),
        (lambda s, v, c: rm.focus_map(s, PLANE, v, np.ones(4)), "weights must have shape"),
        (lambda s, v, c: rm.focus_map(s, PLANE[..., :2], v, np.ones(8)), "points must have shape"),
        (lambda s, v, c: rm.focus_map(s, PLANE, v, np.ones(8), model="rm-dp"), "serves the models"),
        (
            lambda s, v, c: rm.plot_focus_map(PLANE, np.ones((9, 7))),
            r"power must have shape \[7, 9",
        ),
        (lambda s, v, c: rm.plot_focus_map(PLANE, -np.ones((7, 9))), "not in dB"),
        (lambda s, v, c: rm.plot_focus_map(PLANE[:1], np.ones((1, 9))), "spans a plane"),
    ],
)
def test_bad_input(hall, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*hall)


@pytest.mark.parametrize(("order", "label", "around"), [([0, 1, 2], "y", 22), ([0, 2, 1], "z", 18)])
def test_the_plot_shows_decibels_and_the_walls_that_the_plane_cuts(hall, order, label, around):
    scene, _, cascade = hall
    power = np.geomspace(1e-9, 1e-6, 63).reshape(7, 9)
    ax = rm.plot_focus_map(PLANE[..., order], power, scene, cascade=cascade, ax=Figure().subplots())
    mesh, walls = ax.collections
    assert np.allclose(mesh.get_array(), np.linspace(-90, -60, 63).reshape(7, 9))
    assert np.linalg.norm(np.diff(walls.get_segments(), axis=1), axis=2).sum() == pytest.approx(
        around
    )
    assert ax.get_ylabel() == f"{label} [m]"
    assert [text.get_text() for text in ax.texts] == ["tx", "rx", "surface"]


def test_a_dense_map_keeps_the_tolerance_at_every_point(tmp_path, monkeypatch):
    """Its tiles straddle a partition, behind which the field is far weaker."""
    file = write_scene(tmp_path, [*room(6, 5, 3), wall((2, 2.1), (3.9, 2.1), 0, 3)])
    scene = rm.load_scene(file, frequency=28e9)
    equip(scene, [3.1, 0.4, 2.2], [4, 3, 1.3], (4, 4), 0.1, (1, 2), polarization="VH")
    survey = rm.survey(scene, max_depth=2, **FEW)
    x, y = np.meshgrid(np.linspace(3.5, 4.3, 25), np.linspace(1.81, 2.6, 23))
    points = np.stack([x, y, np.full_like(x, 1.3)], axis=-1).reshape(-1, 3)
    turn = [0.3, 0.2, 0.1]
    monkeypatch.setattr(refinement, "_CHEAP", 0)
    merge, tiled = tiles._merge, []
    monkeypatch.setattr(tiles, "_merge", lambda rx, rows: tiled.append(rows) or merge(rx, rows))
    ours = rm.focus_map(scene, points, survey, np.eye(32)[:, None], orientation=turn)
    assert np.unique(tiled).size == len(points)
    h = response(survey.channel(scene, points, turn, tolerance=0))[:, :, 0, :, 0, 0]
    exact = np.linalg.norm(h.astype(complex), axis=1).T
    assert (((np.sqrt(ours) - exact) ** 2).sum(axis=0) <= 1e-6 * (exact**2).sum(axis=0)).all()
