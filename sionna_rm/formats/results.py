"""Named arrays in a file for NumPy, HDF5 or MATLAB. Large ones are written a block at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from zipfile import ZipFile

import h5py
import numpy as np
from jaxtyping import Shaped
from numpy.lib.format import write_array_header_1_0
from numpy.typing import ArrayLike
from scipy.io import savemat

from ..kernels.budget import require_room
from . import matlab
from .atomic import replacing
from .dataset_file import require_disk_room
from .hdf5 import writing_hdf5

Place = tuple[slice, ...]  # Along the leading axes.
Block = tuple[Place, Shaped[np.ndarray, "..."]]
AXES = ("rx", "rx_antenna", "tx", "tx_antenna", "time", "frequency")  # Those of `Channel.cfr`.
SUFFIXES = (".mat", ".npz", ".h5", ".hdf5")
# Version 5 of MATLAB's format holds a variable of up to 2 GiB, with its header.
_LARGEST_FOR_VERSION_5 = 2 * 10**9  # bytes
# A streamed response is written in blocks of so many values, which take 64 MiB in complex64.
VALUES_PER_BLOCK = 2**23
_INDICES = ("links", "rx_ids", "tx_ids")  # Readers in Python index with these.


@dataclass(frozen=True)
class Streamed:
    """An array that is never whole in memory. Its `blocks` fill it in C order."""

    shape: tuple[int, ...]
    dtype: str  # "c8" or "f8"
    blocks: Iterable[Block]

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * np.dtype(self.dtype).itemsize


Small = Mapping[str, Shaped[np.ndarray, "..."]]  # Numbers, or text.
Large = Mapping[str, Streamed]


def write_results(
    path: Path, small: Mapping[str, ArrayLike], large: Large, suffix: str, advice: str
) -> None:
    """Write both kinds of array atomically, in the format that `suffix` names.

    `advice` says how to make them smaller, if the disk has no room.
    """
    arrays = {name: np.asarray(value) for name, value in small.items()}
    size = sum(array.nbytes for array in (*arrays.values(), *large.values()))  # type: ignore[attr-defined]
    write = {".mat": _write_matlab_5, ".npz": _write_npz}.get(suffix, _write_hdf5)
    if suffix == ".mat" and size > _LARGEST_FOR_VERSION_5:
        write = partial(_write_matlab_7_3, advice=advice)
    with replacing(path) as scratch:
        require_disk_room(path.parent, size, advice)
        write(scratch, arrays, large)


def _write_npz(path: Path, small: Small, large: Large) -> None:
    with path.open("wb") as file:
        np.savez(file, **small)  # type: ignore[arg-type]
    with ZipFile(path, "a") as archive:
        for name, array in large.items():
            header = {"descr": np.dtype(array.dtype).str, "fortran_order": False}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                write_array_header_1_0(entry, header | {"shape": array.shape})
                for _, block in array.blocks:
                    entry.write(np.ascontiguousarray(block, array.dtype).data)


def _write_hdf5(path: Path, small: Small, large: Large) -> None:
    with writing_hdf5(path) as (file, require_written):
        for name, value in small.items():
            file[name] = value.astype(h5py.string_dtype()) if value.dtype.kind == "U" else value
        for name, array in large.items():
            stored = file.create_dataset(name, array.shape, array.dtype)
            for place, block in array.blocks:
                stored[place] = block
                require_written()


def _write_matlab_5(path: Path, small: Small, large: Large) -> None:
    """This version has no blocks, so each array is put together in memory."""
    variables = _convert_for_matlab(small)
    for name, array in large.items():
        advice = "Write an .h5 or .npz file, which needs no such room."
        require_room(f"`{name}` in a .mat file", array.nbytes, 1, advice, host_only=True)
        variables[name] = whole = np.empty(array.shape, array.dtype, order="F")
        for place, block in array.blocks:
            whole[place] = block
    with path.open("wb") as file:
        savemat(file, variables)


def _write_matlab_7_3(path: Path, small: Small, large: Large, advice: str) -> None:
    with writing_hdf5(path, userblock_size=matlab.HEADER_ROOM) as (file, require_written):
        for name, value in _convert_for_matlab(small).items():
            matlab.write_variable(file, name, value)
        for name, array in large.items():
            for place, block in array.blocks:
                values = np.asarray(block, array.dtype)
                if name not in file:
                    layout = array.shape, array.dtype, matlab.choose_chunks(array.shape, values)
                    require_disk_room(path.parent, matlab.measure_room(*layout), advice)
                    stored = matlab.create_array(file, name, *layout)
                matlab.write_block(stored, place, values)
                require_written()
    with path.open("rb+") as written:
        written.write(matlab.HEADER)


def _convert_for_matlab(arrays: Small) -> dict[str, matlab.Array | str]:
    """With vectors as columns, a text as a row of characters, and several as a cell array.

    Counts and codes become doubles: MATLAB rounds all arithmetic with an integer, or refuses it.
    """
    variables: dict[str, matlab.Array | str] = {}
    for name, array in arrays.items():
        value = array[:, None] if array.ndim == 1 else array
        if value.dtype.kind == "U":
            value = value.astype(object) if value.ndim else value.item()
        elif value.dtype.kind in "iu" and name not in _INDICES:
            value = value.astype(float)
        variables[name] = value
    return variables
