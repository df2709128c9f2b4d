"""A page for each public name from its docstring, and the commands' page from their help."""

import inspect
import re
import shutil
from pathlib import Path

import typer
from typer.cli import get_docs_for_click

import sionna_rm
from sionna_rm.cli import app as command_line

PAGES = Path(__file__).parents[1] / "names"
# Users get these as results, and never import them.
RESULTS = {
    "NearFieldSolver": ["sionna_rm.drop_in.paths.NearFieldPaths"],
    "Trace": ["sionna_rm.traces.check.Check"],
    "ReflectionModel": ["sionna_rm.optics.reflection.Parameters"],
    "Channel": ["sionna_rm.channel.statistics.Statistics", "sionna_rm.channel.clusters.Clusters"],
}
# Only the package calls their constructors.
NOT_CONSTRUCTED = {"Cascade", "Channel", "LinkSet", "ReflectionModel", "Survey", "Trace"}


def name_page(name):
    """Some file systems cannot tell `trace` from `Trace`."""
    return f"{name.lower()}-class" if name[0].isupper() else name


def write_page(name):
    lines = [name, "=" * len(name), "", ".. currentmodule:: sionna_rm", ""]
    if not inspect.isclass(getattr(sionna_rm, name)):
        return "\n".join([*lines, f".. autofunction:: {name}"])
    lines += [f".. autoclass:: {name}", "   :members:"]
    if name.endswith("Solver"):
        lines += ["   :inherited-members:", "   :special-members: __call__"]
    if name in NOT_CONSTRUCTED:
        lines += ["   :class-doc-from: class"]
    for path in RESULTS.get(name, ()):
        module, _, result = path.rpartition(".")
        lines += ["", f".. currentmodule:: {module}", "", f".. autoclass:: {result}"]
        has_members = result in ("NearFieldPaths", "Clusters")
        lines += ["   :class-doc-from: class"] + ["   :members:"] * has_members
    return "\n".join(lines)


def write_entry(match):
    name = match[1]
    summary = inspect.getdoc(getattr(sionna_rm, name)).partition("\n")[0]
    return f"- [`{name}`](names/{name_page(name)}.rst): {summary}"


def describe_commands():
    program = typer.main.get_command(command_line)
    context = typer.Context(program)
    sections = [
        get_docs_for_click(obj=command, ctx=context, indent=1, call_prefix="sionna-rm")
        for command in program.commands.values()
    ]
    return re.sub(r"\*(?=\.)", r"\\*", "\n".join(sections))  # As in *.p2m


def fill_page(_app, name, source):
    if name == "api":
        source[0] = re.sub(r"^- `(\w+)`$", write_entry, source[0], flags=re.MULTILINE)
    if name == "commands":
        source[0] += "\n" + describe_commands()


def escape_docstring(_app, _what, _name, _object, _options, lines):
    """Docstrings are plain text, in which a bar is an absolute value and not markup."""
    for number, line in enumerate(lines):
        line = re.sub(r"(`[^`]+`)(?=s\b)", r"\1\\ ", line)
        lines[number] = re.sub(r"(\||\*(?=\.))", r"\\\1", line)


def skip_repeated_options(_app, _what, name, _object, _options, lines):
    if name.endswith(("PathSolver.__call__", "NearFieldSolver.__call__")):
        lines[lines.index("Keyword Args:") :] = ["The options are those of the constructor.", ""]


def hide_private_constructor(_app, what, name, *_):
    is_result = any(name in paths for paths in RESULTS.values())
    if what == "class" and (name.rpartition(".")[2] in NOT_CONSTRUCTED or is_result):
        return "", None
    return None


def setup(app):
    shutil.rmtree(PAGES, ignore_errors=True)
    PAGES.mkdir()
    for name in sionna_rm.__all__:
        (PAGES / f"{name_page(name)}.rst").write_text(write_page(name) + "\n", encoding="utf-8")
    app.connect("source-read", fill_page)
    app.connect("autodoc-process-docstring", escape_docstring, priority=400)
    app.connect("autodoc-process-docstring", skip_repeated_options, priority=400)
    app.connect("autodoc-process-signature", hide_private_constructor)
