"""A path's walls under walls="physical". docs/walls.md gives the rules and their reasons.

A wall with two faces is one slab, whose R and T hold all its inner echoes. So of the two faces that
a path passes, one carries the slab's T and the other nothing, and no path reflects within it.
"""

from dataclasses import dataclass
from itertools import pairwise

import drjit as dr
import mitsuba as mi

from ..geometry.images import Surface, Unfolded
from ..geometry.thick_walls import PARALLEL_SKINS, REACH
from ..kernels.backend import look_up, take
from ..scene.context import Context
from .slab import rank_face


@dataclass
class Layer:
    """What stands behind the face of one step."""

    thickness: mi.Float  # m
    is_spent: mi.Bool  # Whether the wall's other face has its T.
    is_echo: mi.Bool  # Whether the step reflects within a wall.


def look_up_thickness(context: Context, triangle: mi.UInt32, own: mi.Float) -> mi.Float:
    """The drawn depth [m] of the wall behind `triangle`, or else its material's `own` thickness."""
    if (backing := context.geometry.backing) is None:
        return own
    depth = take(backing.depth, triangle)
    return dr.select(depth > 0, depth, own)


def list_layers(context: Context, path: Unfolded) -> list[Layer]:
    """One for each of the path's steps."""
    materials = context.snapshot.materials
    owns = []
    layers = []
    for step in path.steps:
        material = look_up(materials.of_shape, take(context.geometry.owner, step.triangle))
        owns.append(materials.look_up("_d", material))
        thickness = look_up_thickness(context, step.triangle, owns[-1])
        layers.append(Layer(thickness, mi.Bool(False), mi.Bool(False)))
    if context.geometry.backing is None:
        return layers

    for k, (before, after) in enumerate(pairwise(path.steps)):
        direction = path.directions[k + 1]
        reach = REACH * dr.detach(owns[k])
        first = _measure_face(context, before, path.vertices[k + 1], direction, reach)
        second = _measure_face(context, after, path.vertices[k], -direction, reach)
        is_within = (first.kind == second.kind) & (first.holds_segment | second.holds_segment)
        is_within &= before.exists & after.exists & ~before.is_edge & ~after.is_edge

        passes = is_within & before.is_refraction & after.is_refraction
        is_parallel = dr.square(dr.dot(before.normal, after.normal)) >= 1 - PARALLEL_SKINS**2
        is_first_thinner = first.rank <= second.rank
        for layer, carries in ((layers[k], is_first_thinner), (layers[k + 1], ~is_first_thinner)):
            layer.thickness = dr.select(passes & is_parallel, first.gap, layer.thickness)
            layer.is_spent |= passes & ~carries
        layers[k].is_echo |= is_within & (before.is_refraction != after.is_refraction)
    return layers


@dataclass(frozen=True)
class _Face:
    """A face as one end of a segment."""

    kind: mi.UInt32  # Of its material.
    gap: mi.Float  # m, from its plane to the segment's other end
    holds_segment: mi.Bool  # Whether the segment runs within its wall.
    rank: mi.Float  # See `rank_face`.


def _measure_face(
    context: Context, step: Surface, other_end: mi.Array3f64, away: mi.Array3f64, reach: mi.Float
) -> _Face:
    backing = take(context.geometry.backing, step.triangle)
    cosine = mi.Float(dr.dot(away, step.normal))
    gap = mi.Float(dr.abs(step.measure_height(other_end)))
    holds_segment = (backing.inward * cosine > 0) & (gap <= reach)
    rank = rank_face(dr.select(holds_segment, backing.depth, dr.inf), dr.abs(cosine))
    return _Face(backing.kind, gap, holds_segment, rank)
