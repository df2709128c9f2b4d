"""What any ray tracer reports for one pair of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Complex128, Float64
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from . import checks
from .consistency import LinkGeometry, require_consistent
from .geometry import PathVectors, direction, norm, unit


@dataclass(frozen=True, eq=False)
class Route:
    """The vertices that a path meets between its ends, as in the paper's equation path_sequence.

    A direct path has `Route([], [])`.

    Args:
        interactions: A code for what happens at each vertex, as Wireless InSite writes them: "R"
            is a reflection, "D" or "d" a diffraction, "DS" diffuse scattering, "T" a transmission,
            and "F" or "X" foliage.
        vertices: Their positions [m], shape [vertices, 3], in order from the transmitter to the
            receiver. The ends themselves are left out.
    """

    interactions: Sequence[str]
    vertices: Float64[np.ndarray, "vertices 3"]

    def __post_init__(self) -> None:
        codes = tuple(self.interactions)
        vertices = checks.as_finite("A route's vertices", self.vertices, len(codes), 3)
        vars(self).update(interactions=codes, vertices=vertices)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Link:
    """The paths between one transmitter point and one receiver point.

    These are the paper's plane wave parameters (equation param_pwa), with each path's route if the
    tracer gives it. `fit_routes` and `fit_displaced` turn them into a `ReflectionModel`. Arrays may
    be given as lists or as any library's tensors, and are kept as NumPy arrays of the same names.
    `len(link)` is the number of paths.

    Args:
        tx: The transmitter's position [m], shape [3]. It may be NaN only if there are no paths.
        rx: The same for the receiver.
        frequency: The carrier [Hz].
        gain: Complex amplitudes at the carrier, propagation phase included, shape [paths].
        delay: Absolute delays τ [s], shape [paths].
        departure: Unit vectors from the transmitter along each path, shape [paths, 3].
        arrival: Unit vectors from the receiver back along each path, shape [paths, 3].
        routes: One `Route` per path, or None if the tracer gives none.
        speed: The tracer's speed of light c [m/s].
        has_phases: False if the tracer gave magnitudes only.

    Raises:
        ValueError: If positions, delays, directions and routes contradict each other. The message
            names the likely mix-up.
    """

    tx: Float64[np.ndarray, "3"]
    rx: Float64[np.ndarray, "3"]
    frequency: float
    gain: Complex128[np.ndarray, " paths"]
    delay: Float64[np.ndarray, " paths"]
    departure: Float64[np.ndarray, "paths 3"]
    arrival: Float64[np.ndarray, "paths 3"]
    routes: Sequence[Route] | None = None
    speed: float = speed_of_light
    has_phases: bool = True

    def __post_init__(self) -> None:
        """Check the fields, and store them by way of the dictionary, as the class is frozen."""
        fields = vars(self)
        fields["gain"] = checks.as_finite("gain", self.gain, None, dtype=complex)
        fields["delay"] = checks.as_finite("delay", self.delay, len(self))
        fields["frequency"] = checks.as_carrier(self.frequency)
        fields["speed"] = checks.as_positive("speed", self.speed)
        for name in ("tx", "rx"):
            fields[name] = checks.as_array(name, fields[name], 3)
            checks.as_finite(name, fields[name] if len(self) else np.nan_to_num(fields[name]), 3)
        for name in ("departure", "arrival"):
            vectors = checks.as_finite(name, fields[name], len(self), 3)
            # This admits components that were rounded to three decimals.
            if (np.abs(norm(vectors) - 1) > 1e-3).any():
                raise ValueError(f"{name} must hold unit vectors")
            fields[name] = unit(vectors)
        if (self.delay <= 0).any():
            raise ValueError(
                "Delays must be positive. Leave out absent paths, and do not count delays from "
                "the first path."
            )
        if (self.delay > 1).any():
            raise ValueError(f"Delays are in seconds, but one is {self.delay.max():g}")
        if self.routes is not None:
            if len(self.routes) != len(self):
                raise ValueError(f"There are {len(self)} paths but {len(self.routes)} routes")
            fields["routes"] = tuple(self.routes)
        if len(self):
            directions = np.array([self.departure, self.arrival])
            routes = [route.vertices for route in self.routes or ()]
            is_diffuse = np.array(["DS" in route.interactions for route in self.routes or ()])
            geometry = LinkGeometry(self.tx, self.rx, self.length, directions, routes, is_diffuse)
            require_consistent(geometry)

    @classmethod
    def from_zenith_azimuth(cls, *, departure: ArrayLike, arrival: ArrayLike, **rest: Any) -> Self:
        """Make a link from angles as Sionna gives them.

        The zenith is measured from +z, and the azimuth from +x towards +y.

        Args:
            departure: Each path's (zenith, azimuth) at the transmitter [rad], shape [paths, 2].
            arrival: The same at the receiver, looking back along the path.
            **rest: The other arguments of `Link`.

        Returns:
            The link, with its directions as unit vectors.
        """
        departure = _read_angles("departure", departure, "zenith")
        arrival = _read_angles("arrival", arrival, "zenith")
        return cls(departure=departure, arrival=arrival, **rest)

    @classmethod
    def from_elevation_azimuth(
        cls, *, departure: ArrayLike, arrival: ArrayLike, **rest: Any
    ) -> Self:
        """Make a link from the paper's angles (θ, φ) of its equation usph.

        The elevation θ rises from the horizon, and the azimuth φ runs from +x towards +y.

        Args:
            departure: Each path's (elevation, azimuth) at the transmitter [rad], shape [paths, 2].
            arrival: The same at the receiver, looking back along the path.
            **rest: The other arguments of `Link`.

        Returns:
            The link, with its directions as unit vectors.
        """
        departure = _read_angles("departure", departure, "elevation")
        arrival = _read_angles("arrival", arrival, "elevation")
        return cls(departure=departure, arrival=arrival, **rest)

    def __len__(self) -> int:
        return len(self.gain)

    def __repr__(self) -> str:
        ends = f"tx={self.tx.tolist()}, rx={self.rx.tolist()}"
        phases = "" if self.has_phases else ", phases missing"
        return f"Link({len(self)} paths, {self.frequency / 1e9:g} GHz, {ends}{phases})"

    @property
    def length(self) -> Float64[np.ndarray, " paths"]:
        """The path lengths cτ [m], shape [paths]."""
        return self.delay * self.speed


def _read_angles(name: str, angles: ArrayLike, convention: str) -> PathVectors:
    """Turn pairs of a "zenith" or "elevation" and an azimuth [rad] into unit vectors."""
    tilt, azimuth = checks.as_finite(name, angles, None, 2).T
    zenith = tilt if convention == "zenith" else np.pi / 2 - tilt
    # The limits are π/2 and 2π, with room for rounding.
    if (np.abs(zenith - np.pi / 2) > np.pi / 2 + 1e-6).any() or (np.abs(azimuth) > 6.3).any():
        other = "elevation" if convention == "zenith" else "zenith"
        in_degrees = max(np.abs(tilt).max(), np.abs(azimuth).max()) > 6.3
        cause = "are they in degrees" if in_degrees else f"is it the {other}, or the azimuth first"
        raise ValueError(f"{name} is out of range for ({convention}, azimuth) in radians: {cause}?")
    return direction(zenith, azimuth)
