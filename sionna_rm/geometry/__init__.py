"""From drawn meshes to mirrors, edges and round bodies, and the image method.

The names in the stub load Sionna, so they are imported on first use.
"""

import lazy_loader

from .._sionna import explain_unfit_sionna

_import_lazily, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = explain_unfit_sionna(_import_lazily, __all__)
