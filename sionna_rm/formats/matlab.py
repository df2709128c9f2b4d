"""Variables in a MATLAB file of version 7.3, which is HDF5 after a header.

Axes are stored in reverse, since MATLAB's first runs fastest.
"""

from math import prod

import h5py
import numpy as np
from h5py import h5d, h5o, h5p, h5r, h5s
from jaxtyping import Shaped

from .hdf5 import BYTES_PER_CHUNK

HEADER_ROOM = 512  # bytes
# Its text, no subsystem's data, the version 0x0200, and the mark of little-endian numbers.
HEADER = b"MATLAB 7.3 MAT-file, Platform: sionna-rm, HDF5 schema 1.00 .".ljust(116)
HEADER += bytes(8) + b"\x00\x02IM"
# These affect only speed, memory and the file's size, never a value. A reader holds a whole chunk
# in memory, HDF5 limits a compact dataset to 64 KiB, and a chunk that overhangs wastes room.
_LARGEST_CHUNK = 2**26  # bytes
_LARGEST_COMPACT = 2**10  # bytes
_MOST_PADDING = 1 / 16  # Of an axis.
_CLASSES = {"complex64": "single", "float32": "single", "float64": "double"}
_CELLS = "#refs#"  # The group that holds what cell arrays refer to.

Array = Shaped[np.ndarray, "..."]
_Attributes = dict[str, np.generic]


def write_variable(file: h5py.File, name: str, value: Array | str) -> None:
    """Store real or logical numbers, a text, or an array of objects that are texts."""
    if isinstance(value, str):
        _store(file, name, *_encode(value))
    elif value.dtype == object:
        _write_cells(file, name, value)
    elif value.dtype == bool:
        attributes = _describe("logical") | {"MATLAB_int_decode": np.int64(1)}
        _store(file, name, np.atleast_2d(value).T.astype(np.uint8), attributes)
    else:
        _store(file, name, np.atleast_2d(value).T, _describe_numbers(value.dtype))


def choose_chunks(shape: tuple[int, ...], block: Array) -> tuple[int, ...]:
    """The chunks, in MATLAB's order of axes, for an array that comes in parts like `block`.

    Unless a block is made of whole chunks, it is scattered over the file. And the last chunk of an
    axis takes its full room, however little of it is used.
    """

    def fit(length: int, extent: int, most: int) -> int:
        sizes = np.arange(1, max(1, min(extent, most)) + 1)
        tiles_block = (extent % sizes == 0) | (extent == length)
        return int(sizes[tiles_block & (-length % sizes <= _MOST_PADDING * length)][-1])

    leading = [fit(n, extent, extent) for n, extent in zip(shape, block.shape[:-1], strict=False)]
    most = _LARGEST_CHUNK // (prod(leading) * block.itemsize)
    return *leading, fit(shape[-1], block.shape[-1], most)


def measure_room(shape: tuple[int, ...], dtype: str, chunks: tuple[int, ...]) -> int:
    """The bytes that an array takes on the disk, with its padding."""
    count = prod(-(-length // size) for length, size in zip(shape, chunks, strict=True))
    return count * (prod(chunks) * np.dtype(dtype).itemsize + BYTES_PER_CHUNK)


def create_array(
    file: h5py.File, name: str, shape: tuple[int, ...], dtype: str, chunks: tuple[int, ...]
) -> h5py.Dataset:
    """Make a variable for `write_block` to fill."""
    kind = [("real", "f4"), ("imag", "f4")] if dtype == "c8" else dtype
    stored = file.create_dataset(name, shape[::-1], kind, chunks=chunks[::-1])
    stored.attrs.update(_describe_numbers(np.dtype(dtype)))
    return stored


def write_block(stored: h5py.Dataset, place: tuple[slice, ...], block: Array) -> None:
    """Store `block` at its `place` along the variable's leading axes."""
    stored[..., *place[::-1]] = np.ascontiguousarray(block.T).view(stored.dtype)


def _write_cells(file: h5py.File, name: str, texts: Array) -> None:
    group = file.require_group(_CELLS)
    if not len(group):
        _store(group, "a", *_mark_empty(_describe("canonical empty")))  # MATLAB starts with it.
    references = np.empty(texts.T.shape, h5py.ref_dtype)
    home = {"H5PATH": np.bytes_(group.name)}
    # Each text is an HDF5 dataset. Copying one of the same length is quicker than making it.
    first_of_length: dict[int, bytes] = {}
    for number, text in enumerate(texts.T.flat):
        values, attributes = _encode(text)
        key = f"{name}_{number}".encode()
        template = first_of_length.setdefault(values.size if text else 0, key)
        if template == key:
            _store(group, key.decode(), values, attributes | home)
        else:
            h5o.copy(group.id, template, group.id, key)
            h5d.open(group.id, key).write(h5s.ALL, h5s.ALL, values)
        references.flat[number] = h5r.create(group.id, key, h5r.OBJECT)
    file.create_dataset(name, data=references).attrs.update(_describe("cell"))


def _describe(matlab_class: str) -> _Attributes:
    return {"MATLAB_class": np.bytes_(matlab_class)}


def _describe_numbers(dtype: np.dtype) -> _Attributes:
    """Integers have the same names in MATLAB as in NumPy."""
    return _describe(_CLASSES.get(dtype.name, dtype.name))


def _encode(text: str) -> tuple[Array, _Attributes]:
    """As a row of MATLAB's characters, which are UTF-16."""
    if not text:
        return _mark_empty(_describe("char"))
    codes = np.frombuffer(text.encode("utf-16-le"), "<u2")
    return codes[:, None], _describe("char") | {"MATLAB_int_decode": np.int64(2)}


def _mark_empty(attributes: _Attributes) -> tuple[Array, _Attributes]:
    """An empty array is stored as its size."""
    return np.zeros(2, np.uint64), attributes | {"MATLAB_empty": np.uint8(1)}


def _store(group: h5py.Group, name: str, values: Array, attributes: _Attributes) -> None:
    properties = h5p.create(h5p.DATASET_CREATE)
    if values.nbytes <= _LARGEST_COMPACT:
        properties.set_layout(h5d.COMPACT)  # Within its record, which saves a write.
    group.create_dataset(name, data=values, dcpl=properties).attrs.update(attributes)
