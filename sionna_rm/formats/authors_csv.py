"""The CSV files that the paper's authors published: one link per row."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..optics.link import Link
from .records import SPEED_IN_AIR, UNKNOWN_POSITION, PathRecord, interactions, make_link
from .text import count, number, problem

TX_POWER_DBM = 23.0
_KEY_COLUMN = re.compile(r"paths[_ ]number", re.IGNORECASE)


def is_authors_csv(text: str) -> bool:
    return bool(_KEY_COLUMN.search(text))


class _Row:
    def __init__(self, cells: dict[str, str]) -> None:
        self._cells = cells

    def text(self, column: str) -> str:
        if not self._cells.get(column):
            raise ValueError(f"the column {column} is empty or missing. Is the file cut off?")
        return self._cells[column]

    def number(self, column: str) -> float:
        text = self.text(column)
        try:
            # No value in these files reaches 1000, so a comma cannot be grouping digits.
            return number(text, decimal_comma="," in text)
        except ValueError as error:
            raise ValueError(f"in the column {column or 'of indices'}, {error}") from None

    def vectors(self, column: str) -> np.ndarray:
        """Every bracketed triple in a printed NumPy array or dictionary of arrays."""
        groups = re.findall(r"\[([^\[\]()]*)\]", self.text(column))
        triples = [group.replace(",", " ").split() for group in groups]
        if not triples or any(len(triple) != 3 for triple in triples):
            raise ValueError(f"the column {column} must hold points such as [1.0 2.0 3.0]")
        return np.array([[number(value) for value in triple] for triple in triples])


def read_authors_csv(path: Path, text: str, frequency: float, tx_power: float) -> list[Link]:
    links = []
    for line, cells in _rows(path, text):
        try:
            row = _Row(cells)
            total = row.number("paths_number") if cells["paths_number"] else 0
            records = [_record(row, n + 1) for n in range(count(total, "paths_number"))]
            if cells.get(f"{len(records) + 1}_arrival_time"):
                raise ValueError(f"the row has more paths than its paths_number, {total:g}")
            if not records and cells.get(first := next(iter(cells))):
                # A stray line of text must not pass for an outage.
                row.number(first)
            tx, rx = (
                row.vectors(column)[0] if records or cells.get(column) else UNKNOWN_POSITION
                for column in ("tx_coordinates", "rx_coordinates")
            )
            links.append(make_link(records, tx, rx, frequency, SPEED_IN_AIR, tx_power))
        except ValueError as error:
            raise problem(path, line, str(error)) from None
    if not links:
        raise problem(path, text.rstrip().count("\n") + 1, "there are no rows. Is it cut off?")
    return links


def _record(row: _Row, n: int) -> PathRecord:
    return PathRecord(
        power=row.number(f"{n}_srcvdpower"),
        phase=row.number(f"{n}_phase"),
        delay=row.number(f"{n}_arrival_time"),
        arrival=(row.number(f"{n}_arrival_angle1"), row.number(f"{n}_arrival_angle2")),
        departure=(row.number(f"{n}_departure_angle1"), row.number(f"{n}_departure_angle2")),
        interactions=interactions(row.text(f"{n}_interactions_list")),
        points=row.vectors(f"{n}_interactions"),
    )


def _rows(path: Path, text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its cells by column name."""
    lines = text.split("\n")
    start = next(index for index, line in enumerate(lines) if _KEY_COLUMN.search(line))
    delimiter = max(",;\t|", key=lines[start].count)
    body = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = [re.sub(r"\s+", "_", name.strip().lower()) for name in next(reader)]
        named = [name for name in header if name]
        if "paths_number" not in named or len(set(named)) < len(named):
            raise problem(path, start + 1, "the header must name paths_number, and no column twice")
        for row in reader:
            line, cells = start + reader.line_num, [cell.strip() for cell in row]
            # An outage is a row with only its index. Without an index column, it is all empty.
            if not any(cells) and (header[0] == "" or len(cells) < len(header)):
                continue
            if any(cells[len(header) :]):
                raise problem(path, line, f"there are more cells than the {len(header)} columns")
            if len(cells) < len(header) and line == len(lines):
                raise problem(path, line, "the row stops short. Is the file cut off?")
            padded = cells + [""] * (len(header) - len(cells))
            yield line, dict(zip(header, padded, strict=False))
    except csv.Error as error:
        raise problem(path, start + reader.line_num, f"{error}. Is the file cut off?") from None
