"""What a trace keeps beside its launch: the paths between the centres. It needs no Sionna."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..channel.outline import Outline
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links, Numbers


@dataclass(frozen=True, eq=False)
class TracedPaths:
    """The paths between the centres of some devices.

    Solving them again for each new pose would double the time of a channel without its self-check.

    Attributes:
        links: The devices as they were traced.
        paths: The paths between their centres.
        cut_links: For a centre model, the links that need each element's own visibility or
            pattern, and so the scene.
        has_routes: Whether the trace has kept its routes too. Files of version 1 have not.
    """

    links: Links
    paths: SolvedPaths
    cut_links: tuple[int, ...] = ()
    has_routes: bool = True

    @classmethod
    def join(cls, links: Links, parts: Sequence[tuple[Numbers, Numbers, Self]]) -> Self:
        """What was kept of all `links`, from each part's receivers, transmitters and paths."""
        if len(parts) == 1:
            return parts[0][2]
        polarisations = links.rx.polarisations, links.tx.polarisations
        paths = []
        cut_links = []
        for rx, tx, part in parts:
            numbers = links.number(rx, tx)
            padding = np.subtract(polarisations, part.paths.gain.shape[1:])
            gain = np.pad(part.paths.gain, [(0, 0), (0, padding[0]), (0, padding[1])])
            paths.append(replace(part.paths, link=numbers[part.paths.link], gain=gain))
            cut_links += numbers[list(part.cut_links)].tolist()
        return cls(links, SolvedPaths.concatenate(paths).sorted(), tuple(sorted(cut_links)))

    def select(self, rx: Numbers, tx: Numbers) -> Self:
        """What was kept for the receivers `rx` and the transmitters `tx`, which both ascend."""
        links = self.links.select(rx, tx)
        if len(links) == len(self.links):
            return self
        numbers = self.links.number(rx, tx)
        paths = self.paths[np.isin(self.paths.link, numbers)]
        gain = paths.gain[:, : links.rx.polarisations, : links.tx.polarisations]
        return replace(
            self,
            links=links,
            paths=replace(paths, link=np.searchsorted(numbers, paths.link), gain=gain),
            cut_links=tuple(np.flatnonzero(np.isin(numbers, self.cut_links)).tolist()),
        )

    @property
    def diffuse(self) -> SolvedPaths:
        """The diffuse paths alone."""
        return self.paths[self.paths.is_diffuse]

    @property
    def outline(self) -> Outline:
        """The paths as Sionna's viewers draw them."""
        ends = (self.links.rx.positions, self.links.tx.positions)
        return Outline(*ends, self.paths.link, self.paths.kinds, self.paths.lines, self.paths.power)
