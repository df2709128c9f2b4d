"""Refusing a result that cannot fit before any work is done, and returning spare memory."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

# Dr.Jit indexes with 32 bits, and a complex value is two entries.
_MOST_VALUES = 2**30
# Leaves room for one working copy.
_USABLE_SHARE = 0.5
# A smaller array is not worth asking the system for its free memory. This never changes a result,
# and what goes unchecked is 3% of the default `memory_budget`.
_ALWAYS_FITS = 2**24  # bytes
# Of the working memory. A stage takes up to 0.6 of it: see `Options.lanes`.
_SPARE_SHARE = 0.25
# This affects only speed and memory. Fewer pairs take under 32 MiB for each frequency, which is not
# worth allocating Dr.Jit's spare memory again.
_MANY_PAIRS = 2**22
_PROCESS = Path("/proc/self")
# By file system: the limit, the usage, and the part of it that the kernel can drop.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require_room(
    what: str, values: int, bytes_each: float, alternative: str, *, host_only: bool = False
) -> None:
    """Raise MemoryError if `values` entries of `bytes_each` would not fit.

    Args:
        what: What the message calls the result.
        values: The number of its entries.
        bytes_each: The size of one.
        alternative: The sentence that tells the user what to do instead.
        host_only: Whether it never becomes one device array, so that neither the GPU nor Dr.Jit
            limits it.
    """
    size = min(int(values), 10**100) * bytes_each
    if size < _ALWAYS_FITS:
        return
    room, limit = _measure_room(bytes_each, host_only)
    if size > room:
        # Dr.Jit keeps freed memory for reuse, which looks taken from outside.
        _flush_drjit()
        room, limit = _measure_room(bytes_each, host_only)
    if size > room:
        raise MemoryError(
            f"{what} would take {size / 1e9:,.2f} GB ({values:,} values), and there is room for "
            f"{room / 1e9:,.2f} GB in {limit}. {alternative}"
        )


def release_memory(pairs: int) -> None:
    """Return Dr.Jit's spare memory, if a result for so many element `pairs` needs it more.

    It reuses a block only for one of the same size, so the peaks of all stages would add up.
    """
    if pairs >= _MANY_PAIRS:
        _flush_drjit()


class SpareMemory:
    """Holds what Dr.Jit keeps for reuse to a share of a `budget` [bytes].

    It does not tell how much that is, so the growth of the process stands for it. A GPU's spare
    memory is returned when the card runs short.
    """

    def __init__(self, budget: float) -> None:
        self._allowed = budget * _SPARE_SHARE
        self._process = psutil.Process()
        self._before = self._process.memory_info().rss

    def limit(self) -> None:
        if self._process.memory_info().rss > self._before + self._allowed:
            _flush_drjit()
            _trim_heap()
            self._before = self._process.memory_info().rss


def _flush_drjit() -> None:
    if drjit := sys.modules.get("drjit"):
        drjit.flush_malloc_cache()


def _trim_heap() -> None:
    """glibc keeps freed arrays that lie below one in use. Other C libraries lack the function."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _measure_room(bytes_each: float, host_only: bool) -> tuple[float, str]:
    """The bytes that a result may take, and what limits them."""
    free = [(psutil.virtual_memory().available, "the free memory")]
    free += [*_read_process_limits(), *_container_limits()]
    if not host_only and _runs_on_cuda():
        with suppress(OSError):
            free.append((_free_on_gpu(), "the GPU's free memory"))
    rooms = [(max(0, size) * _USABLE_SHARE, limit) for size, limit in free]
    if not host_only:
        rooms.append((_MOST_VALUES * bytes_each, "one array"))
    return min(rooms)


def _read_process_limits() -> Iterator[tuple[int, str]]:
    """The bytes left under each `ulimit` of this process, and its name."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    used = process.memory_info()
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", used.data)):
        limit = process.rlimit(getattr(psutil, name))[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - taken, f"the process's limit ({name})"


def _container_limits() -> Iterator[tuple[int, str]]:
    """The bytes left under each cgroup's limit, and its name."""
    # Unreadable or absent files, and the limit "max", all mean that there is none to honour.
    with suppress(OSError, ValueError):
        for folder, (limit, usage, droppable) in _find_cgroups():
            with suppress(OSError, ValueError):
                free = int((folder / limit).read_text()) - int((folder / usage).read_text())
                with suppress(OSError, ValueError):
                    words = (folder / "memory.stat").read_text().split()
                    free += int(words[words.index(droppable) + 1])
                yield free, "the container's or job's limit (cgroup)"


def _find_cgroups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """The folders of this process's memory cgroup and of its ancestors, with their file names."""
    groups = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in (_PROCESS / "mountinfo").read_text().splitlines():
        _, _, _, root, mount, *rest = line.split()
        kind = rest[rest.index("-") + 1]
        if kind in groups and (kind == "cgroup2" or "memory" in rest[-1].split(",")):
            # A container may see its own group alone, mounted as the top.
            inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            yield from ((mount / part, _CGROUP_FILES[kind]) for part in (inside, *inside.parents))


def _runs_on_cuda() -> bool:
    """Whether kernels run on a GPU, found without importing Mitsuba or Dr.Jit."""
    mitsuba = sys.modules.get("mitsuba")
    if mitsuba and mitsuba.variant():
        return mitsuba.variant().startswith("cuda")
    drjit = sys.modules.get("drjit")
    return drjit is not None and drjit.has_backend(drjit.JitBackend.CUDA)


def _free_on_gpu() -> int:
    """Bytes, from the driver. Dr.Jit works in the primary context of the first visible device."""
    driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")

    def call(name: str, *arguments: object) -> None:
        if status := getattr(driver, name)(*arguments):
            raise OSError(f"{name} gave {status}")

    device = ctypes.c_int()
    context = ctypes.c_void_p()
    free = ctypes.c_size_t()
    call("cuDeviceGet", ctypes.pointer(device), 0)
    call("cuDevicePrimaryCtxRetain", ctypes.pointer(context), device)
    with ExitStack() as undo:
        undo.callback(call, "cuDevicePrimaryCtxRelease", device)
        call("cuCtxPushCurrent_v2", context)
        undo.callback(call, "cuCtxPopCurrent_v2", ctypes.pointer(context))
        call("cuMemGetInfo_v2", ctypes.pointer(free), ctypes.pointer(ctypes.c_size_t()))
    return free.value
