"""What is kept of a launch, behind a trace, a survey and a surface alike."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from .. import scene as scenes
from .. import search
from ..channel.terminals import Terminals
from ..geometry.routes import Routes
from ..models.replay import Replay
from ..optics.wavefronts import End
from ..options import Options
from ..scene.anchors import Points, Regions, cover
from .old_routes import Columns, fit_routes_to, require_known


@dataclass(frozen=True, eq=False)
class Launch:
    """The routes from some transmitters, and all that tells whether they still hold.

    Attributes:
        options: Those of the call that launched.
        fingerprint: Of the scene.
        transmitters: As they stood.
        routes: None for a trace of "exhaustive", and for a centre model's file of version 1.
        regions: The space that was covered around the devices at each end, if any was.
        surfaces: Under diffraction="full", the digest of the mended surfaces that the routes name.
        old_columns: What else an older file says of its routes.
        carrier: The scene's [Hz]. It is None once the launch has been in a file.
    """

    options: Options
    fingerprint: dict[str, str]
    transmitters: Terminals
    routes: Routes | None
    regions: dict[End, Regions]
    surfaces: str | None = None
    old_columns: Columns = field(default_factory=dict)
    carrier: float | None = None

    @classmethod
    def from_anchors(cls, context: scenes.Context, transmitters: Terminals) -> Self:
        """Launch from where `replay` would, for receivers anywhere."""
        snapshot = context.snapshot
        snapshot.require_local_coordinates(transmitters.positions)
        covered = Replay.cover(context, transmitters)
        routes = search.launch(context, covered.list_anchors())
        options = context.options.replace(region=None).keep_arrays_of(snapshot.transmitters.names)
        fingerprint = {"geometry": snapshot.drawn.digest}
        regions: dict[End, Regions] = {"tx": covered.regions}
        surfaces = snapshot.surfaces
        carrier = snapshot.frequency
        return cls(options, fingerprint, transmitters, routes, regions, surfaces, carrier=carrier)

    def read_routes(self, context: scenes.Context) -> Routes:
        """The routes, if the scene has the geometry that they were found in.

        Without any, each transmitter has the direct one alone, so that nothing is launched.
        """
        context.snapshot.require_unchanged(self.fingerprint, ["geometry"])
        if self.routes is None:
            return Routes.make_direct(len(self.transmitters), self.options.depth)
        if not self.options.is_full:
            return fit_routes_to(self.routes, self.old_columns, context.snapshot.drawn)
        surfaces = context.snapshot.mended
        if surfaces.digest == self.surfaces:
            require_known(self.routes, len(surfaces.owners), len(surfaces.edges.table))
            return self.routes
        # Another carrier or other materials can give other surfaces, and older files name none.
        if surfaces.digest not in self._again:
            self._again.clear()
            self._again[surfaces.digest] = search.launch(context, self._list_anchors())
        return self._again[surfaces.digest]

    def _list_anchors(self) -> list[Points]:
        """Points that span the transmitters, and any region that was covered around them."""
        devices = self.transmitters
        if "tx" not in self.regions:
            return list(devices.positions[:, None])
        usual = cover(devices).regions.corners
        boxes = zip(devices.names or (), self.regions["tx"].corners, usual, strict=False)
        region = {name: own for name, own, default in boxes if not np.allclose(own, default)}
        return cover(devices, region or None, self.options.anchors).list_anchors()

    @cached_property
    def _again(self) -> dict[str, Routes]:
        """The latest routes that had to be launched again, by their surfaces."""
        return {}
