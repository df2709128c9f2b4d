"""The files of a DeepMIMO version 4 scenario: its settings, and the arrays of one transmitter."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..optics import checks
from .array_files import SUFFIXES, read_array
from .deepmimo_conventions import CONVENTIONS, SIONNA
from .deepmimo_sionna import Conversion
from .text import problem, read_text

PER_PATH = ("delay", "power", "phase", "aod_el", "aod_az", "aoa_el", "aoa_az", "inter")
_ARRAYS = (*PER_PATH, "inter_pos", "tx_pos", "rx_pos")


@dataclass(frozen=True)
class Settings:
    """What params.json says."""

    tracer: str
    frequency: float  # Hz
    tx_sets: dict[int, int]  # How many points each has.
    rx_sets: dict[int, int]
    dual_polarised: set[int]  # The sets whose antennas had two polarisations.
    from_sionna: bool  # Whether DeepMIMO's converter for Sionna made it.
    conversion: Conversion

    @classmethod
    def read(cls, folder: Path) -> Self:
        file = _settings_file(folder)
        try:
            content = json.loads(read_text(file, legacy_ok=True))
        except json.JSONDecodeError as error:
            cause = f"this is not JSON ({error.msg}). Is it cut off, edited by hand, or not UTF-8?"
            raise problem(file, error.lineno, cause) from None
        try:
            return cls._of(content, folder)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{file}: {error}") from None

    @classmethod
    def _of(cls, content: Any, folder: Path) -> Self:
        version = str(_entry(content, "version")).strip()
        if version.split(".")[0] != "4":
            raise ValueError(f"this is DeepMIMO version {version}, and only version 4 can be read")
        snapshots = sorted(item.name for item in folder.iterdir() if item.is_dir())
        if snapshots and not any(folder.glob("*_t*_tx*_r*")):
            raise ValueError(
                f"the scenario has its paths in subfolders, one per snapshot. Read one of them, "
                f"such as {folder / snapshots[0]}."
            )
        sets: dict[str, dict[int, int]] = {"is_tx": {}, "is_rx": {}}
        dual_polarised = set()
        for name in _entry(content, "txrx_sets", kind=dict):
            number, points = (
                _entry(content, "txrx_sets", name, key, kind=int) for key in ("id", "num_points")
            )
            has_flag = content["txrx_sets"][name].get("dual_pol") is not None
            if has_flag and _entry(content, "txrx_sets", name, "dual_pol", kind=bool):
                dual_polarised.add(number)
            for role, found in sets.items():
                if _entry(content, "txrx_sets", name, role, kind=bool):
                    if number in found:
                        raise ValueError(f"two of txrx_sets have the id {number}")
                    found[number] = checks.whole_number(f"{name}.num_points", points)
        if not all(sets.values()):
            raise ValueError("txrx_sets needs a set of transmitters and a set of receivers")
        tracer = _entry(content, "rt_params", "raytracer_name", kind=str)
        # A pasted name may have no-break spaces, and would then pass for another tracer's.
        tracer = " ".join(tracer.split())
        frequency = checks.carrier(_entry(content, "rt_params", "frequency"))
        tx_sets, rx_sets = (dict(sorted(found.items())) for found in sets.values())
        from_sionna = _from_sionna(tracer, content["rt_params"].get("raw_params"))
        conversion = Conversion()
        if from_sionna:
            conversion = Conversion.of(version, content["rt_params"], sum(tx_sets.values()))
        return cls(tracer, frequency, tx_sets, rx_sets, dual_polarised, from_sionna, conversion)


def _from_sionna(tracer: str, raw_params: Any) -> bool:
    """Under a name that we do not know, the settings that Sionna's exporter writes give it away."""
    if tracer in CONVENTIONS:
        return tracer == SIONNA
    return isinstance(raw_params, dict) and "rx_array_size" in raw_params


def _settings_file(folder: Path) -> Path:
    # The snapshots of a dynamic scenario may share their parent's.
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


def _entry(content: Any, *keys: str, kind: type = object) -> Any:
    for key in keys:
        if not isinstance(content, dict) or content.get(key) is None:
            raise ValueError(f"{'.'.join(keys)} is missing")
        content = content[key]
    if kind is int and isinstance(content, float) and content.is_integer():
        return int(content)
    if not isinstance(content, kind):
        raise ValueError(f"{'.'.join(keys)} must be of type {kind.__name__}, not {content!r:.40}")
    return content


@dataclass(frozen=True)
class PairFiles:
    """The files between one transmitter point and one set of receivers."""

    folder: Path
    tx_set: int
    tx_point: int
    rx_set: int
    # The point in the files' names, if that is not `tx_point`.
    filed_under: int | None = None
    # By how many rows each receiver's paths come before its position.
    row_shift: int = 0

    def stem(self, key: str) -> Path:
        point = self.tx_point if self.filed_under is None else self.filed_under
        return self.folder / f"{key}_t{self.tx_set:03}_tx{point:03}_r{self.rx_set:03}"

    def exists(self) -> bool:
        """Whether any of the files does."""
        files = (self.stem(key).with_suffix(suffix) for key in _ARRAYS for suffix in SUFFIXES)
        return any(file.is_file() for file in files)

    def file(self, key: str) -> Path:
        stem = self.stem(key)
        for suffix in SUFFIXES:
            if stem.with_suffix(suffix).is_file():
                return stem.with_suffix(suffix)
        why = ": the scenario has no vertices, which the reflection model needs"
        raise FileNotFoundError(
            f"The array {key} is missing{why if key == 'inter_pos' else ''}. There is no {stem} "
            "as .npz, .mat or .npy."
        )

    def require_all(self) -> None:
        for key in _ARRAYS:
            self.file(key)

    def arrays(self, receivers: int, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
        """Every array by name, for `rows` of the set's `receivers`."""
        found = {"tx_pos": self.shaped("tx_pos", (1, 3))[0]}
        found["rx_pos"] = self.shaped("rx_pos", (receivers, 3))[rows]
        if self.row_shift:
            rows = np.roll(np.arange(receivers), self.row_shift)[rows]
        paths = None
        for key in PER_PATH:
            found[key] = self.shaped(key, (receivers, paths))[rows]
            paths = found[key].shape[1]
        found["inter_pos"] = self.shaped("inter_pos", (receivers, paths, None, 3))[rows]
        return found

    def shaped(self, key: str, shape: tuple[int | None, ...]) -> np.ndarray:
        """The array `key`, which must have `shape`. None stands for any size."""
        file = self.file(key)
        array = read_array(file, key)
        # MATLAB's format keeps neither one-dimensional arrays nor the shape of empty ones.
        if array.size == 0 and (None in shape or 0 in shape):
            return array.reshape([size or 0 for size in shape])
        array = np.atleast_2d(array)
        if array.ndim != len(shape) or any(
            size not in (None, actual) for size, actual in zip(shape, array.shape, strict=True)
        ):
            wanted = ", ".join("any" if size is None else str(size) for size in shape)
            raise ValueError(
                f"{file} has the shape {list(array.shape)}, but params.json and the other arrays "
                f"call for [{wanted}]"
            )
        return array
