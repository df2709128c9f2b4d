"""Reflections off faces that are much narrower than their Fresnel zone, such as a window's reveal.

Such a face gives a full reflection, and its two edges give waves that nearly cancel it. Where it
meets another face or edge at an angle, the same would take waves of second order from the corner,
which are left out: see `two_edges._fade_at_corners`. So the rest of that group fades there too.
The true sum of the group is about the product of the two widths, each over its Fresnel zone.
"""

from itertools import pairwise

import drjit as dr
import mitsuba as mi

from ...geometry.images import Unfolded
from ...geometry.wedges import TINY
from ...kernels.backend import take
from ...scene.context import Context

# A face is narrow up to this width in Fresnel's parameter ν, and wide from twice that on.
# Heuristic: a larger one fades groups that carry power, and a smaller one leaves more jumps.
_NARROW = 0.3


def weigh_narrow_faces(context: Context, path: Unfolded, wavelength: mi.Float) -> mi.Float:
    """What is left of each lane's path, from 0 to 1.

    Two steps in a row that lie h apart across the ray leave 1 − narrowness·sin² ψ·exp(−kh²/L).
    ψ is the angle between their strips or edges, and L = s·s′/(s + s′) the distance parameter.
    """
    points = [path.source, *path.vertices, path.target]
    directions = [mi.Vector3f(direction) for direction in path.directions]
    # Unlike a norm, this has a gradient where a path has ended and the segment is empty.
    segments = [
        mi.Float(dr.dot(b - a, x))
        for (a, b), x in zip(pairwise(points), path.directions, strict=True)
    ]
    length = sum(segments)

    narrowness, axes, zones, bends = [], [], [], []
    for k, step in enumerate(path.steps):
        before = sum(segments[: k + 1])
        zone = dr.maximum(wavelength * before * (length - before) / length, TINY)  # λL [m²]
        strip = mi.Vector3f(take(context.geometry.strip, step.triangle))
        along = strip * dr.rsqrt(dr.squared_norm(strip) + TINY)
        # The distance between the strip's two edges, as the ray sees them.
        seen = dr.squared_norm(strip) * dr.square(mi.Float(dr.dot(step.normal, path.directions[k])))
        seen /= dr.squared_norm(dr.cross(along, directions[k])) + 1e-12
        x = dr.clip(dr.sqrt(dr.clip(2 * seen / zone, TINY, 1)) / _NARROW - 1, 0, 1)
        narrowness.append(
            dr.select(step.is_reflection, 1 - x * x * (3 - 2 * x), mi.Float(step.is_edge))
        )
        if path.surfaces.wedge is not None:
            along = dr.select(step.is_edge, mi.Vector3f(path.passages[k].wedge.direction), along)
        axes.append(along)
        zones.append(zone)
        bends.append(
            dr.squared_norm(directions[k + 1] - directions[k]) / 4
        )  # sin² of the grazing angle

    weight = mi.Float(1)
    for k, (first, second) in enumerate(pairwise(path.steps)):
        apart_squared = dr.square(segments[k + 1]) * (bends[k] + bends[k + 1])
        closeness = dr.exp(-2 * dr.two_pi * apart_squared / (zones[k] + zones[k + 1] + 1e-12))
        crossing = dr.squared_norm(dr.cross(axes[k], axes[k + 1]))
        faded = narrowness[k] * narrowness[k + 1] * crossing * closeness
        weight *= dr.select(second.exists & ~(first.is_edge & second.is_edge), 1 - faded, 1.0)
    return weight
