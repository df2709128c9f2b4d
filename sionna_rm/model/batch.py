"""Records that are held column by column."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Batch:
    """A dataclass whose fields all have the same first axis."""

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(column[rows] for column in self._columns()))

    @classmethod
    def joined(cls, batches: list[Self]) -> Self:
        columns = zip(*(batch._columns() for batch in batches), strict=True)
        return cls(*map(np.concatenate, columns))

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]
