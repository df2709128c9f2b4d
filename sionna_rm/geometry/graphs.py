"""Groups of items: finding them, and summing or choosing within each."""

import numpy as np
from jaxtyping import Float, Float64, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_Numbers = Int[np.ndarray, " items"]


def label_components(pairs: Int[np.ndarray, "2 links"], count: int) -> _Numbers:
    """Number the groups into which `pairs` join so many items."""
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(int)


def list_distinct(numbers: Int[np.ndarray, "*batch"]) -> _Numbers:
    """Each once, in order. Sorting is many times faster than the hash table of `np.unique`."""
    ordered = np.sort(numbers, axis=None)
    return ordered[find_run_starts(ordered)]


def find_run_starts(values: _Numbers) -> _Numbers:
    """The places at which runs of equal `values` begin."""
    return np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))


def sum_by_label(
    labels: _Numbers, values: Float[np.ndarray, "items ..."], count: int = 0
) -> Float64[np.ndarray, "labels ..."]:
    """The sum of the `values` of each label, for at least `count` labels."""
    count = max(count, labels.max(initial=-1) + 1)
    total = np.empty((count, *values.shape[1:]))
    for entry in np.ndindex(values.shape[1:]):
        total[:, *entry] = np.bincount(labels, values[:, *entry], count)
    return total


def average_by_label(
    labels: _Numbers, values: Float[np.ndarray, "items n"], weights: Float[np.ndarray, " items"]
) -> Float64[np.ndarray, "labels n"]:
    """The weighted mean of the `values` of each label; zero for one that has none."""
    total = np.bincount(labels, weights)[:, None]
    return sum_by_label(labels, values * weights[:, None]) / np.where(total > 0, total, 1)


def find_greatest(
    labels: _Numbers, values: Float[np.ndarray, " items"], count: int = 0
) -> Float64[np.ndarray, " labels"]:
    """The greatest of the `values` of each label; −inf for one that has none."""
    greatest = np.full(max(count, labels.max(initial=-1) + 1), -np.inf)
    np.maximum.at(greatest, labels, values.astype(float, copy=False))
    return greatest


def pick_greatest(labels: _Numbers, values: Float[np.ndarray, " items"]) -> _Numbers:
    """For each label that has any items, the first with the greatest value."""
    greatest = find_greatest(labels, values)
    best = np.flatnonzero(values == greatest[labels])
    first = np.full(len(greatest), len(labels))
    np.minimum.at(first, labels[best], best)
    return first[first < len(labels)]


def expand_ranges(first: _Numbers, stop: _Numbers) -> tuple[_Numbers, _Numbers]:
    """Each row once for every number from its `first` up to its `stop`, and those numbers."""
    counts = np.maximum(stop - first, 0)
    row = np.repeat(np.arange(len(first)), counts)
    return row, np.arange(len(row)) + (first + counts - np.cumsum(counts))[row]


def follow_to_roots(parent: _Numbers) -> _Numbers:
    """For each item of a forest, its root, which is its own `parent`."""
    while (parent != (further := parent[parent])).any():
        parent = further
    return parent
