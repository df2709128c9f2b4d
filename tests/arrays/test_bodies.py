"""Whole bodies against Mie's series, textbooks, and scenes that were moved or retuned."""

import warnings
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import FULL, C, equip, relative_error, response, turn_about_z, wall

import sionna_rm as rm
from sionna_rm.geometry.bodies.selection import label_bodies
from sionna_rm.geometry.meshes import make_mesh
from sionna_rm.studies.waves.scenes import (
    FREQUENCY,
    SCENES,
    make_column,
    make_sphere,
    triangulate_sphere,
)
from sionna_rm.studies.waves.study import load_wave_scene

WAVELENGTH = C / FREQUENCY


def ball(centre, radius=0.15, corners=400, stretch=1.0):
    return triangulate_sphere(corners) * radius * stretch + centre


def split(faces):
    return np.array([[f[0], f[k], f[k + 1]] for f in faces for k in range(1, len(f) - 1)], "f")


def build(*bodies, frequency=FREQUENCY, material=None):
    scene = rm.load_scene(frequency=frequency)
    material = material or rt.ITURadioMaterial("steel", "metal", 0.01)
    things = [
        rt.SceneObject(
            mi_mesh=make_mesh(np.float32(corners)), name=f"body-{k}", radio_material=material
        )
        for k, corners in enumerate(bodies)
    ]
    scene.edit(add=things)
    return scene


def solve(scene, model="replay", **options):
    return rm.PathSolver(model)(scene, **FULL | {"self_check": False} | options)


def cross_section(scene, place, **antenna):
    """[m²], at the antenna that sends."""
    equip(scene, place, place, (1, 1), **antenna)
    power = abs(response(solve(scene, los=False)).item()) ** 2
    return power * (4 * np.pi) ** 3 * np.linalg.norm(place) ** 4 / scene.wavelength[0] ** 2


@pytest.mark.parametrize("polarization", ["V", "H"])
def test_the_echo_of_a_ball_of_skin(polarization):
    skin = rt.RadioMaterial("skin", 0.1, 16.5, 25.8)
    root = np.sqrt(16.5 - 25.8j / (2 * np.pi * FREQUENCY * 8.854e-12))
    expected = np.pi * 0.15**2 * abs((1 - root) / (1 + root)) ** 2
    found = cross_section(
        build(ball(0, corners=1500), material=skin), [30, 4, 9], polarization=polarization
    )
    assert found == pytest.approx(expected, rel=0.1)


def test_the_echoes_of_corner_reflectors():
    side = 0.2
    two = [wall((0, 0), end, -side / 2, side / 2) for end in ((side, 0), (0, side))]
    three = [[(0, 0, 0), *np.delete(np.eye(3), k, axis=0) * side] for k in range(3)]
    for faces, place, factor in (
        (two, [60, 60, 0], 8 * np.pi),
        (three, [40, 40, 40], 4 * np.pi / 3),
    ):
        found = cross_section(build(split(faces)), place)
        assert found == pytest.approx(factor * side**4 / WAVELENGTH**2, rel=0.15)


def test_a_small_corner_is_a_warning():
    three = [[(0, 0, 0), *np.delete(np.eye(3), k, axis=0) * 0.04] for k in range(3)]
    with pytest.warns(rm.AccuracyWarning) as caught:
        cross_section(build(split(three)), [4, 4, 4])
    assert caught[0].message.kind == "small body"


def test_a_small_spindle_is_a_warning_though_it_has_no_edge():
    with pytest.warns(rm.AccuracyWarning) as caught:
        cross_section(build(ball(0, 0.04, stretch=[1, 0.4, 0.4])), [4, 4, 0])
    assert caught[0].message.kind == "small body"


def test_an_antenna_on_a_body_is_a_warning():
    scene = equip(build(ball(0)), [0.18, 0, 0], [3, 1, 0], (1, 1))
    with pytest.warns(
        rm.AccuracyWarning, match="'tx' is 3.* cm from a body of the object 'body-0'"
    ):
        solve(scene)


def test_a_noisy_scan_has_the_shadow_of_the_sphere():
    case = make_sphere(3.8 + 0.01j, 0.15, 2000)
    points, faces = np.unique(np.reshape(case.faces, (-1, 3)), axis=0, return_inverse=True)
    points += np.random.default_rng(0).normal(0, 3e-4, points.shape)
    scene = load_wave_scene(replace(case, faces=list(points[faces.reshape(-1, 3)])))
    assert relative_error(response(solve(scene)).ravel() * 2 * case.wavenumber, case.solve()) < 2e-2


def test_a_ring_lets_through_what_its_hole_does():
    """On the axis, Fresnel's zones give 1 − (exp(−jφ₁) − exp(−jφ₂)) for the ring's two radii."""
    turn = np.linspace(0, 2 * np.pi, 13)
    ring = split(turn_about_z(0.15 + 0.05 * np.cos(turn), 0.002 * np.sin(turn), 96))
    scene = equip(build(ring), [0, 0, -4], [0, 0, 4], (1, 1))
    for device in ("tx", "rx"):
        scene.get(device).orientation = [0, 1.5, 0]
    free = response(solve(equip(rm.load_scene(frequency=FREQUENCY), [-4, 0, 0], [4, 0, 0], (1, 1))))
    inner, outer = np.exp(-4j * np.pi * (np.hypot(4, [0.1, 0.2]) - 4) / WAVELENGTH)
    assert abs(response(solve(scene)) / free).item() == pytest.approx(
        abs(1 - inner + outer), rel=0.05
    )


def test_a_reflected_path_is_shaded_and_echoed_as_its_image_is():
    """Metal ground is a second ball and a second antenna, whose sign is opposite for H."""
    ground = split([[(-50, -50, 0), (50, -50, 0), (50, 50, 0), (-50, 50, 0)]])
    body = ball([3.5, 0.05, 0.5])

    def field(bodies, height):
        return response(
            solve(
                equip(
                    build(*bodies),
                    [5, 0, height],
                    [0, 0, 1.5],
                    (1, 1),
                    0.06,
                    (1, 8),
                    polarization="H",
                )
            )
        )

    images = [body, body * [1, 1, -1]]
    assert (
        relative_error(field([body, ground], 1.3), field(images, 1.3) - field(images, -1.3)) < 2e-3
    )


@pytest.fixture
def two_balls():
    scene = build(ball([2, 0.1, 0]), ball([3, 1.5, 0.2], 0.1))
    return equip(scene, [5, 0, 0], [0, 0, 0], (1, 1), 0.1, (1, 6))


def test_the_channel_is_reciprocal(two_balls):
    there = response(solve(two_balls)).ravel()
    back = response(solve(equip(two_balls, [0, 0, 0], [5, 0, 0], (1, 6), 0.1, (1, 1)))).ravel()
    assert relative_error(there, back) < 1e-4


def test_each_limb_has_its_own_doppler_shift():
    limbs = ball([3, 0, 0], 0.1), ball([3, 0.19, 0], 0.1)
    velocities = np.array([[1.0, 0, 0], [-2, 0.5, 0]])
    scene, later = (
        equip(
            build(*(x + v * time for x, v in zip(limbs, velocities, strict=True))),
            [0, 0, 0],
            [0, 0.1, 0],
            (1, 1),
        )
        for time in (0, 1e-3)
    )
    for k, velocity in enumerate(velocities):
        scene.get(f"body-{k}").velocity = velocity.tolist()
    channel = solve(scene, los=False)
    assert channel.shape[-1] < 10
    h = channel.cfr([0.0], 1e3, 2, normalize_delays=False, out_type="numpy").ravel()
    truth = response(solve(later, los=False)).ravel()
    # What is left is the bounce from one limb to the other, which has the first one's shift.
    assert relative_error(h[1:], truth) < 3e-2 < 0.3 < relative_error(h[:1], truth)


def test_the_band_holds(two_balls):
    offsets = [-0.9e9, 0.4e9]
    h = response(solve(two_balls, bandwidth=2e9), offsets)
    for k, offset in enumerate(offsets):
        rm.set_frequency(two_balls, FREQUENCY + offset)
        equip(two_balls, [5, 0, 0], [0, 0, 0], (1, 1), 0.1, (1, 6))
        assert relative_error(h[..., k], response(solve(two_balls))[..., 0]) < 1e-3


def test_the_field_does_not_jump_as_a_body_moves():
    scene = equip(
        build(ball([2, 0.1, 0], stretch=np.array([0.8, 1, 2]))), [5, 0, 0], [0, 0, 0], (1, 1)
    )
    fields = []
    for step in range(6):
        scene.get("body-0").position = [2, 0.1 + 1e-3 * step, 0]
        fields.append(response(solve(scene)).item())
    assert np.abs(np.diff(fields, 2)).max() < 0.2 * np.abs(np.diff(fields)).min()


def test_paths_name_the_body_and_its_point(two_balls):
    paths = rm.NearFieldSolver()(two_balls, **FULL)
    is_beside = paths.objects.numpy()[0, 0, 0] == two_balls.get("body-1").object_id
    power = (paths.a[0].numpy() ** 2 + paths.a[1].numpy() ** 2).sum(axis=(0, 1, 2, 3))
    point = paths.vertices.numpy()[0, 0, 0, (power * is_beside).argmax()]
    ways = np.array([[5, 0, 0], [0, 0, 0]]) - [3, 1.5, 0.2]
    normal = (ways / np.linalg.norm(ways, axis=1, keepdims=True)).sum(axis=0)
    assert np.linalg.norm(point - [3, 1.5, 0.2] - 0.1 * normal / np.linalg.norm(normal)) < 0.02


def test_a_centre_model_and_its_saved_trace_have_the_bodies(two_balls, tmp_path):
    scene = equip(two_balls, [5, 0, 0], [0, 0, 0], (1, 1), polarization="cross")
    truth = response(solve(scene))
    rm.trace(scene, "rm-rt", **FULL).save(tmp_path / "trace.npz")
    trace = rm.load(tmp_path / "trace.npz")
    for channel in (solve(scene, "rm-rt"), trace.channel(), trace.channel(scene)):
        assert relative_error(response(channel), truth) < 1e-3


def test_the_self_check_sees_a_shadow_across_the_array(two_balls):
    with pytest.warns(rm.AccuracyWarning) as caught:
        solve(two_balls, "rm-rt", self_check=True)
    assert caught[0].message.kind == "model error"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(equip(two_balls, [5, 0, 0], [0, 0, 0], (1, 2), 0.005), "rm-rt", self_check=True)


@pytest.mark.parametrize("los", [True, False], ids=["shadow", "echo"])
def test_a_bodys_position_has_a_gradient(los):
    def solve_shifted(x):
        scene = equip(
            build(ball([2, 0.1, 0] if los else [2, 2, 0])),
            [5, 0, 0],
            [0, 0, 0],
            (1, 1),
            0.1,
            (1, 6),
        )
        thing = scene.get("body-0")
        thing.position = thing.position + x * mi.Vector3f(0.3, 1, 0.2)
        paths = rm.NearFieldSolver()(scene, **FULL, los=los, self_check=False)
        return paths, dr.concat([part.array for part in paths.cfr([0.0], normalize_delays=False)])

    x, step = mi.Float(0), 3e-3 if los else 1e-4
    dr.enable_grad(x)
    _paths, values = solve_shifted(x)
    below, above = (solve_shifted(dr.opaque(mi.Float, at))[1].numpy() for at in (-step, step))
    dr.backward(dr.dot(values, mi.Float(above - below)))
    assert dr.grad(x)[0] == pytest.approx(np.sum((above - below) ** 2) / (2 * step), rel=0.1)


def test_what_is_a_body():
    heights = np.linspace(-0.3, 0.3, 20)
    bodies = ball(0), split(turn_about_z(0.1 + heights**2, heights, 32))
    others = [
        split(case.faces)
        for case in (
            make_column(2, 0.15, 1024),
            *(SCENES[x] for x in ("disc", "pillar", "rounded-pillar")),
        )
    ]
    assert all((label_bodies(np.float32(corners)) >= 0).all() for corners in bodies)
    assert all((label_bodies(corners) < 0).all() for corners in (*others, np.float32(ball(0, 20))))


def test_a_corner_reflector_is_tried_beside_a_far_stronger_wall():
    """Its mean cross section is under a thousandth of the wall's echo, and its own is not."""
    a, b, c = 0.2 * np.eye(3)
    reflector = np.array([[0 * a, a, b], [0 * a, b, c], [0 * a, c, a]])
    place = 10 * np.ones(3) / np.sqrt(3)
    scene = build(reflector, split([wall((14, -20), (14, 20))]))
    equip(scene, place, place, (1, 1))
    with warnings.catch_warnings(action="ignore", category=rm.AccuracyWarning):
        clusters = solve(scene, los=False, max_depth=1).clusters()
    [power] = clusters.power[abs(clusters.delay * C - 20) < 0.5]
    expected = 4 * np.pi * 0.2**4 / 3 / (4 * np.pi) ** 3 / 10**4
    assert abs(10 * np.log10(power / expected)) < 2


def test_a_loose_tolerance_keeps_the_glint_of_a_dome_and_tries_few_zones(monkeypatch):
    from sionna_rm.arrays.bodies.echoes import Echoes

    sphere = ball(0, radius=1.5, corners=6000)
    scene = build(sphere[sphere[:, :, 2].min(axis=1) > 0])
    tried = []
    scatter = Echoes.scatter
    monkeypatch.setattr(Echoes, "scatter", lambda x, *a: tried.append(len(x)) or scatter(x, *a))
    equip(scene, [60, 0, 50], [50, 30, 50], (1, 1), polarization="VH")
    h = response(solve(scene, los=False, tolerance=1e-3))
    ranges = np.linalg.norm([[60, 0, 50], [50, 30, 50]], axis=1) - 1.5
    expected = WAVELENGTH**2 * np.pi * 1.5**2 / (4 * np.pi) ** 3 / ranges.prod() ** 2
    # That tolerance leaves out 1% of the power, which can be a tenth of the amplitude.
    assert abs(10 * np.log10((abs(h) ** 2).sum() / 2 / expected)) < 0.9
    [coarse] = tried
    solve(scene, los=False)
    assert coarse < tried[1] / 4


def test_a_body_that_moves_compiles_no_kernel():
    scene = build(ball([2, 0.2, 0]))
    equip(scene, [0, 0, 0], [5, 0, 0], (1, 1), 0.02, rx_size=(1, 8))
    for y in (0.21, 0.24, 0.27):
        scene.get("body-0").position = [2, y, 0]
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
            response(solve(scene))
        launches = dr.kernel_history([dr.KernelType.JIT])
    assert len(launches) > 20
    assert all(launch["cache_hit"] for launch in launches)


def test_a_move_leaves_the_other_bodies_as_they_are(monkeypatch):
    from sionna_rm.geometry.bodies.zones import Zones

    def make(place):
        bodies = ball([2, 0.3, 0]), ball([2, 0.45, 0.1], 0.1), ball(place, corners=300)
        return equip(build(*bodies), [0, 0, 0], [5, 0, 0], (1, 1), 0.02, rx_size=(1, 8))

    scene = make([3, -0.4, 0])
    solve(scene)
    mover = scene.get("body-2")
    mover.position = (np.ravel(mover.position) + np.array([0.5, 0.1, 0])).tolist()
    shared_out = []
    share_out = Zones.share_out
    monkeypatch.setattr(Zones, "share_out", lambda *a: shared_out.append(1) or share_out(*a))
    moved = response(solve(scene))
    assert len(shared_out) == 1
    assert relative_error(moved, response(solve(make([3.5, -0.3, 0])))) < 1e-4
