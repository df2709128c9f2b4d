"""Which pairs of a transmitter and a set of receivers a DeepMIMO scenario holds, and where."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..optics.cautions import warn_inaccurate
from .deepmimo_files import PairFiles, Settings
from .deepmimo_sionna import STATION_SET, USER_SET

_OVERWRITTEN = (
    " DeepMIMO's converter for Sionna writes each station's links to the other stations over "
    "those of the one before, so only the last one's are left."
)


def default_receivers(folder: Path, settings: Settings) -> list[int]:
    """All sets of receivers, but for sets of stations to which some transmitter has no files."""
    every = dict.fromkeys(settings.tx_sets, slice(None))
    stations = [number for number in settings.rx_sets if number in settings.tx_sets]
    _, absent = _searched(folder, settings, every, stations)
    partial = sorted({pair.rx_set for pair in absent})
    whole = [number for number in settings.rx_sets if number not in partial]
    if not whole:
        return partial
    if partial:
        warn_inaccurate(
            "file",
            f"The links between stations are left out, since {folder} has only some of them."
            f"{_cause(settings, absent)} rx_sets={partial} reads those that are there.",
        )
    return whole


def stored_pairs(
    folder: Path,
    settings: Settings,
    senders: Mapping[int, np.ndarray | slice],
    rx_sets: Iterable[int],
) -> list[PairFiles]:
    """The pairs wanted, by transmitter. Those without any file are left out, with a warning."""
    found, absent = _searched(folder, settings, senders, rx_sets)
    for pair in found:
        pair.require_all()
    if not absent:
        return found
    first = absent[0]
    message = (
        f"{folder} has no files from point {first.tx_point} of set {first.tx_set} to set "
        f"{first.rx_set} ({len(absent):,} of the {len(absent) + len(found):,} pairs chosen have "
        f"none).{_cause(settings, absent)}"
    )
    if not found:
        raise FileNotFoundError(message)
    warn_inaccurate("file", f"{message} Their links are left out: see tx_ids and rx_ids.")
    return found


def stations_among_users(settings: Settings) -> int:
    """How many of the first points of Sionna's users are its stations, listed a second time."""
    if not settings.from_sionna or STATION_SET not in settings.tx_sets:
        return 0
    return settings.rx_sets.get(STATION_SET, 0)


def _searched(
    folder: Path,
    settings: Settings,
    senders: Mapping[int, np.ndarray | slice],
    rx_sets: Iterable[int],
) -> tuple[list[PairFiles], list[PairFiles]]:
    """The pairs that have files, and those that have none."""
    found, absent = [], []
    for tx_set, points in senders.items():
        for point in np.arange(settings.tx_sets[tx_set])[points].tolist():
            for rx_set in rx_sets:
                named = PairFiles(folder, tx_set, point, rx_set)
                if stored := _located(named, settings):
                    found.append(stored)
                else:
                    absent.append(named)
    return found, absent


def _located(pair: PairFiles, settings: Settings) -> PairFiles | None:
    """`pair` as the converter has really stored it, or None if it has not."""
    stations = stations_among_users(settings)
    if stations and pair.rx_set == USER_SET and settings.conversion.rows_ignore_stations:
        pair = replace(pair, row_shift=stations)
    if stations > 1 and pair.tx_set == pair.rx_set == STATION_SET:
        first = replace(pair, tx_point=0)
        last = replace(pair, tx_point=stations - 1)
        if _holds_links_of(first, last):
            return replace(pair, filed_under=0) if pair == last else None
    return pair if pair.exists() else None


def _holds_links_of(first: PairFiles, last: PairFiles) -> bool:
    """Whether the files named for the `first` station were overwritten by the `last` one's."""
    if last.exists() or not first.exists():
        return False
    # The converter sorts the stations by x, then y, then z.
    positions = first.shaped("rx_pos", (None, 3))
    return first.shaped("tx_pos", (1, 3))[0].tolist() == max(positions.tolist(), default=None)


def _cause(settings: Settings, absent: list[PairFiles]) -> str:
    between_stations = all(pair.rx_set == STATION_SET for pair in absent)
    return _OVERWRITTEN if stations_among_users(settings) and between_stations else ""
