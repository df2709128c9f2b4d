"""A DeepMIMO version 4 scenario as links."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..optics import checks
from ..optics.cautions import warn_inaccurate
from ..optics.geometry import norm
from ..optics.link_set import LinkSet, doubtful_links, first_rows
from ..optics.polylines import Polylines, Turn, corners, packed
from . import deepmimo_conventions as conventions
from .deepmimo_files import PER_PATH, PairFiles, Settings
from .deepmimo_pairs import default_receivers, stations_among_users, stored_pairs
from .deepmimo_sionna import USER_SET, Codes, Conversion

# A set's number, several, or for each the points wanted: numbers, a slice, or "all".
Selection = int | Iterable[int] | Mapping[int, Any] | None
_LINKS_PER_STEP = 2**13
_SPEED_SAMPLES = 2**14
# Sionna rounds the carrier to float32.
_SAME_CARRIER = 1e-6
_LIMITS = {"delay": (0, 1), "power": (-np.inf, 300), "inter": (0, 1e30)}


def read_scenario(
    folder: Path, frequency: float | None, loss_db: float, tx_sets: Selection, rx_sets: Selection
) -> LinkSet:
    """Links by transmitter, then by receiver. `loss_db` is taken off every power."""
    settings = Settings.read(folder)
    carrier = _carrier(folder, settings, frequency)
    senders = _chosen("tx_sets", tx_sets, settings.tx_sets)
    if rx_sets is None:
        rx_sets = default_receivers(folder, settings)
    receivers = _chosen("rx_sets", rx_sets, settings.rx_sets)
    pairs = stored_pairs(folder, settings, senders, receivers)
    convention = conventions.CONVENTIONS.get(settings.tracer, conventions.Convention())
    ends, tables = [], []
    for pair in pairs:
        size, rows = settings.rx_sets[pair.rx_set], receivers[pair.rx_set]
        arrays = pair.arrays(size, rows)
        points = np.arange(size)[rows]
        counts, paths = _paths(pair, arrays, points, convention, settings.conversion, loss_db)
        tx = np.tile(arrays["tx_pos"].astype(float), (len(points), 1))
        tx_ids = np.tile([pair.tx_set, pair.tx_point], (len(points), 1))
        rx_ids = np.column_stack([np.full(len(points), pair.rx_set), points])
        ends.append((tx, arrays["rx_pos"].astype(float), tx_ids, rx_ids, counts))
        tables.append(paths)
    tx, rx, tx_ids, rx_ids, counts = map(np.concatenate, zip(*ends, strict=True))
    table, first = _joined(tables), first_rows(counts)
    speed = _speed(table, tx, rx, first)
    links = LinkSet(tx, rx, tx_ids, rx_ids, counts, carrier, speed, True, first, table)
    _require_consistent(pairs, links)
    _warn_of_lost_polarisation(folder, settings, pairs)
    _warn_of_false_outages(folder, settings, links)
    if settings.conversion.steered:
        warn_inaccurate(
            "file",
            f"{folder} was traced with synthetic arrays, so its phases are those of their first "
            "elements while its paths join their centres. Trace with one antenna at each end.",
        )
    gain = conventions.baseband_gains(table, settings.tracer, carrier)
    return replace(links, _table=replace(table, gain=gain))


def _warn_of_lost_polarisation(folder: Path, settings: Settings, pairs: list[PairFiles]) -> None:
    tx_sets = {pair.tx_set for pair in pairs}
    rx_sets = {pair.rx_set for pair in pairs}
    if stations_among_users(settings):
        # Sionna's stations receive with the users' antenna.
        rx_sets = {USER_SET}
    rx_kept = "second" if settings.conversion.keeps_second_polarisation else "first"
    ends = []
    if tx_sets & settings.dual_polarised:
        ends.append("the transmitters' first")
    if rx_sets & settings.dual_polarised:
        ends.append(f"the receivers' {rx_kept}")
    if not ends:
        return
    # Only Sionna's converter is known well enough to say which.
    kept = f": {' and '.join(ends)}" if settings.from_sionna else ""
    warn_inaccurate(
        "file",
        f"{folder} was traced with dual-polarised antennas, but DeepMIMO has kept only one "
        f"polarisation{kept}. The other is dropped. Export each as a scenario of its own.",
    )


def _warn_of_false_outages(folder: Path, settings: Settings, links: LinkSet) -> None:
    stations = stations_among_users(settings)
    listed = (links.rx_ids[:, 0] == USER_SET) & (links.rx_ids[:, 1] < stations)
    apart = (links.tx != links.rx).any(axis=1)
    if (listed & apart & (links.num_paths == 0)).any():
        warn_inaccurate(
            "file",
            f"{folder} lists its {stations} stations as the first points of set {USER_SET}, "
            "without their paths. These links are not outages: "
            f"rx_sets={{{USER_SET}: slice({stations}, None)}} reads the users alone.",
        )


def _carrier(folder: Path, settings: Settings, given: float | None) -> float:
    stated = settings.frequency
    if given is not None and abs(given / stated - 1) > _SAME_CARRIER:
        raise ValueError(
            f"{folder} was traced at {stated / 1e9:.8g} GHz, not {given / 1e9:.8g} GHz. Its paths "
            "hold for that carrier alone: leave the frequency out."
        )
    return float(str(np.float32(stated))) if settings.tracer == conventions.SIONNA else stated


def _chosen(name: str, selection: Any, sizes: dict[int, int]) -> dict[int, np.ndarray | slice]:
    """The points wanted of each set wanted."""
    selection = checks.on_host(selection)
    if selection is None or (isinstance(selection, str) and selection == "all"):
        selection = list(sizes)
    if isinstance(selection, str) or not isinstance(selection, Integral | Iterable):
        raise TypeError(f"{name} must be a set's number, a list or a dict, not {selection!r}")
    if not isinstance(selection, Mapping):
        selection = dict.fromkeys(selection if isinstance(selection, Iterable) else [selection])
    chosen: dict[int, np.ndarray | slice] = {}
    for number, points in selection.items():
        if number not in sizes:
            raise ValueError(f"There is no set {number!r} among the {name}, {list(sizes)}")
        size = sizes[number]
        points = checks.on_host(points)
        if points is None or (isinstance(points, str) and points == "all"):
            chosen[int(number)] = slice(None)
            continue
        rows = np.atleast_1d(range(size)[points] if isinstance(points, slice) else points)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows):
            raise ValueError(f"{name} must give one whole number or more as set {number}'s points")
        if len(outside := rows[(rows < 0) | (rows >= size)]):
            raise ValueError(f"Set {number} has no point {outside[0]}: they run to {size - 1}")
        chosen[int(number)] = rows
    if not chosen:
        raise ValueError(f"{name} is empty")
    return chosen


def _paths(
    pair: PairFiles,
    arrays: dict[str, np.ndarray],
    points: np.ndarray,
    convention: conventions.Convention,
    conversion: Conversion,
    loss_db: float,
) -> tuple[np.ndarray, Polylines]:
    """How many paths each of the receivers `points` has, and all of them, with phases as stored."""
    present = np.logical_or.reduce([~np.isnan(arrays[key]) for key in PER_PATH])
    # A station's link to itself may list a direct path of no length.
    at_the_source = (arrays["rx_pos"] == arrays["tx_pos"]).all(axis=1, keepdims=True)
    present &= ~(at_the_source & (arrays["delay"] == 0))
    owners, slots = np.nonzero(present)

    def require(fine: np.ndarray, key: str, fault: str) -> None:
        if not fine.all():
            path = fine.argmin()
            raise ValueError(
                f"{pair.file(key)}: path {slots[path]} of receiver {points[owners[path]]} {fault} "
                f"({np.count_nonzero(~fine):,} of {len(fine):,} paths)"
            )

    values = {key: arrays[key][present] for key in PER_PATH}
    for key, column in values.items():
        low, high = _LIMITS.get(key, (-720, 720))
        require(~np.isnan(column), key, "is missing here, but not from the other arrays")
        require((column >= low) & (column <= high), key, f"is outside {low:g} to {high:g}")
    require(values["delay"] > 0, "delay", "has no delay. Delays must be absolute")
    tx, rx = arrays["tx_pos"], arrays["rx_pos"]
    require(np.full(len(owners), np.isfinite(tx).all()), "tx_pos", "has no transmitter position")
    require(np.isfinite(rx).all(axis=1)[owners], "rx_pos", "has no receiver position")

    codes, vertices = conversion.restored(
        values["inter"].astype(float), arrays["inter_pos"][present]
    )
    given = np.isfinite(vertices[..., 0] + vertices[..., 1] + vertices[..., 2])
    vertices, counts = packed(given, vertices), given.sum(axis=1)
    digits = conventions.digit_counts(codes)
    require(counts >= digits, "inter_pos", "lacks vertices, which the reflection model needs")
    require(counts == digits, "inter", "has fewer interactions than vertices")
    turns = conventions.decoded_turns(
        codes, counts, given.shape[1], conversion.codes is Codes.SIONNA
    )
    known = (np.count_nonzero(turns, axis=1) == counts) & (codes == np.rint(codes))
    require(known, "inter", "has a code whose digits are not all 1 to 4")
    if len(long := np.flatnonzero((turns == Turn.UNKNOWN).any(axis=1))):
        line = corners(tx, turns[long], vertices[long], rx[owners[long]])
        only_mirrors = not np.isin(turns, (Turn.EDGE, Turn.DIFFUSE)).any()
        turns[long] = conventions.completed_turns(turns[long], codes[long], line, only_mirrors)

    amplitude = 10 ** ((values["power"].astype(float) - loss_db) / 20)
    return present.sum(axis=1), Polylines(
        gain=amplitude * np.exp(1j * np.radians(values["phase"], dtype=float)),
        delay=values["delay"].astype(float),
        departure=convention.directions(values["aod_el"], values["aod_az"], arriving=False),
        arrival=convention.directions(values["aoa_el"], values["aoa_az"], arriving=True),
        turns=turns,
        vertices=vertices,
    )


def _joined(tables: list[Polylines]) -> Polylines:
    """Each file is trimmed to its own deepest path."""
    depth = max(table.turns.shape[1] for table in tables)
    for at, table in enumerate(tables):
        if missing := depth - table.turns.shape[1]:
            room = (0, 0), (0, missing), (0, 0)
            turns, vertices = np.pad(table.turns, room[:2]), np.pad(table.vertices, room)
            tables[at] = replace(table, turns=turns, vertices=vertices)
    return Polylines.concatenate(tables) if len(tables) > 1 else tables[0]


def _speed(table: Polylines, tx: np.ndarray, rx: np.ndarray, first: np.ndarray) -> float:
    # Diffuse vertices do not add up to their delay.
    rows = np.flatnonzero(~(table.turns == Turn.DIFFUSE).any(axis=1))
    rows = rows[:: 1 + len(rows) // _SPEED_SAMPLES]
    paths, owners = table[rows], np.searchsorted(first, rows, side="right") - 1
    line = corners(tx[owners], paths.turns, paths.vertices, rx[owners])
    return conventions.tracer_speed(norm(np.diff(line, axis=1)).sum(axis=1) / paths.delay)


def _require_consistent(pairs: list[PairFiles], links: LinkSet) -> None:
    """Screen all links at once, and let `Link` judge the few in doubt and name the cause."""
    by_ends = {(pair.tx_set, pair.tx_point, pair.rx_set): pair for pair in pairs}
    for start in range(0, len(links), _LINKS_PER_STEP):
        for index in start + doubtful_links(links[start : start + _LINKS_PER_STEP]):
            try:
                links[index]
            except ValueError as error:
                (tx_set, tx_point), (rx_set, point) = links.tx_ids[index], links.rx_ids[index]
                files = by_ends[tx_set, tx_point, rx_set].stem("*")
                raise ValueError(f"{files}, receiver {point}: {error}") from None
