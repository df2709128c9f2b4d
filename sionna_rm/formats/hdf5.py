"""Writing HDF5 files on a disk that may fill up."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from io import FileIO
from pathlib import Path
from typing import Any, Literal

import h5py

from .._progress import wrap_interrupts

BYTES_PER_CHUNK = 64  # An entry in HDF5's index of chunks.


class _Guard(FileIO):
    """A file that keeps its first failure for later, and drops all writes from then on."""

    failure: BaseException | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        with self._keep_failure():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        if not self.failure:
            with self._keep_failure():
                super().truncate(size)
        return size or 0

    def raise_failure(self) -> None:
        if isinstance(self.failure, OSError):
            self.failure.filename = self.name
        if self.failure:
            raise self.failure from None

    @contextmanager
    def _keep_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.failure = self.failure or error

    def keeping_interrupts(self) -> AbstractContextManager[None]:
        """Keep Ctrl-C as a failure too. Raised at the start of `write`, it would reach HDF5."""
        return wrap_interrupts(self._keep_failure())


@contextmanager
def writing_hdf5(
    path: Path, mode: Literal["w", "r+"] = "w", **options: Any
) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield the file, opened with h5py's `options`, and a function that raises if a write failed.

    HDF5 must never see a write fail: h5py ignores some such errors, and the process can crash
    after them. So the failure is raised at the end, or by that function during long work.
    """
    with _Guard(str(path), "w+" if mode == "w" else mode) as guard:
        try:
            with guard.keeping_interrupts(), h5py.File(guard, mode, **options) as file:
                yield file, guard.raise_failure
        finally:
            guard.raise_failure()
