"""The edges that faces really form, whatever vertices they share.

Around each stretch of a line stand the leaves of all faces that touch it. Each gap between two
of them is, by its angle:

    360°: a rim      over 180°: a wedge      180°: flat, or a joint      less: a hollow corner

A joint of two materials is the rims of both. `em.edges.wedge` keeps the terms that matter.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float64, Int, Int64

from ...optics.batch import Batch, hash_rows
from ...optics.geometry import cross, dot, norm, unit
from ..edges import Wedges
from ..graphs import expand_ranges, find_greatest, find_run_starts, label_components, pick_greatest
from ..mirrors import MIRROR_TILT, Pairs, name_points
from .clusters import differ
from .contacts import Ends, Leaves
from .mesh import Mask, Numbers, Values, Vectors, is_negligible, measure_gaps
from .resolution import Resolution, bound_rounding

# The ends at a point are sorted by their wedges' vectors, in steps of this size. Two that fall on
# either side of a step keep their corners, whose waves then cancel.
_SORTING_STEP = 0.05
# A square hollow corner has no wave. A narrower one has triple reflections, which its wave leaves
# out, over a range of directions that is a quarter of the corner at this angle [rad].
_NARROWEST_HOLLOW = np.radians(80)


@dataclass(frozen=True, eq=False)
class Faces(Batch):
    """What tells triangles apart in one plane: see `Labels` and `rank_layers`."""

    owner: Numbers
    material: Numbers
    lift: Vectors
    layer: Values


@dataclass(frozen=True, eq=False)
class Pieces(Batch):
    """Straight edges.

    Attributes:
        wedges: Their geometry.
        faces: A triangle of each one's first and second face.
        is_joint: Whether it is one of the two rims of a joint.
        names: Hashes of its start and its end.
    """

    wedges: Wedges
    faces: Int[np.ndarray, "edges 2"]
    is_joint: Mask
    names: Int64[np.ndarray, "edges 2"]


def find_pieces(
    ends: Ends,
    leaves: Leaves,
    is_rival: Mask,
    piercings: tuple[Numbers, Values],
    faces: Faces,
    resolution: Resolution,
) -> tuple[Pieces, Pairs]:
    """The edges along some lines.

    Args:
        ends: Of the lines [m].
        leaves: All that touch them.
        is_rival: Whether a leaf's own line speaks for that stretch.
        piercings: Lines, and where [m] they go through a surface. An edge has corners there.
        faces: Of all triangles.
        resolution: The wave's.

    Returns:
        The edges, and the pairs of triangles that turn out to make one flat face.
    """
    rounding = bound_rounding(ends).max(axis=1)
    stretches = _Stretches(ends, leaves, piercings, resolution.crack + rounding)
    leaf, stretch = expand_ranges(*stretches.of_leaves.T)
    is_left = np.bincount(stretch, is_rival[leaf], len(stretches.line))[stretch] == 0
    direction = unit(ends[:, 1] - ends[:, 0])
    azimuth = _measure_azimuths(direction, leaves)[leaf[is_left]]
    order = np.lexsort((azimuth, stretch[is_left]))
    leaf, stretch, azimuth = leaf[is_left][order], stretch[is_left][order], azimuth[order]
    starts, own = np.unique(stretch, return_inverse=True)
    line = stretches.line[starts]
    triangle = leaves.triangle[leaf]

    # Each gap lies between a leaf and the following one.
    following, gap = measure_gaps(own, azimuth)
    widths = leaves.width[np.stack([leaf, leaf[following]])]
    is_shut = is_negligible(gap, widths, rounding[line[own]])
    doubled = np.stack([np.flatnonzero(is_shut), following[is_shut]])
    sheaf = label_components(doubled, len(leaf))
    on_top = pick_greatest(sheaf, faces.layer[triangle])[sheaf]
    top = np.stack([on_top, on_top[following]])
    pair = triangle[top]
    is_flat = is_negligible(gap - np.pi, widths, rounding[line[own]]) & (top[0] != top[1])
    is_square = np.abs(gap - np.pi / 2) <= MIRROR_TILT
    is_wedge = ~is_shut & ~is_flat & ~is_square & (gap > _NARROWEST_HOLLOW)
    # A joint between two sheets has a flat gap on both sides, and counts once.
    flat = np.flatnonzero(is_flat)
    flat = flat[find_run_starts(own[flat])]
    joints = flat[differ(faces.material[pair[:, flat]], faces.lift[pair[:, flat]], resolution)]

    rows = own[np.concatenate([np.flatnonzero(is_wedge), joints, joints])]
    first = np.concatenate([top[0, is_wedge], *top[:, joints]])
    second = np.concatenate([top[1, is_wedge], *top[:, joints]])
    along = direction[line[rows]]
    start, stop = stretches.place[starts[rows]], stretches.place[starts[rows] + 1]
    wedges = Wedges(
        origin=ends[line[rows], 0] + along * start[:, None],
        direction=along,
        length=stop - start,
        first_normal=cross(along, leaves.inwards[leaf[first]]),
        second_normal=cross(leaves.inwards[leaf[second]], along),
        free=first == second,
    )
    names = stretches.name_ends(starts[rows])
    own_faces = np.column_stack([triangle[first], triangle[second]])
    is_joint = np.arange(len(rows)) >= is_wedge.sum()
    flat_pairs = np.hstack([pair[:, flat], triangle[doubled]])
    return Pieces(wedges, own_faces, is_joint, names), flat_pairs


def _measure_azimuths(direction: Vectors, leaves: Leaves) -> Values:
    """Each leaf's angle [rad] around its line, from one of that line's leaves."""
    zero = np.zeros_like(direction)
    zero[leaves.line] = leaves.inwards
    quarter = cross(direction, zero)
    x, y = (dot(leaves.inwards, axis[leaves.line]) for axis in (zero, quarter))
    return np.arctan2(y, x)


class _Stretches:
    """The points at which any leaf begins or ends, in order. Stretch k runs from point k to k + 1.

    Attributes:
        line, place: Of each point, the latter in m along the line.
        of_leaves: Each leaf's first and last point.
    """

    def __init__(
        self, ends: Ends, leaves: Leaves, piercings: tuple[Numbers, Values], reach: Values
    ) -> None:
        """Points that are within their line's `reach` [m] of each other are one."""
        length = norm(ends[:, 1] - ends[:, 0])
        line = np.append(np.repeat(leaves.line, 2), piercings[0])
        place = np.append(leaves.stretch, piercings[1])
        name = np.append(leaves.names, hash_rows(piercings[1].view(np.int64)[:, None]))
        is_inner = (place > reach[line]) & (place < (length - reach)[line])
        inner = np.flatnonzero(is_inner)
        inner = inner[np.lexsort((place[inner], line[inner]))]
        is_new = np.diff(line[inner], prepend=-1) != 0
        is_new |= np.diff(place[inner], prepend=0) > reach[line[inner]]
        leaders = inner[is_new]

        # Each line has its start, its inner points, and its end.
        counts = np.bincount(line[leaders], minlength=len(ends)) + 2
        last = np.cumsum(counts) - 1
        first = last - counts + 1
        point = np.where(place < length[line] / 2, first[line], last[line])
        point[inner] = np.cumsum(is_new) + 2 * line[inner]
        self.of_leaves = point[: 2 * len(leaves)].reshape(-1, 2)
        self.line = np.repeat(np.arange(len(ends)), counts)
        self.place = np.zeros(len(self.line))
        self.place[last] = length
        self.place[point[leaders]] = place[leaders]
        self._name = np.zeros(len(self.line), np.int64)
        self._name[first], self._name[last] = name_points(ends).T
        self._name[point[leaders]] = name[leaders]
        self._is_pierced = np.zeros(len(self.line), bool)
        self._is_pierced[point[2 * len(leaves) :]] = True

    def name_ends(self, stretch: Numbers) -> Int64[np.ndarray, "stretches 2"]:
        """The two stretches at a piercing give it different names, and so do not join."""
        start = self._name[stretch] ^ self._is_pierced[stretch]
        return np.column_stack([start, self._name[stretch + 1]])


def join_pieces(
    pieces: Pieces, faces: Faces, reach: float
) -> tuple[Pieces, Bool[np.ndarray, "edges 2"], Numbers]:
    """Make one edge of the pieces that continue each other within one object.

    Returns:
        The edges, whether each one's start and end are corners, and each piece's edge.
    """
    wedges = pieces.wedges
    links = _pair_continuations(pieces, faces)
    is_corner = np.ones(2 * len(pieces), bool)
    is_corner[links] = False
    owners = np.sort(faces.owner[pieces.faces], axis=1)
    links = links[:, np.equal(*owners[links // 2]).all(axis=1)]
    edge = label_components(links // 2, len(pieces))

    points = wedges.ends.reshape(-1, 3)
    longest = pick_greatest(edge, wedges.length)
    of_end = np.repeat(edge, 2)
    place = dot(points, wedges.direction[longest][of_end])
    extremes = np.stack([pick_greatest(of_end, -place), pick_greatest(of_end, place)])
    start, end = points[extremes]
    off_line = norm(cross(points - start[of_end], unit(end - start)[of_end]))
    # A rim that curves very gently stays in pieces.
    if (is_curved := find_greatest(of_end, off_line) > reach).any():
        links = links[:, ~is_curved[of_end[links[0]]]]
        edge = label_components(links // 2, len(pieces))
        longest = pick_greatest(edge, wedges.length)
        of_end = np.repeat(edge, 2)
        place = dot(points, wedges.direction[longest][of_end])
        extremes = np.stack([pick_greatest(of_end, -place), pick_greatest(of_end, place)])
        start, end = points[extremes]

    joined = pieces[longest]
    direction = unit(end - start)
    normals = (joined.wedges.first_normal, joined.wedges.second_normal)
    first, second = (unit(x - direction * dot(x, direction)[:, None]) for x in normals)
    whole = Wedges(start, direction, norm(end - start), first, second, joined.wedges.free)
    return replace(joined, wedges=whole), is_corner[extremes.T], edge


def _pair_continuations(pieces: Pieces, faces: Faces) -> Pairs:
    """The ends, numbered 2 × piece + (0 or 1), at which an equal wedge goes straight on."""
    wedges = pieces.wedges
    into_faces = cross(wedges.first_normal - wedges.second_normal, wedges.direction)
    shape: Float64[np.ndarray, "pieces 6"] = np.hstack(
        [wedges.first_normal + wedges.second_normal, into_faces]
    )
    materials = np.sort(faces.material[pieces.faces], axis=1)
    # The shift keeps round values away from the steps of `floor`.
    steps = np.floor(np.hstack([shape, np.abs(wedges.direction)]) / _SORTING_STEP + 0.37)
    kind = hash_rows(np.column_stack([steps.astype(int), materials, pieces.is_joint]))
    key = (pieces.names + kind[:, None]).ravel()
    order = np.argsort(key, kind="stable")
    repeats = np.flatnonzero(np.diff(key[order]) == 0)
    links = order[np.stack([repeats, repeats + 1])]
    leaving = wedges.direction[links // 2] * (1 - 2 * (links % 2))[..., None]
    is_straight = norm(leaving[0] + leaving[1]) <= MIRROR_TILT
    is_alike = np.abs(np.subtract(*shape[links // 2])).max(axis=1, initial=0) <= 2 * MIRROR_TILT
    return links[:, is_straight & is_alike]
