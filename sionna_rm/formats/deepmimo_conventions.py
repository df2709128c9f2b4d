"""What the numbers of a DeepMIMO scenario mean, which depends on how it was made.

`Convention` covers the tracers' phases and angles. `Conversion` covers what DeepMIMO's converter
for Sionna stores wrongly, by version, and how that is undone.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Int
from scipy.constants import speed_of_light

from ..optics.cautions import warn_inaccurate
from ..optics.geometry import PathScalars, PathVectors, Scalars, direction
from ..optics.polylines import Polylines, Turn, Turns, Vertices, guess_unknown_turns
from .atomic import Json
from .insite import SPEED_IN_AIR

warn_about_file = partial(warn_inaccurate, "file")

SIONNA = "Sionna Ray Tracing"
# DeepMIMO's converter for Sionna always writes these two sets.
STATION_SET = 0
USER_SET = 1
# A stored phase includes the propagation phase 2πfτ with one of these signs.
WITHOUT = 0
LAGGING = -1
LEADING = 1
_PHASE_SIGNS = {
    WITHOUT: "leave out propagation",
    LAGGING: "include propagation, as exp(−j2πfτ)",
    LEADING: "include propagation, as exp(+j2πfτ)",
}
# So many distinct direct paths tell the signs apart, and agree this well with the right one. Eight
# random phases reach that agreement less than once in a thousand times.
_FEWEST_DIRECT_PATHS = 8
_AGREEMENT = 0.9
# A tenth of the relative difference between the speeds in air and in vacuum.
_SAME_SPEED = 3e-5
# A speed further from c than this share is the file's fault. It must lie above the 0.07% of
# rounding c to 3e8 m/s, and below the 1% at which the check of the links names the cause.
_PLAUSIBLE_SPEED = 0.005
# float32 holds any code of this many digits.
EXACT_DIGITS = 7
_TURN_OF_DIGIT = np.zeros(10, np.uint8)
_TURN_OF_DIGIT[1:5] = Turn.MIRROR, Turn.EDGE, Turn.DIFFUSE, Turn.STRAIGHT
_TURN_OF_SIONNAS_DIGIT = _TURN_OF_DIGIT.copy()
_TURN_OF_SIONNAS_DIGIT[[2, 8]] = Turn.DIFFUSE, Turn.EDGE


class Convention(NamedTuple):
    """How a tracer states phases and angles.

    Attributes:
        phase_sign: WITHOUT, LAGGING or LEADING.
        certain: If False, the scenario's direct paths decide, and `phase_sign` is the last resort.
        from_horizon: Whether `*_el` rises from the horizon, and arrivals point along the travel.
    """

    phase_sign: int = LAGGING
    certain: bool = False
    from_horizon: bool = False

    def read_angles(self, tilt: Scalars, azimuth: Scalars, arriving: bool) -> PathVectors:
        """Return unit vectors away from the device, from `*_el` and `*_az` in degrees."""
        tilt, azimuth = np.radians([tilt, azimuth], dtype=float)
        if not self.from_horizon:
            return direction(tilt, azimuth)
        return direction(np.pi / 2 - tilt, azimuth) * (-1 if arriving else 1)


_CONVENTIONS = {
    "Remcom Wireless Insite": Convention(LAGGING, certain=True),
    SIONNA: Convention(WITHOUT, certain=True),
    "Aerial Omniverse Digital Twin": Convention(LAGGING, from_horizon=True),
    "MATLAB Ray Tracing": Convention(LEADING),
}


def get_convention(tracer: str) -> Convention:
    """Return the convention of a known tracer, or else DeepMIMO's usual one."""
    return _CONVENTIONS.get(tracer, Convention())


def is_from_sionna(tracer: str, raw_params: Json) -> bool:
    """Tell whether Sionna traced a scenario. Under an unknown name, its settings give it away."""
    if tracer in _CONVENTIONS:
        return tracer == SIONNA
    return isinstance(raw_params, dict) and "rx_array_size" in raw_params


def convert_gains(paths: Polylines, tracer: str, carrier: float) -> Complex[np.ndarray, " paths"]:
    """Return the stored gains as `Link` wants them, with the factor exp(−j2πfτ) of the carrier."""
    convention = get_convention(tracer)
    sign = convention.phase_sign if convention.certain else _detect_phase_sign(paths, carrier)
    if sign is None:
        sign = convention.phase_sign
        warn_about_file(
            f"The phases of {tracer!r} are taken to {_PHASE_SIGNS[sign]}, but the links chosen "
            "have no direct paths that confirm it. If that is wrong, so is how paths interfere."
        )
    if sign == WITHOUT:
        return paths.gain * np.exp(-2j * np.pi * carrier * paths.delay)
    return paths.gain.conj() if sign == LEADING else paths.gain


def _detect_phase_sign(paths: Polylines, carrier: float) -> int | None:
    """Return the one sign under which all direct paths have the same phase of their own."""
    is_direct = ~paths.turns.any(axis=1)
    delays, rows = np.unique(paths.delay[is_direct], return_index=True)
    if len(rows) < _FEWEST_DIRECT_PATHS:
        return None
    signs = np.array(list(_PHASE_SIGNS))
    phases = np.angle(paths.gain[is_direct][rows]) - signs[:, None] * 2 * np.pi * carrier * delays
    # Doubling the phase forgives the sign of an antenna's lobes.
    fitting = signs[np.abs(np.exp(2j * phases).mean(axis=1)) > _AGREEMENT]
    return fitting.item() if len(fitting) == 1 else None


def choose_speed(speeds: PathScalars) -> float:
    """Return the speed of light [m/s] that routes' lengths over their delays show.

    A known value is preferred, so that it does not depend on which links are read. Where they
    show no plausible one, the vacuum's lets the check of the links name the cause.
    """
    measured = float(np.median(speeds)) if len(speeds) else speed_of_light
    if abs(measured / SPEED_IN_AIR - 1) < _SAME_SPEED:
        return SPEED_IN_AIR
    deviation = abs(measured / speed_of_light - 1)
    return measured if _SAME_SPEED < deviation < _PLAUSIBLE_SPEED else speed_of_light


def count_digits(codes: PathScalars) -> Int[np.ndarray, " paths"]:
    """Return how many interactions each of `codes` lists. The 0 of a direct path lists none."""
    return np.searchsorted(10.0 ** np.arange(30), codes, side="right")


def decode_turns(codes: PathScalars, depth: int, sionnas_digits: bool) -> Turns:
    """Split each code into `depth` slots, with one decimal digit for each of the path's vertices.

    Digits that float32 may have rounded are UNKNOWN, and those that mean nothing give NONE.
    With `sionnas_digits`, 2 is diffuse and 8 a diffraction.
    """
    turn_of_digit = _TURN_OF_SIONNAS_DIGIT if sionnas_digits else _TURN_OF_DIGIT
    counts = count_digits(codes)
    lost = np.maximum(counts - EXACT_DIGITS, 0)
    # The lost digits were between 11…1 and 44…4, so this undoes any carry out of them.
    rest = np.rint(codes / 10.0**lost - 0.28 * (lost > 0)).astype(np.int64)
    turns = np.zeros((len(codes), depth), np.uint8)
    turns[np.arange(depth) < counts[:, None]] = Turn.UNKNOWN
    for slot in reversed(range(min(depth, EXACT_DIGITS))):
        rows = np.flatnonzero(slot < counts)
        rest[rows], digits = np.divmod(rest[rows], 10)
        turns[rows, slot] = turn_of_digit[digits]
    return turns


def complete_turns(turns: Turns, codes: PathScalars, points: Vertices, only_mirrors: bool) -> Turns:
    """Return `turns` with the unknown ones taken from the shape of the path through `points`.

    It warns unless the guesses round to the stored `codes`, and `only_mirrors` says that every
    known bend in the same file is a reflection.
    """
    guessed = guess_unknown_turns(turns, points)
    places = np.count_nonzero(turns, axis=1)[:, None] - 1 - np.arange(turns.shape[1])
    digits = np.select([guessed == Turn.MIRROR, guessed == Turn.STRAIGHT], [1, 4])
    guessed_codes = (digits * 10.0**places).sum(axis=1).astype(np.float32)
    if not only_mirrors or (guessed_codes != codes.astype(np.float32)).any():
        warn_about_file(
            f"DeepMIMO stores only the first {EXACT_DIGITS} interactions of a path exactly. Later "
            "bends are taken as reflections, though some paths here diffract or scatter."
        )
    return guessed


class Codes(Enum):
    """Where the digits of `inter` come from.

    Attributes:
        DEEPMIMO: They are DeepMIMO's documented ones.
        SIONNA: Sionna 1's own numbers were copied: 2 is diffuse, and 8 a diffraction.
        COUNTED: Sionna 0 gives a path one type, which the converter spread over the vertices that
            it counted.
    """

    DEEPMIMO = auto()
    SIONNA = auto()
    COUNTED = auto()


@dataclass(frozen=True)
class Conversion:
    """How a scenario was made of Sionna's paths. The defaults describe one without faults.

    Attributes:
        only_mirrors: Whether the trace had neither diffraction nor scattering.
        rows_ignore_stations: Whether the users' paths start at the first row, even if stations are
            listed before them.
        steered: Whether Sionna steered the stored gains to the first element of a larger array.
        keeps_second_polarisation: Whether the receivers' second was written over their first.
    """

    codes: Codes = Codes.DEEPMIMO
    only_mirrors: bool = False
    rows_ignore_stations: bool = False
    steered: bool = False
    keeps_second_polarisation: bool = False

    @classmethod
    def from_params(cls, version: str, rt_params: dict[str, Json], transmitters: int) -> Self:
        """Tell the faults from the converter's `version` and the settings of the trace."""
        raw = rt_params.get("raw_params")
        raw = raw if isinstance(raw, dict) else {}
        synthetic = raw.get("synthetic_array", False)
        if synthetic not in (True, False):
            raise ValueError(f"synthetic_array must be true or false, not {synthetic!r:.40}")
        if not synthetic:
            _require_paths_of_own_antennas(raw, transmitters)
        has_arrays = any(raw.get(f"{end}_array_size", 1) != 1 for end in ("tx", "rx"))
        return cls(
            codes=_identify_codes(version, rt_params.get("raytracer_version")),
            only_mirrors=rt_params.get("max_diffractions") == rt_params.get("max_scattering") == 0,
            rows_ignore_stations=version.startswith("4.0.0a"),
            steered=has_arrays and synthetic,
            keeps_second_polarisation=not synthetic and raw.get("rx_array_num_ant", 1) != 1,
        )

    def repair(self, codes: PathScalars, vertices: Vertices) -> tuple[PathScalars, Vertices]:
        """Return `codes` and `vertices` with one digit for each vertex, and NaN as padding.

        Up to 4.0.0, the converter does not tell a coordinate of exactly 0 from padding, and
        it keeps whatever Sionna left in the slots behind a path's last vertex.
        """
        if self.codes is Codes.DEEPMIMO:
            return codes, vertices
        vertices = np.where(np.isnan(vertices), 0, vertices)
        if self.codes is Codes.COUNTED:
            codes = self._recount(codes, vertices)
        used = np.arange(vertices.shape[1]) < count_digits(codes)[:, None]
        return codes, np.where(used[..., None], vertices, np.nan)

    def _recount(self, codes: PathScalars, vertices: Vertices) -> PathScalars:
        """Sionna 0's paths are reflections up to the last vertex, which has the path's type."""
        slot_numbers = np.arange(1, vertices.shape[1] + 1)
        counts = (vertices.any(axis=2) * slot_numbers).max(axis=1, initial=0)
        # A path's only vertex may be the origin.
        counts = np.maximum(counts, codes > 0)
        if not self.only_mirrors and ((codes == 0) & (counts > 0)).any():
            warn_about_file(
                "DeepMIMO 4.0.0 lost the type of the paths whose vertices all lie at x = 0. They "
                "are taken as reflections, though this trace has diffraction or scattering."
            )
        last_digit = np.where(codes > 0, codes % 10, 1)
        all_reflections = (10.0**counts - 1) // 9
        recounted = np.where(counts > 0, all_reflections - 1 + last_digit, 0)
        # float32 has rounded the last digit of a longer code.
        return np.where(count_digits(codes) <= EXACT_DIGITS, recounted, codes)


def _identify_codes(version: str, sionna_version: Json) -> Codes:
    """Tell from the versions of DeepMIMO and Sionna what the digits of `inter` mean.

    Only DeepMIMO 4.0.0 and its previews, such as 4.0.0b11, stored other digits than their own.
    """
    if not re.fullmatch(r"4(\.0)*(\.?[a-z].*)?", version):
        return Codes.DEEPMIMO
    major = re.match(r"\s*(\d+)\.", str(sionna_version))
    if major is None:
        raise ValueError(
            f"rt_params.raytracer_version must be Sionna's version, not {sionna_version!r:.40}. "
            f"In DeepMIMO {version}, the meaning of the interaction codes depends on it."
        )
    return Codes.COUNTED if int(major[1]) == 0 else Codes.SIONNA


def _require_paths_of_own_antennas(raw: dict[str, Json], transmitters: int) -> None:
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
