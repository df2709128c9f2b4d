"""The two costly kernels, each compiled once for all its callers: visibility, then gains."""

from dataclasses import dataclass, replace
from typing import Any, Self

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import divmod_indices, take, upload
from ...channel.images import Unfolded
from ...channel.terminals import Links
from ..context import Context
from ..finding.trees import find_lanes
from .close_calls import decide_in_float64
from .fields import carries_power, compute_transfer, couple_antennas, require_finite
from .visibility import walk


@dataclass(frozen=True)
class PathBatch:
    """In each lane, a route or a path to follow between two points of a link."""

    steps: list[Any]
    link: Any
    source: Any
    target: Any

    @classmethod
    def between(cls, links: Links, steps: list[Any], link: Any, rx: Any, tx: Any) -> Self:
        """Between the elements `rx` and `tx`."""
        receiver, transmitter = divmod_indices(link, len(links.tx))
        return cls(steps, link, links.tx.point(transmitter, tx), links.rx.point(receiver, rx))

    def unfolded(self, context: Context) -> Unfolded:
        return Unfolded(context.geometry.look_up(self.steps), self.source, self.target)


def trace_visibility(
    context: Context, paths: PathBatch, shortest: Any = MIN_SEGMENT_LENGTH, exact: bool = True
) -> tuple[Any, list[Any], Any]:
    """`valid`, `steps` and `leeway` of each route's `Walk`.

    Unless `exact`, close calls are left to float32. That is quicker, and serves for estimates.
    """
    shortest = mi.Float(shortest)
    dr.make_opaque(paths, shortest)
    found = walk(context, paths.steps, paths.source, paths.target, shortest, exact)
    dr.make_opaque(found)
    if exact and dr.width(close := find_lanes(found.is_close)):
        own, limit = take([paths, shortest], close)
        dr.make_opaque(own, limit)
        valid, steps = decide_in_float64(context, own.steps, own.source, own.target, limit)
        for target, values in zip([found.valid, *found.steps], [valid, *steps.T], strict=True):
            dr.scatter(target, upload(type(target), values), close, mode=dr.ReduceMode.Permute)
        dr.eval(found)
    return found.valid, found.steps, found.leeway


def keep_visible(
    context: Context, paths: PathBatch, exact: bool = True
) -> tuple[Any, PathBatch] | None:
    """The lanes whose route gives a path, and those paths; None if there are none."""
    valid, steps, _ = trace_visibility(context, paths, exact=exact)
    lane = find_lanes(valid)
    return (lane, take(replace(paths, steps=steps), lane)) if dr.width(lane) else None


@dataclass(frozen=True)
class PathGains:
    length: Any  # m
    amplitudes: list[Any]  # Gain × length [m], for each pair of polarisations.
    # The sum of their squares if the antennas' polarisations matched the path's, in float64.
    matched_power: Any
    carries: Any  # Whether any antennas at all could receive something.

    @property
    def power(self) -> Any:
        """The sum of the strengths' squares, in float64."""
        return sum(dr.squared_norm(mi.Array2f64(amplitude)) for amplitude in self.amplitudes)


def compute_gains(context: Context, links: Links, paths: PathBatch) -> PathGains:
    """The gains of paths that are taken to be unobstructed."""
    dr.make_opaque(paths)
    unfolded = paths.unfolded(context)
    transfer = compute_transfer(context, unfolded)
    amplitudes, antennas = couple_antennas(
        context, links, *divmod_indices(paths.link, len(links.tx)), transfer
    )
    length, power = unfolded.length, transfer.power
    solution = PathGains(length, amplitudes, power * antennas, carries_power(power, length))
    dr.schedule(solution)
    require_finite(amplitudes)
    return solution
