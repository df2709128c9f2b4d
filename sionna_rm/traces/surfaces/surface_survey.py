"""A surface's survey: the one launch from which both legs to any devices are served."""

from dataclasses import dataclass, replace
from math import prod
from typing import Self

import numpy as np

from ... import routes
from ...channel.budget import require_room
from ...channel.channel import Channel
from ...channel.terminals import Links, Terminals
from ...models import Model, Replay, make_model
from ...optics.wavefronts import End
from ...pipeline import compute_channel
from ...routes.options import Options
from ...routes.records import Routes
from .ris import RIS

# A leg holds two complex gains for each cell and path. Few links have fewer paths than this.
_BYTES_PER_PAIR = 8 * 4


@dataclass(frozen=True, eq=False)
class SurfaceSurvey:
    ris: RIS
    options: Options
    fingerprint: dict[str, str]
    cells: Terminals
    exposed: Terminals  # The cells as rays see them: clear of the wall that they are mounted on.
    found: Routes

    @classmethod
    def made(cls, context: "routes.Context", ris: RIS) -> Self:
        snapshot, options = context.snapshot, context.options
        cells = ris._cells(snapshot.wavelength)
        snapshot.require_local_coordinates(cells.positions)
        exposed = routes.legs.lift_off_wall(context, cells)
        found = routes.launch(context, Replay.cover(context, exposed).sources())
        return cls(ris, options, snapshot.fingerprint, cells, exposed, found)

    @property
    def grid(self) -> tuple[int, int]:
        return self.ris.num_rows, self.ris.num_cols

    @property
    def coupling(self) -> complex:
        """Turns the legs' two factors λ/4πd into physical optics' jA/(4π·d1·d2)."""
        return 4j * np.pi * prod(self.ris.spacing)

    def require_fit(self, context: "routes.Context") -> None:
        """The carrier matters as well as the geometry, since it sets the cells' size."""
        context.snapshot.require_unchanged(self.fingerprint, ["geometry", "frequency"])

    def leg(
        self, context: "routes.Context", end: End, devices: Terminals, model: Model | None = None
    ) -> Channel:
        """From the cells to `devices`, which carry the scene's array of `end`."""
        require_room(
            f"The paths from {self.cells.elements:,} cells to {len(devices):,} devices",
            len(devices) * devices.polarisations * self.cells.antennas,
            _BYTES_PER_PAIR,
            "Serve fewer at a time with cascade.at(scene, positions), or use focus_map.",
        )
        context = routes.legs.make_leg_context(context, end, self.options)
        channel = compute_channel(
            context, model or make_model("replay"), Links(devices, self.exposed), self.found
        )
        # Lengths follow from the elements' positions, so this restores the true phases.
        return replace(channel, _links=Links(devices, self.cells))
