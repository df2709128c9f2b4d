"""Wireless InSite's paths, the links that they form, and its *.paths.*.p2m files.

The CSV files of the paper's authors hold the same paths in another layout: see `authors_csv`.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float64
from scipy.constants import speed_of_light

from ..optics.geometry import Point, norm
from ..optics.link import Link, Route
from .text import as_count, make_error, parse_number

UNKNOWN_POSITION = np.full(3, np.nan)
SPEED_IN_AIR = 2.996955055081703e8  # m/s, as InSite has it


@dataclass(frozen=True)
class PathRecord:
    """One path, in the file's own units but for its power."""

    power: float  # W
    phase: float | None  # degrees
    delay: float  # s
    arrival: tuple[float, float]  # zenith and azimuth, degrees
    departure: tuple[float, float]
    interactions: list[str]  # Without Tx and Rx.
    points: Float64[np.ndarray, "points 3"]  # m, with both ends

    def __post_init__(self) -> None:
        if self.power < 0:
            raise ValueError(f"a power of {self.power:g} W is negative")
        if not 0 <= self.delay < 1:
            raise ValueError(f"{self.delay:g} is not a delay in seconds")
        for zenith, azimuth in (self.arrival, self.departure):
            if not 0 <= zenith <= 180 or abs(azimuth) > 360:
                raise ValueError(f"{zenith:g}, {azimuth:g} is not a zenith and azimuth in degrees")
        if len(self.points) != len(self.interactions) + 2:
            count = len(self.points)
            raise ValueError(f"{count} vertices do not fit {len(self.interactions)} interactions")


def parse_interactions(description: str) -> list[str]:
    """Return the inner codes of a description such as Tx-R-D-Rx."""
    codes = [code.strip() for code in description.strip().split("-")]
    ends = [codes[0].lower(), codes[-1].lower()]
    if ends != ["tx", "rx"] or not all(codes):
        raise ValueError(f"expected interactions such as Tx-R-Rx, not {description[:40]!r}")
    return codes[1:-1]


def make_link(
    records: list[PathRecord], tx: Point, rx: Point, frequency: float, speed: float, tx_power: float
) -> Link:
    """Return the link of `records`, with gains relative to `tx_power` [W].

    The zero-length direct path of a monostatic link is left out.
    """
    records = [record for record in records if record.delay > 0]
    phases = np.radians([record.phase or 0.0 for record in records])
    return Link.from_zenith_azimuth(
        tx=tx,
        rx=rx,
        frequency=frequency,
        gain=np.sqrt([record.power / tx_power for record in records]) * np.exp(1j * phases),
        delay=[record.delay for record in records],
        departure=np.radians([record.departure for record in records]),
        arrival=np.radians([record.arrival for record in records]),
        routes=[Route(record.interactions, record.points[1:-1]) for record in records],
        speed=speed,
        has_phases=all(record.phase is not None for record in records),
    )


class _Lines:
    """The data lines of a file, as fields, whatever a spreadsheet put between them."""

    def __init__(self, text: str) -> None:
        lines = enumerate((line.replace('"', "").strip() for line in text.split("\n")), start=1)
        data = {row: line for row, line in lines if line.strip(",; \t") and line[0] != "#"}
        body = "\n".join(data.values())
        self.decimal_comma = "." not in body and bool(re.search(r"\d,\d", body))
        self._separators = re.compile(r"[\s;]+" if self.decimal_comma else r"[\s;,]+")
        self.unread = list(data.items())[::-1]  # The next line is the last.
        self.line = 1  # The number of the line last read.

    def read_fields(self, what: str) -> list[str]:
        """Return the next line's fields. `what` names them if the file has ended."""
        if not self.unread:
            raise ValueError(f"the file ends here, before {what}. Is it cut off?")
        self.line, text = self.unread.pop()
        return self._separators.split(text.strip(",; \t"))

    def read_numbers(self, what: str, *sizes: int) -> list[float]:
        """Return the next line's numbers, whose count must be one of `sizes`."""
        fields = self.read_fields(what)
        if len(fields) not in sizes:
            raise ValueError(
                f"expected {what} in {' or '.join(map(str, sizes))} field(s), not "
                f"{' '.join(fields)[:60]!r}. Is this a complete InSite *.paths.*.p2m file?"
            )
        return [parse_number(field, decimal_comma=self.decimal_comma) for field in fields]


def read_insite(path: Path, text: str, frequency: float, tx_power: float) -> list[Link]:
    """Return one link for each receiver, with gains relative to `tx_power` [W]."""
    lines = _Lines(text)
    try:
        what = "the number of receivers"
        total = as_count(lines.read_numbers(what, 1)[0], what)
        receivers = [_read_receiver(lines) for _ in range(total)]
        if lines.unread:
            lines.read_fields("")
            raise ValueError(f"there is more here than the {total} receivers announced")
        records = [record for _, receiver in receivers for record in receiver]
        speed = _measure_speed(records)
    except ValueError as error:
        raise make_error(path, lines.line, str(error)) from None
    tx = records[0].points[0] if records else UNKNOWN_POSITION
    links = []
    for line, receiver in receivers:
        start, end = receiver[0].points[[0, -1]] if receiver else (tx, UNKNOWN_POSITION)
        try:
            links.append(make_link(receiver, start, end, frequency, speed, tx_power))
        except ValueError as error:
            raise make_error(path, line, str(error)) from None
    return links


def _read_receiver(lines: _Lines) -> tuple[int, list[PathRecord]]:
    """Return the number of the next receiver's first line, and its paths."""
    _, num_paths = lines.read_numbers("a receiver's number and its count of paths", 2)
    first_line = lines.line
    if num_paths:
        lines.read_numbers("the receiver's power, mean delay and delay spread", 3)
    records: list[PathRecord] = []
    for _ in range(as_count(num_paths, "the count of paths")):
        record = _read_path(lines)
        if records and not np.allclose(record.points[[0, -1]], records[0].points[[0, -1]], 1e-6):
            raise ValueError("this path's ends are not those of the receiver's first path")
        if records and (record.phase is None) != (records[0].phase is None):
            raise ValueError("only some of this receiver's paths have a phase")
        records.append(record)
    return first_line, records


def _read_path(lines: _Lines) -> PathRecord:
    """Read a path's summary, its interactions and its vertices. The phase may be missing."""
    summary = lines.read_numbers("a path's summary", 8, 9)
    _, bounces, dbm, *phase, delay, rx_zenith, rx_azimuth, tx_zenith, tx_azimuth = summary
    if dbm > 300:
        raise ValueError(f"{dbm:g} is not a power in dBm")
    codes = parse_interactions("".join(lines.read_fields("the path's interactions")))
    if len(codes) != bounces:
        raise ValueError(f"these are {len(codes)} interactions, but the path has {bounces:g}")
    points = np.array([lines.read_numbers("a vertex", 3) for _ in range(len(codes) + 2)])
    power = 1e-3 * 10 ** (dbm / 10)
    angles = (rx_zenith, rx_azimuth), (tx_zenith, tx_azimuth)
    return PathRecord(power, phase[0] if phase else None, delay, *angles, codes, points)


def _measure_speed(records: list[PathRecord]) -> float:
    """Return the tracer's speed of light [m/s], which differs between its versions."""
    # Diffuse vertices do not add up to their delay.
    usable = [path for path in records if path.delay and "DS" not in path.interactions]
    speeds = [norm(np.diff(path.points, axis=0)).sum() / path.delay for path in usable]
    speed = float(np.median(speeds)) if speeds else speed_of_light
    if abs(speed / speed_of_light - 1) > 0.01:
        raise ValueError(
            f"routes and delays imply a speed of {speed:.4g} m/s. Coordinates must be in metres."
        )
    return speed
