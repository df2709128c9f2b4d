"""The HDF5 layout of a dataset of channels, written a few receivers at a time."""

import json
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path

import h5py
import numpy as np
from jaxtyping import Complex, Float, Real, Shaped

from ..optics.geometry import Vectors
from .hdf5 import BYTES_PER_CHUNK, writing_hdf5
from .kept_work import make_read_error

Channels = Complex[np.ndarray, "receivers transmitters rx_antennas tx_antennas subcarriers"]
# By their names within a transmitter's group, such as "statistics/asd".
Labels = Mapping[str, Shaped[np.ndarray, "receivers transmitters ..."]]
FORMAT_VERSION = 1
# The values of a link's `status`, which is 0 if it has paths.
NO_PATHS = 1
MISPLACED = 2
# Each transmitter has these in a group of its own. The first one's are also at the top.
_PER_TRANSMITTER = ("h", "status", "path_gain", "tx_elements")
LABEL_GROUPS = ("statistics", "clusters")
_BYTES_PER_POSE = 80  # A receiver's pose and time.


@dataclass(frozen=True)
class Layout:
    """How many of each thing a dataset has. Antennas are elements × polarisations."""

    receivers: int
    rx_elements: int
    rx_antennas: int
    tx_antennas: int
    subcarriers: int
    transmitters: int = 1
    label_bytes: int = 0  # Of each link.

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The shape of one transmitter's `h`."""
        return self.receivers, self.rx_antennas, self.tx_antennas, self.subcarriers

    @property
    def bytes(self) -> int:
        """About how large the file is."""
        link = 8 * prod(self.shape[1:]) + BYTES_PER_CHUNK + self.label_bytes
        return self.receivers * (self.transmitters * link + 24 * self.rx_elements + _BYTES_PER_POSE)


def format_size(size: float) -> str:
    """Write a number of bytes for people, as in 1.5 GB."""
    power = min(4, max(1, (len(str(int(size))) - 1) // 3))
    return f"{size / 1000**power:,.1f} {'kMGT'[power - 1]}B"


def require_disk_room(folder: Path, size: int, advice: str) -> None:
    """Raise OSError unless `size` more bytes fit into `folder`."""
    free = shutil.disk_usage(folder).free
    if size > free:
        need = f"The file needs {format_size(size)} in {folder}"
        raise OSError(f"{need}, where {format_size(free)} are free. {advice}")


def create_dataset_file(
    path: Path,
    layout: Layout,
    *,
    carrier_frequency: float,
    frequencies: Float[np.ndarray, " subcarriers"],
    tx_elements: Float[np.ndarray, "transmitters elements 3"],
    settings: str,
    software: Mapping[str, str],
    extras: Mapping[str, Shaped[np.ndarray, "..."] | str] | None = None,
    labels: Labels | None = None,
) -> None:
    """Make a file with room for every receiver, for `write_receivers` to fill.

    Give it a scratch path, such as that of `atomic.replacing`.

    Args:
        carrier_frequency: The carrier [Hz].
        frequencies: Offsets from the carrier [Hz].
        tx_elements: The elements' positions [m].
        settings: The study's settings, as JSON.
        software: The version of each package, by name.
        extras: Further entries, stored as they are.
        labels: Examples of those to make room for.
    """
    with writing_hdf5(path) as (file, _):
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["carrier_frequency"] = carrier_frequency
        file.attrs["software"] = json.dumps(dict(software))
        file.update({"settings": settings, "frequencies": frequencies, **(extras or {})})
        _reserve(file, "rx_positions", (layout.receivers, 3), "f8")
        _reserve(file, "rx_elements", (layout.receivers, layout.rx_elements, 3), "f8")
        for index in range(layout.transmitters):
            group = file.create_group(f"transmitters/{index}")
            group["tx_elements"] = tx_elements[index]
            _reserve(group, "status", (layout.receivers,), "u1")
            _reserve(group, "path_gain", (layout.receivers,), "f4")
            _reserve(group, "h", layout.shape, "c8", chunked=True)
            for name, example in (labels or {}).items():
                folder, entry = name.split("/")
                shape = layout.receivers, *example.shape[2:]
                _reserve(group.require_group(folder), entry, shape, example.dtype.str)
        for name in _PER_TRANSMITTER + (LABEL_GROUPS if labels else ()):
            file[name] = file[f"transmitters/0/{name}"]  # A second name, not a copy.


def write_receivers(
    path: Path,
    first: int,
    h: Channels,
    rx_positions: Vectors,
    rx_elements: Vectors,
    labels: Labels | None = None,
) -> None:
    """Store the receivers from index `first` on. They are on the disk when this returns.

    Args:
        h: A link's status follows from its channel: all zero without paths, NaN if misplaced.
            If these receivers' arrays are smaller than the file's largest, they are padded.
        rx_positions: The receivers' positions [m], shape [receivers, 3].
        rx_elements: Their elements' positions [m], shape [receivers, elements, 3].
        labels: Those that the file has room for.
    """
    rows = slice(first, first + len(h))
    with writing_hdf5(path, "r+") as (file, _):
        file["rx_positions"][rows] = rx_positions
        file["rx_elements"][rows] = pad_second_axis(
            rx_elements, file["rx_elements"].shape[1], np.nan
        )
        rx_antennas = file["rx_antennas"][rows] if "rx_antennas" in file else h.shape[2]
        for index in range(h.shape[1]):
            group = file[f"transmitters/{index}"]
            channels = np.ascontiguousarray(
                pad_second_axis(h[:, index], group["h"].shape[1], 0), "c8"
            )
            parts = channels.reshape(len(h), -1).view("f4")
            tx_antennas = file["tx_antennas"][index] if "tx_antennas" in file else h.shape[3]
            # In float64, since the squares of very weak gains underflow in float32.
            energy = np.einsum("ij,ij->i", parts, parts, dtype=float)
            gain = energy / (rx_antennas * tx_antennas * h.shape[4])
            group["h"][rows] = channels
            group["path_gain"][rows] = gain
            group["status"][rows] = np.select([np.isnan(gain), gain == 0], [MISPLACED, NO_PATHS])
            for name, values in (labels or {}).items():
                group[name][rows] = values[:, index]
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def read_per_link(path: Path, name: str) -> Real[np.ndarray, "receivers transmitters"]:
    """Return the entry `status` or `path_gain` of all transmitters."""
    with h5py.File(path) as file:
        groups = file["transmitters"]
        return np.column_stack([groups[f"{index}/{name}"][:] for index in range(len(groups))])


def read_text_entry(path: Path, name: str) -> str | None:
    """Return a text among a file's `extras`, or None if it is certain that there is none.

    Raises:
        OSError: If there is a file that cannot be read. It may still hold finished work.
    """
    try:
        # Of the name itself, since a link may lead to a disk that is not mounted.
        if path.lstat().st_size == 0:
            return None
    except FileNotFoundError:
        return None
    try:
        with h5py.File(path) as file:
            # A KeyError does not show absence: HDF5 raises it for an entry that it fails to read.
            return file[name].asstr()[()] if name in file else None
    except BlockingIOError:
        raise OSError(f"{path} is open for writing in another program") from None
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise make_read_error(path, error) from error


def pad_second_axis(
    rows: Shaped[np.ndarray, "rows n ..."], length: int, fill: float
) -> Shaped[np.ndarray, "rows length ..."]:
    """`rows` with a second axis of that `length`."""
    widths = [(0, 0), (0, length - rows.shape[1]), *[(0, 0)] * (rows.ndim - 2)]
    return np.pad(rows, widths, constant_values=fill) if length > rows.shape[1] else rows


def _reserve(
    group: h5py.Group, name: str, shape: tuple[int, ...], kind: str, chunked: bool = False
) -> None:
    """Make an array whose every value has its place on the disk from the start.

    Later writes then change none of HDF5's own records, so a kill in the middle of one cannot
    damage the rest of the file.
    """
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    if chunked:
        properties.set_chunk((1, *shape[1:]))
    datatype = h5py.h5t.py_create(np.dtype(kind))
    h5py.h5d.create(group.id, name.encode(), datatype, h5py.h5s.create_simple(shape), properties)
