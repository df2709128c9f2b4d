"""The kernel of the gains of a batch of paths, which is compiled once for all its callers."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..channel.routed import PathBatch
from ..channel.terminals import Links
from ..kernels.backend import concatenate, take
from ..scene.context import Context
from ..scene.patterns import are_smooth
from .antennas import couple_antennas, require_finite
from .fields import carries_power, compute_transfer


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
    if context.geometry.most_edges > 1 and dr.width(paths) == 1:
        # A single lane compiles a kernel of its own, which with all kinds of wave takes seconds.
        twice = [paths, paths]
        return take(compute_gains(context, links, concatenate(twice)), dr.opaque(mi.UInt32, 0))
    dr.make_opaque(paths)
    unfolded = paths.unfold(context.geometry)
    transfer = compute_transfer(context, unfolded)
    length = unfolded.length
    if context.geometry.most_edges:
        # For the same reason, the edges' kernel ends here, and so serves all antennas.
        dr.eval(transfer, length)
    amplitudes, antenna_power = couple_antennas(context, links, paths.link, transfer)
    has_power = carries_power(transfer.power, length)
    gains = PathGains(length, amplitudes, transfer.power * antenna_power, has_power)
    dr.schedule(gains)
    require_finite(amplitudes)
    return gains


def is_smooth(context: Context) -> bool:
    """Whether gains come from Sionna's formulas and ours alone, which have no narrow features."""
    snapshot = context.snapshot
    patterns = [*snapshot.patterns("rx"), *snapshot.patterns("tx")]
    all_stock = all(snapshot.materials.stock)
    return all_stock and not context.options.foliage and are_smooth(patterns)
