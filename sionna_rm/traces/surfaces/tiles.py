"""The responses at the points of a dense map, with neighbouring points solved as one array.

Replay then proves once for a whole tile of points that a path is lit, and interpolates its gain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ... import arrays
from ... import scene as scenes
from ..._progress import track
from ...channel.channel import Channel
from ...channel.terminals import Links, Terminals
from ...geometry.box_trees import order_spatially
from ...geometry.routes import Routes
from ...kernels.backend import make_slices
from ...models import Model
from ...optics.geometry import norm
from ...pipeline import compute_channel

Responses = Complex[np.ndarray, "points rx_antennas tx_antennas"]

# What a point takes while it is served, for each pair of antennas: a gain for each of its paths.
_BYTES_PER_SOLVED_PAIR = 512
_BYTES_PER_SHARED_PAIR = 32  # Where pairs share their gains.
# This affects only speed and memory: larger chunks share more work, but report progress less often.
_MOST_POINTS = 2**14
# A tile pays off where many points with few elements lie close enough to share paths. These affect
# only speed and memory: a point meets the tolerance in a tile or on its own.
_POINTS_PER_TILE = 256
_MOST_ELEMENTS = 4  # Of a point's own array.
_WIDEST = 0.75  # m, from a tile's middle. Shadows cut up a wider one.
# The tolerance holds for a tile as a whole, so it is so many times tighter, and a point that is
# darker than its tile's mean by more (15 dB) is solved again. It affects only speed: a larger
# margin makes tiles dearer, and a smaller one leaves more points on their own.
_MARGIN = 30


def split_points(
    context: scenes.Context,
    points: Float[np.ndarray, "points 3"],
    place: Callable[[Float[np.ndarray, "chunk 3"]], Terminals],
    bytes_per_antenna: float,
    name: Callable[[int], str],
) -> Iterator[tuple[slice, Terminals]]:
    """Chunks of `points` [m] that fit the memory budget, and the receivers that `place` puts there.

    Warnings call a receiver by the `name` of its number among all.
    """
    fitting = int(context.options.memory_budget // (place(points[:1]).antennas * bytes_per_antenna))
    for chunk in track("points", make_slices(len(points), min(_MOST_POINTS, fitting))):
        names = list(map(name, range(chunk.start, chunk.stop)))
        yield chunk, replace(place(points[chunk]), names=names)


def estimate_pair_bytes(model: Model) -> int:
    """What a point takes while it is served, for each pair of antennas."""
    return _BYTES_PER_SOLVED_PAIR if model.solves_each_pair else _BYTES_PER_SHARED_PAIR


def _respond(channel: Channel) -> Responses:
    h = channel.cfr(np.zeros(1), normalize_delays=False, out_type="numpy")
    return h.reshape(*h.shape[:2], -1)


def respond_at_carrier(
    context: scenes.Context,
    model: Model,
    links: Links,
    known: Routes,
    measure: Callable[[Channel], Responses] = _respond,
) -> Responses:
    """The response at the carrier at each receiver. They all have the same orientation.

    Another `measure` may give other amplitudes, with equally many for each transmitter.
    """
    rx = links.rx
    tx = links.tx

    def solve(context: scenes.Context, receivers: Terminals) -> Responses:
        return measure(compute_channel(context, model, Links(receivers, tx), known))

    if not len(tiles := _choose_tiles(context, model, links)):
        return solve(context, rx)
    tight = context.options.replace(tolerance=context.options.tolerance / _MARGIN)
    h = solve(context.replace(tight), _merge(rx, tiles))
    responses = np.zeros((len(rx), rx.antennas, h.shape[2]), h.dtype)
    h = h.reshape(len(tiles), rx.polarisations, _POINTS_PER_TILE, -1).swapaxes(1, 2)
    responses[tiles] = h.reshape(*tiles.shape, *responses.shape[1:])
    is_done = np.zeros(len(rx), bool)
    is_done[tiles] = _is_bright(responses[tiles], len(tx))
    if not is_done.all():
        responses[~is_done] = solve(context, rx[~is_done])
    return responses


def _choose_tiles(
    context: scenes.Context, model: Model, links: Links
) -> Int[np.ndarray, "tiles points"]:
    """The receivers of each tile. The last tile repeats one to be full."""
    rx = links.rx
    options = context.options
    # Edges and scattering points are tried at a few elements only, which a tile's points are not.
    is_sampled = options.has_edges or options.diffuse_reflection
    has_own_arrays = rx.elements > _MOST_ELEMENTS or len(rx.layouts) > 1
    has_own_arrays |= "rx" in arrays.list_element_ends(context)
    if not model.solves_each_pair or is_sampled or has_own_arrays or len(rx) < _POINTS_PER_TILE:
        return np.zeros((0, _POINTS_PER_TILE), int)
    order = np.pad(order_spatially(rx.positions), (0, -len(rx) % _POINTS_PER_TILE), "edge")
    tiles = order.reshape(-1, _POINTS_PER_TILE)
    points = rx.positions[tiles]
    is_compact = norm(np.ptp(points, axis=1)) <= 2 * _WIDEST
    # A warning has to name the very point that touches a transmitter.
    is_touching = arrays.placement.find_touching(links).reshape(len(rx), -1)
    return tiles[is_compact & ~is_touching[tiles].any(axis=(1, 2))]


def _merge(rx: Terminals, tiles: Int[np.ndarray, "tiles points"]) -> Terminals:
    """One device for each tile, with the elements of all its points."""
    points = rx.positions[tiles]
    middles = points.mean(axis=1)
    offsets = (points - middles[:, None]) @ rx.rotations[0]
    layouts = (offsets[:, :, None] + rx.layouts[0]).reshape(len(tiles), -1, 3)
    return replace(rx[tiles[:, 0]], positions=middles, layouts=layouts)


def _is_bright(
    responses: Complex[np.ndarray, "tiles points rx_antennas tx_antennas"], transmitters: int
) -> Bool[np.ndarray, "tiles points"]:
    """Whether each point's share of its tile's error is within its own tolerance."""
    by_link = responses.reshape(*responses.shape[:3], transmitters, -1)
    power = (np.abs(by_link).astype(float) ** 2).sum(axis=(2, 4))
    return np.logical_and.reduce(power * _MARGIN >= power.mean(axis=1, keepdims=True), axis=2)
