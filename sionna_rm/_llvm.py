"""Point Dr.Jit at an LLVM that can compile Sionna's kernels."""

import os
import platform
import site
import sysconfig
from importlib import metadata
from pathlib import Path

_VARIABLE = "DRJIT_LIBLLVM_PATH"
_LIBRARY = "libLLVM.so.*"
# Older x86 back ends abort the process with "Cannot select: fminimum".
_OLDEST_WORKING = 17


def packaged_llvm() -> Path | None:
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
    found = (path for folder in folders for path in sorted(folder.glob(_LIBRARY), reverse=True))
    return next((path.resolve() for path in found), None)


def choose_llvm() -> None:
    """Select the packaged LLVM unless the user has selected one."""
    if not os.environ.get(_VARIABLE) and (library := packaged_llvm()):
        os.environ[_VARIABLE] = str(library)


def require_working_llvm(version: tuple[int, ...]) -> None:
    """Raise if `version`, the LLVM that Dr.Jit loaded, would abort the process."""
    if 0 < version[0] < _OLDEST_WORKING and platform.machine().lower() in ("x86_64", "amd64"):
        library = packaged_llvm() or "the libLLVM of version 19 or newer"
        raise RuntimeError(
            f"Dr.Jit has loaded LLVM {version[0]}, which aborts the process on Sionna's kernels. "
            "Restart Python and import sionna_rm before sionna, mitsuba and drjit, "
            f"or set {_VARIABLE} to {library}."
        )
