"""The reference: rays launched for each element pair."""

from collections.abc import Callable
from dataclasses import replace

import mitsuba as mi
import numpy as np
from jaxtyping import Int

from ..arrays.band.tables import change_options
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links
from ..channel.terms import Blocks, Gains, Patches, Terms
from ..kernels.backend import upload_table
from ..optics.batch import rank_within_groups
from ..optics.steps import Step
from ..scene.context import Context
from .candidates import Indices
from .solving import PairPaths, solve_candidates, split_doppler
from .stages import Antenna, search


def trace_pairs(
    context: Context,
    links: Links,
    link: int,
    pairs: Int[np.ndarray, "pairs 2"],
    advance: Callable[[int], object] = lambda _: None,
) -> list[Terms]:
    """The paths of some (rx, tx) element `pairs` of one link, each pair traced on its own.

    After each launch, `advance` is told how many more pairs are done.
    """
    rx, tx = divmod(link, len(links.tx))
    [targets] = links.rx[rx : rx + 1].points
    [sources] = links.tx[tx : tx + 1].points
    tx_antenna = Antenna(links.tx.orientations[tx], context.snapshot.patterns("tx"))
    rx_antenna = Antenna(links.rx.orientations[rx], context.snapshot.patterns("rx"))
    table = _WavefrontTable()
    terms = []
    for column in np.unique(pairs[:, 1]):
        rows = pairs[pairs[:, 1] == column, 0]
        for candidates in search(context, sources[column], targets[rows]):
            if paths := solve_candidates(context, candidates, tx_antenna, rx_antenna):
                columns = np.full(len(paths), column)
                scaled = (paths.gain * paths.wavefronts.length[:, None, None]).astype(np.complex64)
                terms.append((rows[paths.target], columns, table.add(paths), scaled))
            advance(len(candidates.targets))
    if not terms:
        return []

    # Each term is a patch of one path at one pair of elements.
    row, column, path, amplitude = map(np.concatenate, zip(*terms, strict=True))
    numbers = np.arange(len(path))
    patches = Patches(np.full(len(path), link), row, column, numbers, path, numbers).sorted()
    patches = replace(patches, slot=rank_within_groups(np.cumsum(patches.begins)))
    rx_blocks, tx_blocks = (Blocks.from_order(np.arange(count), 1) for count in links.size)
    gains = Gains(upload_table(mi.Float, amplitude.ravel().view(np.float32)))
    traced = Terms(patches, table.upload(context), rx_blocks, tx_blocks, [gains])
    options = context.options
    if not options.has_physical_walls and not options.air_loss:
        return [traced]
    # Sionna has neither, so the difference that they make to its paths is ours.
    sionnas = context.replace(options.replace(walls="sionna", air_loss=0.0))
    return [replace(traced, gains=change_options(sionnas, context, links, traced))]


class _WavefrontTable:
    """Specular paths with the same steps share a row, whichever pair they belong to."""

    def __init__(self) -> None:
        self._count = 0
        self._row_of_steps: dict[bytes, int] = {}
        self._parts: list[PairPaths] = []

    def add(self, paths: PairPaths) -> Indices:
        """Store the `paths` that are new, and return the rows of all."""
        is_diffuse = Step.unpack(paths.steps).is_diffuse.any(axis=1)
        rows = np.empty(len(paths), np.int64)
        new: list[int] = []
        specular = np.flatnonzero(~is_diffuse)
        for path, key in zip(specular.tolist(), map(bytes, paths.steps[specular]), strict=True):
            if key not in self._row_of_steps:
                self._row_of_steps[key] = self._count + len(new)
                new.append(path)
            rows[path] = self._row_of_steps[key]
        stored = np.append(np.array(new, int), np.flatnonzero(is_diffuse))
        rows[stored] = self._count + np.arange(len(stored))
        self._count += len(stored)
        self._parts.append(paths[stored])
        return rows

    def upload(self, context: Context) -> SolvedPaths:
        paths = PairPaths.concatenate(self._parts)
        drifts, doppler = split_doppler(context, paths)
        return SolvedPaths.from_wavefronts(
            paths.wavefronts, paths.steps, paths.lines, drifts, doppler
        )
