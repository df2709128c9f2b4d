"""The Dr.Jit backend that kernels run on, and the few moves that all our kernels are made of."""

import sys
from dataclasses import fields, is_dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import drjit as dr
import numpy as np

from .._llvm import require_working_llvm

_ALIGNMENT = 256


def get_array_types() -> Any:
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


def upload(kind: Any, values: np.ndarray) -> Any:
    """`values`, flattened, as an array of `kind` that kernels read as an input.

    Dr.Jit maps host memory in place and compiles its alignment into each kernel, so arrays that
    land anywhere would cause a recompilation every few calls.
    """
    if values.size < 2:
        array = kind(values.ravel().tolist())
        dr.make_opaque(array)
        return array
    dtype = np.dtype(dr.type_v(kind).name.lower())
    size = values.size * dtype.itemsize
    raw = np.empty(size + 2 * _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    host = raw[start : start + size].view(dtype)
    np.copyto(host.reshape(values.shape), values, casting="unsafe")
    return kind(host)


def upload_table(kind: Any, values: np.ndarray) -> Any:
    """An upload to gather from. Rows [n, k] give a vector `kind`.

    It has two entries at least, since a gather from fewer compiles a kernel of its own.
    """
    if dr.depth_v(kind) > 1:
        return kind(*(upload_table(dr.value_t(kind), column) for column in values.T))
    return upload(kind, values if values.size > 1 else np.resize(values, 2))


def upload_indices(values: np.ndarray) -> Any:
    return upload(get_array_types().UInt32, values)


def take(source: Any, index: Any) -> Any:
    """Entries `index` of a device array, or of every array in a list or dataclass."""
    if isinstance(source, list):
        return [take(item, index) for item in source]
    if is_dataclass(source):
        kind: Any = type(source)
        return kind(*(take(getattr(source, field.name), index) for field in fields(source)))
    return dr.gather(type(source), source, index)


def look_up(values: np.ndarray, index: Any) -> Any:
    """Entries `index` of a host array of whole numbers."""
    return take(upload_table(type(index), values), index)


def download(values: Any, count: int) -> np.ndarray:
    """A device array as [count] or [count, k]. Dr.Jit may hold equal entries as one."""
    if isinstance(values, list) or dr.depth_v(values) > 1:
        dr.eval(values)
        return np.stack([download(column, count) for column in values], axis=-1)
    host = values.numpy()
    return host[:count] if len(host) >= count else np.repeat(host, count)


def divmod_indices(dividend: Any, divisor: int) -> tuple[Any, Any]:
    """Quotient and remainder. CPUs have no vector division of integers, so it goes by float64."""
    real = dr.float64_array_t(type(dividend))
    quotient = type(dividend)((real(dividend) + 0.5) * dr.opaque(real, 1 / divisor))
    return quotient, dividend - quotient * dr.opaque(type(dividend), divisor)


def divide_vector(vector: Any, divisor: Any) -> Any:
    """`vector` / `divisor`, to the last bit.

    On CUDA, Dr.Jit's `rcp`, `normalize` and vector / scalar all use a reciprocal that has only 20
    bits in float64. A division of scalars is exact.
    """
    return vector * (1 / divisor)


def normalise(vector: Any) -> Any:
    """`vector` at unit length, to the last bit: see `divided`."""
    return divide_vector(vector, dr.norm(vector))


def unravel(flat: Any, *counts: int) -> list[Any]:
    """The indices into an array [any, *counts] that the flat index stands for."""
    rest = []
    for count in reversed(counts):
        flat, remainder = divmod_indices(flat, count)
        rest.append(remainder)
    return [flat, *rest[::-1]]


def make_lanes(*counts: int) -> list[Any]:
    """One lane for each entry of an array of shape `counts`, as its indices."""
    return unravel(dr.arange(get_array_types().UInt32, prod(counts)), *counts[1:])


def multiply_index(index: Any, factor: int) -> Any:
    """`index` × `factor`, without compiling the factor into the kernel."""
    return index * dr.opaque(type(index), factor)


def interleave(pairs: list[Any], count: int) -> Any:
    """`count` lanes of each of some `Array2f` as one flat array [count, len(pairs), 2]."""
    jit = get_array_types()
    output, lane = dr.empty(jit.Float, 2 * count * len(pairs)), dr.arange(jit.UInt32, count)
    for k, pair in enumerate(pairs):
        dr.scatter(output, pair, lane * len(pairs) + k, mode=dr.ReduceMode.Permute)
    dr.eval(output)
    return output


def find_distinct(keys: Any) -> tuple[np.ndarray, Any]:
    """The first lane of each distinct key, in the order of the keys, and each lane's number.

    Neighbouring lanes mostly agree, so only the starts of their runs visit the host.
    """
    dr.eval(keys)
    lane = dr.arange(get_array_types().UInt32, dr.width(keys))
    begins = (lane == 0) | (keys != take(keys, dr.maximum(lane, 1) - 1))
    dr.eval(begins)
    starts = dr.compress(begins)
    found = download(take(keys, starts), dr.width(starts))
    _, first, numbers = np.unique(found, return_index=True, return_inverse=True)
    run = dr.prefix_reduce(dr.ReduceOp.Add, type(lane)(begins), exclusive=False) - 1
    return starts.numpy()[first].astype(np.int64), look_up(numbers, run)


def make_slices(count: int, step: int) -> list[slice]:
    step = max(1, step)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]
