"""What DeepMIMO's converter for Sionna stores wrongly, by version, and how that is undone."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Self

import numpy as np

from ..optics.cautions import warn_inaccurate
from .deepmimo_conventions import EXACT_DIGITS, digit_counts

# The converter always writes these two sets.
STATION_SET, USER_SET = 0, 1


class Codes(Enum):
    """Where the digits of `inter` come from."""

    DEEPMIMO = auto()
    # Sionna 1's own numbers, copied: 2 is diffuse, and 8 a diffraction.
    SIONNA = auto()
    # Sionna 0 gives a path one type, which the converter spread over the vertices that it counted.
    COUNTED = auto()


@dataclass(frozen=True)
class Conversion:
    """How a scenario was made of Sionna's paths. The defaults describe one without faults."""

    codes: Codes = Codes.DEEPMIMO
    # Whether the trace had neither diffraction nor scattering.
    only_mirrors: bool = False
    # Whether the users' paths start at the first row, even if stations are listed before them.
    rows_ignore_stations: bool = False
    # Whether Sionna steered the stored gains to the first element of a larger array.
    steered: bool = False
    # Whether the receivers' second polarisation was written over their first.
    keeps_second_polarisation: bool = False

    @classmethod
    def of(cls, version: str, rt_params: dict[str, Any], transmitters: int) -> Self:
        """From the converter's `version`, the settings of the trace, and the number of sources."""
        raw = rt_params.get("raw_params")
        raw = raw if isinstance(raw, dict) else {}
        synthetic = raw.get("synthetic_array", False)
        if synthetic not in (True, False):
            raise ValueError(f"synthetic_array must be true or false, not {synthetic!r:.40}")
        if not synthetic:
            _require_paths_of_own_antennas(raw, transmitters)
        has_arrays = any(raw.get(f"{end}_array_size", 1) != 1 for end in ("tx", "rx"))
        return cls(
            codes=_codes(version, rt_params.get("raytracer_version")),
            only_mirrors=rt_params.get("max_diffractions") == rt_params.get("max_scattering") == 0,
            rows_ignore_stations=version.startswith("4.0.0a"),
            steered=has_arrays and synthetic,
            keeps_second_polarisation=not synthetic and raw.get("rx_array_num_ant", 1) != 1,
        )

    def restored(self, codes: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`codes` [paths] and `vertices` [paths, depth, 3], with one digit for each vertex.

        Up to 4.0.0, the converter does not tell a coordinate of exactly 0 from padding, and
        it keeps whatever Sionna left in the slots behind a path's last vertex.
        """
        if self.codes is Codes.DEEPMIMO:
            return codes, vertices
        vertices = np.where(np.isnan(vertices), 0, vertices)
        if self.codes is Codes.COUNTED:
            codes = self._recounted(codes, vertices)
        used = np.arange(vertices.shape[1]) < digit_counts(codes)[:, None]
        return codes, np.where(used[..., None], vertices, np.nan)

    def _recounted(self, codes: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Sionna 0's paths are reflections up to the last vertex, which has the path's type."""
        slot_numbers = np.arange(1, vertices.shape[1] + 1)
        counts = (vertices.any(axis=2) * slot_numbers).max(axis=1, initial=0)
        # A path's only vertex may be the origin.
        counts = np.maximum(counts, codes > 0)
        if not self.only_mirrors and ((codes == 0) & (counts > 0)).any():
            warn_inaccurate(
                "file",
                "DeepMIMO 4.0.0 lost the type of the paths whose vertices all lie at x = 0. They "
                "are taken as reflections, though this trace has diffraction or scattering.",
            )
        last_digit = np.where(codes > 0, codes % 10, 1)
        all_reflections = (10.0**counts - 1) // 9
        recounted = np.where(counts > 0, all_reflections - 1 + last_digit, 0)
        # float32 has rounded the last digit of a longer code.
        return np.where(digit_counts(codes) <= EXACT_DIGITS, recounted, codes)


def _codes(version: str, sionna_version: Any) -> Codes:
    # 4.0.0 and its previews, such as 4.0.0b11.
    if not re.fullmatch(r"4(\.0)*(\.?[a-z].*)?", version):
        return Codes.DEEPMIMO
    major = re.match(r"\s*(\d+)\.", str(sionna_version))
    if major is None:
        raise ValueError(
            f"rt_params.raytracer_version must be Sionna's version, not {sionna_version!r:.40}. "
            f"In DeepMIMO {version}, the meaning of the interaction codes depends on it."
        )
    return Codes.COUNTED if int(major[1]) == 0 else Codes.SIONNA


def _require_paths_of_own_antennas(raw: dict[str, Any], transmitters: int) -> None:
    """Refuse the traces without synthetic arrays in which the converter mixes up antennas."""
    if raw.get("rx_array_size", 1) != 1:
        raise ValueError(
            "this was traced with a receive array, and DeepMIMO stores its last element's "
            "paths at the position of the first. Trace with one antenna per receiver."
        )
    elements = raw.get("tx_array_size", 1)
    if raw.get("tx_array_num_ant", elements) != elements and transmitters > elements:
        raise ValueError(
            "this was traced with several dual-polarised transmitters, and DeepMIMO stores the "
            "first one's second polarisation as another transmitter. Trace one polarisation."
        )
