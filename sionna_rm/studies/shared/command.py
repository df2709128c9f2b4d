"""What the commands share: reading flags, starting the runner, and showing results."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import typer
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..._progress import error_console
from ...formats.atomic import replacing
from ..jobs import Json
from ..runner import Runner
from .settings import list_models
from .units import split_list

Flags = Mapping[str, Any]  # What typer has parsed, by the names of the arguments in `cli`.
console = Console(markup=False, highlight=False, emoji=False)
# This affects only the display: more would push the results off the screen.
_MOST_WARNINGS = 5


def split_flag(text: str | None) -> list[str] | None:
    """The items of a flag that holds a list, or None if it was not given."""
    return None if text is None else split_list(text)


def parse_array_shape(text: str) -> dict[str, int]:
    """The keys of an array that a flag such as 4x4 sets."""
    match = re.fullmatch(r"(\d+)[xX×](\d+)", text.strip())
    if not match:
        raise ValueError(f"An array is given as ROWSxCOLUMNS, such as 4x4, not {text!r}")
    return {"rows": int(match[1]), "columns": int(match[2])}


def parse_link_flags(flags: Flags) -> Json:
    """The overrides for `read_study` from the flags that `compare` and `capacity` share."""
    scene = flags["scene"]
    if scene not in (None, "munich") and not (flags["study"] or (flags["tx"] and flags["rx"])):
        raise ValueError("The default positions are Munich's. With --scene, give --tx and --rx.")
    if flags["aperture"] and flags["spacing"]:
        raise ValueError("Give either --aperture or --spacing, not both")
    overrides = {name: flags[name] for name in ("tx", "rx", "frequency", "seed")} | {
        "scene": str(Path(scene).resolve()) if scene and Path(scene).is_file() else scene,
        "radio.bandwidth": flags["bandwidth"],
        "solver.max_depth": flags["depth"],
        "solver.diffraction": flags["diffraction"],
        "solver.edge_coefficient": flags["edge_coefficient"],
        "solver.refraction": flags["refraction"],
        "solver.samples_per_src": flags["samples"],
    }
    if models := split_flag(flags["models"]):
        # The reference runs in any case.
        references = list_models(is_reference=True)
        overrides["models"] = [name for name in models if name not in references]
    for array in ("tx_array", "rx_array"):
        shared = {key: flags[key] for key in ("aperture", "spacing", "pattern", "polarization")}
        shape = parse_array_shape(flags[array]) if flags[array] else {}
        overrides |= {f"{array}.{key}": value for key, value in (shared | shape).items()}
    return overrides


class Sheet(NamedTuple):
    """A table of text, which `console` can print and `write_csv` can save."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def __rich__(self) -> Table:
        """Text objects keep users' names from being read as markup."""
        table = Table(box=box.SIMPLE_HEAD, title=Text(self.title), title_justify="left")
        for index, name in enumerate(self.header):
            table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        return table


def format_seconds(value: float) -> str:
    """A time to three digits, or in whole seconds if it is longer."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def format_interval(nmse: float, low: float, high: float) -> str:
    """An estimated NMSE with its confidence interval."""
    return f"{nmse:.2g} ({low:.2g} to {high:.2g})"


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG file, whole or not at all."""
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def say(text: str) -> None:
    """Print a message, leaving it to the terminal to break long lines."""
    console.print(text, soft_wrap=True)


@contextmanager
def open_runner(flags: Flags) -> Iterator[Runner]:
    """The runner that the flags ask for. Afterwards, its warnings and totals are printed."""
    out = flags["out"]
    with Runner(out, flags["workers"], flags["scheduler"]) as runner:
        try:
            yield runner
        except KeyboardInterrupt:
            advice = f"Finished jobs are kept in {out}: the same command goes on."
            error_console.print(f"Stopped. {advice}")
            raise typer.Exit(130) from None
    for message in sorted(runner.warnings)[:_MOST_WARNINGS]:
        error_console.print(f"Warning: {message}")
    if len(runner.warnings) > _MOST_WARNINGS:
        error_console.print(f"There were {len(runner.warnings) - _MOST_WARNINGS} more warnings.")
    say(f"{runner.computed} jobs computed, {runner.reused} reused. Results are in {out}.")


def describe_gaps(rows: dict[str, Json]) -> Iterator[str]:
    """A note for each model's row in which `find_reference_gaps` found paths that were missed."""
    for model, row in rows.items():
        gaps = row.get("reference_gaps")
        if gaps and gaps["reference_lacks"]:
            yield (
                f"The rays of exhaustive miss real paths with {gaps['reference_lacks']:.2g} of the "
                f"power. With those added, {model}'s NMSE is {gaps['nmse']:.2g} on {gaps['pairs']} "
                "pairs at boresight. Raising samples_per_src finds more of them."
            )
