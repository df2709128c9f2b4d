"""Batches of paths, and the kernel of their gains, which is compiled once for all its callers."""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi

from ...channel.backend import divmod_indices, upload_table
from ...channel.images import Unfolded
from ...channel.routed import RoutedPaths
from ...channel.terminals import Links
from ...optics.wavefronts import Shape
from ..context import Context
from ..geometry import Vector
from .fields import carries_power, compute_transfer, couple_antennas, require_finite


@dataclass(frozen=True)
class PathBatch:
    """In each lane, a route or a path to follow between two points of a link."""

    steps: list[mi.UInt32]  # Codes of `Step`.
    link: mi.UInt32
    source: Vector  # m
    target: Vector  # m

    @classmethod
    def from_elements(
        cls, links: Links, steps: list[mi.UInt32], link: mi.UInt32, rx: mi.UInt32, tx: mi.UInt32
    ) -> Self:
        """Make the batch that runs from element `tx` to element `rx` of each lane's `link`."""
        receiver, transmitter = divmod_indices(link, len(links.tx))
        source = links.tx.locate_element(transmitter, tx)
        return cls(steps, link, source, links.rx.locate_element(receiver, rx))

    def unfold(self, context: Context) -> Unfolded:
        """Apply the image method, which gives each lane's vertices, directions and length."""
        return Unfolded(context.geometry.look_up(self.steps), self.source, self.target)

    def to_routed(self, context: Context, links: Links, shape: Shape | None) -> RoutedPaths:
        """Convert paths between the centres of `links` to the form that a channel holds."""
        rx, tx = divmod_indices(self.link, len(links.tx))
        dr.eval(rx, tx)
        sources = upload_table(Vector, links.tx.positions)
        targets = upload_table(Vector, links.rx.positions)
        ends = sources, tx, targets, rx
        return RoutedPaths(context.geometry, context.velocities, self.steps, *ends, shape)


@dataclass(frozen=True)
class PathGains:
    """The strength of each lane's path.

    Attributes:
        length: The path's length [m].
        amplitudes: Gain × length [m] as (real, imaginary), for each pair of polarisations.
        matched_power: A bound on `power`, as if the antennas' polarisations matched the path's.
        has_power: Whether any antennas at all could receive something.
    """

    length: mi.Float64
    amplitudes: list[mi.Array2f]
    matched_power: mi.Float64
    has_power: mi.Bool

    @property
    def power(self) -> mi.Float64:
        """The sum of the amplitudes' squared magnitudes [m²]."""
        return sum(dr.squared_norm(mi.Array2f64(amplitude)) for amplitude in self.amplitudes)


def compute_gains(context: Context, links: Links, paths: PathBatch) -> PathGains:
    """Compute the gains of paths that are taken to be unobstructed."""
    dr.make_opaque(paths)
    unfolded = paths.unfold(context)
    transfer = compute_transfer(context, unfolded)
    amplitudes, antenna_power = couple_antennas(context, links, paths.link, transfer)
    has_power = carries_power(transfer.power, unfolded.length)
    gains = PathGains(unfolded.length, amplitudes, transfer.power * antenna_power, has_power)
    dr.schedule(gains)
    require_finite(amplitudes)
    return gains
