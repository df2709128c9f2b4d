"""Estimating a model's error from a sample of element pairs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import routes
from ..channel.backend import get_array_types
from ..channel.channel import Channel
from ..channel.pairs import draw_pairs, list_all_pairs
from ..optics.geometry import norm
from ..optics.matching import found_among
from ..optics.steps import Interaction
from ..routes.records import Routes
from .plain_geometry import Obstacles

_RESAMPLES = 2000
_SAME_LENGTH = 1e-4  # m


@dataclass(frozen=True)
class Check:
    """The NMSE against exhaustive tracing, estimated from `pairs` element pairs.

    `low` and `high` bound a 90% bootstrap interval. It reflects the pairs drawn, and cannot know
    of an error confined to pairs that were not.

    The reference knows only the routes that its own rays found. A path that it lacks and the model
    has is tested against the scene's triangles by plain geometry. If it is real, it is added to the
    reference, and `reference_lacks` is the share of the power in such paths.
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
    context: "routes.Context",
    channel: Channel,
    known: Routes | None,
    count: int,
    seed: int,
    grid: dict[str, Any],
) -> Check:
    """Compare `channel`, made from the routes `known`, at `count` pairs. `grid` is for `cfr`."""
    links = channel._links
    errors, powers, lacking = np.zeros((3, min(count, links.pairs)))
    drawn = draw_pairs((len(links.rx), len(links.tx), *links.size), count, seed)
    obstacles = Obstacles(context.snapshot.meshes.all_corners)
    for k, (rx, tx, row, column) in enumerate(drawn):
        ours = channel._one_pair(rx * len(links.tx) + tx, row, column)
        alone = ours._links
        reference = replace(
            ours, _parts=routes.trace_pairs(context, alone, 0, list_all_pairs((1, 1)))
        )
        added = replace(ours, _parts=[])
        if known is not None:
            own = known[known.transmitter == tx]
            added = _find_lacking(context, obstacles, ours, reference, own)
        h, truth, missed = (
            x.cfr(**grid, normalize_delays=False, out_type="numpy").astype(complex)
            for x in (ours, reference, added)
        )
        errors[k], powers[k], lacking[k] = (
            (np.abs(x) ** 2).sum() for x in (h - truth - missed, truth + missed, missed)
        )
    return replace(
        estimate(errors, powers, seed), reference_lacks=_ratio(lacking.sum(), powers.sum())
    )


def _find_lacking(
    context: "routes.Context", obstacles: Obstacles, ours: Channel, reference: Channel, own: Routes
) -> Channel:
    """The real paths that one pair has in `ours` and not in `reference`, with their true gains."""
    alone = replace(own, transmitter=0 * own.transmitter)
    # Replay only proposes them. It is what the model rests on, so it cannot vouch for them.
    parts = routes.replay_links(context, alone, ours._links, np.ones(1, bool))
    proposed = replace(ours, _parts=parts)
    paths, modelled, traced = (
        lengths_and_powers(channel).mean(axis=0) for channel in (proposed, ours, reference)
    )
    wanted = found_among(paths, modelled) & ~found_among(paths, traced)
    if wanted.any():
        wanted[wanted] = _confirm(context, obstacles, proposed, np.flatnonzero(wanted))
    return replace(ours, _parts=[terms.keep(wanted[terms.patches.slot]) for terms in parts])


def _confirm(
    context: "routes.Context", obstacles: Obstacles, pair: Channel, slots: np.ndarray
) -> list[bool]:
    """Which `slots` of one pair's channel hold a real path, with the length that it claims."""
    meshes = context.snapshot.meshes
    vertices = routes.list_vertices(
        meshes, context.geometry, pair, get_array_types().Float64
    ).numpy()
    vertices = vertices.reshape(pair._depth, -1, pair.shape[4], 3)[:, 0]
    interactions = pair.interactions.numpy().reshape(pair._depth, -1, pair.shape[4])[:, 0]
    lengths = pair.lengths.reshape(-1, pair.shape[4])[0]
    options = context.options
    allowed = [Interaction.DIFFRACTION] * options.diffraction
    allowed += [Interaction.REFLECTION] * options.specular_reflection
    allowed += [Interaction.REFRACTION] * options.refraction

    def is_real(slot: int) -> bool:
        used = interactions[:, slot] != Interaction.NONE
        kinds = interactions[used, slot]
        if not (np.isin(kinds, allowed).all() if len(kinds) else options.los):
            return False
        points = np.vstack([pair.tx_positions[0], vertices[used, slot], pair.rx_positions[0]])
        length = norm(np.diff(points, axis=0)).sum()
        return abs(length - lengths[slot]) < _SAME_LENGTH and obstacles.admit(points, kinds)

    return [is_real(slot) for slot in slots]


def lengths_and_powers(channel: Channel) -> np.ndarray:
    """[pairs of antennas, (length [m], power), slots], over all links."""
    powers = sum(np.reshape(x.numpy(), channel.shape).astype(float) ** 2 for x in channel.a)
    both = np.stack([channel.lengths, powers], axis=-2)
    return both.reshape(np.prod(channel.shape[:-1]), 2, channel.shape[-1])


def estimate(errors: np.ndarray, powers: np.ndarray, seed: int = 0) -> Check:
    """From each sampled pair's squared error and reference power, both [pairs]."""
    generator = np.random.default_rng(seed)
    draws = (generator.integers(len(errors), size=len(errors)) for _ in range(_RESAMPLES))
    ratios = np.sort([_ratio(errors[draw].sum(), powers[draw].sum()) for draw in draws])
    low, high = ratios[[_RESAMPLES // 20, -_RESAMPLES // 20]]
    return Check(_ratio(errors.sum(), powers.sum()), float(low), float(high), len(errors))


def _ratio(error: float, power: float) -> float:
    return float(error / power) if power else (np.inf if error else 0.0)
