"""Legs: the paths of mirrors and walls between a body's zones and the devices at one end.

Seen from a zone, each antenna at the end of a leg is a dipole at its image.
"""

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex64, Float64, Int, UInt32

from ...channel.routed import PathBatch, RoutedPaths
from ...channel.terminals import Terminals
from ...em.antennas import compute_antenna_fields
from ...em.fields import Field, compute_transfer
from ...geometry.segments import Vector
from ...kernels.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    take,
    upload_table,
)
from ...optics.batch import Batch, group_rows
from ...optics.geometry import norm
from ...optics.steps import NO_STEP, Step, close_gaps
from ...optics.wavefronts import End
from ...scene.context import Context
from ...visibility.paths import keep_visible
from ..centres import download_fields


@dataclass(frozen=True, eq=False)
class Dipoles(Batch):
    """The antennas at the ends of some legs. An antenna is polarisation × elements + element.

    Attributes:
        images: Of the elements [m], from the zone's point.
        moments: [m], with the factor λ/4π; zero where an element lacks the leg.
        steps: Of each element's leg, from the body on and with its walls.
    """

    images: Float64[np.ndarray, "legs elements 3"]
    moments: Complex64[np.ndarray, "legs antennas 3"]
    steps: UInt32[np.ndarray, "legs elements depth"]


@dataclass(frozen=True, eq=False)
class Legs(Batch):
    """They are sorted by zone.

    Attributes:
        steps: From the body on, with the walls.
        image: Of an element that has it [m], from the zone's point.
        power: What an isotropic antenna at the zone would get from that element.
    """

    zone: Int[np.ndarray, " legs"]
    device: Int[np.ndarray, " legs"]
    steps: UInt32[np.ndarray, "legs depth"]
    image: Float64[np.ndarray, "legs 3"]
    power: Float64[np.ndarray, " legs"]

    @property
    def depth(self) -> Int[np.ndarray, " legs"]:
        return (self.steps != NO_STEP).sum(axis=1)

    def sorted(self) -> Self:
        return self[np.argsort(self.zone, kind="stable")]

    def measure(self, context: Context, end: End, probes: Terminals) -> Self:
        """With the `steps`, `image` and `power` of the element of the `probes` that gets most."""
        dipoles = self.solve(context, end, probes)
        powers = (np.abs(dipoles.moments) ** 2).astype(float).sum(axis=2)
        powers = powers.reshape(len(self), -1, probes.elements).sum(axis=1)
        powers /= norm(dipoles.images) ** 2
        best = np.arange(len(self)), powers.argmax(axis=1)
        steps, image = dipoles.steps[best], dipoles.images[best]
        return replace(self, steps=steps, image=image, power=powers[best])

    def number_distinct(self) -> tuple[Self, Int[np.ndarray, " legs"]]:
        """Each leg once, by zone, and each row's number among those."""
        first, number = group_rows(np.column_stack([self.zone, self.device, self.steps]))
        return self[first], number

    def solve(self, context: Context, end: End, devices: Terminals) -> Dipoles:
        """For all elements of the `devices`."""
        batches = make_slices(len(self), context.options.lanes // devices.elements)
        return Dipoles.concatenate(
            [self[x]._solve(without_edges(context), end, devices) for x in batches]
        )

    def _solve(self, context: Context, end: End, devices: Terminals) -> Dipoles:
        assert context.bodies is not None
        count, elements = len(self), devices.elements
        leg, element = make_lanes(count, elements)
        device = look_up(self.device, leg)
        point = take(upload_table(Vector, context.bodies.zones.point[self.zone]), leg)
        mirrors = close_gaps(self.steps * Step.unpack(self.steps).is_reflection)
        codes = [look_up(column, leg) for column in mirrors.T]
        paths = PathBatch(codes, device, point, devices.locate_element(device, element))
        dr.make_opaque(paths)
        images = download(paths.unfold(context.geometry).ends[0] - paths.source, count * elements)
        moments = np.zeros((count * elements, devices.polarisations, 3), np.complex64)
        steps = np.zeros((count * elements, self.steps.shape[1]), np.uint32)
        if visible := keep_visible(context, paths, elements):
            lanes, paths = visible[0].numpy(), visible[1]
            dr.make_opaque(paths)
            moments[lanes] = download_fields(
                _compute_moments(context, end, devices, paths), len(lanes)
            )
            steps[lanes] = download(paths.steps, len(lanes))
        moments = moments.reshape(count, elements, -1, 3).swapaxes(1, 2).reshape(count, -1, 3)
        return Dipoles(images.reshape(count, -1, 3), moments, steps.reshape(count, elements, -1))

    def route(self, context: Context, points: np.ndarray, devices: Terminals) -> RoutedPaths:
        """As paths from some `points` [m] to the devices' centres."""
        context = without_edges(context)
        steps = [upload_table(mi.UInt32, column) for column in self.steps.T]
        row = upload_table(mi.UInt32, np.arange(len(self)))
        sources, targets = (
            upload_table(Vector, x) for x in (points, devices.positions[self.device])
        )
        wavelength = context.snapshot.wavelength
        return RoutedPaths(
            context.geometry, context.velocities, wavelength, steps, sources, row, targets, row
        )


def without_edges(context: Context) -> Context:
    """The same surfaces for paths that meet no edge, and may meet nothing."""
    plain = context.replace(context.options.replace(los=True))
    plain.geometry = replace(context.geometry, wedges=None)
    return plain


def _compute_moments(
    context: Context, end: End, devices: Terminals, paths: PathBatch
) -> list[Field]:
    """For each polarisation, the transposed transfer times the antenna's field."""
    transfer = compute_transfer(context, paths.unfold(context.geometry))
    pose = devices.get_pose(paths.link)
    moments = []
    for field in compute_antenna_fields(context.snapshot.patterns(end), pose, transfer.arrival):
        # Sionna conjugates on receiving.
        field = field.conjugate() if end == "rx" else field
        x, y, z = (column.multiply(field) for column in transfer.columns)
        moments.append(
            Field(mi.Vector3f(x.real, y.real, z.real), mi.Vector3f(x.imag, y.imag, z.imag))
        )
    return moments
