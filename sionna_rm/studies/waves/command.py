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
# The folder of the outside data that has each measurement.
_MEASURED = {"bar": "fresnel", "u-profile": "fresnel", "box": "austin", "almond": "austin"}
_AGAINST_MEASUREMENTS = ("Sionna, each element, diffraction", 'diffraction="full"')


def run_waves(flags: Flags) -> None:
    """Write waves.csv, waves.png and measured.csv, and print the tables."""
    known = [*SCENES, *_MEASURED]
    chosen = split_flag(flags["scenes"]) or []
    if unknown := [name for name in chosen if name not in known]:
        raise ValueError(f"There is no scene {unknown[0]!r}. The scenes are {', '.join(known)}.")
    names = [name for name in chosen or SCENES if name in SCENES]
    study = waves.study
    folder = flags["plate"] or (None if chosen else _find_data("plate"))
    plates = study.read_plate(folder) if folder else []
    measured = _find_measurements(chosen)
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

    if errors:
        rows = [[name, *(f"{error:.1e}" for error in row)] for name, row in errors.items()]
        sheet = Sheet("NMSE against the true field", ["Scene", *study.TRACERS], rows)
        write_csv(out / "waves.csv", sheet.header, sheet.rows)
        console.print(sheet)
    if fields:
        save_figure(_draw_fields(fields), out / "waves.png")
    if measured:
        sheet = _judge_measurements(measured)
        write_csv(out / "measured.csv", sheet.header, sheet.rows)
        console.print(sheet)
    say(f"Results are in {out}.")


def _find_data(name: str) -> Path | None:
    """A folder of the outside data, if it is there."""
    data = os.environ.get("SIONNA_RM_DATA")
    return Path(data, name) if data and Path(data, name).is_dir() else None


def _find_measurements(chosen: list[str]) -> dict[str, Path]:
    """The folder of each measurement that is `chosen`. If nothing is, of each that is there."""
    found = {}
    for name, source in _MEASURED.items():
        if (folder := _find_data(source)) and (name in chosen or not chosen):
            found[name] = folder
        elif name in chosen:
            raise ValueError(f"The scene {name!r} needs the folder {source} under SIONNA_RM_DATA")
    return found


def _judge_measurements(folders: dict[str, Path]) -> Sheet:
    tracers = [waves.study.TRACERS[name] for name in _AGAINST_MEASUREMENTS]
    rows = []
    with console.status("Solving") as status:
        for name, folder in folders.items():
            status.update(f"Solving {name}")
            if _MEASURED[name] == "fresnel":
                errors = waves.profiles.judge_profile(folder, name, tracers)
                rows.append([name, "NMSE of the field", *(f"{error:.2g}" for error in errors)])
            else:
                levels = waves.targets.judge_target(folder, name, tracers)
                rows.append([name, "dB in V / H", *(f"{v:.1f} / {h:.1f}" for v, h in levels)])
    header = ["Scene", "Error", "Full waves", *_AGAINST_MEASUREMENTS]
    return Sheet("Against measurements", header, rows)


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
