"""RM-RT: the reflection model from the vertices that another tracer reports."""

from typing import Literal

import numpy as np
from jaxtyping import Float64

from .geometry import Scalars, Vectors, apply, householder, look_frame, mirror_between, norm, unit
from .link import Link
from .polylines import SMALLEST_BEND, Ends, Polylines, SlotMask, Turn, add_ends, move_to_front
from .reflection import ReflectionModel
from .wavefronts import Shape, Wavefronts

# Tracers print five or six digits.
_PRINTED_PRECISION = 2e-5
_UP = np.array([0.0, 0.0, 1.0])


def fit_routes(link: Link, *, diffraction: Literal["edge", "mirror"] = "edge") -> ReflectionModel:
    """Fit the reflection model to the routes of a link (RM-RT).

    Each bend of a route gives a mirror, and their product is the U of the paper's equation dnlosUg.
    Lengths and end directions come from the delays and angles, which tracers print with more
    digits than vertices. Diffuse vertices stay put when the ends move.

    Args:
        link: The paths of the reference pair, with their `routes`.
        diffraction: With "edge", a path with one diffraction gets the exact length around a
            vertical or horizontal edge. "mirror" treats it as a reflection, as the paper does.

    Returns:
        The model of the paths of `link`, in their order. A path with two successive vertices at one
        point becomes a plane wave, and `fallback_power` says how much power did.

    Raises:
        ValueError: If the link has paths but no routes. `fit_displaced` needs none.
    """
    if diffraction not in ("edge", "mirror"):
        raise ValueError(f"diffraction must be 'edge' or 'mirror', not {diffraction!r}")
    paths = Polylines.from_links([link])
    fronts = fit_wavefronts(paths, link.tx, link.rx, link.speed, use_edges=diffraction == "edge")
    return ReflectionModel(fronts, link.gain, link.frequency, link.speed, link.has_phases)


def fit_wavefronts(
    paths: Polylines, tx: Ends, rx: Ends, speed: float, use_edges: bool = True
) -> Wavefronts:
    """Return the wavefronts of paths between `tx` and `rx` [m], at the tracer's `speed` [m/s].

    With v_k the direction of leg k (the paper's equation dir_vec), the mirror V_k turns v_k into
    v_k+1 (norm_vec and Vkck), and U_k = V_k···V_1 (Uprod). The last U_k is the path's U.
    """
    bends = (paths.turns != Turn.NONE) & (paths.turns != Turn.STRAIGHT)
    turns = move_to_front(bends, paths.turns)
    points = add_ends(tx, turns, move_to_front(bends, paths.vertices), rx)
    legs = np.diff(points, axis=1)
    lengths = norm(legs)
    # How many legs follow each one. The padding behind the last has no length, and no turn.
    legs_after = bends.sum(axis=1, keepdims=True) - np.arange(lengths.shape[1])
    v = unit(legs)
    v[:, 0] = paths.departure
    v = np.where(legs_after[..., None] > 0, v, -paths.arrival[:, None])
    U = np.tile(np.eye(3), (*lengths.shape, 1, 1))
    for k, V in enumerate(mirror_between(v[:, :-1], v[:, 1:]).swapaxes(0, 1)):
        U[:, k + 1] = V @ U[:, k]
    fronts = Wavefronts.mirrors(tx, rx, paths.delay * speed, paths.departure, U[:, -1].copy())

    # An inner leg of no length has no direction, so the mirrors at its ends are unknown.
    collapsed = ((lengths == 0) & (legs_after > 0))[:, 1:].any(axis=1)
    if collapsed.any():
        fronts.shape[collapsed] = Shape.PLANE
        # Any rotation that joins the two end directions serves a plane wave.
        rx_frame = look_frame(paths.arrival[collapsed])
        fronts.rotation[collapsed] = -rx_frame.mT @ look_frame(paths.departure[collapsed])

    is_diffuse = turns == Turn.DIFFUSE
    scattered = is_diffuse.any(axis=1)
    rows = np.flatnonzero(scattered & ~collapsed)
    if len(rows):
        fronts.shape[rows] = Shape.POINT
        fronts.tx_reach[rows] = _sum_legs(lengths[rows], until=is_diffuse[rows])
        fronts.rx_reach[rows] = _sum_legs(lengths[rows, ::-1], until=is_diffuse[rows, ::-1])

    is_edge = turns == Turn.EDGE
    has_all_legs = ((lengths > 0) | (legs_after < 0)).all(axis=1)
    rows = np.flatnonzero((is_edge.sum(axis=1) == 1) & has_all_legs & ~scattered)
    if use_edges and len(rows):
        # The edge lies between the legs k and k + 1. Rounding blurs a leg's direction more if that
        # comes from its vertices, and not from the angles at an end.
        ks = is_edge[rows].argmax(axis=1)
        both_legs = ks[:, None] + [0, 1]
        at_an_end = (both_legs == 0) | (legs_after[rows[:, None], both_legs] == 0)
        scale = np.abs(points[rows]).max(axis=(1, 2))[:, None] / lengths[rows[:, None], both_legs]
        rounding = _PRINTED_PRECISION * np.where(at_an_end, 1, scale).sum(axis=1)
        edge = _guess_edges(v[rows, ks], v[rows, ks + 1], rounding)
        crosses = norm(np.cross(edge, v[rows, ks])) > SMALLEST_BEND
        rows = rows[crosses]
        fronts.shape[rows] = Shape.EDGE
        fronts.edge[rows] = apply(U[rows, ks[crosses]].mT, edge[crosses])
        share = _sum_legs(lengths[rows], until=is_edge[rows]) / lengths[rows].sum(axis=1)
        fronts.tx_reach[rows] = fronts.length[rows] * share
        fronts.rx_reach[rows] = fronts.length[rows] - fronts.tx_reach[rows]
    return fronts


def _sum_legs(lengths: Float64[np.ndarray, "paths legs"], until: SlotMask) -> Scalars:
    """Add up each path's legs as far as the first vertex that `until` marks."""
    return lengths.cumsum(axis=1)[np.arange(len(lengths)), until.argmax(axis=1)]


def _guess_edges(incoming: Vectors, outgoing: Vectors, rounding: Scalars) -> Vectors:
    """Return unit vectors that make equal angles with both directions, as Keller's law demands.

    The edge is vertical if the ray keeps its slope within `rounding`, and horizontal otherwise.
    """
    change = outgoing - incoming
    horizontal = np.cross(change, _UP)
    vertical = _UP + householder(unit(change)) @ _UP
    return unit(np.where((np.abs(change[:, 2]) > rounding)[:, None], horizontal, vertical))
