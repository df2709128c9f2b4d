"""The short cuts for many transmitters and many users lose nothing."""

import numpy as np
import pytest
import sionna.rt as rt
from support import canyon, equip, relative_error, response

import sionna_rm as rm
from sionna_rm import scene as scenes
from sionna_rm import search
from sionna_rm.channel.terminals import Links
from sionna_rm.search import culling as cull


@pytest.mark.parametrize("diffraction", [False, True])
def test_a_transmitter_s_channel_does_not_depend_on_the_others(diffraction):
    scene = canyon(spacing=0.3)
    options = {"diffraction": diffraction, "samples_per_src": 501}
    alone = response(rm.PathSolver("replay")(scene, **options))
    mine = scene.get("tx")
    scene.remove("tx")
    scene.add([rt.Transmitter("a", [0, 3, 5]), mine, rt.Transmitter("b", [20, -3, 30])])
    together = response(rm.PathSolver("replay")(scene, **options))
    np.testing.assert_allclose(together[:, :, 1:2], alone, rtol=1e-4)


@pytest.fixture(scope="module")
def town():
    scene = equip(rm.load_scene("munich", frequency=28e9), [8.5, 21, 27], [0, 0, 0])
    # Some of these are indoors, behind walls that let the wave through.
    users = np.random.default_rng(0).uniform([-80, -60, 1], [100, 120, 9], (70, 3))
    return scene, rm.survey(scene, diffraction=True, samples_per_src=4000), users


def test_certain_walls_rule_out_most_routes_and_no_path(town, monkeypatch):
    scene, survey, users = town
    equip(scene, [8.5, 21, 27], [0, 0, 0], (2, 1), 1.0, (1, 2))

    def solve():
        with scenes.Context(scene, survey._launch.options) as context:
            links = Links(context.make_receivers(users, None, None), context.snapshot.transmitters)
            [batch] = search.cull(context, survey._launch.routes, links, links.radii)
        return len(batch), survey.channel(scene, users, tolerance=0).lengths

    few, screened = solve()
    monkeypatch.setattr(cull, "_CROWD", np.inf)
    monkeypatch.setattr(cull, "_MANY_CANDIDATES", np.inf)
    many, unscreened = solve()
    assert few < many / 2
    assert (screened > 0).sum() > 2000
    np.testing.assert_array_equal(screened, unscreened)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_the_tolerance_holds_for_every_user_of_a_crowd(town, tolerance):
    """So many cells are bounded, proven lit and fitted with parabolas, and not solved outright."""
    scene, survey, users = town
    equip(scene, [8.5, 21, 27], [0, 0, 0], (8, 8), 0.14, (1, 1))
    users = np.vstack([users + step for step in np.eye(3)])
    fitted, truth = (response(survey.channel(scene, users, tolerance=x)) for x in (tolerance, 0))
    errors = [relative_error(h, own) for h, own in zip(fitted, truth, strict=True) if own.any()]
    assert len(errors) > 100
    assert 1e-12 < max(errors) < tolerance
