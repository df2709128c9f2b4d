"""`validate`, from its flags to its tables, figures and files."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from ...analysis.plots import escape_text, get_style
from ...formats.atomic import write_csv, write_json
from ..jobs import Json
from ..shared.command import Flags, Sheet, console, open_runner, save_figure
from ..shared.settings import SCENES, read_study
from .study import PATH_TYPES, PLAIN, RICH, Band, ValidateStudy, Validation, validate

_ECDF_MODELS = ("constant", "pwa", "rm-dp-paper", "rm-rt", "rm-dp", "replay")
_ECDF_RANGE = 1e-12, 1e2


def run_validate(flags: Flags) -> None:
    """Write validate.json, errors.csv, power.csv and a figure per band, and print the tables."""
    overrides = {"links": 6, "solver.samples_per_src": 100_000} if flags["quick"] else {}
    overrides |= {key: flags[key] for key in ("links", "seed") if flags[key] is not None}
    study = read_study(ValidateStudy, flags["study"] or SCENES / "validate.toml", overrides)
    with open_runner(flags) as runner:
        result = validate(study, runner, flags["data"])
        summary = result.summarise()
        write_json(runner.folder / "validate.json", summary)
        header = ["carrier_hz", "case", "link", "displacement_m", "offset_hz", "model", "error"]
        write_csv(runner.folder / "errors.csv", header, _list_errors(result))
        power = _tabulate_power([case for case in summary["cases"] if case["case"] == RICH])
        write_csv(runner.folder / "power.csv", power.header, power.rows)
        for band in study.bands:
            name = f"ecdf_{band.frequency / 1e9:g}GHz.png"
            save_figure(_draw_ecdfs(result, band), runner.folder / name)
        console.print(*(_tabulate_medians(study, case) for case in summary["cases"]), power)


def _list_errors(validation: Validation) -> Iterator[tuple[str | float, ...]]:
    """The rows of errors.csv."""
    study = validation.study
    for (band, case), results in validation.results.items():
        offsets = study.draw_offsets(band)
        for link, result in enumerate(results):
            for model in (name for name in result if name != "power"):
                grid = product(study.displacements, offsets[link])
                for (move, offset), error in zip(grid, result[model].flat, strict=True):
                    if np.isfinite(error):
                        yield band.frequency, case, link, move, offset, model, error


def _tabulate_medians(study: ValidateStudy, case: Json) -> Sheet:
    links = f"{case['links_with_paths']} of {case['links']} links have paths"
    title = f"Median error, {case['frequency'] / 1e9:g} GHz, {case['case']} ({links})"
    header = ["Model", *(f"{100 * move:g} cm" for move in study.displacements)]
    medians = case["median_error"].items()
    rows = [[model, *(f"{error:.1e}" for error in errors)] for model, errors in medians]
    return Sheet(title, header, rows)


def _tabulate_power(cases: list[Json]) -> Sheet:
    header = ["Path type", *(f"{case['frequency'] / 1e9:g} GHz" for case in cases)]
    shares = [case["power_percent"] for case in cases]
    rows = [[kind, *(f"{share[kind]:.2f}" for share in shares)] for kind in PATH_TYPES]
    return Sheet("Power by path type [%], largest displacement", header, rows)


def _draw_ecdfs(result: Validation, band: Band) -> Figure:
    """The errors' empirical distributions: a row for each case, a column for each displacement."""
    moves = result.study.displacements
    figure = Figure(figsize=(2.4 * len(moves) + 1, 5.8), layout="constrained")
    grid = figure.subplots(2, len(moves), sharex=True, sharey=True)
    for axes, case in zip(grid, (PLAIN, RICH), strict=True):
        errors = result.stack_errors(band, case)
        for column, ax in enumerate(axes):
            for model in (name for name in _ECDF_MODELS if name in errors):
                values = errors[model][:, column]
                ax.ecdf(np.clip(values[np.isfinite(values)], *_ECDF_RANGE), **get_style(model))
            ax.set(xscale="log", xlim=_ECDF_RANGE, xticks=[1e-12, 1e-8, 1e-4, 1])
            ax.set(title=f"{100 * moves[column]:g} cm", xlabel="Error", ylabel=f"eCDF, {case}")
            ax.grid(alpha=0.3)
            ax.label_outer()
    figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.suptitle(f"{band.frequency / 1e9:g} GHz, {escape_text(result.source)}")
    return figure
