"""What a launch finds, and what a trace keeps of it. None of it needs Sionna."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Bool, Float, Int64, UInt32

from ..channel.outline import Outline
from ..channel.terminals import Links, Numbers
from ..channel.terms import rank_within_groups
from ..optics.batch import Batch, group_rows
from ..optics.steps import NO_STEP, Interaction, Step
from .anchors import Regions
from .paths import CentrePaths

if TYPE_CHECKING:
    from ..scene.meshes import Meshes


@dataclass(frozen=True, eq=False)
class Routes(Batch):
    """Sequences of mirrors and edges, without their ends and the walls that they pass through."""

    transmitter: Int64[np.ndarray, " routes"]
    steps: UInt32[np.ndarray, "routes depth"]  # Codes of `Step`.

    @classmethod
    def make_direct(cls, transmitters: int, depth: int) -> Self:
        """Make the direct route, which has no steps, for each of so many `transmitters`."""
        return cls(np.arange(transmitters), np.full((transmitters, depth), NO_STEP, np.uint32))

    @property
    def is_diffracted(self) -> Bool[np.ndarray, " routes"]:
        """Whether each route bends at an edge."""
        return Step.unpack(self.steps).is_edge.any(axis=1)

    def sort_distinct(self) -> Self:
        """Keep one of each route, by transmitter and then by number of steps."""
        lengths = (self.steps != NO_STEP).sum(axis=1)
        keys = np.column_stack([*np.array([self.transmitter, lengths], np.uint32), self.steps])
        return self[group_rows(keys)[0]]

    def select_transmitters(self, chosen: Numbers) -> Self:
        """The routes of the `chosen` transmitters, which ascend and are numbered anew."""
        kept = self[np.isin(self.transmitter, chosen)]
        return replace(kept, transmitter=np.searchsorted(chosen, kept.transmitter))

    def fit_to(self, meshes: "Meshes") -> "Routes":
        """Return these routes from a file, once it is sure that kernels can look them up."""
        if (Step.unpack(self.steps).triangle >= len(meshes.owners)).any():
            raise ValueError(
                "The file is damaged: it names triangles or edges that the scene lacks"
            )
        return self


@dataclass(frozen=True, eq=False)
class PooledRoutes(Routes):
    """Routes as format version 2 has them, whose mirrors were formed over all meshes at once.

    Such a mirror may span distant pieces of several meshes, which today are mirrors of their own.
    """

    is_pooled: Bool[np.ndarray, " routes"]  # All true. It marks the routes in a file.

    def fit_to(self, meshes: "Meshes") -> Routes:
        """Convert to distinct `Routes`, with one for each of today's mirrors in such a mirror."""
        routes = Routes(self.transmitter, self.steps).fit_to(meshes)
        pooled, (whole, piece) = meshes.pooled_mirrors
        for depth in range(self.steps.shape[1]):
            step = Step.unpack(routes.steps[:, depth])
            first = np.searchsorted(whole, pooled[step.triangle])
            counts = np.searchsorted(whole, pooled[step.triangle], side="right") - first
            rows = np.repeat(np.arange(len(routes)), np.where(step.is_reflection, counts, 1))
            routes = routes[rows]
            codes = Step(Interaction.REFLECTION, piece[first[rows] + rank_within_groups(rows)]).code
            routes.steps[:, depth] = np.where(step.is_reflection[rows], codes, step.code[rows])
        return routes.sort_distinct()


@dataclass(frozen=True, eq=False)
class RoughRoutes(Routes):
    """Routes as format version 1 has them: every step holds a triangle, and routes may repeat."""

    edge_middles: Float[np.ndarray, "routes 3"]  # m

    def fit_to(self, meshes: "Meshes") -> Routes:
        """Convert to distinct `Routes`, whose steps name the mirrors and the edges of `meshes`."""
        rough = Step.unpack(self.steps.astype(np.int64))
        Routes(self.transmitter, Step(Interaction.NONE, rough.number).code).fit_to(meshes)
        numbers = np.where(rough.is_reflection, rough.number, 0)
        middles = self.edge_middles[self.is_diffracted]
        numbers[rough.is_edge] = meshes.find_edges(rough.number[rough.is_edge], middles)
        steps = Step(rough.kind, numbers).code.astype(np.uint32)
        return PooledRoutes(self.transmitter, steps, np.ones(len(self), bool)).fit_to(meshes)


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
