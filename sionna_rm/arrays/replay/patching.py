"""Turning cells into patches: with a gain for every pair, or one for every element of each end."""

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int64, UInt32, UInt64

from ...channel.routed import PathBatch, RoutedPaths
from ...channel.terms import WORD, Gains, Patches, Shadows, Terms
from ...em.fields import carries_power
from ...em.gains import compute_gains
from ...geometry.images import count_steps
from ...geometry.routes import Routes
from ...kernels.backend import (
    download,
    find_distinct,
    interleave,
    look_up,
    make_lanes,
    make_slices,
    mix_hash,
    multiply_index,
    reduce_at,
    take,
    unravel,
    upload_indices,
    upload_table,
)
from ...kernels.control import find_lanes
from ...optics.geometry import LENGTH_ROUNDING
from ...optics.steps import Step
from ...scene.context import Context
from ...visibility.paths import keep_visible, trace_visibility
from .cells import CellLevel, CellSteps, CellValues

# For each path and receive element, a bit for each transmit element with which it has that path.
# There are none if all pairs have it.
PairBits = UInt32[np.ndarray, "paths rx_elements words"]


@dataclass(frozen=True, eq=False)
class NamedTerms:
    """Patches without slots yet. Those of one link and name are one path, and will share a slot."""

    terms: Terms
    name: UInt64[np.ndarray, " patches"]  # A hash of what the path meets.
    rank: Int64[np.ndarray, " patches"]  # Orders the slots: by interactions, then by route.


def solve_every_pair(context: Context, level: CellLevel) -> list[NamedTerms]:
    """Solve all pairs exactly. A cell gives one patch for each set of walls and objects met."""
    cell, rx, tx = make_lanes(len(level), level.rx.size, level.tx.size)
    tested = level.look_up(cell).join_elements(rx, tx)
    if not (visible := keep_visible(context, tested, level.size)):
        return []
    lane, paths = visible
    gains = compute_gains(context, level.links, paths)
    if not dr.width(powered := find_lanes(carries_power(gains.power, gains.length))):
        return []
    lane, paths, gains = take([lane, paths, gains], powered)
    cell, pair = unravel(lane, level.size)
    objects = _hash_paths(paths.steps, context.geometry.owner)
    name = mix_hash(_name_paths(context, paths.steps), objects)
    first, patch = find_distinct(mix_hash(name, mi.UInt64(cell)))
    # The first pair of each patch lends its wavefront to the others.
    leaders = take(paths, upload_indices(first))
    dr.make_opaque(leaders)

    polarisations = level.links.polarisations
    values = dr.zeros(mi.Float, 2 * len(first) * polarisations * level.size)
    for k, amplitude in enumerate(gains.amplitudes):
        entry = multiply_index(patch * polarisations + k, level.size) + pair
        dr.scatter(values, amplitude, entry, mode=dr.ReduceMode.Permute)

    # A pair's own length differs from that wavefront's on an uneven wall, and past two skew edges.
    row = dr.arange(mi.UInt32, len(first))
    fronts = _to_routed(context, leaders, row).compute_wavefronts(row)
    dr.eval(fronts)
    modelled = take(fronts, patch).measure_length(paths.target, paths.source)
    detour = gains.length - modelled
    is_uneven = dr.abs(detour) > LENGTH_ROUNDING
    dr.eval(values, is_uneven)
    detours = None
    if dr.any(is_uneven):
        detours = dr.zeros(mi.Float, len(first) * level.size)
        entry = multiply_index(patch, level.size) + pair
        dr.scatter(detours, mi.Float(detour), entry, mode=dr.ReduceMode.Permute)
        dr.eval(detours)

    cells = level[download(take(cell, upload_indices(first)), len(first))]
    named = _make_patches(context, cells, leaders, [Gains(values, level.rx.size, level.tx.size)])
    return [replace(named, terms=replace(named.terms, has_gaps=True, detours=detours))]


def find_visible_paths(
    context: Context, level: CellLevel, batch: slice
) -> list[tuple[Routes, PairBits]]:
    """The paths at all pairs of the cells `batch`, which own them; an empty list without any.

    Pairs have the same path if they meet exactly the same faces.
    """
    rows = level.rx.size
    cell, rx, tx = make_lanes(batch.stop - batch.start, rows, level.tx.size)
    tested = level[batch].look_up(cell).join_elements(rx, tx)
    visibility = trace_visibility(context, tested, level.size)
    if not dr.width(lane := find_lanes(visibility.valid)):
        return []
    steps = visibility.steps
    cell, rx, tx = unravel(lane, rows, level.tx.size)
    faces = _hash_paths(take(steps, lane), context.snapshot.meshes.triangles.face)
    first, path = find_distinct(mix_hash(faces, mi.UInt64(cell)))
    words = -(-level.tx.size // WORD)
    bits = dr.zeros(mi.UInt32, len(first) * rows * words)
    word = multiply_index(multiply_index(path, rows) + rx, words) + tx // WORD
    reduce_at(bits, mi.UInt32(1) << (tx % WORD), word, operation=dr.ReduceOp.Or)
    leader = take(lane, upload_indices(first))
    leader_cell, _ = unravel(leader, level.size)
    table = download([leader_cell, *take(steps, leader)], len(first))
    cells = table[:, 0].astype(np.int64) + batch.start
    return [(Routes(cells, table[:, 1:]), bits.numpy().reshape(-1, rows, words))]


def interpolate_gains(
    context: Context, level: CellLevel, steps: CellSteps, pair_bits: PairBits
) -> NamedTerms:
    """One patch for each cell, with g(i, j) ≈ g(i, m) + g(m, j) − g(m, m).

    Here g is gain × length between receive element i and transmit element j, and m is the middle
    of a block. Row k of `steps` is the path of cell k of `level`. A cell's samples are all g(i, m),
    then all g(m, j), and last g(m, m).
    """
    count = len(level)
    rows = level.rx.size
    columns = level.tx.size
    polarisations = level.links.polarisations
    samples = rows + columns + 1
    cell, sample = make_lanes(count, samples)
    ends = level.look_up(cell, steps)
    first_tx = dr.opaque(mi.UInt32, rows)
    last = dr.opaque(mi.UInt32, samples - 1)
    middles = ends.join_corners()
    elements = ends.join_elements(sample, sample - first_tx)
    source = dr.select((sample >= first_tx) & (sample < last), elements.source, middles.source)
    target = dr.select(sample < first_tx, elements.target, middles.target)
    solved = compute_gains(context, level.links, replace(middles, source=source, target=target))
    amplitudes = interleave(solved.amplitudes, count * samples)

    def tabulate(start: int, size: int, subtract_middle: bool) -> mi.Float:
        """`size` samples of each cell from `start` on, in the layout of `Gains`."""
        cell, polarisation, position = make_lanes(count, polarisations, size)
        first = multiply_index(cell, samples) * polarisations + polarisation
        sample = position + dr.opaque(mi.UInt32, start)
        value = dr.gather(mi.Array2f, amplitudes, first + sample * polarisations)
        if subtract_middle:
            value -= dr.gather(mi.Array2f, amplitudes, first + last * polarisations)
        return interleave([value], count * polarisations * size)

    rx_gains = Gains(tabulate(0, rows, subtract_middle=False), rx=rows)
    tx_gains = Gains(tabulate(rows, columns, subtract_middle=True), tx=columns)
    return make_shaded_patches(context, level, steps, pair_bits, [rx_gains, tx_gains])


def make_shaded_patches(
    context: Context, level: CellLevel, steps: CellSteps, pair_bits: PairBits, gains: list[Gains]
) -> NamedTerms:
    """One patch for each cell, whose path `steps` has these `gains` at the pairs that have it."""
    middles = level.look_up(dr.arange(mi.UInt32, len(level)), steps).join_corners()
    named = _make_patches(context, level, middles, gains)
    if not pair_bits.size:
        return named
    bits = upload_table(mi.UInt32, np.repeat(pair_bits, level.links.polarisations, axis=0))
    shadows = Shadows(bits, *pair_bits.shape[1:])
    return replace(named, terms=replace(named.terms, has_gaps=True, shadows=shadows))


def measure_corner_powers(context: Context, level: CellLevel, steps: CellSteps) -> list[CellValues]:
    """Three powers of each cell's path `steps`, each the largest at any pair of its boxes' corners.

    Returns:
        The power of the error of `interpolate_gains`, the path's power, and its power if the
        antennas' polarisations matched it. Each is inf where it is not finite.
    """
    rows = len(level.rx.corner_signs)
    columns = len(level.tx.corner_signs)

    def measure(cells: CellLevel, steps: CellSteps) -> list[CellValues]:
        cell, rx, tx = make_lanes(len(cells), rows, columns)
        gains = compute_gains(context, level.links, cells.look_up(cell, steps).join_corners(rx, tx))
        # Corner 0 is the middle, so the samples that interpolation needs are among the lanes.
        first = multiply_index(cell, rows * columns)
        g_im = take(gains.amplitudes, first + multiply_index(rx, columns))
        g_mj = take(gains.amplitudes, first + tx)
        g_mm = take(gains.amplitudes, first)
        samples = zip(gains.amplitudes, g_im, g_mj, g_mm, strict=True)
        error = replace(gains, amplitudes=[ij - im - mj + mm for ij, im, mj, mm in samples])
        received = dr.select(carries_power(gains.power, gains.length), gains.power, 0.0)
        maxima = []
        for power in (error.power, received, gains.matched_power):
            at_range = power / dr.square(gains.length)
            at_range = dr.select(dr.isfinite(at_range), at_range, dr.inf)
            largest = dr.block_reduce(dr.ReduceOp.Max, at_range, rows * columns)
            maxima.append(download(largest, len(cells)))
        return maxima

    powers = np.zeros((3, len(level)))
    for batch in make_slices(len(level), context.options.lanes // 2 // (rows * columns)):
        powers[:, batch] = measure(level[batch], steps[batch])
    return list(powers)


def measure_exact_errors(
    context: Context, level: CellLevel, steps: CellSteps, terms: Terms
) -> CellValues:
    """For each cell, Σ |g − ĝ|² / d² over all its pairs, where `terms` interpolate ĝ."""
    total = np.zeros(len(level))
    # Whole cells can be too large for one batch, so a batch may start within a cell.
    for batch in make_slices(len(level) * level.size, context.options.lanes):
        first_cell, first_pair = divmod(batch.start, level.size)
        lane = dr.arange(mi.UInt32, batch.stop - batch.start) + dr.opaque(mi.UInt32, first_pair)
        cell, rx, tx = unravel(lane, level.rx.size, level.tx.size)
        cell += dr.opaque(mi.UInt32, first_cell)
        paths = level.look_up(cell, steps).join_elements(rx, tx)
        gains = compute_gains(context, level.links, paths)
        errors = [
            exact - terms.amplitudes(cell * level.links.polarisations + k, [rx], [tx])[0][0]
            for k, exact in enumerate(gains.amplitudes)
        ]
        power = replace(gains, amplitudes=errors).power / dr.square(gains.length)
        sums = dr.zeros(mi.Float64, len(level) + 1)
        reduce_at(sums, power, cell)
        total += download(sums, len(level))
    return total


def _make_patches(
    context: Context, level: CellLevel, paths: PathBatch, gains: list[Gains]
) -> NamedTerms:
    """One patch for each cell, with the wavefront of its lane of `paths`."""
    cells = level.cells
    row = dr.arange(mi.UInt32, len(cells))
    names = _name_paths(context, paths.steps)
    interactions = count_steps(map(Step.unpack, paths.steps))
    dr.make_opaque(paths, row, names, interactions)
    routed = _to_routed(context, paths, row)
    rows = np.arange(len(cells), dtype=np.int32)
    patches = Patches(cells.link, cells.rx_block, cells.tx_block, rows, rows, rows)
    terms = Terms(patches, routed, level.rx.blocks, level.tx.blocks, gains)
    rank = (download(interactions, len(cells)).astype(np.int64) << 32) + cells.route
    return NamedTerms(terms, download(names, len(cells)), rank)


def _to_routed(context: Context, paths: PathBatch, row: mi.UInt32) -> RoutedPaths:
    ends = paths.source, row, paths.target, row
    return RoutedPaths(
        context.geometry, context.velocities, context.snapshot.wavelength, paths.steps, *ends
    )


def _name_paths(context: Context, codes: list[mi.UInt32]) -> mi.UInt64:
    """A hash of the mirrors, walls and edges that each path meets, and of how fast they move."""
    geometry = context.geometry
    name = _hash_paths(codes, geometry.mirror)
    if context.velocities is not None:
        _, motions = np.unique(context.velocities, axis=0, return_inverse=True)
        for step in map(Step.unpack, codes):
            owner = take(geometry.owner, geometry.find_triangle(step))
            name = mix_hash(name, mi.UInt64(look_up(motions, owner)))
    return name


def _hash_paths(codes: list[mi.UInt32], labels: mi.UInt32 | mi.UInt64) -> mi.UInt64:
    """A hash of each path, in which a triangle counts as its entry of `labels`."""
    state = mi.UInt64(0)
    for step in map(Step.unpack, codes):
        labelled = Step(step.kind, mi.UInt64(take(labels, step.triangle))).code
        state = mix_hash(
            state, dr.select(step.is_edge | ~step.exists, mi.UInt64(step.code), labelled)
        )
    return state
