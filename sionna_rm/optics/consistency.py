"""Whether a link's ends, delays, angles and routes agree, and if not, the likely cause."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from .geometry import PathMask, PathScalars, Point, direction, norm, to_zenith_azimuth, unit

AtBothEnds = Float64[np.ndarray, "2 paths 3"]  # At the transmitter, then at the receiver.
_DIRECTION_NAMES = "departure", "arrival"

# These leave room for angles in whole degrees, and for any tracer's speed of light.
_ANGLE_TOLERANCE = np.radians(3)
_LENGTH_TOLERANCE = 0.01
# Air is 3e-4 slower than vacuum.
_DIRECT_TOLERANCE = 5e-4
# A path that leaves the straight line by this angle is longer than it by half the distance to its
# first vertex, so it cannot have the straight line's length unless a surface touches the antenna.
_SHARP_TURN = np.radians(70)
# A surface lengthens a path by at most twice its distance, so it touches within 2.5 cm.
_TOUCHING_DETOUR = 0.05  # m
# Coordinates in whole centimetres move the two ends of a segment by up to √3 cm in all.
_LEAST_ROUNDING = 0.02  # m
# It is reached 5 km from the origin. Heuristic: a larger cap excuses real faults in map
# coordinates, and a smaller one refuses large scenes that were printed with five digits.
_MOST_PRINTED_ROUNDING = 0.5  # m
# Each mistake, under the factor by which a delay's length then exceeds that from the coordinates.
_WRONG_UNITS = {
    1e6: "the delays are in µs, not s",
    1e3: "the coordinates are in km, not m, or the delays in ms, not s",
    2.0: "the delays are for the round trip",
    0.3048: "the coordinates are in feet, not m",
    0.0254: "the coordinates are in inches, not m",
    1e-2: "the coordinates are in cm, not m",
    1e-3: "the coordinates are in mm, not m",
    1e-6: "the delays were converted from µs to s twice",
    1e-9: "the delays were converted from ns to s twice",
}


@dataclass(frozen=True)
class LinkGeometry:
    """What a link says about its paths. Points and lengths are in m.

    Attributes:
        length: The lengths that the delays give.
        directions: The departures and the arrivals.
        routes: Each path's inner vertices. This and `is_diffuse` are empty without routes.
    """

    tx: Point
    rx: Point
    length: PathScalars
    directions: AtBothEnds
    routes: Sequence[Float64[np.ndarray, "_ 3"]]
    is_diffuse: PathMask

    @cached_property
    def vertices(self) -> Float64[np.ndarray, "paths depth 3"]:
        """Each route, padded with its last vertex, and NaN for a direct path."""
        counts = np.array([len(route) for route in self.routes])
        slots = np.minimum(np.arange(max(1, counts.max())), counts[:, None] - 1)
        rows = np.where(slots < 0, -1, (counts.cumsum() - counts)[:, None] + slots)
        return np.concatenate([*self.routes, np.full((1, 3), np.nan)])[rows]

    @property
    def distance(self) -> float:
        """The length of the straight line between the ends."""
        return float(norm(self.rx - self.tx))

    @property
    def end_legs(self) -> AtBothEnds:
        """The vector from each end to the next vertex, or else to the other end."""
        ends = np.array([self.tx, self.rx])[:, None]
        if not self.routes:
            return np.repeat(ends[::-1] - ends, len(self.length), axis=1)
        nearest = self.vertices[:, [0, -1]].swapaxes(0, 1)
        return np.where(np.isnan(nearest), ends[::-1], nearest) - ends

    @property
    def rounding(self) -> PathScalars:
        """How far rounding may have moved each path's points: five printed digits, or float32."""
        scale = np.full(len(self.length), np.abs([self.tx, self.rx]).max())
        if self.routes:
            scale = np.fmax(scale, np.abs(self.vertices).max(axis=(1, 2)))
        # In m. Five digits are good to 1e-4 and float32 to 1e-6.
        return _LEAST_ROUNDING + np.minimum(1e-4 * scale, _MOST_PRINTED_ROUNDING) + 1e-6 * scale


class _Fault(NamedTuple):
    text: str
    advice: str  # It is shown if no known mistake explains the fault.
    needs_a_cause: bool = False  # Unusual but possible, so it counts only if one does.


def require_consistent(link: LinkGeometry) -> None:
    """Raise ValueError if the link contradicts itself by more than rounding can explain."""
    fault = _find_fault(link)
    if fault is None:
        return
    causes = [cause for cause, mended in _undo_mix_ups(link).items() if not _find_fault(mended)]
    causes += [cause for factor, cause in _WRONG_UNITS.items() if _is_off_by_factor(link, factor)]
    if causes or not fault.needs_a_cause:
        advice = f"Likely cause: {'; or '.join(causes[:3])}." if causes else fault.advice
        raise ValueError(f"The link contradicts itself: {fault.text}. {advice}")


def _find_fault(link: LinkGeometry) -> _Fault | None:
    too_short = link.length < link.distance * (1 - _LENGTH_TOLERANCE) - link.rounding
    if too_short.any():
        path = too_short.argmax()
        return _Fault(
            f"the delay of path {path} is that of {link.length[path]:.6g} m, shorter than the "
            f"straight line of {link.distance:.6g} m",
            "Delays must be absolute, not counted from the first path, and positions in m.",
        )
    return _compare_with_routes(link) if link.routes else _compare_with_line(link)


def _compare_with_routes(link: LinkGeometry) -> _Fault | None:
    """Hold each path's two directions and its delay against its route."""
    counts = np.array([len(route) for route in link.routes])
    rounding = link.rounding
    legs = link.end_legs
    inner = np.nan_to_num(norm(np.diff(link.vertices, axis=1)))
    # Two vertices printed at one point say nothing of the way, and the fit does not use them.
    usable = ~((inner == 0) & (np.arange(inner.shape[1]) < counts[:, None] - 1)).any(axis=1)
    errors = _measure_angles(link.directions, legs)
    for name, error, leg in zip(_DIRECTION_NAMES, errors, legs, strict=True):
        wrong = usable & ((error - _ANGLE_TOLERANCE) * norm(leg) > np.pi * rounding)
        if wrong.any():
            path = wrong.argmax()
            return _Fault(
                f"the {name} of path {path} is {np.degrees(error[path]):.0f}° off its route "
                f"({wrong.sum()} of {len(wrong)} paths are off)",
                "Angles and routes must list the paths in one order, in the scene's axes, and a "
                "route needs all its inner vertices.",
            )
    first, last = norm(legs)
    route_length = first + inner.sum(axis=1) + last * (counts > 0)
    tolerance = _LENGTH_TOLERANCE * route_length + (counts + 1) * rounding
    # Tracers report diffuse vertices that miss the delay by up to a tenth.
    tolerance += 0.5 * route_length * link.is_diffuse
    wrong = usable & (np.abs(link.length - route_length) > tolerance)
    if not wrong.any():
        return None
    path = wrong.argmax()
    return _Fault(
        f"the delay of path {path} is that of {link.length[path]:.6g} m, but its route is "
        f"{route_length[path]:.6g} m long ({wrong.sum()} of {len(wrong)} paths differ)",
        "Delays and routes must list the paths in one order, and a route needs all its inner "
        "vertices.",
    )


def _compare_with_line(link: LinkGeometry) -> _Fault | None:
    """Without routes, only a path as short as the straight line has directions to check."""
    excess = link.length - link.distance
    is_direct = excess < _DIRECT_TOLERANCE * link.distance + link.rounding
    if not is_direct.any():
        ratio = link.length.min() / link.distance if link.distance else 0.0
        text = f"the shortest delay is that of {ratio:.4g} times the straight line"
        # The least wrong unit of delay is a factor of 1000, and lengths may be 1% off.
        return None if ratio < 990 else _Fault(text, "", needs_a_cause=True)
    errors = _measure_angles(link.directions, link.end_legs)
    error = np.where(is_direct, errors.max(axis=0), np.inf)
    path = error.argmin()
    if (error[path] - _ANGLE_TOLERANCE) * link.distance <= np.pi * link.rounding[path]:
        return None
    return _Fault(
        f"path {path} has the delay of the straight line, but its "
        f"{_DIRECTION_NAMES[errors[:, path].argmax()]} is {np.degrees(error[path]):.0f}° off it",
        "Directions must be in the scene's axes, not the array's.",
        needs_a_cause=error[path] < _SHARP_TURN or excess[path] > _TOUCHING_DETOUR,
    )


def _undo_mix_ups(link: LinkGeometry) -> dict[str, LinkGeometry]:
    """Return common mistakes, likeliest first, each with the link that undoing it would give."""

    def aim(directions: AtBothEnds | list[Float64[np.ndarray, "paths 3"]]) -> LinkGeometry:
        return replace(link, directions=np.array(directions))

    departure, arrival = link.directions
    zenith, azimuth = to_zenith_azimuth(link.directions)
    # Read as a zenith, a negative elevation looks like a positive one that faces the other way.
    up = direction(np.pi / 2 - zenith, azimuth)
    down = direction(np.pi / 2 + zenith, azimuth + np.pi)
    is_up = _measure_angles(up, link.end_legs) <= _measure_angles(down, link.end_legs)
    from_horizon = np.where(is_up[..., None], up, down)
    from_north = direction(zenith, np.pi / 2 - azimuth)
    converted_once = direction(np.degrees(zenith), np.degrees(azimuth))
    return {
        "arrival is given along the direction of travel, but must point from the receiver back "
        "along the path": aim([departure, -arrival]),
        "departure points towards the transmitter, not away from it": aim([-departure, arrival]),
        "departure and arrival are swapped": aim([arrival, departure]),
        "tx and rx are swapped": replace(link, tx=link.rx, rx=link.tx),
        "the routes' vertices are reversed, and must run from the transmitter to the "
        "receiver": replace(link, routes=[route[::-1] for route in link.routes]),
        "elevation (from the horizon) and zenith (from above) are confused": aim(from_horizon),
        "the sign of the elevation is reversed": aim(direction(np.pi - zenith, azimuth)),
        "azimuths run clockwise, not from +x towards +y": aim(direction(zenith, -azimuth)),
        "azimuths are compass bearings, not from +x towards +y": aim(from_north),
        "each pair of angles has its azimuth first": aim(direction(azimuth, zenith)),
        "angles in radians were converted from degrees again": aim(converted_once),
        "departure and arrival both point the opposite way": aim(-link.directions),
    }


def _is_off_by_factor(link: LinkGeometry, factor: float) -> bool:
    """Tell whether the delays over `factor` fit the routes or, without any, the straight line.

    Scaling up, never down, keeps the differences above the tolerance for rounding.
    """
    scale = max(factor, 1)
    link = replace(link, tx=link.tx * scale, rx=link.rx * scale)
    link = replace(link, routes=[route * scale for route in link.routes])
    link = replace(link, length=link.length / min(factor, 1))
    if not link.routes and abs(link.length.min() - link.distance) > 0.01 * link.distance:
        return False
    return _find_fault(link) is None


def _measure_angles(directions: AtBothEnds, legs: AtBothEnds) -> Float64[np.ndarray, "2 paths"]:
    """Return the angle [rad] between each direction and its leg, as 2·arcsin(chord / 2)."""
    return 2 * np.arcsin(np.minimum(norm(directions - unit(legs)) / 2, 1))
