"""Reading the paths that other ray tracers found."""

import os
from pathlib import Path
from typing import overload

from ..optics import checks
from ..optics.link import Link
from ..optics.link_set import LinkSet
from .deepmimo import Selection, read_scenario
from .insite import read_insite


@overload
def read_paths(
    path: str | os.PathLike[str],
    frequency: None = None,
    *,
    tx_power_dbm: float | None = None,
    tx_sets: Selection = None,
    rx_sets: Selection = None,
) -> LinkSet: ...
@overload
def read_paths(
    path: str | os.PathLike[str],
    frequency: float,
    *,
    tx_power_dbm: float | None = None,
    tx_sets: Selection = None,
    rx_sets: Selection = None,
) -> list[Link] | LinkSet: ...
def read_paths(
    path: str | os.PathLike[str],
    frequency: float | None = None,
    *,
    tx_power_dbm: float | None = None,
    tx_sets: Selection = None,
    rx_sets: Selection = None,
) -> list[Link] | LinkSet:
    """Read the links in another tracer's file or folder. The format is told from the content.

    Args:
        path: A Wireless InSite *.paths.*.p2m file, a CSV file of the paper's authors, or the
            unzipped folder of a DeepMIMO version 4 scenario.
        frequency: The carrier [Hz]. Files do not state it. A folder does, and one given must agree.
        tx_power_dbm: The power sent in the trace, to which gains are relative. By default 23 dBm
            for the CSV and 0 dBm otherwise.
        tx_sets: Which of a folder's transmitters to load; by default all. Give a set's number, a
            list of them, or a dict from each to its points, such as `{0: range(100)}`.
        rx_sets: The same for its receivers. Links that the folder has no files for are left out,
            with a warning.

    Returns:
        For a file, a list with one `Link` per receiver or row. For a folder, a `LinkSet` that is
        ordered by transmitter and then by receiver. An outage is a link without paths.

    Raises:
        FileNotFoundError: If `path`, or a file that the scenario needs, does not exist.
        ValueError: If the content is damaged or contradicts itself. The message says where.
    """
    source = Path(path)
    carrier = None if frequency is None else checks.as_carrier(frequency)
    dbm = None if tx_power_dbm is None else checks.as_number("tx_power_dbm", tx_power_dbm)
    if source.is_dir():
        return read_scenario(source, carrier, dbm or 0.0, tx_sets, rx_sets)
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {source}")
    if source.name == "params.json" or source.suffix in (".npz", ".mat", ".zip"):
        raise ValueError(
            f"{source} is not a file of paths. Give a scenario as its folder, unzipped."
        )
    if carrier is None:
        raise ValueError(f"{source} does not state its carrier: give the frequency")
    if tx_sets is not None or rx_sets is not None:
        raise ValueError(f"Only a DeepMIMO folder has sets to choose from, and {source} is a file")
    return read_insite(source, carrier, dbm)
