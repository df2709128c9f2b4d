"""Our use of Sionna's stages, and all conventions, against its public solver."""

import inspect
from dataclasses import fields

import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from scipy.optimize import linear_sum_assignment
from support import FEW, canyon, equip, relative_error, response

import sionna_rm as rm
from sionna_rm.options import Options

# A low carrier keeps Sionna's float32 phases good enough to compare with.
CARRIER = 1e9
OFFSETS = np.linspace(-2e7, 2e7, 7)


def lopsided(theta, phi):
    return mi.Complex2f(1 + 0.3 * theta, 0.5 * phi), mi.Complex2f(0.2 * phi, -0.4 * theta)


class Custom(rt.AntennaPattern):
    def __init__(self):
        self.patterns = [lopsided]


rt.register_antenna_pattern("lopsided", Custom)
ANTENNAS = {
    "3gpp": (
        {"pattern": "tr38901", "polarization": "cross"},
        {"pattern": "dipole", "polarization": "VH"},
    ),
    "custom": ({"pattern": "lopsided"}, {"pattern": "lopsided"}),
}


def busy_scene(antennas):
    scene = rm.load_scene("simple_street_canyon", frequency=CARRIER, merge_shapes=False)
    scene.tx_array = rt.PlanarArray(num_rows=2, num_cols=3, vertical_spacing=2.0, **antennas[0])
    scene.rx_array = rt.PlanarArray(num_rows=2, num_cols=1, vertical_spacing=3.0, **antennas[1])
    scene.add(rt.Transmitter("a", [-30, 2, 9], [0.4, 0.2, -0.3], velocity=[3, 1, 0]))
    scene.add(rt.Transmitter("b", [-10, -3, 5], [-0.5, 0.1, 1.0]))
    scene.add(rt.Receiver("c", [25, -1, 2], [2.7, -0.2, 0.5], velocity=[-8, 0, 2]))
    scene.add(rt.Receiver("d", [12, 4, 3], [-2.0, 0.3, 0.1]))
    scene.get("building_4").velocity = [0, 5, 0]
    return scene


def by_delay(tau, *arrays):
    order = np.argsort(np.where(tau < 0, np.inf, tau), axis=4)
    return [
        np.take_along_axis(x, order.reshape(order.shape + (1,) * (x.ndim - 5)), 4)
        for x in (tau, *arrays)
    ]


@pytest.mark.parametrize("antennas", ANTENNAS)
def test_pwa_is_sionnas_synthetic_array(antennas):
    scene = busy_scene(ANTENNAS[antennas])
    theirs = rt.PathSolver(deterministic=True)(scene, max_depth=2, **FEW)
    ours = rm.PathSolver("pwa")(scene, max_depth=2, **FEW)
    for flags in np.ndindex(2, 2, 2):
        normalize, normalize_delays, reverse = map(bool, flags)
        shared = {"normalize_delays": normalize_delays, "reverse_direction": reverse}
        shared |= {"sampling_frequency": 200.0, "num_time_steps": 3, "out_type": "numpy"}
        for method, arguments in (("cfr", [OFFSETS]), ("taps", [5e7, -3, 30])):
            found = [
                getattr(x, method)(*arguments, normalize=normalize, **shared)
                for x in (ours, theirs)
            ]
            assert relative_error(*found) < 1e-7
        (a, tau), (their_a, their_tau) = ours.cir(**shared), theirs.cir(**shared)
        tau, a = by_delay(tau, a)
        their_tau, their_a = by_delay(
            np.broadcast_to(their_tau[:, None, :, None], tau.shape), their_a
        )
        np.testing.assert_allclose(tau, their_tau, atol=3e-13)
        assert relative_error(a, their_a) < 1e-7
    gains = [(x.a[0].numpy() + 1j * x.a[1].numpy()).sum(axis=-1) for x in (ours, theirs)]
    assert relative_error(*gains) < 1e-7


def test_exhaustive_is_one_sionna_call_per_pair():
    scene = busy_scene(ANTENNAS["3gpp"])
    scene.remove(["b", "d"])
    options = {"max_depth": 2, "diffraction": True, **FEW}
    channel = rm.PathSolver("exhaustive", progress=False, edge_coefficient="sionna")(
        scene, **options
    )
    shared = {"sampling_frequency": 200.0, "num_time_steps": 2, "normalize_delays": False}
    ours = channel.cfr(OFFSETS, **shared, out_type="numpy")[0, :, 0]

    tx_points, rx_points = (
        side(False, False)[0].numpy().T for side in (scene.sources, scene.targets)
    )
    np.testing.assert_allclose(channel.tx_positions[0], tx_points, atol=1e-5)
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=1, num_cols=1, **antenna) for antenna in ANTENNAS["3gpp"]
    )
    theirs = np.zeros_like(ours)
    for row, column in np.ndindex(2, 6):
        scene.get("c").position, scene.get("a").position = (
            rx_points[row].tolist(),
            tx_points[column].tolist(),
        )
        paths = rt.PathSolver(deterministic=True)(scene, **options)
        theirs[row::2, column::6] = paths.cfr(OFFSETS, **shared, out_type="numpy")[0, :, 0]
    assert relative_error(ours, theirs) < 1e-7


@pytest.mark.parametrize(
    ("name", "ends", "options"),
    [
        ("munich", ([8.5, 21, 27], [45, 90, 1.5]), {}),
        ("munich", ([8.5, 21, 27], [45, 90, 1.5]), {"diffraction": True, "seed": 7}),
        ("box_one_screen", ([-3, 1, 2], [3, -0.5, 2.5]), {"los": False, **FEW}),
        ("simple_reflector", ([-1, 0.1, 1], [1, 0, 2]), {"max_depth": 0}),
        (
            "simple_reflector",
            ([-1, 0.1, 1], [1, 0, 2]),
            {"diffraction": True, "edge_diffraction": True, **FEW},
        ),
        (
            "simple_wedge",
            ([5, 5, 0], [-3, -9, 1]),
            {"diffraction": True, "diffraction_lit_region": False, **FEW},
        ),
        ("simple_reflector", ([0.1, 0, 1], [0.1, 0, 2]), FEW),
        (
            "floor_wall",
            ([-1, 0.3, 1], [-2, -1, 1.5]),
            {"diffuse_reflection": True, "max_depth": 2, **FEW},
        ),
    ],
)
def test_the_same_paths_as_sionna(name, ends, options):
    scene = equip(rm.load_scene(name, frequency=28e9), *ends, (1, 1))
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.4 * options.get("diffuse_reflection", False)
    # With its default hash table, Sionna loses one of Munich's 220 diffracted paths.
    roomy = {"max_num_paths_per_src": 10**7} if name == "munich" else {}
    theirs = rt.PathSolver(deterministic=True)(scene, **options, **roomy)
    reference = rm.PathSolver("exhaustive", edge_coefficient="sionna")(scene, **options)
    # Both launches sample the edges. With equal rays ours misses up to two of Munich's paths, and
    # which ones depends on the processor's rounding.
    more = {"samples_per_src": 4_000_000} if name == "munich" else {}
    ours = rm.PathSolver(edge_coefficient="sionna")(scene, **options, **more)
    (tau, kinds, gain), (our_tau, our_kinds, our_gain) = map(listed, (reference, ours))
    their_tau, their_kinds, their_gain = listed(theirs)
    assert len(tau) == len(their_tau) > 0
    np.testing.assert_allclose(np.sort(tau), np.sort(their_tau), rtol=3e-5)
    assert (
        relative_error(gain[as_sionna(kinds)].sum(), their_gain[as_sionna(their_kinds)].sum())
        < 1e-7
    )

    # Our launch throws no dice, so it may find more paths through walls and around edges.
    gaps = np.abs(tau[:, None] / our_tau - 1) + (kinds[:, None] != our_kinds).any(axis=-1)
    _, match = linear_sum_assignment(gaps + 1e-6 * np.abs(our_gain / gain[:, None] - 1))
    np.testing.assert_allclose(our_tau[match], tau, rtol=1e-6)
    assert relative_error(our_gain[match], gain) < 1e-7
    assert (np.delete(our_kinds, match, axis=0) >= 4).any(axis=1).all()


def listed(paths):
    """The delays, interactions and gains of a link between single antennas."""
    tau, gain = paths.tau.numpy().ravel(), (paths.a[0].numpy() + 1j * paths.a[1].numpy()).ravel()
    return tau.astype(float), paths.interactions.numpy().reshape(-1, len(tau)).T, gain


def as_sionna(kinds):
    """Sionna's gain is too low if a path goes on after an edge and ends short of max_depth."""
    return ~((kinds[:, :-1] == 8) & (kinds[:, 1:] != 0)).any(axis=1) | (kinds[:, -1] != 0)


def test_options_and_signatures_are_sionnas():
    def described(function):
        return [
            (p.name, p.default, p.kind) for p in inspect.signature(function).parameters.values()
        ]

    theirs = [(name, default) for name, default, _ in described(rt.PathSolver.__call__)[2:]]
    assert [(field.name, field.default) for field in fields(Options)][: len(theirs)] == theirs
    for method in ("cir", "cfr", "taps"):
        assert described(getattr(rm.Channel, method)) == described(getattr(rt.Paths, method))


def test_receivers_that_share_a_launch_lose_nothing():
    scene = rm.load_scene("munich", frequency=28e9)
    points = [45, 90, 1.5] + np.random.default_rng(0).uniform(-1, 1, (11, 3)) * [12, 12, 0]
    options = {"diffraction": True, "samples_per_src": 300_000}
    together = rm.PathSolver()(equip(scene, [8.5, 21, 27], points, (1, 1)), **options)
    for index, point in enumerate(points):
        alone = rm.PathSolver()(equip(scene, [8.5, 21, 27], point, (1, 1)), **options)
        lengths = together.lengths[index].ravel()
        np.testing.assert_allclose(lengths[lengths > 0], alone.lengths.ravel(), rtol=1e-12)


def test_a_crowded_hash_table_loses_nothing(monkeypatch):
    from sionna_rm.reference import stages

    scene = equip(rm.load_scene("box", frequency=28e9), [-3, 1, 2], [3, -0.5, 2.7], (1, 1))
    options = {"max_depth": 4, "refraction": False, "samples_per_src": 300_000}
    # Sionna sizes its own table; only the first slot of each name is folded into ours.
    monkeypatch.setattr(stages, "_SLOTS", 16)
    # A box has 4n² + 2 images of order n.
    assert (
        rm.PathSolver("exhaustive", progress=False)(scene, **options).shape[4]
        == 1 + 6 + 18 + 38 + 66
    )


def test_shared_launches_leave_the_reference_unchanged():
    scene = canyon(size=(1, 2), rx_size=(3, 1))
    found = [
        rm.PathSolver("exhaustive", progress=False, receivers_per_launch=n)(
            scene, diffraction=True, **FEW
        )
        for n in (1, 8)
    ]
    np.testing.assert_allclose(found[0].lengths, found[1].lengths, rtol=1e-12)
    assert relative_error(*map(response, found)) < 1e-12


def test_tracing_again_elsewhere_compiles_nothing():
    import drjit as dr

    scene, hashes = canyon(), []
    for step in range(5):
        scene.get("tx").position = [-30 + step, 2, 9]
        scene.get("tx").orientation = [0.1 * step + 0.1, 0, 0]
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
            response(rm.PathSolver()(scene, **FEW))
            hashes.append({kernel.get("hash") for kernel in dr.kernel_history()})
    assert hashes[2] | hashes[3] | hashes[4] <= hashes[0] | hashes[1]
