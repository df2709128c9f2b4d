"""What the pipeline asks of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float64

from .. import scene as scenes
from .. import search
from ..arrays.traced import TracedPaths
from ..channel.outline import Outline
from ..channel.terminals import Links, Terminals
from ..channel.terms import Terms
from ..geometry.routes import Routes
from ..optics.wavefronts import Shape


class Model(ABC):
    """A way to get each path's length and gain at every pair of elements.

    A subclass writes `solve` and `keep`. One that extends the paths between the devices' centres
    inherits both from `centre.CentreModel`.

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

    def keep_all(self, context: scenes.Context, links: Links, routes: Routes) -> TracedPaths:
        """`keep`, for links with any arrays."""
        kept = []
        for part in scenes.split_by_array(context, links):
            paths = self.narrow(part).keep(part.context, part.links, part.select_routes(routes))
            kept.append((part.rx, part.tx, paths))
        return TracedPaths.join(links, kept)

    def choose_sources(
        self, context: scenes.Context, transmitters: Terminals
    ) -> list[Float64[np.ndarray, "sources 3"]]:
        """For each transmitter, the points [m] that launch rays, its centre first."""
        return list(transmitters.positions[:, None])

    def choose_radii(self, context: scenes.Context, links: Links) -> tuple[float, float]:
        """How far [m] from the (receivers', transmitters') centres a path may end and matter."""
        return 0.0, 0.0

    @abstractmethod
    def solve(
        self,
        context: scenes.Context,
        links: Links,
        routes: Routes,
        candidates: Iterable[search.Candidates],
    ) -> list[Terms]:
        """The paths between all elements. `candidates` are the `routes` that culling left."""

    @abstractmethod
    def keep(self, context: scenes.Context, links: Links, routes: Routes) -> TracedPaths:
        """What a trace keeps of a launch, so that `solve` can serve other arrays and poses.

        Solvers and surveys never call this, so it must not change which paths the model has.
        """

    def draw_outline(self, context: scenes.Context, links: Links, routes: Routes) -> Outline | None:
        """The paths to show, or None for those that the channel itself has between the centres."""
        return self.traced.outline if self.traced else None

    def solve_without_scene(self, frequency: float) -> list[Terms]:
        """The paths between the arrays of `traced`, as they stood at that carrier [Hz]."""
        raise ValueError(f"A trace of model {self.name!r} needs its scene: trace.channel(scene)")

    def describe(self, traced: TracedPaths) -> str:
        return f"{len(traced.paths)} paths between centres"
