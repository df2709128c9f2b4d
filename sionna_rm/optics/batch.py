"""Records that are held column by column."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Int, Int64, Integer, Real

Column = Any  # A field of a subclass: an array, a `Batch` of its own, or None if unused.
Indices = Integer[np.ndarray, "*batch"]
HASH_MULTIPLIER = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio.


@dataclass(frozen=True, eq=False)
class Batch:
    """A dataclass whose fields all have the same first axis, and are indexed together."""

    def __len__(self) -> int:
        return len(self.columns()[0])

    def __getitem__(self, rows: Indices | Bool[np.ndarray, " rows"] | slice) -> Self:
        return type(self)(*(_select_rows(column, rows) for column in self.columns()))

    @classmethod
    def concatenate(cls, batches: list[Self]) -> Self:
        """Join the rows of one batch or more, in order."""
        columns = zip(*(batch.columns() for batch in batches), strict=True)
        return cls(*map(_concatenate_columns, columns))

    @classmethod
    def join(cls, batches: list[Self]) -> Self:
        """`concatenate`, without a copy of a single batch."""
        return batches[0] if len(batches) == 1 else cls.concatenate(batches)

    @classmethod
    def gather(cls, parts: Iterable[Self], fewest: int) -> Iterator[Self]:
        """The `parts`, joined until each has at least `fewest` rows. Small kernels waste time."""
        held = []
        for part in parts:
            held.append(part)
            if sum(map(len, held)) >= fewest:
                yield cls.concatenate(held)
                held = []
        if held:
            yield cls.concatenate(held)

    def columns(self) -> list[Column]:
        """Return the fields' values, in the order of their declaration."""
        return [getattr(self, field.name) for field in fields(self)]


def _select_rows(column: Column, rows: Indices | Bool[np.ndarray, " rows"] | slice) -> Column:
    is_listed = isinstance(rows, np.ndarray) and rows.dtype.kind in "iu"
    if is_listed and isinstance(column, np.ndarray) and column.flags.c_contiguous:
        return column.take(np.asarray(rows), axis=0)  # Several times as fast as indexing.
    return None if column is None else column[rows]


def _concatenate_columns(parts: tuple[Column, ...]) -> Column:
    if parts[0] is None:
        return None
    if isinstance(parts[0], Batch):
        return parts[0].concatenate(list(parts))
    return np.concatenate(parts)


def group_rows(rows: Integer[np.ndarray, "rows columns"]) -> tuple[Indices, Indices]:
    """Group equal rows, with the groups in lexical order.

    Returns:
        The index of each group's first row, [groups], and each row's group, [rows].
    """
    order = np.lexsort(rows.T[::-1])
    is_first = np.arange(len(rows)) == 0
    for column in rows.T:  # One at a time, since a sorted copy of all would be large.
        is_first[1:] |= np.diff(column[order]) != 0
    groups = np.empty(len(rows), np.int64)
    groups[order] = np.cumsum(is_first) - 1
    return order[is_first], groups


def hash_rows(rows: Integer[np.ndarray, "*batch columns"]) -> Int64[np.ndarray, "*batch"]:
    """A name for each row that depends on no other row. Two collide once in 10¹⁹ pairs."""
    state = np.zeros(rows.shape[:-1], np.uint64)
    for column in np.moveaxis(rows, -1, 0):
        state = (state + column.astype(np.uint64) + 1) * HASH_MULTIPLIER
        state ^= state >> 29
    return state.view(np.int64)


def find_distinct_rows(columns: list[Integer[np.ndarray, " rows"]]) -> Indices:
    """The first of all equal rows, in their order. It goes by hashes, which is quick."""
    return np.sort(find_first_of_each(hash_rows(np.array(columns).T))[0])


def find_first_of_each(names: Integer[np.ndarray, " n"]) -> tuple[Indices, Indices]:
    """`np.unique`'s index and inverse, without its stable sort, which is several times as slow."""
    order = np.argsort(names)
    is_first = np.append(True, np.diff(names[order]) != 0)[: len(names)]
    inverse = np.empty(len(names), np.int64)
    inverse[order] = np.cumsum(is_first) - 1
    return np.minimum.reduceat(order, np.flatnonzero(is_first)), inverse


def rank_within_groups(groups: Integer[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Each entry's place among its equals in a sorted array: [4, 4, 7, 7] gives [0, 1, 0, 1]."""
    places = np.arange(len(groups))
    begins = np.append(True, groups[1:] != groups[:-1])[: len(groups)]
    return places - np.maximum.accumulate(places * begins)


def sort_within_groups(groups: Integer[np.ndarray, " n"], key: Real[np.ndarray, " n"]) -> Indices:
    """The order by `groups`, and then by `key`. It is several times as fast as `np.lexsort`."""
    by_key = np.argsort(key)
    rank = np.empty(len(key), np.int64)
    rank[by_key] = np.arange(len(key))
    return by_key[np.sort(groups.astype(np.int64) << 32 | rank) & 0xFFFFFFFF]
