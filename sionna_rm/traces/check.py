"""Estimating a model's error from a sample of element pairs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Float64, Int

from .. import arrays, reference
from .. import scene as scenes
from ..channel.channel import Channel
from ..channel.pairs import draw_pairs, list_all_pairs
from ..channel.terminals import Links
from ..channel.terms import Terms
from ..geometry.routes import Routes
from ..kernels.backend import jit
from ..optics.geometry import norm
from ..optics.matching import SAME_LENGTH, is_among
from ..optics.steps import Interaction
from ..pipeline import replay_links
from .plain_geometry import Obstacles

_Grid = dict[str, Any]  # The arguments of `Channel.cfr` that give its frequencies and times.
_PerPair = Float[np.ndarray, " pairs"]

# Each 5% tail of the bootstrap then holds 100 draws.
_RESAMPLES = 2000


@dataclass(frozen=True)
class Check:
    """A channel's NMSE against exhaustive tracing, estimated from a sample. See `Trace.check`.

    The reference knows only the routes that its own rays found. A path that it lacks and the model
    has is tested against the scene's triangles by plain geometry. If it is real, it is added to the
    reference.

    Attributes:
        nmse: Σ|h − h_ref|² / Σ|h_ref|² over the sample, as a ratio and not in dB.
        low: The lower end of a 90% bootstrap interval for `nmse`. The interval reflects the pairs
            drawn, and cannot know of an error confined to pairs that were not.
        high: The upper end of that interval.
        pairs: The number of element pairs in the sample.
        reference_lacks: The share of the power that is in paths added to the reference.
    """

    nmse: float
    low: float
    high: float
    pairs: int
    reference_lacks: float = 0.0

    def __repr__(self) -> str:
        lacking = f"; the reference lacks real paths with {self.reference_lacks:.2g} of the power"
        return (
            f"Check(NMSE {self.nmse:.2g}, 90% interval {self.low:.2g} to {self.high:.2g}, "
            f"from {self.pairs} pairs{lacking if self.reference_lacks else ''})"
        )


def check_channel(
    context: scenes.Context,
    channel: Channel,
    known: Routes | None,
    count: int,
    seed: int,
    grid: _Grid,
) -> Check:
    """Compare `channel`, made from the routes `known`, with the reference at `count` pairs."""
    links = channel._links
    drawn = _draw_element_pairs(links, count, seed)
    obstacles = Obstacles(context.snapshot.drawn.all_corners)
    grid = {**grid, "normalize_delays": False, "out_type": "numpy"}
    sums = []
    for rx, tx, row, column in drawn:
        ours = channel._select_pair(rx * len(links.tx) + tx, row, column)
        from_tx = None if known is None else known[known.owner == tx]
        for part in scenes.split_by_array(context, ours._links):
            own = arrays.keep_elements(part.context, slice(row, row + 1), slice(column, column + 1))
            sums.append(_compare_pair(own, obstacles, ours, from_tx, grid))
    errors, powers, lacking = np.transpose(sums)
    return replace(
        estimate_nmse(errors, powers, seed), reference_lacks=_divide_sums(lacking, powers)
    )


def _draw_element_pairs(links: Links, count: int, seed: int) -> Int[np.ndarray, "drawn 4"]:
    """Rows of (receiver, transmitter, rx element, tx element), each real pair as likely."""
    if not links.is_mixed:
        return draw_pairs((len(links.rx), len(links.tx), *links.size), count, seed)
    rx, tx = (np.argwhere(np.isfinite(end.own_points[..., 0])) for end in (links.rx, links.tx))
    rows, columns = draw_pairs((len(rx), len(tx)), count, seed).T
    return np.stack([rx[rows], tx[columns]], axis=-1).reshape(-1, 4)


def _compare_pair(
    context: scenes.Context, obstacles: Obstacles, ours: Channel, known: Routes | None, grid: _Grid
) -> list[float]:
    """One pair's squared error, its true power, and the power that the reference lacks."""
    dipoles = arrays.Dipoles(context, ours._links)
    terms = reference.trace_pairs(dipoles.context, dipoles.links, 0, list_all_pairs((1, 1)))
    traced = replace(ours, _term_groups=_complete(dipoles, terms))
    added = replace(ours, _term_groups=[])
    if known is not None:
        added = _find_lacking(dipoles, obstacles, ours, traced, known)
    h, h_traced, h_added = (c.cfr(**grid).astype(complex) for c in (ours, traced, added))
    truth = h_traced + h_added
    return [np.sum(np.abs(values) ** 2) for values in (h - truth, truth, h_added)]


def _find_lacking(
    dipoles: arrays.Dipoles, obstacles: Obstacles, ours: Channel, judge: Channel, known: Routes
) -> Channel:
    """The real paths that one pair has in `ours` and not in `judge`, with their true gains."""
    known = replace(known, owner=np.zeros_like(known.owner))
    # Replay only proposes them. It is what the model rests on, so it cannot vouch for them.
    context = dipoles.context
    parts = replay_links(context, known, dipoles.links, np.ones(1, bool))
    proposed = replace(ours, _term_groups=dipoles.combine(parts))
    paths, modelled, traced = (
        list_lengths_and_powers(channel).mean(axis=0) for channel in (proposed, ours, judge)
    )
    wanted = is_among(paths, modelled) & ~is_among(paths, traced)
    if wanted.any():
        wanted[wanted] = _confirm(context, obstacles, proposed, np.flatnonzero(wanted))
    lacking = [terms.keep(wanted[terms.patches.slot]) for terms in parts]
    return replace(ours, _term_groups=_complete(dipoles, lacking))


def _complete(dipoles: arrays.Dipoles, terms: list[Terms]) -> list[Terms]:
    """The `terms` across any band, and for the real antennas."""
    return dipoles.combine(arrays.spread_over_band(dipoles.context, dipoles.links, terms))


def _confirm(
    context: scenes.Context, obstacles: Obstacles, pair: Channel, slots: Int[np.ndarray, " slots"]
) -> list[bool]:
    """Which `slots` of one pair's channel hold a real path, with the length that it claims."""
    # The polarisations share their geometry, so the first stands for all.
    shape = pair._depth, -1, pair.shape[4]
    vertices = arrays.list_vertices(context.snapshot.drawn, context.geometry, pair, jit.Float64)
    vertices = vertices.numpy().reshape(*shape, 3)[:, 0]
    interactions = pair.interactions.numpy().reshape(shape)[:, 0]
    lengths = pair.lengths.reshape(-1, pair.shape[4])[0]
    allowed = [Interaction.DIFFRACTION] * context.options.has_edges
    allowed += [Interaction.REFLECTION] * context.options.specular_reflection
    allowed += [Interaction.REFRACTION] * context.options.refraction

    def is_real(slot: int) -> bool:
        used = interactions[:, slot] != Interaction.NONE
        kinds = interactions[used, slot]
        if not (np.isin(kinds, allowed).all() if len(kinds) else context.options.los):
            return False
        points = np.vstack([pair.tx_positions[0], vertices[used, slot], pair.rx_positions[0]])
        length = norm(np.diff(points, axis=0)).sum()
        return abs(length - lengths[slot]) < SAME_LENGTH and obstacles.admit(points, kinds)

    return [is_real(slot) for slot in slots]


def list_lengths_and_powers(channel: Channel) -> Float64[np.ndarray, "antenna_pairs 2 slots"]:
    """Each path's length [m] and power gain, for the pairs of antennas of all links."""
    powers = sum(np.reshape(part.numpy(), channel.shape).astype(float) ** 2 for part in channel.a)
    both = np.stack([channel.lengths, powers], axis=-2)
    return both.reshape(np.prod(channel.shape[:-1]), 2, channel.shape[-1])


def estimate_nmse(errors: _PerPair, powers: _PerPair, seed: int = 0) -> Check:
    """The NMSE Σ errors / Σ powers, from each sampled pair's squared error and reference power.

    Its interval is the percentile bootstrap's: from 5% to 95% of the NMSEs of resampled pairs.
    """
    generator = np.random.default_rng(seed)
    draws = (generator.integers(len(errors), size=len(errors)) for _ in range(_RESAMPLES))
    ratios = np.sort([_divide_sums(errors[draw], powers[draw]) for draw in draws])
    low, high = ratios[[_RESAMPLES // 20, -_RESAMPLES // 20]]
    return Check(_divide_sums(errors, powers), float(low), float(high), len(errors))


def _divide_sums(errors: _PerPair, powers: _PerPair) -> float:
    if powers.sum():
        return float(errors.sum() / powers.sum())
    return np.inf if errors.sum() else 0.0
