"""Text files as people really save them."""

import codecs
import math
import re
from pathlib import Path

# The UTF-32 marks begin like the UTF-16 ones, so they go first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


def problem(path: Path, line: int, cause: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {cause}")


def read_text(path: Path, *, legacy_ok: bool = False) -> str:
    """The file's text with \\n line ends.

    With `legacy_ok`, bytes that are not UTF-8 are replaced. That suits formats whose only free
    text is in comments.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "replace" if legacy_ok and "8" in encoding else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise problem(path, line, f"this is not {encoding} text. Save it as UTF-8.") from None
    text = re.sub(r"\r*\n|\r", "\n", text).rstrip("\x1a")
    if "\0" in text:
        raise problem(path, text[: text.index("\0")].count("\n") + 1, "this is not a text file")
    return text


def number(text: str, *, decimal_comma: bool = False) -> float:
    """A finite number, or ValueError."""
    plain = text.strip().replace("−", "-")
    if decimal_comma:
        plain = plain.replace(",", ".") if "." not in plain else ""
    if not NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        hint = " in a file with decimal commas" if decimal_comma else ""
        raise ValueError(f"{text[:40]!r} is not a number{hint}")
    return float(plain)


def count(value: float, what: str) -> int:
    if value < 0 or value != int(value):
        raise ValueError(f"{what} must be a whole number, not {value:g}")
    return int(value)
