from dataclasses import replace

import numpy as np
import pytest
from support import Corridor, normalised

import sionna_rm as rm
from sionna_rm.optics.matching import NO_MATCH, match_greedily, match_optimally

FAR = np.array([[0.6, -0.5, 0.6], [-0.3, 0.8, 0.5]])


def subset(link, rows):
    parts = {name: getattr(link, name)[rows] for name in ("gain", "delay", "departure", "arrival")}
    return replace(link, routes=None, **parts)


def displaced(world, seed, edges=False):
    """Two links moved by 1 and 2 cm, with their paths shuffled and without routes."""
    random = np.random.default_rng(seed)
    links = [
        world.link(*(size * normalised(random.normal(size=(2, 3)))), edges) for size in (0.01, 0.02)
    ]
    return [subset(link, random.permutation(len(link))) for link in links]


def far_error(fit, world, edges=False):
    moved = world.link(*FAR, edges)
    return np.abs(fit.lengths(moved.rx, moved.tx)[0, 0] - moved.length)


@pytest.mark.parametrize("estimator", ["angles", "paper"])
@pytest.mark.parametrize("seed", range(10))
def test_it_returns_the_routes_gamma_and_s(seed, estimator):
    world = Corridor(seed)
    link = world.link()
    ours = rm.fit_displaced(replace(link, routes=None), displaced(world, seed), estimator=estimator)
    expected = rm.fit_routes(link).parameters
    np.testing.assert_array_equal(ours.parameters.s, expected.s)
    np.testing.assert_allclose(
        np.exp(1j * ours.parameters.gamma), np.exp(1j * expected.gamma), atol=1e-5
    )
    assert ours.fallback_power == 0


@pytest.mark.parametrize("seed", range(10))
def test_angles_recover_edges(seed):
    world = Corridor(seed)
    fit = rm.fit_displaced(world.link(edges=True), displaced(world, seed, edges=True))
    assert far_error(fit, world, edges=True).max() < 1e-7


def test_angles_survive_float32_and_delays_alone_do_not():
    def rounded(link):
        names = ("delay", "departure", "arrival")
        return replace(link, **{name: getattr(link, name).astype(np.float32) for name in names})

    errors = {"angles": [], "paper": []}
    for seed in range(10):
        world = Corridor(seed)
        links = rounded(world.link()), [rounded(link) for link in displaced(world, seed)]
        for estimator, found in errors.items():
            found.extend(far_error(rm.fit_displaced(*links, estimator=estimator), world))
    assert np.median(errors["angles"]) < 1e-5
    assert np.median(errors["paper"]) > 1e-3


@pytest.mark.parametrize("estimator", ["angles", "paper"])
def test_an_unmatched_path_becomes_a_plane_wave(estimator):
    world = Corridor(0)
    link = world.link()
    moves = 0.01 * np.random.default_rng(0).normal(size=(2, 2, 3))
    others = [subset(world.link(*move), [0, 1, 3, 4]) for move in moves]
    fit = rm.fit_displaced(link, others, estimator=estimator)
    power = np.abs(link.gain) ** 2
    assert fit.fallback_power == pytest.approx(power[2] / power.sum())
    plane = link.length[2] - link.departure[2] @ FAR[0] - link.arrival[2] @ FAR[1]
    assert fit.lengths(link.rx + FAR[1], link.tx + FAR[0])[0, 0, 2] == pytest.approx(
        plane, abs=1e-10
    )
    assert "plane waves" in repr(fit)


@pytest.mark.parametrize("match", [match_greedily, match_optimally])
def test_matching_wraps_azimuth_and_can_say_no(match):
    def link(y, azimuths):
        angles = {"departure": [[0, 0]] * 2, "arrival": [[0, azimuth] for azimuth in azimuths]}
        ends = {"tx": [0, 0, 0], "rx": [30, y, 0], "frequency": 28e9}
        return rm.Link.from_elevation_azimuth(**ends, gain=[1, 0.5], delay=[1e-7] * 2, **angles)

    found = match(link(0, [np.pi - 1e-4, 1]), link(0.01, [2, -np.pi + 1e-4]))
    assert found.tolist() == [1, NO_MATCH]


@pytest.mark.parametrize(
    ("moves", "estimator", "message"),
    [
        ([0.01 * FAR], "angles", "at least two"),
        ([0 * FAR, 0 * FAR], "angles", "cannot identify"),
        ([0.01 * FAR, 0.02 * FAR], "angles", "single line"),
        ([[[0.01, 0, 0], [0, 0, 0]], [[0, 0.01, 0], [0, 0, 0]]], "paper", "both ends move"),
        ([0.01 * FAR, [[0, 0, 0], [11, 0, 0]]], "angles", "same link"),
        ([0.01 * FAR, 0.01 * FAR[::-1]], "delays", "estimator must be"),
    ],
)
def test_useless_displacements_are_refused(moves, estimator, message):
    world = Corridor(0)
    with pytest.raises(ValueError, match=message):
        rm.fit_displaced(
            world.link(), [world.link(*np.array(m)) for m in moves], estimator=estimator
        )
