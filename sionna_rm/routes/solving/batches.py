"""The two costly kernels, each compiled once for all its callers: visibility, then gains."""

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import divmod_indices, make_slices, take, upload, upload_table
from ...channel.images import Unfolded
from ...channel.routed import RoutedPaths
from ...channel.terminals import Links
from ...optics.wavefronts import Shape
from ..context import Context
from ..finding.trees import find_lanes
from ..geometry import Vector
from .close_calls import decide_in_float64
from .fields import carries_power, compute_transfer, couple_antennas, require_finite
from .visibility import walk

# Deciding a path on the host takes the working memory of so many walks.
_LANES_PER_CLOSE_CALL = 32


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


def trace_visibility(
    context: Context, paths: PathBatch, shortest: mi.Float = MIN_SEGMENT_LENGTH, exact: bool = True
) -> tuple[mi.Bool, list[mi.UInt32], mi.Float]:
    """Test with rays which routes are paths.

    Args:
        context: The scene and the options.
        paths: The routes, each with its two ends.
        shortest: The least length [m] of a segment, for all lanes or for each.
        exact: Whether close calls are decided in float64. Leaving them to float32 is quicker, and
            serves for estimates.

    Returns:
        `valid`, `steps` and `leeway`, as `Walk` describes them.
    """
    shortest = mi.Float(shortest)
    dr.make_opaque(paths, shortest)
    result = walk(context, paths.steps, paths.source, paths.target, shortest, exact)
    dr.make_opaque(result)
    close_lanes = find_lanes(result.is_close).numpy() if exact else np.zeros(0, np.uint32)
    for batch in make_slices(len(close_lanes), context.options.lanes // _LANES_PER_CLOSE_CALL):
        lanes = upload(mi.UInt32, close_lanes[batch])
        close, limit = take([paths, shortest], lanes)
        dr.make_opaque(close, limit)
        valid, steps = decide_in_float64(context, close.steps, close.source, close.target, limit)
        for array, values in zip([result.valid, *result.steps], [valid, *steps.T], strict=True):
            dr.scatter(array, upload(type(array), values), lanes, mode=dr.ReduceMode.Permute)
        dr.eval(result)
    return result.valid, result.steps, result.leeway


def keep_visible(
    context: Context, paths: PathBatch, exact: bool = True
) -> tuple[mi.UInt32, PathBatch] | None:
    """Return the lanes whose route gives a path, and those paths; None if there are none."""
    valid, steps, _ = trace_visibility(context, paths, exact=exact)
    lanes = find_lanes(valid)
    return (lanes, take(replace(paths, steps=steps), lanes)) if dr.width(lanes) else None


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
