"""`capacity`, from its flags to its tables, figure and files."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ...analysis.plots import draw_scenery, escape_text, get_style
from ...analysis.scenery import Scenery
from ...formats.atomic import write_csv, write_json
from ..jobs import Json
from ..shared import command
from ..shared.command import Flags, Sheet, format_interval, format_seconds, split_flag
from ..shared.settings import SCENES, read_study
from .study import BANDS, TIMES, CapacityStudy, measure_capacity


def run_capacity(flags: Flags) -> None:
    """Write capacity.json, capacity.csv, timing.csv and capacity.png, and print the tables."""
    overrides = command.parse_link_flags(flags) | {
        "only_tests": split_flag(flags["tests"]),
        "azimuths": split_flag(flags["azimuths"]),
        "reference": flags["reference"],
        "check_pairs": flags["pairs"],
        "receivers_per_launch": flags["receivers_per_launch"],
    }
    study = read_study(CapacityStudy, flags["study"] or SCENES / "capacity.toml", overrides)
    with command.open_runner(flags) as runner:
        summary, sceneries = measure_capacity(study, runner)
        tests = summary["tests"]
        write_json(runner.folder / "capacity.json", summary)
        header = ["test", "model", "azimuth_deg", "narrowband_bit_s_hz", "wideband_bit_s_hz"]
        write_csv(runner.folder / "capacity.csv", header, _list_efficiencies(study, tests))
        timing = _tabulate_times(tests)
        write_csv(runner.folder / "timing.csv", timing.header, timing.rows)
        command.save_figure(_draw_capacity(study, tests, sceneries), runner.folder / "capacity.png")
        command.console.print(*_tabulate_efficiencies(study, tests), timing)
        command.say("\n".join(_list_notes(study, tests)))


def _list_efficiencies(study: CapacityStudy, tests: Json) -> Iterator[tuple[str | float, ...]]:
    """The rows of capacity.csv."""
    for name, test in tests.items():
        for model, row in test["models"].items():
            for values in zip(study.azimuths, row["narrowband"], row["wideband"], strict=True):
                yield name, model, *values


def _tabulate_efficiencies(study: CapacityStudy, tests: Json) -> Iterator[Sheet]:
    errors_header = ["SE error, carrier", "SE error, band", "NMSE check"]
    header = ["Model", "Best azimuth", "Best SE", *errors_header]
    for name, test in tests.items():
        rows = []
        for model, row in test["models"].items():
            best = [f"{row['best_azimuth']:g}°", f"{np.max(row['wideband']):.2f}"]
            errors = [f"{row[f'{band}_error']:.2%}" for band in BANDS]
            nmse = f"{row['check']['nmse']:.1e}" if "check" in row else "-"
            rows.append([model, *best, *errors, nmse])
        yield Sheet(f"{name}: SE [bit/s/Hz] against {study.reference}", header, rows)


def _tabulate_times(tests: Json) -> Sheet:
    rows = []
    for name, test in tests.items():
        slowest = test["exhaustive"]["seconds"]
        timing = test["exhaustive"]["timing"]
        rows.append([name, "exhaustive", "-", "-", format_seconds(slowest), "1", timing])
        for model, row in test["models"].items():
            if parts := [row[key] for key in TIMES if key in row]:
                times = map(format_seconds, [*parts, sum(parts)])
                rows.append([name, model, *times, f"{slowest / sum(parts):,.0f}", "measured"])
    header = ["Test", "Model", "Trace and fit [s]", "Channels [s]", "Total [s]", "Speed-up", "Time"]
    return Sheet("Warm time for the whole sweep", header, rows)


def _list_notes(study: CapacityStudy, tests: Json) -> Iterator[str]:
    for name, test in tests.items():
        reference = test["models"][study.reference]
        best = max(reference["wideband"])
        yield f"{name}: the best orientation is {test['best_azimuth']:g}°, at {best:.2f} bit/s/Hz."
        if not study.traces_every_pair:
            check = reference["check"]
            nmse = format_interval(check["nmse"], check["low"], check["high"])
            sample = f"On {check['pairs']} random pairs over all azimuths its NMSE is {nmse}."
            yield f"  The reference is {study.reference}, not exhaustive. {sample}"
        yield from (f"  {note}" for note in command.describe_gaps(test["models"]))


def _draw_capacity(study: CapacityStudy, tests: Json, sceneries: dict[str, Scenery]) -> Figure:
    """A column for each test: the scene from above and in perspective, then each band's curves."""
    order = np.argsort(study.azimuths)
    obstacles = {test.name: test.obstacles for test in study.tests}
    figure = Figure(figsize=(max(7, 4.6 * len(tests)), 14), layout="constrained")
    grid = figure.add_gridspec(4, len(tests), height_ratios=[1.3, 1.2, 1, 1])
    for column, (name, view) in enumerate(sceneries.items()):
        above = draw_scenery(figure.add_subplot(grid[0, column]), view)
        above.set_title(escape_text(name))
        # At the scale of a link, an obstacle itself would hide under the paths.
        for obstacle in obstacles[name]:
            x, y, _ = obstacle.position or (view.tx[0] + view.rx[0]) / 2
            above.plot(x, y, "ks", markersize=5, zorder=4)
        draw_scenery(figure.add_subplot(grid[1, column], projection="3d"), view)
        for row, band in enumerate(BANDS, start=2):
            ax = figure.add_subplot(grid[row, column])
            for model, curves in tests[name]["models"].items():
                look = {"marker": ".", **get_style(model)}
                ax.plot(np.take(study.azimuths, order), np.take(curves[band], order), **look)
            ax.set(xlabel="Transmit azimuth [°]", ylabel=f"{band.capitalize()} [bit/s/Hz]")
            ax.set_ylim(bottom=0)
            ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure
