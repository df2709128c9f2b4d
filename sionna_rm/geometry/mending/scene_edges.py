"""The edges of a whole scene. A cluster's are found again only if what touches them has changed."""

from dataclasses import dataclass, replace

import mitsuba as mi
import numpy as np

from ..._progress import track
from ...kernels.backend import make_slices, upload_table
from ..full_edges import Bodies, EdgeTable, FullEdges
from ..graphs import label_components, list_distinct
from ..mirrors import Pairs
from ..ribs import Ribs
from ..round_bodies import find_round_bodies
from ..triangles import Triangles
from .clusters import Cluster, Lines
from .contacts import Leaves, Meetings, find_touching
from .junctions import Faces, Pieces, find_pieces, join_pieces
from .mesh import Mask, Numbers, Values
from .proximity import enclose
from .resolution import Resolution, bound_rounding

_LINES_AT_A_TIME = 2**14  # They take about 25 MB in a city.


@dataclass(frozen=True, eq=False)
class ClusterEdges:
    """A cluster's `edges`, whose triangles are numbered through all that are `touched`.

    The cluster itself comes first. `materials` tells which of all their parts' are equal.
    """

    touched: list[Cluster]
    materials: list[int]
    edges: FullEdges


class EdgeFinder:
    """The work on one scene, whose clusters have the triangles `numbers`."""

    def __init__(
        self,
        numbers: dict[Cluster, Numbers],
        triangles: Triangles,
        corners: np.ndarray,
        faces: Faces,
        resolution: Resolution,
    ) -> None:
        self._numbers = numbers
        self._clusters = list(numbers)
        self._triangles = triangles
        self._corners = corners
        self._faces = faces
        self._resolution = resolution
        # For each triangle: its cluster, its number within that, its patch, and its sides' ranks.
        self._cluster, self._local, patch = np.zeros((3, len(corners)), np.int32)
        self._rank = np.zeros((len(corners), 3))
        self._is_rim = np.zeros((len(corners), 3), bool)
        self._first_patch = {}
        first = 0
        for index, (cluster, own) in enumerate(numbers.items()):
            self._cluster[own] = index
            self._local[own] = np.arange(len(own))
            patch[own] = cluster.patch + first
            line = cluster.line_of_side.reshape(-1, 3)
            self._rank[own] = np.append(cluster.lines.rank, 0)[line]
            self._is_rim[own] = np.append(cluster.lines.patches[:, 0] < 0, False)[line]
            self._first_patch[cluster] = first
            first += 2 * len(own)
        self._patch = patch
        self._patch_on_device = upload_table(mi.Int32, patch)

    def update(self, before: dict[Cluster, ClusterEdges]) -> dict[Cluster, ClusterEdges]:
        """The edges of all clusters, given those of the scene `before`."""
        kept = {
            x: before[x] for x in self._clusters if x in before and self._still_holds(before[x])
        }
        is_new = np.array([cluster not in before for cluster in self._clusters])
        if kept and is_new.any():
            for cluster in self._find_touched(list(kept), is_new[self._cluster]):
                del kept[cluster]
        redone = [cluster for cluster in self._clusters if cluster not in kept]
        contacts = self._find_contacts({cluster: cluster.lines for cluster in redone})
        kept |= {cluster: self._find_edges(cluster, contacts[cluster]) for cluster in redone}
        return {cluster: kept[cluster] for cluster in self._clusters}

    def _still_holds(self, found: ClusterEdges) -> bool:
        is_present = all(cluster in self._numbers for cluster in found.touched)
        return is_present and self._compare_materials(found.touched) == found.materials

    def _compare_materials(self, clusters: list[Cluster]) -> list[int]:
        firsts = [self._numbers[cluster][cluster.firsts] for cluster in clusters]
        return np.unique(self._faces.material[np.concatenate(firsts)], return_inverse=True)[
            1
        ].tolist()

    def _find_touched(self, clusters: list[Cluster], is_new: Mask) -> list[Cluster]:
        """Those whose lines touch a triangle that `is_new`."""
        low, high = enclose(self._corners[is_new])
        low, high = low.min(axis=0), high.max(axis=0)
        near = {}
        for cluster in clusters:
            start, end = cluster.lines.ends.swapaxes(0, 1)
            reach = self._measure_reach(cluster.lines)[:, None]
            overlaps = (np.maximum(start, end) + reach > low) & (
                np.minimum(start, end) - reach < high
            )
            near[cluster] = cluster.lines[overlaps.all(axis=1)]
        return [x for x, pairs in self._find_contacts(near).items() if is_new[pairs[1]].any()]

    def _measure_reach(self, lines: Lines) -> Values:
        return self._resolution.crack + bound_rounding(lines.ends).max(axis=1)

    def _find_contacts(self, lines: dict[Cluster, Lines]) -> dict[Cluster, Pairs]:
        """For each cluster, its `lines` with the triangles that may touch them."""
        pairs = np.zeros((2, 0), int)
        if sum(map(len, lines.values())):
            parts = [
                replace(
                    own, patches=np.where(own.patches < 0, -1, own.patches + self._first_patch[x])
                )
                for x, own in lines.items()
            ]
            every = Lines.concatenate(parts)
            reach = self._measure_reach(every)
            patch = self._patch_on_device
            pairs = find_touching(self._triangles, patch, every.ends, reach, every.patches)
        firsts = np.cumsum([0, *map(len, lines.values())])
        groups = np.split(pairs, np.searchsorted(pairs[0], firsts[1:-1]), axis=1)
        return {
            x: own - [[first], [0]] for x, own, first in zip(lines, groups, firsts, strict=False)
        }

    def _find_edges(self, cluster: Cluster, contacts: Pairs) -> ClusterEdges:
        others = list_distinct(self._cluster[contacts[1]])
        touched = [
            cluster,
            *(self._clusters[k] for k in others if self._clusters[k] is not cluster),
        ]
        own = self._numbers[cluster]
        firsts = np.zeros(len(self._clusters), int)
        starts = np.cumsum([0, *map(len, touched[:-1])])
        firsts[[self._cluster[self._numbers[each][0]] for each in touched]] = starts

        def renumber(triangles: np.ndarray) -> np.ndarray:
            return firsts[self._cluster[triangles]] + self._local[triangles]

        sides = np.flatnonzero(cluster.line_of_side >= 0)
        sides = sides[np.argsort(cluster.line_of_side[sides], kind="stable")]
        seams = np.stack([cluster.line_of_side[sides], 3 * own[sides // 3] + sides % 3])
        batches = make_slices(len(cluster.lines), _LINES_AT_A_TIME) or [slice(0, 0)]
        found = [
            self._find_pieces(cluster.lines[rows], _select(seams, rows), _select(contacts, rows))
            for rows in track("finding edges", batches)
        ]
        pieces = Pieces.concatenate([each for each, _ in found])
        joined, is_corner, edge = join_pieces(pieces, self._faces, self._resolution.point)
        ribs = Ribs.make_zeros(len(joined))
        table = EdgeTable(joined.wedges, renumber(joined.faces), joined.is_joint, is_corner, ribs)
        keys = renumber(pieces.faces) * len(pieces) + edge[:, None]
        borders = np.stack(np.divmod(list_distinct(keys), max(len(pieces), 1)))
        sharp = FullEdges(table, Bodies.make_none(len(own)), borders)

        flat = renumber(np.hstack([pairs for _, pairs in found]))
        flat = np.hstack([cluster.flat_pairs, flat[:, (flat < len(own)).all(axis=0)]])
        facet = label_components(flat, len(own))
        wavelength = self._resolution.wavelength
        material = cluster.labels.material
        edges = find_round_bodies(cluster.corners, facet, material, sharp, wavelength)
        return ClusterEdges(touched, self._compare_materials(touched), edges)

    def _find_pieces(self, lines: Lines, seams: Pairs, contacts: Pairs) -> tuple[Pieces, Pairs]:
        """`find_pieces`, from each line's own sides and from the triangles that may touch it."""
        line, sides = seams
        own = Leaves.from_sides(lines.ends, line, sides, self._corners[sides // 3].astype(float))
        count = len(self._corners)
        is_own = np.isin(contacts[0] * count + contacts[1], line * count + sides // 3)
        line, triangle = contacts = contacts[:, ~is_own]
        corners = self._corners[triangle].astype(float)
        reach = np.maximum(self._measure_reach(lines)[line], bound_rounding(corners).max(axis=1))
        meetings = Meetings(contacts, lines.ends[line], corners, reach)
        foreign = meetings.list_leaves()

        side = foreign.triangle, foreign.side
        is_rival = (foreign.side >= 0) & (self._rank[side] > lines.rank[foreign.line])
        # Only rims look at their own patch, so no other line there speaks for one.
        patch = np.zeros(len(lines), int)
        patch[own.line] = self._patch[own.triangle]
        is_rival &= self._is_rim[side] | (self._patch[foreign.triangle] != patch[foreign.line])
        is_rival = np.append(np.zeros(len(own), bool), is_rival)
        piercings = meetings.find_piercings(self._rank[triangle] > 0)
        leaves = Leaves.concatenate([own, foreign])
        return find_pieces(lines.ends, leaves, is_rival, piercings, self._faces, self._resolution)


def _select(pairs: Pairs, lines: slice) -> Pairs:
    """Those of the sorted `pairs` that belong to some `lines`, which are numbered anew."""
    first, stop = np.searchsorted(pairs[0], [lines.start, lines.stop])
    return pairs[:, first:stop] - [[lines.start], [0]]
