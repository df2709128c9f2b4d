"""From scattering points to the diffuse paths of all links."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float32, Int

from ..._progress import track
from ...channel.routed import RoutedPaths
from ...channel.terminals import Links, Numbers, Poses, Terminals
from ...channel.terms import Blocks, Gains, Patches, Terms, TransmitWeights, count_slots
from ...em.antennas import compute_antenna_fields, require_finite
from ...em.fields import Field, propagate
from ...geometry.box_trees import order_spatially
from ...geometry.images import Unfolded, measure_lengths
from ...geometry.routes import Routes
from ...geometry.segments import Vector
from ...kernels.backend import (
    divmod_indices,
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_table,
)
from ...kernels.budget import require_room
from ...optics.wavefronts import Shape
from ...scene.anchors import cover
from ...scene.context import Context
from ...scene.patterns import DIPOLES, make_isotropic_patterns
from ...search.probes import find_seen
from ...search.scatterers import Scatterers
from ...search.sight import Legs, choose_onward_rays, make_diffuse_context
from ...visibility.paths import Visibility
from .weights import weigh_transmit_elements

# A larger receive array looks at a scattering point only if one of so many spread elements sees it.
# Heuristic: more of them cost rays, and fewer miss points that only a part of the array sees.
_SPREAD_ELEMENTS = 16
# Gains vary over so many groups of elements, however small the memory budget. Heuristic: more
# overrun a small budget, and fewer blur how the gains differ across the array.
_FEWEST_GROUPS = 8
_ADVICE = "Lower samples_per_src, or use model='rm-rt', whose elements share their diffuse paths."


class DiffusePaths:
    """The diffuse paths of `links`, by way of those `scatterers` that they see.

    Attributes:
        scatterers: Those that any link has.
        routes: Each with its link as its owner, and the very walls that one receive element sees
            its scatterer through. They are sorted by link, and then by their number of steps.
        scatterer: Of each route.
    """

    def __init__(self, context: Context, links: Links, scatterers: Scatterers) -> None:
        self.links = links
        self.context = context
        self.depth = context.options.depth
        seen = [Routes.make_direct(0, self.depth)]
        if len(scatterers):
            self.context = make_diffuse_context(context)
            seen += self._look_around(scatterers)
        found = Routes.concatenate(seen)
        found = found[np.argsort(found.owner)]
        receiver, scatterer = np.divmod(found.owner, max(1, len(scatterers)))
        link = receiver * len(links.tx) + scatterers.transmitter[scatterer]
        used, self.scatterer = np.unique(scatterer, return_inverse=True)
        self.scatterers = scatterers[used]
        self.routes = replace(found, owner=link)

    def _look_around(self, scatterers: Scatterers) -> Iterator[Routes]:
        """The routes by which receivers see scatterers, with owners flat in [rx, scatterers]."""
        rx = self.links.rx
        if rx.elements > 2 * _SPREAD_ELEMENTS:
            rx = _spread_probes(rx)
        legs = Legs.to_receivers(self.context, scatterers)
        last_spot = scatterers.last_spot

        def look(receivers: Numbers, own: Numbers, row: mi.UInt32, probe: mi.UInt32) -> Visibility:
            point = rx.locate_element(look_up(receivers, row), probe)
            return take(legs, look_up(own, row)).reach(self.context, point, rx.elements)

        for tried in self._pair_up(scatterers, self.context.options.lanes // rx.elements):
            rows, leg = find_seen(self.context, tried.shape[1], rx.elements, partial(look, *tried))
            if not len(rows):
                continue
            receivers, own = tried[:, rows]
            places = np.arange(self.depth) - last_spot[own, None] - 1
            on_leg = np.take_along_axis(leg, np.maximum(places, 0), axis=1)
            steps = np.where(places < 0, scatterers.steps[own], on_leg)
            yield Routes(receivers * len(scatterers) + own, steps)

    def _pair_up(self, scatterers: Scatterers, most: int) -> Iterator[Int[np.ndarray, "2 pairs"]]:
        """The receivers and the scatterers to try, with `most` pairs at a time."""
        rx = self.links.rx
        rough = np.flatnonzero(scatterers.key == 0)
        for batch in track("scattering points", make_slices(len(rx) * len(rough), most)):
            receiver, row = np.divmod(np.arange(batch.start, batch.stop), len(rough))
            yield np.stack([receiver, rough[row]])
        onward = choose_onward_rays(self.context, scatterers, rx.positions)
        for batch in make_slices(onward.shape[1], most):
            yield onward[:, batch]

    def upload(self, shape: Shape | None = None) -> RoutedPaths:
        """All paths, between their anchors and the receivers' centres."""
        context = self.context
        return RoutedPaths(
            geometry=context.geometry,
            velocities=context.velocities,
            wavelength=context.snapshot.wavelength,
            steps=[upload_table(mi.UInt32, codes) for codes in self.routes.steps.T],
            source=upload_table(mi.UInt32, self.scatterer),
            sources=upload_table(Vector, self.scatterers.source),
            spots=[upload_table(mi.Point3f, x) for x in self.scatterers.points.swapaxes(0, 1)],
            target=upload_table(mi.UInt32, self.routes.owner // len(self.links.tx)),
            targets=upload_table(Vector, self.links.rx.positions),
            shape=shape,
        )

    def carry(self, path: Unfolded, row: mi.UInt32, sent: list[Field]) -> list[Field]:
        """What arrives of the fields `sent` along the paths `row`, times the length [m].

        A new spherical wave starts at each diffuse vertex, with the power of that ray's tube.
        """
        length, since_spot = measure_lengths(path)
        scale = dr.sqrt(take(self._solid_angles, row)) * mi.Float(length / since_spot)
        scale = dr.select(dr.isfinite(scale), scale, 0.0)
        return [Field(x.real * scale, x.imag * scale) for x in propagate(self.context, path, sent)]

    def _send(self, path: Unfolded, row: mi.UInt32, pose: Poses) -> list[Field]:
        """`carry` the field of each polarisation of the transmitters that have this `pose`."""
        departure = mi.Vector3f(path.directions[0])
        sent = compute_antenna_fields(self.context.snapshot.patterns("tx"), pose, departure)
        if len(sent) != DIPOLES:
            return self.carry(path, row, sent)
        # Dipoles are combined later, which Sionna's diffuse gain allows only if it is made linear.
        upright = compute_antenna_fields(make_isotropic_patterns(), pose, departure)
        vertical, horizontal = self.carry(path, row, upright)
        shares = ([field.multiply(axis) for axis in upright] for field in sent)
        return [vertical.scale(of_v) + horizontal.scale(of_h) for of_v, of_h in shares]

    @cached_property
    def _solid_angles(self) -> mi.Float:
        return upload_table(mi.Float, self.scatterers.solid_angle[self.scatterer])

    def to_terms(self, shape: Shape | None = None) -> list[Terms]:
        """The paths, with a gain for each receive element and a weight for each transmit one."""
        links = self.links
        if not (count := len(self.routes)):
            return []
        bytes_per_rx = 8 * count * links.polarisations
        bytes_per_tx = 8 * len(self.scatterers)
        rx, rx_blocks = self._group_elements(links.rx, bytes_per_rx)
        tx, tx_blocks = self._group_elements(links.tx, bytes_per_tx)
        size = bytes_per_rx * rx.elements + bytes_per_tx * tx.elements
        require_room("The diffuse paths' gains for single elements", size // 8, 8, _ADVICE)
        paths = self.upload(shape)
        gains, lengths, has_power = self._compute_gains(paths, Links(rx, tx))
        rows = np.flatnonzero(has_power).astype(np.int32)
        patches = replace(Patches.make_shared(self.routes.owner[rows]), path=rows, row=rows)
        steering = self.context.snapshot.wavelength if shape == Shape.PLANE else None
        tables = [Gains(gains, rx=rx.elements)]
        terms = Terms(patches, paths, rx_blocks, tx_blocks, tables, steering_wavelength=steering)
        if tx.elements == 1 and self._is_launched_by_elements():
            return [replace(terms, has_gaps=rx.elements > 1)]
        table = weigh_transmit_elements(self.context, self.scatterers, tx)
        first = np.repeat(self.scatterer * tx.elements, links.polarisations)
        per_metre = np.repeat(1 / lengths, links.polarisations)
        columns = upload_table(mi.UInt32, first), upload_table(mi.Float, per_metre)
        weights = TransmitWeights(upload_table(mi.Float, table), *columns)
        return [replace(terms, weights=weights, has_gaps=True)]

    def _group_elements(self, devices: Terminals, bytes_each: int) -> tuple[Terminals, Blocks]:
        """The elements that get gains of their own, and the block in which all find theirs.

        That is all of them, unless their gains would take over half of `memory_budget`.
        """
        whole = Blocks.make_whole(devices.elements)
        most = max(_FEWEST_GROUPS, int(self.context.options.memory_budget / 2 // bytes_each))
        if devices.elements <= most:
            return devices, whole
        size = 1 << (-(-devices.elements // most) - 1).bit_length()
        groups = Blocks.from_order(order_spatially(devices.layouts[0], size), size)
        places = np.empty_like(whole.places)
        places[0, groups.elements] = np.arange(len(groups.counts))[:, None]
        self.context.note_caution(
            "diffuse groups",
            f"Groups of {size} neighbouring elements share what they see of "
            f"{len(self.scatterers):,} scattering points. For each to have its own, raise "
            "memory_budget or lower samples_per_src.",
            severity=size,
            count=0,
        )
        middles = devices.layouts[:, groups.elements].mean(axis=2)
        return replace(devices, layouts=middles), replace(whole, places=places)

    def _is_launched_by_elements(self) -> bool:
        elements = self.links.tx.points[self.scatterers.transmitter, 0]
        return bool((elements == self.scatterers.source).all())

    def _compute_gains(
        self, paths: RoutedPaths, links: Links
    ) -> tuple[mi.Float, Float32[np.ndarray, " paths"], Bool[np.ndarray, " paths"]]:
        """The `Gains.values` by receive element, and each path's length [m] and if it has power."""
        context = self.context
        elements = links.rx.elements
        count = len(self.routes)
        legs = Legs.to_receivers(context, self.scatterers) if elements > 1 else None
        values = dr.zeros(mi.Float, 2 * count * links.polarisations * elements)
        lengths = dr.zeros(mi.Float, count + 1)
        has_power = dr.zeros(mi.Bool, count + 1)
        link = upload_table(mi.UInt32, self.routes.owner)
        for batch in track(
            "diffuse paths", make_slices(count, context.options.lanes // 2 // elements)
        ):
            row, element = make_lanes(batch.stop - batch.start, elements)
            row += dr.opaque(mi.UInt32, batch.start)
            rx, tx = divmod_indices(take(link, row), len(links.tx))
            point = links.rx.locate_element(rx, element)
            seen = mi.Bool(True)
            if legs is not None:
                seen = take(legs, take(paths.source, row)).reach(context, point, elements).valid
            path = paths.unfold(row, target=point)
            arrival = -mi.Vector3f(path.directions[-1])
            patterns = context.snapshot.patterns
            received = compute_antenna_fields(patterns("rx"), links.rx.get_pose(rx), arrival)
            arriving = self._send(path, row, links.tx.get_pose(tx))
            amplitudes = [
                dr.select(seen, x.project_onto(y), 0.0) for y in received for x in arriving
            ]
            for k, amplitude in enumerate(amplitudes):
                entry = multiply_index(row * links.polarisations + k, elements) + element
                dr.scatter(values, amplitude, entry, mode=dr.ReduceMode.Permute)
            dr.scatter(lengths, mi.Float(measure_lengths(path)[0]), row, element == 0)
            dr.scatter(has_power, True, row, seen & (sum(x.power for x in arriving) > 0))
            require_finite(amplitudes)
        return values, download(lengths, count), download(has_power, count)


def _spread_probes(rx: Terminals) -> Terminals:
    """The same devices with a few points that span their arrays."""
    covered = cover(rx, anchors=_SPREAD_ELEMENTS)
    return covered.probes.with_elements(slice(covered.anchors))


def solve_diffuse_elements(context: Context, links: Links, scatterers: Scatterers) -> list[Terms]:
    """The diffuse paths, with each element's own visibility and gain. Their slots start at zero."""
    return DiffusePaths(context, links, scatterers).to_terms()


def solve_diffuse_centres(
    context: Context, links: Links, scatterers: Scatterers, shape: Shape | None
) -> list[Terms]:
    """Those between the centres, for all elements. `shape` is that of all wavefronts, or None."""
    centres = DiffusePaths(context, reduce_to_centres(links), scatterers[scatterers.anchor == 0])
    rx, tx = map(Blocks.make_whole, links.size)
    return [replace(terms, rx=rx, tx=tx) for terms in centres.to_terms(shape)]


def reduce_to_centres(links: Links) -> Links:
    """The same devices, each with one element at its position."""
    return Links(*(replace(end, layouts=np.zeros((1, 1, 3))) for end in (links.rx, links.tx)))


def add_diffuse(
    context: Context, links: Links, parts: list[Terms], diffuse: list[Terms]
) -> list[Terms]:
    """`parts`, then the `diffuse` paths in further slots, up to `max_num_paths_per_src` in all."""
    used = count_slots(parts, len(links))
    for terms in diffuse:
        slot = terms.patches.slot + used[terms.patches.link].astype(np.int32)
        parts = [*parts, replace(terms, patches=replace(terms.patches, slot=slot))]
    used += count_slots(diffuse, len(links))
    most = int(used.max())
    room = context.options.max_num_paths_per_src
    if most <= room:
        return parts
    context.note_caution(
        "paths dropped",
        f"The {most:,} paths from {links.label(used.argmax())} exceed max_num_paths_per_src, so "
        f"the {most - room:,} with the most bounces are left out. Raise it to keep them.",
        severity=most,
        links=links.split(np.flatnonzero(used > room)),
    )
    return [terms.keep(terms.patches.slot < room) for terms in parts]
