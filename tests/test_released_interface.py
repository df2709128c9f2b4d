"""What has been released keeps working: a new argument, member or flag passes, and a break fails.

A public name or command must be pinned. At a release, run this file as a script to print the new
`released_interface.json`.
"""

import copy
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import typer
from support import FEW, equip

import sionna_rm as rm
from sionna_rm.cli import app
from sionna_rm.optics.link_set import as_link_set
from sionna_rm.options import Options

HERE = Path(__file__).parent
# Only the package builds these, from private fields.
NOT_CONSTRUCTED = {"Trace", "Channel", "ReflectionModel", "LinkSet", "Survey", "Cascade"}
# They take private types, so no user can call them.
BUILDERS = {"made", "of_paths", "of_channel"}
OPERATORS = {"__call__", "__len__", "__getitem__", "__iter__"}
POSITIONAL = {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}
VARIADIC = {"VAR_POSITIONAL", "VAR_KEYWORD"}
REQUIRED = "required"
REFUSED_BY_SURVEY = ("displacements", "estimator", "pairs", "progress", "receivers_per_launch")


def parameters(function):
    """Each parameter as "name: kind = default", in order."""
    return [
        f"{p.name}: {p.kind.name} = {REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def members(instance):
    """Methods with their parameters. Fields and properties are both attributes to a user."""
    names = [n for n in dir(instance) if not n.startswith("_") or n in OPERATORS]
    names = [name for name in names if name not in BUILDERS]
    return {
        name: parameters(getattr(instance, name))
        if inspect.isroutine(getattr(type(instance), name, None))
        and not hasattr(getattr(type(instance), name), "attrname")  # a cached property
        else "attribute"
        for name in names
    }


def flags(command):
    found = {}
    for position, flag in enumerate(command.params):
        default = REQUIRED if flag.required else str(flag.default)
        takes = "no value" if getattr(flag, "is_flag", False) else "a value"
        value = f"{takes}{', repeatable' if flag.multiple else ''} = {default}"
        spellings = [*flag.opts, *flag.secondary_opts]
        is_argument = flag.param_type_name == "argument"
        found |= dict.fromkeys([f"argument {position}"] if is_argument else spellings, value)
    return found


def solver_options():
    """What `**options` stands for. Sionna's own, which come first, also go by position."""
    options = parameters(Options)
    ours = [option.split(":")[0] for option in options].index("foliage")
    by_name = [option.replace("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY") for option in options[ours:]]
    return options[:ours] + by_name


def examples():
    """An object of each public class, and of each other class that a public name hands out."""
    trace = rm.load(HERE / "traces" / "fixtures" / "version_1_rm-rt.npz")
    scene = equip(rm.load_scene(frequency=28e9), [3, 2, 1], [5, 0, 0], (1, 1))
    ris = rm.RIS([0, 0, 0], num_rows=1, num_cols=1)
    angles = np.linspace(0, [np.pi, 2 * np.pi], 13).T
    return {
        "Trace": trace,
        "Channel": trace.channel(),
        "ReflectionModel": trace.fit(),
        "Link": trace.link(),
        "Route": rm.Route([], []),
        "Foliage": rm.Foliage([0, 0, 0], [1, 1, 1]),
        "TabulatedPattern": rm.TabulatedPattern(*angles, *np.ones((2, 13, 13))),
        "ElementArray": rm.ElementArray([0, 0, 0]),
        "RadioMapSolver": rm.RadioMapSolver(),
        "PathSolver": rm.PathSolver(),
        "NearFieldSolver": rm.NearFieldSolver(),
        "LinkSet": as_link_set([trace.link()]),
        "Survey": rm.survey(scene, **FEW),
        "RIS": ris,
        "Cascade": rm.cascade(scene, ris, **FEW),
        "NearFieldSolver()": rm.NearFieldSolver()(scene, **FEW),
        "Trace.check()": rm.trace(scene, **FEW).check(scene),
        "Trace.paths": trace.paths,
        "Channel.clusters()": rm.PathSolver()(scene, **FEW).clusters(),
        "Channel.statistics()": trace.channel().statistics(),
        "Channel.paths": rm.PathSolver()(scene, **FEW).paths,
    }


def present_interface():
    objects = examples()
    interface = {name: members(example) for name, example in objects.items()}
    for name in rm.__all__:
        item = getattr(rm, name)
        if inspect.isclass(item) and issubclass(item, Warning):
            interface[name] = {f"is a {base.__name__}": "base" for base in item.__mro__}
            continue
        if inspect.isclass(item):
            assert isinstance(objects.get(name), item), f"{name} needs an example"
        if name not in NOT_CONSTRUCTED:
            interface[name] = {"()": parameters(item)} | interface.get(name, {})
    fitted = members(objects["ReflectionModel"].parameters).items()
    interface["ReflectionModel.parameters"] = {n: k for n, k in fitted if k == "attribute"}
    interface["**options"] = {"()": solver_options()}
    program = typer.main.get_command(app)
    interface["sionna-rm"] = flags(program)
    for name, command in program.commands.items():
        interface[f"sionna-rm {name}"] = flags(command)
    return dict(sorted(interface.items()))


def parsed(signature):
    heads, defaults = zip(*(p.split(" = ", 1) for p in signature), strict=True)
    return [(*head.split(": "), default) for head, default in zip(heads, defaults, strict=True)]


def broken_calls(old, new):
    """The ways in which a call that fitted the parameters `old` does not fit `new`."""
    old, new = (parsed(signature) if signature else [] for signature in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [kind for _, kind, _ in new]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif default not in (REQUIRED, now[name][2]):
            yield f"the default of {name} was {default}"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed another way"
        elif kind in POSITIONAL and now[name][0] != place:
            yield f"{name} has moved"
    for name, kind, default in new:
        if default == REQUIRED and kind not in VARIADIC and name not in [n for n, _, _ in old]:
            yield f"{name} is new and required"


def spelled_out(signature, options):
    """`signature`, with the `options` that `*positional` and `**options` stand for."""
    named = [p for p in signature if ": VAR_" not in p]
    by_position = [p for p in options if "KEYWORD_ONLY" not in p]
    if not any(": VAR_POSITIONAL" in p for p in signature):
        by_position = []
    by_name = [
        p.replace("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY") for p in options[len(by_position) :]
    ]
    return named + by_position + by_name


def breaks(released, present):
    found = [f"{owner} is gone" for owner in released if owner not in present]
    for owner in released.keys() & present.keys():
        for name, old in released[owner].items():
            new = present[owner].get(name, "gone")
            if isinstance(old, list) and isinstance(new, list):
                if "options: VAR_KEYWORD = required" in old and "VAR_KEYWORD" not in str(new):
                    options = released["**options"]["()"]
                    if owner == "survey":
                        options = [p for p in options if not p.startswith(REFUSED_BY_SURVEY)]
                    old = spelled_out(old, options)
                found += [f"{owner} {name}: {fault}" for fault in broken_calls(old, new)]
            elif old != new:
                found.append(f"{owner} {name} was {old}, and is {new}")
        for name in present[owner].keys() - released[owner].keys():
            if str(present[owner][name]).endswith(f"= {REQUIRED}"):
                found.append(f"{owner} {name} is new and required")
    return found


def unpinned(released, present):
    """The names that could break unnoticed, since the file lacks them or all their members."""
    lacking = [o for o in present if o not in released or (present[o] and not released[o])]
    found = [f"{owner} is not pinned" for owner in lacking]
    for owner in present.keys() & released.keys():
        if released[owner].keys() == {"()"} and present[owner].keys() != {"()"}:
            found.append(f"{owner} has no members pinned")
    return found


@pytest.fixture(scope="module")
def present():
    return present_interface()


@pytest.fixture(scope="module")
def released():
    return json.loads((HERE / "released_interface.json").read_text())


def test_nothing_released_is_broken(released, present):
    assert breaks(released, present) == []
    assert isinstance(rm.__version__, str)
    assert {*rm.__all__, "__version__"} <= set(dir(rm))


def test_every_public_name_is_pinned(released, present):
    assert set(rm.__all__) <= present.keys()
    assert unpinned(released, present) == []


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda file: file.pop("focus_map"), "focus_map is not pinned"),
        (lambda file: file.pop("Trace.check()"), "Trace.check() is not pinned"),
        (lambda file: file.pop("sionna-rm dataset"), "sionna-rm dataset is not pinned"),
        (lambda file: file["Cascade"].clear(), "Cascade is not pinned"),
        (lambda file: file.update(RIS={"()": file["RIS"]["()"]}), "RIS has no members pinned"),
    ],
)
def test_a_gap_in_the_file_is_noticed(released, change, fault):
    changed = copy.deepcopy(released)
    change(changed)
    assert unpinned(changed, released) == [fault]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("pwa", {"foliage": [], "synthetic_array": False, "max_depth": 1, "seed": 1}),
        ("constant", {"deterministic": False, "samples_per_src": 10, "diffraction": True}),
        ("rm-dp", {"displacements": [[[0.01, 0, 0]] * 2, [[0, 0.01, 0]] * 2]}),
        ("rm-dp", {"estimator": "paper"}),
        ("replay", {"anchors": 3, "region": 1.0, "memory_budget": 1e8}),
        ("exhaustive", {"pairs": [(0, 0)], "progress": False, "receivers_per_launch": 2}),
    ],
)
def test_each_models_own_options(model, options):
    assert rm.PathSolver(model, **options).model == model


@pytest.mark.parametrize(
    ("before", "after", "fault"),
    [
        (lambda a, b=1: 0, lambda a, b=1, c=2, *, d=3: 0, None),
        (lambda a, *, b=1: 0, lambda a=0, b=1: 0, None),
        (lambda **options: 0, lambda **keywords: 0, None),
        (lambda a, b=1: 0, lambda a, c=1: 0, "b is gone"),
        (lambda a, b=1: 0, lambda a, b=2: 0, "the default of b was 1"),
        (lambda a, b=1: 0, lambda a, b: 0, "the default of b was 1"),
        (lambda a, b=1: 0, lambda a, c=0, b=1: 0, "b has moved"),
        (lambda a, b=1: 0, lambda a, *, b=1: 0, "b is passed another way"),
        (lambda a: 0, lambda a, /: 0, "a is passed another way"),
        (lambda: 0, lambda *, b: 0, "b is new and required"),
        (lambda a, **options: 0, lambda a: 0, "*options is gone"),
    ],
)
def test_the_comparison_of_signatures(before, after, fault):
    assert list(broken_calls(parameters(before), parameters(after))) == ([fault] if fault else [])


@pytest.mark.parametrize(
    ("change", "count"),
    [
        (lambda now: now.update(new_function={"()": []}), 0),
        (lambda now: now["Channel"].update(doppler="attribute"), 0),
        (lambda now: now["sionna-rm compare"].update({"--new": "a value = 1"}), 0),
        (lambda now: now.pop("trace"), 1),
        (lambda now: now["Cascade"].pop("focus"), 1),
        (lambda now: now["NearFieldSolver()"].pop("taps"), 1),
        (lambda now: now["**options"]["()"].pop(), 1),
        (lambda now: now.pop("sionna-rm dataset"), 1),
        (lambda now: now["Channel"].pop("tau"), 1),
        (lambda now: now["Channel"].update(tau=[]), 1),
        (lambda now: now["Channel"]["cfr"].pop(), 1),
        (lambda now: now["AccuracyWarning"].pop("is a UserWarning"), 1),
        (lambda now: now["sionna-rm compare"].pop("--no-diffraction"), 1),
        (lambda now: now["sionna-rm channel"].update({"--subcarriers": "a value = 2"}), 1),
        (lambda now: now["sionna-rm compare"].update({"--new": "a value = required"}), 1),
    ],
)
def test_the_comparison_of_names_and_flags(released, change, count):
    changed = copy.deepcopy(released)
    change(changed)
    assert len(breaks(released, changed)) == count


if __name__ == "__main__":
    print(json.dumps(present_interface(), indent=1))
