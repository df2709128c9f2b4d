"""Fock's currents: how those of physical optics go on smoothly into the shadow of a convex surface.

For the radius a along the ray, m = (ka/2)^⅓, and ξ is m times the angle into the shadow. The field
on a surface with the impedance Δ is (Fock, 1946)

    V(ξ, q) = 1/√π · ∫ exp(−jξτ) / (w′(τ) − q·w(τ)) dτ,    q = −jm·Δ,    w = √π·(Bi − j·Ai).
"""

from functools import cache

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64
from scipy.special import airy, roots_legendre

from ...kernels.backend import take, upload_table
from ...kernels.control import run_loop
from ..slab import compute_air_phasor

# Between the first two values of ξ, physical optics gives way to Fock's currents, which differ from
# it by 3% there. Between the last two they fade out, from 5% of those in the light.
LIT_XI = -2.4, -1.6
DARK_XI = 3.5, 4.5
_NODES_PER_LEG = 24
_LEGS = 6.5, 17 * np.exp(-2j * np.pi / 3)  # The ends of the contour, where the integrand is 1e-4.


@cache
def _tabulate() -> Float64[np.ndarray, "nodes 6"]:
    """For each node, three complex numbers: τ, w′/w, and its weight over w."""
    nodes, weights = roots_legendre(_NODES_PER_LEG)
    legs = []
    for end, sign in zip(_LEGS, (1, -1), strict=True):
        tau = end * (nodes + 1) / 2 + 0j
        ai, ai_slope, bi, bi_slope = airy(tau)
        w = bi - 1j * ai
        legs.append([tau, (bi_slope - 1j * ai_slope) / w, sign * weights * end / 2 / np.pi / w])
    return np.ascontiguousarray(np.hstack(legs).T).view(float)


def compute_penumbra_factors(
    xi: mi.Float, steepness: mi.Float, reflections: list[mi.Complex2f], active: mi.Bool
) -> list[mi.Complex2f]:
    """V / (1 + R) for each of the `reflections` R, or 1 where not `active`.

    R is the flat surface's at some grazing angle ψ, and `steepness` is m·sin ψ. Then
    Δ = sin ψ·(1 − R)/(1 + R). In the shadow, the phase of the way along the arc is left out.
    """
    near = dr.clip(xi, LIT_XI[0], DARK_XI[1])
    columns = [upload_table(mi.Float, column) for column in _tabulate().T]
    fractions = [(1 + r, (1 - r) * mi.Complex2f(0, -steepness)) for r in reflections]

    def add_node(node: mi.UInt32, totals: list[mi.Complex2f]) -> tuple:
        parts = take(columns, node)
        tau, w_slope, weight = (mi.Complex2f(*parts[k : k + 2]) for k in (0, 2, 4))
        term = weight * dr.exp(tau * mi.Complex2f(0, -near))
        terms = (term / (above * w_slope - below) for above, below in fractions)
        return node + 1, [total + x for total, x in zip(totals, terms, strict=True)]

    count = len(_tabulate())
    first = dr.select(active & (xi > LIT_XI[0]), mi.UInt32(0), count)
    zeros = [dr.zeros(mi.Complex2f, dr.width(xi)) for _ in reflections]
    _, totals = run_loop((first, zeros), lambda node, _: node < count, add_node)
    lag = compute_air_phasor(-(dr.minimum(near, 0) ** 3) / 3)
    share = dr.select(active, measure_rise(xi, *LIT_XI), 0.0)
    fade = 1 - measure_rise(xi, *DARK_XI)
    return [total * lag * (share * fade) + (1 - share) for total in totals]


def measure_rise(x: mi.Float, start: float, end: float) -> mi.Float:
    """From 0 at `start` to 1 at `end`, with two continuous derivatives. NumPy's arrays work too."""
    t = (abs(x - start) - abs(x - end)) / (2 * (end - start)) + 0.5
    return t * t * t * (10 + t * (6 * t - 15))
