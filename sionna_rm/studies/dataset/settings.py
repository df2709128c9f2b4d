"""The keys of a dataset's study file, with the grid, draw or track that places its receivers."""

import re
from dataclasses import dataclass, replace
from math import prod
from typing import Annotated, Self

import numpy as np
from jaxtyping import Float64, Int
from numpy.random import Generator
from pydantic import AfterValidator, Field, TypeAdapter, ValidationError, model_validator

from ...formats.dataset_file import Layout
from ...formats.positions import COLUMNS
from ...optics.geometry import norm
from ..jobs import Json
from ..shared import units
from ..shared.settings import Array, ArrayStudy, DataFile, ModelName, Section, name_device
from ..shared.units import Count, Length, Metres, Orientation, Point
from .labels import count_label_bytes

Vectors = Float64[np.ndarray, "points 3"]
GroundPoints = Float64[np.ndarray, "points 2"]  # (x, y), m
Columns = dict[str, Float64[np.ndarray, " receivers"]]  # Some of `COLUMNS`, and "time".
# Their positions alone take 240 MB. Heuristic: a larger limit lets a slip of a unit fill the
# memory, and a smaller one refuses real studies.
_MOST_USERS = 10**7
_SOURCES = ("receivers", "positions", "grid", "outdoors", "track")
# Fixed, not taken from the free memory, so that a run that goes on has the same jobs. Heuristics:
# larger jobs share more of their set-up, but lose more work when a run stops.
_BYTES_PER_JOB = 2**27
_MOST_LINKS_PER_JOB = 4096


@dataclass(frozen=True)
class Users:
    """The pose and motion of every receiver."""

    positions: Vectors  # m
    orientations: Vectors  # rad
    velocities: Vectors  # m/s
    times: Float64[np.ndarray, " points"] | None = None  # s, on a track only

    @classmethod
    def from_columns(cls, columns: Columns, orientation: tuple[float, float, float]) -> Self:
        """Missing angles are those of `orientation` [deg], and missing velocities are zero."""
        table = np.tile([0.0, 0.0, 0.0, *orientation, 0.0, 0.0, 0.0], (len(columns["x"]), 1))
        for index, name in enumerate(COLUMNS):
            table[:, index] = columns.get(name, table[:, index])
        return cls(table[:, :3], np.radians(table[:, 3:6]), table[:, 6:], columns.get("time"))

    def __getitem__(self, rows: slice) -> "Users":
        times = None if self.times is None else self.times[rows]
        return Users(self.positions[rows], self.orientations[rows], self.velocities[rows], times)


def split_coordinates(points: Vectors) -> Columns:
    """The columns x, y and z."""
    return dict(zip(COLUMNS[:3], points.T, strict=True))


def _check_ascending(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("x and y must each be [from, to]")
    return span


def _count_points(length: float, step: float) -> int:
    """How many points `step` apart fit into `length`, or just too many."""
    return int(min(length / step + 1e-9, _MOST_USERS)) + 1


Span = Annotated[tuple[Metres, Metres], AfterValidator(_check_ascending)]


class Grid(Section):
    """Receivers `spacing` apart in a level rectangle at the height `z`."""

    x: Span
    y: Span
    z: Metres
    spacing: Length

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if self.count > _MOST_USERS:
            raise ValueError(f"the grid has more than {_MOST_USERS:,} points")
        return self

    @property
    def count(self) -> int:
        return prod(_count_points(end - start, self.spacing) for start, end in (self.x, self.y))

    def _list_coordinates(self, start: float, end: float) -> Float64[np.ndarray, " points"]:
        return start + self.spacing * np.arange(_count_points(end - start, self.spacing))

    def list_points(self) -> Vectors:
        """The positions [m], with x running fastest."""
        x, y = np.meshgrid(self._list_coordinates(*self.x), self._list_coordinates(*self.y))
        return np.column_stack([x.ravel(), y.ravel(), np.full(x.size, self.z)])


class Outdoors(Section):
    """Users on open ground: in a rectangle, or within a level `distance` of any transmitter."""

    count: Annotated[Count, Field(le=_MOST_USERS)]
    seed: units.Whole = 0
    height: Length = 1.5
    x: Span | None = None
    y: Span | None = None
    distance: Length | None = None

    @model_validator(mode="after")
    def _check_area(self) -> Self:
        if not (self.x is None) == (self.y is None) == (self.distance is not None):
            raise ValueError("give either x and y, or distance")
        return self

    def propose(self, centres: GroundPoints, random: Generator, most: int) -> GroundPoints:
        """Up to `most` uniform points in the area, given the transmitters' `centres`."""
        if self.distance is None:
            low, high = np.array([self.x, self.y]).T
            return random.uniform(low, high, (most, 2))
        disc = random.integers(len(centres), size=most)
        area, turn = random.random((2, most))
        offset = self.distance * np.sqrt(area) * np.exp(2j * np.pi * turn)
        points = centres[disc] + np.column_stack([offset.real, offset.imag])
        # Where discs overlap, only the first one's points count, or they would be denser there.
        covering = np.linalg.norm(points[:, None] - centres, axis=2) <= self.distance
        return points[covering.argmax(axis=1) == disc]


class Track(Section):
    """One receiver that goes straight from waypoint to waypoint, sampled every `interval`."""

    waypoints: Annotated[list[Point], Field(min_length=2)]
    speed: units.Speed
    interval: units.Duration
    heading: bool = False

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if not norm(np.diff(self.waypoints, axis=0)).any():
            raise ValueError("the waypoints are all the same point")
        if self.count > _MOST_USERS:
            raise ValueError(f"the track has more than {_MOST_USERS:,} samples")
        return self

    @property
    def count(self) -> int:
        _, steps = self._list_legs()
        return _count_points(float(norm(steps).sum()) / self.speed, self.interval)

    def _list_legs(self) -> tuple[Vectors, Vectors]:
        """The start of each leg that has a length, and the step [m] to its end."""
        points = np.array(self.waypoints)
        steps = np.diff(points, axis=0)
        return points[:-1][norm(steps) > 0], steps[norm(steps) > 0]

    def sample(self, yaw: float) -> Columns:
        """The receiver at each time. With `heading`, `yaw` [deg] counts from the way ahead."""
        starts, steps = self._list_legs()
        lengths = norm(steps)
        before_leg = np.cumsum(lengths) - lengths
        times = self.interval * np.arange(self.count)
        travelled = self.speed * times
        # A sample on a waypoint belongs to the next leg, however it was rounded.
        leg = np.searchsorted(before_leg, travelled + 1e-9) - 1
        ahead = (steps / lengths[:, None])[leg]
        return {
            **split_coordinates(starts[leg] + ahead * (travelled - before_leg[leg])[:, None]),
            **dict(zip(COLUMNS[6:], self.speed * ahead.T, strict=True)),
            "yaw": yaw + self.heading * np.degrees(np.arctan2(ahead[:, 1], ahead[:, 0])),
            "time": times,
        }


def _list_names(end: str, count: int) -> str:
    first, last = name_device(end, 0), name_device(end, count - 1)
    return first if count == 1 else f"{first}, {f'{name_device(end, 1)} to ' * (count > 2)}{last}"


class Transmitter(Section):
    """One of several transmitters. They are called "tx", "tx-1", "tx-2" and so on."""

    position: Point
    orientation: Orientation = (0.0, 0.0, 0.0)


Transmitters = Annotated[list[Transmitter], Field(min_length=1)]


class DatasetStudy(ArrayStudy):
    """The keys of `dataset`. Exactly one of `_SOURCES` says where the receivers are."""

    model: ModelName = "rm-rt"
    self_check: bool = True
    tx_orientation: Orientation = (0.0, 0.0, 0.0)
    transmitters: Transmitters | None = None
    rx_orientation: Orientation = (0.0, 0.0, 0.0)
    arrays: dict[str, Array] = Field(default_factory=dict)
    receivers: Annotated[list[Point], Field(min_length=1)] | None = None
    positions: DataFile | None = None
    grid: Grid | None = None
    outdoors: Outdoors | None = None
    track: Track | None = None
    bandwidth: units.Bandwidth
    subcarriers: Count
    receivers_per_job: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _copy_first_transmitter(cls, keys: Json) -> Json:
        """Set `tx` to the first transmitter, so that the stored settings describe `h`."""
        if keys.get("transmitters") is None:
            return keys
        if keys.keys() & {"tx", "tx_orientation"}:
            raise ValueError("give either tx and tx_orientation, or [[transmitters]]")
        try:
            first = TypeAdapter(Transmitters).validate_python(keys["transmitters"])[0]
        except ValidationError:
            # The field's own check reports it, with its place in the file.
            first = Transmitter(position=(0, 0, 0))
        return keys | {"tx": first.position, "tx_orientation": first.orientation}

    @model_validator(mode="after")
    def _check_receivers(self) -> Self:
        given = [name for name in _SOURCES if getattr(self, name) is not None]
        if len(given) != 1:
            both = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give one of {', '.join(_SOURCES)}{both}")
        self.require_room_for(self.subcarriers, len(self.all_transmitters))
        return self

    def check_array_names(self, receivers: int) -> None:
        """Raise ValueError unless `arrays` names only devices, given so many `receivers`."""
        counts = {"tx": len(self.all_transmitters), "rx": receivers}
        known = [
            name_device(end, k) for end in counts for k in self._find_owners(end) if k < counts[end]
        ]
        if unknown := [name for name in self.arrays if name not in known]:
            names = [_list_names(end, count) for end, count in counts.items()]
            raise ValueError(f"arrays names {unknown}, but the devices are {' and '.join(names)}")

    def _find_owners(self, end: str) -> dict[int, Array]:
        """The arrays that transmitters or receivers have of their own, by the devices' numbers."""
        matches = (re.fullmatch(rf"{end}(?:-([1-9]\d{{0,8}}))?", name) for name in self.arrays)
        return {int(match[1] or 0): self.arrays[match[0]] for match in matches if match}

    def list_arrays(self, end: str, devices: int) -> list[Array]:
        """The arrays that occur among so many "tx" or "rx" `devices`."""
        own = list(self._find_owners(end).values())
        return own if len(own) == devices else [*own, getattr(self, f"{end}_array")]

    def count_antennas(self, end: str, devices: int) -> Int[np.ndarray, " devices"]:
        """The number of antennas of each of so many "tx" or "rx" `devices`."""
        counts = np.full(devices, getattr(self, f"{end}_array").antennas)
        for number, array in self._find_owners(end).items():
            counts[number] = array.antennas
        return counts

    @property
    def offsets(self) -> Float64[np.ndarray, " subcarriers"]:
        """The subcarriers [Hz], as `sionna.rt.subcarrier_frequencies` spaces them."""
        count = self.subcarriers
        return (np.arange(count) - count // 2) * (self.bandwidth / count)

    @property
    def all_transmitters(self) -> list[Transmitter]:
        """The `transmitters`, or else the single one at `tx`."""
        return self.transmitters or [Transmitter(position=self.tx, orientation=self.tx_orientation)]

    def make_layout(self, receivers: int) -> Layout:
        """The sizes of a dataset with so many receivers."""
        transmitters = len(self.all_transmitters)
        rx = self.list_arrays("rx", receivers)
        tx = self.list_arrays("tx", transmitters)
        antennas = (max(array.antennas for array in arrays) for arrays in (rx, tx))
        counts = max(array.elements for array in rx), *antennas, self.subcarriers, transmitters
        return replace(Layout(receivers, *counts), label_bytes=count_label_bytes())

    @property
    def job_size(self) -> int:
        """Receivers per job."""
        bytes_per_link = 8 * prod(self.make_layout(_MOST_USERS).shape[1:])
        links = min(_MOST_LINKS_PER_JOB, _BYTES_PER_JOB // bytes_per_link)
        return self.receivers_per_job or max(1, links // len(self.all_transmitters))
