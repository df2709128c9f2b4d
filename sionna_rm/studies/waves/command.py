"""What `sionna-rm waves` prints and writes."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...analysis.metrics import nmse
from ...formats.atomic import write_csv
from .. import waves
from ..shared.command import Flags, Sheet, console, save_figure, say, split_flag
from .scenes import LINE, SCENES
from .solvers import Field, compute_free_field

_TRUTH = "Waves"
_STYLES: dict[str, dict[str, Any]] = {
    _TRUTH: {"color": "0.75", "linewidth": 5},
    "Sionna's default": {"color": "tab:red", "linestyle": ":"},
    "Sionna, each element, diffraction": {"color": "tab:orange", "linewidth": 1},
    'diffraction="full"': {"color": "tab:blue", "linewidth": 1.2},
}
_LEVELS_DB = -40, 12
_PANELS_PER_ROW = 3


def run_waves(flags: Flags) -> None:
    """Write waves.csv and waves.png, and print the table."""
    names = split_flag(flags["scenes"]) or list(SCENES)
    if unknown := [name for name in names if name not in SCENES]:
        raise ValueError(f"There is no scene {unknown[0]!r}. The scenes are {', '.join(SCENES)}.")
    study = waves.study
    folder = flags["plate"] or _find_plate(flags)
    plates = study.read_plate(folder) if folder else []
    out = flags["out"]
    out.mkdir(parents=True, exist_ok=True)

    fields: dict[str, dict[str, Field]] = {}
    errors = {}
    with console.status("Solving") as status:
        for name in names:
            status.update(f"Solving {name}")
            truth = SCENES[name].solve()
            traced = {key: study.trace_field(SCENES[name], x) for key, x in study.TRACERS.items()}
            errors[name] = [nmse(field, truth) for field in traced.values()]
            fields[name] = {_TRUTH: truth, **traced}
        for plate in plates:
            name = f"plate, {plate.frequency / 1e9:g} GHz, {plate.polarization}"
            status.update(f"Solving {name}")
            errors[name] = [study.judge_plate(plate, tracer) for tracer in study.TRACERS.values()]

    rows = [[name, *(f"{error:.1e}" for error in row)] for name, row in errors.items()]
    sheet = Sheet("NMSE against the true field", ["Scene", *study.TRACERS], rows)
    write_csv(out / "waves.csv", sheet.header, sheet.rows)
    save_figure(_draw_fields(fields), out / "waves.png")
    console.print(sheet)
    say(f"Results are in {out}.")


def _find_plate(flags: Flags) -> Path | None:
    """The plate's folder among the outside data, unless only some scenes are wanted."""
    data = os.environ.get("SIONNA_RM_DATA")
    has_plate = data and not flags["scenes"] and Path(data, "plate").is_dir()
    return Path(str(data), "plate") if has_plate else None


def _draw_fields(fields: dict[str, dict[str, Field]]) -> Figure:
    """One panel for each scene, with the level along the array."""
    columns = min(len(fields), _PANELS_PER_ROW)
    rows = -(-len(fields) // columns)
    figure = Figure(figsize=(max(3.6 * columns, 7.5), 2.4 * rows + 0.6), layout="constrained")
    for number, (name, curves) in enumerate(fields.items(), start=1):
        ax = figure.add_subplot(rows, columns, number)
        free = compute_free_field(SCENES[name].tx, LINE, SCENES[name].wavenumber)
        # An echo is shown against that of an endless mirror.
        if not SCENES[name].los:
            image = 2 * SCENES[name].faces[0][0, 0] - SCENES[name].tx.conjugate()
            free = compute_free_field(image, LINE, SCENES[name].wavenumber)
        for label, style in _STYLES.items():
            level = 20 * np.log10(np.abs(curves[label] / free) + 1e-9)
            ax.plot(LINE.imag, np.clip(level, _LEVELS_DB[0] + 0.5, None), label=label, **style)
        ax.set(title=name, xlabel="Along the array [m]", ylabel="Level [dB]", ylim=_LEVELS_DB)
        ax.grid(alpha=0.3)
        ax.label_outer()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
