"""Which scattering points an element sees: a receiver a ray's last, a transmitter its first."""

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, Int, UInt32
from sionna.rt.utils import spawn_ray_to

from ...channel.routed import PathBatch
from ...channel.terminals import Terminals
from ...em.fields import compute_antenna_fields
from ...geometry.box_trees import Points
from ...geometry.images import Unfolded
from ...geometry.segments import Vector
from ...kernels.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_table,
)
from ...optics.steps import NO_STEP, Interaction, Step, close_gaps
from ...scene.context import Context
from ...search.scatterers import Scatterers
from ...visibility.paths import Visibility, trace_visibility
from ...visibility.walls import compute_ray_offset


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
        dr.scatter_reduce(dr.ReduceOp.Min, first, row, slot, ~is_hidden)
        table = download(first, count * len(keys)).reshape(count, -1)
        seeing, _ = np.nonzero(table < len(rows))
        chosen.append(np.stack([seeing + batch.start, rows[table[table < len(rows)]]]))
    return np.hstack(chosen)


def drop_repeats(context: Context, scatterers: Scatterers, anchors: list[Points]) -> Scatterers:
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


def weigh_transmit_elements(
    context: Context, scatterers: Scatterers, tx: Terminals
) -> Float32[np.ndarray, "rays elements 2"]:
    """How each element lights each first diffuse vertex, against the anchor that found it.

    A patch of surface takes the power F·cos θ / r² from an element of pattern F that sees it.

    Returns:
        The ratio w of the amplitudes, and w × how much longer [m] the element's way is.
    """
    weights = np.empty((len(scatterers), tx.elements, 2), np.float32)
    for batch in make_slices(len(scatterers), context.options.lanes // tx.elements):
        own = scatterers[batch]
        row, element = make_lanes(len(own), tx.elements)
        legs = take(Legs.to_transmitters(context, own), row)
        device = look_up(own.transmitter, row)
        point = tx.locate_element(device, element)
        seen = legs.reach(context, point, tx.elements).valid
        power, length = _measure_incidence(context, legs, tx, device, point)
        anchor = take(upload_table(Vector, own.source), row)
        usual_power, usual_length = _measure_incidence(context, legs, tx, device, anchor)
        ratio = dr.select(seen & (usual_power > 0), dr.sqrt(power / usual_power), 0.0)
        both = [mi.Float(ratio), mi.Float(dr.select(ratio > 0, ratio * (length - usual_length), 0))]
        weights[batch] = download(both, len(own) * tx.elements).reshape(len(own), -1, 2)
    return weights


def _measure_incidence(
    context: Context, legs: Legs, tx: Terminals, device: mi.UInt32, point: Vector
) -> tuple[mi.Float64, mi.Float64]:
    """F·cos θ / r² [1/m²] from `point` along each leg, and r [m]."""
    path = Unfolded(context.geometry.look_up(legs.route), legs.spot, point)
    departure = -mi.Vector3f(path.directions[-1])
    fields = compute_antenna_fields(context.snapshot.patterns("tx"), tx.get_pose(device), departure)
    cosine = dr.maximum(dr.dot(path.directions[0], legs.normal), 0)
    return sum(field.power for field in fields) * cosine / dr.square(path.length), path.length
