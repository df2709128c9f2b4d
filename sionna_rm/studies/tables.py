"""The tables that the studies print and save."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from .extrapolation import PATH_TYPES
from .validate import RICH


class Sheet(NamedTuple):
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


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _interval(nmse: float, low: float, high: float) -> str:
    return f"{nmse:.2g} ({low:.2g} to {high:.2g})"


def comparison(summary: dict[str, Any]) -> Sheet:
    rows = []
    for model, row in summary["models"].items():
        error = f"{row['nmse']:.2e}" if "nmse" in row else "reference"
        if "nmse_interval" in row:
            error = _interval(row["nmse"], *row["nmse_interval"])
        merits = [
            f"{row[k]:.2f}" if k in row else "-" for k in ("spectral_efficiency", "effective_rank")
        ]
        scaled = " (scaled)" if row["timing"] == "scaled" else ""
        rows.append([model, error, *merits, _seconds(row["seconds"]) + scaled])
    pairs = summary["pairs"]
    title = f"Against {pairs['traced']} of {pairs['total']} element pairs, each traced alone"
    if pairs["traced"] < pairs["total"]:
        title += " (with 90% intervals)"
    return Sheet(title, ["Model", "NMSE", "SE [bit/s/Hz]", "Eff. rank", "Time [s]"], rows)


def medians(summary: dict[str, Any]) -> Iterator[Sheet]:
    header = ["Model", *(f"{100 * move:g} cm" for move in summary["settings"]["displacements"])]
    for case in summary["cases"]:
        title = (
            f"Median error, {case['frequency'] / 1e9:g} GHz, {case['case']} "
            f"({case['links_with_paths']} of {case['links']} links have paths)"
        )
        errors = case["median_error"].items()
        yield Sheet(title, header, [[m, *(f"{e:.1e}" for e in values)] for m, values in errors])


def power(summary: dict[str, Any]) -> Sheet:
    cases = [case for case in summary["cases"] if case["case"] == RICH]
    return Sheet(
        "Power by path type [%], largest displacement",
        ["Path type", *(f"{case['frequency'] / 1e9:g} GHz" for case in cases)],
        [[kind, *(f"{case['power_percent'][kind]:.2f}" for case in cases)] for kind in PATH_TYPES],
    )


def efficiencies(summary: dict[str, Any]) -> Iterator[Sheet]:
    header = [
        "Model",
        "Best azimuth",
        "Best SE",
        "SE error, carrier",
        "SE error, band",
        "NMSE check",
    ]
    for name, test in summary["tests"].items():
        rows = [
            [
                model,
                f"{row['best_azimuth']:g}°",
                f"{np.max(row['wideband']):.2f}",
                f"{row['narrowband_error']:.2%}",
                f"{row['wideband_error']:.2%}",
                f"{row['check']['nmse']:.1e}" if "check" in row else "-",
            ]
            for model, row in test["models"].items()
        ]
        yield Sheet(
            f"{name}: SE [bit/s/Hz] against {summary['settings']['reference']}", header, rows
        )


def timing(summary: dict[str, Any]) -> Sheet:
    rows = []
    for name, test in summary["tests"].items():
        whole = test["exhaustive"]["seconds"]
        rows.append(
            [name, "exhaustive", "-", "-", _seconds(whole), "1", test["exhaustive"]["timing"]]
        )
        for model, row in test["models"].items():
            if "trace_seconds" in row:
                parts = row["trace_seconds"], row["channel_seconds"]
                times = [_seconds(value) for value in (*parts, sum(parts))]
                rows.append([name, model, *times, f"{whole / sum(parts):,.0f}", "measured"])
    header = ["Test", "Model", "Trace and fit [s]", "Channels [s]", "Total [s]", "Speed-up", "Time"]
    return Sheet("Warm time for the whole sweep", header, rows)


def capacity_notes(summary: dict[str, Any]) -> Iterator[str]:
    reference = summary["settings"]["reference"]
    for name, test in summary["tests"].items():
        best = max(test["models"][reference]["wideband"])
        yield f"{name}: the best orientation is {test['best_azimuth']:g}°, at {best:.2f} bit/s/Hz."
        if reference == "replay":
            check = test["models"]["replay"]["check"]
            yield (
                f"  The reference is replay, not exhaustive. On {check['pairs']} random pairs over "
                f"all azimuths its NMSE is {_interval(check['nmse'], check['low'], check['high'])}."
            )
