"""A finished dataset as one file for MATLAB, with the axes that `sionna_rm.export` gives."""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import h5py
import numpy as np

from ...formats.dataset_file import LABEL_GROUPS
from ...formats.results import AXES, VALUES_PER_BLOCK, Block, Streamed, write_results
from ...kernels.backend import make_slices
from ..shared.settings import name_device

_AS_THEY_ARE = ["frequencies", "times", "settings"]
_AS_THEY_ARE += [f"rx_{x}" for x in ("positions", "orientations", "velocities", "antennas")]
_AS_THEY_ARE += [f"tx_{x}" for x in ("positions", "orientations", "antennas")]


def convert_to_matlab(source: Path, target: Path) -> None:
    """Write the HDF5 file `source` as the .mat file `target`, with all transmitters in one `h`."""
    with h5py.File(source) as file:
        groups = [file[f"transmitters/{index}"] for index in range(len(file["transmitters"]))]
        receivers, rx_antennas, tx_antennas, subcarriers = file["h"].shape
        shape = receivers, rx_antennas, len(groups), tx_antennas, 1, subcarriers
        runs = make_slices(receivers, VALUES_PER_BLOCK // prod(shape[1:]))

        def read_responses() -> Iterator[Block]:
            for rows in runs:
                yield (rows,), np.stack([group["h"][rows] for group in groups], 2)[..., None, :]

        small = {name: file[name][()] for name in _AS_THEY_ARE if name in file}
        small |= {"axis_names": AXES, "carrier_frequency": file.attrs["carrier_frequency"]}
        small["settings"] = small["settings"].decode()
        small["tx_names"] = [name_device("tx", index) for index in range(len(groups))]
        small["tx_elements"] = np.stack([group["tx_elements"] for group in groups])
        for name in ("status", "path_gain"):
            small[name] = np.stack([group[name] for group in groups], axis=1)
        for folder in LABEL_GROUPS:
            for name in file.get(folder, ()):
                small[f"{folder}_{name}"] = np.stack([x[folder][name] for x in groups], axis=1)
        elements = file["rx_elements"]
        large = {
            "h": Streamed(shape, "c8", read_responses()),
            "rx_elements": Streamed(elements.shape, "f8", (((x,), elements[x]) for x in runs)),
        }
        write_results(target, small, large, ".mat", "dataset.h5 is complete, and stays.")
