"""What the numbers of a DeepMIMO scenario mean, which depends on the tracer behind it."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from ..optics.cautions import warn_inaccurate
from ..optics.geometry import direction
from ..optics.polylines import Polylines, Turn, resolved
from .records import SPEED_IN_AIR

SIONNA = "Sionna Ray Tracing"
# Each reading of the stored phases, as the phase [cycles] that a delay of one period adds to them.
WITHOUT, LAGGING, LEADING = 0, -1, 1
_READINGS = {
    WITHOUT: "leave out propagation",
    LAGGING: "include propagation, as exp(−j2πfτ)",
    LEADING: "include propagation, as exp(+j2πfτ)",
}
# So many distinct direct paths tell the readings apart, and agree this well with the right one.
_FEWEST_WITNESSES, _AGREEMENT = 8, 0.9
_SAME_SPEED = 3e-5
# float32 holds any code of this many digits.
EXACT_DIGITS = 7
_TURN_OF_DIGIT = np.zeros(10, np.uint8)
_TURN_OF_DIGIT[1:5] = Turn.MIRROR, Turn.EDGE, Turn.DIFFUSE, Turn.STRAIGHT
_TURN_OF_SIONNAS_DIGIT = _TURN_OF_DIGIT.copy()
_TURN_OF_SIONNAS_DIGIT[[2, 8]] = Turn.DIFFUSE, Turn.EDGE


@dataclass(frozen=True)
class Convention:
    phases: int = LAGGING
    # If False, the scenario's own direct paths decide, and `phases` is the last resort.
    certain: bool = False
    # Whether `*_el` rises from the horizon, and arrivals point along the travel.
    from_horizon: bool = False

    def directions(self, tilt: np.ndarray, azimuth: np.ndarray, arriving: bool) -> np.ndarray:
        """Unit vectors [paths, 3] away from the device, from angles in degrees."""
        tilt, azimuth = np.radians(tilt, dtype=float), np.radians(azimuth, dtype=float)
        if not self.from_horizon:
            return direction(tilt, azimuth)
        return direction(np.pi / 2 - tilt, azimuth) * (-1 if arriving else 1)


CONVENTIONS = {
    "Remcom Wireless Insite": Convention(LAGGING, certain=True),
    SIONNA: Convention(WITHOUT, certain=True),
    "Aerial Omniverse Digital Twin": Convention(LAGGING, from_horizon=True),
    "MATLAB Ray Tracing": Convention(LEADING),
}


def baseband_gains(paths: Polylines, tracer: str, frequency: float) -> np.ndarray:
    """The stored gains as `Link` wants them: with the carrier's propagation phase, lagging."""
    convention = CONVENTIONS.get(tracer, Convention())
    reading = convention.phases if convention.certain else _reading_shown(paths, frequency)
    if reading is None:
        reading = convention.phases
        warn_inaccurate(
            "file",
            f"The phases of {tracer!r} are taken to {_READINGS[reading]}, but the links chosen "
            "have no direct paths that confirm it. If that is wrong, so is how paths interfere.",
        )
    if reading == WITHOUT:
        return paths.gain * np.exp(-2j * np.pi * frequency * paths.delay)
    return paths.gain.conj() if reading == LEADING else paths.gain


def _reading_shown(paths: Polylines, frequency: float) -> int | None:
    """The one reading under which all direct paths have the same phase of their own."""
    direct = ~paths.turns.any(axis=1)
    delays, rows = np.unique(paths.delay[direct], return_index=True)
    if len(rows) < _FEWEST_WITNESSES:
        return None
    phases = np.angle(paths.gain[direct][rows])
    # Doubling the phase forgives the sign of an antenna's lobes.
    fitting = [
        sign
        for sign in _READINGS
        if abs(np.exp(2j * (phases - sign * 2 * np.pi * frequency * delays)).mean()) > _AGREEMENT
    ]
    return fitting[0] if len(fitting) == 1 else None


def tracer_speed(speeds: np.ndarray) -> float:
    """The speed of light [m/s] that routes' lengths over their delays show.

    A known value is preferred, so that it does not depend on which links are read. Where they
    show no plausible one, the vacuum's lets the check of the links name the cause.
    """
    measured = float(np.median(speeds)) if len(speeds) else speed_of_light
    if abs(measured / SPEED_IN_AIR - 1) < _SAME_SPEED:
        return SPEED_IN_AIR
    return measured if _SAME_SPEED < abs(measured / speed_of_light - 1) < 0.005 else speed_of_light


def digit_counts(codes: np.ndarray) -> np.ndarray:
    """How many interactions each of `codes` lists. The 0 of a direct path lists none."""
    return np.searchsorted(10.0 ** np.arange(30), codes, side="right")


def decoded_turns(
    codes: np.ndarray, counts: np.ndarray, depth: int, sionnas_digits: bool
) -> np.ndarray:
    """[paths, depth] of Turn, from one decimal digit for each of a path's `counts` vertices.

    Digits that float32 may have rounded are unknown, and those that mean nothing give NONE.
    With `sionnas_digits`, 2 is diffuse and 8 a diffraction.
    """
    turn_of_digit = _TURN_OF_SIONNAS_DIGIT if sionnas_digits else _TURN_OF_DIGIT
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


def completed_turns(
    turns: np.ndarray, codes: np.ndarray, points: np.ndarray, only_mirrors: bool
) -> np.ndarray:
    """`turns` with the unknown ones taken from the shape of the path through `points`.

    `only_mirrors` says whether every known bend in the same file is a reflection.
    """
    guessed = resolved(turns, points)
    places = np.count_nonzero(turns, axis=1)[:, None] - 1 - np.arange(turns.shape[1])
    digits = np.select([guessed == Turn.MIRROR, guessed == Turn.STRAIGHT], [1, 4])
    again = (digits * 10.0**places).sum(axis=1).astype(np.float32)
    if not only_mirrors or (again != codes.astype(np.float32)).any():
        warn_inaccurate(
            "file",
            f"DeepMIMO stores only the first {EXACT_DIGITS} interactions of a path exactly. Later "
            "bends are taken as reflections, though some paths here diffract or scatter.",
        )
    return guessed
