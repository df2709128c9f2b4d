"""The commands. May touch every other folder. `staging`, `sites` and `known_links` load Sionna.

Each command is a package. Its `study.py` has the settings and the jobs, and its `command.py` goes
from the flags to the tables, figures and files. The names in the stub are imported on first use.
"""

import lazy_loader

from .._llvm import explain_missing_llvm
from .._sionna import explain_unfit_sionna

_import_lazily, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = explain_missing_llvm(explain_unfit_sionna(_import_lazily, __all__))
