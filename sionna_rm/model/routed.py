"""RM-RT: the reflection model from the vertices that another tracer reports."""

from functools import reduce
from typing import Literal

import numpy as np

from . import checks
from .geometry import householder, look_frame, mirror_between, norm, unit
from .link import Link, Route
from .reflection import ReflectionModel
from .wavefronts import Shape, Wavefronts

DIFFRACTION_CODES = ("D", "d")
FOLIAGE_CODES = ("F", "X")
_STRAIGHT_CODES = ("T", *FOLIAGE_CODES)
_KNOWN_CODES = ("R", "DS", *DIFFRACTION_CODES, *_STRAIGHT_CODES)
# Tracers print five or six digits.
_PRINTED_PRECISION = 2e-5
_SMALLEST_BEND = np.radians(1)
_UP = np.array([0.0, 0.0, 1.0])


def fit_routes(link: Link, *, diffraction: Literal["edge", "mirror"] = "edge") -> ReflectionModel:
    """Fit the reflection model to the routes of `link`.

    Lengths and end directions come from the delays and angles, which tracers print with more
    digits than vertices. With `diffraction="edge"`, a path with one diffraction gets the exact
    length around a vertical or horizontal edge; "mirror" treats it as the paper does.
    """
    if diffraction not in ("edge", "mirror"):
        raise ValueError(f"diffraction must be 'edge' or 'mirror', not {diffraction!r}")
    if link.routes is None and len(link):
        raise ValueError("This link has no routes. Use fit_displaced, which needs none.")
    routes = link.routes or ()
    unknown = sorted({code for route in routes for code in route.interactions} - {*_KNOWN_CODES})
    if unknown:
        checks.warn_inaccurate(
            f"Unknown interactions {unknown} are taken as mirrors where the path bends by more "
            "than 1°, and as passing straight through elsewhere."
        )
    # Any rotation that joins the two end directions serves a path that ends up as a plane wave.
    rotation = -look_frame(link.arrival).mT @ look_frame(link.departure)
    fronts = Wavefronts.mirrors(link.tx, link.rx, link.length, link.departure, rotation)
    for path, route in enumerate(routes):
        _fit_path(link, path, route, fronts, use_edges=diffraction == "edge")
    return ReflectionModel(fronts, link.gain, link.frequency, link.speed, link.has_phases)


def _fit_path(link: Link, path: int, route: Route, fronts: Wavefronts, use_edges: bool) -> None:
    """Fill in row `path` of `fronts`."""
    codes, corners = _corners(link, route)
    steps = np.diff(corners, axis=0)
    spans, ways = norm(steps), unit(steps)
    ways[0], ways[-1] = link.departure[path], -link.arrival[path]
    if (spans[1:-1] == 0).any():
        fronts.shape[path] = Shape.PLANE
        return
    mirrors = mirror_between(ways[:-1], ways[1:])
    fronts.rotation[path] = _product(mirrors)

    diffuse = [index for index, code in enumerate(codes) if code == "DS"]
    edges = [index for index, code in enumerate(codes) if code in DIFFRACTION_CODES]
    if diffuse:
        fronts.shape[path] = Shape.POINT
        fronts.tx_reach[path] = spans[: diffuse[0] + 1].sum()
        fronts.rx_reach[path] = spans[diffuse[-1] + 1 :].sum()
    elif use_edges and len(edges) == 1 and spans.all():
        at = edges[0]
        blur = _PRINTED_PRECISION * np.abs(corners).max() / spans
        blur[[0, -1]] = _PRINTED_PRECISION
        edge = _guess_edge(ways[at], ways[at + 1], blur[at] + blur[at + 1])
        if norm(np.cross(edge, ways[at])) > _SMALLEST_BEND:
            fronts.shape[path] = Shape.EDGE
            fronts.edge[path] = _product(mirrors[:at]).T @ edge
            fronts.tx_reach[path] = fronts.length[path] * spans[: at + 1].sum() / spans.sum()
            fronts.rx_reach[path] = fronts.length[path] - fronts.tx_reach[path]


def _corners(link: Link, route: Route) -> tuple[list[str], np.ndarray]:
    """The codes of the vertices where the path turns, and those vertices with both ends."""
    points = np.vstack([link.tx, route.vertices, link.rx])
    bends = norm(np.diff(unit(np.diff(points, axis=0)), axis=0)) > _SMALLEST_BEND
    turning = [
        index
        for index, code in enumerate(route.interactions)
        if code not in _STRAIGHT_CODES and (code in _KNOWN_CODES or bends[index])
    ]
    corners = np.vstack([link.tx, route.vertices[turning], link.rx])
    return [route.interactions[index] for index in turning], corners


def _product(mirrors: np.ndarray) -> np.ndarray:
    return reduce(lambda earlier, later: later @ earlier, mirrors, np.eye(3))


def _guess_edge(incoming: np.ndarray, outgoing: np.ndarray, blur: float) -> np.ndarray:
    """A vertical or horizontal unit vector that makes equal angles with both directions."""
    turn = outgoing - incoming
    if abs(turn[2]) > blur:
        return unit(np.cross(turn, _UP))
    normal = unit(turn)
    return unit(_UP + householder(normal) @ _UP)
