"""RM-RT: the reflection model from the vertices that another tracer reports."""

from typing import Literal

import numpy as np

from .geometry import apply, householder, look_frame, mirror_between, norm, unit
from .link import Link
from .polylines import DIFFRACTION_CODES as DIFFRACTION_CODES
from .polylines import FOLIAGE_CODES as FOLIAGE_CODES
from .polylines import SMALLEST_BEND, Polylines, Turn, corners, packed
from .reflection import ReflectionModel
from .wavefronts import Shape, Wavefronts

# Tracers print five or six digits.
_PRINTED_PRECISION = 2e-5
_UP = np.array([0.0, 0.0, 1.0])


def fit_routes(link: Link, *, diffraction: Literal["edge", "mirror"] = "edge") -> ReflectionModel:
    """Fit the reflection model to the routes of `link`.

    Lengths and end directions come from the delays and angles, which tracers print with more
    digits than vertices. With `diffraction="edge"`, a path with one diffraction gets the exact
    length around a vertical or horizontal edge; "mirror" treats it as the paper does.
    """
    if diffraction not in ("edge", "mirror"):
        raise ValueError(f"diffraction must be 'edge' or 'mirror', not {diffraction!r}")
    paths = Polylines.of([link])
    fronts = fit_wavefronts(paths, link.tx, link.rx, link.speed, use_edges=diffraction == "edge")
    return ReflectionModel(fronts, link.gain, link.frequency, link.speed, link.has_phases)


def fit_wavefronts(
    paths: Polylines, tx: np.ndarray, rx: np.ndarray, speed: float, use_edges: bool = True
) -> Wavefronts:
    """The wavefronts of paths whose ends [m] are [paths, 3], or [3] if all share them."""
    turning = (paths.turns != Turn.NONE) & (paths.turns != Turn.STRAIGHT)
    turns = packed(turning, paths.turns)
    points = corners(tx, turns, packed(turning, paths.vertices), rx)
    steps = np.diff(points, axis=1)
    spans, ways = norm(steps), unit(steps)
    # How many legs each one is from the last. The padding behind that has no length, and no turn.
    to_go = turning.sum(axis=1, keepdims=True) - np.arange(spans.shape[1])
    ways[:, 0] = paths.departure
    ways = np.where(to_go[..., None] > 0, ways, -paths.arrival[:, None])
    # The product of the mirrors before each leg.
    turned = np.tile(np.eye(3), (*spans.shape, 1, 1))
    for at, mirrors in enumerate(mirror_between(ways[:, :-1], ways[:, 1:]).swapaxes(0, 1)):
        turned[:, at + 1] = mirrors @ turned[:, at]
    fronts = Wavefronts.mirrors(tx, rx, paths.delay * speed, paths.departure, turned[:, -1].copy())

    collapsed = ((spans == 0) & (to_go > 0))[:, 1:].any(axis=1)
    if collapsed.any():
        fronts.shape[collapsed] = Shape.PLANE
        # Any rotation that joins the two end directions serves a plane wave.
        back, out = look_frame(paths.arrival[collapsed]), look_frame(paths.departure[collapsed])
        fronts.rotation[collapsed] = -back.mT @ out

    diffuse, edges = turns == Turn.DIFFUSE, turns == Turn.EDGE
    scattered = diffuse.any(axis=1)
    if len(rows := np.flatnonzero(scattered & ~collapsed)):
        fronts.shape[rows] = Shape.POINT
        fronts.tx_reach[rows] = _reach(spans[rows], diffuse[rows])
        fronts.rx_reach[rows] = _reach(spans[rows, ::-1], diffuse[rows, ::-1])

    whole = ((spans > 0) | (to_go < 0)).all(axis=1)
    if use_edges and len(rows := np.flatnonzero((edges.sum(axis=1) == 1) & whole & ~scattered)):
        at = edges[rows].argmax(axis=1)
        beside = rows[:, None], at[:, None] + [0, 1]
        scale = np.abs(points[rows]).max(axis=(1, 2))[:, None]
        at_an_end = (beside[1] == 0) | (to_go[beside] == 0)
        blur = _PRINTED_PRECISION * np.where(at_an_end, 1, scale / spans[beside]).sum(axis=1)
        edge = _guess_edges(ways[rows, at], ways[rows, at + 1], blur)
        across = norm(np.cross(edge, ways[rows, at])) > SMALLEST_BEND
        rows, at, edge = rows[across], at[across], edge[across]
        fronts.shape[rows] = Shape.EDGE
        fronts.edge[rows] = apply(turned[rows, at].mT, edge)
        share = _reach(spans[rows], edges[rows]) / spans[rows].sum(axis=1)
        fronts.tx_reach[rows] = fronts.length[rows] * share
        fronts.rx_reach[rows] = fronts.length[rows] - fronts.tx_reach[rows]
    return fronts


def _reach(spans: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The length of the legs `spans` [paths, depth + 1] up to the first marked vertex."""
    return spans.cumsum(axis=1)[np.arange(len(spans)), marked.argmax(axis=1)]


def _guess_edges(incoming: np.ndarray, outgoing: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Vertical or horizontal unit vectors that make equal angles with both directions."""
    turn = outgoing - incoming
    level, upright = np.cross(turn, _UP), _UP + householder(unit(turn)) @ _UP
    return unit(np.where((np.abs(turn[:, 2]) > blur)[:, None], level, upright))
