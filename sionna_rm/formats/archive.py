"""The container of a saved trace: a versioned .npz file with a JSON header and no pickle."""

import json
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np
from jaxtyping import Shaped

from .atomic import Destination, Json, write_arrays

Arrays = dict[str, Shaped[np.ndarray, "..."]]
_FORMAT = "sionna_rm trace"
VERSION = 5
# What NumPy and zipfile raise on bytes that are not what they claim to be.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)
UNREADABLE = (ValueError, OSError, SyntaxError, TokenError, *_ZIP_ERRORS)


def write_archive(path: Destination, header: dict[str, Json], arrays: Arrays) -> None:
    """Write the arrays, with a header that also names the format and its version."""
    text = json.dumps({"format": _FORMAT, "version": VERSION, **header})
    write_arrays(path, {"header": np.frombuffer(text.encode(), np.uint8), **arrays})


def read_arrays(path: Destination) -> Arrays:
    """Return every array of an .npz file, once its checksums hold."""
    with Path(path).open("rb") as file:
        with zipfile.ZipFile(file) as container:
            if broken := container.testzip():
                raise ValueError(f"the checksum of {broken} is wrong")
        file.seek(0)
        return dict(np.load(file, allow_pickle=False))


def read_archive(path: Destination) -> tuple[dict[str, Json], Arrays]:
    """Return the header and the arrays of a file whose version this release can read."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}")
    try:
        arrays = read_arrays(path)
        header = json.loads(bytes(arrays.pop("header", b"{}")))
    except UNREADABLE as error:
        raise make_damage_error(path, str(error)) from None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise make_damage_error(path, "it has no sionna_rm header")
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise make_damage_error(path, f"its version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer sionna_rm. This release reads up "
            f"to version {VERSION}: upgrade it."
        )
    return header, arrays


def make_damage_error(path: Destination, cause: str) -> ValueError:
    """Return the error for a file that cannot be read as a saved trace."""
    return ValueError(f"{path} is damaged or is not a saved trace: {cause}")
