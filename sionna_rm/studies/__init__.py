"""The commands. May touch every other folder. `staging`, `sites` and `known_links` load Sionna.

Each command is a package: `study.py` has its settings and jobs, `command.py` takes it from flags to
files, and `report.py` has its tables and figures. The names in the stub are imported on first use.
"""

import lazy_loader

from .._llvm import explaining_missing_llvm

_import_lazily, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = explaining_missing_llvm(_import_lazily)
