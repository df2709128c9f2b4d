"""`help()` and an editor show every option, and say what the public names take and give."""

import inspect
import re
from dataclasses import fields

import pytest
import sionna.rt as rt
from support import FEW, equip

import sionna_rm as rm
from sionna_rm.models import MODELS
from sionna_rm.routes.options import Options

DEFAULTS = {field.name: field.default for field in fields(Options)}
SOLVERS = [
    x for kind in (rm.PathSolver, rm.NearFieldSolver) for x in (kind.__init__, kind.__call__)
]


def parameters(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize("function", [rm.trace, rm.survey, *SOLVERS], ids=lambda f: f.__qualname__)
def test_options_are_spelled_out_with_their_defaults(function):
    expected = dict(DEFAULTS)
    if function is rm.survey:
        for option in (*MODELS["rm-dp"].own_options, *MODELS["exhaustive"].own_options):
            del expected[option]
    shown = {name: p.default for name, p in parameters(function).items() if name in DEFAULTS}
    assert shown == expected
    assert not any(
        p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters(function).values()
    )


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


def public_functions():
    for name in rm.__all__:
        item = getattr(rm, name)
        if not inspect.isclass(item):
            yield pytest.param(item, id=name)
        for member, value in vars(item).items() if inspect.isclass(item) else ():
            if not member.startswith("_") and inspect.isfunction(getattr(value, "__func__", value)):
                yield pytest.param(getattr(item, member), id=f"{name}.{member}")


@pytest.mark.parametrize("function", [*public_functions(), *SOLVERS])
def test_every_argument_and_result_is_documented(function):
    text = inspect.getdoc(function)
    for name in parameters(function).keys() - {"self"}:
        assert re.search(rf"^    (\w+, )*\**{name}(, \w+)*:", text, re.MULTILINE), name
    if str(inspect.signature(function).return_annotation) != "None":
        assert re.search("^(Returns|Yields):", text, re.MULTILINE)
