"""The two costly kernels, each compiled once for all its callers: visibility, then gains."""

from dataclasses import dataclass, replace
from typing import Any, Self

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import divide, take, upload
from ...channel.images import Unfolded
from ...channel.terminals import Links
from ..context import Context
from ..finding.trees import where
from .close_calls import decide
from .fields import carries, couple, require_finite, transport
from .visibility import walk


@dataclass(frozen=True)
class Attempts:
    """In each lane, a route or a path to follow between two points of a link."""

    steps: list[Any]
    link: Any
    source: Any
    target: Any

    @classmethod
    def between(cls, links: Links, steps: list[Any], link: Any, rx: Any, tx: Any) -> Self:
        """Between the elements `rx` and `tx`."""
        receiver, transmitter = divide(link, len(links.tx))
        return cls(steps, link, links.tx.point(transmitter, tx), links.rx.point(receiver, rx))

    def unfolded(self, context: Context) -> Unfolded:
        return Unfolded(context.geometry.look_up(self.steps), self.source, self.target)


def walked(
    context: Context, attempts: Attempts, shortest: Any = MIN_SEGMENT_LENGTH, exact: bool = True
) -> tuple[Any, list[Any], Any]:
    """`valid`, `steps` and `leeway` of each route's `Walk`.

    Unless `exact`, close calls are left to float32. That is quicker, and serves for estimates.
    """
    shortest = mi.Float(shortest)
    dr.make_opaque(attempts, shortest)
    found = walk(context, attempts.steps, attempts.source, attempts.target, shortest, exact)
    dr.make_opaque(found)
    if exact and dr.width(close := where(found.is_close)):
        own, limit = take([attempts, shortest], close)
        dr.make_opaque(own, limit)
        valid, steps = decide(context, own.steps, own.source, own.target, limit)
        for target, values in zip([found.valid, *found.steps], [valid, *steps.T], strict=True):
            dr.scatter(target, upload(type(target), values), close, mode=dr.ReduceMode.Permute)
        dr.eval(found)
    return found.valid, found.steps, found.leeway


def visible(
    context: Context, attempts: Attempts, exact: bool = True
) -> tuple[Any, Attempts] | None:
    """The lanes whose route gives a path, and those paths; None if there are none."""
    valid, steps, _ = walked(context, attempts, exact=exact)
    lane = where(valid)
    return (lane, take(replace(attempts, steps=steps), lane)) if dr.width(lane) else None


@dataclass(frozen=True)
class Solution:
    length: Any  # m
    strengths: list[Any]  # Gain × length [m], for each pair of polarisations.
    # The sum of their squares if the antennas' polarisations matched the path's, in float64.
    capacity: Any
    carries: Any  # Whether any antennas at all could receive something.

    @property
    def power(self) -> Any:
        """The sum of the strengths' squares, in float64."""
        return sum(dr.squared_norm(mi.Array2f64(strength)) for strength in self.strengths)


def solve(context: Context, links: Links, paths: Attempts) -> Solution:
    """The gains of paths that are taken to be unobstructed."""
    dr.make_opaque(paths)
    unfolded = paths.unfolded(context)
    transfer = transport(context, unfolded)
    strengths, antennas = couple(context, links, *divide(paths.link, len(links.tx)), transfer)
    length, power = unfolded.length, transfer.power
    solution = Solution(length, strengths, power * antennas, carries(power, length))
    dr.schedule(solution)
    require_finite(strengths)
    return solution
