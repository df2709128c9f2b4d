"""Deciding in float64 whether a route is a path, where float32 rays cannot tell.

The rules are those of the walk. The geometry is that of the edge's coefficient: the scene's own
triangles, with ties broken in the same way.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import drjit as dr
import numpy as np
from sionna.rt.constants import EPSILON_FLOAT

from ...channel.backend import download, look_up, take, upload_table
from ...channel.images import Unfolded, break_ties
from ...channel.terms import rank_within_groups
from ...optics.batch import Batch
from ...optics.geometry import dot, norm, unit
from ...optics.steps import Interaction, Step
from ...scene.mirrors import FLATNESS
from ..bundles import Capsule
from ..context import Context
from ..finding.trees import find_lanes
from ..geometry import Vector
from ..triangles import Triangles
from .visibility import PARALLEL, compute_edge_clearance, count_spare_steps, is_plausible

# A path follows its true line up to this far [m] from an edge, and then keeps the walk's clearance.
_NEAR_EDGE = 0.02
# A surface this close [m] to an antenna only touches the path.
_TOUCHING = 1e-6
# By edge coefficient, how near [m] to a rim a path touches it. Sionna's float32 takes a rim that
# was meant to lie on a path for one that does.
_TIE = {"utd": 1e-10, "sionna": 5e-7}


@dataclass(frozen=True, eq=False)
class _Paths(Batch):
    """Unfolded paths on the host."""

    steps: np.ndarray  # [paths, depth] of codes
    lines: np.ndarray  # [paths, depth + 2, 3], m: source, vertices, then the target repeated
    clearance: np.ndarray  # [paths, 3], m
    plausible: np.ndarray
    spare: np.ndarray
    shortest: np.ndarray  # m

    @cached_property
    def at_edge(self) -> np.ndarray:
        """For each point of `lines`."""
        return np.pad(Step.unpack(self.steps).is_edge, [(0, 0), (1, 1)])

    @cached_property
    def cleared(self) -> np.ndarray:
        """`lines`, with any point of an edge moved to where rays pass it."""
        return self.lines + self.at_edge[..., None] * self.clearance[:, None]


@dataclass(frozen=True, eq=False)
class _Events(Batch):
    """Points along paths. The two ends have the code 0."""

    path: np.ndarray
    place: np.ndarray  # Orders the events of a path, from its source.
    point: np.ndarray  # [events, 3], m
    code: np.ndarray

    @property
    def is_wall(self) -> np.ndarray:
        return Step.unpack(self.code).is_refraction


def decide_in_float64(
    context: Context, codes: list[Any], source: Any, target: Any, shortest: Any
) -> tuple[np.ndarray, np.ndarray]:
    """What `walk` would find with exact rays: `valid` [lanes], and `steps` [lanes, depth]."""
    if context.options.uses_utd:
        source, target = break_ties(source, target)
    paths = _unfold(context, codes, source, target, shortest)
    walls, steps, on_mirrors = _meet_scene(context, paths)
    events = _list_events(context, replace(paths, steps=steps), walls)
    passed = np.bincount(events.path[events.is_wall], minlength=len(paths))
    valid = paths.plausible & on_mirrors & (passed <= paths.spare)
    valid[_with_short_segments(context, events, paths.shortest)] = False

    inner = events[valid[events.path] & (events.code != 0)]
    steps = np.zeros_like(steps)
    steps[inner.path, rank_within_groups(inner.path)] = inner.code
    return valid & ((steps[:, 0] != 0) | context.options.los), steps


def _unfold(context: Context, codes: list[Any], source: Any, target: Any, shortest: Any) -> _Paths:
    """The paths over the very triangles that they reflect at."""
    geometry = context.geometry
    path = Unfolded(geometry.look_up(codes), source, target)
    uneven = dr.any([take(geometry.roughness, step.triangle) > 0 for step in path.steps])
    if dr.any(uneven):
        codes = Triangles.of(context.snapshot.meshes).locate(geometry, path, uneven)
        path = Unfolded(geometry.look_up(codes), source, target)
    columns = [
        codes,
        [source, *path.vertices, target],
        Vector(0) if path.surfaces.wedge is None else compute_edge_clearance(path),
        is_plausible(context, path),
        count_spare_steps(context, path.surfaces),
        shortest,
    ]
    dr.eval(columns)
    steps, lines, *rest = (download(column, dr.width(source)) for column in columns)
    return _Paths(steps, np.nan_to_num(lines.mT), *rest)


def _meet_scene(context: Context, paths: _Paths) -> tuple[_Events, np.ndarray, np.ndarray]:
    """The walls crossed, the steps with their real triangles, and whether no mirror is missed."""
    mirrors = context.snapshot.meshes.mirrors
    reflects = Step.unpack(paths.steps).is_reflection
    triangles = Step.unpack(paths.steps).triangle

    # A vertex lies on its mirror if a short pin through it pierces one of the mirror's triangles.
    path, step = np.nonzero(reflects)
    half_pin = 2 * FLATNESS * mirrors.normal[triangles[path, step]]
    vertex = paths.lines[path, step + 1]
    pins = np.stack([vertex - half_pin, vertex + half_pin], axis=1)
    pieces = _cut_into_pieces(paths)
    piece, triangle, share = _cross(context, np.concatenate([pins, pieces.reshape(-1, 2, 3)]))

    hits = np.flatnonzero(piece < len(pins))
    hits = hits[np.argsort(-np.abs(share[hits] - 0.5))]  # The nearest is written last.
    wanted = mirrors.mirror[triangles[path, step]]
    hits = hits[mirrors.mirror[triangle[hits]] == wanted[piece[hits]]]
    steps = np.where(reflects, 0, paths.steps)
    steps[path[piece[hits]], step[piece[hits]]] = Step(Interaction.REFLECTION, triangle[hits]).code
    on_mirrors = ((steps != 0) | ~reflects).all(axis=1)

    hits = np.flatnonzero(piece >= len(pins))
    path, segment, part = np.unravel_index(piece[hits] - len(pins), pieces.shape[:3])
    start, end = pieces[path, segment, part].swapaxes(0, 1)
    walls = _Events(
        path,
        place=segment + (part + share[hits]) / pieces.shape[2],
        point=start + (end - start) * share[hits, None],
        code=Step(Interaction.REFRACTION, triangle[hits]).code,
    )
    # What stands at the two ends of a segment is no wall on it.
    own = np.full(paths.lines.shape[:2], -1)
    own[:, 1:-1] = np.where(reflects, mirrors.mirror[triangles], -1)
    crossed = mirrors.mirror[triangle[hits]]
    # Sionna's rays miss a wall that is within their error of where they pass an edge.
    reach = np.where(paths.at_edge, 2 * _ray_offset(paths.lines), _TOUCHING)
    is_end = np.zeros(len(walls), bool)
    for end in (segment, segment + 1):
        touches = norm(walls.point - paths.cleared[path, end]) < reach[path, end]
        is_end |= np.where(own[path, end] < 0, touches, own[path, end] == crossed)
    return walls[~is_end], steps, on_mirrors


def _cut_into_pieces(paths: _Paths) -> np.ndarray:
    """[paths, segments, 3 pieces, (start, end), 3] in m. Outer pieces lead to and from edges."""
    at_edge = paths.at_edge[..., None]
    segments = np.diff(paths.lines, axis=1)
    near = unit(segments) * np.minimum(norm(segments) / 2, _NEAR_EDGE)[..., None]
    points = [
        paths.cleared[:, :-1],
        paths.lines[:, :-1] + near * at_edge[:, :-1],
        paths.lines[:, 1:] - near * at_edge[:, 1:],
        paths.cleared[:, 1:],
    ]
    return np.stack([np.stack(points[:-1], axis=2), np.stack(points[1:], axis=2)], axis=3)


def _cross(context: Context, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every crossing of `segments` [n, 2, 3] with the scene: the segment, triangle and share."""
    triangles = Triangles.of(context.snapshot.meshes)
    real = np.flatnonzero((segments[:, 0] != segments[:, 1]).any(axis=1))
    starts = upload_table(Vector, segments[real, 0])
    ends = upload_table(Vector, segments[real, 1])

    def meets(row: Any, low: Any, high: Any) -> Any:
        return Capsule(take(starts, row), take(ends, row), _TOUCHING).meets_box(low, high)

    none = np.zeros(0, np.int64)
    row, box = triangles.tree.search(len(real), meets)
    if not dr.width(row):
        return none, none, np.zeros(0)
    triangle = look_up(triangles.order, box)
    # Where ties are not broken, a ray that touches a rim hits it, as in Sionna.
    margin = 0.0 if context.options.uses_utd else _TIE[context.options.edge_coefficient]
    share = triangles.intersect(triangle, take(starts, row), take(ends, row), margin)
    dr.eval(triangle, share)
    found = find_lanes((share >= 0) & (share <= 1))
    if not (count := dr.width(found)):
        return none, none, np.zeros(0)
    row, triangle, share = (download(x, count) for x in take([row, triangle, share], found))
    return real[row], triangle.astype(np.int64), share


def _list_events(context: Context, paths: _Paths, walls: _Events) -> _Events:
    """Ends, vertices and walls in order. Walls that Sionna's rays take for one count once."""
    codes = np.pad(paths.steps, [(0, 0), (1, 1)])
    is_listed = codes != 0
    is_listed[:, [0, -1]] = True
    path, place = np.nonzero(is_listed)
    vertices = _Events(path, place, paths.lines[is_listed], codes[is_listed])
    events = _Events.concatenate([vertices, walls])
    events = events[np.lexsort((events.place, events.path))]

    # The walk comes from the target, and steps over what lies within its offset from a surface.
    normals = _normals(context, events)
    gap = np.abs(dot(np.diff(events.point, axis=0), normals[1:]))
    is_skin = events.is_wall[:-1] & (gap < _ray_offset(events.point[1:])) & _are_parallel(normals)
    return events[~np.append(is_skin, False)]


def _with_short_segments(context: Context, events: _Events, shortest: np.ndarray) -> np.ndarray:
    """The paths in which two events are too close. The direct path's length is tested elsewhere."""
    is_short = norm(np.diff(events.point, axis=0)) <= shortest[events.path[1:]]
    is_short &= (np.diff(events.path) == 0) & ((events.code[:-1] | events.code[1:]) != 0)
    if context.options.uses_utd:
        two_walls = events.is_wall[:-1] & events.is_wall[1:]
        is_short &= ~two_walls | _are_parallel(_normals(context, events))
    return events.path[1:][is_short]


def _ray_offset(points: np.ndarray) -> np.ndarray:
    """How far [m] above a surface Sionna's rays start, at `points` [..., 3]."""
    return EPSILON_FLOAT * (1 + np.abs(points).max(axis=-1))


def _normals(context: Context, events: _Events) -> np.ndarray:
    """[events, 3]; zero at ends and edges."""
    step = Step.unpack(events.code)
    flat = step.is_reflection | step.is_refraction
    return context.snapshot.meshes.mirrors.normal[step.triangle] * flat[:, None]


def _are_parallel(normals: np.ndarray) -> np.ndarray:
    """For each surface but the last, whether it is parallel to the next."""
    return dot(normals[:-1], normals[1:]) ** 2 >= 1 - PARALLEL**2
