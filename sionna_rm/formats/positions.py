"""Receivers' positions, orientations and velocities from a CSV or .npy file."""

import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float64

from .archive import UNREADABLE
from .text import NUMBER, make_error, parse_number, read_text

COLUMNS = ("x", "y", "z", "yaw", "pitch", "roll", "vx", "vy", "vz")
# For each three columns, the factor from each unit to the usual one.
_UNITS: tuple[dict[str, float], ...] = (
    {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3},
    {"deg": 1.0, "°": 1.0, "rad": 180 / np.pi},
    {"m/s": 1.0, "km/h": 1 / 3.6},
)
# A name with its unit, if any: "x", "x [m]", "yaw (rad)" or "yaw_deg".
_UNIT = r"\s*[\[(](?P<bracketed>.*)[\])]|[\s_]+(?P<suffix>\S+)"
_HEADING = re.compile(rf"(?P<name>{'|'.join(COLUMNS)})(?:{_UNIT})?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's "#DIV/0!", "#N/A" or "####" is a bad value, not a comment.
_COMMENT = re.compile(r"(?!#[A-Z/0]+[!?]|#N/A|#{2,}[,;\t]\s*[-\d])#|sep=")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)
_DELIMITERS = ";\t,| "
# The header is looked for in so many lines. Heuristic: fewer miss it below a tool's preamble, and
# more take longer over a table that has none.
_MOST_TITLE_LINES = 20

Row = tuple[int, list[str]]  # A line's number and its cells.
Columns = dict[str, Float64[np.ndarray, " receivers"]]


def read_positions(path: Path) -> Columns:
    """Return those of `COLUMNS` that the file has, in m, degrees and m/s."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}")
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is an archive, such as .xlsx or .npz. Save it as CSV or .npy.")
    is_array = start == b"\x93NUMPY" or path.suffix.lower() == ".npy"
    columns = _read_array(path) if is_array else _read_table(path)
    if not len(columns["x"]):
        raise ValueError(f"{path} has no positions")
    return {name: columns[name] for name in COLUMNS if name in columns}


def _read_array(path: Path) -> Columns:
    try:
        # Mapping holds the header's shape against the file's size, and never unpickles.
        array = np.lib.format.open_memmap(path, "r")
    except UNREADABLE as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from None
    if array.dtype.kind not in "fiu" or array.ndim != 2 or array.shape[1] not in (3, 6, 9):
        raise ValueError(
            f"{path} holds {array.dtype} of shape {list(array.shape)}. It must hold real numbers "
            f"of shape [n, 3], [n, 6] or [n, 9], in the order {', '.join(COLUMNS)}."
        )
    values = np.array(array, float)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"{path}, row {row} (from 0): {COLUMNS[column]} is {values[row, column]}")
    return dict(zip(COLUMNS, values.T, strict=False))


def _read_table(path: Path) -> Columns:
    lines = read_text(path, legacy_ok=True).split("\n")
    delimiter, (line, header) = _find_header(path, lines)
    columns = _locate_columns(path, line, header)
    indices = [index for index, _ in columns.values()]
    body = _split_rows(path, lines, delimiter, skipped=line)
    rows = [(line, cells) for line, cells in body if _is_data(cells, header)]
    for line, cells in rows:
        if len(cells) <= max(indices) or any(cells[len(header) :]):
            raise make_error(path, line, f"there are {len(cells)} values for {len(header)} columns")
    if rows:
        line, cells = rows[-1]
        if label := next(filter(_SUMMARY.fullmatch, cells), None):
            raise make_error(path, line, f"the row {label!r} is not a receiver. Delete it.")
    # A comma in a value is a decimal comma, unless it could just as well group thousands.
    commas = [(line, cells[i]) for line, cells in rows for i in indices if "," in cells[i]]
    grouped = [(line, text) for line, text in commas if "." in text]
    if delimiter != ";" and all(_THOUSANDS.fullmatch(text) for _, text in commas):
        grouped = commas
    if grouped:
        line, text = grouped[0]
        raise make_error(path, line, f"{text!r} may group digits. Write it as in 1234.5.")

    def parse(name: str, line: int, text: str) -> float:
        try:
            return parse_number(text, decimal_comma=bool(commas))
        except ValueError as error:
            raise make_error(path, line, f"in column {name}, {error}") from None

    return {
        name: scale * np.array([parse(name, line, cells[index]) for line, cells in rows])
        for name, (index, scale) in columns.items()
    }


def _split_rows(path: Path, lines: list[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """Yield the rows that are not empty, after `skipped` lines."""
    kept = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines[skipped:])
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            # A quote that is never closed would swallow the rows after it.
            if any(cell.count(delimiter) > 1 and "\n" in cell for cell in cells):
                raise csv.Error("a quoted value runs over several rows")
            if any(cells):
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise make_error(path, skipped + reader.line_num, str(error)) from None


def _is_data(cells: list[str], header: list[str]) -> bool:
    """Tell a row of values from a comment, and from the header that joined exports repeat.

    A full row that starts with a label such as "#1" is no comment.
    """
    has_label = len(cells) == len(header) and _match_heading(header[0]) is None
    return cells != header and (has_label or not _COMMENT.match(",".join(cells)))


def _match_heading(cell: str) -> re.Match[str] | None:
    return _HEADING.fullmatch(cell.lstrip("#").strip().lower())


def _find_header(path: Path, lines: list[str]) -> tuple[str, Row]:
    """Return the delimiter and the header. A bare table of three columns is given one."""
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter, cells in _try_delimiters(path, line.removeprefix("# ")):
            if {match["name"] for match in map(_match_heading, cells) if match} >= {"x", "y", "z"}:
                return delimiter, (index + 1, cells)
    filled = (i for i, line in enumerate(lines) if line.strip(_DELIMITERS))
    index = next((i for i in filled if not _COMMENT.match(lines[i].strip())), -1)
    if index < 0:
        raise ValueError(f"{path} has no positions")
    for delimiter, cells in _try_delimiters(path, lines[index]):
        plain = [cell.replace(",", ".").replace("−", "-") for cell in cells if cell]
        if len(plain) == 3 and all(map(NUMBER.fullmatch, plain)):
            names = iter(COLUMNS)
            return delimiter, (index, [next(names) if cell else "" for cell in cells])
    wanted = f"three numbers, or a header that names x, y, z and any of {', '.join(COLUMNS[3:])}"
    raise make_error(path, index + 1, f"expected {wanted}, but found {lines[index][:60]!r}")


def _try_delimiters(path: Path, line: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each delimiter, with the cells into which it splits `line`."""
    for delimiter in _DELIMITERS:
        for _, cells in _split_rows(path, [line[:10_000]], delimiter):
            yield delimiter, cells


def _locate_columns(path: Path, line: int, header: list[str]) -> dict[str, tuple[int, float]]:
    """Return each known column's index, and the factor to its usual unit."""
    columns = {}
    ignored = []
    for index, cell in enumerate(header):
        match = _match_heading(cell)
        units = _UNITS[COLUMNS.index(match["name"]) // 3] if match else {}
        # "x_error" is another quantity, where "x [ft]" is x in a unit that we do not know.
        if match is None or (match["suffix"] and match["suffix"] not in units):
            ignored += [cell] if cell else []
            continue
        unit = (match["bracketed"] or match["suffix"] or "").strip()
        if unit and unit not in units:
            raise make_error(path, line, f"the unit of {cell!r} must be one of {', '.join(units)}")
        if match["name"] in columns:
            raise make_error(path, line, f"there are two columns {match['name']}")
        columns[match["name"]] = index, units.get(unit, 1.0)
    known = f"The columns are {', '.join(COLUMNS)}."
    if missing := [name for name in COLUMNS[:3] if name not in columns]:
        raise make_error(path, line, f"there is no column {missing[0]}. {known}")
    if ignored:
        warnings.warn(f"{path}: ignoring {', '.join(map(repr, ignored))}. {known}", stacklevel=2)
    return columns
