"""Deciding in float64 whether a route is a path, where float32 rays cannot tell.

The rules are those of `visibility.walk`. The geometry is that of the edge's coefficient: the
scene's own triangles, with ties broken in the same way.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float, Float64, Int, Integer, Real, UInt32
from sionna.rt.constants import EPSILON_FLOAT

from ...channel.backend import download, take, upload_table
from ...channel.images import Unfolded, break_ties
from ...channel.terms import rank_within_groups
from ...optics.batch import Batch
from ...optics.geometry import PathMask, dot, norm, unit
from ...optics.steps import NO_STEP, Interaction, Step
from ...scene.mirrors import FLATNESS
from ..bundles import Capsule
from ..context import Context
from ..finding.trees import find_lanes
from ..geometry import Triangles, Vector
from .passing import compute_clearances, list_segments_along_faces
from .visibility import PARALLEL, count_spare_steps, is_plausible

Codes = UInt32[np.ndarray, "paths depth"]

# A path follows its true line up to this far [m] from an edge, and then keeps the walk's clearance.
_NEAR_EDGE = 0.02
# A surface this close [m] to an antenna only touches the path.
_TOUCHING = 1e-6
_ENDS = [(0, 0), (1, 1), (0, 0)]  # Pads values by step for the source and the target.
# By edge coefficient, how near [m] to a rim a path touches it. Sionna's float32 takes a rim that
# was meant to lie on a path for one that does.
_TIE = {"utd": 1e-10, "sionna": 5e-7}


@dataclass(frozen=True, eq=False)
class _Paths(Batch):
    """Unfolded paths on the host."""

    steps: Codes
    lines: Float64[np.ndarray, "paths points 3"]  # m: source, vertices, then the target repeated
    clearance: Float64[np.ndarray, "paths depth 3"]  # m, from an edge to where rays pass it
    keeps_clear: Bool[np.ndarray, "paths segments"]  # Whether the true line grazes a surface.
    is_plausible: PathMask
    spare_steps: UInt32[np.ndarray, " paths"]  # How many walls the path may pass through.
    shortest: Float[np.ndarray, " paths"]  # m, the least length of a segment

    @cached_property
    def at_edge(self) -> Bool[np.ndarray, "paths points"]:
        """Whether each point of `lines` lies on an edge."""
        return np.pad(Step.unpack(self.steps).is_edge, [(0, 0), (1, 1)])

    @cached_property
    def cleared(self) -> Float64[np.ndarray, "paths points 3"]:
        """`lines`, with any point of an edge moved to where rays pass it."""
        return self.lines + self.at_edge[..., None] * np.pad(self.clearance, _ENDS)


@dataclass(frozen=True, eq=False)
class _Events(Batch):
    """Points along paths: their two ends, their vertices, and the walls that they cross."""

    path: Int[np.ndarray, " events"]
    place: Real[np.ndarray, " events"]  # Orders the events of a path, from its source.
    point: Float64[np.ndarray, "events 3"]  # m
    code: Integer[np.ndarray, " events"]  # Of a `Step`; NO_STEP at the two ends.

    @property
    def is_wall(self) -> Bool[np.ndarray, " events"]:
        return Step.unpack(self.code).is_refraction


def decide_in_float64(
    context: Context, codes: list[mi.UInt32], source: Vector, target: Vector, shortest: mi.Float
) -> tuple[PathMask, Codes]:
    """Return the `valid` and the `steps` that `walk` would find with exact rays, on the host."""
    if context.options.uses_utd:
        source, target = break_ties(source, target)
    paths = _unfold(context, codes, source, target, shortest)
    walls, steps, on_mirrors = _meet_scene(context, paths)
    events = _list_events(context, replace(paths, steps=steps), walls)
    walls_passed = np.bincount(events.path[events.is_wall], minlength=len(paths))
    valid = paths.is_plausible & on_mirrors & (walls_passed <= paths.spare_steps)
    valid[_find_short_segments(context, events, paths)] = False

    inner = events[valid[events.path] & (events.code != NO_STEP)]
    steps = np.full_like(steps, NO_STEP)
    steps[inner.path, rank_within_groups(inner.path)] = inner.code
    return valid & ((steps[:, 0] != NO_STEP) | context.options.los), steps


def _unfold(
    context: Context, codes: list[mi.UInt32], source: Vector, target: Vector, shortest: mi.Float
) -> _Paths:
    """Unfold the paths over the very triangles that they reflect at, and bring them to the host."""
    geometry = context.geometry
    path = Unfolded(geometry.look_up(codes), source, target)
    is_uneven = dr.any([take(geometry.roughness, step.triangle) > 0 for step in path.steps])
    if dr.any(is_uneven):
        codes = Triangles.from_meshes(context.snapshot.meshes).locate(geometry, path, is_uneven)
        path = Unfolded(geometry.look_up(codes), source, target)
    points = [source, *path.vertices, target]
    clearances = [Vector(0) for _ in codes]
    keeps_clear = list_segments_along_faces(path)
    if path.surfaces.wedge is not None:
        clearances = compute_clearances(path)
    if geometry.outer_side is not None:
        for k, step in enumerate(path.steps):
            keeps_clear[k] |= step.is_edge & path.first.finite_wedge.is_rib
            keeps_clear[k + 1] |= step.is_edge & path.first.finite_wedge.is_rib
    spare_steps = count_spare_steps(context, path.surfaces)
    plausible = is_plausible(context, path)
    columns = [codes, points, clearances, keeps_clear, plausible, spare_steps, shortest]
    dr.eval(columns)
    steps, lines, clearance, *rest = (download(column, dr.width(source)) for column in columns)
    return _Paths(steps, np.nan_to_num(lines.mT), np.nan_to_num(clearance.mT), *rest)


def _meet_scene(context: Context, paths: _Paths) -> tuple[_Events, Codes, PathMask]:
    """Intersect the paths with the scene's triangles.

    Returns:
        The walls crossed, the steps with their real triangles, and whether every reflection lies
        on its mirror.
    """
    mirrors = context.snapshot.meshes.mirrors
    reflects = Step.unpack(paths.steps).is_reflection
    triangles = Step.unpack(paths.steps).triangle

    # A vertex lies on its mirror if a short pin through it pierces one of the mirror's triangles.
    path, step = np.nonzero(reflects)
    half_pin = 2 * FLATNESS * mirrors.normal[triangles[path, step]]
    vertex = paths.lines[path, step + 1]
    pins = np.stack([vertex - half_pin, vertex + half_pin], axis=1)
    pieces = _cut_into_pieces(paths)
    row, triangle, share = _intersect(context, np.concatenate([pins, pieces.reshape(-1, 2, 3)]))

    hits = np.flatnonzero(row < len(pins))
    hits = hits[np.argsort(-np.abs(share[hits] - 0.5))]  # The nearest is written last.
    wanted = mirrors.mirror[triangles[path, step]]
    hits = hits[mirrors.mirror[triangle[hits]] == wanted[row[hits]]]
    steps = np.where(reflects, NO_STEP, paths.steps)
    steps[path[row[hits]], step[row[hits]]] = Step(Interaction.REFLECTION, triangle[hits]).code
    on_mirrors = ((steps != NO_STEP) | ~reflects).all(axis=1)

    # The other hits are walls on the segments.
    hits = np.flatnonzero(row >= len(pins))
    path, segment, piece = np.unravel_index(row[hits] - len(pins), pieces.shape[:3])
    start, end = pieces[path, segment, piece].swapaxes(0, 1)
    place = segment + (piece + share[hits]) / pieces.shape[2]
    point = start + (end - start) * share[hits, None]
    walls = _Events(path, place, point, Step(Interaction.REFRACTION, triangle[hits]).code)

    # What stands at the two ends of a segment is no wall on it.
    mirror_at = np.full(paths.lines.shape[:2], -1)
    mirror_at[:, 1:-1] = np.where(reflects, mirrors.mirror[triangles], -1)
    crossed = mirrors.mirror[triangle[hits]]
    # Sionna's rays miss a wall that is within their error of where they pass an edge.
    reach = np.where(paths.at_edge, 2 * compute_ray_offset(paths.lines), _TOUCHING)
    is_end = np.zeros(len(walls), bool)
    for end in (segment, segment + 1):
        touches = norm(point - paths.cleared[path, end]) < reach[path, end]
        is_end |= np.where(mirror_at[path, end] < 0, touches, mirror_at[path, end] == crossed)
    return walls[~is_end], steps, on_mirrors


def _cut_into_pieces(paths: _Paths) -> Float64[np.ndarray, "paths segments pieces 2 3"]:
    """Cut each segment into three pieces, given by their starts and ends [m].

    The outer pieces lead from and to where rays pass an edge, and are empty without one.
    """
    at_edge = paths.at_edge[..., None]
    segments = np.diff(paths.lines, axis=1)
    lead = unit(segments) * np.minimum(norm(segments) / 2, _NEAR_EDGE)[..., None]
    first_cut = paths.lines[:, :-1] + lead * at_edge[:, :-1]
    second_cut = paths.lines[:, 1:] - lead * at_edge[:, 1:]
    first_cut = np.where(paths.keeps_clear[..., None], paths.cleared[:, :-1], first_cut)
    second_cut = np.where(paths.keeps_clear[..., None], paths.cleared[:, 1:], second_cut)
    points = np.stack([paths.cleared[:, :-1], first_cut, second_cut, paths.cleared[:, 1:]], axis=2)
    return np.stack([points[:, :, :-1], points[:, :, 1:]], axis=3)


def _intersect(
    context: Context, segments: Float64[np.ndarray, "segments 2 3"]
) -> tuple[Int[np.ndarray, " hits"], Int[np.ndarray, " hits"], Float64[np.ndarray, " hits"]]:
    """Find every crossing with the scene: its segment, its triangle, and its share of the way."""
    triangles = Triangles.from_meshes(context.snapshot.meshes)
    not_empty = np.flatnonzero((segments[:, 0] != segments[:, 1]).any(axis=1))
    starts = upload_table(Vector, segments[not_empty, 0])
    ends = upload_table(Vector, segments[not_empty, 1])

    def meets_box(row: mi.UInt32, low: dr.ArrayBase, high: dr.ArrayBase) -> mi.Bool:
        return Capsule(take(starts, row), take(ends, row), _TOUCHING).meets_box(low, high)

    # Where ties are not broken, a ray that touches a rim hits it, as in Sionna.
    margin = 0.0 if context.options.uses_utd else _TIE[context.options.edge_coefficient]
    found = [[np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)]]
    nearby = triangles.tree.search_in_parts(len(not_empty), meets_box, context.options.lanes)
    for row, triangle in nearby:
        share = triangles.intersect(triangle, take(starts, row), take(ends, row), margin)
        dr.eval(triangle, share)
        hits = find_lanes((share >= 0) & (share <= 1))
        if count := dr.width(hits):
            found.append([download(array, count) for array in take([row, triangle, share], hits)])
    rows, numbers, shares = map(np.concatenate, zip(*found, strict=True))
    return not_empty[rows], numbers, shares


def _list_events(context: Context, paths: _Paths, walls: _Events) -> _Events:
    """List ends, vertices and walls in order. Walls that Sionna's rays take for one count once."""
    codes = np.pad(paths.steps, [(0, 0), (1, 1)], constant_values=NO_STEP)
    is_listed = codes != NO_STEP
    is_listed[:, [0, -1]] = True
    path, place = np.nonzero(is_listed)
    vertices = _Events(path, place, paths.lines[is_listed], codes[is_listed])
    events = _Events.concatenate([vertices, walls])
    events = events[np.lexsort((events.place, events.path))]

    # The walk comes from the target, and steps over what lies within its offset from a surface.
    normals = _look_up_normals(context, events)
    gap = np.abs(dot(np.diff(events.point, axis=0), normals[1:]))
    is_skipped = events.is_wall[:-1] & (gap < compute_ray_offset(events.point[1:]))
    return events[~np.append(is_skipped & _is_parallel_to_next(normals), False)]


def _find_short_segments(context: Context, events: _Events, paths: _Paths) -> Int[np.ndarray, " n"]:
    """Find the path of each segment that is too short. The direct path is tested elsewhere."""
    is_short = norm(np.diff(events.point, axis=0)) <= paths.shortest[events.path[1:]]
    is_step = events.code != NO_STEP
    is_short &= (np.diff(events.path) == 0) & (is_step[:-1] | is_step[1:])
    if context.options.uses_utd:
        # The coefficient counts on the path through a corner, however close to its edge.
        is_exempt = is_step if context.options.is_full else events.is_wall
        is_short &= ~(is_exempt[:-1] & is_exempt[1:]) | _is_parallel_to_next(
            _look_up_normals(context, events)
        )
    return events.path[1:][is_short]


def compute_ray_offset(points: Float64[np.ndarray, "*batch 3"]) -> Float64[np.ndarray, "*batch"]:
    """Compute how far [m] above a surface Sionna's rays start, at `points`."""
    return EPSILON_FLOAT * (1 + np.abs(points).max(axis=-1))


def _look_up_normals(context: Context, events: _Events) -> Float64[np.ndarray, "events 3"]:
    """Look up the normal of each event's surface; it is zero at ends and edges."""
    step = Step.unpack(events.code)
    is_flat = step.is_reflection | step.is_refraction
    return context.snapshot.meshes.mirrors.normal[step.triangle] * is_flat[:, None]


def _is_parallel_to_next(normals: Float64[np.ndarray, "events 3"]) -> Bool[np.ndarray, " gaps"]:
    """For each surface but the last, whether it is parallel to the next."""
    return dot(normals[:-1], normals[1:]) ** 2 >= 1 - PARALLEL**2
