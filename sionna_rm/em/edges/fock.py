"""Fock's function: what a smooth convex surface adds to a knife edge's wave near its shadow.

For a cylinder of radius a, Fock's scale is m = (ka/2)^⅓, and ξ is m times the angle by which the
path bends into the shadow. The surface enters through q = −jm·Δ, with its impedance Δ.
"""

from functools import cache

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64
from scipy.special import airy, roots_legendre

from ...kernels.backend import take, upload_table
from ...kernels.control import run_loop

# The quadrature holds between these two values of ξ.
LEAST_XI = -3.0
MOST_XI = 8.0
# At MOST_XI, exp(−jξτ) turns 5.7 times along the real leg, and Gauss's rule needs π nodes for each
# turn: 18 in all. Every path over a rib pays for each node.
_NODES_PER_LEG = 20


@cache
def _tabulate() -> Float64[np.ndarray, "nodes 8"]:
    """For each node, four complex numbers: τ, w′/w, and the weighted u/w and u′/w.

    Here w is Fock's w₂ = Bi − j·Ai. On the real axis u is Ai. On the other leg, which comes in from
    the direction exp(−2jπ/3), u is w₁/2j, with w₁ = Bi + j·Ai = 2·exp(jπ/6)·Ai(τ·exp(2jπ/3)).
    """
    nodes, weights = roots_legendre(_NODES_PER_LEG)
    turn = np.exp(2j * np.pi / 3)
    legs = []
    for end, sign, factor, rotation in (
        (4.5 + 0j, 1, 1, 1),
        (11 / turn, -1, -1j * np.exp(1j * np.pi / 6), turn),
    ):
        tau = end * (nodes + 1) / 2
        ai, ai_slope, bi, bi_slope = airy(tau)
        w = bi - 1j * ai
        u, u_slope, *_ = airy(tau * rotation)
        weight = sign * factor * weights * end / 2 / np.sqrt(np.pi) / w
        legs.append([tau, (bi_slope - 1j * ai_slope) / w, weight * u, weight * u_slope * rotation])
    return np.ascontiguousarray(np.hstack(legs).T).view(float)


def evaluate_pekeris(
    xi: mi.Float, reflection: mi.Complex2f, grazing: mi.Float, in_loop: bool
) -> mi.Complex2f:
    """The Fock scattering function p*(ξ, q), which is Pekeris's caret function without its pole.

    p* = 1/√π · ∫ (u′ − q·u) / (w′ − q·w) · exp(−jξτ) dτ

    Args:
        xi: ξ, from LEAST_XI to MOST_XI.
        reflection: The flat surface's coefficient R at some grazing angle ψ, which gives its
            impedance as Δ = sin ψ·(1 − R)/(1 + R).
        grazing: m·sin ψ.
        in_loop: Whether to sum in a loop within the kernel. No gradient flows back through that.
    """
    # q = below / above, kept apart since either is zero on a conductor.
    above = 1 + reflection
    below = (1 - reflection) * mi.Complex2f(0, -grazing)
    columns = [upload_table(mi.Float, column) for column in _tabulate().T]

    def add_node(node: mi.UInt32, total: mi.Complex2f) -> tuple[mi.UInt32, mi.Complex2f]:
        parts = take(columns, node)
        tau, w_slope, u, u_slope = (mi.Complex2f(*parts[k : k + 2]) for k in range(0, 8, 2))
        ratio = (above * u_slope - below * u) / (above * w_slope - below)
        return node + 1, total + ratio * dr.exp(tau * mi.Complex2f(0, -xi))

    count = len(_tabulate())
    state = dr.zeros(mi.UInt32, dr.width(xi)), dr.zeros(mi.Complex2f, dr.width(xi))
    if in_loop:
        return run_loop(state, lambda node, _: node < count, add_node)[1]
    for _ in range(count):
        state = add_node(*state)
    return state[1]
