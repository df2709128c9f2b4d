"""What the pipeline asks of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float64

from .. import arrays, search
from .. import scene as scenes
from ..arrays.traced import TracedPaths
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links, Terminals
from ..channel.terms import Terms
from ..geometry.routes import Routes
from ..optics.wavefronts import Shape
from ..scene.anchors import cover

Sources = list[Float64[np.ndarray, "sources 3"]]  # For each transmitter, points [m] that launch.


@dataclass
class Solution:
    """The paths that a model gives between all elements.

    Attributes:
        specular: Those along routes of mirrors and edges.
        diffuse: Those by way of scattering points, in slots that start at zero.
        unserved: The links whose specular paths it leaves to `replay`.
        lacks_routes: Whether those links need a launch from all over the transmit arrays.
    """

    specular: list[Terms]
    diffuse: list[Terms] = field(default_factory=list)
    unserved: Bool[np.ndarray, " links"] | None = None
    lacks_routes: bool = False


class Model(ABC):
    """A way to get each path's length and gain at every pair of elements.

    It says where rays are to start and what to cull, and `pipeline.py` does both. A subclass writes
    `solve`. One that extends the paths between the devices' centres inherits it from `CentreModel`.

    Attributes:
        name: Its key in `MODELS`.
        traced: What `keep` returned, if the channel is to come from an earlier trace.
        own_options: The options that only models which list them accept.
        shape: That of all its wavefronts, or None if each path keeps its own.
        solves_each_pair: Whether each pair has its own visibility and gain, and so gradients.
        serves_surveys: Whether the routes of a survey are all that it needs.
        keeps_gains: Whether its trace holds only for the materials and carrier that it was made in.
        is_reference: Whether it traces each pair on its own, so that pairs share no paths.
    """

    own_options: ClassVar[tuple[str, ...]] = ()
    shape: ClassVar[Shape | None] = None
    solves_each_pair: ClassVar[bool] = False
    serves_surveys: ClassVar[bool] = True
    keeps_gains: ClassVar[bool] = True
    is_reference: ClassVar[bool] = False

    def __init__(self, name: str) -> None:
        self.name = name
        self.traced: TracedPaths | None = None
        self._of_parts: dict[bytes, Self] = {}

    def narrow(self, part: scenes.Part) -> Self:
        """The model for the links of one pair of arrays, which `solve` and `keep` are given."""
        if part.is_whole:
            return self
        own = self._of_parts.setdefault(part.numbers.tobytes(), type(self)(self.name))
        own.traced = self.traced and self.traced.select(part.rx, part.tx)
        return own

    def choose_sources(self, context: scenes.Context, transmitters: Terminals) -> Sources:
        """The points that launch rays, each transmitter's centre first."""
        return list(transmitters.positions[:, None])

    def choose_diffuse_sources(self, context: scenes.Context, links: Links) -> Sources:
        """The same for diffuse paths. The list is empty if `solve` needs no scattering points."""
        return []

    def choose_moves(self, context: scenes.Context) -> tuple[float, float]:
        """How far [m] it moves the (receivers', transmitters') centres to solve them again."""
        return 0.0, 0.0

    def choose_radii(self, context: scenes.Context, links: Links) -> tuple[float, float]:
        """How far [m] from the (receivers', transmitters') centres a path may end and matter."""
        return self.choose_moves(context)

    @abstractmethod
    def solve(
        self,
        context: scenes.Context,
        links: Links,
        candidates: Iterable[search.Candidates],
        scatterers: search.Scatterers,
    ) -> Solution:
        """The paths between all elements, from the routes that culling left."""

    def keep(
        self,
        context: scenes.Context,
        links: Links,
        candidates: Iterable[search.Candidates],
        scatterers: search.Scatterers,
    ) -> TracedPaths:
        """The paths between the centres, which a trace keeps beside its routes.

        Solvers and surveys do without, so this must not change which paths the model has.
        """
        parts = [self.download_centres(context, batch) for batch in candidates]
        parts.append(arrays.download_diffuse_paths(context, links, scatterers))
        return TracedPaths(links, SolvedPaths.concatenate(parts).sorted())

    def download_centres(self, context: scenes.Context, batch: search.Candidates) -> SolvedPaths:
        """The paths of one batch between the centres, on the host."""
        return arrays.centres.download_paths(context, batch, keep_corners=self.shape is None)

    def span_transmitters(self, links: Links, anchors: int | None = None) -> Sources:
        """Points all over the transmit arrays. A trace keeps its scattering points."""
        foremost = self.traced.links.tx.positions if self.traced else None
        return cover(links.tx, anchors=anchors).list_anchors(foremost)

    def solve_without_scene(self, frequency: float) -> list[Terms]:
        """The paths between the arrays of `traced`, as they stood at that carrier [Hz]."""
        raise ValueError(f"A trace of model {self.name!r} needs its scene: trace.channel(scene)")

    def describe(self, traced: TracedPaths, routes: Routes | None) -> str:
        return f"{len(traced.paths)} paths between centres"
