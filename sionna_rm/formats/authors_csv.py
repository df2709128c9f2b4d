"""The CSV files that the paper's authors published: one link per row."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float64

from ..optics.link import Link
from .insite import SPEED_IN_AIR, UNKNOWN_POSITION, PathRecord, make_link, parse_interactions
from .text import as_count, make_error, parse_number

TX_POWER_DBM = 23.0
_KEY_COLUMN = re.compile(r"paths[_ ]number", re.IGNORECASE)


def is_authors_csv(text: str) -> bool:
    """Tell whether `text` names the column that all the authors' files have."""
    return bool(_KEY_COLUMN.search(text))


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
        return self.read_points(column)[0] if required or self.get(column) else UNKNOWN_POSITION


def read_authors_csv(path: Path, text: str, frequency: float, tx_power: float) -> list[Link]:
    """Return one link for each row, with gains relative to `tx_power` [W]."""
    links = []
    for line, row in _split_rows(path, text):
        try:
            total = row.read_number("paths_number") if row["paths_number"] else 0
            records = [_read_path(row, n + 1) for n in range(as_count(total, "paths_number"))]
            if row.get(f"{len(records) + 1}_arrival_time"):
                raise ValueError(f"the row has more paths than its paths_number, {total:g}")
            first_column = next(iter(row))
            if not records and row[first_column]:
                # A stray line of text must not pass for an outage.
                row.read_number(first_column)
            tx = row.read_position("tx_coordinates", required=bool(records))
            rx = row.read_position("rx_coordinates", required=bool(records))
            links.append(make_link(records, tx, rx, frequency, SPEED_IN_AIR, tx_power))
        except ValueError as error:
            raise make_error(path, line, str(error)) from None
    if not links:
        raise make_error(path, text.rstrip().count("\n") + 1, "there are no rows. Is it cut off?")
    return links


def _read_path(row: _Row, n: int) -> PathRecord:
    """Read the columns of the path `n`, counted from 1."""
    return PathRecord(
        power=row.read_number(f"{n}_srcvdpower"),
        phase=row.read_number(f"{n}_phase"),
        delay=row.read_number(f"{n}_arrival_time"),
        arrival=row.read_angles(f"{n}_arrival_angle"),
        departure=row.read_angles(f"{n}_departure_angle"),
        interactions=parse_interactions(row.read_text(f"{n}_interactions_list")),
        points=row.read_points(f"{n}_interactions"),
    )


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
