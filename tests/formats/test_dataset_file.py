import h5py
import numpy as np
import pytest

from sionna_rm.formats.dataset_file import (
    Layout,
    create_dataset_file,
    read_per_link,
    read_text_entry,
    write_receivers,
)


def test_receivers_in_any_order_change_no_byte_but_their_own(tmp_path):
    layout, path = Layout(400, 2, 4, 8, 16, transmitters=2), tmp_path / "dataset.h5"
    random = np.random.default_rng(0)
    h = random.normal(size=(400, 2, 4, 8, 32)).astype("f4").view("c8")
    h[3, 0], h[5, 1] = 0, np.nan
    elements, tx = random.normal(size=(400, 2, 3)), random.normal(size=(2, 8, 3))
    known = {"frequencies": np.arange(16.0), "settings": "{}", "software": {}}
    create_dataset_file(path, layout, carrier_frequency=28e9, tx_elements=tx, **known)
    empty = np.fromfile(path, "u1")
    for first in (200, 0):
        rows = slice(first, first + 200)
        write_receivers(path, first, h[rows], elements[rows, 0], elements[rows])

    # The records that HDF5 wrote at the start are intact, whenever a writer is killed.
    full = np.fromfile(path, "u1")
    np.testing.assert_array_equal(full[empty != 0], empty[empty != 0])
    assert abs(len(full) / layout.bytes - 1) < 0.02
    with h5py.File(path) as file:
        assert file["h"].chunks == (1, 4, 8, 16)
        np.testing.assert_array_equal(file["h"], h[:, 0])
        np.testing.assert_array_equal(file["transmitters/1/h"], h[:, 1])
        np.testing.assert_array_equal(file["tx_elements"], tx[0])
        np.testing.assert_array_equal(file["rx_elements"], elements)
    status = read_per_link(path, "status")
    assert (status[3, 0], status[5, 1], status.sum()) == (1, 2, 3)
    gain = (abs(h) ** 2).mean(axis=(2, 3, 4))
    np.testing.assert_allclose(read_per_link(path, "path_gain"), gain, rtol=1e-5)


def test_a_text_is_none_only_where_it_is_certainly_absent(tmp_path):
    path = tmp_path / "dataset.h5"
    assert read_text_entry(path, "key") is None
    path.touch()
    assert read_text_entry(path, "key") is None
    with h5py.File(path, "w") as file:
        file["key"] = "abc"
    assert read_text_entry(path, "key") == "abc"
    assert read_text_entry(path, "other") is None

    path.write_bytes(path.read_bytes()[:-100])
    link = tmp_path / "link.h5"
    link.symlink_to(tmp_path / "unmounted" / "dataset.h5")
    for unreadable in (path, link):
        with pytest.raises(OSError, match=f"{unreadable.name} cannot be read"):
            read_text_entry(unreadable, "key")
