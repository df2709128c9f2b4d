"""Paths with their vertices, column by column, whichever links they belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from .batch import Batch
from .cautions import warn_inaccurate
from .geometry import norm, unit
from .link import Link, Route

DIFFRACTION_CODES = ("D", "d")
FOLIAGE_CODES = ("F", "X")
SMALLEST_BEND = np.radians(1)


class Turn(IntEnum):
    """What a path does at a vertex."""

    NONE = 0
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
    """The fields are those of `Link`. A path's vertices fill its first slots."""

    gain: np.ndarray  # [paths]
    delay: np.ndarray  # [paths]
    departure: np.ndarray  # [paths, 3]
    arrival: np.ndarray  # [paths, 3]
    turns: np.ndarray  # [paths, depth] of Turn
    vertices: np.ndarray  # [paths, depth, 3]

    @classmethod
    def of(cls, links: Sequence[Link]) -> Self:
        """The paths of one link or more, in order."""
        if any(link.routes is None and len(link) for link in links):
            raise ValueError("This link has no routes. Use fit_displaced, which needs none.")
        routes = [route for link in links for route in link.routes or ()]
        codes = [code for route in routes for code in route.interactions]
        counts = np.array([len(route.interactions) for route in routes], int)
        used = np.arange(counts.max(initial=0)) < counts[:, None]
        turns, vertices = np.zeros(used.shape, np.uint8), np.zeros((*used.shape, 3))
        turns[used] = [_TURNS.get(code, Turn.UNKNOWN) for code in codes]
        vertices[used] = np.concatenate([np.zeros((0, 3)), *(route.vertices for route in routes)])
        gain, delay, departure, arrival = (
            np.concatenate([getattr(link, name) for link in links])
            for name in ("gain", "delay", "departure", "arrival")
        )
        if unknown := sorted({*codes} - {*_TURNS}):
            warn_inaccurate(
                "unknown interaction",
                f"Unknown interactions {unknown} are taken as mirrors where the path bends by "
                "more than 1°, and as passing straight through elsewhere.",
            )
            ends = np.repeat([(link.tx, link.rx) for link in links], [*map(len, links)], axis=0)
            turns = resolved(turns, corners(ends[:, 0], turns, vertices, ends[:, 1]))
        return cls(gain, delay, departure, arrival, turns, vertices)

    def routes(self) -> list[Route]:
        return [
            Route([_CODES[turn][0] for turn in turns if turn], vertices[turns > 0])
            for turns, vertices in zip(self.turns, self.vertices, strict=True)
        ]


def corners(tx: np.ndarray, turns: np.ndarray, vertices: np.ndarray, rx: np.ndarray) -> np.ndarray:
    """[paths, depth + 2, 3]: the transmitter, the vertices, then the receiver repeated.

    The ends are [paths, 3], or [3] if all paths share them.
    """
    points = np.empty((len(turns), turns.shape[1] + 2, 3))
    points[:] = rx[..., None, :]
    points[:, 0] = tx
    np.copyto(points[:, 1:-1], vertices, where=turns[..., None] > 0)
    return points


def resolved(turns: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Unknown turns as mirrors where the path through `points` bends, and straight elsewhere."""
    bends = norm(np.diff(unit(np.diff(points, axis=1)), axis=1)) > SMALLEST_BEND
    guesses = np.where(bends, Turn.MIRROR, Turn.STRAIGHT)
    return np.where(turns == Turn.UNKNOWN, guesses, turns).astype(np.uint8)


def packed(kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` [paths, depth, ...] with the slots `kept` moved to the front, and zeros behind."""
    moved = np.zeros_like(values)
    moved[np.arange(kept.shape[1]) < kept.sum(axis=1, keepdims=True)] = values[kept]
    return moved
