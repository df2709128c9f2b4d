"""Speed, memory and accuracy, beside the peers. Run `python -m benchmarks --help`."""

import sionna_rm  # noqa: F401  It has to choose LLVM before anything imports Dr.Jit.
