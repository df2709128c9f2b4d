import ctypes
import os
from pathlib import Path

# The tests' kernels are compiled in haste (see below), so they stay out of the user's own cache.
os.environ.setdefault("DRJIT_CACHE_DIR", str(Path(__file__).parents[1] / "build" / "test-kernels"))
Path(os.environ["DRJIT_CACHE_DIR"]).mkdir(parents=True, exist_ok=True)

import sionna_rm  # noqa: E402, F401  It has to choose LLVM before any test imports Sionna.

os.environ["SIONNA_RM_SMALL"] = "1"

# Most of the tests' time goes into compiling. Without these of LLVM's passes that takes a third
# less, and kernels run as fast. An LLVM that lacks one ignores it.
_HASTE = ["-grow-region-complexity-budget=1", "-enable-misched=false"]
_HASTE += [f"-disable-{name}" for name in ("cgp", "peephole", "copyprop")]
_HASTE += [f"-disable-machine-{name}" for name in ("sink", "cse", "licm")]
if llvm := os.environ.get("DRJIT_LIBLLVM_PATH"):
    words = [word.encode() for word in ("pytest", *_HASTE)]
    arguments = (ctypes.c_char_p * len(words))(*words)
    ctypes.CDLL(llvm).LLVMParseCommandLineOptions(len(words), arguments, b"")

# The workers share the cores. Threads on top of them would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    import drjit

    drjit.set_thread_count(1)
