"""What any ray tracer reports for one pair of points."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from . import checks
from .consistency import Story, require_consistent
from .geometry import direction, norm, unit


@dataclass(frozen=True, eq=False)
class Route:
    """The inner vertices of a path, [n, 3] in m, with a code for what happens at each.

    Codes: R reflection; D or d diffraction; DS diffuse; T transmission; F and X foliage.
    """

    interactions: Sequence[str]
    vertices: np.ndarray

    def __post_init__(self) -> None:
        codes = tuple(self.interactions)
        vertices = checks.finite_array("A route's vertices", self.vertices, len(codes), 3)
        vars(self).update(interactions=codes, vertices=vertices)


@dataclass(frozen=True, eq=False, repr=False)
class Link:
    """The paths between one transmitter point and one receiver point.

    Positions, delays, directions and routes that contradict each other are refused.

    Attributes:
        tx, rx: Positions [m], shape [3]. They may be NaN only if there are no paths.
        frequency: Carrier [Hz].
        gain: Complex amplitudes at the carrier, propagation phase included, [paths].
        delay: [s], [paths].
        departure: Unit vectors from the transmitter along each path, [paths, 3].
        arrival: Unit vectors from the receiver back along each path, [paths, 3].
        routes: One `Route` per path, or None if the tracer gives none.
        speed: The tracer's speed of light [m/s].
        has_phases: False if the tracer gave magnitudes only.
    """

    _: KW_ONLY
    tx: np.ndarray
    rx: np.ndarray
    frequency: float
    gain: np.ndarray
    delay: np.ndarray
    departure: np.ndarray
    arrival: np.ndarray
    routes: Sequence[Route] | None = None
    speed: float = speed_of_light
    has_phases: bool = True

    def __post_init__(self) -> None:
        gain = checks.finite_array("gain", self.gain, None, dtype=complex)
        count = len(gain)
        clean: dict[str, Any] = {
            "gain": gain,
            "delay": checks.finite_array("delay", self.delay, count),
            "frequency": checks.carrier(self.frequency),
            "speed": checks.positive("speed", self.speed),
        }
        for name in ("tx", "rx"):
            position = checks.shaped_array(name, getattr(self, name), 3)
            checks.finite_array(name, position if count else np.nan_to_num(position), 3)
            clean[name] = position
        for name in ("departure", "arrival"):
            vectors = checks.finite_array(name, getattr(self, name), count, 3)
            if (np.abs(norm(vectors) - 1) > 1e-3).any():
                raise ValueError(f"{name} must hold unit vectors")
            clean[name] = unit(vectors)
        if (clean["delay"] <= 0).any():
            raise ValueError(
                "Delays must be positive. Leave out absent paths, and do not count delays from "
                "the first path."
            )
        if (clean["delay"] > 1).any():
            raise ValueError(f"Delays are in seconds, but one is {clean['delay'].max():g}")
        if self.routes is not None:
            clean["routes"] = tuple(self.routes)
            if len(self.routes) != count:
                raise ValueError(f"There are {count} paths but {len(self.routes)} routes")
        vars(self).update(clean)
        if count:
            story = Story(self.tx, self.rx, self.length, self.departure, self.arrival)
            if self.routes is not None:
                diffuse = ["DS" in route.interactions for route in self.routes]
                story = story.with_routes([route.vertices for route in self.routes], diffuse)
            require_consistent(story)

    @classmethod
    def from_zenith_azimuth(cls, *, departure: ArrayLike, arrival: ArrayLike, **rest: Any) -> Self:
        """A link whose directions are (zenith, azimuth) in rad, [paths, 2], as in Sionna."""
        return cls(
            departure=_directions("departure", departure, elevation=False),
            arrival=_directions("arrival", arrival, elevation=False),
            **rest,
        )

    @classmethod
    def from_elevation_azimuth(
        cls, *, departure: ArrayLike, arrival: ArrayLike, **rest: Any
    ) -> Self:
        """A link whose directions are (elevation, azimuth) in rad, [paths, 2], as in the paper."""
        return cls(
            departure=_directions("departure", departure, elevation=True),
            arrival=_directions("arrival", arrival, elevation=True),
            **rest,
        )

    def __len__(self) -> int:
        return len(self.gain)

    def __repr__(self) -> str:
        phases = "" if self.has_phases else ", phases missing"
        return (
            f"Link({len(self)} paths, {self.frequency / 1e9:g} GHz, "
            f"tx={self.tx.tolist()}, rx={self.rx.tolist()}{phases})"
        )

    @property
    def length(self) -> np.ndarray:
        """Path lengths [m], [paths]."""
        return self.delay * self.speed


def _directions(name: str, angles: ArrayLike, elevation: bool) -> np.ndarray:
    tilt, azimuth = checks.finite_array(name, angles, None, 2).T
    zenith = np.pi / 2 - tilt if elevation else tilt
    if (np.abs(zenith - np.pi / 2) > np.pi / 2 + 1e-6).any() or (np.abs(azimuth) > 6.3).any():
        convention = "elevation" if elevation else "zenith"
        other = "zenith" if elevation else "elevation"
        degrees = max(np.abs(tilt).max(), np.abs(azimuth).max()) > 6.3
        cause = "are they in degrees" if degrees else f"is it the {other}, or the azimuth first"
        raise ValueError(f"{name} is out of range for ({convention}, azimuth) in radians: {cause}?")
    return direction(zenith, azimuth)
