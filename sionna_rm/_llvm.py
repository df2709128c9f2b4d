"""Point Dr.Jit at an LLVM that can compile Sionna's kernels."""

import ctypes
import os
import platform
import site
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import TypeVar

_VARIABLE = "DRJIT_LIBLLVM_PATH"
_CPU_VARIANT = "llvm_ad_mono_polarized"
_LIBRARY = "libLLVM.so.*"
# Older x86 back ends abort the process with "Cannot select: fminimum".
_OLDEST_WORKING = 17
# LLVM's C++ runtime libraries. Each needs those before it.
_RUNTIMES = ("libunwind.so.1", "libc++abi.so.1", "libc++.so.1")
T = TypeVar("T")


def find_packaged_llvm() -> Path | None:
    """The library that the `karellen-llvm-core` wheel installed, if any."""
    try:
        wheel = metadata.distribution("karellen-llvm-core")
    except metadata.PackageNotFoundError:
        return None
    # The wheel's data lies two levels above site-packages in all the usual install schemes.
    folders = [
        Path(str(wheel.locate_file("../.."))),
        Path(sysconfig.get_path("data"), "lib"),
        Path(site.getuserbase(), "lib"),
    ]
    libraries = (path for folder in folders for path in sorted(folder.glob(_LIBRARY), reverse=True))
    return next((path.resolve() for path in libraries), None)


def choose_llvm() -> None:
    """Select the packaged LLVM unless the user has selected one."""
    library = find_packaged_llvm()
    if library and os.environ.get(_VARIABLE, "") in ("", str(library)):
        os.environ[_VARIABLE] = str(library)
        _load_unlinked_runtimes(library.parent)
    # Sionna would choose Apple's GPU, which has no float64. Only Mitsuba's variant prevents that.
    if platform.system() == "Darwin":
        # Without LLVM this fails, and what needs LLVM says so later. Fits and files do not need it.
        with suppress(ImportError):
            mitsuba = import_module("mitsuba")
            if mitsuba.variant() is None:
                mitsuba.set_variant(_CPU_VARIANT)


def require_float64(variant: str) -> None:
    """Raise if Mitsuba's `variant` cannot trace in double precision."""
    if variant.startswith("metal"):
        # Without LLVM, Sionna ends up on Metal whatever the order of the imports.
        _require_loaded_llvm()
        raise RuntimeError(
            "Sionna runs on Metal, which lacks the float64 that path lengths need. Restart Python "
            f"and import sionna_rm before sionna, or choose Mitsuba's variant {_CPU_VARIANT}."
        )


def _load_unlinked_runtimes(folder: Path) -> None:
    """LLVM finds its C++ runtime by links that its wheel makes only at Python's next start.

    A notebook installs and imports in one process. A library that is loaded needs no link.
    """
    for name in _RUNTIMES:
        for file in folder.glob(f"*-linux-gnu/{name}.*"):
            if not file.with_name(name).exists():
                # If it cannot be loaded, Dr.Jit reports that LLVM cannot.
                with suppress(OSError):
                    ctypes.CDLL(str(file))


def require_working_llvm(version: tuple[int, ...]) -> None:
    """Raise if Dr.Jit has no LLVM, or one whose `version` would abort the process."""
    _require_loaded_llvm()
    if 0 < version[0] < _OLDEST_WORKING and platform.machine().lower() in ("x86_64", "amd64"):
        library = find_packaged_llvm() or "the libLLVM of version 19 or newer"
        raise RuntimeError(
            f"Dr.Jit has loaded LLVM {version[0]}, which aborts the process on Sionna's kernels. "
            "Restart Python and import sionna_rm before sionna, mitsuba and drjit, "
            f"or set {_VARIABLE} to {library}."
        )


def explain_missing_llvm(import_lazily: Callable[[str], T]) -> Callable[[str], T]:
    """Wrap a package's lazy `__getattr__`, so that it says what to install if LLVM is missing.

    With neither LLVM nor a GPU, Sionna cannot be imported, and its own error does not say so.
    """

    def import_or_explain(name: str) -> T:
        try:
            return import_lazily(name)
        except ImportError as error:
            if "LLVM" in str(error):
                _require_loaded_llvm()
            raise

    return import_or_explain


def _require_loaded_llvm() -> None:
    """Without LLVM, Dr.Jit still offers its CPU arrays, and using them can kill the process."""
    drjit = import_module("drjit")
    if drjit.has_backend(drjit.JitBackend.LLVM):
        return
    if platform.system() == "Darwin":
        how = " with `brew install llvm`"
        library = "$(brew --prefix llvm)/lib/libLLVM.dylib"
    else:
        how = ""
        library = "its shared library"
    chosen = os.environ.get(_VARIABLE)
    setting = f" It is now {chosen}, which could not be loaded." if chosen else ""
    raise RuntimeError(
        "Dr.Jit found no LLVM, which it needs to compute on the CPU. Install LLVM 19 or newer"
        f"{how}, and restart Python. If it is still not found, set {_VARIABLE} to {library}."
        f"{setting}"
    )
