"""Clusters: the sets of drawn meshes that are mended together. A move leaves all others alone."""

from dataclasses import dataclass
from functools import cache
from hashlib import blake2b

import numpy as np
from jaxtyping import Float64, Int
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from ...optics.batch import Batch
from ...optics.geometry import norm, unit
from ..graphs import list_distinct
from ..mirrors import GENERIC_DIRECTION, Corners, cross_sides, name_points
from ..parts import Contact, Part
from .layers import MOST_LAYER_TILT, find_covers, rank_layers
from .mesh import Mask, Mesh, Numbers, Values
from .proximity import enclose, find_near_boxes
from .resolution import Resolution
from .solids import THICKEST_SOLID
from .stage import mend
from .welding import drop_needless, index_corners


@dataclass(frozen=True, eq=False)
class Lines(Batch):
    """The seams that may be edges, depending on what else touches them.

    Attributes:
        ends: [m].
        patches: Those of its widest gap's two faces; −1 at a rim.
        rank: Where two lines run along each other, that of the higher rank speaks for both.
    """

    ends: Float64[np.ndarray, "lines 2 3"]
    patches: Int[np.ndarray, "lines 2"]
    rank: Values


class Cluster:
    """The mended surfaces of the `drawn` parts, whose triangles are numbered through.

    Attributes:
        parts: For each drawn part of which anything is left, what has become of it.
        labels: Of the mended triangles.
        layer: Of each: see `rank_layers`.
        patch, facet: Of each: see `Seams`.
        lines: Those that may be edges.
        line_of_side: The number among those, or −1.
    """

    def __init__(
        self, drawn: tuple[Part, ...], materials: Numbers, resolution: Resolution, known: dict
    ) -> None:
        """`known` has mended parts by their drawn part and content. They are used again."""
        self.drawn = drawn
        sizes = list(map(len, drawn))
        corners = np.concatenate([part.corners for part in drawn])
        mesh = mend(corners, np.repeat(materials, sizes), resolution)
        self.labels = mesh.labels
        starts = np.searchsorted(mesh.labels.origin, np.cumsum(sizes)[:-1])
        self.parts: dict[Part, Part] = {}
        self.known = {}
        self.firsts = np.unique(np.append(0, starts[starts < len(mesh)]))
        for part, own in zip(drawn, np.split(mesh.corners.astype(np.float32), starts), strict=True):
            if len(own):
                key = part, blake2b(own.tobytes(), digest_size=16).digest()
                self.parts[part] = self.known[key] = known.get(key) or Part(own)
        if len(mesh):
            self._list_lines(mesh, resolution)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def corners(self) -> Corners:
        return np.concatenate([part.corners for part in self.parts.values()], dtype=float)

    def _list_lines(self, mesh: Mesh, resolution: Resolution) -> None:
        seams = mesh.seams
        pairs = seams.pairs
        is_flat = seams.is_flat
        labels = mesh.labels
        is_plain = is_flat & (seams.count == 2)
        is_plain &= ~differ(labels.material[pairs], labels.lift[pairs], resolution)
        ends = mesh.vertices[seams.ends[:, ~is_plain].T]
        patches = np.where(seams.count > 1, seams.patch[pairs], -1)[:, ~is_plain].T
        tie = 1e-9 * np.sin((ends[:, 0] + ends[:, 1]) @ GENERIC_DIRECTION)
        self.lines = Lines(ends, patches, seams.length[~is_plain] * (1 + tie))
        self.line_of_side = np.where(is_plain, -1, np.cumsum(~is_plain) - 1)[seams.line]
        self.layer = rank_layers(mesh)
        self.patch = seams.patch
        self.flat_pairs = pairs[:, is_flat].astype(np.int32)


def differ(
    material: Int[np.ndarray, "2 n"], lift: Float64[np.ndarray, "2 n 3"], resolution: Resolution
) -> Mask:
    """Whether two faces in one plane reflect differently, so that their joint has a wave."""
    return (material[0] != material[1]) | (norm(lift[0] - lift[1]) > resolution.point)


class Bonds:
    """Which pairs of parts have to be mended together. Each is decided once."""

    def __init__(self, resolution: Resolution) -> None:
        self._resolution = resolution
        self._parts: set[Part] = set()
        self._contacts: list[Contact] = []
        self._known: dict[tuple[Part, Part, bool], bool] = {}

    def group(self, materials: dict[Part, int]) -> list[tuple[Part, ...]]:
        """The clusters of the parts that have these `materials`, each in the parts' order."""
        before, self._known = self._known, {}
        sets = DisjointSet(materials)
        gap = self._resolution.layer
        self._contacts = Contact.list_all(list(materials), self._parts, self._contacts, gap)
        self._parts = set(materials)
        ends = [(contact.first, contact.second) for contact in self._contacts]
        keys = [(one, other, materials[one] == materials[other]) for one, other in ends]
        # The known pairs and those with equal vertices are quick, and leave few that matter.
        names = cache(lambda part: list_distinct(name_points(part.corners)))
        for key in sorted(keys, key=lambda key: key not in before):
            if key in before:
                self._known[key] = before[key]
            elif not sets.connected(*key[:2]) and _have_any_in_common(*map(names, key[:2])):
                self._known[key] = True
            if self._known.get(key):
                sets.merge(*key[:2])
        for key in keys:
            if key not in self._known and not sets.connected(*key[:2]):
                self._known[key] = self._are_bound(*key)
                if self._known[key]:
                    sets.merge(*key[:2])
        groups: dict[Part, list[Part]] = {}
        for part in materials:
            groups.setdefault(sets[part], []).append(part)
        return list(map(tuple, groups.values()))

    def _are_bound(self, first: Part, second: Part, are_alike: bool) -> bool:
        """Whether either may change the other's triangles. Just lying on it does not."""
        layer = self._resolution.layer
        if are_alike and (_may_bury(first, second) or _may_bury(second, first)):
            return True
        own = first.corners[second.is_near(first.boxes[0], first.boxes[1], layer)]
        other = second.corners[first.is_near(second.boxes[0], second.boxes[1], layer)]
        if not len(own) or not len(other):
            return False
        own, other = sorted([own, other], key=len)
        low, high = enclose(other)
        middle = (low + high) / 2
        is_near = np.zeros(len(other), bool), np.zeros(len(own), bool)
        for pairs in find_near_boxes(middle, middle, (high - low) / 2 + layer, *enclose(own)):
            if are_alike and pairs.size:
                return True
            is_near[0][pairs[0]] = is_near[1][pairs[1]] = True
        other, own = other[is_near[0]].astype(float), own[is_near[1]].astype(float)
        return bool(len(own)) and (
            _have_near_vertices(own, other, layer) or _cover(own, other, layer)
        )


def _have_near_vertices(few: Corners, many: Corners, reach: float) -> bool:
    tree = KDTree(few.reshape(-1, 3), balanced_tree=False, compact_nodes=False)
    return bool(np.isfinite(tree.query(many.reshape(-1, 3), distance_upper_bound=reach)[0]).any())


def _cover(few: Corners, many: Corners, thickest: float) -> bool:
    """Whether a triangle of one set covers one of the other, with a gap of up to `thickest` [m]."""
    normals = unit(cross_sides(few))
    tree = KDTree(np.vstack([normals, -normals]))
    distance, _ = tree.query(unit(cross_sides(many)), distance_upper_bound=MOST_LAYER_TILT)
    many = many[np.isfinite(distance)]
    which = np.repeat([0, 1], [len(few), len(many)])
    mesh = drop_needless(index_corners(np.vstack([few, many]), which))
    return bool(find_covers(mesh, mesh.labels.material, mesh.open_sides, thickest).size)


def _have_any_in_common(one: Numbers, other: Numbers) -> bool:
    """Of two sorted arrays."""
    few, many = sorted([one, other], key=len)
    return bool((many.take(np.searchsorted(many, few), mode="clip") == few).any())


def _may_bury(outer: Part, inner: Part) -> bool:
    """Whether `outer` is no thicker than a solid can be, and its box holds that of `inner`."""
    is_inside = (outer.low <= inner.low).all() and (inner.high <= outer.high).all()
    return bool(is_inside and (outer.high - outer.low).min() < 1.5 * THICKEST_SOLID)
