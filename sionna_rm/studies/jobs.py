"""A study's independent pieces of work, and the keys that their results are kept under."""

import gc
import json
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike
from pydantic import BaseModel

Output = dict[str, ArrayLike]  # What a job's function returns.
Result = dict[str, Shaped[np.ndarray, "..."]]  # The same as arrays, as it is kept on the disk.
Json = dict[str, Any]  # A table of a study file, or of a summary that is saved as JSON.
_LIBRARIES = ("sionna-rm", "sionna-rt", "mitsuba", "drjit", "numpy", "scipy")
# No job runs code from files of these names, so editing one keeps the finished jobs.
_PRESENTATION = ("cli.py", "command.py", "plots.py")
# Jobs share one scene per process, and a cluster's workers may have several threads.
_one_at_a_time = threading.Lock()


@cache
def describe_software() -> dict[str, str]:
    """The versions that results depend on, and a hash of our own code that computes them."""
    versions = {name: metadata.version(name) for name in _LIBRARIES}
    return versions | {"code": hash_code(Path(__file__).parents[1])}


def describe_study(study: BaseModel) -> Json:
    """The entries of a saved summary that say what it was computed from."""
    return {"settings": study.model_dump(), "software": describe_software()}


def hash_code(package: Path) -> str:
    """A hash of the package's source files, apart from those that only present results."""
    sources = sorted(package.rglob("*.py"))
    code = b"".join(file.read_bytes() for file in sources if file.name not in _PRESENTATION)
    return sha256(code.replace(b"\r\n", b"\n")).hexdigest()[:16]


class Job:
    """The call `function(**arguments)`, which must depend on nothing else and return named arrays.

    A file that it reads has to appear among the arguments by its content's hash.
    """

    def __init__(self, function: Callable[..., Output], /, **arguments: Any) -> None:
        self.function = function
        self.arguments = arguments

    @cached_property
    def key(self) -> str:
        """A hash of the function's name, its arguments and the software."""
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        content = [name, self.arguments, describe_software()]
        text = json.dumps(content, sort_keys=True, default=_convert_for_json)
        return sha256(text.encode()).hexdigest()[:32]


def execute(job: Job, expected_software: dict[str, str]) -> Result:
    """The job's result, with the warnings that it raised under "warnings"."""
    if (installed := describe_software()) != expected_software:
        raise RuntimeError(f"A worker runs {installed}, but the study needs {expected_software}")
    with _one_at_a_time, _guard_first_import(), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        # pyparsing's are user warnings too, and Matplotlib logs those that it meets on import.
        warnings.simplefilter("ignore", DeprecationWarning)
        result = {name: np.asarray(value) for name, value in job.function(**job.arguments).items()}
    messages = {str(each.message) for each in raised if issubclass(each.category, UserWarning)}
    return result | {"warnings": np.array(sorted(messages), dtype=str)}


@contextmanager
def _guard_first_import() -> Iterator[None]:
    """Hold off garbage collection in the job that imports Sionna.

    That import parses much source, and Python before 3.11.8 raises SystemError if a collection
    lets another thread parse meanwhile, as a Dask worker's threads do.
    """
    paused = gc.isenabled() and "sionna.rt" not in sys.modules
    if paused:
        gc.disable()
    try:
        yield
    finally:
        if paused:
            gc.enable()


def _convert_for_json(value: object) -> object:
    """Settings as tables, and an array by the hash of its bytes."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [value.dtype.str, value.shape, sha256(value.tobytes()).hexdigest()]
    return value.model_dump() if isinstance(value, BaseModel) else np.asarray(value).tolist()
