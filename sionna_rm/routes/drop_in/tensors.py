"""A channel's members in the shapes of Sionna's `Paths`, under its private names."""

from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from sionna.rt.utils import cpx_mul, r_hat

from ...channel.backend import upload, upload_indices
from ...channel.channel import Channel
from ...channel.exporting import export_complex
from ..context import Context
from ..solving.vertices import list_triangles, list_vertices
from .gradients import attach_gradient, differentiate, keep_gradient_only

_PLAIN = ("_valid", "_tau", "_doppler", "_theta_t", "_phi_t", "_theta_r", "_phi_r")
_GAINS = ("_a_real", "_a_imag")
_DIRECTIONS = {"_k_tx": ("_theta_t", "_phi_t"), "_k_rx": ("_theta_r", "_phi_r")}
NAMES = (*_PLAIN, *_GAINS, *_DIRECTIONS, "_interactions", "_shapes", "_primitives", "_vertices")


class Tensors:
    """Each is computed when first asked for. Copies of a `NearFieldPaths` share it."""

    def __init__(self, context: Context, channel: Channel) -> None:
        self.channel, self.synthetic = channel, context.options.synthetic_array
        self.meshes, self.geometry = context.snapshot.meshes, context.geometry
        self.frequency, self.max_depth = context.snapshot.scene.frequency, context.options.max_depth
        self.tensors: dict[str, Any] = {}
        # They are taken now, since the scene may change before they are asked for.
        self.derivatives: dict[str, Any] = {}
        self.listed_derivatives = self.derivatives
        if context.is_differentiable and channel.shape[4]:
            # The backward pass calls the scene's materials, and yields zeros once they are gone.
            self._scene = context.snapshot.scene
            self.derivatives = self.listed_derivatives = differentiate(context, channel, False)
            if self.synthetic:
                self.listed_derivatives = differentiate(context, self.listed, True)

    @property
    def listed(self) -> Channel:
        """The channel whose delays, angles, Doppler shifts and vertices `Paths` lists."""
        return self.channel._at_centres if self.synthetic else self.channel

    @cached_property
    def normalised(self) -> Channel:
        """The channel, with the first of the listed delays as its zero."""
        return replace(self.channel, _whole=self.listed)

    def gave(self, name: str, tensor: Any) -> bool:
        """Whether `tensor` still has the values and the gradient that it was handed out with."""
        if name not in self.tensors:
            return False
        theirs, ours = tensor.array, self.tensors[name].array
        same_gradient = not dr.is_float_v(ours) or theirs.index_ad == ours.index_ad
        return theirs.index == ours.index and same_gradient

    def hand_out(self, name: str) -> Any:
        """A tensor that its holder may edit."""
        # It is kept, so a first look under `suspend_grad` must not cost it its gradient.
        with dr.resume_grad():
            tensor = self.tensor(name)
            return type(tensor)(tensor)

    def tensor(self, name: str) -> Any:
        if name not in self.tensors:
            with dr.resume_grad():
                if name in _DIRECTIONS:
                    self.tensors[name] = self._directions(*_DIRECTIONS[name])
                else:
                    self.tensors |= self._gains() if name in _GAINS else self._listed(name)
                dr.eval(self.tensors)
        return self.tensors[name]

    def baseband(self, normalize_delays: bool, listed: bool) -> rt.Paths:
        """Plain `Paths` at a carrier of zero, whose gains hold the exact carrier phase already.

        Their delays and Doppler shifts are the `listed` ones, or else each element pair's.
        """
        channel, own, first = self.channel, self.derivatives, None
        origins = self.normalised._reference_lengths(normalize_delays)
        a = export_complex(channel._baseband(origins, 1, 1.0, False), channel.shape, "drjit")
        if listed or not self.synthetic:
            tau, doppler = self.tensor("_tau"), self.tensor("_doppler")
        else:
            tau, doppler = (
                attach_gradient(getattr(channel, name[1:]), own.get(name))
                for name in ("_tau", "_doppler")
            )
        if normalize_delays and channel.shape[4]:
            first = self._first_delays()
            tau = dr.select(
                tau < 0,
                -1.0,
                tau - (dr.reshape(first, (*first.shape[::2][:2], 1)) if tau.ndim == 3 else first),
            )
        if own:
            delay = attach_gradient(channel.tau, own["_tau"])
            delay = delay if first is None else delay - first
            cycles = keep_gradient_only(delay) * self.frequency + dr.detach(
                delay
            ) * keep_gradient_only(self.frequency)
            a = self._with_gradients(a, channel.a, -cycles)
        plain = object.__new__(rt.Paths)
        vars(plain).update(_a_real=a[0], _a_imag=a[1], _tau=tau, _doppler=doppler)
        vars(plain).update(_frequency=mi.Float(0), _synthetic_array=tau.ndim == 3)
        return plain

    def _first_delays(self) -> Any:
        """Each link's least listed delay, [num_rx, 1, num_tx, 1, 1]."""
        tau, shape = self.tensor("_tau"), self.listed.shape
        delays = np.where(tau.numpy() < 0, np.inf, tau.numpy()).reshape(shape)
        places = np.arange(prod(shape)).reshape(shape)
        by_link = [x.swapaxes(1, 2).reshape(shape[0] * shape[2], -1) for x in (delays, places)]
        first = np.take_along_axis(by_link[1], by_link[0].argmin(axis=1)[:, None], 1)
        return mi.TensorXf(
            dr.gather(mi.Float, tau.array, upload_indices(first)), (shape[0], 1, shape[2], 1, 1)
        )

    def _directions(self, zenith: str, azimuth: str) -> Any:
        """Unit vectors [*tau.shape, 3]; zero where there is no path."""
        self.listed._require_room("directions", 3, 4)
        theta, phi, valid = map(self.tensor, (zenith, azimuth, "_valid"))
        if not prod(valid.shape):
            return dr.zeros(mi.TensorXf, (*valid.shape, 3))
        vectors = dr.select(valid.array, r_hat(theta.array, phi.array), 0.0)
        return mi.TensorXf(dr.ravel(vectors), (*valid.shape, 3))

    def _gains(self) -> dict[str, Any]:
        channel = self.channel
        a = channel._steered(self.listed) if self.synthetic else channel.a
        if self.derivatives:
            cycles = 0 * channel.tau
            if self.synthetic:
                centre = attach_gradient(self.listed.tau, self.listed_derivatives["_tau"])
                beyond = attach_gradient(channel.tau, self.derivatives["_tau"]) - centre
                cycles = keep_gradient_only(beyond) * self.frequency + dr.detach(
                    beyond
                ) * keep_gradient_only(self.frequency)
            a = self._with_gradients(a, channel.a, -cycles)
        return dict(zip(_GAINS, a, strict=True))

    def _with_gradients(self, turned: Any, gain: Any, cycles: Any) -> tuple[Any, Any]:
        """`turned` is `gain` times a phasor, and `cycles` zero with the gradient of its phase."""
        a, b, c, d = map(mi.TensorXf64, (*turned, *gain))
        power = c * c + d * d
        cosine, sine = (
            mi.TensorXf(dr.select(power > 0, x / power, 0.0)) for x in cpx_mul((a, b), (c, -d))
        )
        x, y = cpx_mul((self.derivatives["_a_real"], self.derivatives["_a_imag"]), (cosine, sine))
        turn = dr.two_pi * cycles
        return attach_gradient(turned[0], x - turned[1] * turn), attach_gradient(
            turned[1], y + turned[0] * turn
        )

    def _listed(self, name: str) -> dict[str, Any]:
        listed = self.listed
        depth = (listed._depth,)
        shape: tuple[int, ...] = listed.shape[::2] if self.synthetic else listed.shape
        if name in _PLAIN:
            found = {name: getattr(listed, name[1:])}
        elif name == "_interactions":
            found, shape = {name: listed.interactions}, depth + shape
        elif name == "_vertices":
            shape = (*depth, *shape, 3)
            found = {name: mi.TensorXf(list_vertices(self.meshes, self.geometry, listed), shape)}
        else:
            located, shape = (
                self.meshes.locate(list_triangles(self.meshes, self.geometry, listed)),
                depth + shape,
            )
            found = {
                key: mi.TensorXu(upload(mi.UInt32, x), shape)
                for key, x in zip(("_shapes", "_primitives"), located, strict=True)
            }
        if name not in _PLAIN and not listed.shape[4]:
            # Without any path, Sionna lets the depth axis be empty too.
            shape = (self.max_depth, *shape[1:])
        return {
            key: attach_gradient(type(x)(x.array, shape), self.listed_derivatives.get(key))
            for key, x in found.items()
        }
