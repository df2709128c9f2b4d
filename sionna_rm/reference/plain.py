"""Sionna's own solver, for studies that set ours beside it."""

import sionna.rt as rt


def make_sionna_solver() -> rt.PathSolver:
    """The faster of its two, whose results do not vary from run to run."""
    return rt.PathSolver(deterministic=True)
