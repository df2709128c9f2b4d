"""A file that holds one array of real numbers, in MATLAB's format or NumPy's, without pickle."""

import struct
from pathlib import Path

import numpy as np
from jaxtyping import Real
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from .archive import UNREADABLE, read_arrays

# In the order in which DeepMIMO prefers them.
SUFFIXES = (".mat", ".npz", ".npy")
_DAMAGED = (*UNREADABLE, MatReadError, struct.error, TypeError, LookupError, NameError)
# MATLAB's version 5: the header's size, and the tags of an uncompressed array and of numbers.
_MAT_HEADER = 128
_MAT_ARRAY = 14
_MAT_NUMBERS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)


def read_array(file: Path, name: str) -> Real[np.ndarray, "..."]:
    """Return the array `name` of a .mat or .npz file, or the only one of an .npy file."""
    try:
        if file.suffix == ".npz":
            array: object = read_arrays(file).get(name)
        elif file.suffix == ".mat":
            array = _read_mat(file, name)
        else:
            with file.open("rb") as stream:
                array = np.load(stream, allow_pickle=False)
    except PermissionError:
        raise
    except MemoryError as error:
        raise MemoryError(f"{file} is damaged, or too large for the memory: {error}") from None
    except _DAMAGED as error:
        raise ValueError(f"{file} cannot be read ({error}). Is it cut off or damaged?") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        raise ValueError(f"{file} holds no array of real numbers named {name}")
    return array


def _read_mat(file: Path, name: str) -> object:
    with file.open("rb") as stream:
        start = stream.read(4 * _MAT_HEADER)
        order = ">" if start[_MAT_HEADER - 2 : _MAT_HEADER] == b"MI" else "<"
        if struct.unpack_from(f"{order}I", start, _MAT_HEADER)[0] == _MAT_ARRAY:
            # SciPy crashes the process on an unknown tag, and no checksum guards these.
            offset = _MAT_HEADER + 8
            for part in ("flags", "shape", "name", "values"):
                tag, size = struct.unpack_from(f"{order}II", start, offset)
                if tag & 0xFFFF not in _MAT_NUMBERS:
                    raise ValueError(f"the tag of the array's {part} is not that of numbers")
                # A short part shares eight bytes with its tag.
                offset += 8 if tag >> 16 else 8 + -(-size // 8) * 8
        stream.seek(0)
        return loadmat(stream, variable_names=[name]).get(name)
