"""Records that are held column by column."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Batch:
    """A dataclass whose fields all have the same first axis."""

    def __len__(self) -> int:
        return len(self.columns()[0])

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(column[rows] for column in self.columns()))

    @classmethod
    def concatenate(cls, batches: list[Self]) -> Self:
        columns = zip(*(batch.columns() for batch in batches), strict=True)
        return cls(*map(_joined, columns))

    def columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]


def _joined(parts: Any) -> Any:
    return (
        type(parts[0]).concatenate(list(parts))
        if isinstance(parts[0], Batch)
        else np.concatenate(parts)
    )


def group(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row of whole numbers [n, k], and each row's number among them."""
    order = np.lexsort(rows.T[::-1])
    begins = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))[: len(rows)]
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(begins) - 1
    return order[begins], numbers
