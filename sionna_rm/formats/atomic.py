"""Writing a file whole or not at all."""

import csv
import errno
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

Destination = str | os.PathLike[str]
Json = Any  # What the json module reads or writes.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: Destination) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends without error."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}")
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno in _NO_ROOM and error.filename in (None, str(scratch)):
            error.filename = str(target)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_arrays(path: Destination, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file, under exactly the name given."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def write_json(path: Destination, content: Json) -> None:
    """Write strict JSON, in which arrays become lists, and NaN and infinity become null."""
    text = json.dumps(content, default=lambda value: np.asarray(value).tolist())
    strict = json.loads(text, parse_constant=lambda _: None)
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(strict, indent=2, ensure_ascii=False) + "\n", "utf-8")


def write_csv(path: Destination, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in UTF-8 that a spreadsheet can safely open."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([_escape_formula(cell) for cell in row] for row in rows)


def _escape_formula(cell: object) -> object:
    """Keep a spreadsheet from running a user's label as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
