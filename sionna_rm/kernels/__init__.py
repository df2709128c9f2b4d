"""What all kernels are made of, and how much memory they may take. Needs Dr.Jit alone."""
