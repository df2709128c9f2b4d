"""Wireless InSite's paths as links, from its *.paths.*.p2m files or the paper's authors' CSV files.

Both hold the same records. A .p2m file lists them receiver by receiver, and a CSV file has one link
in each row.
"""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float64
from scipy.constants import speed_of_light

from ..optics.geometry import Point, norm
from ..optics.link import Link, Route
from .text import as_count, make_error, parse_number, read_text

_UNKNOWN_POSITION = np.full(3, np.nan)
SPEED_IN_AIR = 2.996955055081703e8  # m/s, as InSite has it
# A speed further from c than this share shows a wrong unit. Any value would do between the 0.07% of
# rounding c to 3e8 m/s and the 9% of the nearest unit, the yard.
_WRONG_UNIT = 0.01
_AUTHORS_POWER_DBM = 23.0
_KEY_COLUMN = re.compile(r"paths[_ ]number", re.IGNORECASE)  # All the authors' files have it.


def read_insite(path: Path, frequency: float, tx_power_dbm: float | None) -> list[Link]:
    """Return the links of a file in either layout. `read_paths` describes the arguments."""
    text = read_text(path, legacy_ok=True)
    is_csv = _KEY_COLUMN.search(text)
    if tx_power_dbm is None:
        tx_power_dbm = _AUTHORS_POWER_DBM if is_csv else 0.0
    read = _read_csv if is_csv else _read_p2m
    return read(path, text, frequency, 1e-3 * 10 ** (tx_power_dbm / 10))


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


def _parse_interactions(description: str) -> list[str]:
    """Return the inner codes of a description such as Tx-R-D-Rx."""
    codes = [code.strip() for code in description.strip().split("-")]
    ends = [codes[0].lower(), codes[-1].lower()]
    if ends != ["tx", "rx"] or not all(codes):
        raise ValueError(f"expected interactions such as Tx-R-Rx, not {description[:40]!r}")
    return codes[1:-1]


def _make_link(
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


def _read_p2m(path: Path, text: str, frequency: float, tx_power: float) -> list[Link]:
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
    tx = records[0].points[0] if records else _UNKNOWN_POSITION
    links = []
    for line, receiver in receivers:
        start, end = receiver[0].points[[0, -1]] if receiver else (tx, _UNKNOWN_POSITION)
        try:
            links.append(_make_link(receiver, start, end, frequency, speed, tx_power))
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
    codes = _parse_interactions("".join(lines.read_fields("the path's interactions")))
    if len(codes) != bounces:
        raise ValueError(f"these are {len(codes)} interactions, but the path has {bounces:g}")
    points = np.array([lines.read_numbers("a vertex", 3) for _ in range(len(codes) + 2)])
    power = 1e-3 * 10 ** (dbm / 10)
    angles = (rx_zenith, rx_azimuth), (tx_zenith, tx_azimuth)
    return PathRecord(power, phase[0] if phase else None, delay, *angles, codes, points)


def _measure_speed(records: list[PathRecord]) -> float:
    """Return the tracer's speed of light [m/s], which differs between its versions.

    Diffuse paths are left out, since their vertices do not add up to their delay.
    """
    usable = [path for path in records if path.delay and "DS" not in path.interactions]
    speeds = [norm(np.diff(path.points, axis=0)).sum() / path.delay for path in usable]
    speed = float(np.median(speeds)) if speeds else speed_of_light
    if abs(speed / speed_of_light - 1) > _WRONG_UNIT:
        raise ValueError(
            f"routes and delays imply a speed of {speed:.4g} m/s. Coordinates must be in metres."
        )
    return speed


class _Row(dict[str, str]):
    """One link's cells, by the names of their columns."""

    def read_text(self, column: str) -> str:
        if not self.get(column):
            raise ValueError(f"the column {column} is empty or missing. Is the file cut off?")
        return self[column]

    def read_number(self, column: str) -> float:
        text = self.read_text(column)
        try:
            # No value in these files reaches 1000, so a comma cannot be grouping digits.
            return parse_number(text, decimal_comma="," in text)
        except ValueError as error:
            raise ValueError(f"in the column {column or 'of indices'}, {error}") from None

    def read_angles(self, prefix: str) -> tuple[float, float]:
        return self.read_number(f"{prefix}1"), self.read_number(f"{prefix}2")

    def read_points(self, column: str) -> Float64[np.ndarray, "points 3"]:
        """Return every bracketed triple in a printed NumPy array or dictionary of arrays."""
        groups = re.findall(r"\[([^\[\]()]*)\]", self.read_text(column))
        triples = [group.replace(",", " ").split() for group in groups]
        if not triples or any(len(triple) != 3 for triple in triples):
            raise ValueError(f"the column {column} must hold points such as [1.0 2.0 3.0]")
        return np.array([[parse_number(value) for value in triple] for triple in triples])

    def read_position(self, column: str, required: bool) -> Float64[np.ndarray, "3"]:
        return self.read_points(column)[0] if required or self.get(column) else _UNKNOWN_POSITION

    def read_path(self, n: int) -> PathRecord:
        """Read the columns of the path `n`, counted from 1."""
        return PathRecord(
            power=self.read_number(f"{n}_srcvdpower"),
            phase=self.read_number(f"{n}_phase"),
            delay=self.read_number(f"{n}_arrival_time"),
            arrival=self.read_angles(f"{n}_arrival_angle"),
            departure=self.read_angles(f"{n}_departure_angle"),
            interactions=_parse_interactions(self.read_text(f"{n}_interactions_list")),
            points=self.read_points(f"{n}_interactions"),
        )


def _read_csv(path: Path, text: str, frequency: float, tx_power: float) -> list[Link]:
    """Return one link for each row, with gains relative to `tx_power` [W]."""
    links = []
    for line, row in _split_rows(path, text):
        try:
            total = row.read_number("paths_number") if row["paths_number"] else 0
            records = [row.read_path(n + 1) for n in range(as_count(total, "paths_number"))]
            if row.get(f"{len(records) + 1}_arrival_time"):
                raise ValueError(f"the row has more paths than its paths_number, {total:g}")
            first_column = next(iter(row))
            if not records and row[first_column]:
                # A stray line of text must not pass for an outage.
                row.read_number(first_column)
            tx = row.read_position("tx_coordinates", required=bool(records))
            rx = row.read_position("rx_coordinates", required=bool(records))
            links.append(_make_link(records, tx, rx, frequency, SPEED_IN_AIR, tx_power))
        except ValueError as error:
            raise make_error(path, line, str(error)) from None
    if not links:
        raise make_error(path, text.rstrip().count("\n") + 1, "there are no rows. Is it cut off?")
    return links


def _split_rows(path: Path, text: str) -> Iterator[tuple[int, _Row]]:
    """Yield each row, with the number of its line."""
    lines = text.split("\n")
    start = next(index for index, line in enumerate(lines) if _KEY_COLUMN.search(line))
    delimiter = max(",;\t|", key=lines[start].count)
    body = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = [re.sub(r"\s+", "_", name.strip().lower()) for name in next(reader)]
        named = [name for name in header if name]
        if "paths_number" not in named or len(set(named)) < len(named):
            cause = "the header must name paths_number, and no column twice"
            raise make_error(path, start + 1, cause)
        for row in reader:
            line = start + reader.line_num
            cells = [cell.strip() for cell in row]
            # An outage is a row with only its index. Without an index column, it is all empty.
            if not any(cells) and (header[0] == "" or len(cells) < len(header)):
                continue
            if any(cells[len(header) :]):
                raise make_error(path, line, f"there are more cells than the {len(header)} columns")
            if len(cells) < len(header) and line == len(lines):
                raise make_error(path, line, "the row stops short. Is the file cut off?")
            yield line, _Row(zip(header, cells + [""] * len(header), strict=False))
    except csv.Error as error:
        raise make_error(path, start + reader.line_num, f"{error}. Is the file cut off?") from None
