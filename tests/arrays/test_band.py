"""The option `bandwidth`, against closed forms and against a solve at each frequency."""

import warnings

import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, GROUND, C, equip, relative_error, response, wall, write_scene

import sionna_rm as rm

pytestmark = pytest.mark.filterwarnings("error::sionna_rm.AccuracyWarning")

CARRIER = 7e9
QUICK = {"max_depth": 2, "self_check": False, **FEW}
SIDES = [wall((0, -9), (0, 1.2), 0, 4), wall((-9, 3), (9, 3), 0, 4), GROUND]


def make_scene(folder, quads=SIDES, material="concrete", frequency=CARRIER):
    return rm.load_scene(write_scene(folder, quads, f"mat-itu_{material}"), frequency=frequency)


def place(scene, **antenna):
    return equip(scene, [-4, 0, 1.5], [[3, 1.7, 1.2], [5, -2, 1]], (2, 3), 0.21, **antenna)


def solve_at_each(scene, offsets, solve, carrier=CARRIER, place=place):
    """The responses of one solve at each frequency, with the elements fixed in metres."""
    columns = []
    for offset in offsets:
        rm.set_frequency(scene, carrier + offset)
        columns.append(solve(place(scene)))
    rm.set_frequency(scene, carrier)
    place(scene)
    return np.concatenate(columns, axis=5)


def worst_error(h, truth):
    """Over the receivers and the frequencies."""
    error, power = (np.sum(np.abs(x) ** 2, axis=(1, 2, 3, 4)) for x in (h - truth, truth))
    return (error / power).max()


def sum_as_phy(a, tau, offsets):
    tau = tau if tau.ndim == 5 else tau[:, None, :, None]
    phasors = np.exp(-2j * np.pi * tau[..., None].astype(float) * offsets)
    return np.swapaxes(a, -1, -2) @ phasors


def span(width, count=5):
    """Offsets that are no nodes of the fit, apart from the ends."""
    return np.append(np.linspace(-0.5, 0.43, count - 1), 0.5) * width


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("replay", {}),
        ("replay", {"tolerance": 1e-4, "diffraction": True, "edge_diffraction": True}),
        ("replay", {"diffraction": "full"}),
        ("rm-rt", {"walls": "physical", "air_loss": lambda f: 4e3 * (f / CARRIER) ** 2}),
        ("rm-rt", {"foliage": [rm.Foliage([-2, 0, 1], [1.5, 9, 9])]}),
        ("pwa", {}),
        ("constant", {}),
        ("exhaustive", {"progress": False, "pairs": [(0, 0), (3, 0)]}),
    ],
)
def test_one_solve_holds_across_half_the_carrier(tmp_path, model, options):
    scene = make_scene(tmp_path)
    offsets = span(CARRIER / 2)
    solver = rm.PathSolver(model, **QUICK, **options)
    truth = solve_at_each(scene, offsets, lambda scene: response(solver(scene)))
    assert worst_error(response(solver(scene, bandwidth=CARRIER / 2), offsets), truth) < 1e-3
    assert worst_error(response(solver(scene), offsets), truth) > 0.1


@pytest.mark.slow
def test_wide_arrays_whose_gains_are_interpolated(tmp_path):
    def place_wide(scene):
        return equip(scene, [-14, 0, 1.5], [13, -2, 1.2], (24, 24), 0.02, polarization="VH")

    scene = make_scene(tmp_path, material="glass")
    offsets = span(1e9, 3)
    solver = rm.PathSolver("replay", **QUICK, tolerance=1e-5)
    truth = solve_at_each(scene, offsets, lambda x: response(solver(x)), place=place_wide)
    channel = solver(scene, bandwidth=1e9)
    assert any(len(terms.gains) == 2 and len(terms.copies) > 1 for terms in channel._term_groups)
    assert worst_error(response(channel, offsets), truth) < 1e-3


@pytest.mark.parametrize("model", ["replay", "rm-rt"])
def test_diffuse_paths(tmp_path, model):
    # Where rays scatter depends on the walls' coefficients, which only metal keeps across a band.
    scene = make_scene(tmp_path, SIDES[1:], "metal")
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.6
    offsets = span(CARRIER / 2, 3)
    options = {"diffuse_reflection": True, "los": False, "specular_reflection": False}
    solver = rm.PathSolver(model, **QUICK | {"max_depth": 1, "samples_per_src": 500}, **options)
    truth = solve_at_each(scene, offsets, lambda scene: response(solver(scene)))
    assert worst_error(response(solver(scene, bandwidth=CARRIER / 2), offsets), truth) < 1e-3


@pytest.mark.parametrize("synthetic", [True, False])
@pytest.mark.parametrize("reverse", [True, False])
def test_cir_sums_to_cfr(tmp_path, synthetic, reverse):
    scene = place(make_scene(tmp_path), polarization="cross")
    scene.transmitters["tx"].velocity = [0, 0, 1e-3]
    offsets = span(2e9, 9)
    paths = rm.NearFieldSolver()(scene, **QUICK, bandwidth=2e9, synthetic_array=synthetic)
    given = {"reverse_direction": reverse, "num_time_steps": 2, "out_type": "numpy"}
    h = sum_as_phy(*paths.cir(**given), offsets)
    assert relative_error(h, paths.cfr(offsets, **given)) < 3e-4
    h = sum_as_phy(*paths.channel.cir(**given), offsets)
    assert relative_error(h, paths.channel.cfr(offsets, **given)) < 1e-6


def test_the_beam_squints_through_shared_delays():
    scene = rm.load_scene(frequency=140e9)
    equip(scene, [0, 0, 0], [3, 2, 0], (1, 200), 1.07e-3, rx_size=(1, 1))
    offsets = span(10e9, 12)
    paths = rm.NearFieldSolver()(scene, bandwidth=10e9)
    h = sum_as_phy(*paths.cir(normalize_delays=False, out_type="numpy"), offsets)
    length = np.linalg.norm(paths.channel.tx_positions[0] - [3, 2, 0], axis=1)[:, None]
    wavelength = C / (140e9 + offsets)
    friis = wavelength / (4 * np.pi * length) * np.exp(-2j * np.pi * length / wavelength)
    assert relative_error(h[0, 0, 0, :, 0], friis) < 1e-4

    rm.NearFieldSolver()(scene).cir()
    scene.bandwidth = 10e9
    with pytest.warns(rm.AccuracyWarning, match="squint") as said:
        a, tau = rm.NearFieldSolver()(scene).cir(normalize_delays=False, out_type="numpy")
    error = relative_error(sum_as_phy(a, tau, offsets)[0, 0, 0, :, 0], friis)
    assert said[0].message.kind == "shared delays"
    assert said[0].message.estimate == pytest.approx(error, rel=0.1)
    rm.NearFieldSolver()(scene, synthetic_array=False).cir()


def test_taps_are_the_transform_of_the_response(tmp_path):
    channel = rm.PathSolver("replay", **QUICK)(place(make_scene(tmp_path)), bandwidth=1e9)
    offsets = (np.arange(2048) + 0.5) / 2048 * 1e9 - 0.5e9
    lags = np.arange(-6, 30)
    inverse = np.exp(2j * np.pi * np.outer(offsets, lags) / 1e9) / len(offsets)
    truth = channel.cfr(offsets, out_type="numpy") @ inverse
    assert relative_error(channel.taps(1e9, -6, 29, out_type="numpy"), truth) < 1e-5


@pytest.mark.parametrize("model", ["replay", "pwa"])
def test_jacobian(tmp_path, model):
    scene = make_scene(tmp_path)
    offsets = span(2e9, 3)
    solver = rm.PathSolver(model, **QUICK)
    truth = solve_at_each(scene, offsets, lambda scene: solver(scene).jacobian([0.0]))
    assert relative_error(solver(scene, bandwidth=2e9).jacobian(offsets), truth) < 1e-3


def test_traces_surveys_blocks_and_files_keep_the_band(tmp_path):
    scene = make_scene(tmp_path)
    offsets = span(2e9, 3)
    options = {**QUICK, "bandwidth": 2e9, "air_loss": lambda f: 1e4 * f / CARRIER}
    solver = rm.PathSolver("replay", **options | {"bandwidth": None})
    truth = solve_at_each(scene, offsets, lambda scene: response(solver(scene)))

    rm.trace(scene, "replay", **options).save(tmp_path / "trace")
    channel = rm.load(tmp_path / "trace").channel(scene)
    assert worst_error(response(channel, offsets), truth) < 1e-3
    assert rm.load(tmp_path / "trace").check(scene, 2, frequencies=offsets).nmse < 1e-3
    assert worst_error(response(channel.pruned(1e-9), offsets), truth) < 1e-3
    for rows, columns, piece in channel.blocks(4, 5):
        assert worst_error(response(piece, offsets), truth[:, rows, :, columns]) < 1e-3
    rm.export(tmp_path / "h.npz", channel, offsets)
    assert worst_error(np.load(tmp_path / "h.npz")["h"], truth) < 1e-3

    rm.survey(scene, **options).save(tmp_path / "survey")
    users = rm.load(tmp_path / "survey").channel(scene, [[3, 1.7, 1.2], [5, -2, 1]])
    assert worst_error(response(users, offsets), truth) < 1e-3

    with pytest.raises(ValueError, match="need the scene"):
        rm.trace(scene, **options).channel()


def test_a_surfaces_gain_follows_the_band():
    """A small plate's echo, A/(4π·d1·d2), does not depend on the frequency."""
    scene = equip(rm.load_scene(frequency=CARRIER), [30, 0, 0], [40, 0.1, 0], (1, 1))
    ris = rm.RIS([0, 0, 0], num_rows=4, num_cols=4)
    h = rm.cascade(scene, ris, bandwidth=3e9).cfr(span(3e9), -np.ones(16), out_type="numpy")
    area = 16 * (C / CARRIER / 2) ** 2
    np.testing.assert_allclose(np.abs(h).ravel(), area / (4 * np.pi * 30 * 40), rtol=0.02)


def test_frequencies_outside_the_band_are_refused(tmp_path):
    channel = rm.PathSolver(**QUICK)(place(make_scene(tmp_path)), bandwidth=4e8)
    calls = [
        lambda: channel.cfr([0, 2.1e8]),
        lambda: channel.jacobian([-2.1e8]),
        lambda: channel.taps(4.2e8, 0, 3),
        lambda: rm.export(tmp_path / "h.npz", channel, [3e8]),
        lambda: next(channel.blocks(1, 1))[2].cfr([3e8]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="outside the band"):
            call()
    assert not (tmp_path / "h.npz").exists()


@pytest.mark.parametrize(
    ("bandwidth", "message"),
    [(400, "in Hz"), (-1e6, "positive"), (15e9, "below 0 Hz"), (12.5e9, "undefined at 0.75 GHz")],
)
def test_bad_bandwidths(tmp_path, bandwidth, message):
    with pytest.raises(ValueError, match=message):
        rm.PathSolver(**QUICK)(place(make_scene(tmp_path)), bandwidth=bandwidth)


def test_frozen_gains_warn_of_about_their_error(tmp_path):
    scene = make_scene(tmp_path)
    offsets = np.linspace(-4.1e8, 4.1e8, 16)
    solver = rm.PathSolver("replay", **FEW, max_depth=2)
    truth = response(solver(place(scene), bandwidth=1e9), offsets)
    channel = solver(scene)
    response(channel, offsets / 20)
    with pytest.warns(rm.AccuracyWarning, match="bandwidth=8.2e") as said:
        frozen = response(channel, offsets)
    errors = [relative_error(h, right) for h, right in zip(frozen, truth, strict=True)]
    [warning] = [each.message for each in said]
    assert warning.kind == "frozen gains"
    assert warning.links == tuple((k, 0) for k in range(2) if errors[k] > 0.1) == ((1, 0),)
    assert warning.estimate == pytest.approx(errors[1], rel=0.5)
    response(solver(scene, self_check=False), offsets)


def test_what_the_band_cannot_reach_is_a_warning(tmp_path):
    class Own(rt.RadioMaterial):
        def eval(self, *arguments):
            return super().eval(*arguments)

    scene = place(make_scene(tmp_path))
    paths = rm.NearFieldSolver()(scene, **QUICK, bandwidth=1e9)
    with pytest.warns(rm.AccuracyWarning, match="no longer acts"):
        paths.concat([paths]).cfr([0.0])
    scene.get("merged-shapes").radio_material = Own(
        "own", relative_permittivity=4, conductivity=0.1
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        rm.PathSolver(**QUICK)(scene, bandwidth=1e9)
    assert [each.message.kind for each in said] == ["frozen materials"]


def test_echoes_whose_period_fits_the_nodes(tmp_path):
    """Marble's echoes repeat every 0.6 GHz, and each angle shifts them against the band's nodes."""
    scene = make_scene(tmp_path, SIDES[1:2], "marble")
    users = np.column_stack([np.linspace(-4, 11, 150), np.zeros(150), np.full(150, 1.5)])

    def place_row(scene):
        return equip(scene, [-4, 0.5, 1.5], users, (1, 1))

    offsets = span(CARRIER / 2, 6)
    solver = rm.PathSolver(**QUICK, los=False)
    truth = solve_at_each(scene, offsets, lambda x: response(solver(x)), place=place_row)
    h = response(solver(scene, bandwidth=CARRIER / 2), offsets)
    assert max(relative_error(*pair) for pair in zip(h, truth, strict=True)) < 1e-3
