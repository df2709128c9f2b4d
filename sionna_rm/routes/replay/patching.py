"""Turning cells into patches: with a gain for every pair, or one for every element of each end."""

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import (
    download,
    find_distinct,
    interleave,
    look_up,
    make_lanes,
    multiply_index,
    take,
    unravel,
    upload_indices,
    upload_table,
)
from ...channel.routed import RoutedPaths
from ...channel.terms import Gains, Patches, Shadows, Terms
from ...optics.batch import Batch
from ...optics.steps import Step
from ..context import Context
from ..finding.trees import find_lanes
from ..solving.batches import PathBatch, PathGains, compute_gains, keep_visible, trace_visibility
from ..solving.fields import carries_power
from ..triangles import Triangles
from .cells import CellLevel

_MIX = 0x9E3779B97F4A7C15
# A difference in length [m] that is rounding alone.
_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class NamedTerms:
    """Terms whose slots are still open. Patches of one link and name will share theirs."""

    terms: Terms
    name: np.ndarray
    rank: np.ndarray  # Interactions, then the route's number: the order of the slots.


def solve_every_pair(context: Context, level: CellLevel) -> list[NamedTerms]:
    """Solve every pair. A cell gives one patch for each set of walls and objects met."""
    sizes, polarisations = (level.rx.size, level.tx.size), level.links.polarisations
    cell, rx, tx = make_lanes(len(level), *sizes)
    found = keep_visible(context, level.at(cell).between_elements(rx, tx))
    if found is None:
        return []
    solution = compute_gains(context, level.links, found[1])
    lit = find_lanes(carries_power(solution.power, solution.length))
    if not dr.width(lit):
        return []
    lane, paths, solution = take([found[0], found[1], solution], lit)
    cell, rx, tx = unravel(lane, *sizes)
    name = _mixed(
        _names(context, paths.steps), _hashed(context, paths.steps, context.geometry.owner)
    )
    first, patch = find_distinct(_mixed(name, mi.UInt64(cell)))
    models = take(paths, upload_indices(first))
    dr.make_opaque(models)
    values = dr.zeros(mi.Float, 2 * len(first) * polarisations * level.size)
    within = multiply_index(rx, sizes[1]) + tx
    for k, amplitude in enumerate(solution.amplitudes):
        place = multiply_index(patch * polarisations + k, level.size) + within
        dr.scatter(values, amplitude, place, mode=dr.ReduceMode.Permute)
    detour = (
        solution.length - replace(paths, steps=take(models.steps, patch)).unfolded(context).length
    )
    uneven, detours = dr.abs(detour) > _FLAT, None
    dr.eval(values, uneven)
    if dr.any(uneven):
        detours = dr.zeros(mi.Float, len(first) * level.size)
        dr.scatter(
            detours,
            mi.Float(detour),
            multiply_index(patch, level.size) + within,
            mode=dr.ReduceMode.Permute,
        )
        dr.eval(detours)
    piece = _piece(
        context,
        level[download(take(cell, upload_indices(first)), len(first))],
        models,
        [Gains(values, *sizes)],
    )
    return [replace(piece, terms=replace(piece.terms, has_gaps=True, detours=detours))]


@dataclass(frozen=True, eq=False)
class VisiblePaths(Batch):
    """Paths over exactly the same faces, each within one cell."""

    cell: np.ndarray
    steps: np.ndarray  # [n, depth]
    # [n, rx], with a bit for each transmit element that has the path; [n, 0] if all pairs do.
    pairs: np.ndarray


def find_visible_paths(context: Context, level: CellLevel) -> VisiblePaths:
    """What rays find at every pair of cells that have at most 32 transmit elements."""
    sizes, face = (level.rx.size, level.tx.size), Triangles.of(context.snapshot.meshes).face
    cell, rx, tx = make_lanes(len(level), *sizes)
    valid, steps, _ = trace_visibility(context, level.at(cell).between_elements(rx, tx))
    if not dr.width(lane := find_lanes(valid)):
        return VisiblePaths(
            *(np.zeros((0, *shape), np.uint32) for shape in ((), [len(steps)], sizes[:1]))
        )
    cell, rx, tx = unravel(lane, *sizes)
    first, sight = find_distinct(_mixed(_hashed(context, take(steps, lane), face), mi.UInt64(cell)))
    bits = dr.zeros(mi.UInt32, len(first) * sizes[0])
    dr.scatter_reduce(
        dr.ReduceOp.Or, bits, mi.UInt32(1) << tx, multiply_index(sight, sizes[0]) + rx
    )
    own = take(lane, upload_indices(first))
    found = download([unravel(own, level.size)[0], *take(steps, own)], len(first))
    return VisiblePaths(found[:, 0], found[:, 1:], bits.numpy().reshape(-1, sizes[0]))


def interpolate_gains(context: Context, level: CellLevel, seen: VisiblePaths) -> NamedTerms:
    """g(i, j) ≈ g(i, m) + g(m, j) − g(m, m), where m is the middle of the other end's block.

    `seen` has one path for each cell.
    """
    count, (rows, columns) = len(level), (level.rx.size, level.tx.size)
    cell, position = make_lanes(count, rows + columns + 1)
    place, split = level.at(cell), dr.opaque(mi.UInt32, rows)
    at_tx = (position >= split) & (position < dr.opaque(mi.UInt32, rows + columns))
    middle, own = place.between_corners(), place.between_elements(position, position - split)
    source, target = (
        dr.select(at_tx, own.source, middle.source),
        dr.select(position < split, own.target, middle.target),
    )
    amplitudes = compute_gains(
        context, level.links, PathBatch(_codes(seen.steps, cell), place.link, source, target)
    ).amplitudes
    flat = interleave(amplitudes, count * (rows + columns + 1))

    def values(size: int, start: int, less_middle: bool) -> Any:
        cell, polarisation, position = make_lanes(count, len(amplitudes), size)

        def at(position: Any) -> Any:
            entry = multiply_index(cell, rows + columns + 1) + position
            return dr.gather(mi.Array2f, flat, entry * len(amplitudes) + polarisation)

        value = at(position + dr.opaque(mi.UInt32, start))
        value = value - at(dr.opaque(mi.UInt32, rows + columns)) if less_middle else value
        return interleave([value], count * len(amplitudes) * size)

    gains = [Gains(values(rows, 0, False), rx=rows), Gains(values(columns, rows, True), tx=columns)]
    [cell] = make_lanes(count)
    piece = _piece(
        context,
        level,
        replace(level.at(cell).between_corners(), steps=_codes(seen.steps, cell)),
        gains,
    )
    if not seen.pairs.size:
        return piece
    lit = upload_table(mi.UInt32, np.repeat(seen.pairs, level.links.polarisations, axis=0))
    return replace(piece, terms=replace(piece.terms, has_gaps=True, shadows=Shadows(lit, rows)))


def measure_corner_powers(
    context: Context, level: CellLevel, steps: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Per cell, the largest at any pair of its boxes' corners of three powers.

    They are the error of `interpolate_gains`, and the path's `power` and `matched_power`.
    """
    count, sizes = len(level), (len(level.rx.signs), len(level.tx.signs))
    cell, rx, tx = make_lanes(count, *sizes)
    paths = replace(level.at(cell).between_corners(rx, tx), steps=_codes(steps, cell))
    solution, first = (
        compute_gains(context, level.links, paths),
        multiply_index(cell, sizes[0] * sizes[1]),
    )
    others = [
        take(solution.amplitudes, at)
        for at in (first + multiply_index(rx, sizes[1]), first + tx, first)
    ]
    misses = [g - a - b + c for g, a, b, c in zip(solution.amplitudes, *others, strict=True)]
    error = replace(solution, amplitudes=misses).power
    powers = (
        error,
        dr.select(carries_power(solution.power, solution.length), solution.power, 0.0),
        solution.matched_power,
    )
    return tuple(_per_cell(dr.ReduceOp.Max, power, solution, count) for power in powers)


def measure_exact_errors(
    context: Context, level: CellLevel, steps: np.ndarray, terms: Terms
) -> np.ndarray:
    """Per cell, the power of the error of `interpolate_gains`, summed over all its pairs."""
    total, step = np.zeros(len(level)), context.options.lanes
    for start in range(0, len(level) * level.size, step):
        # Whole cells can be too large for one batch, so the lanes start anywhere.
        first, skipped = divmod(start, level.size)
        count = min(step, len(level) * level.size - start)
        cell, rx, tx = unravel(
            make_lanes(count)[0] + dr.opaque(mi.UInt32, skipped), level.rx.size, level.tx.size
        )
        cell += dr.opaque(mi.UInt32, first)
        paths = replace(level.at(cell).between_elements(rx, tx), steps=_codes(steps, cell))
        solution, entry = (
            compute_gains(context, level.links, paths),
            cell * level.links.polarisations,
        )
        misses = [
            g - terms.amplitudes(entry + k, [rx], [tx])[0][0]
            for k, g in enumerate(solution.amplitudes)
        ]
        error = replace(solution, amplitudes=misses).power / dr.square(solution.length)
        sums = dr.zeros(mi.Float64, len(level) + 1)
        dr.scatter_add(sums, error, cell)
        total += download(sums, len(level))
    return total


def _codes(steps: np.ndarray, row: Any) -> list[Any]:
    return [look_up(column, row) for column in steps.T]


def _per_cell(operation: Any, power: Any, solution: PathGains, count: int) -> np.ndarray:
    value = power / dr.square(solution.length)
    value = dr.select(dr.isfinite(value), value, dr.inf)
    return download(dr.block_reduce(operation, value, dr.width(solution.length) // count), count)


def _piece(context: Context, level: CellLevel, paths: PathBatch, gains: list[Gains]) -> NamedTerms:
    """One patch for each cell, with the wavefront of `paths`."""
    count, cells = len(level), level.cells
    rows, [row] = np.arange(count, dtype=np.int32), make_lanes(count)
    names, depth = _names(context, paths.steps), sum(dr.minimum(step, 1) for step in paths.steps)
    dr.make_opaque(paths, row, names, depth)
    routed = RoutedPaths(
        context.geometry, context.velocities, paths.steps, paths.source, row, paths.target, row
    )
    patches = Patches(cells.link, cells.rx_block, cells.tx_block, rows, rows, rows)
    rank = (download(depth, count).astype(np.int64) << 32) + cells.route
    return NamedTerms(
        Terms(patches, routed, level.rx.blocks, level.tx.blocks, gains),
        download(names, count),
        rank,
    )


def _names(context: Context, steps: list[Any]) -> Any:
    """A hash of the mirrors, walls and edges that each path meets, and of how fast they move."""
    name, geometry = _hashed(context, steps, context.geometry.mirror), context.geometry
    if context.velocities is not None:
        motions = np.unique(context.velocities, axis=0, return_inverse=True)[1]
        for step in geometry.look_up(steps).steps:
            name = _mixed(name, mi.UInt64(look_up(motions, take(geometry.owner, step.triangle))))
    return name


def _hashed(context: Context, steps: list[Any], surfaces: Any) -> Any:
    """A hash of each path, in which a triangle counts as its entry of `surfaces`."""
    name = mi.UInt64(0)
    for step in context.geometry.look_up(steps).steps:
        surface = Step(step.kind, mi.UInt64(take(surfaces, step.triangle))).code
        plain = step.is_edge | ~step.exists
        name = _mixed(name, dr.select(plain, mi.UInt64(step.code), surface))
    return name


def _mixed(name: Any, value: Any) -> Any:
    name = (name + value + 1) * mi.UInt64(_MIX)
    return name ^ (name >> 29)
