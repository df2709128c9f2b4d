import numpy as np
import pytest
import sionna.rt as rt
from support import (
    FEW,
    GROUND,
    canyon,
    equip,
    exhaustive,
    relative_error,
    response,
    wall,
    write_scene,
)

import sionna_rm as rm
from sionna_rm.channel.terminals import Terminals
from sionna_rm.scene.anchors import cover


def test_a_screen_that_shadows_half_an_array(tmp_path):
    screen = wall((18, 0.05), (18, 9), 0, 9)
    scene = rm.load_scene(write_scene(tmp_path, [GROUND, screen]), frequency=28e9)
    equip(scene, [0, 0, 3], [20, 0, 3], (1, 1), 0.14, (2, 8))
    options = {"refraction": False, **FEW}
    truth = response(exhaustive(scene, **options)).reshape(2, 8)
    replay = rm.trace(scene, "replay", **options)
    lit, shadowed = response(replay.channel(scene)).reshape(2, 8)
    assert relative_error(lit, truth[0]) < 1e-9
    assert not shadowed.any()
    assert not truth[1].any()

    assert replay.check(scene).nmse < 1e-9
    centre = rm.trace(scene, self_check=False, **options)
    check = centre.check(scene, pairs=12)
    whole = relative_error(response(centre.channel(scene)).reshape(2, 8), truth)
    assert 0.2 < check.low < whole < check.high
    assert centre.check(scene, pairs=99).nmse == pytest.approx(whole, rel=1e-4)

    options |= {"diffraction": True, "edge_diffraction": True, "max_depth": 1}
    ours = response(rm.PathSolver("replay")(scene, **options)).reshape(2, 8)
    truth = response(exhaustive(scene, **options)).reshape(2, 8)
    assert max(map(relative_error, ours, truth)) < 1e-6


def test_several_moving_devices_with_patterns_and_every_interaction():
    scene = rm.load_scene("box_knife", frequency=28e9)
    arrays = {"size": (1, 2), "spacing": 0.5, "rx_size": (3, 1)}
    equip(
        scene,
        [-3, 1, 2],
        [[3, -0.5, 2.7], [2, 2, 1.2]],
        **arrays,
        pattern="tr38901",
        polarization="cross",
    )
    scene.add(rt.Transmitter("other", [-2, -2, 3], [0.3, 0.1, 0.5], velocity=[4, 0, 1]))
    options = {
        "max_depth": 1,
        "diffraction": True,
        "edge_diffraction": True,
        "samples_per_src": 100_000,
    }
    channels = rm.PathSolver("replay")(scene, **options), exhaustive(scene, **options)
    assert relative_error(*(c.cfr([0, 1e8], 500.0, 2, out_type="numpy") for c in channels)) < 1e-6
    np.testing.assert_array_equal(*(c.valid.numpy().sum(axis=-1) for c in channels))


def test_chunks_change_nothing():
    scene = canyon(size=(4, 4), spacing=0.3)
    whole, chunked = (rm.PathSolver("replay", memory_budget=b)(scene, **FEW) for b in (1e9, 1e6))
    np.testing.assert_allclose(whole.lengths, chunked.lengths, rtol=1e-12)
    assert relative_error(response(chunked), response(whole)) < 1e-10


def test_a_region_serves_a_rotation_and_a_track():
    scene = canyon(size=(1, 2))
    plain = rm.trace(scene, "replay", **FEW)
    wide = rm.trace(scene, "replay", region={"tx": 0.6, "rx": [[18, -2, 2], [25, 0, 2]]}, **FEW)
    scene.get("tx").orientation = [np.pi / 2, 0, 0]
    with pytest.warns(rm.AccuracyWarning, match="'tx' lie up to 0.5 m outside"):
        plain.channel(scene)
    scene.get("rx").position = [19, -1, 2]
    assert relative_error(response(wide.channel(scene)), response(exhaustive(scene))) < 1e-6
    scene.get("rx").position = [15, -1, 2]
    with pytest.warns(rm.AccuracyWarning, match="'rx' lie up to 3 m outside"):
        wide.channel(scene)


def test_anchors_follow_the_array():
    def anchors(rows, columns, side, count=None):
        y, z = np.meshgrid(np.linspace(-1, 1, columns), np.linspace(-1, 1, rows) * (rows > 1))
        offsets = np.column_stack([0 * y.ravel(), y.ravel(), z.ravel()]) * side / 2
        return cover(
            Terminals([""], *np.zeros((3, 1, 3)), offsets[None], 1), None, count
        ).list_anchors()[0]

    corners = {(0, y, z) for y in (-0.5, 0.5) for z in (-0.5, 0.5)}
    assert set(map(tuple, anchors(8, 8, 1))) == corners | {(0, 0, 0)}
    assert len(anchors(1, 8, 1)) == 3
    assert len(anchors(8, 8, 0)) == 1
    assert len(anchors(16, 16, 5)) > 8
    assert len(anchors(8, 8, 1, count=12)) == 12


@pytest.mark.parametrize("diffraction", [False, True])
@pytest.mark.slow
def test_munich(diffraction):
    scene = equip(
        rm.load_scene("munich", frequency=140e9), [8.5, 21, 27], [45, 90, 1.5], (4, 4), 0.98 / 3
    )
    replay = rm.trace(scene, "replay", diffraction=diffraction)
    assert replay.check(scene, pairs=6).nmse < 1e-4
    truth = response(replay.channel(scene))
    curved, plane = (
        relative_error(response(rm.PathSolver(model)(scene, diffraction=diffraction)), truth)
        for model in ("rm-rt", "pwa")
    )
    assert curved < 0.1
    assert plane > 1
