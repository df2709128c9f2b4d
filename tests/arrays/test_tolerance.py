"""Replay's promise: no more error than the tolerance, against every route at every pair."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import (
    FEW,
    GROUND,
    canyon,
    equip,
    exhaustive,
    gains,
    relative_error,
    response,
    room,
    wall,
    write_scene,
)

import sionna_rm as rm
from benchmarks.truth import solve_every_route
from sionna_rm.arrays.replay import refinement
from sionna_rm.em.materials import bound_transmittance
from sionna_rm.geometry.segments import find_closest_points
from sionna_rm.options import Options
from sionna_rm.scene.context import Context
from sionna_rm.scene.editing import make_planar_array

BAND = [0.0, 7e8]
ROUNDING = (2 * np.pi * 256 * 2**-23) ** 2  # The kernel holds up to 256 cycles in float32.


@pytest.fixture(autouse=True)
def never_cheap(monkeypatch):
    """Arrays that are quick to test would otherwise be solved outright."""
    monkeypatch.setattr(refinement, "_CHEAP", 0)


def compared(scene, tolerance=1e-6, **options):
    """The channel, its NMSE, the share of terms solved pair by pair, and that at tolerance 0."""
    ours, exact = (
        rm.PathSolver("replay", tolerance=t)(scene, **FEW | options) for t in (tolerance, 0)
    )
    truth = solve_every_route(scene, BAND, **FEW | options)
    assert max(map(relative_error, response(exact, BAND), truth)) < ROUNDING
    listed = [
        sum(len(t) * t.rx.size * t.tx.size for t in c._term_groups if t.has_gaps)
        for c in (ours, exact)
    ]
    return ours, max(map(relative_error, response(ours, BAND), truth)), listed[0] / listed[1], exact


def scene_of(folder, *quads, material="mat-itu_metal"):
    return rm.load_scene(write_scene(folder, quads, material), frequency=28e9)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("diffraction", [False, True])
@pytest.mark.slow
def test_a_street(tolerance, diffraction):
    scene = canyon(size=(12, 12), spacing=0.08, facing=True, pattern="tr38901")
    _, error, share, _ = compared(scene, tolerance, diffraction=diffraction)
    assert 0 < error < tolerance
    assert share < 0.5


@pytest.mark.parametrize("x", [0.7, 6.1, 10.9, 19.5])
@pytest.mark.parametrize("width", [0.002, 0.02])
def test_a_wire_that_shadows_a_few_inner_pairs(tmp_path, x, width):
    wire = [(x, 0.021, 2.95), (x, 0.021 + width, 2.95), (x, 0.051 + width, 3.1), (x, 0.051, 3.1)]
    scene = equip(scene_of(tmp_path, GROUND, wire), [0, 0, 3], [20, 0, 3], (16, 16), 0.0617)
    ours, error, share, exact = compared(scene)
    assert 0 < (~exact.valid.numpy()[..., 0]).mean() < 0.02
    np.testing.assert_array_equal(ours.valid.numpy(), exact.valid.numpy())
    assert error < 1e-6
    assert share < 0.6


def test_a_pinhole_that_lights_a_few_inner_pairs(tmp_path):
    y, z = 0.113, 3.07
    frame = [wall((9, -9), (9, y), 0, 9), wall((9, y + 0.01), (9, 9), 0, 9)]
    frame += [wall((9, y), (9, y + 0.01), *heights) for heights in ((0, z), (z + 0.01, 9))]
    scene = equip(scene_of(tmp_path, *frame), [0, 0, 3], [20, 0, 3], (16, 16), 0.0617)
    ours, error, _, exact = compared(scene, max_depth=1)
    assert 0 < exact.valid.numpy().mean() < 1e-3
    np.testing.assert_array_equal(ours.valid.numpy(), exact.valid.numpy())
    assert error < 1e-6


def test_a_wall_that_pierces_the_ground_within_a_reflection(tmp_path):
    """No edge is near the line where the two meet."""
    quads = GROUND, wall((-30, 0.1), (40, 0.4), -20, 30)
    scene = equip(
        scene_of(tmp_path, *quads, material="mat-itu_glass"),
        [0, -1.5, 3],
        [20, 2, 3],
        (16, 16),
        0.06,
    )
    ours, error, _, exact = compared(scene)
    assert len(np.unique(exact.interactions.numpy()[0])) == 3
    np.testing.assert_array_equal(ours.valid.numpy(), exact.valid.numpy())
    assert error < 1e-6


def test_a_small_window_of_another_material(tmp_path):
    scene = equip(
        scene_of(tmp_path, GROUND, material="mat-itu_concrete"),
        [0, 0, 3],
        [9, 0, 3],
        (16, 16),
        0.06,
    )
    (tmp_path / "other").mkdir()
    write_scene(
        tmp_path / "other",
        [[(4.4, 0, 0.002), (4.5, 0, 0.002), (4.5, 0.05, 0.002), (4.4, 0.05, 0.002)]],
    )
    scene.add(
        rt.SceneObject(
            fname=str(tmp_path / "other" / "mesh.obj"),
            name="plate",
            radio_material=rt.ITURadioMaterial("steel", "metal"),
        )
    )
    ours, error, _, _ = compared(scene)
    assert error < 1e-6
    # The plate lies 2 mm above the ground, so one slot holds both, each at its own length.
    rx, tx = ours.rx_positions[0][:, None], ours.tx_positions[0]
    gap = np.linalg.norm(rx - tx * [1, 1, -1], axis=-1) - ours.lengths[0, :, 0, :, 1]
    assert 0 < (gap > 1e-3).mean() < 0.05
    assert (np.abs(gap[gap < 1e-3]) < 1e-8).all()


class Notched(rt.AntennaPattern):
    """A sector with a sharp edge, and a null a few hundredths of a degree wide."""

    def __init__(self, edge):
        def pattern(theta, phi):
            lit = (phi < edge) & ((dr.abs(phi - 0.0031) > 4e-4) | (dr.abs(theta - 1.575) > 3e-3))
            return mi.Complex2f(dr.select(lit, 1.0, 0.0), 0), mi.Complex2f(0, 0)

        self.patterns = [pattern]


@pytest.mark.parametrize("edge", [0.02, 1.0])
def test_a_pattern_with_sharp_edges(edge):
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 3], [20, 0, 3], (16, 16), 0.0617)
    scene.tx_array.antenna_pattern = Notched(edge)
    ours, error, share, exact = compared(scene)
    assert not exact.valid.numpy().all()
    np.testing.assert_array_equal(ours.valid.numpy(), exact.valid.numpy())
    assert error < 1e-6
    assert share < 1


def test_a_thin_hedge():
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 3], [20, 0, 3], (16, 16), 0.0617)
    _, error, _, exact = compared(scene, foliage=[rm.Foliage([9, 0.1, 3.1], [2, 0.01, 0.01])])
    assert relative_error(response(exact), response(rm.PathSolver("replay")(scene))) > 1e-6 > error


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("height", [0.02, -0.45, -2.0])
def test_the_shadow_boundary_of_a_knife_edge(tmp_path, tolerance, height):
    scene = equip(
        scene_of(tmp_path, wall((0, -10), (0, 10), -20, 0)),
        [-5, 0.1, 0],
        [5, 0.2, height],
        (12, 12),
        0.04,
    )
    _, error, _, _ = compared(
        scene, tolerance, max_depth=1, diffraction=True, edge_diffraction=True
    )
    assert error < tolerance


@pytest.mark.parametrize("rx", [[5, 0.013, 0.1], [30, 0.03, 0.1], [30, 0.05, 0.1]])
def test_a_shadow_boundary_that_slips_between_the_corners(tmp_path, rx):
    """At the corners, the diffracted path's sign seems to depend on the receive element alone."""
    scene = equip(scene_of(tmp_path, wall((0, 0), (0, 30))), [-100, 0, 0], rx, (1, 16), 0.01)
    assert compared(scene, 1e-2, max_depth=1, diffraction=True, edge_diffraction=True)[1] < 1e-2


@pytest.mark.parametrize("model", ["tr38901_1", "tr38901_2"])
def test_a_pole_of_the_pattern_that_slips_between_the_corners(model):
    """Where a path leaves along the antenna's axis, its field changes sign."""
    slant = np.pi / 4 * (model == "tr38901_1")
    scene = equip(
        rm.load_scene(frequency=28e9), [0, 0, 0], [0, 0.13 + 9 * np.tan(slant), -9], (1, 64), 0.016
    )
    scene.tx_array.antenna_pattern = rt.PolarizedAntennaPattern(
        v_pattern=rt.antenna_pattern.v_iso_pattern,
        polarization="cross" if slant else "V",
        polarization_model=model,
    )
    scene.rx_array = make_planar_array(scene, 1, 16, (0, 0.005), polarization="H")
    scene.get("rx").orientation = [0, np.pi / 2, 0]
    for tolerance in (1e-2, 1e-4):
        assert compared(scene, tolerance)[1] < tolerance


@pytest.mark.parametrize("seed", range(4))
def test_any_set_of_elements_in_a_cluttered_room(tmp_path, seed):
    random = np.random.default_rng(seed)
    centres, sides = (
        random.uniform([2.5, 0.5, 0.5], [4.5, 4.5, 2.5], (6, 3)),
        random.normal(0, 0.2, (6, 2, 3)),
    )
    panels = [
        [c - a - b, c + a - b, c + a + b, c - a + b]
        for c, (a, b) in zip(centres, sides, strict=True)
    ]
    scene = scene_of(tmp_path, *room(7, 5, 3), *panels, material="mat-itu_plasterboard")
    equip(
        scene,
        [1, 2, 2],
        [[6, 3, 1.2], [5.5, 1, 1.6]],
        pattern="dipole",
        polarization="VH" if seed % 2 else "V",
    )
    for array, device, count in ((scene.tx_array, "tx", 150), (scene.rx_array, "rx", 67)):
        clumps = random.normal(0, 8, (5, 3))[random.integers(5, size=count)]
        array.normalized_positions = mi.Point3f((clumps + random.normal(0, 1, (count, 3))).T)
        scene.get(device).orientation = random.normal(size=3).tolist()
    tolerance = [1e-3, 1e-6][seed // 2]
    options = {"max_depth": 2, "diffraction": seed == 0, "edge_diffraction": True}
    assert compared(scene, tolerance, **options)[1] < tolerance


def test_every_member_of_an_interpolated_channel_agrees_with_the_reference(tmp_path):
    scene = equip(
        scene_of(tmp_path, GROUND, wall((18, 0.05), (18, 9), 0, 9)),
        [0, 0, 3],
        [20, 0, 3],
        (6, 6),
        0.01,
        (4, 9),
    )
    scene.get("rx").position, scene.get("rx").velocity = [20, 0.04, 3], [1, 5, 0]
    ours, _, share, _ = compared(scene)
    assert 0 < share < 1
    pairs = np.array([(0, 0), (7, 30), (20, 11), (35, 35)])
    truth = exhaustive(scene, pairs=pairs)
    for name in ("tau", "doppler", "theta_t", "phi_t", "theta_r", "phi_r"):
        found = [getattr(c, name).numpy()[0, pairs[:, 0], 0, pairs[:, 1]] for c in (ours, truth)]
        np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-12)
    pieces, whole = np.zeros((36, 36), complex), ours.cfr([1e8], out_type="numpy")[0, :, 0, :, 0, 0]
    for rx, tx, block in ours.blocks(25, 20):
        pieces[rx, tx] = block.cfr([1e8], out_type="numpy")[0, :, 0, :, 0, 0]
    assert relative_error(pieces, whole) < 1e-9
    a, tau = ours.cir(out_type="numpy")
    assert tau[tau >= 0].min() == 0
    assert (
        relative_error((a[..., 0] * np.exp(-2j * np.pi * 1e8 * tau)).sum(axis=-1)[0, :, 0], whole)
        < 1e-8
    )


def test_cells_in_many_batches_and_in_shade_keep_polarisations_and_blocks(tmp_path):
    scene = scene_of(tmp_path, GROUND, wall((9, 0.05), (9, 9), 0, 9), material="mat-itu_glass")
    equip(scene, [0, 0, 3], [20, 0, 3], (12, 12), 0.05, polarization="cross")
    ours, error, _, exact = compared(scene, memory_budget=4e6)
    assert any(terms.shadows for terms in ours._term_groups)
    assert error < 1e-6
    np.testing.assert_array_equal(ours.valid.numpy(), exact.valid.numpy())
    whole = response(ours).reshape(2, 144, 2, 144)
    for rx, tx, block in ours.blocks(100, 70):
        part = whole[:, rx, :, tx]
        assert relative_error(response(block).reshape(part.shape), part) < 1e-10


def test_the_distance_between_segments():
    points = np.random.default_rng(0).normal(size=(4, 200, 3))
    points[3, :20] = points[2, :20] + points[1, :20] - points[0, :20]
    points[1, 20:30] = points[0, 20:30]
    ours, theirs = (np.linspace(a, b, 150) for a, b in (points[:2], points[2:]))
    sampled = np.linalg.norm(ours[:, None] - theirs, axis=-1).min(axis=(0, 1))
    found = find_closest_points(*(mi.Array3f64(*p.T.copy()) for p in points))[1].numpy()
    assert (found <= sampled + 1e-9).all()
    np.testing.assert_allclose(found, sampled, atol=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_no_angle_passes_more_through_a_wall_than_the_bound(tmp_path, seed):
    random = np.random.default_rng(seed)
    scene = scene_of(tmp_path, wall((5, -900), (5, 900), -900, 900))
    [slab] = scene.objects.values()
    slab.radio_material = rt.RadioMaterial(
        "slab", 10 ** random.uniform(-2, -1), random.uniform(1, 9), 10 ** random.uniform(-1, -0.1)
    )
    offsets = np.outer(10 * np.tan(np.linspace(0, 1.5, 30)), [0, 1, 0])
    equip(scene, [0, 0, 0], offsets + np.array([10, 0, 0]), (1, 1), polarization="VH")
    paths = rt.PathSolver()(scene, max_depth=1, samples_per_src=200_000)
    free = scene.wavelength[0] / (4 * np.pi * 299_792_458 * paths.tau.numpy()[:, None, :, None])
    with Context(scene, Options()) as context:
        assert 0 < (np.abs(gains(paths) / free) ** 2).max() <= bound_transmittance(context)[0]


@pytest.mark.parametrize(("material", "kept"), [("concrete", False), ("glass", True)])
def test_a_path_through_a_wall_is_left_out_only_if_the_wall_is_opaque(tmp_path, material, kept):
    """A screen hides half of the direct path, and a wall all of a reflection behind it."""
    quads = wall((-9, 2), (29, 2)), wall((10, 4), (29, 4)), wall((10, -9), (10, 0))
    scene = scene_of(tmp_path, *quads, material=f"mat-itu_{material}")
    rm.set_frequency(scene, 140e9 if material == "concrete" else 28e9)
    ours, error, _, exact = compared(equip(scene, [0, 0, 3], [20, 0, 3], (16, 16), 0.06))
    assert error < 1e-6
    assert (ours.valid.numpy().sum() == exact.valid.numpy().sum()) == kept
