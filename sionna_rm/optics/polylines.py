"""Paths with their vertices, column by column, whichever links they belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from jaxtyping import Bool, Complex128, Float, Float64, UInt8

from .batch import Batch
from .cautions import warn_inaccurate
from .geometry import norm, unit
from .link import Link, Route

Turns = UInt8[np.ndarray, "paths depth"]  # of `Turn`
SlotMask = Bool[np.ndarray, "paths depth"]
Vertices = Float[np.ndarray, "paths points 3"]  # m
Ends = Float[np.ndarray, "*paths 3"]  # m, with one point if all paths share it

DIFFRACTION_CODES = ("D", "d")
FOLIAGE_CODES = ("F", "X")
# Vertices in whole centimetres bend a straight line by about this much if they lie 1 m apart. A
# reflection bends by twice its grazing angle, so only those below 0.5° pass for straight.
SMALLEST_BEND = np.radians(1)


class Turn(IntEnum):
    """What a path does at a vertex."""

    NONE = 0  # The slot is padding.
    MIRROR = 1
    EDGE = 2
    DIFFUSE = 3
    STRAIGHT = 4
    UNKNOWN = 5


_CODES = {
    Turn.MIRROR: ("R",),
    Turn.EDGE: DIFFRACTION_CODES,
    Turn.DIFFUSE: ("DS",),
    Turn.STRAIGHT: ("T", *FOLIAGE_CODES),
}
_TURNS = {code: turn for turn, codes in _CODES.items() for code in codes}


@dataclass(frozen=True, eq=False)
class Polylines(Batch):
    """The fields are those of `Link`. A path's vertices fill the first of its `depth` slots."""

    gain: Complex128[np.ndarray, " paths"]
    delay: Float64[np.ndarray, " paths"]  # s
    departure: Float64[np.ndarray, "paths 3"]
    arrival: Float64[np.ndarray, "paths 3"]
    turns: Turns
    vertices: Float[np.ndarray, "paths depth 3"]  # m

    @classmethod
    def from_links(cls, links: Sequence[Link]) -> Self:
        """Gather the paths of one link or more, in order."""
        if any(link.routes is None and len(link) for link in links):
            raise ValueError("This link has no routes. Use fit_displaced, which needs none.")
        routes = [route for link in links for route in link.routes or ()]
        codes = [code for route in routes for code in route.interactions]
        counts = np.array([len(route.interactions) for route in routes], int)
        used = np.arange(counts.max(initial=0)) < counts[:, None]
        turns = np.zeros(used.shape, np.uint8)
        turns[used] = [_TURNS.get(code, Turn.UNKNOWN) for code in codes]
        vertices = np.zeros((*used.shape, 3))
        vertices[used] = np.concatenate([np.zeros((0, 3)), *(route.vertices for route in routes)])
        if unknown := sorted(set(codes) - set(_TURNS)):
            warn_inaccurate(
                "unknown interaction",
                f"Unknown interactions {unknown} are taken as mirrors where the path bends by "
                "more than 1°, and as passing straight through elsewhere.",
            )
            ends = np.repeat([(link.tx, link.rx) for link in links], [*map(len, links)], axis=0)
            turns = guess_unknown_turns(turns, add_ends(ends[:, 0], turns, vertices, ends[:, 1]))
        gain = np.concatenate([link.gain for link in links])
        delay = np.concatenate([link.delay for link in links])
        departure = np.concatenate([link.departure for link in links])
        arrival = np.concatenate([link.arrival for link in links])
        return cls(gain, delay, departure, arrival, turns, vertices)

    def make_routes(self) -> list[Route]:
        """Return each path's `Route`, with the usual code for each kind of turn."""
        return [
            Route([_CODES[turn][0] for turn in turns if turn], vertices[turns > 0])
            for turns, vertices in zip(self.turns, self.vertices, strict=True)
        ]


def add_ends(tx: Ends, turns: Turns, vertices: Vertices, rx: Ends) -> Vertices:
    """Return each path's depth + 2 points: the transmitter, the vertices, the receiver repeated."""
    points = np.empty((len(turns), turns.shape[1] + 2, 3))
    points[:] = rx[..., None, :]
    points[:, 0] = tx
    np.copyto(points[:, 1:-1], vertices, where=turns[..., None] > 0)
    return points


def guess_unknown_turns(turns: Turns, points: Vertices) -> Turns:
    """Take unknown turns as mirrors where the path through `points` bends, or else as straight."""
    bends = norm(np.diff(unit(np.diff(points, axis=1)), axis=1)) > SMALLEST_BEND
    guesses = np.where(bends, Turn.MIRROR, Turn.STRAIGHT)
    return np.where(turns == Turn.UNKNOWN, guesses, turns).astype(np.uint8)


def move_to_front(kept: SlotMask, values: Turns | Vertices) -> Turns | Vertices:
    """Return `values` with each path's `kept` slots first, and zeros behind them."""
    moved = np.zeros_like(values)
    moved[np.arange(kept.shape[1]) < kept.sum(axis=1, keepdims=True)] = values[kept]
    return moved
