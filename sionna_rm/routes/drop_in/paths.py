"""A `sionna.rt.Paths` whose tensors come from a `Channel`, each when it is first asked for."""

import sys
from collections.abc import Callable, Iterable
from math import prod
from typing import Any

import drjit as dr
import mitsuba as mi
import sionna.rt as rt

from ...channel.backend import interleave
from ...channel.channel import Channel
from ...channel.exporting import check_out_type, export_complex, export_real
from ...optics import checks
from ...optics.cautions import warn_inaccurate
from ...scene.snapshot import to_device
from ..context import Context
from .gradients import attach_gradient
from .tensors import NAMES, Tensors


class NearFieldPaths(rt.Paths):
    """What `NearFieldSolver` returns. Its members are those of `sionna.rt.Paths`.

    Under `synthetic_array=True`, delays, angles, Doppler shifts and vertices are those between the
    devices' centres, and `a` has each element's own carrier phase, gain and visibility. `cfr` and
    `taps` also keep each element's own delay and Doppler shift, which `cir` has no axis for.
    """

    _paths_buffer: Any = None
    _paths_components_built = True

    def __init__(self, context: Context, channel: Channel) -> None:
        scene, links = context.snapshot.scene, channel._links
        self._synthetic_array = context.options.synthetic_array
        self._tx_array, self._rx_array = scene.tx_array, scene.rx_array
        self._num_tx, self._num_rx = len(links.tx), len(links.rx)
        self._wavelength, self._frequency = scene.wavelength, scene.frequency
        self._src_positions, self._tgt_positions = (
            to_device(end.positions if self._synthetic_array else end.points.reshape(-1, 3))
            for end in (links.tx, links.rx)
        )
        self._tx_velocities, self._rx_velocities = (
            mi.Vector3f(to_device(end.velocities)) for end in (links.tx, links.rx)
        )
        self._max_num_paths = channel.shape[4]
        self._source = Tensors(context, channel)

    def __getattr__(self, name: str) -> Any:
        if name not in NAMES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        vars(self)[name] = self._source.hand_out(name)
        return vars(self)[name]

    def __dir__(self) -> Iterable[str]:
        # DeepMIMO's exporter starts by listing the members, which is the only sign of an export.
        caller = str(sys._getframe(1).f_globals.get("__name__"))
        if caller.startswith("deepmimo."):
            self._warn_of_dropped_polarisation()
        return super().__dir__()

    def __repr__(self) -> str:
        if self._edited:
            return f"NearFieldPaths(edited, up to {self._max_num_paths} paths)"
        return repr(self._source.channel).replace("Channel", "NearFieldPaths", 1)

    def cir(
        self,
        *,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        normalize_delays: bool = True,
        reverse_direction: bool = False,
        out_type: Any = "drjit",
    ) -> Any:
        """As in Sionna, with carrier phases that are exact at any frequency."""
        self._check_out_type(out_type)
        rate, steps = checks.time_sampling(sampling_frequency, num_time_steps, self._has_paths)
        self._source.channel._require_room("cir", 4 * steps + 4, 4)
        plain = (
            self if self._edited else self._source.baseband(normalize_delays, self._synthetic_array)
        )
        a, tau = rt.Paths.cir(
            plain,
            sampling_frequency=rate,
            num_time_steps=steps,
            normalize_delays=normalize_delays and plain is self,
            reverse_direction=reverse_direction,
        )
        return _exported(a, out_type), tau if out_type == "drjit" else export_real(
            dr.detach(tau.array), tau.shape, out_type
        )

    def cfr(
        self,
        frequencies: Any,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        normalize_delays: bool = True,
        normalize: bool = False,
        reverse_direction: bool = False,
        out_type: Any = "drjit",
    ) -> Any:
        """As in Sionna, with each element pair's own delays and Doppler shifts."""
        named = {
            **self._timing(sampling_frequency, num_time_steps),
            "normalize": normalize,
            "reverse_direction": reverse_direction,
        }
        return self._respond(
            "cfr", [checks.on_host(frequencies)], named, normalize_delays, out_type
        )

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
        out_type: Any = "drjit",
    ) -> Any:
        """As in Sionna, with each element pair's own delays and Doppler shifts."""
        bandwidth = _keeping_gradient(bandwidth, checks.tap_bandwidth(bandwidth, self._has_paths))
        rate = bandwidth if sampling_frequency is None else sampling_frequency
        named = {
            **self._timing(rate, num_time_steps),
            "normalize": normalize,
            "reverse_direction": reverse_direction,
        }
        first = checks.whole_number("l_min", l_min, least=None)
        last = checks.whole_number("l_max", l_max, least=first)
        return self._respond("taps", [bandwidth, first, last], named, normalize_delays, out_type)

    @property
    def _edited(self) -> bool:
        """Whether a tensor has been replaced, as `concat` does. Then the tensors alone count."""
        return any(
            not self._source.gave(name, vars(self)[name]) for name in NAMES if name in vars(self)
        )

    @property
    def _has_paths(self) -> bool:
        return self.tau.shape[-1] > 0 if self._edited else self._source.channel._has_paths

    def _timing(self, sampling_frequency: Any, num_time_steps: Any) -> dict[str, Any]:
        rate, steps = checks.time_sampling(sampling_frequency, num_time_steps, self._has_paths)
        return {
            "sampling_frequency": _keeping_gradient(sampling_frequency, rate),
            "num_time_steps": steps,
        }

    def _as_channel(self) -> Channel:
        if self._edited:
            raise ValueError(
                "These paths were edited or concatenated. Pass those that the solver returned, "
                "or show these with scene.preview."
            )
        return self._source.channel

    def _respond(
        self,
        method: str,
        leading: list[Any],
        named: dict[str, Any],
        normalize_delays: bool,
        out_type: str,
    ) -> Any:
        self._check_out_type(out_type)
        sionnas: Callable[..., Any] = getattr(rt.Paths, method)
        if self._edited:
            return _exported(
                sionnas(self, *leading, **named, normalize_delays=normalize_delays), out_type
            )
        source = self._source
        ours = getattr(source.normalised if normalize_delays else source.channel, method)
        h = ours(*leading, **named, normalize_delays=normalize_delays, out_type=out_type)
        if out_type != "drjit" or not (source.derivatives or dr.grad_enabled(leading)):
            return h
        source.channel._require_room(f"{method} with gradients", 16 * prod(h[0].shape[4:]), 4)
        theirs = sionnas(
            source.baseband(normalize_delays, False), *leading, **named, normalize_delays=False
        )
        return attach_gradient(h[0], theirs[0]), attach_gradient(h[1], theirs[1])

    def _warn_of_dropped_polarisation(self) -> None:
        arrays = {"transmit": self._tx_array, "receive": self._rx_array}
        dual = [end for end, array in arrays.items() if array.num_ant > array.array_size]
        if dual:
            warn_inaccurate(
                "export",
                f"The {' and '.join(dual)} antennas have two polarisations, but a DeepMIMO "
                "scenario keeps one and drops the other. Trace and export once for each.",
            )

    def _check_out_type(self, out_type: str) -> None:
        check_out_type(out_type)
        if self._source.derivatives and out_type not in ("drjit", "numpy"):
            warn_inaccurate(
                "gradients",
                f"Dr.Jit's gradients cannot flow into out_type={out_type!r}. Keep 'drjit', "
                "in a function that drjit.wrap joins to the other library.",
            )


def _keeping_gradient(given: Any, checked: float) -> Any:
    """The checked number, unless a gradient has to flow through the one given."""
    return given if dr.grad_enabled(given) else checked


def _exported(parts: Any, out_type: str) -> Any:
    if out_type == "drjit":
        return parts[0], parts[1]
    shape = parts[0].shape
    values = (
        interleave([dr.detach(mi.Array2f(parts[0].array, parts[1].array))], prod(shape))
        if prod(shape)
        else mi.Float()
    )
    return export_complex(values, shape, out_type)
