"""The tables of several meshes together, put together from those of each.

They depend on where the meshes stand now, and never on where they stood before.
"""

from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float32, Int

from .._progress import track
from .box_trees import SceneTree
from .full_edges import EdgeFinder, FullEdges
from .hierarchy import Hierarchy, update_hierarchies
from .mirrors import Mirrors, Pairs
from .parts import Contact, Part
from .welding import label_components


class Assembly:
    """`parts`, with their triangles numbered through, and the `contacts` among them.

    Attributes:
        first: Each part's first triangle, and then the number of all.
    """

    def __init__(self, parts: list[Part], contacts: list[Contact]) -> None:
        self.parts = parts
        self.contacts = contacts
        self.first = np.cumsum([0, *map(len, parts)])
        self._numbers = {part: number for number, part in enumerate(parts)}
        self._finders: dict[tuple[Part, ...], EdgeFinder] = {}
        self._full_edges: tuple[float, FullEdges] | None = None
        self._edge_tree: SceneTree | None = None
        # The sides in the order of the latest such tree, and the parts that they were numbered by.
        self._sorted_sides: tuple[list[Part], Int[np.ndarray, " n"]] = [], np.zeros(0, int)
        self._latest_hierarchies: tuple[Hierarchy, Hierarchy] | None = None

    def rearrange(self, parts: list[Part]) -> Self:
        """The assembly of other `parts`, which keeps the work on those that are in this one too."""
        other = type(self)(parts, Contact.list_all(parts, set(self.parts), self.contacts))
        other._sorted_sides = self._sorted_sides
        other._latest_hierarchies = self._latest_hierarchies
        present = set(parts)
        other._finders = {key: self._finders[key] for key in self._finders if present >= set(key)}
        return other

    @property
    def corners(self) -> Float32[np.ndarray, "triangles 3 3"]:
        """[m]. They are put together on every call."""
        return np.concatenate([part.corners for part in self.parts])

    @property
    def triangles(self) -> list[Int[np.ndarray, " own"]]:
        """The numbers of each part's triangles."""
        return np.split(np.arange(self.first[-1]), self.first[1:-1])

    @cached_property
    def mirrors(self) -> Mirrors:
        """The parts' mirrors, joined where they are exactly coplanar, or touch and nearly so."""
        mirrors = Mirrors.concatenate([part.mirrors for part in track("meshes", self.parts)])
        for part, start in zip(self.parts, self.first, strict=False):
            part.mirrors = part.mirrors.share_planes(mirrors, int(start))
        mirrors.mirror[:] += np.repeat(self.first[:-1].astype(np.int32), np.diff(self.first))
        if len(self.parts) > 1:
            _join(mirrors, _pair_coplanar(mirrors))
            _join(mirrors, mirrors.mirror[self._pair_touching()])
        return mirrors

    @cached_property
    def hierarchies(self) -> tuple[Hierarchy, Hierarchy]:
        """The trees of the parts that stand still and of the rest. Only their speed has a past."""
        self._latest_hierarchies = update_hierarchies(self.parts, self._latest_hierarchies)
        return self._latest_hierarchies

    def find_full_edges(self, wavelength: float) -> FullEdges:
        """The edges of diffraction="full" at `wavelength` [m]. The latest are kept."""
        if self._full_edges is None or self._full_edges[0] != wavelength:
            groups = self._group_welded()
            self._finders = {key: self._make_finder(key, joints) for key, joints in groups.items()}
            pieces = [finder.find(wavelength) for finder in self._finders.values()]
            own = self.triangles
            triangles = [np.concatenate([own[self._numbers[x]] for x in key]) for key in groups]
            self._full_edges = wavelength, FullEdges.merge(pieces, triangles)
            self._edge_tree = None
        return self._full_edges[1]

    def find_edge_tree(self, wavelength: float) -> SceneTree:
        """The bounding boxes of `find_full_edges`. Edges that have not moved keep their places."""
        edges = self.find_full_edges(wavelength)
        if self._edge_tree is None:
            row_of_side = np.full(len(edges.row) + 1, -1)
            row_of_side[edges.side] = np.arange(len(edges.side))
            start, end = edges.wedges.ends.transpose(1, 2, 0)
            boxes = np.stack([np.minimum(start, end), np.maximum(start, end)])
            self._edge_tree = SceneTree(boxes, row_of_side[self._renumber(*self._sorted_sides)])
            self._sorted_sides = self.parts, np.append(edges.side, -1)[self._edge_tree.order]
        return self._edge_tree

    def _renumber(self, parts: list[Part], sides: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The numbers that `sides` of other `parts` have here. What has gone becomes −1."""
        renumbered = [
            np.arange(*3 * self.first[self._numbers[part] :][:2])
            if part in self._numbers
            else np.full(3 * len(part), -1)
            for part in parts
        ]
        return np.concatenate([*renumbered, [-1]])[sides]

    def _number_ends(self, contacts: list[Contact]) -> Pairs:
        ends = [(self._numbers[each.first], self._numbers[each.second]) for each in contacts]
        return np.reshape(ends, (-1, 2)).T.astype(int)

    def _pair_touching(self) -> Pairs:
        contacts = [each for each in self.contacts if each.mirror_pairs.size]
        starts = self.first[self._number_ends(contacts)].T[:, :, None]
        pairs = [each.mirror_pairs + start for each, start in zip(contacts, starts, strict=True)]
        return np.hstack([np.zeros((2, 0), int), *pairs])

    def _group_welded(self) -> dict[tuple[Part, ...], list[Contact]]:
        """The sets of parts that hang together by their vertices, with the contacts within each."""
        welds = [each for each in self.contacts if each.shares_a_vertex]
        labels = label_components(self._number_ends(welds), len(self.parts))
        groups: dict[int, tuple[list[Part], list[Contact]]] = {}
        for part, label in zip(self.parts, labels, strict=True):
            groups.setdefault(label, ([], []))[0].append(part)
        for contact, (one, other) in zip(
            self.contacts, labels[self._number_ends(self.contacts)].T, strict=True
        ):
            if one == other:
                groups[one][1].append(contact)
        return {tuple(parts): contacts for parts, contacts in groups.values()}

    def _make_finder(self, parts: tuple[Part, ...], contacts: list[Contact]) -> EdgeFinder:
        if parts in self._finders:
            return self._finders[parts]
        group = Assembly(list(parts), contacts)
        owners = np.repeat(np.arange(len(parts)), np.diff(group.first))
        return EdgeFinder(group.corners.astype(float), group.mirrors, owners)


def _pair_coplanar(mirrors: Mirrors) -> Pairs:
    """Pairs of mirrors that link up all those of each plane."""
    leaders = mirrors.leaders
    leaders = leaders[np.argsort(mirrors.plane[leaders])]
    repeats = np.flatnonzero(np.diff(mirrors.plane[leaders]) == 0)
    return leaders[np.stack([repeats, repeats + 1])]


def _join(mirrors: Mirrors, pairs: Pairs) -> None:
    """Let the largest of each set of mirrors that `pairs` link absorb the others."""
    if not pairs.size:
        return
    members, ends = np.unique(pairs.ravel(), return_inverse=True)
    group = label_components(ends.reshape(2, -1), len(members))
    by_area = np.argsort(-mirrors.area[members], kind="stable")
    largest = by_area[np.unique(group[by_area], return_index=True)[1]]
    mirrors.absorb(members, members[largest][group])
