"""The tables of several meshes together, put together from those of each.

They depend on where the meshes stand now, and never on where they stood before.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float32, Int

from .._progress import track
from .graphs import label_components
from .hierarchy import Hierarchy, update_hierarchies
from .mirrors import Mirrors, Pairs
from .parts import Contact, Part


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
        self._latest_hierarchies: tuple[Hierarchy, Hierarchy] | None = None

    def rearrange(self, parts: list[Part]) -> Self:
        """The assembly of other `parts`, which keeps the work on those that are in this one too."""
        other = type(self)(parts, Contact.list_all(parts, set(self.parts), self.contacts))
        other._latest_hierarchies = self._latest_hierarchies
        return other

    @property
    def corners(self) -> Float32[np.ndarray, "triangles 3 3"]:
        """[m]. They are put together on every call."""
        return np.concatenate([part.corners for part in self.parts])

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

    def number_triangles(self, parts: Iterable[Part]) -> Int[np.ndarray, " own"]:
        """The triangles of some of the parts, in turn."""
        return np.concatenate([np.arange(*self.first[self._numbers[x] :][:2]) for x in parts])

    def _number_ends(self, contacts: list[Contact]) -> Pairs:
        ends = [(self._numbers[each.first], self._numbers[each.second]) for each in contacts]
        return np.reshape(ends, (-1, 2)).T.astype(int)

    def _pair_touching(self) -> Pairs:
        contacts = [each for each in self.contacts if each.mirror_pairs.size]
        starts = self.first[self._number_ends(contacts)].T[:, :, None]
        pairs = [each.mirror_pairs + start for each, start in zip(contacts, starts, strict=True)]
        return np.hstack([np.zeros((2, 0), int), *pairs])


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
