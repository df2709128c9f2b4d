"""The `sionna-rm` command. Imports wait for a subcommand, so that --help answers at once."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from typer import Argument, Option

if TYPE_CHECKING:
    from .studies.runner import Runner

app = typer.Typer(
    help="Near-field channels of wide antenna arrays from one Sionna RT trace.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_console = Console(markup=False, highlight=False, emoji=False)
_errors = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)
_MOST_WARNINGS = 5

Study = Annotated[Path | None, Argument(help="A study file (TOML). Flags override it.")]
Out = Annotated[Path, Option(help="Folder for the results and for finished jobs.")]
Workers = Annotated[int | None, Option(min=1, help="Run on a local Dask cluster of this size.")]
Scheduler = Annotated[str | None, Option(help="Run on the Dask scheduler at this address.")]
Scene = Annotated[str | None, Option(help="One of Sionna's scenes by name, or an XML file.")]
Position = Annotated[str | None, Option(metavar="X,Y,Z", help="Position in m.")]
Frequency = Annotated[str | None, Option(help="Carrier, such as 140GHz.")]
Bandwidth = Annotated[str | None, Option(help="Such as 2GHz.")]
Shape = Annotated[str | None, Option(metavar="ROWSxCOLUMNS", help="Elements, such as 4x4.")]
Aperture = Annotated[str | None, Option(help="Side of both arrays, such as 0.98m.")]
Spacing = Annotated[str | None, Option(help="Element spacing of both arrays, such as 14cm.")]
Pattern = Annotated[str | None, Option(help="iso, dipole, hw_dipole or tr38901.")]
Polarization = Annotated[str | None, Option(help="V, H, VH or cross.")]
Models = Annotated[str | None, Option(help="Some of constant,pwa,rm-rt,rm-dp,replay.")]
Depth = Annotated[int | None, Option(help="The most interactions of a path.")]
Diffraction = Annotated[bool | None, Option(help="Trace diffracted paths.")]
Refraction = Annotated[bool | None, Option(help="Trace paths through walls.")]
Samples = Annotated[int | None, Option(help="Rays per launch.")]
Seed = Annotated[int | None, Option(help="Seed of the study's random draws.")]
Angles = Annotated[str, Option(metavar="YAW,PITCH,ROLL", help="Degrees; 0,0,0 faces +x.")]


def _say(text: str) -> None:
    _console.print(text, soft_wrap=True)


def _list(text: str | None) -> list[str] | None:
    return None if text is None else [item.strip() for item in text.split(",")]


def _shape(text: str) -> dict[str, int]:
    match = re.fullmatch(r"(\d+)[xX×](\d+)", text.strip())
    if not match:
        raise ValueError(f"An array is given as ROWSxCOLUMNS, such as 4x4, not {text!r}")
    return {"rows": int(match[1]), "columns": int(match[2])}


def _link_overrides(flags: dict[str, Any]) -> dict[str, Any]:
    """The study keys set by the flags that `compare` and `capacity` share."""
    scene, models = flags["scene"], _list(flags["models"])
    if scene not in (None, "munich") and not (flags["study"] or (flags["tx"] and flags["rx"])):
        raise ValueError("The default positions are Munich's. With --scene, give --tx and --rx.")
    if flags["aperture"] and flags["spacing"]:
        raise ValueError("Give either --aperture or --spacing, not both")
    overrides = {name: flags[name] for name in ("tx", "rx", "frequency", "seed")} | {
        "scene": str(Path(scene).resolve()) if scene and Path(scene).is_file() else scene,
        # The reference runs in any case.
        "models": models and [model for model in models if model != "exhaustive"],
        "radio.bandwidth": flags["bandwidth"],
        "solver.max_depth": flags["depth"],
        "solver.diffraction": flags["diffraction"],
        "solver.refraction": flags["refraction"],
        "solver.samples_per_src": flags["samples"],
    }
    for array in ("tx_array", "rx_array"):
        shared = {key: flags[key] for key in ("aperture", "spacing", "pattern", "polarization")}
        own = _shape(flags[array]) if flags[array] else {}
        overrides |= {f"{array}.{key}": value for key, value in (shared | own).items()}
    return overrides


def _is_interrupt(error: BaseException | None) -> bool:
    """Dr.Jit wraps a Ctrl-C that arrives while it records a loop."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__cause__ or error.__context__)
    )


@contextmanager
def _running(out: Path, workers: int | None, scheduler: str | None) -> Iterator["Runner"]:
    from .studies.runner import Runner

    with Runner(out, workers, scheduler) as runner:
        try:
            yield runner
        except BaseException as error:
            if not _is_interrupt(error):
                raise
            _errors.print(f"Stopped. Finished jobs are kept in {out}: the same command goes on.")
            raise typer.Exit(130) from None
    for message in sorted(runner.warnings)[:_MOST_WARNINGS]:
        _errors.print(f"Warning: {message}")
    if len(runner.warnings) > _MOST_WARNINGS:
        _errors.print(f"There were {len(runner.warnings) - _MOST_WARNINGS} more warnings.")
    _say(f"{runner.computed} jobs computed, {runner.reused} reused. Results are in {out}.")


@app.command()
def compare(
    study: Study = None,
    scene: Scene = None,
    tx: Position = None,
    rx: Position = None,
    frequency: Frequency = None,
    bandwidth: Bandwidth = None,
    tx_array: Shape = None,
    rx_array: Shape = None,
    aperture: Aperture = None,
    spacing: Spacing = None,
    pattern: Pattern = None,
    polarization: Polarization = None,
    models: Models = None,
    depth: Depth = None,
    diffraction: Diffraction = None,
    refraction: Refraction = None,
    samples: Samples = None,
    pairs: Annotated[int | None, Option(help="Trace only so many random element pairs.")] = None,
    seed: Seed = None,
    out: Out = Path("results/compare"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Compare every model with per-element tracing, by default in Munich at 140 GHz."""
    overrides = _link_overrides(locals()) | {"pairs": pairs}
    from .formats.atomic import write_json
    from .studies import figures, tables
    from .studies.compare import CompareStudy, compare
    from .studies.settings import SCENES, read_study

    settings = read_study(CompareStudy, study or SCENES / "compare.toml", overrides)
    with _running(out, workers, scheduler) as runner:
        result = compare(settings, runner)
        write_json(out / "compare.json", result.summary)
        figures.save(figures.comparison_figure(result), out / "compare.png")
        _console.print(tables.comparison(result.summary))
        _say(
            f"Errors, SVD and spectral efficiency were computed in {result.summary['compared_in']}."
        )


@app.command()
def validate(
    study: Study = None,
    data: Annotated[Path | None, Option(help="Use the authors' traces in this folder.")] = None,
    quick: Annotated[bool, Option("--quick", help="Fewer links and rays: a minute.")] = False,
    links: Annotated[int | None, Option(help="How many links.")] = None,
    seed: Seed = None,
    out: Out = Path("results/validate"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the paper's validation: each model's error at displaced pairs."""
    from .formats.atomic import write_csv, write_json
    from .studies import figures, tables
    from .studies.settings import SCENES, read_study
    from .studies.validate import ValidateStudy, validate_data, validate_scene

    overrides = {"links": 6, "solver.samples_per_src": 100_000} if quick else {}
    overrides |= {
        key: value for key, value in (("links", links), ("seed", seed)) if value is not None
    }
    settings = read_study(ValidateStudy, study or SCENES / "validate.toml", overrides)
    with _running(out, workers, scheduler) as runner:
        result = validate_data(settings, data, runner) if data else validate_scene(settings, runner)
        summary = result.summary
        write_json(out / "validate.json", summary)
        header = ["carrier_hz", "case", "link", "displacement_m", "offset_hz", "model", "error"]
        write_csv(out / "errors.csv", header, result.rows())
        power = tables.power(summary)
        write_csv(out / "power.csv", power.header, power.rows)
        for band in settings.bands:
            name = f"ecdf_{band.frequency / 1e9:g}GHz.png"
            figures.save(figures.ecdf_figure(result, band), out / name)
        _console.print(*tables.medians(summary), power)


@app.command()
def capacity(
    study: Study = None,
    scene: Scene = None,
    tx: Position = None,
    rx: Position = None,
    frequency: Frequency = None,
    bandwidth: Bandwidth = None,
    tx_array: Shape = None,
    rx_array: Shape = None,
    aperture: Aperture = None,
    spacing: Spacing = None,
    pattern: Pattern = None,
    polarization: Polarization = None,
    models: Models = None,
    depth: Depth = None,
    diffraction: Diffraction = None,
    refraction: Refraction = None,
    samples: Samples = None,
    tests: Annotated[str | None, Option(help="Only these tests, such as open,blocked-x.")] = None,
    azimuths: Annotated[str | None, Option(help="Degrees from boresight, such as 0,15.")] = None,
    reference: Annotated[str | None, Option(help="replay or exhaustive.")] = None,
    pairs: Annotated[int | None, Option(help="Element pairs to check per azimuth.")] = None,
    receivers_per_launch: Annotated[
        int | None, Option(help="Up to 8 speeds up the exhaustive reference, with equal results.")
    ] = None,
    seed: Seed = None,
    out: Out = Path("results/capacity"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the paper's capacity study: spectral efficiency against the transmit azimuth."""
    overrides = _link_overrides(locals()) | {
        "only_tests": _list(tests),
        "azimuths": _list(azimuths),
        "reference": reference,
        "check_pairs": pairs,
        "receivers_per_launch": receivers_per_launch,
    }
    from .formats.atomic import write_csv, write_json
    from .studies import figures, tables
    from .studies.capacity import CapacityStudy, capacity
    from .studies.settings import SCENES, read_study

    settings = read_study(CapacityStudy, study or SCENES / "capacity.toml", overrides)
    with _running(out, workers, scheduler) as runner:
        result = capacity(settings, runner)
        write_json(out / "capacity.json", result.summary)
        header = ["test", "model", "azimuth_deg", "narrowband_bit_s_hz", "wideband_bit_s_hz"]
        write_csv(out / "capacity.csv", header, result.rows())
        timing = tables.timing(result.summary)
        write_csv(out / "timing.csv", timing.header, timing.rows)
        figures.save(figures.capacity_figure(result), out / "capacity.png")
        _console.print(*tables.efficiencies(result.summary), timing)
        _say("\n".join(tables.capacity_notes(result.summary)))


@app.command()
def dataset(
    study: Study = None,
    model: Annotated[str | None, Option(help="constant, pwa, rm-rt, rm-dp or replay.")] = None,
    out: Out = Path("results/dataset"),
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write the channels of a list or grid of receivers to HDF5."""
    from .studies.dataset import MISPLACED, NO_PATHS, DatasetStudy, dataset
    from .studies.settings import SCENES, read_study

    settings = read_study(DatasetStudy, study or SCENES / "dataset.toml", {"model": model})
    with _running(out, workers, scheduler) as runner:
        status = dataset(settings, runner, out / "dataset.h5")
        _say(
            f"{len(status)} receivers. {(status == NO_PATHS).sum()} have no paths (zeros), and "
            f"{(status == MISPLACED).sum()} cross a surface or touch the transmitter (NaN)."
        )


@app.command()
def channel(
    file: Annotated[Path, Argument(help="An InSite *.paths.*.p2m file, or the authors' CSV.")],
    frequency: Annotated[str, Option(help="The carrier of the trace, such as 28GHz.")],
    tx_array: Shape = "4x4",
    rx_array: Shape = "4x4",
    spacing: Annotated[str | None, Option(help="Default: half a wavelength.")] = None,
    aperture: Aperture = None,
    tx_orientation: Angles = "0,0,0",
    rx_orientation: Angles = "0,0,0",
    bandwidth: Bandwidth = "100MHz",
    subcarriers: Annotated[int, Option(help="Frequencies, spread evenly over the band.")] = 1,
    link: Annotated[
        list[int] | None, Option(help="A link's index from 0. Default: all that have paths.")
    ] = None,
    tx_power_dbm: Annotated[float | None, Option(help="The power sent in the trace.")] = None,
    out: Annotated[Path, Option(help="The .npz file to write.")] = Path("channel.npz"),
) -> None:
    """Write the MIMO channel of planar arrays from another tracer's paths."""
    from scipy.constants import speed_of_light

    from .formats.atomic import write_arrays
    from .formats.paths import read_paths
    from .model.checks import carrier
    from .studies.file_channel import ChannelSettings, file_channel
    from .studies.settings import validated
    from .studies.units import hertz

    if out.resolve() == file.resolve():
        raise ValueError(f"--out would overwrite the input, {file}")
    size: dict[str, Any] = {"spacing": spacing, "aperture": aperture}
    if not (spacing or aperture):
        size["spacing"] = speed_of_light / carrier(hertz(frequency)) / 2
    flags = {
        "frequency": frequency,
        "radio": {"bandwidth": bandwidth, "frequencies": subcarriers},
        "tx_array": _shape(tx_array or "") | size,
        "rx_array": _shape(rx_array or "") | size,
        "tx_orientation": _list(tx_orientation),
        "rx_orientation": _list(rx_orientation),
    }
    settings = validated(ChannelSettings, flags, "The flags")
    links = read_paths(file, settings.frequency, tx_power_dbm=tx_power_dbm)
    arrays = file_channel(links, link, settings)
    write_arrays(out, arrays)
    _say(f"Wrote {out}: h[link, rx, tx, frequency] of shape {list(arrays['h'].shape)}.")
    _say(f"{sum(not len(one) for one in links)} of the file's {len(links)} links have no paths.")


def main() -> None:
    # Keep TensorFlow quiet, and from claiming all the GPU memory that it shares with Sionna.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    warnings.showwarning = lambda message, *_, **__: _errors.print(f"Warning: {message}")
    try:
        app()
    except (ValueError, OSError, MemoryError, ModuleNotFoundError, RuntimeError) as error:
        _errors.print(f"Error: {error}")
        sys.exit(1)
