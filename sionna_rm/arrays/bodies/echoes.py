"""Echoes: paths from a transmitter by way of one zone of a body to a receiver.

    transmitter ── leg ──▶ zone ── leg ──▶ receiver

The currents are those of the end with fewer elements. By reciprocity, either will do.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Complex64, Float64, Int
from scipy.constants import speed_of_light

from ...channel.solved import SolvedPaths
from ...channel.terminals import ENDS, Links, Terminals
from ...geometry.bodies.zones import USUAL_SIDE
from ...geometry.graphs import expand_ranges
from ...kernels.backend import download, split_by_cost
from ...optics.batch import Batch
from ...optics.geometry import apply, mirror_between, norm, unit
from ...optics.steps import NO_STEP, ON_BODY, Step
from ...optics.wavefronts import End, Shape, Wavefronts
from ...scene.context import Context
from ..replay.sampling import spread_elements
from .effort import KEPT_ECHOES, TRIED_ECHOES, PerLink
from .leg_search import LegRoutes, launch_from_bodies
from .legs import Legs
from .prospects import estimate_powers, select_routes
from .scattering import Scattered, Scattering

# Polarisations are numbered as in `Links`. An axis of elements has length 1 if all share a value.
PairGains = Complex64[np.ndarray, "paths polarisations rx_elements tx_elements"]

# A smooth zone is not tried if its normals are so far [rad] from the specular one. Its weight then
# rises over five fringes.
_GLINT_MARGIN = 0.6
# Wide arrays are first tried at so many sources and sinks, which finds the faint echoes sooner.
_PROBES = 2, 16


def choose_source(links: Links) -> End:
    """The end from which rays are cast at the bodies."""
    return "rx" if links.rx.elements < links.tx.elements else "tx"


@dataclass(frozen=True, eq=False)
class Echoes(Batch):
    """Each one's link, and its two legs, which have one zone."""

    link: Int[np.ndarray, " echoes"]
    rx: Legs
    tx: Legs

    @classmethod
    def find(
        cls, context: Context, links: Links, power: PerLink, wanted: Bool[np.ndarray, " links"]
    ) -> Iterator[Self]:
        """In batches, those that may matter to the `wanted` links, which have this `power`."""
        legs = _list_legs(context, links, power, wanted)
        joined = (cls._join(context, links, rx, tx, power, wanted) for rx, tx in legs)
        # A zone is cut into cells once for each batch, so batches should be large.
        for echoes in cls.gather(joined, context.options.lanes * len(links) // links.antenna_pairs):
            if len(echoes) and min(links.size) > 2 * _PROBES[0]:
                counts = _PROBES if choose_source(links) == "rx" else _PROBES[::-1]
                ends = zip((links.rx, links.tx), counts, strict=True)
                sample = Links(*(spread_elements(end, min(n, end.elements)) for end, n in ends))
                probed = measure_powers(echoes.scatter(context, sample)[0])
                echoes = echoes[~echoes.select_faint(context, links, probed, power)]
            if len(echoes):
                yield echoes

    @classmethod
    def _join(
        cls, context: Context, links: Links, rx: Legs, tx: Legs, power: PerLink, wanted: np.ndarray
    ) -> Self:
        """The pairs of legs that fit `max_depth`, without those that must be faint."""
        assert context.bodies is not None
        zones = context.bodies.zones
        pairs = [np.zeros((2, 0), int)]
        for depth in range(context.options.max_depth + 1):
            some = np.flatnonzero(rx.depth == depth)
            fitting = np.flatnonzero(tx.depth + depth <= context.options.max_depth)
            runs = np.searchsorted(tx.zone[fitting], [rx.zone[some], rx.zone[some] + 1])
            one, other = expand_ranges(*runs)
            pairs.append(np.array([some[one], fitting[other]]))
        one, other = np.hstack(pairs)
        link = rx.device[one] * len(links.tx) + tx.device[other]
        zone = rx.zone[one]

        size = norm(zones.high - zones.low)[zone] / 2
        margin = np.zeros(len(zone))
        for radius, image in zip(links.radii, (rx.image[one], tx.image[other]), strict=True):
            margin += (radius + size / 2) / norm(image)
        bisector = unit(rx.image)[one] + unit(tx.image)[other]
        kept = np.flatnonzero(
            wanted[link] & zones.may_glint(zone, bisector, margin + _GLINT_MARGIN)
        )
        one, other, link = (x[kept] for x in (one, other, link))

        low, high = estimate_powers(context, rx[one], tx[other], margin[kept])
        total = power + np.bincount(link, low, len(links))
        effort = TRIED_ECHOES.coarsen(context.options)
        # A zone of more wavelengths has more cells.
        effort = replace(effort, most=ceil(effort.most * min(1, USUAL_SIDE * zones.lobe[0])))
        kept = ~effort.select_spared(context, links, link, high, total)
        return cls(link[kept], rx[one[kept]], tx[other[kept]])

    def select_faint(
        self, context: Context, links: Links, found: np.ndarray, power: PerLink
    ) -> Bool[np.ndarray, " echoes"]:
        """By the powers that they were `found` to have, beside their links' other `power`."""
        total = power + np.bincount(self.link, found, len(links))
        return KEPT_ECHOES.select_spared(context, links, self.link, found, total)

    def scatter(self, context: Context, links: Links) -> tuple[PairGains, Scattered]:
        """The gains with all their phase, and where the echoes come from."""
        source = choose_source(links)
        sink: End = "tx" if source == "rx" else "rx"
        legs, leg, dipoles = {}, {}, {}
        for end in ENDS:
            legs[end], leg[end] = getattr(self, end).number_distinct()
            dipoles[end] = legs[end].solve(context, end, getattr(links, end))
        order = np.argsort(leg[source], kind="stable")
        pairs = np.array([leg[source], leg[sink]])[:, order]
        scattering = Scattering(context, legs[source].zone, dipoles[source], dipoles[sink], pairs)
        scattered = scattering.run()[np.argsort(order)]

        gains = scattered.gains if source == "rx" else scattered.gains.mT
        rx, tx = links.rx, links.tx
        gains = gains.reshape(
            len(self), rx.polarisations, rx.elements, tx.polarisations, tx.elements
        )
        gains = gains.swapaxes(2, 3).reshape(len(self), -1, *links.size)
        per_metre = -2j * np.pi * context.frequency / speed_of_light
        to_rx, to_tx = (
            np.exp(per_metre * norm(dipoles[x].images[leg[x]])).astype("c8") for x in ENDS
        )
        return gains * to_rx[:, None, :, None] * to_tx[:, None, None, :], scattered

    def to_paths(self, context: Context, links: Links, scattered: Scattered) -> SolvedPaths:
        """Between the centres, by way of the points that they come from. They have no gains."""
        bodies = context.bodies
        assert bodies is not None
        zone = self.rx.zone
        point = bodies.zones.point[zone] + scattered.point
        velocity = context.snapshot.velocities[bodies.zones.owner[zone]]
        rx, tx = (
            _Half(context, getattr(self, x), getattr(links, x), point, velocity) for x in ENDS
        )
        turn = mirror_between(-tx.fronts.departure, rx.fronts.departure)
        fronts = Wavefronts(
            tx=tx.fronts.rx,
            rx=rx.fronts.rx,
            length=tx.fronts.length + rx.fronts.length + scattered.excess,
            departure=tx.fronts.arrival,
            rotation=rx.fronts.rotation @ turn @ tx.fronts.rotation.mT,
            shape=np.full(len(self), Shape.POINT, np.uint8),
            tx_reach=tx.fronts.length,
            rx_reach=rx.fronts.length,
            edge=np.zeros((len(self), 3)),
        )

        batches = split_by_cost(
            (bodies.zones.stop - bodies.zones.first)[zone], context.options.lanes
        )
        triangle = np.concatenate(
            [bodies.find_nearest_triangle(zone[x], point[x]) for x in batches]
        )
        codes = np.column_stack(
            [self.tx.steps[:, ::-1], Step(ON_BODY, triangle).code, self.rx.steps]
        )
        vertices = np.hstack([tx.vertices[:, ::-1], point[:, None], rx.vertices])
        order = np.argsort(codes == NO_STEP, axis=1, kind="stable")[:, : context.options.depth]
        steps = np.take_along_axis(codes, order, axis=1).astype(np.uint32)
        vertices = np.take_along_axis(vertices, order[..., None], axis=1)
        vertices = np.where(steps[..., None] != NO_STEP, vertices, fronts.rx[:, None])
        return SolvedPaths(
            link=self.link.astype(np.int64),
            wavefronts=fronts,
            transfer=np.zeros((len(self), 3, 3), np.complex64),
            gain=np.zeros(
                (len(self), links.rx.polarisations, links.tx.polarisations), np.complex64
            ),
            drifts=np.stack([rx.drift, tx.drift], axis=1),
            doppler=np.zeros(len(self)),
            steps=steps,
            lines=np.hstack([fronts.tx[:, None], vertices, fronts.rx[:, None]]).astype(np.float32),
            launched=np.zeros((len(self), 2, 3), np.complex64),
        )


def _list_legs(
    context: Context, links: Links, power: PerLink, wanted: Bool[np.ndarray, " links"]
) -> Iterator[tuple[Legs, Legs]]:
    """The legs that matter to some receivers at a time, and the transmitters' to their bodies."""
    assert context.bodies is not None
    routes = launch_from_bodies(context)
    rx, tx = map(np.unique, np.divmod(np.flatnonzero(wanted), len(links.tx)))
    if not (to_tx := list(LegRoutes.find(context, routes, "tx", links.tx, tx))):
        return
    strongest = Legs.concatenate([each.strongest for each in to_tx])
    sent = strongest[:0]
    is_followed = np.zeros(len(context.bodies.boxes), bool)
    power = np.where(wanted, power, np.inf)
    for to_rx in LegRoutes.find(context, routes, "rx", links.rx, rx):
        matters = select_routes(context, links, strongest, power, to_rx.strongest)
        is_new = np.isin(np.arange(len(is_followed)), to_rx.body[matters]) & ~is_followed
        is_followed |= is_new
        further = [legs for each in to_tx for legs in each.list_legs(is_new[each.body])]
        sent = Legs.concatenate([sent, *further]).sorted()
        for received in to_rx.list_legs(matters):
            yield from ((some, sent) for some in _split_by_device(context, received, sent))


def _split_by_device(context: Context, legs: Legs, sent: Legs) -> Iterator[Legs]:
    """The same legs, in batches whose pairs with the legs `sent` fit the memory."""
    first, stop = np.searchsorted(sent.zone, [legs.zone, legs.zone + 1])
    devices, number = np.unique(legs.device, return_inverse=True)
    for some in split_by_cost(np.bincount(number, stop - first), 4 * context.options.lanes):
        yield legs[np.isin(legs.device, devices[some])]


class _Half:
    """The `legs` from the echoes' `point` [m], which moves at `velocity` [m/s], to the centres."""

    def __init__(
        self,
        context: Context,
        legs: Legs,
        devices: Terminals,
        point: np.ndarray,
        velocity: np.ndarray,
    ) -> None:
        routed = legs.route(context, point, devices)
        row = dr.arange(mi.UInt32, len(legs))
        self.fronts, drifts = routed.compute_wavefronts(row).to_host(len(legs))
        self.vertices = download(routed.compute_vertices(row), len(legs)).mT
        # A source that moves one way is like a target whose image moves the other way.
        self.drift = -apply(self.fronts.rotation, velocity + drifts[:, 1])


def measure_powers(gains: PairGains) -> Float64[np.ndarray, " paths"]:
    """The mean over the pairs, summed over the polarisations."""
    return (np.abs(gains).astype(float) ** 2).mean(axis=(2, 3)).sum(axis=1)
