"""Points and segments on the device, and the space around a segment."""

from dataclasses import dataclass
from typing import TypeAlias

import drjit as dr
import mitsuba as mi

from .wedges import TINY

# Points and directions are float64 wherever a path's length depends on them.
Vector: TypeAlias = mi.Array3f64


@dataclass(frozen=True)
class Capsule:
    """The points within `radius` [m] of the segment from `start` to `end`."""

    start: Vector | mi.Array3f
    end: Vector | mi.Array3f
    radius: mi.Float64 | mi.Float

    def meets_box(self, low: Vector | mi.Array3f, high: Vector | mi.Array3f) -> mi.Bool:
        """False only if it does not: the slab test of the segment, on a box wider by `radius`."""
        span = self.end - self.start
        rate = type(span)(1) / dr.select(span == 0, TINY, span)
        shares = (low - self.radius - self.start) * rate, (high + self.radius - self.start) * rate
        enters = dr.maximum(dr.max(dr.minimum(*shares)), 0)
        return enters <= dr.minimum(dr.min(dr.maximum(*shares)), 1)


def find_closest_points(
    a: Vector, b: Vector, c: Vector, d: Vector
) -> tuple[mi.Float64, mi.Float64]:
    """Where the segment from `a` to `b` is closest to that from `c` to `d`: s, and the distance.

    With u = b − a, v = d − c and w = a − c, it is the least |w + s·u − t·v| for s and t in [0, 1].
    The lines' closest approach gives s. Then t and s are each made best for the other, and clipped.
    """
    u = b - a
    v = d - c
    w = a - c
    uu = dr.squared_norm(u) + TINY
    vv = dr.squared_norm(v) + TINY
    uv = dr.dot(u, v)
    s = dr.clip((uv * dr.dot(v, w) - dr.dot(u, w) * vv) / dr.maximum(uu * vv - uv * uv, TINY), 0, 1)
    t = dr.clip((uv * s + dr.dot(v, w)) / vv, 0, 1)
    s = dr.clip((uv * t - dr.dot(u, w)) / uu, 0, 1)
    return s, dr.norm(w + u * s - v * t)
