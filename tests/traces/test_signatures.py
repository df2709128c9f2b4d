"""A solver takes Sionna's arguments, and a call overrides its constructor."""

import inspect

import pytest
import sionna.rt as rt
from support import FEW, equip

import sionna_rm as rm


def parameters(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize("solver", [rm.PathSolver, rm.NearFieldSolver])
def test_a_call_starts_with_sionnas_parameters(solver):
    theirs = [(p.name, p.default) for p in parameters(rt.PathSolver.__call__).values()]
    ours = [(p.name, p.default) for p in parameters(solver.__call__).values()]
    assert ours[: len(theirs)] == theirs


def test_a_call_overrides_the_constructor_only_with_what_it_gives():
    scene = equip(rm.load_scene("floor_wall"), [-1, 0.3, 1], [-2, -1, 1.5], (1, 1))
    solver = rm.PathSolver(max_depth=0, **FEW)
    assert solver(scene).shape[4] == 1
    # Both give the default's value, which must still count as given.
    assert solver(scene, 3).shape[4] == solver(scene, max_depth=3).shape[4] > 1
