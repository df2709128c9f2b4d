"""A `sionna.rt.Paths` whose tensors come from a `Channel`, each when it is first asked for."""

import sys
from collections.abc import Iterable
from math import prod
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Integer
from numpy.typing import ArrayLike

from .._progress import watched
from ..channel.channel import Channel
from ..channel.exporting import check_out_type, export_complex, export_real
from ..channel.terminals import Terminals
from ..kernels.backend import interleave
from ..optics import checks
from ..optics.cautions import warn_inaccurate
from ..optics.wavefronts import End
from ..scene.context import Context
from ..scene.devices import get_antenna_array
from ..scene.snapshot import to_device
from .gradients import attach_gradient
from .tensors import NAMES, ComplexTensor, Tensors

Exported = Any  # An array of the library that `out_type` picks.


class NearFieldPaths(rt.Paths):
    """What `NearFieldSolver` returns. Its members are those of `sionna.rt.Paths`.

    Under `synthetic_array=True`, delays, angles, Doppler shifts and vertices are those between the
    devices' centres, and `a` has each element's own carrier phase, gain and visibility. `cfr` and
    `taps` also keep each element's own delay and Doppler shift, which `cir` has no axis for.

    Once a tensor has been written to or replaced, as by `concat`, the tensors alone count, and
    `cir`, `cfr` and `taps` follow Sionna's float32 formulas.
    """

    _paths_buffer: Any = None
    _paths_components_built = True

    @watched
    def __init__(self, context: Context, channel: Channel) -> None:
        scene = context.snapshot.scene
        self._synthetic_array = context.options.synthetic_array
        links = channel._links
        self._tx_array, self._src_positions = _describe_end(context, "tx", links.tx)
        self._rx_array, self._tgt_positions = _describe_end(context, "rx", links.rx)
        self._wavelength = scene.wavelength
        self._frequency = scene.frequency
        self._num_rx, _, self._num_tx, _, self._max_num_paths = channel.shape
        self._tx_velocities = mi.Vector3f(to_device(links.tx.velocities))
        self._rx_velocities = mi.Vector3f(to_device(links.rx.velocities))
        self._tensors = Tensors(context, channel)

    def __getattr__(self, name: str) -> Any:
        """Compute one of Sionna's private tensors when it is first read."""
        if name not in NAMES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        vars(self)[name] = self._tensors.hand_out(name)
        return vars(self)[name]

    def __dir__(self) -> Iterable[str]:
        # DeepMIMO's exporter starts by listing the members, which is the only sign of an export.
        caller = str(sys._getframe(1).f_globals.get("__name__"))
        if caller.startswith("deepmimo."):
            self._warn_of_dropped_polarisation()
        return super().__dir__()

    def __repr__(self) -> str:
        if self._is_edited:
            return f"NearFieldPaths(edited, up to {self._max_num_paths} paths)"
        return repr(self._tensors.channel).replace("Channel", "NearFieldPaths", 1)

    @property
    def rx_antennas(self) -> Integer[np.ndarray, " num_rx"]:
        """How many antennas each receiver has, [num_rx]. The rest of its axis has no paths."""
        return self._tensors.channel.rx_antennas

    @property
    def tx_antennas(self) -> Integer[np.ndarray, " num_tx"]:
        """How many antennas each transmitter has, [num_tx]. The rest of its axis has no paths."""
        return self._tensors.channel.tx_antennas

    @watched
    def cir(
        self,
        *,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        normalize_delays: bool = True,
        reverse_direction: bool = False,
        out_type: str = "drjit",
    ) -> tuple[Exported, Exported]:
        """Compute the baseband impulse response, with carrier phases from float64 lengths.

        A path of gain a, delay τ and Doppler shift ν has the baseband gain
        a·exp(−j2π·f_c·τ)·exp(j2π·ν·t). Under `synthetic_array=True` the carrier phase is each
        element pair's own, but ν and the delays returned are the centres'. A sum over these paths
        is then exact only at the carrier and the first time step; for more, use `cfr` or `taps`.

        Under the option `bandwidth`, the sum holds across that band in either shape. A path is then
        listed as several, so there are more than in `a`, and a normalised delay can be negative.

        Args:
            sampling_frequency: The rate [Hz] of the time steps. It is ignored if there is only one.
            num_time_steps: How many time steps to give, from t = 0.
            normalize_delays: Whether to subtract each pair of devices' least `tau` from its delays.
            reverse_direction: Whether to swap the axes of the receivers and the transmitters.
            out_type: "drjit", "numpy", "tf", "torch" or "jax". Gradients flow only into "drjit".

        Returns:
            The gains, complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths,
            num_time_steps], which for "drjit" are a tuple of the real and the imaginary part. Then
            the delays [s], −1 where there is no path. They are float32 [num_rx, num_tx, num_paths]
            under `synthetic_array=True`, and else [num_rx, num_rx_ant, num_tx, num_tx_ant,
            num_paths].

        Raises:
            MemoryError: If the result would not fit in memory.
        """
        self._check_out_type(out_type)
        rate, steps = checks.as_time_steps(sampling_frequency, num_time_steps, self._has_paths)
        self._tensors.channel._require_room("cir", 4 * steps + 4, 4)
        paths: rt.Paths = self
        if not self._is_edited:
            paths = self._tensors.make_cir_paths(normalize_delays)
        else:
            self._warn_of_lost_band()
        a, tau = rt.Paths.cir(
            paths,
            sampling_frequency=rate,
            num_time_steps=steps,
            normalize_delays=normalize_delays and paths is self,
            reverse_direction=reverse_direction,
        )
        if out_type != "drjit":
            tau = export_real(dr.detach(tau.array), tau.shape, out_type)
        return _export_parts(a, out_type), tau

    @watched
    def cfr(
        self,
        frequencies: ArrayLike,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        normalize_delays: bool = True,
        normalize: bool = False,
        reverse_direction: bool = False,
        out_type: str = "drjit",
    ) -> Exported:
        """Compute the frequency response, with each element pair's own delays and Doppler shifts.

        It is H(f, t) = Σ a·exp(−j2π·(f_c + f)·τ)·exp(j2π·ν·t), summed over the paths.

        Args:
            frequencies: The offsets f [Hz] from the carrier f_c, [num_frequencies].
            sampling_frequency: The rate [Hz] of the time steps. It is ignored if there is only one.
            num_time_steps: How many time steps to give, from t = 0.
            normalize_delays: Whether to subtract each pair of devices' least `tau` from its delays.
            normalize: Whether to scale each pair of devices to unit mean power over its antennas,
                time steps and frequencies.
            reverse_direction: Whether to swap the axes of the receivers and the transmitters.
            out_type: "drjit", "numpy", "tf", "torch" or "jax". Gradients flow only into "drjit".

        Returns:
            The response, complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps,
            num_frequencies]. For "drjit" it is a tuple of the real and the imaginary part.

        Raises:
            MemoryError: If the result would not fit in memory.
        """
        options = self._check_timing(sampling_frequency, num_time_steps)
        options.update(normalize=normalize, reverse_direction=reverse_direction)
        band = [checks.to_host(frequencies)]
        return self._respond("cfr", band, options, normalize_delays, out_type)

    @watched
    def taps(
        self,
        bandwidth: float,
        l_min: int,
        l_max: int,
        sampling_frequency: float | None = None,
        num_time_steps: int = 1,
        normalize: bool = False,
        normalize_delays: bool = True,
        reverse_direction: bool = False,
        out_type: str = "drjit",
    ) -> Exported:
        """Compute the channel's taps, with each element pair's own delays and Doppler shifts.

        Tap l is h(l, t) = Σ a·exp(−j2π·f_c·τ)·exp(j2π·ν·t)·sinc(l − W·τ), summed over the paths.

        Args:
            bandwidth: The bandwidth W [Hz] to which the channel is limited.
            l_min: The first tap's number.
            l_max: The last tap's number.
            sampling_frequency: The rate [Hz] of the time steps; by default the bandwidth.
            num_time_steps: How many time steps to give, from t = 0.
            normalize: Whether to scale each pair of devices so that its taps hold unit energy, on
                average over its antennas and time steps.
            normalize_delays: Whether to subtract each pair of devices' least `tau` from its delays.
                Under `synthetic_array=True` that is the centres', so some element pairs' first
                path arrives before zero. Leave room for it with `l_min`.
            reverse_direction: Whether to swap the axes of the receivers and the transmitters.
            out_type: "drjit", "numpy", "tf", "torch" or "jax". Gradients flow only into "drjit".

        Returns:
            The taps, complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps,
            l_max − l_min + 1]. For "drjit" they are a tuple of the real and the imaginary part.

        Raises:
            MemoryError: If the result would not fit in memory.
        """
        bandwidth = _keep_gradient(bandwidth, checks.as_bandwidth(bandwidth, self._has_paths))
        rate = bandwidth if sampling_frequency is None else sampling_frequency
        options = self._check_timing(rate, num_time_steps)
        options.update(normalize=normalize, reverse_direction=reverse_direction)
        first = checks.as_integer("l_min", l_min, least=None)
        last = checks.as_integer("l_max", l_max, least=first)
        return self._respond("taps", [bandwidth, first, last], options, normalize_delays, out_type)

    def jacobian(self, frequencies: ArrayLike, by: End = "rx", out_type: str = "numpy") -> Exported:
        """Compute the derivative [1/m] of `cfr` by each element's position: see `Channel.jacobian`.

        Args:
            frequencies: The offsets [Hz] from the carrier, [num_frequencies].
            by: Whose elements move, "rx" or "tx".
            out_type: "numpy", "drjit", "tf", "torch" or "jax". No gradient flows through it.

        Returns:
            Complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, 1, num_frequencies, 3].
        """
        return self.channel.jacobian(frequencies, by, out_type)

    @property
    def _is_edited(self) -> bool:
        """Whether a tensor has been replaced, as `concat` does. Then the tensors alone count."""
        names = vars(self).keys() & NAMES
        return not all(self._tensors.is_unchanged(name, vars(self)[name]) for name in names)

    @property
    def _has_paths(self) -> bool:
        return self.tau.shape[-1] > 0 if self._is_edited else self._tensors.channel._has_paths

    def _check_timing(self, rate: float, num_time_steps: int) -> dict[str, float]:
        """Check the two arguments that set the time steps, and return them as keywords."""
        checked, steps = checks.as_time_steps(rate, num_time_steps, self._has_paths)
        return {"sampling_frequency": _keep_gradient(rate, checked), "num_time_steps": steps}

    @property
    def channel(self) -> Channel:
        """The `Channel` behind these paths, with `pruned` and `blocks`. It has no gradients."""
        if self._is_edited:
            raise ValueError(
                "These paths were edited or concatenated. Use those that the solver returned. "
                "scene.preview can still show these."
            )
        return self._tensors.channel

    def _respond(
        self, method: str, band: list, options: dict, normalize_delays: bool, out_type: str
    ) -> Exported:
        """Call `cfr` or `taps`: the channel's for the values, and Sionna's for any gradient.

        `band` holds the `method`'s leading arguments, and `options` its other keywords.
        """
        self._check_out_type(out_type)

        def sionnas(paths: rt.Paths, *band: object, normalize_delays: bool) -> ComplexTensor:
            h = getattr(rt.Paths, method)(
                paths, *band, normalize_delays=normalize_delays, **options
            )
            return self._discount_padding(h, options) if options["normalize"] else h

        if self._is_edited:
            self._warn_of_lost_band()
            return _export_parts(sionnas(self, *band, normalize_delays=normalize_delays), out_type)
        tensors = self._tensors
        ours = getattr(tensors.normalised if normalize_delays else tensors.channel, method)
        h = ours(*band, **options, normalize_delays=normalize_delays, out_type=out_type)
        if out_type != "drjit" or not (tensors.derivatives or dr.grad_enabled(band)):
            return h
        tensors.channel._require_room(f"{method} with gradients", 16 * prod(h[0].shape[4:]), 4)
        baseband = tensors.make_baseband_paths(normalize_delays, as_listed=False)
        return tuple(map(attach_gradient, h, sionnas(baseband, *band, normalize_delays=False)))

    def _discount_padding(self, h: ComplexTensor, options: dict) -> ComplexTensor:
        """Sionna normalises over a whole antenna axis, of which a device may fill a part."""
        links = self._tensors.channel._links
        if not links.is_mixed:
            return h
        shares = links.filled_shares.T if options["reverse_direction"] else links.filled_shares
        scale = mi.TensorXf(np.sqrt(shares)[:, None, :, None, None, None].astype(np.float32))
        return h[0] * scale, h[1] * scale

    def _warn_of_lost_band(self) -> None:
        if self._tensors.channel._band.width is not None:
            warn_inaccurate(
                "frozen gains",
                "These paths were edited or concatenated. Their tensors hold the gains at the "
                "carrier, so the option bandwidth no longer acts.",
            )

    def _warn_of_dropped_polarisation(self) -> None:
        links = self._tensors.channel._links
        ends = {"transmit": links.tx, "receive": links.rx}
        dual = [end for end, devices in ends.items() if devices.polarisations > 1]
        if dual:
            warn_inaccurate(
                "export",
                f"The {' and '.join(dual)} antennas have two polarisations, but a DeepMIMO "
                "scenario keeps one and drops the other. Trace and export once for each.",
            )

    def _check_out_type(self, out_type: str) -> None:
        check_out_type(out_type)
        if self._tensors.derivatives and out_type not in ("drjit", "numpy"):
            warn_inaccurate(
                "gradients",
                f"Dr.Jit's gradients cannot flow into out_type={out_type!r}. Keep 'drjit', "
                "in a function that drjit.wrap joins to the other library.",
            )


def _describe_end(
    context: Context, end: End, devices: Terminals
) -> tuple[rt.AntennaArray, mi.Point3f]:
    """The array that sets the length of an antenna axis, and where the paths start or end [m]."""
    snapshot = context.snapshot
    largest = (devices.names or ())[int(devices.own_antennas.argmax())]
    array = get_antenna_array(snapshot.scene, end, snapshot.arrays.get(largest))
    if context.options.synthetic_array:
        return array, to_device(devices.positions)
    # Sionna's viewers show the first `array_size` antennas, which must reach every element.
    if array.array_size < devices.elements:
        array = _separate_polarisations(array)
    elements = np.arange(array.array_size) % devices.own_sizes[:, :1]
    points = np.take_along_axis(devices.points, elements[..., None], axis=1)
    return array, to_device(points.reshape(-1, 3))


def _separate_polarisations(array: rt.AntennaArray) -> rt.AntennaArray:
    """A stand-in with one polarisation, and an element for each antenna of `array`."""
    pattern = rt.AntennaPattern()
    pattern.patterns = array.antenna_pattern.patterns[:1]
    positions = array.positions(1.0, expand_patterns=True)
    # Sionna compares arrays by identity, so each keeps its one stand-in.
    stand_in = vars(array).setdefault("_sionna_rm_stand_in", rt.AntennaArray(pattern, positions))
    stand_in.antenna_pattern = pattern
    stand_in.normalized_positions = positions
    return stand_in


def _keep_gradient(given: float | mi.Float, checked: float) -> float | mi.Float:
    """Return the checked number, unless a gradient has to flow through the one given."""
    return given if dr.grad_enabled(given) else checked


def _export_parts(parts: ComplexTensor, out_type: str) -> Exported:
    """Convert a real and an imaginary tensor to one complex array of `out_type`."""
    real, imaginary = parts
    if out_type == "drjit":
        return real, imaginary
    values = mi.Float()
    if count := prod(real.shape):
        values = interleave([dr.detach(mi.Array2f(real.array, imaginary.array))], count)
    return export_complex(values, real.shape, out_type)
