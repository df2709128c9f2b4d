"""Which path of one list is, or continues, which path of another."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from .geometry import PathMask, norm, to_zenith_azimuth
from .link import Link

Costs = Float[np.ndarray, "paths others"]
Pairings = Bool[np.ndarray, "paths others"]
NO_MATCH = -1
# A path turns no faster than if it pivoted about a point this near [m]. Heuristic: a larger
# distance loses paths over edges close by, and a smaller one admits more false matches.
_NEAREST_PIVOT = 0.5
# Over a move s, at least r from a pivot, the mean of the two directions explains the change of
# length to (s/r)²/10 of the move. So this share admits moves of up to 0.7·r.
_UNEXPLAINED_SHARE = 0.05
# Printing rounds an angle [rad], and a length relative to itself, by up to this much.
_PRINTED_ANGLE = 1e-3
_PRINTED_LENGTH = 1e-5
# Two tracings of one path agree in length this well [m]: about a float32 step at 1 km.
SAME_LENGTH = 1e-4


def is_among(paths: Float[np.ndarray, "2 paths"], others: Float[np.ndarray, "2 _"]) -> PathMask:
    """Tell which of one pair's `paths` are among its `others`. The rows are length [m] and power.

    Each of `others` stands for one path at most: where two buildings meet, both corners diffract
    paths of the same length, and only their powers tell them apart.
    """
    length, power = paths[..., None]
    other_length, other_power = others
    misfit = np.abs(power - other_power) / np.maximum(power + other_power, np.finfo(float).tiny)
    return _assign(misfit, np.abs(length - other_length) < SAME_LENGTH) != NO_MATCH


def match_optimally(link: Link, displaced: Link) -> Int[np.ndarray, " paths"]:
    """Return each path's index in `displaced`, or NO_MATCH, at the least total misfit."""
    return _assign(*_measure_misfit(link, displaced))


def match_greedily(link: Link, displaced: Link) -> Int[np.ndarray, " paths"]:
    """Return each path's index in `displaced`, or NO_MATCH, by the paper's equation matchrec.

    The strongest path chooses first, and takes the free path with the least sum of differences in
    the four angles. Unlike in the paper, azimuths wrap, and implausible pairings are left out.
    """
    ours = np.vstack([*to_zenith_azimuth(link.departure), *to_zenith_azimuth(link.arrival)])
    theirs = np.vstack(
        [*to_zenith_azimuth(displaced.departure), *to_zenith_azimuth(displaced.arrival)]
    )
    distance = np.abs((ours[..., None] - theirs[:, None] + np.pi) % (2 * np.pi) - np.pi).sum(axis=0)
    _, is_plausible = _measure_misfit(link, displaced)
    distance[~is_plausible] = np.inf
    matches = np.full(len(link), NO_MATCH)
    for path in np.argsort(-np.abs(link.gain), kind="stable"):
        if np.isfinite(distance[path]).any():
            matches[path] = distance[path].argmin()
            distance[:, matches[path]] = np.inf
    return matches


def _assign(cost: Costs, is_plausible: Pairings) -> Int[np.ndarray, " paths"]:
    """Give each row a column of its own, or NO_MATCH. Plausible pairings must cost less than 2."""
    rows, columns = linear_sum_assignment(np.where(is_plausible, cost, 2.0))
    matches = np.full(len(cost), NO_MATCH)
    matches[rows] = np.where(is_plausible[rows, columns], columns, NO_MATCH)
    return matches


def _measure_misfit(link: Link, displaced: Link) -> tuple[Costs, Pairings]:
    """Return the cost of each pairing, and whether it is possible at all.

    The cost adds how far the path has turned and how much of its change in length is unexplained,
    each as a share of the most that the ends' moves and rounding allow.
    """
    turn = np.zeros((len(link), len(displaced)))
    # A path's length changes by the move along its mean direction, whatever it meets on the way.
    unexplained = displaced.length - link.length[:, None]
    moved = 0.0
    for ours, theirs, move in (
        (link.departure, displaced.departure, displaced.tx - link.tx),
        (link.arrival, displaced.arrival, displaced.rx - link.rx),
    ):
        turn += norm(ours[:, None] - theirs)
        unexplained += ((ours @ move)[:, None] + theirs @ move) / 2
        moved += float(norm(move))
    turn /= min(moved / _NEAREST_PIVOT, 1.0) + _PRINTED_ANGLE
    allowed = _UNEXPLAINED_SHARE * moved + _PRINTED_LENGTH * link.length[:, None]
    unexplained = np.abs(unexplained) / allowed
    return turn + unexplained, (turn < 1) & (unexplained < 1)
