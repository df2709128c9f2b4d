"""The reference: rays launched for each element pair."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import mitsuba as mi
import numpy as np

from ...channel.backend import upload_table
from ...channel.fronts import StoredPaths
from ...channel.terminals import Links
from ...channel.terms import Blocks, Gains, Patches, Terms, rank_within_groups
from ...optics.wavefronts import Wavefronts
from ..context import Context
from .diffuse import motion
from .search import search


def trace_pairs(
    context: Context,
    links: Links,
    link: int,
    pairs: np.ndarray,
    advance: Callable[[int], Any] = lambda _: None,
) -> list[Terms]:
    """Trace the element pairs [n, (rx, tx)] of one link, telling `advance` of each one done."""
    rx, tx = divmod(link, len(links.tx))
    targets, sources = links.rx[rx : rx + 1].points[0], links.tx[tx : tx + 1].points[0]
    snapshot, shelf, terms = context.snapshot, _Shelf(context), []
    antennas = (
        (links.tx.orientations[tx], snapshot.patterns("tx")),
        (links.rx.orientations[rx], snapshot.patterns("rx")),
    )
    for column in np.unique(pairs[:, 1]):
        rows = pairs[pairs[:, 1] == column, 0]
        for batch, fan, route, target in search(context, sources[column], targets[rows]):
            paths, gain, doppler = fan.solve(route, target, *antennas)
            if len(paths):
                fronts = fan.wavefronts(paths)
                shelved = shelf.add(
                    fan.steps(paths),
                    fronts,
                    paths.lines,
                    doppler,
                    fan.routes.is_diffuse[paths.route],
                )
                amplitude = (gain * fronts.length[:, None, None]).astype(np.complex64)
                terms.append(
                    (rows[batch][paths.target], np.full(len(paths), column), shelved, amplitude)
                )
            advance(len(fan.targets))
    if not terms:
        return []
    row, column, path, amplitude = map(np.concatenate, zip(*terms, strict=True))
    numbers = np.arange(len(path))
    patches = Patches(np.full(len(path), link), row, column, numbers, path, numbers).sorted()
    patches = replace(patches, slot=rank_within_groups(np.cumsum(patches.begins)))
    at_rx, at_tx = (Blocks.of(np.arange(count), 1) for count in links.size)
    return [
        Terms(
            patches,
            shelf.stored(),
            at_rx,
            at_tx,
            [Gains(upload_table(mi.Float, amplitude.ravel().view("f")))],
        )
    ]


class _Shelf:
    """Wavefronts. Paths over the same triangles share one, whichever pair they belong to."""

    def __init__(self, context: Context) -> None:
        self.context, self.count = context, 0
        self.known: dict[bytes, int] = {}
        self.parts: list[tuple[Any, ...]] = []

    def add(
        self,
        steps: np.ndarray,
        fronts: Wavefronts,
        lines: np.ndarray,
        doppler: np.ndarray,
        diffuse: np.ndarray,
    ) -> np.ndarray:
        """The rows of these paths."""
        rows, new = np.empty(len(steps), np.int64), diffuse.copy()
        plain = np.flatnonzero(~diffuse)
        for path, name in zip(plain.tolist(), map(bytes, steps[plain]), strict=True):
            new[path] = name not in self.known
            rows[path] = self.known.setdefault(name, self.count)
            self.count += int(new[path])
        rows[diffuse] = self.count + np.arange(diffuse.sum())
        self.count += int(diffuse.sum())
        own = np.concatenate([np.flatnonzero(new & ~diffuse), np.flatnonzero(diffuse)])
        self.parts.append((fronts[own], steps[own], lines[own, 1:-1], doppler[own]))
        return rows

    def stored(self) -> StoredPaths:
        fronts, *columns = zip(*self.parts, strict=True)
        joined, (steps, vertices, doppler) = (
            Wavefronts.concatenate(list(fronts)),
            map(np.concatenate, columns),
        )
        return StoredPaths.of(
            joined, steps, vertices, *motion(self.context, steps, joined, doppler)
        )
