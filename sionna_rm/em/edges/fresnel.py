"""The generalised Fresnel integral, which joins the waves of corners and of two edges to the rest.

    G(a, b) = exp(jb²) · ∫ exp(−jt²) / (t² + a²) dt, from b ≥ 0 to ∞  (Clemmow and Senior, 1953)

a² and b² are phases [rad]: that by which an edge's path is longer than the ray that it cuts off,
and that by which a corner's path is longer than the edge's. G(a, 0) is Kouyoumjian and Pathak's
transition function, as F(a²) = 2a²·G(a, 0)·exp(jπ/4)/√π.
"""

from functools import cache

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex128, Float64

from ...kernels.backend import upload_table

_Grid = Float64[np.ndarray, "..."]

# With r² = a² + b², the product G·r·(r + 1)·(b + 1) is smooth on the unit square of
# p = r/(r + 1) and q = b/(b + 1)/p. A table of so many points to a side gives it to 1e-4.
_TABLE_SIDE = 129
_LEAST_R = 1e-18  # Keeps q finite at r = 0. Its square is still a normal float32.


def _integrate(a: _Grid, b: _Grid) -> Complex128[np.ndarray, "..."]:
    """G(a, b) by the trapezoid rule in log u, along the path t = b + u·exp(−jπ/4)."""
    step = 0.35
    scale = np.minimum(np.hypot(a, b), 1 / (1 + b))[..., None]
    u = scale * np.exp(np.arange(-12, 12, step))
    offset = u * np.exp(-0.25j * np.pi)
    t = b[..., None] + offset
    phase = offset * (t + b[..., None])
    return step * (offset * np.exp(-1j * phase) / (t**2 + a[..., None] ** 2)).sum(axis=-1)


@cache
def _tabulate() -> Float64[np.ndarray, "entries 2"]:
    """The real and the imaginary part of that product, flat over [p, q]."""
    p, q = np.meshgrid(*[np.linspace(0, 1, _TABLE_SIDE)] * 2, indexing="ij")
    # At p = 0 and 1 the product is only a limit, so it is taken just inside.
    p = np.clip(p, 2e-5, 1 - 1e-6)
    r = p / (1 - p)
    b = p * q / (1 - p * q)
    values = _integrate(np.sqrt(np.maximum(r**2 - b**2, 0)), b) * r * (r + 1) * (b + 1)
    return np.column_stack([values.real.ravel(), values.imag.ravel()])


class GeneralisedFresnel:
    """The integral within one kernel, which reads one table however often it is called."""

    def __init__(self) -> None:
        self._table = upload_table(mi.Float, _tabulate().ravel())

    def __call__(self, r: mi.Float, b: mi.Float) -> mi.Array2f:
        """r·G(a, b) as (real, imaginary), for r = √(a² + b²). Unlike G, it is finite at r = 0."""
        r = dr.maximum(r, _LEAST_R)
        p = r / (r + 1)
        q = b / ((b + 1) * p)
        # Bilinear interpolation. The limits keep all four points within the table, even for NaN.
        down, across = (dr.minimum(x * (_TABLE_SIDE - 1), _TABLE_SIDE - 1.001) for x in (p, q))
        row = mi.UInt32(dr.detach(down))
        column = mi.UInt32(dr.detach(across))
        first = dr.minimum(row * _TABLE_SIDE + column, _TABLE_SIDE * (_TABLE_SIDE - 1) - 2)
        near = [
            dr.gather(mi.Array2f, self._table, first + k)
            for k in (0, 1, _TABLE_SIDE, _TABLE_SIDE + 1)
        ]
        upper = dr.lerp(near[0], near[1], across - mi.Float(column))
        lower = dr.lerp(near[2], near[3], across - mi.Float(column))
        return dr.lerp(upper, lower, down - mi.Float(row)) / ((r + 1) * (b + 1))
