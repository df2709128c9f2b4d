"""The Dr.Jit backend that kernels run on, and the few operations that all our kernels are made of.

Arithmetic on Dr.Jit's arrays is recorded, not run. `dr.eval` compiles the record into one *kernel*
and runs it on the *device* (a GPU, or the CPU's vector units), while NumPy works on the *host*.

A *lane* is one entry of those arrays, and so one of the kernel's parallel threads. The code reads
as if it handled a single lane: a `jit.Float64` holds one number for each lane, and a
`jit.Array3f64` one vector. Lanes take the place of nested loops:

    path, element = make_lanes(num_paths, num_elements)  # Each lane's two loop indices.
    length = take(lengths, path)  # lengths[path], in each lane.

A Python number in such code is compiled into the kernel, so that another value compiles another
kernel. Sizes and physical constants are therefore made *opaque*: the kernel reads them as inputs.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from itertools import pairwise
from math import prod
from types import ModuleType
from typing import TYPE_CHECKING, Any

import drjit as dr
import numpy as np
from jaxtyping import Int64, Integer, Shaped

from .._llvm import require_working_llvm
from ..optics.batch import HASH_MULTIPLIER, find_first_of_each

Arrays = Any  # One of Dr.Jit's arrays, which are untyped, or a list or dataclass of them.
# A multiple of the size of any SIMD packet.
_ALIGNMENT = 256  # bytes
_SMALL_ANGLE = 0.5  # rad. Up to here, four terms of the sine's series are good to 1e-8.


def get_array_types() -> ModuleType:
    """The module of array types on Sionna's backend; without Sionna, on CUDA if there is one."""
    mitsuba = sys.modules.get("mitsuba")
    variant = mitsuba.variant() if mitsuba else None
    if variant.startswith("cuda") if variant else dr.has_backend(dr.JitBackend.CUDA):
        return dr.cuda.ad
    # Metal lands here too: it has no float64, which long delays need.
    require_working_llvm(dr.detail.llvm_version())
    return dr.llvm.ad


class _ArrayTypes:
    def __getattr__(self, name: str) -> type:
        return getattr(get_array_types(), name)


# Dr.Jit's array types on whichever backend is in use when one is named, as in `jit.Float64`.
if TYPE_CHECKING:
    import drjit.llvm.ad as jit
else:
    jit = _ArrayTypes()


def allocate(kind: type, *shape: int) -> Shaped[np.ndarray, "*shape"]:
    """Host memory to fill, and then to turn into a device array by `kind(memory.ravel())`.

    Dr.Jit maps host memory in place and compiles its alignment into each kernel, so arrays that
    land anywhere would cause a recompilation every few calls.
    """
    dtype = np.dtype(dr.type_v(kind).name.lower())
    size = prod(shape) * dtype.itemsize
    raw = np.empty(size + 2 * _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def upload(kind: type, values: Shaped[np.ndarray, "*shape"]) -> dr.ArrayBase:
    """`values`, flattened, as a device array of the type `kind` that kernels read as an input."""
    if values.size < 2:
        array = kind(values.ravel().tolist())
        dr.make_opaque(array)
        return array
    memory = allocate(kind, *values.shape)
    np.copyto(memory, values, casting="unsafe")
    return kind(memory.ravel())


def upload_table(kind: type, values: Shaped[np.ndarray, "*shape"]) -> dr.ArrayBase:
    """An upload to `take` from. For a `kind` of vector, `values` is [entries, components].

    It has two entries at least, since a gather from fewer compiles a kernel of its own.
    """
    if dr.depth_v(kind) > 1:
        return kind(*(upload_table(dr.value_t(kind), column) for column in values.T))
    return upload(kind, values if values.size > 1 else np.resize(values, 2))


def upload_indices(values: Integer[np.ndarray, "*shape"]) -> jit.UInt32:
    """One lane for each of `values`."""
    return upload(jit.UInt32, values)


def take(source: Arrays, index: jit.UInt32) -> Arrays:
    """`source[index]` in each lane, of a device array or of every array in a list or dataclass."""
    if source is None:
        return None
    kind = type(source)
    if isinstance(source, list):
        return kind(take(item, index) for item in source)
    if is_dataclass(source):
        return kind(*(take(getattr(source, field.name), index) for field in fields(source)))
    return dr.gather(kind, source, index)


def reduce_at(
    target: dr.ArrayBase,
    value: Arrays,
    index: jit.UInt32,
    active: jit.Bool | bool = True,
    operation: dr.ReduceOp = dr.ReduceOp.Add,
) -> None:
    """`target[index] += value` in each `active` lane, or another `operation`.

    By default Dr.Jit would give each CPU thread a copy, and compile the target's size into the
    kernel.
    """
    dr.scatter_reduce(operation, target, value, index, active, mode=dr.ReduceMode.Local)


def concatenate(parts: Sequence[Arrays]) -> Arrays:
    """The lanes of all `parts` in turn: device arrays, or lists or dataclasses of them."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *map(dr.width, parts)]).tolist()

    def join(pieces: Sequence[Arrays]) -> Arrays:
        kind = type(pieces[0])
        if is_dataclass(kind):
            return kind(*(join([getattr(x, field.name) for x in pieces]) for field in fields(kind)))
        if kind is list or dr.depth_v(kind) > 1:
            return kind([join(each) for each in zip(*pieces, strict=True)])
        whole = dr.empty(kind, starts[-1])
        for piece, rows in zip(pieces, pairwise(starts), strict=True):
            dr.scatter(whole, piece, number_lanes(slice(*rows)), mode=dr.ReduceMode.Permute)
        return whole

    whole = join(parts)
    dr.eval(whole)
    return whole


def look_up(values: Shaped[np.ndarray, "*shape"], index: jit.UInt32) -> jit.UInt32:
    """`values.flat[index]` in each lane, for a host array of whole numbers."""
    return take(upload_table(type(index), values), index)


def download(values: dr.ArrayBase | list, count: int) -> Shaped[np.ndarray, "count ..."]:
    """The first `count` lanes on the host. The components of vectors and lists come last."""
    if isinstance(values, list) or dr.depth_v(values) > 1:
        dr.eval(values)
        return np.stack([download(column, count) for column in values], axis=-1)
    host = values.numpy()
    # Dr.Jit may hold equal entries as one.
    return host[:count] if len(host) >= count else np.repeat(host, count)


def divmod_indices(dividend: jit.UInt32, divisor: int) -> tuple[jit.UInt32, jit.UInt32]:
    """Quotient and remainder. CPUs have no vector division of integers, so it goes by float64."""
    real = dr.float64_array_t(type(dividend))
    quotient = type(dividend)((real(dividend) + 0.5) * dr.opaque(real, 1 / divisor))
    return quotient, dividend - multiply_index(quotient, divisor)


def multiply_index(index: jit.UInt32, factor: int) -> jit.UInt32:
    """`index` × `factor`, without compiling the factor into the kernel."""
    return index * dr.opaque(type(index), factor)


def divide_vector(vector: dr.ArrayBase, divisor: dr.ArrayBase) -> dr.ArrayBase:
    """`vector` / `divisor`, to the last bit.

    On CUDA, Dr.Jit's `rcp`, `normalize` and vector / scalar all use a reciprocal that has only 20
    bits in float64. A division of scalars is exact.
    """
    return vector * (1 / divisor)


def normalise(vector: dr.ArrayBase) -> dr.ArrayBase:
    """`vector` at unit length, to the last bit: see `divide_vector`."""
    return divide_vector(vector, dr.norm(vector))


def compute_sine(angle: jit.Float) -> jit.Float:
    """sin(`angle` [rad]), with all the digits of float32 however small the angle is.

    On CUDA, `dr.sin` and `dr.sincos` of float32 move in steps of about 2e-7 rad, so they give zero
    for a ray on a shadow's boundary. Small angles therefore take Taylor's series.
    """
    square = dr.square(angle)
    series = angle * (1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))
    return dr.select(dr.abs(angle) < _SMALL_ANGLE, series, dr.sin(angle))


def unravel(flat: jit.UInt32, *counts: int) -> list[jit.UInt32]:
    """The indices into an array [any, *counts] that the flat index stands for."""
    indices: list[jit.UInt32] = []
    for count in reversed(counts):
        flat, remainder = divmod_indices(flat, count)
        indices.insert(0, remainder)
    return [flat, *indices]


def make_lanes(*counts: int) -> list[jit.UInt32]:
    """One lane for each entry of an array of shape `counts`, as its index along each axis."""
    return unravel(dr.arange(jit.UInt32, prod(counts)), *counts[1:])


def number_lanes(rows: slice) -> jit.UInt32:
    """One lane for each of the `rows`, as its number."""
    return dr.arange(jit.UInt32, rows.stop - rows.start) + dr.opaque(jit.UInt32, rows.start)


def upload_rows(kind: type[dr.ArrayBase], rows: Shaped[np.ndarray, "lanes ..."]) -> dr.ArrayBase:
    """Upload numbers or vectors as an array of `kind`, with one lane for each row."""
    [row] = make_lanes(len(rows))
    return take(upload_table(kind, rows), row)


def interleave(pairs: list[jit.Array2f], count: int) -> jit.Float:
    """The `count` lanes of all `pairs` as one flat array [count, len(pairs), 2]."""
    output = dr.empty(jit.Float, 2 * count * len(pairs))
    [lane] = make_lanes(count)
    for k, pair in enumerate(pairs):
        dr.scatter(output, pair, lane * len(pairs) + k, mode=dr.ReduceMode.Permute)
    dr.eval(output)
    return output


def find_distinct(keys: dr.ArrayBase) -> tuple[Int64[np.ndarray, " distinct"], jit.UInt32]:
    """The first lane of each distinct key, in the order of the keys, and each lane's key's number.

    Neighbouring lanes mostly agree, so only the starts of their runs visit the host.
    """
    dr.eval(keys)
    [lane] = make_lanes(dr.width(keys))
    begins = (lane == 0) | (keys != take(keys, dr.maximum(lane, 1) - 1))
    dr.eval(begins)
    starts = dr.compress(begins)
    run_keys = download(take(keys, starts), dr.width(starts))
    first, numbers = find_first_of_each(run_keys)
    run = dr.prefix_reduce(dr.ReduceOp.Add, jit.UInt32(begins), exclusive=False) - 1
    return starts.numpy()[first].astype(np.int64), look_up(numbers, run)


def mix_hash(state: jit.UInt64, value: jit.UInt64) -> jit.UInt64:
    """Add `value` to a hash, by a multiplication and an xorshift."""
    state = (state + value + 1) * type(state)(HASH_MULTIPLIER)
    return state ^ (state >> 29)


def make_slices(count: int, step: int) -> list[slice]:
    """Consecutive slices that cover `count` items, with `step` in each but at least one."""
    step = max(1, step)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def split_by_cost(costs: np.ndarray, most: float) -> Iterator[slice]:
    """Runs of items whose `costs` add up to about `most`."""
    starts = np.flatnonzero(np.diff((np.cumsum(costs) - costs) // most, prepend=-1)).tolist()
    return map(slice, starts, [*starts[1:], len(costs)])
