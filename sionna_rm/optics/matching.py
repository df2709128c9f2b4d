"""Which path of one list is, or continues, which path of another."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from .geometry import norm, zenith_azimuth
from .link import Link

NO_MATCH = -1
# A path can turn no faster than if it pivoted about a point this near [m].
_NEAREST_PIVOT = 0.5
_PRINTED_ANGLE = 1e-3
_PRINTED_LENGTH = 1e-5
# Two tracings of one path agree in length this well [m].
_SAME_LENGTH = 1e-4


def found_among(paths: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of one pair's `paths` are among its `others`. Both are [(length [m], power), paths].

    Each of `others` stands for one path at most: where two buildings meet, both corners diffract
    paths of the same length, and only their powers tell them apart.
    """
    alike = np.abs(paths[0, :, None] - others[0]) < _SAME_LENGTH
    ours, theirs = paths[1, :, None], others[1]
    misfit = np.abs(ours - theirs) / np.maximum(ours + theirs, np.finfo(float).tiny)
    return _assign(misfit, alike) != NO_MATCH


def match_optimally(link: Link, displaced: Link) -> np.ndarray:
    """For each path of `link`, its index in `displaced` or NO_MATCH, at least total misfit."""
    return _assign(*_misfit(link, displaced))


def match_greedily(link: Link, displaced: Link) -> np.ndarray:
    """The paper's matching: strongest path first, to the free path with the nearest angles."""
    distance = np.zeros((len(link), len(displaced)))
    for end in ("departure", "arrival"):
        for ours, theirs in zip(
            zenith_azimuth(getattr(link, end)), zenith_azimuth(getattr(displaced, end)), strict=True
        ):
            distance += np.abs((ours[:, None] - theirs + np.pi) % (2 * np.pi) - np.pi)
    distance[~_misfit(link, displaced)[1]] = np.inf
    matches = np.full(len(link), NO_MATCH)
    for path in np.argsort(-np.abs(link.gain), kind="stable"):
        if np.isfinite(distance[path]).any():
            matches[path] = distance[path].argmin()
            distance[:, matches[path]] = np.inf
    return matches


def _assign(cost: np.ndarray, plausible: np.ndarray) -> np.ndarray:
    """For each row, a column of its own or NO_MATCH. Plausible pairings must cost less than 2."""
    rows, columns = linear_sum_assignment(np.where(plausible, cost, 2.0))
    matches = np.full(len(cost), NO_MATCH)
    matches[rows] = np.where(plausible[rows, columns], columns, NO_MATCH)
    return matches


def _misfit(link: Link, displaced: Link) -> tuple[np.ndarray, np.ndarray]:
    """The cost of each pairing, [paths, displaced paths], and whether it is possible at all."""
    turn = np.zeros((len(link), len(displaced)))
    # A path's length changes by the move along its mean direction, whatever it meets on the way.
    unexplained = displaced.length - link.length[:, None]
    step = 0.0
    for ours, theirs, move in (
        (link.departure, displaced.departure, displaced.tx - link.tx),
        (link.arrival, displaced.arrival, displaced.rx - link.rx),
    ):
        turn += norm(ours[:, None] - theirs)
        unexplained += ((ours @ move)[:, None] + theirs @ move) / 2
        step += float(norm(move))
    turn /= min(step / _NEAREST_PIVOT, 1.0) + _PRINTED_ANGLE
    unexplained = np.abs(unexplained) / (0.05 * step + _PRINTED_LENGTH * link.length[:, None])
    return turn + unexplained, (turn < 1) & (unexplained < 1)
