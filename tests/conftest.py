import os

import sionna_rm  # noqa: F401  It has to choose LLVM before any test imports Sionna.

os.environ["SIONNA_RM_SMALL"] = "1"
