"""Loops, branches and choices of lanes within a kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import drjit as dr

from .backend import jit, take

State = TypeVar("State")  # A device array, or a list or dataclass of them.
Lanes = TypeVar("Lanes")  # A device array, or a list or dataclass of them.


def run_loop(state: tuple, condition: Callable[..., jit.Bool], body: Callable[..., tuple]) -> tuple:
    """Repeat `state = body(*state)` within one kernel, in each lane while `condition(*state)`."""
    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        return dr.while_loop(state, condition, body, mode="symbolic")


def run_if(condition: jit.Bool, state: State, change: Callable[[State], State]) -> State:
    """`change(state)` in the lanes where `condition` holds. A packet without any skips the work."""
    return dr.if_stmt((state,), condition, change, lambda same: same, mode="symbolic")


def pick(values: Sequence[State], index: jit.UInt32) -> State:
    """`values[index]` in each lane, for a list of device arrays, or of dataclasses of them."""
    chosen = values[0]
    for k, value in enumerate(values[1:], start=1):
        chosen = dr.select(index == k, value, chosen)
    return chosen


def find_lanes(mask: jit.Bool) -> jit.UInt32:
    """The numbers of the lanes in which `mask` holds."""
    dr.make_opaque(mask)
    return dr.compress(mask)


def select_lanes(source: Lanes, mask: jit.Bool) -> Lanes | None:
    """The lanes of `source` in which `mask` holds; None if there are none."""
    lanes = find_lanes(mask)
    return take(source, lanes) if dr.width(lanes) else None
