"""Text files as people really save them."""

import codecs
import math
import re
import zipfile
from pathlib import Path

Source = Path | zipfile.Path

# The UTF-32 marks begin like the UTF-16 ones, so they go first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


def make_error(path: Source, line: int, cause: str) -> ValueError:
    """Return the error for a fault in one line of a file."""
    return ValueError(f"{path}, line {line}: {cause}")


def read_text(path: Source, *, legacy_ok: bool = False) -> str:
    """Return the file's text with \\n line ends.

    With `legacy_ok`, bytes that are not UTF-8 are replaced. That suits formats whose only free
    text is in comments.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}")
    data = path.read_bytes()
    marked = [name for name, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks)]
    encoding = marked[0] if marked else "utf-8"
    if not marked and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "replace" if legacy_ok and "8" in encoding else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise make_error(path, line, f"this is not {encoding} text. Save it as UTF-8.") from None
    text = re.sub(r"\r*\n|\r", "\n", text).rstrip("\x1a")
    if "\0" in text:
        raise make_error(path, text.count("\n", 0, text.index("\0")) + 1, "this is not a text file")
    return text


def parse_number(text: str, *, decimal_comma: bool = False) -> float:
    """Return the finite number that `text` spells, or raise ValueError."""
    plain = text.strip().replace("−", "-")
    if decimal_comma:
        plain = plain.replace(",", ".") if "." not in plain else ""
    if not NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        hint = " in a file with decimal commas" if decimal_comma else ""
        raise ValueError(f"{text[:40]!r} is not a number{hint}")
    return float(plain)


def read_number_rows(path: Source, columns: int, expected: str) -> list[list[float]]:
    """Return the lines that are not blank. `expected` tells the user what their `columns` are."""
    rows = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        try:
            values = [parse_number(word) for word in line.split()]
        except ValueError:
            raise make_error(path, number, f"expected {expected}") from None
        if len(values) == columns:
            rows.append(values)
        elif values:
            raise make_error(path, number, f"expected {expected}")
    return rows


def as_count(value: float, what: str) -> int:
    """Return `value` as an integer of zero or more, or raise ValueError that names `what`."""
    if value < 0 or value != int(value):
        raise ValueError(f"{what} must be a whole number, not {value:g}")
    return int(value)
