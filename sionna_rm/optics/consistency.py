"""Whether a link's ends, delays, angles and routes tell one story, and if not, the likely cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .geometry import direction, norm, unit, zenith_azimuth

# Room for angles in whole degrees, and for any tracer's speed of light.
_ANGLE = np.radians(3)
_LENGTH_SHARE = 0.01
# Air is 3e-4 slower than vacuum.
_DIRECT_SHARE = 5e-4
# A path that leaves the straight line by this angle is longer than it by half the distance to its
# first vertex, so it cannot have the straight line's length unless a surface touches the antenna.
_SHARP_TURN, _TOUCHING = np.radians(70), 0.05
# By what factor a delay's length exceeds that from the coordinates.
_UNITS = {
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
class Story:
    """What a link says about its paths. Points and lengths are in m."""

    tx: np.ndarray  # [3]
    rx: np.ndarray
    length: np.ndarray  # [paths], from the delays
    departure: np.ndarray  # [paths, 3]
    arrival: np.ndarray
    # [paths, n, 3]: each route's vertices, the last one repeated; NaN for a direct path.
    vertices: np.ndarray | None = None
    counts: np.ndarray | None = None  # [paths], of vertices
    diffuse: np.ndarray | None = None  # [paths]

    def with_routes(self, vertices: Sequence[np.ndarray], diffuse: Sequence[bool]) -> Self:
        counts = np.array([len(route) for route in vertices])
        slots = np.minimum(np.arange(max(1, counts.max())), counts[:, None] - 1)
        rows = np.where(slots < 0, -1, (counts.cumsum() - counts)[:, None] + slots)
        padded = np.concatenate([*vertices, np.full((1, 3), np.nan)])[rows]
        return replace(self, vertices=padded, counts=counts, diffuse=np.array(diffuse))

    @property
    def distance(self) -> float:
        return float(norm(self.rx - self.tx))

    @property
    def legs(self) -> np.ndarray:
        """[(tx, rx), paths, 3]: from each end to the next vertex, or else to the other end."""
        ends = np.array([self.tx, self.rx])[:, None]
        if self.vertices is None:
            return np.repeat(ends[::-1] - ends, len(self.length), axis=1)
        nearest = self.vertices[:, [0, -1]].swapaxes(0, 1)
        return np.where(np.isnan(nearest), ends[::-1], nearest) - ends

    @property
    def blur(self) -> np.ndarray:
        """How far rounding may have moved each path's points: five printed digits, or float32."""
        scale = np.full(len(self.length), np.abs([self.tx, self.rx]).max())
        if self.vertices is not None:
            scale = np.fmax(scale, np.abs(self.vertices).max(axis=(1, 2)))
        return 0.02 + np.minimum(1e-4 * scale, 0.5) + 1e-6 * scale


def require_consistent(story: Story) -> None:
    """Raise ValueError if the story contradicts itself by more than rounding can explain."""
    fault = _fault(story)
    if fault is None:
        return
    causes = [cause for cause, mended in _mix_ups(story) if _fault(mended) is None]
    causes += _wrong_units(story)
    if causes or not fault.needs_a_cause:
        raise ValueError(
            f"The link contradicts itself: {fault.text}. "
            + (f"Likely cause: {'; or '.join(causes[:3])}." if causes else fault.advice)
        )


@dataclass(frozen=True)
class _Fault:
    text: str
    advice: str
    # Unusual but possible, so it counts only if a known mix-up explains it.
    needs_a_cause: bool = False


def _fault(story: Story) -> _Fault | None:
    length, distance = story.length, story.distance
    short = length < distance * (1 - _LENGTH_SHARE) - story.blur
    if short.any():
        path = short.argmax()
        return _Fault(
            f"the delay of path {path} is that of {length[path]:.6g} m, shorter than the straight "
            f"line of {distance:.6g} m",
            "Delays must be absolute, not counted from the first path, and positions in m.",
        )
    return _fault_without_routes(story) if story.vertices is None else _fault_in_routes(story)


def _fault_in_routes(story: Story) -> _Fault | None:
    assert story.vertices is not None and story.counts is not None and story.diffuse is not None
    vertices, counts, blur = story.vertices, story.counts, story.blur
    first, last = story.legs
    inner = np.nan_to_num(norm(np.diff(vertices, axis=1)))
    # Two vertices printed at one point say nothing of the way, and the fit does not use them.
    usable = ~((inner == 0) & (np.arange(inner.shape[1]) < counts[:, None] - 1)).any(axis=1)
    for name, given, leg in (
        ("departure", story.departure, first),
        ("arrival", story.arrival, last),
    ):
        off = _angle(given, leg)
        wrong = usable & ((off - _ANGLE) * norm(leg) > np.pi * blur)
        if wrong.any():
            path = wrong.argmax()
            return _Fault(
                f"the {name} of path {path} is {np.degrees(off[path]):.0f}° off its route "
                f"({wrong.sum()} of {len(wrong)} paths are off)",
                "Angles and routes must list the paths in one order, in the scene's axes, and a "
                "route needs all its inner vertices.",
            )
    route = norm(first) + inner.sum(axis=1) + norm(last) * (counts > 0)
    room = _LENGTH_SHARE * route + (counts + 1) * blur
    # Tracers report diffuse vertices that miss the delay by up to a tenth.
    wrong = usable & (np.abs(story.length - route) > room + 0.5 * route * story.diffuse)
    if wrong.any():
        path = wrong.argmax()
        return _Fault(
            f"the delay of path {path} is that of {story.length[path]:.6g} m, but its route is "
            f"{route[path]:.6g} m long ({wrong.sum()} of {len(wrong)} paths differ)",
            "Delays and routes must list the paths in one order, and a route needs all its inner "
            "vertices.",
        )
    return None


def _fault_without_routes(story: Story) -> _Fault | None:
    """Only a path as short as the straight line has directions that can be checked."""
    distance, blur = story.distance, story.blur
    excess = story.length - distance
    direct = excess < _DIRECT_SHARE * distance + blur
    if not direct.any():
        ratio = story.length.min() / distance if distance else 0.0
        if ratio < 990:
            return None
        text = f"the shortest delay is that of {ratio:.4g} times the straight line"
        return _Fault(text, "", needs_a_cause=True)
    offs = _angle(np.array([story.departure, story.arrival]), story.legs)
    off = np.where(direct, offs.max(axis=0), np.inf)
    path = off.argmin()
    if (off[path] - _ANGLE) * distance <= np.pi * blur[path]:
        return None
    name = ("departure", "arrival")[offs[:, path].argmax()]
    return _Fault(
        f"path {path} has the delay of the straight line, but its {name} is "
        f"{np.degrees(off[path]):.0f}° off it",
        "Directions must be in the scene's axes, not the array's.",
        needs_a_cause=off[path] < _SHARP_TURN or excess[path] > _TOUCHING,
    )


def _mix_ups(story: Story) -> Iterator[tuple[str, Story]]:
    """Common mistakes, likeliest first, each with the story that undoing it would give."""
    out, back = story.departure, story.arrival

    def aimed(departure: np.ndarray, arrival: np.ndarray) -> Story:
        return replace(story, departure=departure, arrival=arrival)

    yield (
        "arrival is given along the direction of travel, but must point from the receiver back "
        "along the path",
        aimed(out, -back),
    )
    yield "departure points towards the transmitter, not away from it", aimed(-out, back)
    yield "departure and arrival are swapped", aimed(back, out)
    yield "tx and rx are swapped", replace(story, tx=story.rx, rx=story.tx)
    if story.vertices is not None and story.counts is not None:
        slots = np.maximum(story.counts[:, None] - 1 - np.arange(story.vertices.shape[1]), 0)
        turned = np.take_along_axis(story.vertices, slots[..., None], axis=1)
        yield (
            "the routes' vertices are reversed, and must run from the transmitter to the receiver",
            replace(story, vertices=turned),
        )
    zenith, azimuth = zenith_azimuth(np.array([out, back]))
    # Read as a zenith, a negative elevation looks like a positive one that faces the other way.
    up, down = (
        direction(np.pi / 2 - zenith, azimuth),
        direction(np.pi / 2 + zenith, azimuth + np.pi),
    )
    is_up = _angle(up, story.legs) <= _angle(down, story.legs)
    yield (
        "elevation (from the horizon) and zenith (from above) are confused",
        aimed(*np.where(is_up[..., None], up, down)),
    )
    readings = {
        "the sign of the elevation is reversed": (np.pi - zenith, azimuth),
        "azimuths run clockwise, not from +x towards +y": (zenith, -azimuth),
        "azimuths are compass bearings, not from +x towards +y": (zenith, np.pi / 2 - azimuth),
        "each pair of angles has its azimuth first": (azimuth, zenith),
        "angles in radians were converted from degrees again": (
            np.degrees(zenith),
            np.degrees(azimuth),
        ),
    }
    for cause, angles in readings.items():
        yield cause, aimed(*direction(*angles))
    yield "departure and arrival both point the opposite way", aimed(-out, -back)


def _wrong_units(story: Story) -> list[str]:
    """A unit that makes the delays fit the routes or, without routes, the straight line."""

    def fits(factor: float) -> bool:
        # Scaling up, never down, keeps the differences above the room for rounding.
        vertices = None if story.vertices is None else story.vertices * max(factor, 1)
        grown = replace(story, tx=story.tx * max(factor, 1), rx=story.rx * max(factor, 1))
        mended = replace(grown, vertices=vertices, length=story.length / min(factor, 1))
        if vertices is None and abs(mended.length.min() - mended.distance) > 0.01 * mended.distance:
            return False
        return _fault(mended) is None

    return [cause for factor, cause in _UNITS.items() if fits(factor)]


def _angle(directions: np.ndarray, legs: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.minimum(norm(directions - unit(legs)) / 2, 1))
