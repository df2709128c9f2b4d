"""The channel by way of a reconfigurable surface."""

from __future__ import annotations

from functools import cached_property
from math import prod
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex64, Float64, Integer
from numpy.typing import ArrayLike

from ... import scene as scenes
from ...channel.channel import Channel
from ...channel.exporting import check_out_type, export_complex, import_tensorflow
from ...channel.terminals import Links, Terminals
from ...kernels.backend import jit, upload
from ...kernels.budget import require_room
from ...models import make_model, make_options
from ...optics import checks
from ...optics.cautions import warn_inaccurate
from ...optics.geometry import Tensor
from .coefficients import align_phases, flatten_batch, read_coefficients, read_tf_coefficients
from .ris import RIS, SurfaceLegs

if TYPE_CHECKING:
    from sionna.rt import Scene

Frequencies = Float64[np.ndarray, " frequencies"]  # Hz, from the carrier
# Samples are times × frequencies. The antennas are the devices', and a cell has 2 polarisations.
_Leg = Complex64[np.ndarray, "samples antennas 2 cells"]

_FEWER = "Use fewer frequencies, or fewer receivers at a time with cascade.at(scene, positions)."
_SMALLER = f"Use a smaller batch. {_FEWER}"
# The phases are then 1e-4 rad apart, which is as good as any phase.
_MOST_BITS = 16


def cascade(
    scene: Scene,
    ris: RIS,
    positions: ArrayLike | None = None,
    orientations: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    **options: object,
) -> Cascade:
    """Launch rays from `ris` once, and solve both legs with each cell's own paths.

    Args:
        scene: A `sionna.rt.Scene` with arrays and transmitters. It is left unchanged.
        ris: The surface.
        positions: Receivers [m], [n, 3], in place of the scene's. Each has `scene.rx_array`.
        orientations: Their (α, β, γ) [rad], [n, 3] or one for all. By default zero.
        velocities: Their velocities [m/s], [n, 3] or one for all. By default zero.
        **options: Those of `survey`, but for `region`. They hold for each leg on its own.

    Returns:
        The legs from the transmitters to the cells and from the cells to the receivers.
        `Cascade.cfr` joins them for any coefficients.
    """
    if not isinstance(ris, RIS):
        raise TypeError(f"ris must be a sionna_rm.RIS, not {type(ris).__name__}")
    if "region" in options:
        raise TypeError("region is no option of cascade: a surface stays where it is")
    if positions is None and not (orientations is None and velocities is None):
        raise TypeError("orientations and velocities belong to positions, which are missing")
    with scenes.Context(scene, make_options(make_model("replay"), **options)) as context:
        if positions is None:
            rx = context.snapshot.receivers
        else:
            rx = context.make_receivers(positions, orientations, velocities)
        links = Links(rx, context.snapshot.transmitters)
        return Cascade(context, SurfaceLegs(context, ris), links)


class Cascade:
    """The part of a channel that goes by way of one surface. See `sionna_rm.cascade`.

    Coefficients are complex, at most 1 in magnitude, and of shape [..., num_rows, num_cols] or,
    row by row, [..., cells]. All −1 is a metal plate.

    Attributes:
        frequency: Carrier [Hz].
    """

    def __init__(self, context: scenes.Context, surface: SurfaceLegs, links: Links) -> None:
        self.frequency: float = context.snapshot.frequency
        self._surface = surface
        self._links = links
        self._outgoing = surface.solve_leg(context, "rx", links.rx)
        self._incoming = surface.solve_leg(context, "tx", links.tx)
        # The last grid of `cfr` and that of `focus`, which are often called in turn.
        self._sampled: dict[str, tuple[tuple[bytes, float, int], SampledLegs]] = {}

    def __repr__(self) -> str:
        rows, columns = self._surface.grid
        return (
            f"Cascade({len(self._links.tx)} tx, up to {self._incoming.shape[4]} paths, {rows} × "
            f"{columns} cells, up to {self._outgoing.shape[4]} paths, {len(self._links.rx)} rx)"
        )

    @property
    def cell_positions(self) -> Float64[np.ndarray, "num_rows num_cols 3"]:
        """The cells' centres [m], float64 [num_rows, num_cols, 3]."""
        return self._surface.cells.points.reshape(*self._surface.grid, 3)

    @property
    def rx_antennas(self) -> Integer[np.ndarray, " num_rx"]:
        """How many antennas each receiver has, [num_rx]. The rest of its axis in `cfr` is zero."""
        return self._links.rx.own_antennas

    @property
    def tx_antennas(self) -> Integer[np.ndarray, " num_tx"]:
        """How many antennas each transmitter has, [num_tx]."""
        return self._links.tx.own_antennas

    def at(
        self,
        scene: Scene,
        positions: ArrayLike,
        orientations: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
    ) -> Cascade:
        """The cascade to other receivers, without a new launch.

        Args:
            scene: Its geometry and carrier must be unchanged. Its transmitters, arrays and
                materials are taken as they are now.
            positions: The receivers [m], [n, 3]. Each has `scene.rx_array`.
            orientations: Their (α, β, γ) [rad], [n, 3] or one for all. By default zero.
            velocities: Their velocities [m/s], [n, 3] or one for all. By default zero.

        Returns:
            A new cascade with num_rx = n.
        """
        with scenes.Context(scene, self._surface.launch.options) as context:
            self._surface.require_fit(context)
            rx = context.make_receivers(positions, orientations, velocities)
            return Cascade(context, self._surface, Links(rx, context.snapshot.transmitters))

    def cfr(
        self,
        frequencies: ArrayLike,
        coefficients: ArrayLike,
        *,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        out_type: str | None = None,
    ) -> Tensor:
        """The frequency response by way of the surface.

        Delays are absolute: add it to a `Channel.cfr` with `normalize_delays=False`.

        Args:
            frequencies: Offsets from the carrier [Hz], [num_frequencies].
            coefficients: The cells' complex reflection coefficients, at most 1 in magnitude,
                [..., num_rows, num_cols] or [..., cells].
            sampling_frequency: The rate [Hz] of the time steps.
            num_time_steps: The number of times at which the Doppler shifts are sampled.
            out_type: "drjit", "numpy", "tf", "torch" or "jax". By default it is "tf" for
                TensorFlow coefficients, to which gradients then flow, and otherwise "drjit".

        Returns:
            complex64 [..., num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps,
            num_frequencies], where the leading axes are those of `coefficients`. For "drjit" it
            is a pair of tensors, the real and the imaginary part.
        """
        is_tensor = checks.is_tf_tensor(coefficients)
        if out_type is None:
            out_type = "tf" if is_tensor else "drjit"
        check_out_type(out_type)
        sampling = frequencies, sampling_frequency, num_time_steps
        if is_tensor and out_type == "tf":
            # AutoGraph would otherwise rewrite the Dr.Jit code that samples the legs.
            leave_as_is = import_tensorflow().autograph.experimental.do_not_convert
            return leave_as_is(self._compute_tf_cfr)(coefficients, sampling)
        settings = read_coefficients(coefficients, self._surface.grid)
        legs, shape = self._sample("cfr", *sampling)
        shape = (*settings.shape[:-1], *shape)
        if out_type != "numpy":
            # The product is made on the host, but other libraries get it by way of the device.
            require_room(f"A response of shape {list(shape)}", prod(shape), 8, _SMALLER)
        h = np.ascontiguousarray(legs.multiply(np, flatten_batch(settings))).reshape(shape)
        if out_type == "numpy":
            return h
        return export_complex(upload(jit.Float, h.view(np.float32)), h.shape, out_type)

    def focus(
        self,
        rx: int | str = 0,
        tx: int | str = 0,
        *,
        antennas: tuple[int, int] = (0, 0),
        frequency: float = 0.0,
        bits: int | None = None,
    ) -> Complex64[np.ndarray, "num_rows num_cols"]:
        """Choose the coefficients that add all cells in phase at one pair of antennas.

        Args:
            rx: The receiver, by number or name.
            tx: The transmitter, by number or name.
            antennas: Their (receive, transmit) antennas, numbered as in `cfr`.
            frequency: The offset from the carrier [Hz].
            bits: If given, the best of all choices among the phases 2πk / 2**bits. At most 16.

        Returns:
            Coefficients of magnitude 1, complex64 [num_rows, num_cols].
        """
        bits = None if bits is None else checks.as_integer("bits", bits)
        if bits is not None and bits > _MOST_BITS:
            raise ValueError(f"bits must be at most {_MOST_BITS}, or None for any phase")
        pair = checks.to_host(antennas)
        if np.shape(pair) != (2,):
            raise ValueError(f"antennas must be a pair (receive, transmit), not {antennas!r}")
        row = _find_antenna("rx", self._links.rx, rx, pair[0])
        column = _find_antenna("tx", self._links.tx, tx, pair[1])
        legs, _ = self._sample("focus", [checks.as_number("frequency", frequency)])
        outgoing, incoming = legs.arrays
        terms = (outgoing[0, row].astype(complex) * incoming[0, column]).sum(axis=0)
        if not terms.any():
            warn_inaccurate(
                "nothing to focus",
                f"No path joins transmitter {tx!r} and receiver {rx!r} by way of the surface's "
                "front, so there is nothing to focus. An unturned surface faces +x.",
            )
        return align_phases(terms, bits).astype(np.complex64).reshape(self._surface.grid)

    def _compute_tf_cfr(self, given: Tensor, sampling: tuple[ArrayLike, float, int]) -> Tensor:
        tf = import_tensorflow()
        settings, batch = read_tf_coefficients(given, self._surface.grid)
        legs, shape = self._sample("cfr", *sampling)
        return tf.reshape(legs.multiply(tf, settings), tf.concat([batch, shape], 0))

    def _sample(
        self, purpose: str, frequencies: ArrayLike, rate: float = 1.0, steps: int = 1
    ) -> tuple[SampledLegs, tuple[int, ...]]:
        """The legs on a grid of frequencies and times, and the shape of one response."""
        offsets = checks.as_offsets(frequencies, self.frequency)
        rate, steps = checks.as_time_steps(rate, steps)
        key = offsets.tobytes(), rate, steps
        last_key, legs = self._sampled.get(purpose, (None, None))
        if legs is None or last_key != key:
            outgoing = sample_leg(self._outgoing, offsets, rate, steps)
            incoming = sample_leg(self._incoming, offsets, rate, steps)
            # The legs' λ follows the frequency only under the option `bandwidth`, and so must this.
            ratio = 1 + offsets / self.frequency * (self._incoming._band.width is not None)
            coupling = np.tile(self._surface.coupling * ratio**2, steps).astype(np.complex64)
            legs = SampledLegs(outgoing, incoming * coupling[:, None, None, None])
            self._sampled[purpose] = key, legs
        return legs, (*self._outgoing.shape[:2], *self._incoming.shape[:2], steps, len(offsets))


def _find_antenna(end: str, devices: Terminals, device: int | str, antenna: int) -> int:
    """The index of an antenna among those of all `devices`."""
    number = devices.index(checks.to_host(device))
    count = devices.own_antennas[number]
    if checks.as_integer("An antenna", antenna, least=0) >= count:
        owner = f"{end}_array" if devices.sizes is None else devices.label(number)
        raise ValueError(f"There is no antenna {antenna} among the {count} of {owner}")
    return number * devices.antennas + antenna


def sample_leg(leg: Channel, offsets: Frequencies, rate: float = 1.0, steps: int = 1) -> _Leg:
    """A leg's response at the frequencies `offsets`, and at `steps` times at `rate` [Hz]."""
    antennas = prod(leg.shape[:2])
    samples = steps * len(offsets)
    values = antennas * leg.shape[3] * samples
    require_room("A leg of the cascade", values, 16, _FEWER, host_only=True)
    response = leg.cfr(offsets, rate, steps, normalize_delays=False, out_type="numpy")
    return np.ascontiguousarray(np.moveaxis(response.reshape(antennas, 2, -1, samples), 3, 0))


class SampledLegs:
    """The two legs of a cascade at the same times and frequencies."""

    def __init__(self, outgoing: _Leg, incoming: _Leg) -> None:
        self.arrays = outgoing, incoming

    @cached_property
    def _tensors(self) -> list[Tensor]:
        # Outside any graph that is being built, since they outlive it.
        with import_tensorflow().init_scope():
            return [import_tensorflow().constant(leg) for leg in self.arrays]

    def multiply(self, xp: ModuleType, coefficients: Tensor) -> Tensor:
        """h[rx, tx] = Σ over cells and polarisations of outgoing × coefficient × incoming.

        Args:
            xp: NumPy or TensorFlow.
            coefficients: That library's complex64 [batch, cells].

        Returns:
            That library's complex64 [batch, rx antennas, tx antennas, samples].
        """
        outgoing, incoming = self.arrays if xp is np else self._tensors
        # A graph may not know the size of the batch.
        batch = len(coefficients) if xp is np else coefficients.shape[0] or 1
        swapped = outgoing.shape[1] < incoming.shape[1]
        wide, narrow = (incoming, outgoing) if swapped else (outgoing, incoming)
        samples, many, _, cells = wide.shape
        few = narrow.shape[1]
        values = samples * few * (2 * cells * min(batch, many) + 2 * batch * many)
        host_only = xp is np or not xp.config.list_logical_devices("GPU")
        require_room("The cascade's product", values, 8, _SMALLER, host_only=host_only)
        # Three factors: the pair to multiply first is the one whose product is smaller.
        if many < batch:
            per_cell = sum(wide[:, :, None, k] * narrow[:, None, :, k] for k in range(2))
            h = xp.reshape(per_cell, [-1, cells]) @ xp.transpose(coefficients)
            h = xp.transpose(xp.reshape(h, [samples, many, few, -1]), [0, 1, 3, 2])
        else:
            fed = narrow[:, None] * coefficients[:, None, None]
            fed = xp.transpose(xp.reshape(fed, [samples, -1, 2 * cells]), [0, 2, 1])
            h = xp.reshape(xp.reshape(wide, [samples, many, -1]) @ fed, [samples, many, -1, few])
        return xp.transpose(h, [2, 3, 1, 0] if swapped else [2, 1, 3, 0])
