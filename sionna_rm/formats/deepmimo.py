"""A DeepMIMO version 4 scenario as links."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..optics import checks
from ..optics.batch import Indices
from ..optics.geometry import PathMask, norm
from ..optics.link_set import LinkSet, find_doubtful_links, find_first_rows
from ..optics.polylines import Polylines, Turn, add_ends, move_to_front
from . import deepmimo_conventions as conventions
from .deepmimo_conventions import USER_SET, Codes, warn_about_file
from .deepmimo_files import PER_PATH, Arrays, PairFiles, Rows, Scenario

# A set's number, several, or for each the points wanted: numbers, a slice, or "all".
Selection = int | Iterable[int] | Mapping[int, ArrayLike | slice | None] | None
# This affects only speed and memory, never the result.
_LINKS_PER_SCREENING = 2**13
# The median of n samples is off by about 50/√n percentiles, which here is half of one.
_SPEED_SAMPLES = 2**14
# Sionna rounds the carrier to float32.
_SAME_CARRIER = 1e-6
# The plausible values of each array. Those not listed here hold angles in degrees.
_LIMITS = {"delay": (0, 1), "power": (-np.inf, 300), "inter": (0, 1e30)}


def read_scenario(
    folder: Path, frequency: float | None, loss_db: float, tx_sets: Selection, rx_sets: Selection
) -> LinkSet:
    """Return a scenario's links, by transmitter and then by receiver.

    `loss_db` is taken off every power. `read_paths` describes the other arguments.
    """
    scenario = Scenario.read(folder)
    carrier = _check_carrier(scenario, frequency)
    transmitters = _select_points("tx_sets", tx_sets, scenario.tx_sets)
    if rx_sets is None:
        rx_sets = scenario.choose_default_receivers()
    receivers = _select_points("rx_sets", rx_sets, scenario.rx_sets)
    pairs = scenario.find_pairs(transmitters, receivers)
    columns = []
    tables = []
    for pair in pairs:
        size = scenario.rx_sets[pair.rx_set]
        arrays = pair.read_all(size, receivers[pair.rx_set])
        points = np.arange(size)[receivers[pair.rx_set]]
        counts, paths = _decode_paths(scenario, pair, arrays, points, loss_db)
        tx = np.tile(arrays["tx_pos"].astype(float), (len(points), 1))
        tx_ids = np.tile([pair.tx_set, pair.tx_point], (len(points), 1))
        rx_ids = np.column_stack([np.full(len(points), pair.rx_set), points])
        columns.append((tx, arrays["rx_pos"].astype(float), tx_ids, rx_ids, counts))
        tables.append(paths)
    tx, rx, tx_ids, rx_ids, counts = map(np.concatenate, zip(*columns, strict=True))
    table = _pad_and_join(tables)
    first = find_first_rows(counts)
    # The speed is measured on the links themselves.
    links = LinkSet(tx, rx, tx_ids, rx_ids, counts, carrier, np.nan, True, first, table)
    links = replace(links, speed=_measure_speed(links))
    _require_consistent(pairs, links)
    _warn_of_lost_polarisation(scenario, pairs)
    _warn_of_false_outages(scenario, links)
    if scenario.conversion.steered:
        warn_about_file(
            f"{folder} was traced with synthetic arrays, so its phases are those of their first "
            "elements while its paths join their centres. Trace with one antenna at each end."
        )
    gain = conventions.convert_gains(table, scenario.tracer, carrier)
    return replace(links, _table=replace(table, gain=gain))


def _warn_of_lost_polarisation(scenario: Scenario, pairs: list[PairFiles]) -> None:
    # Sionna's stations receive with the users' antenna.
    rx_sets = {USER_SET} if scenario.stations_among_users else {pair.rx_set for pair in pairs}
    kept = []
    if scenario.dual_polarised & {pair.tx_set for pair in pairs}:
        kept.append("the transmitters' first")
    if scenario.dual_polarised & rx_sets:
        ordinal = "second" if scenario.conversion.keeps_second_polarisation else "first"
        kept.append(f"the receivers' {ordinal}")
    if kept:
        # Only Sionna's converter is known well enough to say which.
        which = f": {' and '.join(kept)}" if scenario.from_sionna else ""
        warn_about_file(
            f"{scenario.folder} was traced with dual-polarised antennas, but DeepMIMO has kept "
            f"only one polarisation{which}. The other is dropped. "
            "Export each as a scenario of its own."
        )


def _warn_of_false_outages(scenario: Scenario, links: LinkSet) -> None:
    stations = scenario.stations_among_users
    rx_set, rx_point = links.rx_ids.T
    is_station = (rx_set == USER_SET) & (rx_point < stations)
    if (is_station & (links.tx != links.rx).any(axis=1) & (links.num_paths == 0)).any():
        warn_about_file(
            f"{scenario.folder} lists its {stations} stations as the first points of set "
            f"{USER_SET}, without their paths. These links are not outages: "
            f"rx_sets={{{USER_SET}: slice({stations}, None)}} reads the users alone."
        )


def _check_carrier(scenario: Scenario, given: float | None) -> float:
    """Return the scenario's carrier [Hz], with which one that the user has given must agree."""
    stated = scenario.frequency
    if given is not None and abs(given / stated - 1) > _SAME_CARRIER:
        raise ValueError(
            f"{scenario.folder} was traced at {stated / 1e9:.8g} GHz, not {given / 1e9:.8g} GHz. "
            "Its paths hold for that carrier alone: leave the frequency out."
        )
    return float(str(np.float32(stated))) if scenario.tracer == conventions.SIONNA else stated


def _is_everything(choice: object) -> bool:
    return choice is None or (isinstance(choice, str) and choice == "all")


def _select_points(name: str, selection: Selection, sizes: dict[int, int]) -> dict[int, Rows]:
    """Return the points wanted of each set wanted. `sizes` has each set's number of points."""
    sets = list(sizes) if _is_everything(selection) else checks.to_host(selection)
    if isinstance(sets, str) or not isinstance(sets, Integral | Iterable):
        raise TypeError(f"{name} must be a set's number, a list or a dict, not {sets!r}")
    if not isinstance(sets, Mapping):
        sets = dict.fromkeys(sets if isinstance(sets, Iterable) else [sets])
    if not sets:
        raise ValueError(f"{name} is empty")
    chosen: dict[int, Rows] = {}
    for number, points in sets.items():
        if number not in sizes:
            raise ValueError(f"There is no set {number!r} among the {name}, {list(sizes)}")
        size = sizes[number]
        points = checks.to_host(points)
        if _is_everything(points):
            chosen[int(number)] = slice(None)
            continue
        rows = np.atleast_1d(range(size)[points] if isinstance(points, slice) else points)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not len(rows):
            raise ValueError(f"{name} must give one whole number or more as set {number}'s points")
        outside = rows[(rows < 0) | (rows >= size)]
        if len(outside):
            raise ValueError(f"Set {number} has no point {outside[0]}: they run to {size - 1}")
        chosen[int(number)] = rows
    return chosen


def _decode_paths(
    scenario: Scenario, pair: PairFiles, arrays: Arrays, points: Indices, loss_db: float
) -> tuple[Indices, Polylines]:
    """Check one pair's arrays, whose rows are the receivers `points`, and unpack their paths.

    Returns:
        How many paths each receiver has, and all of the paths, with their phases as stored.
    """
    tx = arrays["tx_pos"]
    rx = arrays["rx_pos"]
    present = np.logical_or.reduce([~np.isnan(arrays[key]) for key in PER_PATH])
    # A station's link to itself may list a direct path of no length.
    present &= ~((rx == tx).all(axis=1, keepdims=True) & (arrays["delay"] == 0))
    receiver, slot = np.nonzero(present)

    def require(valid: PathMask, key: str, fault: str) -> None:
        if not valid.all():
            path = valid.argmin()
            raise ValueError(
                f"{pair.find_file(key)}: path {slot[path]} of receiver {points[receiver[path]]} "
                f"{fault} ({np.count_nonzero(~valid):,} of {len(valid):,} paths)"
            )

    values = {key: arrays[key][present] for key in PER_PATH}
    for key, column in values.items():
        low, high = _LIMITS.get(key, (-720, 720))
        require(~np.isnan(column), key, "is missing here, but not from the other arrays")
        require((column >= low) & (column <= high), key, f"is outside {low:g} to {high:g}")
    require(values["delay"] > 0, "delay", "has no delay. Delays must be absolute")
    require(np.full(len(receiver), np.isfinite(tx).all()), "tx_pos", "has no transmitter position")
    require(np.all(np.isfinite(rx), axis=1)[receiver], "rx_pos", "has no receiver position")

    conversion = scenario.conversion
    codes, vertices = conversion.repair(values["inter"].astype(float), arrays["inter_pos"][present])
    is_vertex = np.isfinite(vertices[..., 0] + vertices[..., 1] + vertices[..., 2])
    vertices = move_to_front(is_vertex, vertices)
    counts = is_vertex.sum(axis=1)
    digits = conventions.count_digits(codes)
    require(counts >= digits, "inter_pos", "lacks vertices, which the reflection model needs")
    require(counts == digits, "inter", "has fewer interactions than vertices")
    turns = conventions.decode_turns(codes, vertices.shape[1], conversion.codes is Codes.SIONNA)
    is_known = (np.count_nonzero(turns, axis=1) == counts) & (codes == np.rint(codes))
    require(is_known, "inter", "has a code whose digits are not all 1 to 4")
    deep = np.flatnonzero((turns == Turn.UNKNOWN).any(axis=1))
    if len(deep):
        lines = add_ends(tx, turns[deep], vertices[deep], rx[receiver[deep]])
        only_mirrors = not np.isin(turns, (Turn.EDGE, Turn.DIFFUSE)).any()
        turns[deep] = conventions.complete_turns(turns[deep], codes[deep], lines, only_mirrors)

    amplitude = 10 ** ((values["power"].astype(float) - loss_db) / 20)
    gain = amplitude * np.exp(1j * np.radians(values["phase"], dtype=float))
    convention = conventions.get_convention(scenario.tracer)
    departure = convention.read_angles(values["aod_el"], values["aod_az"], arriving=False)
    arrival = convention.read_angles(values["aoa_el"], values["aoa_az"], arriving=True)
    paths = Polylines(gain, values["delay"].astype(float), departure, arrival, turns, vertices)
    return present.sum(axis=1), paths


def _pad_and_join(tables: list[Polylines]) -> Polylines:
    """Join the paths of files that are each trimmed to their own deepest path."""
    depth = max(table.turns.shape[1] for table in tables)
    for index, table in enumerate(tables):
        if missing := depth - table.turns.shape[1]:
            turns = np.pad(table.turns, [(0, 0), (0, missing)])
            vertices = np.pad(table.vertices, [(0, 0), (0, missing), (0, 0)])
            tables[index] = replace(table, turns=turns, vertices=vertices)
    return Polylines.concatenate(tables) if len(tables) > 1 else tables[0]


def _measure_speed(links: LinkSet) -> float:
    """Return the tracer's speed of light [m/s], from a sample of the routes and their delays.

    Diffuse paths are left out, since their vertices do not add up to their delay.
    """
    rows = np.flatnonzero(~(links._table.turns == Turn.DIFFUSE).any(axis=1))
    rows = rows[:: 1 + len(rows) // _SPEED_SAMPLES]
    paths = links._table[rows]
    link = np.searchsorted(links._first, rows, side="right") - 1
    lines = add_ends(links.tx[link], paths.turns, paths.vertices, links.rx[link])
    return conventions.choose_speed(norm(np.diff(lines, axis=1)).sum(axis=1) / paths.delay)


def _require_consistent(pairs: list[PairFiles], links: LinkSet) -> None:
    """Screen all links at once, and let `Link` judge the few in doubt and name the cause."""
    by_ends = {(pair.tx_set, pair.tx_point, pair.rx_set): pair for pair in pairs}
    for start in range(0, len(links), _LINKS_PER_SCREENING):
        for index in start + find_doubtful_links(links[start : start + _LINKS_PER_SCREENING]):
            try:
                links[index]
            except ValueError as error:
                rx_set, point = links.rx_ids[index]
                files = by_ends[*links.tx_ids[index], rx_set].make_stem("*")
                raise ValueError(f"{files}, receiver {point}: {error}") from None
