"""What is kept of a launch, behind a trace, a survey and a surface alike."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Self

from .. import scene as scenes
from .. import search
from ..channel.terminals import Terminals
from ..geometry.routes import Routes
from ..models.replay import Replay
from ..optics.wavefronts import End
from ..options import Options
from ..scene.anchors import Regions
from .old_routes import Columns, fit_routes_to


@dataclass(frozen=True, eq=False)
class Launch:
    """The routes from some transmitters, and all that tells whether they still hold.

    Attributes:
        options: Those of the call that launched.
        fingerprint: Of the scene.
        transmitters: As they stood.
        routes: None for a trace of "exhaustive", and for a centre model's file of version 1.
        regions: The space that was covered around the devices at each end, if any was.
        old_columns: What else an older file says of its routes.
    """

    options: Options
    fingerprint: dict[str, str]
    transmitters: Terminals
    routes: Routes | None
    regions: dict[End, Regions]
    old_columns: Columns = field(default_factory=dict)

    @classmethod
    def from_anchors(cls, context: scenes.Context, transmitters: Terminals) -> Self:
        """Launch from where `replay` would, for receivers anywhere."""
        snapshot = context.snapshot
        snapshot.require_local_coordinates(transmitters.positions)
        covered = Replay.cover(context, transmitters)
        routes = search.launch(context, covered.list_anchors())
        options = context.options.replace(region=None).keep_arrays_of(snapshot.transmitters.names)
        fingerprint = {"geometry": snapshot.meshes.digest}
        return cls(options, fingerprint, transmitters, routes, {"tx": covered.regions})

    def read_routes(self, context: scenes.Context) -> Routes:
        """The routes, if the scene has the geometry that they were found in.

        Without any, each transmitter has the direct one alone, so that nothing is launched.
        """
        context.snapshot.require_unchanged(self.fingerprint, ["geometry"])
        if self.routes is None:
            return Routes.make_direct(len(self.transmitters), self.options.depth)
        return fit_routes_to(self.routes, self.old_columns, context.snapshot.meshes)
