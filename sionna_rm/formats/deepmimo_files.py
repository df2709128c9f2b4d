"""The files of a DeepMIMO version 4 scenario: its settings, and which pairs it holds, and where.

A pair is one transmitter point with one set of receivers.
"""

import json
import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Integer, Real
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from ..optics import checks
from .archive import UNREADABLE, read_arrays
from .atomic import Json
from .deepmimo_conventions import STATION_SET, USER_SET, Conversion, is_from_sionna, warn_about_file
from .text import make_error, read_text

Rows = Integer[np.ndarray, "points"] | slice  # Some points of a set.
Arrays = dict[str, Real[np.ndarray, "..."]]
PER_PATH = ("delay", "power", "phase", "aod_el", "aod_az", "aoa_el", "aoa_az", "inter")
_ARRAYS = (*PER_PATH, "inter_pos", "tx_pos", "rx_pos")
_SUFFIXES = (".mat", ".npz", ".npy")  # In the order in which DeepMIMO prefers them.
_DAMAGED = (*UNREADABLE, MatReadError, struct.error, TypeError, LookupError, NameError)
# MATLAB's version 5: the header's size, and the tags of an uncompressed array and of numbers.
_MAT_HEADER = 128
_MAT_ARRAY = 14
_MAT_NUMBERS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)


@dataclass(frozen=True)
class PairFiles:
    """The files between one transmitter point and one set of receivers, one for each array."""

    folder: Path
    tx_set: int
    tx_point: int
    rx_set: int
    filed_under: int | None = None  # The point in the files' names, if that is not `tx_point`.
    row_shift: int = 0  # By how many rows each receiver's paths come before its position.

    def make_stem(self, key: str) -> Path:
        """Return the path of the array `key`, without a suffix."""
        point = self.tx_point if self.filed_under is None else self.filed_under
        return self.folder / f"{key}_t{self.tx_set:03}_tx{point:03}_r{self.rx_set:03}"

    def exists(self) -> bool:
        """Tell whether any of the files does."""
        stems = map(self.make_stem, _ARRAYS)
        return any(stem.with_suffix(suffix).is_file() for stem in stems for suffix in _SUFFIXES)

    def find_file(self, key: str) -> Path:
        """Return the file of the array `key`, in whichever format it has."""
        stem = self.make_stem(key)
        for file in map(stem.with_suffix, _SUFFIXES):
            if file.is_file():
                return file
        why = ": the scenario has no vertices, which the reflection model needs"
        raise FileNotFoundError(
            f"The array {key} is missing{why if key == 'inter_pos' else ''}. There is no {stem} "
            "as .npz, .mat or .npy."
        )

    def read_all(self, num_receivers: int, rows: Rows) -> Arrays:
        """Return every array by name, for `rows` of the set's receivers."""
        arrays = {"tx_pos": self.read("tx_pos", (1, 3))[0]}
        arrays["rx_pos"] = self.read("rx_pos", (num_receivers, 3))[rows]
        if self.row_shift:
            rows = np.roll(np.arange(num_receivers), self.row_shift)[rows]
        num_paths = None  # The first array sets it for the others.
        for key in PER_PATH:
            arrays[key] = self.read(key, (num_receivers, num_paths))[rows]
            num_paths = arrays[key].shape[1]
        arrays["inter_pos"] = self.read("inter_pos", (num_receivers, num_paths, None, 3))[rows]
        return arrays

    def read(self, key: str, shape: checks.Sizes) -> Real[np.ndarray, "..."]:
        """Return the array `key`, which must have `shape`. None stands for any size."""
        file = self.find_file(key)
        array = _read_array(file, key)
        # MATLAB's format keeps neither one-dimensional arrays nor the shape of empty ones.
        if array.size == 0 and (None in shape or 0 in shape):
            return array.reshape([size or 0 for size in shape])
        array = np.atleast_2d(array)
        if not checks.has_shape(array, shape):
            raise ValueError(
                f"{file} has the shape {list(array.shape)}, but params.json and the other arrays "
                f"call for {checks.format_shape(shape, 'any')}"
            )
        return array


Pairs = list[PairFiles]


@dataclass(frozen=True)
class Scenario:
    """A scenario's folder, and what its params.json says."""

    folder: Path
    tracer: str
    frequency: float  # Hz
    tx_sets: dict[int, int]  # How many points each has.
    rx_sets: dict[int, int]
    dual_polarised: set[int]  # The sets whose antennas had two polarisations.
    from_sionna: bool  # Whether DeepMIMO's converter for Sionna made it.
    conversion: Conversion

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read and check the params.json of `folder`."""
        file = _find_params(folder)
        try:
            params = json.loads(read_text(file, legacy_ok=True))
        except json.JSONDecodeError as error:
            cause = f"this is not JSON ({error.msg}). Is it cut off, edited by hand, or not UTF-8?"
            raise make_error(file, error.lineno, cause) from None
        try:
            return cls._from_params(params, folder)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{file}: {error}") from None

    @classmethod
    def _from_params(cls, params: Json, folder: Path) -> Self:
        version = str(_get_entry(params, "version")).strip()
        if version.split(".")[0] != "4":
            raise ValueError(f"this is DeepMIMO version {version}, and only version 4 can be read")
        snapshots = [item for item in folder.iterdir() if item.is_dir()]
        if snapshots and not any(folder.glob("*_t*_tx*_r*")):
            raise ValueError(
                f"the scenario has its paths in subfolders, one per snapshot. Read one of them, "
                f"such as {min(snapshots)}."
            )
        roles: dict[str, dict[int, int]] = {"is_tx": {}, "is_rx": {}}
        dual_polarised = set()
        for name, entries in _get_entry(params, "txrx_sets", kind=dict).items():
            get = partial(_get_entry, params, "txrx_sets", name)
            number = get("id", kind=int)
            num_points = get("num_points", kind=int)
            if entries.get("dual_pol") is not None and get("dual_pol", kind=bool):
                dual_polarised.add(number)
            for role, sizes in roles.items():
                if get(role, kind=bool):
                    if number in sizes:
                        raise ValueError(f"two of txrx_sets have the id {number}")
                    sizes[number] = checks.as_integer(f"{name}.num_points", num_points)
        tx_sets, rx_sets = (dict(sorted(sizes.items())) for sizes in roles.values())
        if not tx_sets or not rx_sets:
            raise ValueError("txrx_sets needs a set of transmitters and a set of receivers")
        # A pasted name may have no-break spaces, and would then pass for another tracer's.
        tracer = " ".join(_get_entry(params, "rt_params", "raytracer_name", kind=str).split())
        carrier = checks.as_carrier(_get_entry(params, "rt_params", "frequency"))
        is_sionna = is_from_sionna(tracer, params["rt_params"].get("raw_params"))
        conversion = Conversion()
        if is_sionna:
            conversion = Conversion.from_params(version, params["rt_params"], sum(tx_sets.values()))
        return cls(folder, tracer, carrier, tx_sets, rx_sets, dual_polarised, is_sionna, conversion)

    @property
    def stations_among_users(self) -> int:
        """How many of the first points of Sionna's users are its stations, listed a second time."""
        has_stations = self.from_sionna and STATION_SET in self.tx_sets
        return self.rx_sets.get(STATION_SET, 0) if has_stations else 0

    def choose_default_receivers(self) -> list[int]:
        """Return all sets of receivers, but for stations to which a transmitter lacks files."""
        stations = [number for number in self.rx_sets if number in self.tx_sets]
        _, absent = self._search(dict.fromkeys(self.tx_sets, slice(None)), stations)
        partial = sorted({pair.rx_set for pair in absent})
        complete = [number for number in self.rx_sets if number not in partial]
        if complete and partial:
            warn_about_file(
                f"The links between stations are left out, since {self.folder} has only some of "
                f"them.{self._explain(absent)} rx_sets={partial} reads those that are there."
            )
        return complete or partial

    def find_pairs(self, tx_sets: dict[int, Rows], rx_sets: Iterable[int]) -> Pairs:
        """Return the pairs wanted, by transmitter, and warn of those that have no files."""
        stored, absent = self._search(tx_sets, rx_sets)
        for pair, key in product(stored, _ARRAYS):
            pair.find_file(key)  # A missing array is reported before any is read.
        if absent:
            message = (
                f"{self.folder} has no files from point {absent[0].tx_point} of set "
                f"{absent[0].tx_set} to set {absent[0].rx_set} ({len(absent):,} of the "
                f"{len(absent) + len(stored):,} pairs chosen have none).{self._explain(absent)}"
            )
            if not stored:
                raise FileNotFoundError(message)
            warn_about_file(f"{message} Their links are left out: see tx_ids and rx_ids.")
        return stored

    def _search(self, tx_sets: dict[int, Rows], rx_sets: Iterable[int]) -> tuple[Pairs, Pairs]:
        """Return the pairs that have files, and those that have none."""
        stored = []
        absent = []
        for tx_set, rows in tx_sets.items():
            for point, rx_set in product(np.arange(self.tx_sets[tx_set])[rows].tolist(), rx_sets):
                pair = PairFiles(self.folder, tx_set, point, rx_set)
                if located := self._locate(pair):
                    stored.append(located)
                else:
                    absent.append(pair)
        return stored, absent

    def _locate(self, pair: PairFiles) -> PairFiles | None:
        """Return `pair` as the converter has really stored it, or None if it has not."""
        stations = self.stations_among_users
        if pair.rx_set == USER_SET and self.conversion.rows_ignore_stations:
            pair = replace(pair, row_shift=stations)
        if stations > 1 and pair.tx_set == pair.rx_set == STATION_SET:
            last = replace(pair, tx_point=stations - 1)
            if _is_overwritten(replace(pair, tx_point=0), last):
                return replace(pair, filed_under=0) if pair == last else None
        return pair if pair.exists() else None

    def _explain(self, absent: Pairs) -> str:
        """Return a sentence on why the pairs are `absent`, if the cause is known."""
        if not self.stations_among_users or any(pair.rx_set != STATION_SET for pair in absent):
            return ""
        return (
            " DeepMIMO's converter for Sionna writes each station's links to the other stations "
            "over those of the one before, so only the last one's are left."
        )


def _find_params(folder: Path) -> Path:
    """Return its params.json. Snapshots of a dynamic scenario may share their parent's."""
    parents = [folder.resolve().parent] if any(folder.glob("*_t*_tx*_r*")) else []
    for place in (folder, *parents):
        if (place / "params.json").is_file():
            return place / "params.json"
    if any(folder.glob("*params.mat")):
        raise ValueError(
            f"{folder} is a scenario of DeepMIMO 3 or older. Those have no vertices, which the "
            "reflection model needs: get the scenario in version 4."
        )
    inner = sorted(file.parent for file in folder.glob("*/params.json"))
    hint = f" Did you mean {inner[0]}?" if inner else ""
    raise FileNotFoundError(f"{folder} has no params.json, so it is no DeepMIMO scenario.{hint}")


def _get_entry(entry: Json, *keys: str, kind: type = object) -> Json:
    """Follow `keys` through nested dictionaries, to a value that must be of type `kind`."""
    for key in keys:
        if not isinstance(entry, dict) or entry.get(key) is None:
            raise ValueError(f"{'.'.join(keys)} is missing")
        entry = entry[key]
    if kind is int and isinstance(entry, float) and entry.is_integer():
        return int(entry)
    if not isinstance(entry, kind):
        raise ValueError(f"{'.'.join(keys)} must be of type {kind.__name__}, not {entry!r:.40}")
    return entry


def _is_overwritten(first: PairFiles, last: PairFiles) -> bool:
    """Tell whether the files named for the `first` station hold the links of the `last` one.

    The converter sorts the stations by x, then y, then z.
    """
    if last.exists() or not first.exists():
        return False
    positions = first.read("rx_pos", (None, 3))
    return first.read("tx_pos", (1, 3))[0].tolist() == max(positions.tolist(), default=None)


def _read_array(file: Path, name: str) -> Real[np.ndarray, "..."]:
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
