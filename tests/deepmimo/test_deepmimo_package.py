"""With the real DeepMIMO package. `make test-deepmimo` gives it its own environment."""

import re

import numpy as np
import pytest
from commands import run
from scenarios import OPTIONS, OUTSIDE, STATIONS, STREET, USERS, converted, street
from support import ROOT, needs_data, relative_error

import sionna_rm as rm

# This folder's own name would pass for the bare package.
pytest.importorskip("deepmimo.datasets")
import deepmimo as dm
from sionna.rt import PathSolver, Receiver

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:deepmimo.*")
POINT = [0, 0, 0]
SUBCARRIERS, BANDWIDTH = 512, 50e6


def their_channels(folder, station, user=(1, 1), used=(0,), restore_phases=False):
    """DeepMIMO's channels [links, rx, tx, subcarriers], without its division by the subcarriers."""
    # DeepMIMO offers to download a scenario that it does not find.
    assert (folder.parent / folder.name.lower() / "params.json").is_file()
    dm.config.set("scenarios_folder", str(folder.parent))
    try:
        datasets = dm.load(folder.name).datasets
    finally:
        dm.config.set("scenarios_folder", "deepmimo_scenarios")
    ofdm = {"subcarriers": SUBCARRIERS, "selected_subcarriers": list(used), "bandwidth": BANDWIDTH}
    arrays = {"bs_antenna": {"shape": list(station)}, "ue_antenna": {"shape": list(user)}}
    for dataset in datasets if restore_phases else ():
        cycles = dataset.delay.astype(float) * dataset.rt_params["frequency"]
        dataset.phase = dataset.phase - 360 * (cycles % 1)
    settings = dm.ChannelParameters(ofdm=ofdm, **arrays)
    return np.concatenate([x.compute_channels(settings) for x in datasets]) * np.sqrt(SUBCARRIERS)


def our_channels(links, station, user=(1, 1), used=(0,), model="pwa"):
    def elements(shape):
        z, y = np.divmod(np.arange(shape[0] * shape[1]), shape[0])
        return np.column_stack([0 * y, y, z]) * links.speed / links.frequency / 2

    frequencies = np.array(used) * BANDWIDTH / SUBCARRIERS
    return rm.link_responses(links, elements(user), elements(station), frequencies, model=model)


def test_our_plane_waves_are_deepmimos_with_the_carriers_phase():
    arrays = (4, 2), (2, 3), (0, 1, 300)
    ours = our_channels(rm.read_paths(STREET), *arrays)
    assert relative_error(ours, their_channels(STREET, *arrays, restore_phases=True)) < 1e-8
    assert relative_error(ours, their_channels(STREET, *arrays)) > 0.5


def test_the_commands_elements_map_to_deepmimos(tmp_path):
    run("channel", STREET, "--tx-array", "2x3", "--rx-array", "1x1", "--out", tmp_path / "h.npz")
    saved = np.load(tmp_path / "h.npz")
    order = np.arange(6).reshape(3, 2)[:, ::-1].T.ravel()
    corner = saved["tx_elements"][0, order[0]] - saved["tx_elements"][0].mean(axis=0)
    links = rm.read_paths(STREET)[saved["links"]]
    offsets = saved["tx_elements"][0, order] - links.tx[0]
    centred = rm.link_responses(links, POINT, offsets, [0])
    assert relative_error(saved["h"][:, :, order], centred) < 1e-8
    theirs = their_channels(STREET, (3, 2), restore_phases=True)[saved["links"]]
    cornered = rm.link_responses(links, POINT, offsets - corner, [0], model="pwa")
    assert relative_error(cornered, theirs) < 1e-8


@needs_data
def test_new_york_departs_from_plane_waves_as_the_array_grows():
    folder, errors = OUTSIDE / "newyork_3p5", []
    links = rm.read_paths(folder, rx_sets=0)
    for shape in ((2, 2), (8, 8), (32, 32)):
        theirs = their_channels(folder, shape)
        assert relative_error(our_channels(links, shape), theirs) < 1e-8
        errors.append(relative_error(our_channels(links, shape, model="rm-rt"), theirs))
    assert errors[0] < 1e-3 < errors[1] < 0.3 < errors[2]


def test_a_fresh_export_gives_sionnas_channel(tmp_path):
    scene, band = street(tmp_path), np.linspace(-2e8, 2e8, 3)
    paths = PathSolver()(scene, **OPTIONS)
    truth = paths.cfr(band, normalize_delays=False, out_type="numpy")[:, 0, :, 0, 0].swapaxes(0, 1)
    for folder in (converted(scene, paths, OPTIONS, tmp_path), STREET):
        ours = rm.link_responses(rm.read_paths(folder), POINT, POINT, band)
        assert relative_error(ours.reshape(truth.shape), truth) < 1e-5


def test_the_exporter_takes_our_paths_element_by_element(tmp_path):
    scene = street(tmp_path, STATIONS[:1], size=(2, 2), rx_size=(1, 1))
    options, band = OPTIONS | {"synthetic_array": False}, np.linspace(-2e8, 2e8, 3)
    folder = converted(scene, rm.NearFieldSolver()(scene, **options), options, tmp_path)
    truth = PathSolver()(scene, **options).cfr(band, normalize_delays=False, out_type="numpy")
    ours = rm.link_responses(rm.read_paths(folder), POINT, POINT, band).reshape(4, 10, 3)
    assert relative_error(ours.swapaxes(0, 1), truth[:, 0, 0, :, 0]) < 1e-5


def test_links_between_stations_are_given_to_the_station_that_sent_them(tmp_path):
    # Not in DeepMIMO's order, so that the two cannot be confused.
    stations, batches = STATIONS[::-1], []
    scene = street(tmp_path, stations)
    for points in (stations, USERS):
        for name in list(scene.receivers):
            scene.remove(name)
        scene.add([Receiver(f"at-{k}", point.tolist()) for k, point in enumerate(points)])
        batches.append(PathSolver()(scene, **OPTIONS))
    folder = converted(scene, batches, OPTIONS, tmp_path)
    between, users = (
        paths.cfr([0.0], normalize_delays=False, out_type="numpy")[:, 0, ::-1, 0, 0, 0].T
        for paths in batches
    )
    with pytest.warns(rm.AccuracyWarning, match="are left out|not outages"):
        links = rm.read_paths(folder)
    ours = rm.link_responses(links, POINT, POINT, [0]).reshape(2, 12)
    assert relative_error(ours[:, 2:], users) < 1e-5
    last = rm.read_paths(folder, tx_sets={0: 1}, rx_sets={0: 1})
    assert relative_error(rm.link_responses(last, POINT, POINT, [0]).ravel(), between[1, 1:]) < 1e-5


@pytest.mark.parametrize(("synthetic", "kept"), [(True, 0), (False, 1)])
def test_the_warning_names_the_polarisation_that_is_kept(tmp_path, synthetic, kept):
    scene = street(tmp_path, STATIONS[:1], USERS[:1], polarization="cross")
    options = OPTIONS | {"synthetic_array": synthetic}
    paths = PathSolver()(scene, **options)
    folder = converted(scene, paths, options, tmp_path)
    message = f"transmitters' first and the receivers' {('first', 'second')[kept]}"
    with pytest.warns(rm.AccuracyWarning, match=message):
        ours = rm.link_responses(rm.read_paths(folder), POINT, POINT, [0]).ravel()
    truth = paths.cfr([0.0], normalize_delays=False, out_type="numpy")[0, :, 0, 0, 0]
    # The paths nearly cancel in one polarisation, which magnifies the rounding of their phases.
    assert relative_error(ours, truth[kept]) < 1e-3
    assert relative_error(ours, truth[1 - kept]) > 0.1


def test_exporting_two_polarisations_warns_at_the_users_line(tmp_path):
    from deepmimo.exporters.sionna_exporter import sionna_exporter

    scene = street(tmp_path, polarization="VH")
    paths = rm.NearFieldSolver()(scene, **OPTIONS)
    assert "tau" in dir(paths)  # Listing the members is no export, and gives no warning.
    with pytest.warns(rm.AccuracyWarning, match="transmit and receive .* drops the other") as said:
        sionna_exporter(scene, paths, OPTIONS, str(tmp_path / "export"))
    assert [w.filename for w in said if w.category is rm.AccuracyWarning] == [__file__]


def test_the_manuals_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [code] = re.findall(r"```py\n(.*?)```", (ROOT / "docs/deepmimo.md").read_text(), re.DOTALL)
    names = {"rm": rm, "scene": street(tmp_path)}
    exec(code, names)
    ours, truth = (
        rm.link_responses(links, POINT, POINT, [0])
        for links in (names["links"], rm.read_paths(STREET))
    )
    assert relative_error(ours, truth) < 1e-5
