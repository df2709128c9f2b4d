"""Solving a few element pairs of each link exactly, to learn about all of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..channel.backend import (
    divmod_indices,
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_indices,
)
from ..channel.columns import shift_phase
from ..channel.pairs import draw_pairs, list_all_pairs
from ..channel.terminals import Links
from ..channel.terms import Terms
from .anchors import Coverage
from .context import Context
from .finding.cull import Candidates, cull
from .finding.trees import order_spatially
from .records import Routes
from .solving.batches import PathBatch, compute_gains, keep_visible, trace_visibility

# All links together get about so many probes, within these limits for one link.
_PROBES = 2**14
_FEWEST, _MOST = 16, 128
# Beside the anchors, replay looks for diffracted paths at so many element pairs of a link.
MOST_DRAWN = 128


def is_crowd(links: Links) -> bool:
    """Whether the links are so many that each gets the fewest probes."""
    return len(links) * _FEWEST >= _PROBES


def sample_pairs(links: Links, count: int | None = None) -> np.ndarray:
    """Element pairs [n, (rx, tx)] that sample both arrays evenly; all if they are few."""
    count = count or int(np.clip(_PROBES // len(links), _FEWEST, _MOST))
    if links.size[0] * links.size[1] <= count:
        return list_all_pairs(links.size)
    random, columns = np.random.default_rng(0), []
    for end in (links.rx, links.tx):
        order = order_spatially(end.layouts[0], max(1, end.elements // count))
        places = (random.permutation(count) + random.random(count)) * end.elements / count
        columns.append(order[places.astype(int)])
    return np.column_stack(columns)


def drop_hidden_routes(
    context: Context, routes: Routes, rx: Coverage, tx: Coverage, thorough: bool
) -> Routes:
    """All routes of mirrors alone, and the diffracted ones that the covered regions see."""
    keep = ~routes.diffracted
    probes = Links(rx.probes, tx.probes)
    for batch in () if keep.all() else cull(context, routes, probes, probes.radii):
        seen = drop_hidden(context, batch, rx, tx, routes.diffracted, MOST_DRAWN * thorough)
        keep[download(seen.route, len(seen))] = True
    return routes[keep]


def drop_hidden(
    context: Context,
    candidates: Candidates,
    rx: Coverage,
    tx: Coverage,
    doubted: np.ndarray,
    drawn: int = 0,
) -> Candidates:
    """Without the routes `doubted` where no pair of anchors sees them, nor `drawn` other pairs.

    A hundred diffracted routes are found for each that arrives, so those are worth doubting.
    """
    if not doubted.any() or not len(candidates):
        return candidates
    probes = Links(rx.probes, tx.probes)
    anchors = rx.anchors, tx.anchors
    others = rx.probes.elements - rx.anchors, tx.probes.elements - tx.anchors
    pairs = np.vstack(
        [list_all_pairs(anchors), draw_pairs(others, drawn, context.options.seed) + anchors]
    )
    tried = look_up(doubted, candidates.route) != 0
    seen, rows = dr.zeros(mi.Bool, len(candidates)), dr.compress(tried)
    # Among an array's pairs, one that is lost to a close call leaves the others to see the route.
    exact = not (probes.rx.radius or probes.tx.radius)
    for row, _, paths in _batch_pairs(context, replace(candidates, links=probes), rows, pairs):
        dr.scatter(seen, True, row, trace_visibility(context, paths, exact=exact)[0])
        dr.eval(seen)
    return candidates.where(seen | ~tried)


def compute_exact_responses(
    context: Context, candidates: Candidates, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At the carrier, [members, pairs, polarisations]; and the paths' powers [members, pairs]."""
    sums = _Sums(context, len(candidates.members), len(pairs), candidates.links.polarisations)
    for row, pair, paths in _batch_pairs(
        context, candidates, make_lanes(len(candidates))[0], pairs
    ):
        if found := keep_visible(context, paths, exact=False):
            solution = compute_gains(context, candidates.links, found[1])
            member = take(candidates.member, take(row, found[0]))
            sums.add(member, take(pair, found[0]), solution.amplitudes, solution.length)
    return sums.result()


def compute_model_responses(
    context: Context, parts: Sequence[Terms], links: Links, members: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """The same for paths that all elements share, with the links `members`."""
    sums = _Sums(context, len(members), len(pairs), links.polarisations)
    member_of = np.full(len(links), -1)
    member_of[members] = np.arange(len(members))
    for terms in parts:
        own = terms.patches[member_of[terms.patches.link] >= 0]
        for patches in (
            own[rows] for rows in make_slices(len(own), context.options.lanes // len(pairs))
        ):
            fronts = terms.paths.fronts(upload_indices(patches.path))
            dr.eval(fronts)
            patch, pair = make_lanes(len(patches), len(pairs))
            rx, tx = divmod_indices(look_up(patches.link, patch), len(links.tx))
            ends = (
                links.rx.point(rx, look_up(pairs[:, 0], pair)),
                links.tx.point(tx, look_up(pairs[:, 1], pair)),
            )
            first, count = look_up(patches.row, patch) * links.polarisations, links.polarisations
            amplitudes = [terms.amplitudes(first + k, [pair], [pair])[0][0] for k in range(count)]
            member = look_up(member_of[patches.link], patch)
            sums.add(member, pair, amplitudes, take(fronts, patch).length_between(*ends))
    return sums.result()[0]


def _batch_pairs(
    context: Context, candidates: Candidates, rows: Any, pairs: np.ndarray
) -> Iterator[tuple[Any, Any, PathBatch]]:
    """Each of the candidates `rows` at each pair: the row, the pair's number and the attempt."""
    for some in make_slices(dr.width(rows), context.options.lanes // len(pairs)):
        place, pair = make_lanes(some.stop - some.start, len(pairs))
        row = take(rows, place + dr.opaque(mi.UInt32, some.start))
        steps, elements = (
            take(candidates.codes, take(candidates.route, row)),
            (look_up(x, pair) for x in pairs.T),
        )
        paths = PathBatch.between(candidates.links, steps, candidates.link(row), *elements)
        dr.make_opaque(row, pair, paths)
        yield row, pair, paths


class _Sums:
    """Terms added up by link and pair, in float64 so that their order hardly matters."""

    def __init__(self, context: Context, members: int, pairs: int, polarisations: int) -> None:
        self.shape = members, pairs, 2 * polarisations + 1
        self.values = dr.zeros(mi.Float64, members * pairs * self.shape[2])
        self.per_metre = dr.opaque(mi.Float64, -1 / context.snapshot.wavelength)

    def add(self, member: Any, pair: Any, amplitudes: list[Any], length: Any) -> None:
        parts = [
            x / length for value in amplitudes for x in shift_phase(value, length * self.per_metre)
        ]
        first = (multiply_index(member, self.shape[1]) + pair) * self.shape[2]
        for k, value in enumerate([*parts, sum(map(dr.square, parts))]):
            dr.scatter_add(self.values, value, first + k)
        dr.eval(self.values)

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.values.numpy().reshape(self.shape)
        return values[..., :-1:2] + 1j * values[..., 1::2], values[..., -1]
