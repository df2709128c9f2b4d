"""The package's layout: which folder may import what, and when."""

import ast
import sys
from graphlib import TopologicalSorter
from typing import NamedTuple

from support import ROOT, list_files, python

LAYERS = [
    "_llvm",
    "_progress",
    "_sionna",
    "optics",
    "model",
    "options",
    "kernels",
    "geometry",
    "channel",
    "formats",
    "scene",
    "em",
    "visibility",
    "search",
    "arrays",
    "reference",
    "drop_in",
    "models",
    "pipeline",
    "traces",
    "analysis",
    "studies",
    "cli",
    "__main__",
]
COMMANDS = {"capacity", "channel", "compare", "dataset", "selftest", "validate", "waves"}
WITH_SIONNA = {"geometry", *LAYERS[LAYERS.index("scene") : LAYERS.index("models")]}
SOURCES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in list_files(ROOT / "sionna_rm", "**/*.py")
}


class Import(NamedTuple):
    name: str  # In full, as "sionna_rm.optics.link.Link".
    alias: str
    for_types: bool


def statements(file, node=None, for_types=False):
    package = file.relative_to(ROOT).parts[:-1]
    node = node or ast.parse(file.read_text())
    if isinstance(node, ast.Import | ast.ImportFrom):
        level = getattr(node, "level", 0)
        base = package[: len(package) + 1 - level] if level else ()
        for alias in node.names:
            name = ".".join(filter(None, [*base, getattr(node, "module", None), alias.name]))
            yield Import(name, alias.asname or alias.name, for_types)
    guarded = isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)
    for child in ast.iter_child_nodes(node):
        typed = for_types or (guarded and child in node.body)
        yield from statements(file, child, typed)


# What each lazy name stands for.
LAZY = {
    f"{package}.{found.alias}": found.name
    for package, file in SOURCES.items()
    if file.with_suffix(".pyi").is_file()
    for found in statements(file.with_suffix(".pyi"))
}


def home(name):
    """The module that defines a name of ours, through any stub."""
    name = LAZY.get(name, name)
    return name if name in SOURCES else home(name.rpartition(".")[0])


def used_at_run_time(file):
    """Our modules and the outside libraries that a file uses, lazily or not."""
    imported = [found for found in statements(file) if not found.for_types]
    names = {found.name for found in imported}
    aliases = {found.alias: found.name for found in imported}
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            names |= {f"{aliases.get(node.value.id)}.{node.attr}"} & LAZY.keys()
    libraries = {name.split(".")[0] for name in names} - {"sionna_rm", *sys.stdlib_module_names}
    ours = {home(name) for name in names if name.startswith("sionna_rm.")}
    return ours - {"sionna_rm"}, libraries


def test_imports_run_one_way_without_cycles():
    graph = {}
    for module, file in SOURCES.items():
        graph[module], libraries = used_at_run_time(file)
        if module == "sionna_rm":
            continue
        layer = module.split(".")[1]
        stub = {home(name) for lazy, name in LAZY.items() if lazy.rpartition(".")[0] == module}
        for other in graph[module] | stub:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(layer), (module, other)
        assert layer in WITH_SIONNA or not libraries & {"sionna", "mitsuba"}, module
        assert layer != "optics" or libraries <= {"numpy", "scipy", "jaxtyping"}, module
    TopologicalSorter(graph).prepare()


def test_the_judges_take_no_geometry_from_what_they_judge():
    judged = {"sionna_rm.geometry.images", "sionna_rm.visibility.paths"}
    assert judged <= SOURCES.keys()
    judges = [name for name in SOURCES if ".reference." in name or name.endswith("plain_geometry")]
    assert len(judges) > 5
    for name in judges:
        assert not used_at_run_time(SOURCES[name])[0] & judged, name


def test_a_lazy_name_counts_as_an_import_of_its_home():
    assert "sionna_rm.studies.compare.command" in used_at_run_time(SOURCES["sionna_rm.cli"])[0]


def test_no_part_of_studies_imports_another_command():
    def command(module):
        return COMMANDS & set(module.split(".")[2:3]) if ".studies." in module else set()

    for module, file in SOURCES.items():
        if ".studies." in module:
            assert all(command(other) <= command(module) for other in used_at_run_time(file)[0])


def test_commands_load_sionna_only_once_a_job_runs():
    code = f"""
import sys
from sionna_rm import studies
for command in {sorted(COMMANDS)}:
    getattr(studies, "run_" + command)
print({{"sionna", "mitsuba", "tensorflow"}} & set(sys.modules))
"""
    assert python(code) == "set()\n"
