import os

import sionna_rm  # noqa: F401  It has to choose LLVM before any test imports Sionna.

os.environ["SIONNA_RM_SMALL"] = "1"

# The workers share the cores. Threads on top of them would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    import drjit

    drjit.set_thread_count(1)
