import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import C, Corridor, relative_error

import sionna_rm as rm

MOVES = np.array([[0.6, -0.5, 0.6], [-0.3, 0.8, 0.5]])


@pytest.mark.parametrize("seed", range(8))
def test_both_of_the_papers_forms_give_the_true_length(seed):
    world = Corridor(seed)
    link, moved = world.link(), world.link(*MOVES)
    fit = rm.fit_routes(link)
    first = np.linalg.norm(moved.rx - fit.U @ moved.tx - fit.g, axis=1)

    p = fit.parameters
    at_rx = Rotation.from_euler("YZ", np.column_stack([p.rx_elevation, -p.rx_azimuth]))
    at_tx = Rotation.from_euler("XYZ", np.column_stack([p.gamma, p.tx_elevation, -p.tx_azimuth]))
    flip = np.column_stack([np.ones((len(fit), 2)), p.s])
    total = np.outer(C * p.tau, [1, 0, 0]) + at_rx.apply(-MOVES[1]) + flip * at_tx.apply(-MOVES[0])

    for lengths in (first, np.linalg.norm(total, axis=1), fit.lengths(moved.rx, moved.tx)[0, 0]):
        np.testing.assert_allclose(lengths, moved.length, rtol=0, atol=1e-10)
    assert p.s.tolist() == [-1, 1, 1, -1, 1]


def test_response_is_the_moved_links_channel():
    world = Corridor(0)
    fit, moved = rm.fit_routes(world.link(edges=True)), world.link(*MOVES, edges=True)
    offsets = np.array([-1e9, 0, 3e8])
    truth = moved.gain @ np.exp(-2j * np.pi * np.outer(moved.delay, offsets))
    for model, low, high in ((fit, 0, 1e-12), (fit.as_plane_waves(), 0.1, 9)):
        assert (
            low <= relative_error(model.response(moved.rx, moved.tx, offsets)[0, 0], truth) < high
        )
    constant = fit.as_constant().response(moved.rx, moved.tx, [0])
    np.testing.assert_allclose(constant.ravel(), fit.gain.sum())


def test_an_edge_beats_the_papers_mirror():
    world = Corridor(1)
    link, moved = world.link(edges=True), world.link(*MOVES, edges=True)
    errors = {
        how: np.abs(rm.fit_routes(link, diffraction=how).lengths(moved.rx, moved.tx) - moved.length)
        for how in ("edge", "mirror")
    }
    assert errors["edge"].max() < 1e-9
    assert errors["mirror"][0, 0, -2:].max() > 1e-3


def test_straight_and_unknown_interactions():
    link = Corridor(2).link()
    direct, once = link.routes[:2]
    before = (link.tx + once.vertices[0]) / 2
    routes = [
        rm.Route(["T", "Q"], [0.7 * link.tx + 0.3 * link.rx, (link.tx + link.rx) / 2]),
        rm.Route(["F", "G"], [before, once.vertices[0]]),
        *link.routes[2:],
    ]
    assert not direct.interactions
    with pytest.warns(rm.AccuracyWarning, match=r"\['G', 'Q'\]"):
        fit = rm.fit_routes(replace(link, routes=routes))
    np.testing.assert_allclose(fit.U, rm.fit_routes(link).U, atol=1e-12)


def test_vertices_printed_at_one_point_fall_back_to_a_plane_wave():
    link = Corridor(2).link()
    routes = list(link.routes)
    routes[3] = rm.Route(["R", "R"], [routes[3].vertices[0]] * 2)
    fit = rm.fit_routes(replace(link, routes=routes))
    power = np.abs(link.gain) ** 2
    assert fit.fallback_power == pytest.approx(power[3] / power.sum())
    np.testing.assert_allclose(fit.parameters.tau, link.delay)


def test_a_fit_survives_pickling():
    link = Corridor(3).link(edges=True)
    fit = rm.fit_routes(link)
    arguments = link.rx + MOVES, link.tx + MOVES, [0, 1e8]
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.response(*arguments), fit.response(*arguments))


def test_what_release_0_2_0_pickled_opens():
    stored = (Path(__file__).parent / "link_and_fit_0.2.0.pickle").read_bytes()
    link, fit, trees = pickle.loads(stored)
    arguments = link.rx + MOVES, link.tx + MOVES, [0, 1e8]
    expected = rm.fit_routes(Corridor(3).link(edges=True)).response(*arguments)
    for model in (fit, rm.fit_routes(link)):
        np.testing.assert_allclose(model.response(*arguments), expected, rtol=1e-6)
    assert trees == rm.Foliage([0, 0, 0], [1, 2, 3])


def test_bad_arguments_are_named():
    link = Corridor(0).link()
    fit = rm.fit_routes(link)
    with pytest.raises(ValueError, match="offsets from the carrier"):
        fit.response(link.rx, link.tx, [140e9])
    with pytest.raises(ValueError, match=r"rx_points must have shape \[n, 3\]"):
        fit.response(np.zeros((3, 2)), link.tx, [0])
    with pytest.raises(ValueError, match="tx_points contains NaN"):
        fit.lengths(link.rx, [np.nan, 0, 0])
    with pytest.raises(ValueError, match="no routes"):
        rm.fit_routes(replace(link, routes=None))
