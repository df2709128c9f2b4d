"""What a launch finds, and what a trace keeps of it. None of it needs Sionna."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from ..channel.outline import Outline
from ..channel.terminals import Links, Numbers
from ..geometry.routes import Routes
from ..scene.anchors import Regions
from .centre_paths import CentrePaths

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, eq=False)
class TracedPaths:
    """What a model keeps of a launch.

    Attributes:
        links: The devices as they were traced.
        paths: The paths between their centres.
        routes: None for the model "exhaustive", and for a centre model's file of version 1.
        regions: For "replay", the space covered around the receivers and around the transmitters.
        cut_links: For a centre model, the links that need each element's own visibility, and so
            the scene.
        fingerprint: Of the scene. The trace adds it.
    """

    links: Links
    paths: CentrePaths
    routes: Routes | None = None
    regions: tuple[Regions, Regions] | None = None
    cut_links: tuple[int, ...] = ()
    fingerprint: dict[str, str] = field(default_factory=dict)

    @classmethod
    def join(cls, links: Links, parts: Sequence[tuple[Numbers, Numbers, Self]]) -> Self:
        """What was kept of all `links`, from each part's receivers, transmitters and paths."""
        if len(parts) == 1:
            return parts[0][2]
        polarisations = links.rx.polarisations, links.tx.polarisations
        paths, routes, cut_links = [], [], []
        regions: tuple[list[Regions], list[Regions]] = [], []
        for rx, tx, part in parts:
            numbers = links.number(rx, tx)
            padding = np.subtract(polarisations, part.paths.gain.shape[1:])
            gain = np.pad(part.paths.gain, [(0, 0), (0, padding[0]), (0, padding[1])])
            paths.append(replace(part.paths, link=numbers[part.paths.link], gain=gain))
            cut_links += numbers[list(part.cut_links)].tolist()
            if part.routes is not None:
                routes.append(replace(part.routes, transmitter=tx[part.routes.transmitter]))
            for of_end, own in zip(regions, part.regions or (), strict=False):
                of_end.append(own)

        def join_regions(end: int) -> Regions:
            # A device is in several parts, and has the same region in each.
            _, firsts = np.unique(np.concatenate([part[end] for part in parts]), return_index=True)
            return Regions.concatenate(regions[end])[firsts]

        return cls(
            links,
            CentrePaths.concatenate(paths).sorted(),
            Routes.concatenate(routes).sort_distinct() if routes else None,
            (join_regions(0), join_regions(1)) if regions[0] else None,
            tuple(sorted(cut_links)),
        )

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
            routes=None if self.routes is None else self.routes.select_transmitters(tx),
            regions=self.regions and (self.regions[0][rx], self.regions[1][tx]),
            cut_links=tuple(np.flatnonzero(np.isin(numbers, self.cut_links)).tolist()),
        )

    @property
    def diffuse(self) -> CentrePaths:
        """The diffuse paths alone."""
        return self.paths[self.paths.is_diffuse]

    @property
    def outline(self) -> Outline:
        """The paths as Sionna's viewers draw them."""
        ends = (self.links.rx.positions, self.links.tx.positions)
        return Outline(*ends, self.paths.link, self.paths.kinds, self.paths.lines, self.paths.power)
