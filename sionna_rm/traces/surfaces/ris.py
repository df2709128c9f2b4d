"""A reconfigurable surface: where it is, how it is divided into cells, and their paths."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ... import scene as scenes
from ...channel.channel import Channel
from ...channel.terminals import Links, Terminals
from ...kernels.budget import require_room
from ...models import Model, make_model
from ...optics import checks
from ...optics.wavefronts import End
from ...pipeline import compute_channel, describe_band
from ..launch import Launch

# A leg holds two complex gains for each cell and path. Few links have fewer paths than this.
_BYTES_PER_LEG_PAIR = 8 * 4


@dataclass(frozen=True, eq=False)
class RIS:
    """A flat reconfigurable surface, for `sionna_rm.cascade`. It is no part of the scene.

    Unturned it faces +x, like a Sionna array: row 0 is at the top, and columns run along +y.

    The arguments are checked, and kept as attributes of the same names.

    Args:
        position: Its centre [m], [3].
        orientation: Sionna's (α, β, γ) [rad], [3].
        num_rows: The number of cells from top to bottom.
        num_cols: The number of cells from side to side.
        spacing: A cell's side in wavelengths, or its (vertical, horizontal) sides. The attribute
            is always such a pair.
    """

    position: ArrayLike
    orientation: ArrayLike = (0.0, 0.0, 0.0)
    _: KW_ONLY
    num_rows: int
    num_cols: int
    spacing: ArrayLike = 0.5

    def __post_init__(self) -> None:
        spacing = checks.to_host(self.spacing)
        sides = [spacing] * 2 if np.size(spacing) == 1 else spacing
        sides = checks.as_finite("spacing", sides, 2)
        vars(self).update(
            position=checks.as_finite("position", self.position, 3),
            orientation=checks.as_finite("orientation", self.orientation, 3),
            num_rows=checks.as_integer("num_rows", self.num_rows),
            num_cols=checks.as_integer("num_cols", self.num_cols),
            spacing=tuple(checks.as_positive("spacing", side) for side in sides),
        )

    def _make_cells(self, wavelength: float) -> Terminals:
        """The cells as one device with two polarisations, whose elements go row by row."""
        cells = self.num_rows * self.num_cols
        # A rough allowance in bytes for a cell's position in its several frames.
        require_room("The surface", cells, 400, "Use fewer cells.", host_only=True)
        height, width = np.asarray(self.spacing)
        down = (np.arange(self.num_rows) - (self.num_rows - 1) / 2) * height * wavelength
        across = (np.arange(self.num_cols) - (self.num_cols - 1) / 2) * width * wavelength
        layout = np.stack(np.broadcast_arrays(0.0, across, -down[:, None]), axis=-1)
        centre, angles = np.array([[self.position], [self.orientation]])
        return Terminals(["surface"], centre, angles, np.zeros((1, 3)), layout.reshape(1, -1, 3), 2)


class SurfaceLegs:
    """A surface's cells, whose one launch serves their legs to any devices.

    A leg is the channel between the cells and some devices.

    Attributes:
        launch: Its transmitter is the cells as rays see them, clear of the wall behind.
        coupling: j·4πA/λ² for cells of area A. It turns the legs' two factors λ/4πd into physical
            optics' jA/(4π·d1·d2).
    """

    def __init__(self, context: scenes.Context, ris: RIS) -> None:
        self.grid = ris.num_rows, ris.num_cols
        self.coupling: complex = 4j * np.pi * np.asarray(ris.spacing).prod().item()
        self.cells = ris._make_cells(context.snapshot.wavelength)
        context.snapshot.require_local_coordinates(self.cells.positions)
        exposed = scenes.surface_cells.lift_off_wall(context, self.cells)
        launch = Launch.from_anchors(context, exposed)
        self.launch = replace(launch, fingerprint=context.snapshot.fingerprint)

    def require_fit(self, context: scenes.Context) -> None:
        """Refuse another geometry, and another carrier too, since it sets the cells' size."""
        context.snapshot.require_unchanged(self.launch.fingerprint, ["geometry", "frequency"])

    def solve_leg(
        self, context: scenes.Context, end: End, devices: Terminals, model: Model | None = None
    ) -> Channel:
        """The channel from the cells to `devices`, which are the scene's at `end`, or users."""
        what = f"The paths from {self.cells.elements:,} cells to {len(devices):,} devices"
        pairs = len(devices) * devices.polarisations * self.cells.antennas
        advice = "Serve fewer at a time with cascade.at(scene, positions), or use focus_map."
        require_room(what, pairs, _BYTES_PER_LEG_PAIR, advice)
        model = model or make_model("replay")
        terms = []
        for array, numbers in scenes.group_by_array(devices, context.snapshot.arrays):
            own = context.with_arrays({end: array})
            own.cautions = []
            own = scenes.surface_cells.make_leg_context(
                own, end, self.launch.options.replace(arrays=None)
            )
            links = Links(devices[numbers], self.launch.transmitters)
            part = compute_channel(own, model, links, self.launch.read_routes(own))
            context.adopt_cautions(own.cautions, numbers, np.zeros(1, int))
            terms += [group.renumber(numbers) for group in part._term_groups]
        # Lengths follow from the elements' positions, so this restores the true phases.
        links = Links(devices, self.cells)
        return replace(
            part, _links=links, _term_groups=terms, _band=describe_band(own, links, terms)
        )
