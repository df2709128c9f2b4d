"""`compare`, from its flags to its table, figure and files."""

from pathlib import Path

from matplotlib.figure import Figure

from ...analysis.plots import draw_pair_errors, draw_scenery, draw_spectra, escape_text
from ...analysis.scenery import Scenery
from ...formats.atomic import write_json
from ..jobs import Json
from ..shared import command
from ..shared.command import Flags, Sheet, say
from ..shared.settings import SCENES, read_study
from .study import CompareStudy, PairErrors, compare


def run_compare(flags: Flags) -> None:
    """Write compare.json and compare.png, and print the table of models."""
    overrides = command.parse_link_flags(flags) | {"pairs": flags["pairs"]}
    study = read_study(CompareStudy, flags["study"] or SCENES / "compare.toml", overrides)
    with command.open_runner(flags) as runner:
        summary, scenery, pair_errors = compare(study, runner)
        write_json(runner.folder / "compare.json", summary)
        figure = _draw_figure(study, summary["models"], scenery, pair_errors)
        command.save_figure(figure, runner.folder / "compare.png")
        command.console.print(_tabulate(summary))
        for note in command.describe_gaps(summary["models"]):
            say(note)
        say(f"Errors, SVD and spectral efficiency were computed in {summary['compared_in']}.")


def _tabulate(summary: Json) -> Sheet:
    rows = []
    for model, row in summary["models"].items():
        error = f"{row['nmse']:.2e}" if "nmse" in row else "reference"
        if "nmse_interval" in row:
            error = command.format_interval(row["nmse"], *row["nmse_interval"])
        keys = "spectral_efficiency", "effective_rank"
        merits = [f"{row[key]:.2f}" if key in row else "-" for key in keys]
        scaled = " (scaled)" if row["timing"] == "scaled" else ""
        rows.append([model, error, *merits, command.format_seconds(row["seconds"]) + scaled])
    pairs = summary["pairs"]
    title = f"Against {pairs['traced']} of {pairs['total']} element pairs, each traced alone"
    if pairs["traced"] < pairs["total"]:
        title += " (with 90% intervals)"
    return Sheet(title, ["Model", "NMSE", "SE [bit/s/Hz]", "Eff. rank", "Time [s]"], rows)


def _draw_figure(study: CompareStudy, rows: Json, view: Scenery, errors: PairErrors) -> Figure:
    """The scene and the singular values above, and each model's error per pair below."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1.75, 1], squeeze=False).flat
    left, right = top.subplots(1, 2, width_ratios=[1, 1.4])
    title = f"{escape_text(Path(study.scene).stem)}, {study.frequency / 1e9:g} GHz"
    draw_scenery(left, view).set_title(title)
    key = "singular_values"
    spectra = {model: row[key] for model, row in rows.items() if key in row}
    draw_spectra(right, spectra).set_title("Singular values, mean over the band")
    axes = bottom.subplots(1, len(errors), sharey=True, squeeze=False)[0]
    for ax, model in zip(axes, errors, strict=True):
        image = draw_pair_errors(ax, errors[model])
        ax.set_title(f"{model}: NMSE {rows[model]['nmse']:.2g}")
        ax.label_outer()
    bottom.colorbar(image, ax=axes, label="Squared error / mean power", extend="min")
    return figure
