"""A channel's members in the shapes of Sionna's `Paths`, under its private names."""

from dataclasses import replace
from functools import cached_property
from math import prod

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from scipy.constants import speed_of_light
from sionna.rt.utils import cpx_mul, r_hat

from .._progress import watched
from ..arrays.vertices import list_triangles, list_vertices
from ..channel.channel import Channel
from ..channel.exporting import export_complex, export_real
from ..channel.kernel import LinkLengths
from ..channel.shared_delays import CentreLengths, SharedDelays, may_squint, warn_of_squint
from ..kernels.backend import upload, upload_indices
from ..scene.context import Context
from .gradients import attach_gradient, differentiate, keep_gradient_only

ComplexTensor = tuple[mi.TensorXf, mi.TensorXf]  # The real and the imaginary part.

# `Channel` has these too, without the underscore.
_PLAIN = ("_valid", "_tau", "_doppler", "_theta_t", "_phi_t", "_theta_r", "_phi_r")
_GAINS = ("_a_real", "_a_imag")
_DIRECTIONS = {"_k_tx": ("_theta_t", "_phi_t"), "_k_rx": ("_theta_r", "_phi_r")}
NAMES = (*_PLAIN, *_GAINS, *_DIRECTIONS, "_interactions", "_shapes", "_primitives", "_vertices")


class Tensors:
    """The tensors of a `NearFieldPaths` and its copies, each computed when first asked for.

    Attributes:
        channel: The channel between all pairs of elements.
        listed: The channel whose delays, angles, Doppler shifts and vertices `Paths` lists.
        derivatives: By name, tensors that hold the gradients of the members of `channel`. There
            are none unless the scene has gradients enabled.
        listed_derivatives: The same for `listed`.
    """

    def __init__(self, context: Context, channel: Channel) -> None:
        self.channel = channel
        self.synthetic = context.options.synthetic_array
        self.max_depth = context.options.max_depth
        self.meshes = context.snapshot.meshes
        self.geometry = context.geometry
        self.frequency = context.snapshot.scene.frequency
        self.computed: dict[str, dr.ArrayBase] = {}
        # They are taken now, since the scene may change before they are asked for.
        self.derivatives: dict[str, mi.TensorXf] = {}
        self.listed_derivatives = self.derivatives
        if context.is_differentiable and channel._has_paths:
            # The backward pass calls the scene's materials, and yields zeros once they are gone.
            self._scene = context.snapshot.scene
            self.derivatives = self.listed_derivatives = differentiate(context, channel, False)
            if self.synthetic:
                self.listed_derivatives = differentiate(context, self.listed, centres=True)

    @property
    def listed(self) -> Channel:
        return self.channel._at_centres if self.synthetic else self.channel

    @cached_property
    def normalised(self) -> Channel:
        """The channel, with the first of the listed delays as its zero."""
        return replace(self.channel, _parent=self.listed)

    def is_unchanged(self, name: str, tensor: dr.ArrayBase) -> bool:
        """Whether `tensor` still has the values and the gradient that it was handed out with."""
        if name not in self.computed:
            return False
        original = self.computed[name].array
        same_gradient = not dr.is_float_v(original) or tensor.array.index_ad == original.index_ad
        return tensor.array.index == original.index and same_gradient

    @watched
    def hand_out(self, name: str) -> dr.ArrayBase:
        """Return a copy of one of the tensors `NAMES`, which its holder may edit."""
        # It is kept, so a first look under `suspend_grad` must not cost it its gradient.
        with dr.resume_grad():
            tensor = self._get(name)
            return type(tensor)(tensor)

    def make_cir_paths(self, normalize_delays: bool) -> rt.Paths:
        """`make_baseband_paths` for `cir`, with the copies that any `bandwidth` needs."""
        channel = self.channel
        band = channel._band
        band.admit_width(band.scene_width)
        if band.width is None or not channel._has_paths:
            if self.synthetic and may_squint(channel._links, band.scene_width):
                lengths = self._centre_lengths
                warn_of_squint(channel._term_groups, channel._links, band.scene_width, lengths)
            return self.make_baseband_paths(normalize_delays, self.synthetic)
        origins = self.normalised._find_delay_origins(normalize_delays)
        if self.synthetic:
            return self._list_shared_delays(origins)
        copies = channel._with_listed_copies
        a = export_complex(copies._compute_baseband(origins, 1, 1.0, False), copies.shape, "drjit")
        tau = export_real(copies._compute_delays(normalize_delays), copies.shape, "drjit")
        return _make_plain_paths(a, tau, copies.doppler)

    @property
    def _centre_lengths(self) -> CentreLengths:
        return self.listed.lengths.reshape(len(self.channel._links), self.channel.shape[4])

    def _list_shared_delays(self, origins: LinkLengths) -> rt.Paths:
        channel = self.channel
        lengths = self._centre_lengths
        shared = SharedDelays.plan(
            channel._term_groups, channel._links, channel.frequency, channel._band.spacing, lengths
        )
        slot, later = shared.list_slots()
        shape = *channel.shape[:4], slot.shape[1]
        tau = (np.take_along_axis(lengths, slot, 1) - origins[:, None]) / speed_of_light + later
        doppler = np.take_along_axis(self.listed.doppler.numpy().reshape(lengths.shape), slot, 1)
        tau, doppler = (
            mi.TensorXf(np.where(slot < 0, absent, x).astype(np.float32).reshape(shape[::2]))
            for x, absent in ((tau, -1), (doppler, 0))
        )
        a = export_complex(shared.compute_gains(origins), shape, "drjit")
        return _make_plain_paths(a, tau, doppler)

    def make_baseband_paths(self, normalize_delays: bool, as_listed: bool) -> rt.Paths:
        """Make plain `Paths` at a carrier of zero, whose gains hold the exact carrier phase.

        Sionna's `cir`, `cfr` and `taps` can then run on them without float32 phases.

        Args:
            normalize_delays: Whether to subtract each link's least listed delay.
            as_listed: Whether delays and Doppler shifts are those of `listed`. Otherwise they are
                each element pair's.
        """
        channel = self.channel
        origins = self.normalised._find_delay_origins(normalize_delays)
        baseband = channel._compute_baseband(origins, 1, 1.0, False)
        a = export_complex(baseband, channel.shape, "drjit")
        if as_listed or not self.synthetic:
            tau = self._get("_tau")
            doppler = self._get("_doppler")
        else:
            tau = attach_gradient(channel.tau, self.derivatives.get("_tau"))
            doppler = attach_gradient(channel.doppler, self.derivatives.get("_doppler"))
        first = 0.0
        if normalize_delays and channel._has_paths:
            first = self._find_first_delays()
            aligned = dr.reshape(first, first.shape[::2]) if tau.ndim == 3 else first
            tau = dr.select(tau < 0, -1.0, tau - aligned)
        if self.derivatives:
            delay = attach_gradient(channel.tau, self.derivatives["_tau"])
            a = self._attach_gain_gradients(a, delay - first)
        return _make_plain_paths(a, tau, doppler)

    def _get(self, name: str) -> dr.ArrayBase:
        if name not in self.computed:
            with dr.resume_grad():
                if name in _DIRECTIONS:
                    self.computed[name] = self._compute_directions(*_DIRECTIONS[name])
                elif name in _GAINS:
                    self.computed.update(zip(_GAINS, self._compute_gains(), strict=True))
                else:
                    self._store_listed(name)
                dr.eval(self.computed)
        return self.computed[name]

    def _find_first_delays(self) -> mi.TensorXf:
        """Find each link's least listed delay [s] with its gradient, [num_rx, 1, num_tx, 1, 1]."""
        tau = self._get("_tau")
        num_rx, _, num_tx, _, _ = shape = self.listed.shape
        delays = np.where(tau.numpy() < 0, np.inf, tau.numpy()).ravel()
        by_link = np.arange(prod(shape)).reshape(shape).swapaxes(1, 2).reshape(num_rx * num_tx, -1)
        places = np.take_along_axis(by_link, delays[by_link].argmin(axis=1, keepdims=True), axis=1)
        first = dr.gather(mi.Float, tau.array, upload_indices(places))
        return mi.TensorXf(first, (num_rx, 1, num_tx, 1, 1))

    def _compute_directions(self, zenith: str, azimuth: str) -> mi.TensorXf:
        """Compute unit vectors [*tau.shape, 3] from two named angles; zero where no path is."""
        self.listed._require_room("directions", 3, 4)
        theta, phi, valid = map(self._get, (zenith, azimuth, "_valid"))
        if not prod(valid.shape):
            return dr.zeros(mi.TensorXf, (*valid.shape, 3))
        vectors = dr.select(valid.array, r_hat(theta.array, phi.array), 0.0)
        return mi.TensorXf(dr.ravel(vectors), (*valid.shape, 3))

    def _compute_gains(self) -> ComplexTensor:
        """Compute `a`, with the carrier phase of each element pair's delay beyond the listed."""
        a = self.channel._compute_steered_gains(self.listed) if self.synthetic else self.channel.a
        if not self.derivatives:
            return a
        if not self.synthetic:
            return self._attach_gain_gradients(a, 0 * self.channel.tau)
        centre_delay = attach_gradient(self.listed.tau, self.listed_derivatives["_tau"])
        pair_delay = attach_gradient(self.channel.tau, self.derivatives["_tau"])
        return self._attach_gain_gradients(a, pair_delay - centre_delay)

    def _attach_gain_gradients(self, turned: ComplexTensor, delay: mi.TensorXf) -> ComplexTensor:
        """Give b = a·exp(jψ), with ψ = −2π·f·`delay`, its gradient db = exp(jψ)·da + j·b·dψ.

        b is `turned`. The phasor is taken from it as b / a, since float32 is too coarse for ψ.
        """
        from_delay = keep_gradient_only(delay) * self.frequency
        from_frequency = dr.detach(delay) * keep_gradient_only(self.frequency)
        phase = -dr.two_pi * (from_delay + from_frequency)
        a_real, a_imag, b_real, b_imag = map(mi.TensorXf64, (*self.channel.a, *turned))
        power = a_real * a_real + a_imag * a_imag
        product = cpx_mul((b_real, b_imag), (a_real, -a_imag))
        cosine, sine = (mi.TensorXf(dr.select(power > 0, part / power, 0.0)) for part in product)
        gain = (self.derivatives["_a_real"], self.derivatives["_a_imag"])
        real, imaginary = cpx_mul(gain, (cosine, sine))
        return (
            attach_gradient(turned[0], real - turned[1] * phase),
            attach_gradient(turned[1], imaginary + turned[0] * phase),
        )

    def _store_listed(self, name: str) -> None:
        """Compute and keep a member of `listed` in Sionna's shape, and any that comes with it."""
        listed = self.listed
        shape: tuple[int, ...] = listed.shape[::2] if self.synthetic else listed.shape
        if name not in _PLAIN:
            # Without any path, Sionna lets the depth axis be empty too.
            shape = (listed._depth if listed._has_paths else self.max_depth, *shape)
        if name == "_vertices":
            shape = (*shape, 3)
            arrays = {name: list_vertices(self.meshes, self.geometry, listed)}
        elif name in ("_shapes", "_primitives"):
            shapes, faces = self.meshes.locate(list_triangles(self.meshes, self.geometry, listed))
            arrays = {"_shapes": upload(mi.UInt32, shapes), "_primitives": upload(mi.UInt32, faces)}
        else:
            arrays = {name: getattr(listed, name.removeprefix("_")).array}
        for key, flat in arrays.items():
            tensor = export_real(flat, shape, "drjit")
            self.computed[key] = attach_gradient(tensor, self.listed_derivatives.get(key))


def _make_plain_paths(a: ComplexTensor, tau: mi.TensorXf, doppler: mi.TensorXf) -> rt.Paths:
    """Sionna's own `Paths` at a carrier of zero."""
    paths = object.__new__(rt.Paths)
    vars(paths).update(_a_real=a[0], _a_imag=a[1], _tau=tau, _doppler=doppler)
    vars(paths).update(_frequency=mi.Float(0), _synthetic_array=tau.ndim == 3)
    return paths
