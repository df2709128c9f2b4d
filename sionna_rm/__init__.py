"""Near-field channels of wide antenna arrays from one Sionna RT trace.

The names in `__init__.pyi` are the public interface. Each is imported on first use, so that
importing the package loads neither Sionna nor TensorFlow.
"""

from importlib import metadata

import lazy_loader

from ._llvm import choose_llvm, explain_missing_llvm
from ._sionna import explain_unfit_sionna

choose_llvm()

__version__ = metadata.version("sionna-rm")
_import_lazily, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = explain_missing_llvm(explain_unfit_sionna(_import_lazily, __all__))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
