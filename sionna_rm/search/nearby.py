"""The edges near a path, found in the scene's geometry and not by rays.

An edge that lengthens a path by Δ diffracts about λ/(8π²·Δ) of its power, which is the knife edge's
law far from the shadow's boundary. So the edges that matter lie in an ellipsoid around the path.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float64, Int, UInt32

from ..channel.routed import PathBatch
from ..geometry.full_edges import NO_BODY
from ..geometry.segments import Capsule, Vector, find_closest_points
from ..geometry.wedges import TINY
from ..kernels.backend import download, take, upload_table
from ..kernels.control import select_lanes
from ..optics.steps import NO_STEP, Interaction, Step
from ..scene.context import Context

Codes = UInt32[np.ndarray, "paths depth"]
Values = Float64[np.ndarray, " paths"]
Radii = tuple[float, float]  # m, around the source and around the target

ON_THE_BOUNDARY = 0.25  # The share of the power that an edge diffracts there.


def estimate_share(detour: Values, wavelength: float) -> Values:
    """About the share of a path's power that an edge diffracts, from its `detour` Δ [m]."""
    return np.minimum(wavelength / (8 * np.pi**2 * (detour + TINY)), ON_THE_BOUNDARY)


def bound_detour(share: Values, wavelength: float) -> Values:
    """The longest detour [m] with which an edge diffracts this `share`; negative if none does."""
    return np.where(share <= ON_THE_BOUNDARY, wavelength / (8 * np.pi**2 * (share + TINY)), -1.0)


@dataclass(frozen=True)
class _Segment:
    """A stretch of the straight line between the images of a path's two ends."""

    start: Vector  # m
    end: Vector
    shares: mi.Array2f64  # How far along the whole line it begins and ends, from 0 to 1.
    length: mi.Float64  # m, of the whole line
    radii: mi.Array2f64  # m, of the whole line's two ends
    detour: mi.Float64  # m, the longest that is wanted. It is negative if there is no such segment.

    @property
    def capsule(self) -> Capsule:
        """One that holds the ellipsoid's part, whose radius is √(2Δ·d·t·(1 − t) + Δ²) or less."""
        t = dr.clip(0.5, *self.shares)
        bulge = dr.safe_sqrt(self.detour * (2 * self.length * t * (1 - t) + self.detour))
        radius = dr.maximum(*(dr.lerp(*self.radii, share) for share in self.shares))
        return Capsule(self.start, self.end, radius + bulge)

    def measure_detour(self, first: Vector, last: Vector) -> mi.Float64:
        """About the least detour [m] of the balls' paths over the edge between two points."""
        along, distance = find_closest_points(self.start, self.end, first, last)
        t = dr.lerp(*self.shares, along)
        gap = dr.maximum(distance - dr.lerp(*self.radii, t), 0)
        legs = [dr.sqrt(dr.square(self.length * share) + dr.square(gap)) for share in (t, 1 - t)]
        return sum(legs) - self.length


def find_nearby_edges(
    context: Context,
    paths: PathBatch,
    radii: Radii,
    detours: Values,
    ribs_only: bool = False,
) -> Iterator[tuple[Int[np.ndarray, " rows"], Codes, Values]]:
    """All edges that lengthen each of `paths` by at most its `detours` [m], in their order.

    The `paths` have mirrors alone, and may be obstructed. Their ends may move by the `radii`.

    Yields:
        For each such edge: the path, its steps with that edge added, and the detour [m].
    """
    tree = context.full_edges.rib_tree if ribs_only else context.snapshot.mended.edge_tree

    steps = download(paths.steps, len(detours))
    path, place = np.nonzero(np.pad(steps != NO_STEP, [(0, 0), (1, 0)], constant_values=True))
    segments = _make_segments(context, paths, radii, detours, path, place)

    def meets(row: mi.UInt32, low: Vector, high: Vector) -> mi.Bool:
        return take(segments, row).capsule.meets_box(low, high)

    for row, edge in tree.search(len(path), meets, context.options.lanes):
        wedge = take(context.geometry.wedges, edge)
        segment = take(segments, row)
        detour = segment.measure_detour(wedge.origin, wedge.locate(wedge.length))
        if near := select_lanes([row, edge, detour], detour <= segment.detour):
            dr.eval(near)
            row, edge, detour = (download(column, dr.width(near[0])) for column in near)
            yield path[row], _add_edge(context, steps[path[row]], place[row], edge), detour


def _make_segments(
    context: Context,
    paths: PathBatch,
    radii: Radii,
    detours: Values,
    path: Int[np.ndarray, " segments"],
    place: Int[np.ndarray, " segments"],
) -> _Segment:
    """A table of the segments of each `path` that lead to its step at `place`."""
    count = len(detours)
    dr.make_opaque(paths)
    unfolded = paths.unfold(context.geometry)
    bounds = [mi.Float64(0), *unfolded.shares, mi.Float64(1)]
    dr.schedule(unfolded.starts, unfolded.ends, bounds)
    starts, ends = (download(x, count).mT for x in (unfolded.starts, unfolded.ends))
    shares = np.maximum.accumulate(np.clip(np.nan_to_num(download(bounds, count)), 0, 1), 1)
    span = (ends - starts)[path, place]
    limits = np.column_stack([shares[path, place], shares[path, place + 1]])
    return _Segment(
        start=upload_table(Vector, starts[path, place] + span * limits[:, :1]),
        end=upload_table(Vector, starts[path, place] + span * limits[:, 1:]),
        shares=upload_table(mi.Array2f64, limits),
        length=upload_table(mi.Float64, np.linalg.norm(span, axis=1)),
        radii=upload_table(mi.Array2f64, np.broadcast_to(radii, (len(path), 2))),
        detour=upload_table(mi.Float64, detours[path]),
    )


def _add_edge(
    context: Context,
    steps: Codes,
    place: Int[np.ndarray, " paths"],
    edge: Int[np.ndarray, " paths"],
) -> Codes:
    """Put each `edge` before the step `place`, or in the stead of a mirror next to it that it ends.

    A rib stands in for any facet of its body.
    """
    edges = context.full_edges
    mirror = context.snapshot.meshes.mirrors.mirror
    faces = edges.table.faces[edge]
    body = np.where(edges.table.ribs.radius[edge] > 0, edges.bodies.body[faces[:, 0]], NO_BODY - 1)
    padded = np.pad(steps, [(0, 0), (1, 1)], constant_values=NO_STEP)

    def ends_mirror(at: Int[np.ndarray, " paths"]) -> Bool[np.ndarray, " paths"]:
        step = Step.unpack(padded[np.arange(len(steps)), at + 1])
        is_face = (mirror[faces] == step.triangle[:, None]).any(axis=1)
        return step.is_reflection & (is_face | (edges.bodies.body[step.triangle] == body))

    replaces_previous = ends_mirror(place - 1)
    replaces = replaces_previous | ends_mirror(place)
    at = (place - replaces_previous)[:, None]
    places = np.arange(steps.shape[1])
    later = np.where(replaces[:, None], steps, padded[:, :-2])
    code = Step(Interaction.DIFFRACTION, edge).code[:, None]
    return np.where(places < at, steps, np.where(places == at, code, later)).astype(np.uint32)
