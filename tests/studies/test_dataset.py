import json

import h5py
import numpy as np
import pytest
from commands import prepare, run
from scipy.io import loadmat
from support import C, equip, relative_error, response

import sionna_rm as rm


def test_dataset_in_process_and_on_a_scheduler(tmp_path):
    command = prepare(tmp_path, "dataset")
    assert "1 have no paths (zeros), and 2 cross" in run(*command)
    with h5py.File(tmp_path / "out" / "dataset.h5") as file:
        h, offsets = file["h"][:], file["frequencies"][:]
        assert file["status"][:].tolist() == [0, 2, 0, 1, 2]
        assert json.loads(file["settings"][()])["subcarriers"] == 4
        np.testing.assert_allclose(file["rx_elements"][2, :, 1], [-3.4, -3, -2.6], atol=1e-6)
    assert np.isnan(h[[1, 4]]).all()

    from sionna_rm.scene.editing import make_planar_array

    scene = rm.load_scene(tmp_path / "scene.xml", frequency=28e9)
    equip(scene, [-20, 0, 2.5], [9, -3, 1.5], spacing=0.5, pattern="tr38901")
    scene.rx_array = make_planar_array(scene, 1, 3, (0.4, 0.4), polarization="VH")
    alone = rm.PathSolver()(scene, max_depth=2, samples_per_src=20_000, refraction=False)
    assert relative_error(h[2], response(alone, offsets)[0, :, 0, :, 0]) < 1e-10

    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        run(*command, "--out", tmp_path / "dask", "--scheduler", cluster.scheduler_address)
    with h5py.File(tmp_path / "dask" / "dataset.h5") as file:
        np.testing.assert_array_equal(file["h"][:], h)


def test_a_dataset_has_labels(tmp_path):
    run(*prepare(tmp_path, "dataset"), "--mat")
    with h5py.File(tmp_path / "out" / "dataset.h5") as file:
        statistics, clusters = (
            {name: values[:] for name, values in file[group].items()}
            for group in ("statistics", "transmitters/0/clusters")
        )
        distance = np.linalg.norm(file["rx_positions"][2] - file["tx_positions"][0])
    assert statistics["is_los"].tolist() == [True, False, True, False, False]
    assert np.isnan(statistics["path_gain"][[1, 4]]).all()
    assert statistics["path_gain"][3] == 0
    assert (clusters["id"][[1, 3, 4]] == -1).all()
    assert clusters["id"][2, 0] == 0
    assert clusters["delay"][2, 0] == pytest.approx(distance / C, rel=1e-6, abs=0)

    power, delay = (clusters[name][2].astype(float) for name in ("power", "delay"))
    spread = np.sqrt(np.cov(delay, aweights=power, ddof=0))
    assert statistics["delay_spread"][2] == pytest.approx(spread, rel=1e-3, abs=0)
    assert statistics["k_factor"][2] == pytest.approx(power[0] / power[1:].sum(), rel=1e-3)
    matlab = loadmat(tmp_path / "out" / "dataset.mat")
    np.testing.assert_array_equal(matlab["clusters_id"][:, 0], clusters["id"])
    np.testing.assert_array_equal(matlab["statistics_is_los"][:, 0], statistics["is_los"])


def test_a_study_file_maps_materials(tmp_path):
    command, study = prepare(tmp_path, "dataset"), tmp_path / "study.toml"
    text = study.read_text()

    def channels(table):
        study.write_text(f"{text}\n[materials]\n{table}")
        run(*command)
        with h5py.File(tmp_path / "out" / "dataset.h5") as file:
            return file["h"][0]

    concrete, scene = channels(""), tmp_path / "scene.xml"
    scene.write_text(scene.read_text().replace("itu_concrete", "Wall.001"))
    np.testing.assert_array_equal(channels('"Wall.001" = "concrete"'), concrete)
    by_numbers = f"relative_permittivity = 5.24, conductivity = {0.0462 * 28**0.7822}"
    by_numbers = channels(f'"mat-Wall.001" = {{ {by_numbers}, thickness = "10 cm" }}')
    assert relative_error(by_numbers, concrete) < 1e-9
    assert relative_error(channels('"Wall.001" = "absorber"'), concrete) > 0.01
