"""The ways to say where a dataset's receivers are."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ...formats.positions import COLUMNS
from ...optics.geometry import norm
from ..shared.settings import Section
from ..shared.units import Count, Duration, Length, Metres, Point, Speed, Whole

_MOST_RECEIVERS = 10**7


@dataclass(frozen=True)
class Users:
    positions: np.ndarray  # [n, 3], m
    orientations: np.ndarray  # [n, 3], rad
    velocities: np.ndarray  # [n, 3], m/s
    times: np.ndarray | None = None  # [n], s; on a track only

    @classmethod
    def of(cls, columns: dict[str, np.ndarray], orientation: tuple[float, float, float]) -> Self:
        """From some of `COLUMNS` and "time". `orientation` [degrees] fills in for missing ones."""
        table = np.tile([0.0, 0.0, 0.0, *orientation, 0.0, 0.0, 0.0], (len(columns["x"]), 1))
        for index, name in enumerate(COLUMNS):
            table[:, index] = columns.get(name, table[:, index])
        return cls(table[:, :3], np.radians(table[:, 3:6]), table[:, 6:], columns.get("time"))


def as_columns(points: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(COLUMNS[:3], points.T, strict=True))


def _ascending(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("x and y must each be [from, to]")
    return span


def _steps(length: float, step: float) -> int:
    """How many points `step` apart fit into `length`, or just too many."""
    return int(min(length / step + 1e-9, _MOST_RECEIVERS)) + 1


Span = Annotated[tuple[Metres, Metres], AfterValidator(_ascending)]


class Grid(Section):
    x: Span
    y: Span
    z: Metres
    spacing: Length

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if self.count > _MOST_RECEIVERS:
            raise ValueError(f"the grid has more than {_MOST_RECEIVERS:,} points")
        return self

    @property
    def count(self) -> int:
        return self._along(self.x) * self._along(self.y)

    def _along(self, span: tuple[float, float]) -> int:
        return _steps(span[1] - span[0], self.spacing)

    def points(self) -> np.ndarray:
        """[n, 3] in m, with x running fastest."""
        x, y = np.meshgrid(
            *(s[0] + self.spacing * np.arange(self._along(s)) for s in (self.x, self.y))
        )
        return np.column_stack([x.ravel(), y.ravel(), np.full(x.size, self.z)])


class Outdoors(Section):
    """Users on open ground: in a rectangle, or within a level `distance` of any transmitter."""

    count: Annotated[Count, Field(le=_MOST_RECEIVERS)]
    seed: Whole = 0
    height: Length = 1.5
    x: Span | None = None
    y: Span | None = None
    distance: Length | None = None

    @model_validator(mode="after")
    def _one_area(self) -> Self:
        if not (self.x is None) == (self.y is None) == (self.distance is not None):
            raise ValueError("give either x and y, or distance")
        return self

    def propose(self, centres: np.ndarray, random: np.random.Generator, most: int) -> np.ndarray:
        """Uniform points [n, 2] in the area, around transmitters at `centres` [k, 2] in m."""
        if self.distance is None:
            low, high = np.array([self.x, self.y]).T
            return random.uniform(low, high, (most, 2))
        disc, (area, turn) = random.integers(len(centres), size=most), random.random((2, most))
        offset = self.distance * np.sqrt(area) * np.exp(2j * np.pi * turn)
        points = centres[disc] + np.column_stack([offset.real, offset.imag])
        # Where discs overlap, only the first one's points count, or they would be denser there.
        covering = np.linalg.norm(points[:, None] - centres, axis=2) <= self.distance
        return points[covering.argmax(axis=1) == disc]


class Track(Section):
    """One receiver that goes straight from waypoint to waypoint, sampled every `interval`."""

    waypoints: Annotated[list[Point], Field(min_length=2)]
    speed: Speed
    interval: Duration
    heading: bool = False

    @model_validator(mode="after")
    def _sensible(self) -> Self:
        if not len(self._legs()[0]):
            raise ValueError("the waypoints are all the same point")
        if self.count > _MOST_RECEIVERS:
            raise ValueError(f"the track has more than {_MOST_RECEIVERS:,} samples")
        return self

    @property
    def count(self) -> int:
        return _steps(float(norm(self._legs()[1]).sum()) / self.speed, self.interval)

    def _legs(self) -> tuple[np.ndarray, np.ndarray]:
        """Starts and steps [legs, 3] in m."""
        points = np.array(self.waypoints)
        steps = np.diff(points, axis=0)
        return points[:-1][norm(steps) > 0], steps[norm(steps) > 0]

    def columns(self, yaw: float) -> dict[str, np.ndarray]:
        """The samples, for `Users.of`. With `heading`, `yaw` [degrees] is from the way ahead."""
        starts, steps = self._legs()
        lengths, times = norm(steps), self.interval * np.arange(self.count)
        behind, gone = np.cumsum(lengths) - lengths, self.speed * times
        # A sample on a waypoint belongs to the next leg, however it was rounded.
        leg = np.searchsorted(behind, gone + 1e-9) - 1
        ways = (steps / lengths[:, None])[leg]
        return {
            **as_columns(starts[leg] + ways * (gone - behind[leg])[:, None]),
            **dict(zip(COLUMNS[6:], self.speed * ways.T, strict=True)),
            "yaw": yaw + self.heading * np.degrees(np.arctan2(ways[:, 1], ways[:, 0])),
            "time": times,
        }
