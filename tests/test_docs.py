"""The manual's code runs, and each block gives what its page says."""

import re

import drjit as dr
import numpy as np
import pytest
from scipy.io import loadmat
from support import ROOT, C, exhaustive, list_files, read_code, relative_error, response

import sionna_rm as rm

PAGES = [ROOT / "README.md", *list_files(ROOT / "docs", "*.md")]


def run_blocks(page):
    """Run one block at each `next`, and give the names so far."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
        yield type("Names", (), names)


def error_against_sionnas_rays(h, scene, pairs, band=(0.0,), **options):
    """The NMSE of the first link at some element pairs, for any one choice of zero delay."""
    rx, tx = np.transpose(pairs)
    options = {"samples_per_src": 10**6, "pairs": pairs} | options
    truth = response(exhaustive(scene, **options), band)[0, rx, 0, tx, 0]
    ours = h[0, rx, 0, tx, 0]
    turn = np.exp(1j * np.angle((ours.conj() * truth).sum(axis=0)))
    return relative_error(ours * turn, truth)


def check_index(blocks):
    got = next(blocks)
    pairs = [(0, 0), (15, 7), (4, 11)]
    h = got.h[None, :, None, :, None, None]
    assert error_against_sionnas_rays(h, got.scene, pairs, max_depth=2) < 1e-5
    plane = got.rt.PathSolver()(got.scene, max_depth=2).cfr([0.0], out_type="numpy")
    ranks = [round(float(rm.effective_rank(each.squeeze()))) for each in (plane, h)]
    said = "It prints {} for Sionna's plane waves and {} for".format(*ranks)
    assert said in (ROOT / "docs" / "index.md").read_text()


def check_scenes(blocks):
    scene = next(blocks).scene
    assert scene.frequency[0] == pytest.approx(140e9)

    got = next(blocks)
    direct = [np.hypot(*x.a)[0, 0, 0, 0, 0] for x in (got.shaded, rm.PathSolver()(scene))]
    # Weissberger's loss in 6.1 m of trees.
    assert 20 * np.log10(direct[1] / direct[0]) == pytest.approx(0.45 * 140**0.284 * 6.06, abs=0.1)


def check_traces(blocks):
    pairs = [(0, 0), (5, 12), (15, 3)]
    got = next(blocks)
    scene, band = got.scene, got.frequencies
    assert error_against_sionnas_rays(next(blocks).h, scene, pairs, band) < 0.02
    assert error_against_sionnas_rays(next(blocks).h, scene, pairs, band) < 1e-3

    traced = response(next(blocks).reference)[0, :, 0, :, 0, 0]
    assert list(zip(*np.nonzero(traced), strict=True)) == [(0, 0), (5, 12)]

    got = next(blocks)
    assert got.h.shape == (100, 16, 1, 16, 1, 64)
    scene.get("rx").position, scene.get("rx").orientation = got.users[99].tolist(), [0, 0, 0]
    assert error_against_sionnas_rays(got.h[99:], scene, pairs, band) < 1e-4

    got = next(blocks)
    whole = got.channel.cfr(band, out_type="numpy")
    assert relative_error(got.part, whole[:, 8:, :, 8:]) < 1e-8
    assert 0 < relative_error(got.lighter.cfr(band, out_type="numpy"), whole) < 3e-3

    got = next(blocks)
    assert relative_error(got.h, got.trace.channel().cfr(band, out_type="numpy")) == 0


def check_arrays(blocks):
    got = next(blocks)
    assert got.paths.rx_antennas.tolist() == [2, 128]
    assert got.h[0, :2].all() and not got.h[0, 2:].any()

    # The phone lies along +x, and the pattern's back is 30 dB down.
    power = abs(next(blocks).around[0, 0, 0, :, 0, 0]) ** 2
    assert 300 < np.roll(power, 4)[:9].mean() / power[28:37].mean() < 3000

    got = next(blocks)
    truth = response(rm.survey(got.scene).channel(got.scene, got.step + np.array([25, -1, 2])))
    before = response(got.paths)[:1, :2]
    assert relative_error(got.moved[:1, :2] - before, truth - before) < 2e-3

    got = next(blocks)

    def capacity(yaw):
        points = rm.tf_element_positions([-30, 2, 9], [yaw, 0, 0], got.layout).numpy()
        h = got.fit.response(np.add([25, -1, 2], got.layout), points, [0.0])
        return rm.shannon_capacity(h[..., 0], snr=1e11)

    slope = (capacity(0.1 + 1e-6) - capacity(0.1 - 1e-6)) / 2e-6
    assert got.gradient[0].numpy() == pytest.approx(slope, rel=1e-3)


def check_statistics(blocks):
    got = next(blocks)
    assert got.statistics.is_los.all()
    assert 1e-9 < np.median(got.statistics.delay_spread) < 1e-7
    got = next(blocks)
    assert (got.along_track > 0).sum() > 5
    assert got.across_array.mean() == pytest.approx(got.along_track[0, 0], rel=1e-5, abs=0)


def check_radio_maps(blocks):
    got = next(blocks)
    gains = got.radio_map.path_gain.numpy()[0]
    assert np.unravel_index(gains.argmax(), gains.shape)[0] == 12
    ideal = 64 * (C / 28e9 / (4 * np.pi * np.hypot(5, 1.5))) ** 2
    assert 10 * np.log10(gains[12, 12] / ideal) == pytest.approx(0, abs=1)


def check_bands(blocks):
    got = next(blocks)
    assert relative_error(next(blocks).summed, got.h[0, :, 0, :, 0]) < 1e-4
    rm.set_frequency(got.scene, 6.5e9)
    spacing = {"horizontal_spacing": 0.5 * 6.5 / 7, "pattern": "iso", "polarization": "V"}
    got.scene.tx_array = got.scene.rx_array = got.rt.PlanarArray(num_rows=1, num_cols=4, **spacing)
    assert relative_error(got.h[..., :1], response(rm.NearFieldSolver()(got.scene))) < 1e-3


def check_exporting(blocks):
    got = next(blocks)
    h = loadmat("h.mat")["h"]
    assert h.shape == (3, 2, 1, 64, 1, 32)
    assert relative_error(h[..., :1], response(got.channel, [-50e6])) < 1e-8


def check_drop_in(blocks):
    got = next(blocks)
    pairs, options = [(0, 0), (15, 2), (9, 15)], {"max_depth": 2, "samples_per_src": 100_000}
    assert error_against_sionnas_rays(got.h, got.scene, pairs, [-1e6, 0, 1e6], **options) < 1e-6

    got = next(blocks)
    powers = []
    for permittivity in (3.98, 4.02):
        got.scene.get("plaster").relative_permittivity = permittivity
        h = response(rm.PathSolver("replay")(got.scene, max_depth=1, samples_per_src=10_000))
        powers.append(np.sum(abs(h.astype(complex)) ** 2))
    assert dr.grad(got.permittivity)[0] == pytest.approx(np.diff(powers)[0] / 0.04, rel=0.01)


def check_surfaces(blocks):
    got = next(blocks)
    # Two bits keep sinc(π/4) of the amplitude that perfect phases give.
    perfect = got.cascade.cfr([0.0], got.cascade.focus(), out_type="numpy")
    coarse = got.cascade.cfr([0.0], got.cascade.focus(bits=2), out_type="numpy")
    assert abs(coarse / perfect).item() == pytest.approx(0.9, abs=0.02)
    assert got.h.shape == got.direct.shape == (1, 1, 1, 1, 1, 16)

    got = next(blocks)

    def gain(phase):
        coefficients = np.full((20, 20), np.exp(1j * phase))
        h = got.direct + got.cascade.cfr(got.band, coefficients, out_type="numpy").astype(complex)
        return np.log(np.mean(abs(h) ** 2))

    assert np.sum(got.gradient) == pytest.approx((gain(0.01) - gain(-0.01)) / 0.02, rel=0.01)

    got = next(blocks)
    assert got.power.shape == (40, 40)
    h = response(got.survey.channel(got.scene, got.points[7, 31])).ravel()
    expected = abs(h @ got.h.ravel().conj()) ** 2 / np.linalg.norm(got.h) ** 2
    assert got.power[7, 31] == pytest.approx(expected, rel=1e-3)


def check_deepmimo(blocks):
    got = next(blocks)
    assert got.h.shape == got.plane.shape == (len(got.links), 1, 256, 64)
    link = got.links[0]
    first = link.gain @ np.exp(-2j * np.pi * link.delay[:, None] * got.subcarriers)
    assert relative_error(got.h[0, 0, 0], first) < 1e-8
    fitted = got.fit.response(link.rx, link.tx + got.station, got.subcarriers)
    assert relative_error(got.h[0], fitted) < 1e-8 < relative_error(got.plane[0], fitted)

    lengths = np.hypot(30, [[0, 1], [1, 0]])
    wave = 2.8e-5j * 30 / lengths * np.exp(-2j * np.pi * 28e9 * (lengths - 30) / C)
    assert relative_error(next(blocks).h[..., 0], wave) < 1e-10


CHECKS = {
    "index.md": check_index,
    "scenes.md": check_scenes,
    "traces.md": check_traces,
    "arrays.md": check_arrays,
    "statistics.md": check_statistics,
    "radio_maps.md": check_radio_maps,
    "bands.md": check_bands,
    "exporting.md": check_exporting,
    "drop_in.md": check_drop_in,
    "surfaces.md": check_surfaces,
    "deepmimo.md": check_deepmimo,
}
# The next tests, and models/test_models.py.
CHECKED_ELSEWHERE = {"diffraction.md", "walls.md", "contributing.md"}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if read_code(page) and page.name not in CHECKED_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_the_code_gives_what_the_page_says(page, tmp_path, monkeypatch):
    if "tensorflow" in read_code(page):
        pytest.importorskip("tensorflow")
    monkeypatch.chdir(tmp_path)
    blocks = run_blocks(page)
    CHECKS[page.name](blocks)
    assert not list(blocks), "a block has no check"


def test_the_script_for_a_bug_report_prints_what_the_page_says(capsys):
    script = read_code(ROOT / "docs" / "diffraction.md")
    assert len(script.splitlines()) <= 20
    assert "sionna_rm" not in script
    for solver, expected in (
        ("rt.PathSolver", [-1.5, 0.48]),
        ("rm.NearFieldSolver", [-0.52, -0.51]),
    ):
        exec(script.replace("rt.PathSolver", solver), {"rm": rm})
        printed = capsys.readouterr().out.strip("[]\n").split()
        assert list(map(float, printed)) == pytest.approx(expected, abs=0.011)


def test_the_script_of_a_wall_of_air_prints_what_the_page_says(capsys):
    script = read_code(ROOT / "docs" / "walls.md")
    assert "sionna_rm" not in script
    exec(script, {})
    exec(script.replace("rt.PathSolver()", "rm.NearFieldSolver(walls='physical')"), {"rm": rm})
    assert capsys.readouterr().out.split() == ["-1.0", "1.0"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_files_that_the_walk_through_the_code_names_exist():
    named = re.findall(r"`(\w+(?:/\w+)+\.py)`", (ROOT / "docs" / "contributing.md").read_text())
    named = [name for name in named if not name.endswith("scatterers.py")]
    assert len(named) > 10
    for name in named:
        assert (ROOT / name).exists() or (ROOT / "sionna_rm" / name).exists(), name
