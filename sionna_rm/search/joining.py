"""Routes from both ends: the edges that a receiver sees, joined to the waves that fall on them.

    transmitter ── a wave of `Illumination` ──▶ edge ◀── a view, of `Sightings` ── receiver

Each half is found once, and not for every route that has it. Keller's law tells which wave meets
which view, and Keller's coefficient about how strong their path is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float64, Int

from ..em.antennas import compute_antenna_fields
from ..geometry.routes import Routes
from ..geometry.segments import Vector
from ..geometry.wedges import TINY
from ..kernels.backend import (
    download,
    look_up,
    make_slices,
    reduce_at,
    take,
    upload_rows,
    upload_table,
)
from ..kernels.control import run_loop
from ..optics.batch import rank_within_groups, sort_within_groups
from ..optics.steps import OVER_END, OVER_START, Step, close_gaps
from ..optics.wavefronts import End
from ..scene.context import Context
from .culling import cull
from .emission import Volley, list_volleys
from .illumination import Illumination, Waves, locate_by_edge
from .nearby import ON_THE_BOUNDARY, Values
from .prober import Prober
from .rays import Rays
from .reach import Reach
from .sightings import REFLECTANCE, Sightings, sight_triangles

_FLATNESS = 0.125  # Heuristic: the rays are denser by its inverse at the horizon.
_OCTAVES = 128  # Of the power, from 1 down to the least float32.
# A wave counts for this share of its points' spacing to either side, since its source is a guess.
_OVERLAP = 0.75
# A route is found about so often, by neighbouring points and by both faces of its edge.
_REPEATS = 3

# For the routes of each launch, its transmitters' illuminations and what each depends on. A survey
# or a trace so pays for them once.
_KEPT: WeakKeyDictionary[Routes, dict[int, tuple[object, Illumination]]] = WeakKeyDictionary()


class Join:
    """The search for the `prober`'s links, whose transmitters have launched these `routes`."""

    def __init__(self, prober: Prober, reach: Reach, routes: Routes) -> None:
        self.prober = prober
        self.reach = reach
        self.context = prober.context
        self.links = prober.batch.links
        self._kept = _KEPT.setdefault(routes, {})

    def run(self, singles: Routes, least: Values, wanted: Bool[np.ndarray, " members"]) -> Routes:
        """The strongest routes over edges of the `wanted` links, with estimates of their powers.

        Args:
            singles: Those of the links' routes that have one edge. Their receivers see it too.
            least: For each link, the power below which no route is wanted.
            wanted: Which links to serve.
        """
        context = self.context
        known = Sightings.from_routes(singles, context.options.max_depth)
        known = known[context.snapshot.mended.edge_neighbours.diffracts[known.edge]]
        rx, tx = np.divmod(self.prober.batch.members, len(self.links.tx))
        receivers = np.unique(rx[wanted])
        anchors = self.prober.list_anchors("rx", receivers)
        sighting = context.replace(context.options.replace(samples_per_src=self.reach.rays))
        found = [replace(singles[:0], power=np.zeros(0))]
        for batch in make_slices(len(receivers), context.options.lanes // 2 // self.reach.rays):
            hits = sight_triangles(context, map(_flatten, list_volleys(sighting, anchors[batch])))
            hits = hits[np.argsort(hits.edge)]  # Neighbouring lanes then read the same waves.
            for transmitter in np.unique(tx[wanted]).tolist():
                is_own = wanted & (tx == transmitter) & np.isin(rx, receivers[batch])
                member = np.full(len(self.links.rx), -1)  # Of each receiver.
                member[rx[is_own]] = np.flatnonzero(is_own)
                own = replace(hits, owner=member[receivers[batch][hits.owner]])
                views = [own[own.owner >= 0].to_edges(context), known[is_own[known.owner]]]
                views += self._list_lit_views(transmitter, member)
                found += self._join(transmitter, Sightings.concatenate(views), least)
        return Routes.concatenate(found)

    def _illuminate(self, transmitter: int) -> Illumination:
        [anchors] = self.prober.list_anchors("tx", np.array([transmitter]))
        causes = self.context.snapshot.fingerprint, anchors.tobytes()
        if transmitter not in self._kept or self._kept[transmitter][0] != causes:
            self._kept[transmitter] = causes, Illumination(self.context, self.links, anchors)
        return self._kept[transmitter][1]

    def _list_lit_views(
        self, transmitter: int, member: Int[np.ndarray, " receivers"]
    ) -> Iterator[Sightings]:
        """The views along which the strongest waves go on. A receiver's rays miss distant ones."""
        light = self._illuminate(transmitter)
        routes = replace(light.routes, owner=light.routes.owner + transmitter)
        receivers = np.flatnonzero(member >= 0)
        radii = self.prober.radii
        for batch in cull(self.context, routes, self.links, radii, receivers, light.stretches):
            rows = batch.to_routes()
            rows = replace(rows, owner=member[batch.members[rows.owner] // len(self.links.tx)])
            yield Sightings.from_routes(rows, self.context.options.max_depth).keep_distinct()

    def _join(self, transmitter: int, views: Sightings, least: Values) -> list[Routes]:
        """The strongest routes of each link that owns some of the `views`."""
        context = self.context
        prober = self.prober
        most = self.reach.joined
        is_seen = np.zeros(len(context.full_edges.table), bool)
        is_seen[views.edge] = True
        waves = self._illuminate(transmitter).list_waves(context, self.links, is_seen)
        if not len(waves):
            return []
        gain = _measure_antenna_power(prober, "tx", transmitter, waves.departure)
        table = _WaveTable(context, replace(waves, power=waves.power * gain))
        lanes = _Views.from_sightings(prober, views)

        # A first pass only counts, to learn how strong each link's strongest are.
        counts = table.count_by_octave(lanes, least).cumsum(axis=1)
        octaves = np.maximum((counts <= _REPEATS * most).sum(axis=1), (counts == 0).sum(axis=1) + 1)
        octaves = np.minimum(octaves, _OCTAVES)
        total = int(counts[np.arange(len(counts)), octaves - 1].sum())
        if not total:
            return []
        view, wave, power = table.collect(lanes, np.maximum(least, 0.5**octaves), total)

        steps = close_gaps(np.hstack([table.steps[wave], views.mirrors[view]]))
        routes = Routes(views.owner[view], steps[:, : context.options.depth], power)
        routes = routes[sort_within_groups(routes.owner, -power)]
        routes = routes[np.sort(routes.number_distinct()[0])]
        return [routes[rank_within_groups(routes.owner) < most]]


def _flatten(volley: Volley) -> Volley:
    """With more rays near the horizon, which go far and so need to be dense, and fewer upwards."""

    def emit(batch: slice) -> Rays:
        rays = volley.emit(batch)
        flat = dr.normalize(rays.direction * mi.Vector3f(1, 1, _FLATNESS))
        # From far outside they are aimed at the scene, and have a head start.
        return replace(rays, direction=dr.select(rays.travelled > 0, rays.direction, flat))

    return replace(volley, emit=emit)


def _measure_antenna_power(
    prober: Prober, end: End, device: int, directions: Float64[np.ndarray, "n 3"]
) -> Values:
    """The gain of a `device` at that `end` in some `directions`, summed over its polarisations."""
    pose = getattr(prober.batch.links, end).get_pose(dr.opaque(mi.UInt32, device))
    patterns = prober.context.snapshot.patterns(end)
    fields = compute_antenna_fields(patterns, pose, upload_rows(mi.Vector3f, directions))
    return np.nan_to_num(download(sum(field.power for field in fields), len(directions)))


@dataclass(frozen=True)
class _Views:
    """In each lane, an edge as a link's receiver sees it. Angles are divided by the wedge's n."""

    member: mi.UInt32
    edge: mi.UInt32
    z: mi.Float  # m
    rho: mi.Float  # m
    azimuth: mi.Complex2f  # exp(jφ/n)
    opening: mi.Complex2f  # exp(jπ/n)
    n: mi.Float
    weight: mi.Float  # With the receive antenna's gain; zero from inside the wedge.
    spare_steps: mi.Float

    @classmethod
    def from_sightings(cls, prober: Prober, views: Sightings) -> Self:
        context = prober.context
        links = prober.batch.links
        member, edge = (upload_rows(mi.UInt32, x) for x in (views.owner, views.edge))
        pose = links.rx.get_pose(look_up(prober.batch.members // len(links.tx), member))
        wedge = take(context.geometry.wedges, edge)
        codes = (Step.unpack(upload_rows(mi.UInt32, column)) for column in views.mirrors.T)
        mirrors = [context.geometry.look_up_plane(step) for step in codes]
        image = pose.position
        for mirror in reversed(mirrors):
            image = mirror.mirror_point(image)
        radius = dr.opaque(mi.Float, prober.radii[0])
        (z, rho, phi), exterior, is_outside = locate_by_edge(wedge, image, radius)

        towards: Vector = wedge.locate(wedge.length / 2) - image
        for mirror in mirrors:
            towards = mirror.mirror_vector(towards)
        direction = dr.normalize(mi.Vector3f(towards))
        fields = compute_antenna_fields(context.snapshot.patterns("rx"), pose, direction)
        gain = mi.Float(sum(field.power for field in fields))
        weight = dr.select(is_outside, upload_rows(mi.Float, views.weight) * gain, 0.0)

        n = exterior / dr.pi
        spare_steps = upload_rows(mi.Float, context.options.max_depth - views.steps)
        lanes = cls(member, edge, z, rho, _turn(phi / n), _turn(dr.pi / n), n, weight, spare_steps)
        dr.make_opaque(lanes)
        return lanes


def _turn(angle: mi.Float) -> mi.Complex2f:
    return mi.Complex2f(*reversed(dr.sincos(angle)))


Note = Callable[[mi.Bool, mi.UInt32, mi.Float], None]  # Whether a wave joins, which, and the power.


class _WaveTable:
    """Waves on the device, by edge and then by falling power. Those of corners are added.

    Attributes:
        steps: Each one's route.
        first: For each edge, the row at which its waves begin; and last where all end.
    """

    def __init__(self, context: Context, waves: Waves) -> None:
        table = context.full_edges.table
        length = table.wedges.length[waves.edge]
        stretch = waves.along[:, None] + np.outer(waves.spacing, [-_OVERLAP, _OVERLAP])
        stretch = np.clip(stretch, -_OVERLAP, length[:, None] + _OVERLAP)
        rows, stretches, corners = [np.arange(len(waves))], [stretch], [np.zeros(len(waves), int)]
        is_single = Routes(waves.edge, waves.steps).edge_count == 1
        for k, corner in enumerate([OVER_START, OVER_END]):
            is_at_end = np.abs(waves.along - k * length) < waves.spacing / 2
            own = np.flatnonzero(is_single & is_at_end & table.is_corner[waves.edge, k])
            rows.append(own)
            stretches.append(np.repeat(k * length[own, None], 2, axis=1))
            corners.append(np.full(len(own), corner))
        row, stretch, corner_code = map(np.concatenate, (rows, stretches, corners))
        order = sort_within_groups(waves.edge[row], -waves.power[row])
        waves = waves[row[order]]

        at_edge = Step.unpack(waves.steps).is_edge
        self.steps = waves.steps + (at_edge * corner_code[order, None]).astype(np.uint32)
        self.first = np.searchsorted(waves.edge, np.arange(len(table) + 1))
        z, rho, phi = waves.source.T
        azimuth = phi / table.wedges.exteriors[waves.edge] * np.pi
        columns = [
            *stretch[order].T,
            z,
            rho,
            np.cos(azimuth),
            np.sin(azimuth),
            waves.power,
            waves.used,
        ]
        self._rows = upload_table(mi.Float, np.column_stack(columns))
        self._wavenumber = dr.opaque(mi.Float, 2 * np.pi / context.snapshot.wavelength)

    def count_by_octave(self, views: _Views, least: Values) -> Int[np.ndarray, "members octaves"]:
        """How many routes of each link have a power between 2⁻ᵏ⁻¹ and 2⁻ᵏ, and over its `least`."""
        counts = dr.zeros(mi.UInt32, len(least) * _OCTAVES)

        def note(joins: mi.Bool, _: mi.UInt32, power: mi.Float) -> None:
            exponent = mi.Int32(dr.reinterpret_array(mi.UInt32, power) >> 23)
            octave = mi.UInt32(dr.clip(126 - exponent, 0, _OCTAVES - 1))
            reduce_at(counts, 1, views.member * _OCTAVES + octave, joins)

        self._scan(views, least, note)
        return counts.numpy().reshape(-1, _OCTAVES)

    def collect(self, views: _Views, least: Values, count: int) -> list[np.ndarray]:
        """The view, the wave and the power of the `count` routes over their links' `least`."""
        columns = [dr.zeros(kind, count + 2) for kind in (mi.UInt32, mi.UInt32, mi.Float)]
        counter = dr.zeros(mi.UInt32, 1)
        dr.make_opaque(columns, counter)
        view = dr.arange(mi.UInt32, dr.width(views))
        last = dr.opaque(mi.UInt32, count)

        def note(joins: mi.Bool, wave: mi.UInt32, power: mi.Float) -> None:
            place = dr.minimum(dr.scatter_inc(counter, mi.UInt32(0), joins), last)
            for column, value in zip(columns, (view, wave, power), strict=True):
                dr.scatter(column, value, place, joins)

        self._scan(views, least, note)
        found = [column.numpy()[: min(counter[0], count)] for column in columns]
        # Threads fill the table in any order.
        order = np.argsort(found[0].astype(np.int64) << 32 | found[1])
        return [found[0][order], found[1][order], found[2][order].astype(float)]

    def _scan(self, views: _Views, least: Values, note: Note) -> None:
        """Each lane goes through its edge's waves, for as long as they are strong enough."""
        limit = take(upload_table(mi.Float, np.maximum(least, TINY)), views.member)
        first, stop = (look_up(self.first, views.edge + k) for k in (0, 1))

        def try_wave(wave: mi.UInt32, _: mi.Bool) -> tuple[mi.UInt32, mi.Bool]:
            row = dr.gather(mi.ArrayXf, self._rows, wave, shape=(8, dr.width(wave)))
            low, high, z, rho, cosine, sine, power, used = row
            power *= views.weight
            keller = dr.lerp(views.z, z, views.rho / (views.rho + rho))
            along = dr.clip(keller, low, high)
            share = self._estimate_share(
                views, along, z, rho, mi.Complex2f(cosine, sine), low == high
            )
            joins = ((along == keller) | (low == high)) & (used <= views.spare_steps)
            note(joins & (power * share > limit), wave, power * share)
            return wave + 1, (wave + 1 < stop) & (power * ON_THE_BOUNDARY > limit)

        run_loop((first, (first < stop) & (views.weight > 0)), lambda _, goes_on: goes_on, try_wave)
        dr.eval()

    def _estimate_share(
        self,
        views: _Views,
        along: mi.Float,
        z: mi.Float,
        rho: mi.Float,
        azimuth: mi.Complex2f,
        is_corner: mi.Bool,
    ) -> mi.Float:
        """About the power at the receiver over that at the edge, for a source at `z` and `rho` [m].

        It is |D|²·s′/(s·(s + s′)) with Keller's coefficient, whose two terms are each
        sin(π/n) / (n·√(2πk)·sin β·(cos(π/n) − cos((φ ∓ φ′)/n))). On a boundary, |D|² ends at a
        quarter of s·s′/(s + s′). A corner with the detour Δ has 1/(4πkΔ) of its edge's power.
        """
        before = dr.norm(mi.Vector2f(along - z, rho))
        after = dr.norm(mi.Vector2f(along - views.z, views.rho))
        sin_beta_squared = rho * views.rho / (before * after)
        strength = dr.square(views.opening.imag / views.n) / (dr.two_pi * self._wavenumber)
        least = strength * (before + after) / (ON_THE_BOUNDARY * before * after) + TINY
        shadow, reflection = (
            strength / (sin_beta_squared * dr.square(views.opening.real - turn.real) + least)
            for turn in (views.azimuth * dr.conj(azimuth), views.azimuth * azimuth)
        )
        share = (shadow + REFLECTANCE * reflection) * before / (after * (before + after))
        detour = before + after - dr.norm(mi.Vector2f(views.z - z, views.rho + rho))
        of_corner = 1 / dr.maximum(4 * dr.pi * self._wavenumber * detour, 1 / ON_THE_BOUNDARY)
        return share * dr.select(is_corner, of_corner, 1.0)
