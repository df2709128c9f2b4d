"""Wireless InSite's *.paths.*.p2m files."""

import re
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from ..optics.link import Link
from .records import UNKNOWN_POSITION, PathRecord, interactions, make_link
from .text import count, number, problem


class _Lines:
    """The data lines of a file, as fields, whatever a spreadsheet put between them."""

    def __init__(self, text: str) -> None:
        lines = enumerate((line.replace('"', "").strip() for line in text.split("\n")), start=1)
        data = [(at, line) for at, line in lines if line.strip(",; \t") and line[0] != "#"]
        body = "\n".join(line for _, line in data)
        self.decimal_comma = "." not in body and bool(re.search(r"\d,\d", body))
        separators = r"[\s;]+" if self.decimal_comma else r"[\s;,]+"
        self._rest = [(at, re.split(separators, line.strip(",; \t"))) for at, line in data][::-1]
        self.line = 1

    def __bool__(self) -> bool:
        return bool(self._rest)

    def fields(self, what: str) -> list[str]:
        if not self._rest:
            raise ValueError(f"the file ends here, before {what}. Is it cut off?")
        self.line, fields = self._rest.pop()
        return fields

    def numbers(self, what: str, *sizes: int) -> list[float]:
        fields = self.fields(what)
        if len(fields) not in sizes:
            raise ValueError(
                f"expected {what} in {' or '.join(map(str, sizes))} field(s), not "
                f"{' '.join(fields)[:60]!r}. Is this a complete InSite *.paths.*.p2m file?"
            )
        return [number(field, decimal_comma=self.decimal_comma) for field in fields]


def read_insite(path: Path, text: str, frequency: float, tx_power: float) -> list[Link]:
    lines = _Lines(text)
    try:
        total = count(lines.numbers("the number of receivers", 1)[0], "the number of receivers")
        first_lines, receivers = [], []
        for _ in range(total):
            paths = lines.numbers("a receiver's number and its count of paths", 2)[1]
            first_lines.append(lines.line)
            receivers.append(_receiver(lines, paths))
        if lines:
            lines.fields("")
            raise ValueError(f"there is more here than the {total} receivers announced")
        records = [record for receiver in receivers for record in receiver]
        speed = _speed(records)
    except ValueError as error:
        raise problem(path, lines.line, str(error)) from None
    tx = records[0].points[0] if records else UNKNOWN_POSITION
    links = []
    for line, receiver in zip(first_lines, receivers, strict=True):
        start, end = receiver[0].points[[0, -1]] if receiver else (tx, UNKNOWN_POSITION)
        try:
            links.append(make_link(receiver, start, end, frequency, speed, tx_power))
        except ValueError as error:
            raise problem(path, line, str(error)) from None
    return links


def _receiver(lines: _Lines, paths: float) -> list[PathRecord]:
    if paths:
        lines.numbers("the receiver's power, mean delay and delay spread", 3)
    records: list[PathRecord] = []
    for _ in range(count(paths, "the count of paths")):
        record = _path(lines)
        if records and not np.allclose(record.points[[0, -1]], records[0].points[[0, -1]], 1e-6):
            raise ValueError("this path's ends are not those of the receiver's first path")
        if records and (record.phase is None) != (records[0].phase is None):
            raise ValueError("only some of this receiver's paths have a phase")
        records.append(record)
    return records


def _path(lines: _Lines) -> PathRecord:
    _, bounces, dbm, *phase, delay, a, b, c, d = lines.numbers("a path's summary", 8, 9)
    if dbm > 300:
        raise ValueError(f"{dbm:g} is not a power in dBm")
    codes = interactions("".join(lines.fields("the path's interactions")))
    if len(codes) != bounces:
        raise ValueError(f"these are {len(codes)} interactions, but the path has {bounces:g}")
    points = np.array([lines.numbers("a vertex", 3) for _ in range(len(codes) + 2)])
    power = 1e-3 * 10 ** (dbm / 10)
    return PathRecord(power, phase[0] if phase else None, delay, (a, b), (c, d), codes, points)


def _speed(records: list[PathRecord]) -> float:
    """The tracer's speed of light, which differs between versions. Diffuse routes do not add up."""
    speeds = [r.route_length / r.delay for r in records if r.delay and "DS" not in r.interactions]
    speed = float(np.median(speeds)) if speeds else speed_of_light
    if abs(speed / speed_of_light - 1) > 0.01:
        raise ValueError(
            f"routes and delays imply a speed of {speed:.4g} m/s. Coordinates must be in metres."
        )
    return speed
