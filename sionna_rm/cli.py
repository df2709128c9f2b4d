"""The flags of `sionna-rm`. `studies` loads a command on first use, so --help answers at once.

A command's docstring is its help, and `locals()` hands its flags to `studies` by name. The help
spells out the models, since their table is slow to import. The flags accept any that it holds.
"""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from . import __version__, studies
from ._progress import error_console

app = typer.Typer(
    help="Near-field channels of wide antenna arrays from one Sionna RT trace.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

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
EdgeCoefficient = Annotated[str | None, Option(help="utd, or sionna for Sionna's own numbers.")]
Refraction = Annotated[bool | None, Option(help="Trace paths through walls.")]
Samples = Annotated[int | None, Option(help="Rays per launch.")]
Seed = Annotated[int | None, Option(help="Seed of the study's random draws.")]
Angles = Annotated[str, Option(metavar="YAW,PITCH,ROLL", help="Degrees; 0,0,0 faces +x.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"sionna-rm {__version__}")
        raise typer.Exit


_VERSION = Option("--version", callback=_show_version, is_eager=True, help="Show the version.")


@app.callback()
def _declare_common_flags(version: Annotated[bool, _VERSION] = False) -> None:
    """Holds the flags that come before a command."""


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
    edge_coefficient: EdgeCoefficient = None,
) -> None:
    """Compare every model with per-element tracing, by default in Munich at 140 GHz."""
    studies.run_compare(locals())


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
    studies.run_validate(locals())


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
    edge_coefficient: EdgeCoefficient = None,
) -> None:
    """Run the paper's capacity study: spectral efficiency against the transmit azimuth."""
    studies.run_capacity(locals())


@app.command()
def dataset(
    study: Study = None,
    model: Annotated[str | None, Option(help="constant, pwa, rm-rt, rm-dp or replay.")] = None,
    out: Out = Path("results/dataset"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    mat: Annotated[bool, Option("--mat", help="Write dataset.mat for MATLAB too.")] = False,
) -> None:
    """Write the channels of many receivers to HDF5: a list, file, grid, random draw or track."""
    studies.run_dataset(locals())


def _waive_frequency_for_folders(context: typer.Context, source: Path) -> Path:
    """A DeepMIMO folder states its own carrier, so only a file needs --frequency."""
    if not Path(source).is_file():
        context.default_map = {"frequency": ""}
    return source


_SOURCE_HELP = "An InSite *.paths.*.p2m file, the authors' CSV, or a DeepMIMO folder."
_SOURCE = Argument(help=_SOURCE_HELP, callback=_waive_frequency_for_folders, is_eager=True)
_SETS = Option(metavar="SET[:POINTS]", help="Of a DeepMIMO folder, such as 1 or 0:5,10-19.")


@app.command()
def channel(
    file: Annotated[Path, _SOURCE],
    frequency: Annotated[
        str, Option(help="The carrier of the trace, such as 28GHz. A folder does not need it.")
    ],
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
    tx_power_dbm: Annotated[str | None, Option(help="The power sent in the trace.")] = None,
    out: Annotated[Path, Option(help="The .npz, .mat or .h5 file.")] = Path("channel.npz"),
    tx_set: Annotated[list[str] | None, _SETS] = None,
    rx_set: Annotated[list[str] | None, _SETS] = None,
) -> None:
    """Write the MIMO channel of planar arrays from another tracer's paths."""
    studies.run_channel(locals())


@app.command()
def waves(
    scenes: Annotated[str | None, Option(help="Only these, such as pillar,column,disc.")] = None,
    plate: Annotated[Path | None, Option(help="A folder with a plate's measured echoes.")] = None,
    out: Annotated[Path, Option(help="Folder for the results.")] = Path("results/waves"),
) -> None:
    """Compare Sionna's rays and ours with exact fields, and with any measurements at hand."""
    studies.run_waves(locals())


@app.command()
def selftest() -> None:
    """Show the versions and the backend, and check four links against closed forms."""
    if not studies.run_selftest():
        raise typer.Exit(1)


def main() -> None:
    """Run the command line, showing warnings and expected errors without a traceback."""
    # Keep TensorFlow quiet, and from claiming all the GPU memory that it shares with Sionna.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    warnings.showwarning = lambda message, *_, **__: error_console.print(f"Warning: {message}")
    try:
        app()
    except (ValueError, OSError, MemoryError, ImportError, RuntimeError) as error:
        error_console.print(f"Error: {error}")
        sys.exit(1)
