"""The channel by way of a reconfigurable surface."""

from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ... import routes
from ...channel.backend import get_array_types, upload
from ...channel.budget import require_room
from ...channel.exporting import check_out_type, export_complex, tensorflow
from ...channel.terminals import Links, Terminals
from ...models import make_model, make_options
from ...optics import checks
from ...optics.cautions import warn_inaccurate
from .coefficients import in_phase, passive_rows, passive_tensor
from .product import SMALLER, Product, sampled
from .ris import RIS
from .surface_survey import SurfaceSurvey

if TYPE_CHECKING:
    from sionna.rt import Scene

_MOST_BITS = 16


def cascade(
    scene: "Scene",
    ris: RIS,
    positions: ArrayLike | None = None,
    orientations: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    **options: Any,
) -> "Cascade":
    """Launch rays from `ris` once, and solve both legs with each cell's own paths.

    Args:
        scene: A `sionna.rt.Scene` with arrays and transmitters. It is left unchanged.
        positions: Receivers [m], [n, 3], in place of the scene's. They, `orientations` and
            `velocities` are as in `Survey.channel`.
        **options: Those of `survey`, but for `region`. They hold for each leg on its own.
    """
    if not isinstance(ris, RIS):
        raise TypeError(f"ris must be a sionna_rm.RIS, not {type(ris).__name__}")
    if "region" in options:
        raise TypeError("region is no option of cascade: a surface stays where it is")
    if positions is None and not (orientations is None and velocities is None):
        raise TypeError("orientations and velocities belong to positions, which are missing")
    with routes.Context(scene, make_options(make_model("replay"), **options)) as context:
        snapshot = context.snapshot
        rx = (
            snapshot.receivers
            if positions is None
            else context.users(positions, orientations, velocities)
        )
        links = Links(rx, snapshot.transmitters)
        return Cascade(context, SurfaceSurvey.made(context, ris), links)


class Cascade:
    """The part of a channel that goes by way of one surface. See `sionna_rm.cascade`.

    Coefficients are complex, at most 1 in magnitude, and of shape [..., num_rows, num_cols] or,
    row by row, [..., cells]. All −1 is a metal plate.

    Attributes:
        frequency: Carrier [Hz].
    """

    def __init__(self, context: "routes.Context", survey: SurfaceSurvey, links: Links) -> None:
        self.frequency: float = context.snapshot.frequency
        self._survey, self._links = survey, links
        self._outgoing = survey.leg(context, "rx", links.rx)
        self._incoming = survey.leg(context, "tx", links.tx)
        # The last grid of `cfr` and that of `focus`, which are often called in turn.
        self._products: dict[str, tuple[Any, Product]] = {}

    def __repr__(self) -> str:
        rows, columns = self._survey.grid
        return (
            f"Cascade({len(self._links.tx)} tx, up to {self._incoming.shape[4]} paths, {rows} × "
            f"{columns} cells, up to {self._outgoing.shape[4]} paths, {len(self._links.rx)} rx)"
        )

    @property
    def cell_positions(self) -> np.ndarray:
        """The cells' centres [m], float64 [num_rows, num_cols, 3]."""
        return self._survey.cells.points.reshape(*self._survey.grid, 3)

    def at(
        self,
        scene: "Scene",
        positions: ArrayLike,
        orientations: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
    ) -> "Cascade":
        """The cascade to other receivers, given as in `Survey.channel`, without a new launch.

        Transmitters, arrays and materials are the scene's as they are now. Its geometry and
        carrier must be unchanged.
        """
        with routes.Context(scene, self._survey.options) as context:
            self._survey.require_fit(context)
            rx = context.users(positions, orientations, velocities)
            return Cascade(context, self._survey, Links(rx, context.snapshot.transmitters))

    def cfr(
        self,
        frequencies: ArrayLike,
        coefficients: Any,
        *,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        out_type: str | None = None,
    ) -> Any:
        """The response by way of the surface, at offsets `frequencies` [Hz] from the carrier.

        Its shape is [..., num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps,
        num_frequencies], where the leading axes are those of `coefficients`. Delays are absolute:
        add it to a `cfr` with `normalize_delays=False`. The other arguments are those of
        `Channel.cfr`. `out_type` is by default "tf" for TensorFlow coefficients, to which
        gradients then flow, and otherwise "drjit".
        """
        tensors = checks.is_tensorflows(coefficients)
        if out_type is None:
            out_type = "tf" if tensors else "drjit"
        check_out_type(out_type)
        grid = frequencies, sampling_frequency, num_time_steps
        if tensors and out_type == "tf":
            # AutoGraph would otherwise rewrite the Dr.Jit code that samples the legs.
            plain = tensorflow().autograph.experimental.do_not_convert
            return plain(self._tensor_response)(coefficients, grid)
        rows, batch = passive_rows(coefficients, self._survey.grid)
        product, shape = self._product("cfr", *grid)
        shape = (*batch, *shape)
        if out_type != "numpy":
            # The product is made on the host, but other libraries get it by way of the device.
            require_room(f"A response of shape {list(shape)}", prod(shape), 8, SMALLER)
        h = np.ascontiguousarray(product.of_arrays(rows)).reshape(shape)
        if out_type == "numpy":
            return h
        return export_complex(
            upload(get_array_types().Float, h.view(np.float32)), h.shape, out_type
        )

    def focus(
        self,
        rx: int | str = 0,
        tx: int | str = 0,
        *,
        antennas: tuple[int, int] = (0, 0),
        frequency: float = 0.0,
        bits: int | None = None,
    ) -> np.ndarray:
        """The unit coefficients that add all cells in phase, complex64 [num_rows, num_cols].

        Args:
            rx, tx: The link's devices, by number or name.
            antennas: Its (receive, transmit) antennas, numbered as in `cfr`.
            frequency: The offset from the carrier [Hz].
            bits: If given, the best of all choices among the phases 2πk / 2**bits.
        """
        bits = None if bits is None else checks.whole_number("bits", bits)
        if bits is not None and bits > _MOST_BITS:
            raise ValueError(f"bits must be at most {_MOST_BITS}, or None for any phase")
        pair = checks.on_host(antennas)
        if np.shape(pair) != (2,):
            raise ValueError(f"antennas must be a pair (receive, transmit), not {antennas!r}")
        row = _antenna("rx", self._links.rx, rx, pair[0])
        column = _antenna("tx", self._links.tx, tx, pair[1])
        outgoing, incoming = self._product("focus", [checks.number("frequency", frequency)])[0].legs
        terms = (outgoing[0, row].astype(complex) * incoming[0, column]).sum(axis=0)
        if not terms.any():
            warn_inaccurate(
                "nothing to focus",
                f"No path joins transmitter {tx!r} and receiver {rx!r} by way of the surface's "
                "front, so there is nothing to focus. An unturned surface faces +x.",
            )
        return in_phase(terms, bits).astype(np.complex64).reshape(self._survey.grid)

    def _tensor_response(self, coefficients: Any, grid: tuple[Any, ...]) -> Any:
        tf = tensorflow()
        rows, batch = passive_tensor(tf, coefficients, self._survey.grid)
        product, shape = self._product("cfr", *grid)
        return tf.reshape(product.of_tensors(rows), tf.concat([batch, shape], 0))

    def _product(
        self, purpose: str, frequencies: Any, rate: float = 1.0, steps: int = 1
    ) -> tuple[Product, tuple[int, ...]]:
        """The legs on a grid, and the shape of one response."""
        offsets = checks.frequency_offsets(frequencies, self.frequency)
        rate, steps = checks.time_sampling(rate, steps)
        key = offsets.tobytes(), rate, steps
        known = self._products.get(purpose)
        if known is None or known[0] != key:
            outgoing, incoming = (
                sampled(leg, offsets, rate, steps) for leg in (self._outgoing, self._incoming)
            )
            product = Product(outgoing, incoming * self._survey.coupling)
            known = self._products[purpose] = key, product
        return known[1], (*self._outgoing.shape[:2], *self._incoming.shape[:2], steps, len(offsets))


def _antenna(end: str, devices: Terminals, device: int | str, antenna: int) -> int:
    """The index of an antenna among those of all `devices`."""
    if checks.whole_number("An antenna", antenna, least=0) >= devices.antennas:
        raise ValueError(
            f"There is no antenna {antenna} among the {devices.antennas} of {end}_array"
        )
    return devices.index(checks.on_host(device)) * devices.antennas + antenna
