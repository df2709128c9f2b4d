"""A surface's survey: the one launch from which both legs to any devices are served."""

from __future__ import annotations

from dataclasses import dataclass, replace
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
    """The routes from a surface. A leg is the channel between its cells and some devices."""

    ris: RIS
    options: Options
    fingerprint: dict[str, str]
    cells: Terminals
    exposed: Terminals  # The cells as rays see them: clear of the wall that they are mounted on.
    known: Routes

    @classmethod
    def from_launch(cls, context: routes.Context, ris: RIS) -> Self:
        cells = ris._make_cells(context.snapshot.wavelength)
        context.snapshot.require_local_coordinates(cells.positions)
        exposed = routes.legs.lift_off_wall(context, cells)
        known = routes.launch(context, Replay.cover(context, exposed).list_anchors())
        return cls(ris, context.options, context.snapshot.fingerprint, cells, exposed, known)

    @property
    def grid(self) -> tuple[int, int]:
        return self.ris.num_rows, self.ris.num_cols

    @property
    def coupling(self) -> complex:
        """j·4πA/λ² for cells of area A.

        It turns the legs' two factors λ/4πd into physical optics' jA/(4π·d1·d2).
        """
        return 4j * np.pi * np.asarray(self.ris.spacing).prod().item()

    def require_fit(self, context: routes.Context) -> None:
        """Refuse another geometry, and another carrier too, since it sets the cells' size."""
        context.snapshot.require_unchanged(self.fingerprint, ["geometry", "frequency"])

    def solve_leg(
        self, context: routes.Context, end: End, devices: Terminals, model: Model | None = None
    ) -> Channel:
        """The channel from the cells to `devices`, which carry the scene's array of `end`."""
        require_room(
            f"The paths from {self.cells.elements:,} cells to {len(devices):,} devices",
            len(devices) * devices.polarisations * self.cells.antennas,
            _BYTES_PER_PAIR,
            "Serve fewer at a time with cascade.at(scene, positions), or use focus_map.",
        )
        context = routes.legs.make_leg_context(context, end, self.options)
        links = Links(devices, self.exposed)
        channel = compute_channel(context, model or make_model("replay"), links, self.known)
        # Lengths follow from the elements' positions, so this restores the true phases.
        return replace(channel, _links=Links(devices, self.cells))
