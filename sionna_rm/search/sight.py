"""Which scattering points a device sees: a receiver a ray's last, a transmitter its first."""

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int, UInt32
from sionna.rt.utils import spawn_ray_to

from ..channel.routed import PathBatch
from ..geometry.box_trees import Points
from ..geometry.segments import Vector
from ..kernels.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    reduce_at,
    take,
    upload_table,
)
from ..optics.steps import NO_STEP, Interaction, Step, close_gaps
from ..scene.context import Context
from ..visibility.paths import Visibility, trace_visibility
from ..visibility.walls import compute_ray_offset
from .scatterers import Scatterers, find_scatterers


@dataclass(frozen=True)
class Legs:
    """For each scatterer, the way between one of its diffuse vertices and a device."""

    spot: Vector  # m, just above the rough surface
    normal: Vector  # Of that surface.
    route: list[mi.UInt32]  # The mirrors on the way.
    kinds: mi.UInt32  # A hash of the kinds of all steps on it.
    walls: mi.UInt32  # How many it passes through.

    @classmethod
    def to_receivers(cls, context: Context, scatterers: Scatterers) -> Self:
        last = scatterers.last_spot
        is_on_leg = np.arange(scatterers.steps.shape[1]) > last[:, None]
        return cls._upload(context, scatterers, last, close_gaps(scatterers.steps * is_on_leg))

    @classmethod
    def to_transmitters(cls, context: Context, scatterers: Scatterers) -> Self:
        first = scatterers.first_spot
        is_on_leg = np.arange(scatterers.steps.shape[1]) < first[:, None]
        backwards = (scatterers.steps * is_on_leg)[:, ::-1]
        return cls._upload(context, scatterers, first, close_gaps(backwards))

    @classmethod
    def _upload(
        cls,
        context: Context,
        scatterers: Scatterers,
        depth: Int[np.ndarray, " rays"],
        codes: UInt32[np.ndarray, "rays depth"],
    ) -> Self:
        rows = np.arange(len(scatterers))
        point = upload_table(Vector, scatterers.points[rows, depth])
        normal = upload_table(Vector, scatterers.normals[rows, depth])
        steps = Step.unpack(codes)
        mirror = context.snapshot.meshes.mirrors.mirror[steps.triangle]
        route = close_gaps(Step(Interaction.REFLECTION, mirror).code * steps.is_reflection)
        return cls(
            point + normal * compute_ray_offset(point),
            normal,
            [upload_table(mi.UInt32, column) for column in route.T],
            upload_table(mi.UInt32, _hash_kinds(list(codes.T))),
            upload_table(mi.UInt32, steps.is_refraction.sum(axis=1)),
        )

    def reach(self, context: Context, point: Vector, neighbours: int) -> Visibility:
        """Whether each lane's leg leads to its `point` [m]. Runs of `neighbours` have one leg."""
        paths = PathBatch(self.route, mi.UInt32(0), self.spot, point)
        found = trace_visibility(context, paths, neighbours, shortest=0.0, walls=self.walls)
        # From behind, the rough surface itself could pass for one of the leg's walls.
        is_in_front = dr.dot(paths.unfold(context.geometry).directions[0], self.normal) > 0
        is_same = _hash_kinds(found.steps) == self.kinds
        return replace(found, valid=found.valid & is_in_front & is_same)


def _hash_kinds(codes: list) -> mi.UInt32:
    state = codes[0] * 0
    for code in codes:
        state = state * 5 + Step.unpack(code).kind
    return state


def choose_onward_rays(
    context: Context, scatterers: Scatterers, receivers: Points
) -> Int[np.ndarray, "2 pairs"]:
    """The receiver and the scatterer of each path that goes on from its last diffuse vertex.

    As in Sionna, a receiver gets one ray for each sequence of mirrors: the first whose end it sees.
    """
    rows = np.flatnonzero(scatterers.key)
    chosen = [np.zeros((2, 0), np.int64)]
    if not len(rows):
        return chosen[0]
    keys, group = np.unique(scatterers.key[rows], return_inverse=True)
    end = (scatterers.steps[rows] != NO_STEP).sum(axis=1) - 1
    points = upload_table(mi.Point3f, scatterers.points[rows, end])
    normals = upload_table(mi.Normal3f, scatterers.normals[rows, end])
    for batch in make_slices(len(receivers), context.options.lanes // len(rows)):
        count = batch.stop - batch.start
        receiver, row = make_lanes(count, len(rows))
        target = take(upload_table(mi.Point3f, receivers[batch]), receiver)
        is_hidden = context.snapshot.mi_scene.ray_test(
            spawn_ray_to(take(points, row), target, take(normals, row))
        )
        first = dr.full(mi.UInt32, len(rows), count * len(keys) + 1)
        slot = multiply_index(receiver, len(keys)) + look_up(group, row)
        reduce_at(first, row, slot, ~is_hidden, operation=dr.ReduceOp.Min)
        table = download(first, count * len(keys)).reshape(count, -1)
        seeing, _ = np.nonzero(table < len(rows))
        chosen.append(np.stack([seeing + batch.start, rows[table[table < len(rows)]]]))
    return np.hstack(chosen)


def _drop_repeats(context: Context, scatterers: Scatterers, anchors: list[Points]) -> Scatterers:
    """Without those that an earlier anchor sees too, whose own rays stand for that surface."""
    outer = np.flatnonzero(scatterers.anchor > 0)
    most = max(map(len, anchors))
    points = upload_table(Vector, np.vstack([np.resize(each, (most, 3)) for each in anchors]))
    is_repeat = np.zeros(len(scatterers), bool)
    # The centre sees nearly all, which leaves few for the others.
    for first, count in ((0, 1), (1, most - 2)):
        outer = outer[~is_repeat[outer] & (scatterers.anchor[outer] > first)]
        for batch in make_slices(len(outer), context.options.lanes // max(1, count)):
            own = scatterers[outer[batch]]
            row, anchor = make_lanes(len(own), count)
            anchor += dr.opaque(mi.UInt32, first)
            point = take(points, look_up(own.transmitter * most, row) + anchor)
            seen = take(Legs.to_transmitters(context, own), row).reach(context, point, count).valid
            seen &= anchor < look_up(own.anchor, row)
            is_repeat[outer[batch]] = (
                download(seen, len(own) * count).reshape(-1, count).any(axis=1)
            )
    return scatterers[~is_repeat]


def launch_scatterers(context: Context, anchors: list[Points]) -> Scatterers:
    """The scattering points that rays from each transmitter's `anchors` [m] find, each once."""
    if not anchors:
        return Scatterers.make_empty(context.options.depth)
    scatterers = find_scatterers(context, anchors)
    if not len(scatterers):
        return scatterers
    return _drop_repeats(make_diffuse_context(context), scatterers, anchors)


def make_diffuse_context(context: Context) -> Context:
    """No diffuse path has an edge, and a leg without steps is no line of sight."""
    return context.replace(context.options.replace(diffraction=False, los=True))
