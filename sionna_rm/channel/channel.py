"""The channel between all antennas of a scene's devices, with the interface of Sionna's `Paths`.

This file checks arguments and shapes results. `kernel` sums the responses, `members` works out the
values of single paths, and `terms` says how paths are stored.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Self

import drjit as dr
import numpy as np
from jaxtyping import Float64, Integer
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from .._progress import watched
from ..kernels.backend import jit, make_slices, multiply_index, take, upload, upload_table
from ..kernels.budget import require_room
from ..optics import checks
from ..optics.steps import Step
from ..optics.wavefronts import End
from . import members
from .band import Band, give_copies_slots, list_copies
from .clusters import Clusters
from .columns import Taps, Tones
from .exporting import Exported, check_out_type, export_complex, export_real
from .kernel import LinkLengths, Request, scale_to_power, synthesise
from .members import PairTerms
from .outline import Outline
from .pruning import merge_patches, prune
from .rays import Rays
from .scenery import Scenery
from .statistics import Statistics
from .terminals import Links, Numbers, check_end
from .terms import Terms

_IN_BLOCKS = "Work through channel.blocks(rx_elements, tx_elements)"


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """The paths between all antennas, as `PathSolver`, `Trace.channel` and `Survey.channel` give.

    Its members follow `sionna.rt.Paths` under `synthetic_array=False`, and are computed when
    asked for. `cfr` and `taps` sum the paths on the fly. `cir` and the properties such as `a` and
    `tau` hold a value for every antenna pair and path, and raise `MemoryError` if that cannot fit:
    see `blocks` and `pruned`.

    Along an antenna axis, index = polarisation × elements + element. Where a pair lacks a path,
    `valid` is false, `tau` and `lengths` are −1, and the other properties are zero. If devices
    carry different `arrays`, the axis is as long as the largest. A smaller array fills its first
    entries, which `rx_antennas` and `tx_antennas` count, and the rest have no paths.

    Under the option `bandwidth`, the responses hold across that band, and the properties such as
    `a` remain those at the carrier.

    Attributes:
        model: The name of the model that gave the paths, such as "rm-rt".
        frequency: The carrier [Hz].
    """

    model: str
    frequency: float
    _links: Links
    _term_groups: Sequence[Terms]  # All paths, in groups that each have one size of block.
    _depth: int = 1  # The most interactions on a path.
    _outline: Outline | None = None  # By default it is drawn from the terms.
    # The channel that this is a block or a pruned copy of. It sets zero delay, and `paths`.
    _parent: Channel | None = None
    _slots_by_pair: bool = False  # Otherwise a slot is one route for all pairs of a link.
    _band: Band = field(default_factory=Band)
    _scenery: Scenery | None = None

    def __repr__(self) -> str:
        num_rx, rx_antennas, num_tx, tx_antennas, paths = self.shape
        return (
            f"Channel({self.model}, {self.frequency / 1e9:g} GHz, {num_rx} rx × {rx_antennas} "
            f"antennas, {num_tx} tx × {tx_antennas} antennas, up to {paths} paths)"
        )

    @cached_property
    @watched
    def paths(self) -> Outline:
        """The paths between the devices' centres, for `scene.preview` and `scene.render`."""
        return self._outline or (self._parent or self)._at_centres._draw_outline()

    @property
    def vertices(self) -> None:
        """Not offered. Sionna's viewers ask for it first, so its error points them to `paths`."""
        raise AttributeError("To show a channel's paths, pass paths=channel.paths")

    @cached_property
    def shape(self) -> tuple[int, int, int, int, int]:
        """[num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths], the shape of `a` and `tau`."""
        links = self._links
        last_slots = [int(terms.patches.slot.max(initial=-1)) for terms in self._term_groups]
        slots = max(last_slots, default=-1) + 1
        return len(links.rx), links.rx.antennas, len(links.tx), links.tx.antennas, slots

    @property
    def rx_antennas(self) -> Integer[np.ndarray, " num_rx"]:
        """How many antennas (elements × polarisations) each receiver has, [num_rx]."""
        return self._links.rx.own_antennas

    @property
    def tx_antennas(self) -> Integer[np.ndarray, " num_tx"]:
        """How many antennas (elements × polarisations) each transmitter has, [num_tx]."""
        return self._links.tx.own_antennas

    @property
    def rx_positions(self) -> Float64[np.ndarray, "num_rx elements 3"]:
        """The receive elements [m], float64 [num_rx, elements, 3]; NaN after an array's last."""
        return self._links.rx.own_points

    @property
    def tx_positions(self) -> Float64[np.ndarray, "num_tx elements 3"]:
        """The transmit elements [m], float64 [num_tx, elements, 3]; NaN after an array's last."""
        return self._links.tx.own_points

    @cached_property
    def a(self) -> tuple[jit.TensorXf, jit.TensorXf]:
        """Real and imaginary path gains without propagation phase, Dr.Jit tensors of `shape`."""
        gains = self._tabulate("a", 0.0, PairTerms.compute_gain, 2)
        return export_complex(gains, self.shape, "drjit")

    @cached_property
    def tau(self) -> jit.TensorXf:
        """Absolute delays [s], a float32 Dr.Jit tensor of `shape`; −1 where there is no path."""
        return export_real(self._compute_delays(normalize=False), self.shape, "drjit")

    @cached_property
    def valid(self) -> jit.TensorXb:
        """Whether each antenna pair has each path, a Boolean Dr.Jit tensor of `shape`."""
        present = self._tabulate("valid", False, lambda *_: [True], kind=jit.Bool)
        return export_real(present, self.shape, "drjit")

    @property
    def lengths(self) -> Float64[np.ndarray, "num_rx num_rx_ant num_tx num_tx_ant num_paths"]:
        """Path lengths [m], a float64 NumPy array of `shape`; −1 where there is no path."""
        lengths = self._tabulate("lengths", -1.0, lambda pairs, _: [pairs.length], kind=jit.Float64)
        return export_real(lengths, self.shape, "numpy")

    @cached_property
    def doppler(self) -> jit.TensorXf:
        """Doppler shifts [Hz], a Dr.Jit tensor of `shape`; positive where a path shortens."""
        shifts = self._tabulate("doppler", 0.0, lambda x, _: [x.compute_doppler(self.frequency)])
        return export_real(shifts, self.shape, "drjit")

    @cached_property
    def theta_t(self) -> jit.TensorXf:
        """Zenith angles of departure [rad] in the scene's axes, a Dr.Jit tensor of `shape`."""
        return self._compute_angles("theta", "tx")

    @cached_property
    def phi_t(self) -> jit.TensorXf:
        """Azimuth angles of departure [rad] in the scene's axes, a Dr.Jit tensor of `shape`."""
        return self._compute_angles("phi", "tx")

    @cached_property
    def theta_r(self) -> jit.TensorXf:
        """Zenith angles of arrival [rad] in the scene's axes, a Dr.Jit tensor of `shape`."""
        return self._compute_angles("theta", "rx")

    @cached_property
    def phi_r(self) -> jit.TensorXf:
        """Azimuth angles of arrival [rad] in the scene's axes, a Dr.Jit tensor of `shape`."""
        return self._compute_angles("phi", "rx")

    @cached_property
    def interactions(self) -> jit.TensorXu:
        """Each step's `sionna.rt.InteractionType`, a Dr.Jit tensor `[max_depth, *shape]`."""

        def list_kinds(pairs: PairTerms, _: int) -> list[jit.UInt32]:
            return [Step.unpack(code).interaction for code in pairs.steps]

        kinds = self._tabulate("interactions", 0, list_kinds, self._depth, jit.UInt32, leading=True)
        return export_real(kinds, (self._depth, *self.shape), "drjit")

    @cached_property
    def objects(self) -> jit.TensorXu:
        """The `object_id` of what each step meets, a Dr.Jit tensor `[max_depth, *shape]`.

        After a path's last step it is `sionna.rt.INVALID_SHAPE`.
        """
        objects = self._get_scenery("objects").list_objects(self)
        return export_real(upload(jit.UInt32, objects), objects.shape, "drjit")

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
        """The baseband channel impulse response: each path's gain and delay.

        At the time t, the gain is a·exp(−j2π·frequency·τ)·exp(j2π·doppler·t).

        Under the option `bandwidth`, a path is listed as several whose sum follows its gain across
        the band. So there are more paths than in `shape`, and a normalised delay can be negative.

        Args:
            sampling_frequency: The rate [Hz] of the time steps, over which Doppler shifts act.
                It is ignored if there is only one.
            num_time_steps: The number of time steps, of which the first is at t = 0.
            normalize_delays: Whether to count the delays τ of each pair of devices from the
                shortest one between any of their elements.
            reverse_direction: Whether to swap transmitters and receivers, and so their axes.
            out_type: "drjit", "numpy", "tf", "torch" or "jax". With "drjit", a complex result is
                a tuple of its real and imaginary parts.

        Returns:
            The gains, complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths,
            num_time_steps], and the delays [s], float32 [num_rx, num_rx_ant, num_tx, num_tx_ant,
            num_paths]. Where there is no path, the gain is 0 and the delay −1.

        Raises:
            MemoryError: If the result cannot fit.
        """
        check_out_type(out_type)
        rate, steps = checks.as_time_steps(sampling_frequency, num_time_steps, self._has_paths)
        listed = self._with_listed_copies
        self._band.admit_width(self._band.scene_width)
        listed._require_room("cir", 2 * steps + 1, 4)
        origins = self._find_delay_origins(normalize_delays)
        gains = listed._compute_baseband(origins, steps, 1 / rate, reverse_direction)
        delays = listed._compute_delays(normalize_delays, reverse_direction)
        shape = (*self._get_antenna_axes(reverse_direction), listed.shape[4])
        a = export_complex(gains, (*shape, steps), out_type)
        return a, export_real(delays, shape, out_type)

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
        """The channel frequency response: Σ gain·exp(−j2πfτ) over the paths of `cir`.

        Args:
            frequencies: The offsets f from the carrier [Hz], [num_frequencies].
            sampling_frequency: The rate [Hz] of the time steps, over which Doppler shifts act.
                It is ignored if there is only one.
            num_time_steps: The number of time steps, of which the first is at t = 0.
            normalize_delays: Whether to count the delays τ of each pair of devices from the
                shortest one between any of their elements.
            normalize: Whether to scale each pair of devices to unit mean power over its own
                antennas, time steps and frequencies.
            reverse_direction: Whether to swap transmitters and receivers, and so their axes.
            out_type: "drjit", "numpy", "tf", "torch" or "jax". With "drjit", the result is a
                tuple of its real and imaginary parts.

        Returns:
            Complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, num_frequencies].

        Raises:
            MemoryError: If the result cannot fit.
        """
        tones = Tones(checks.as_offsets(frequencies, self.frequency))
        self._band.admit(tones.offsets)
        check_out_type(out_type)
        rate, steps = checks.as_time_steps(sampling_frequency, num_time_steps, self._has_paths)
        request = Request(self.frequency, tones, rate, steps, reverse_direction)
        return self._respond(request, normalize_delays, 1.0 if normalize else None, out_type)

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
        """The band-limited channel's taps: Σ gain·sinc(l − bandwidth·τ) over the paths of `cir`.

        Args:
            bandwidth: The bandwidth [Hz]. Taps are 1 / bandwidth apart.
            l_min: The first lag l, which may be negative.
            l_max: The last lag, which is included.
            sampling_frequency: The rate [Hz] of the time steps, over which Doppler shifts act.
                By default it is the bandwidth.
            num_time_steps: The number of time steps, of which the first is at t = 0.
            normalize: Whether to scale each pair of devices so that its taps hold unit energy, on
                average over its antennas and time steps.
            normalize_delays: Whether to count the delays τ of each pair of devices from the
                shortest one between any of their elements.
            reverse_direction: Whether to swap transmitters and receivers, and so their axes.
            out_type: "drjit", "numpy", "tf", "torch" or "jax". With "drjit", the result is a
                tuple of its real and imaginary parts.

        Returns:
            Complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, l_max − l_min + 1].

        Raises:
            MemoryError: If the result cannot fit.
        """
        first = checks.as_integer("l_min", l_min, least=None)
        lags = range(first, checks.as_integer("l_max", l_max, least=first) + 1)
        bandwidth = checks.as_bandwidth(bandwidth, self._has_paths)
        self._band.admit_width(bandwidth)
        check_out_type(out_type)
        rate = bandwidth if sampling_frequency is None else sampling_frequency
        rate, steps = checks.as_time_steps(rate, num_time_steps, self._has_paths)
        request = Request(self.frequency, Taps(bandwidth, lags), rate, steps, reverse_direction)
        mean_power = 1 / len(lags) if normalize else None
        return self._respond(request, normalize_delays, mean_power, out_type)

    @watched
    def jacobian(self, frequencies: ArrayLike, by: End = "rx", out_type: str = "numpy") -> Exported:
        """The derivative of `cfr(frequencies, normalize_delays=False)` by the elements' positions.

        An entry of `cfr` depends on one element at each end, and this is its derivative by that
        element's x, y and z in the scene's axes. So it is also the derivative by the position of a
        whole device that does not turn.

        Each path's length d changes, and with it the phase and the spreading 1/d. Held fixed are
        which paths exist, and their gains apart from 1/d: antenna patterns, and the coefficients
        of reflection, transmission, scattering and diffraction. These vary slowly, except within a
        Fresnel zone of a shadow boundary, and at a nearby wall of low loss, whose inner echoes turn
        with the angle. The models "pwa" and "constant" give the derivatives of their own
        assumptions: of a phase at the carrier, and zero.

        Args:
            frequencies: The offsets from the carrier [Hz], [num_frequencies].
            by: Whose elements move, "rx" or "tx".
            out_type: "numpy", "drjit", "tf", "torch" or "jax". With "drjit", the result is a
                tuple of its real and imaginary parts.

        Returns:
            The derivative [1/m], complex64 [num_rx, num_rx_ant, num_tx, num_tx_ant, 1,
            num_frequencies, 3]. The axis of length 1 is that of `cfr`'s time steps.

        Raises:
            MemoryError: If the result cannot fit.
        """
        tones = Tones(checks.as_offsets(frequencies, self.frequency))
        self._band.admit(tones.offsets)
        check_end("by", by)
        check_out_type(out_type)
        request = Request(self.frequency, tones, 1.0, 1, reverse=False, by=by)
        return self._respond(request, normalize_delays=False, mean_power=None, out_type=out_type)

    def blocks(self, rx_elements: int, tx_elements: int) -> Iterator[tuple[slice, slice, Self]]:
        """Cut the channel into pieces, for results too large to hold at once.

        Delays are normalised as in the whole channel; `normalize=True` acts on a piece alone.

        Args:
            rx_elements: The most elements of each receiver in a piece.
            tx_elements: The most elements of each transmitter in a piece.

        Returns:
            An iterator over the slice of receive elements, that of transmit elements, and the
            `Channel` between them, which has all devices and polarisations.
        """
        rx_count, tx_count = self._links.size
        rows = make_slices(rx_count, checks.as_integer("rx_elements", rx_elements))
        columns = make_slices(tx_count, checks.as_integer("tx_elements", tx_elements))
        return ((rx, tx, self._select_elements(rx, tx)) for rx in rows for tx in columns)

    @watched
    def pruned(self, power_share: float) -> Self:
        """Drop the weakest paths, so that `cir` and the tensors with a path axis take less memory.

        Args:
            power_share: The most of each link's power that the dropped paths may hold together,
                at least 0 and below 1.

        Returns:
            A new `Channel`, whose delays are normalised as in this one.
        """
        share = checks.as_number("power_share", power_share)
        if not 0 <= share < 1:
            raise ValueError(f"power_share must be at least 0 and below 1, not {power_share}")
        groups = prune(self._term_groups, self._links, share, by_pair=self._slots_by_pair)
        return replace(self, _term_groups=groups, _parent=self._parent or self)

    @watched
    def clusters(self) -> Clusters:
        """Group each link's paths by what caused them, so that the groups' powers add.

        Returns:
            Each cluster's `id`, `power`, `delay` [s] and angles [rad], [num_rx, num_tx,
            num_clusters], and its `rx_power` and `tx_power` at each antenna.
        """
        scenery = self._get_scenery("clusters()")
        return Clusters(self._rays, scenery.name_causes(self._rays.leaders.steps))

    @watched
    def statistics(self) -> Statistics:
        """The large-scale parameters of every link, as 3GPP TR 38.901 defines them.

        Returns:
            `path_gain`, `is_los`, `delay_spread` [s], `k_factor` and the angular spreads `asd`,
            `asa`, `zsd` and `zsa` [rad]. Each is a NumPy array [num_rx, num_tx], and not in dB.
        """
        return Statistics.from_rays(self._rays)

    @cached_property
    def _rays(self) -> Rays:
        return Rays(
            self._term_groups, self._links, self.frequency, self._depth, self._slots_by_pair
        )

    def _get_scenery(self, asker: str) -> Scenery:
        if self._scenery is None:
            raise ValueError(
                f"`{asker}` needs the scene, which a channel lacks if it was pickled, or came from "
                "trace.channel() without one"
            )
        return self._scenery

    # Smaller channels that are made from this one.

    def _select_elements(self, rx: slice, tx: slice) -> Self:
        links = Links(self._links.rx.with_elements(rx), self._links.tx.with_elements(tx))
        groups = [terms.restrict(rx, tx) for terms in self._term_groups]
        groups = [terms for terms in groups if len(terms)]
        return replace(self, _links=links, _term_groups=groups, _parent=self._parent or self)

    def _select_pair(self, link: int, rx: int, tx: int) -> Self:
        """The channel of one link between its elements `rx` and `tx` alone."""
        return self._select_link(link)._select_elements(slice(rx, rx + 1), slice(tx, tx + 1))

    def _select_link(self, link: int) -> Self:
        rx, tx = divmod(link, len(self._links.tx))
        return self._select_devices(np.array([rx]), np.array([tx]))

    def _select_devices(self, rx: Numbers, tx: Numbers) -> Self:
        """The channel between those receivers and transmitters, which are in ascending order."""
        numbers = np.full(len(self._links), -1)
        numbers[self._links.number(rx, tx)] = np.arange(len(rx) * len(tx))
        groups = [terms.renumber(numbers) for terms in self._term_groups]
        groups = [terms for terms in groups if len(terms)]
        links = self._links.select(rx, tx)
        band = self._band.without_check()
        return replace(
            self, _links=links, _term_groups=groups, _band=band, _outline=None, _parent=None
        )

    @property
    def _with_listed_copies(self) -> Channel:
        """The channel whose paths are the copies of this one's, if it has any."""
        if self._band.width is None:
            return self
        groups = give_copies_slots(self._term_groups)
        return replace(self, _term_groups=groups, _parent=self._parent or self)

    @cached_property
    def _at_centres(self) -> Channel:
        """The same slots between the devices' centres. There, (a × length)² is a slot's power."""
        centres = Links(self._links.rx.at_centres(), self._links.tx.at_centres())
        groups = merge_patches(self._term_groups, self._links)
        return Channel(self.model, self.frequency, centres, groups, self._depth)

    def _draw_outline(self) -> Outline:
        """The paths as lines, if this is a channel that `_at_centres` has made."""
        depth = self._depth
        valid = self.valid.numpy().ravel()
        kinds = self.interactions.numpy().reshape(depth, len(valid)).T[valid]
        points = self._tabulate("vertices", 0.0, PairTerms.list_coordinates, 3 * depth).numpy()
        points = points.reshape(len(valid), depth, 3)[valid]
        power = (self.a[0].numpy() * self.lengths).ravel()[valid] ** 2
        link = np.flatnonzero(valid) // self.shape[4]
        receivers = self._links.rx.positions
        transmitters = self._links.tx.positions
        rx = receivers[link // len(transmitters), None]
        tx = transmitters[link % len(transmitters), None]
        lines = np.hstack([tx, np.where(kinds[..., None] > 0, points, rx), rx]).astype(np.float32)
        return Outline(receivers, transmitters, link, kinds, lines, power)

    # Responses, which sum over the paths.

    def _respond(
        self, request: Request, normalize_delays: bool, mean_power: float | None, out_type: str
    ) -> Exported:
        """The result of `cfr`, `taps` or `jacobian`, each link scaled to any `mean_power`."""
        shape = (*self._get_antenna_axes(request.reverse), request.time_steps, len(request.columns))
        shape += (3,) if request.by else ()
        way_out = f"{_IN_BLOCKS}, or through fewer receivers at a time."
        require_room(f"A response of shape {list(shape)}", prod(shape), 8, way_out)
        origins = self._find_delay_origins(normalize_delays)
        response = synthesise(list_copies(self._term_groups), self._links, request, origins)
        if mean_power is not None:
            powers = mean_power * self._links.filled_shares
            response = scale_to_power(response, shape, powers.T if request.reverse else powers)
        return export_complex(response, shape, out_type)

    @property
    def _has_paths(self) -> bool:
        return self.shape[4] > 0

    def _get_antenna_axes(self, reverse: bool) -> tuple[int, ...]:
        return self.shape[2:4] + self.shape[:2] if reverse else self.shape[:4]

    @cached_property
    def _shortest_lengths(self) -> LinkLengths:
        return members.find_shortest_lengths(self._term_groups, self._links)

    def _find_delay_origins(self, normalize: bool) -> LinkLengths:
        """Each link's length of zero delay: its shortest if delays are normalised, or else 0."""
        return (self._parent or self)._shortest_lengths if normalize else np.zeros(len(self._links))

    # Tensors with a path axis.

    @watched
    def _tabulate(
        self,
        name: str,
        absent: float,
        values: members.Values,
        count: int = 1,
        kind: type | None = None,
        reverse: bool = False,
        leading: bool = False,
    ) -> dr.ArrayBase:
        """Tabulate values for every antenna pair and path, as a flat device array [*shape, count].

        Args:
            name: What a `MemoryError` calls the result.
            absent: The value where a pair lacks the path.
            values: The function that gives each term's values.
            count: How many it gives.
            kind: The result's Dr.Jit type; by default float32.
            reverse: Whether the transmitters' axes come first.
            leading: Whether the result is [count, *shape] instead.
        """
        kind = kind or jit.Float
        self._require_room(name, count, dr.itemsize_v(kind))
        output = dr.full(kind, absent, prod(self.shape) * count)
        for pairs in members.iterate_terms(self._term_groups, self._links):
            members.scatter_values(output, pairs, values, self.shape[4], reverse, leading)
        return output

    def _require_room(self, name: str, count: int, bytes_each: int) -> None:
        """Raise MemoryError unless `count` numbers fit for every antenna pair and path."""
        what = f"`{name}` of shape {list(self.shape)}"
        way_out = f"{_IN_BLOCKS}, or drop weak paths with channel.pruned(power_share)."
        # The budget counts complex values, and here also a working copy.
        values = prod(self.shape) * ((count + 1) // 2)
        size = 2 * bytes_each * min(count, 2)
        require_room(what, values, size, f"cfr and taps do not need it. {way_out}")

    def _compute_angles(self, angle: str, end: End) -> jit.TensorXf:
        name = f"{angle}_{end[0]}"
        angles = self._tabulate(name, 0.0, lambda pairs, _: [pairs.compute_angles(end)[angle]])
        return export_real(angles, self.shape, "drjit")

    def _compute_delays(self, normalize: bool, reverse: bool = False) -> jit.Float:
        """The delays [s] of `cir`, flat."""
        self._require_room("tau", 1, 4)
        origins = upload_table(jit.Float64, self._find_delay_origins(normalize))

        def compute_delay(pairs: PairTerms, _: int) -> list[jit.Float64]:
            beyond = pairs.length - take(origins, pairs.link)
            # The first path has exactly zero delay, however its length was rounded.
            # A nanometre is far above float64's rounding, and far below any wavelength.
            return [dr.select(dr.abs(beyond) < 1e-9, 0.0, beyond / speed_of_light)]

        return self._tabulate("tau", -1.0, compute_delay, reverse=reverse)

    def _compute_phased_gains(
        self, name: str, origins: Float64[np.ndarray, "*origins"], reverse: bool = False
    ) -> jit.Float:
        """a·exp(−j2π·frequency·(length − origin)/c), flat [*shape, 2].

        `origins` [m] is a vector with one length for each link, or else has one for each slot too.
        """
        table = upload_table(jit.Float64, origins)
        per_metre = dr.opaque(jit.Float64, -self.frequency / speed_of_light)

        def compute_gain(pairs: PairTerms, polarisation: int) -> list[jit.Float]:
            row = pairs.link
            if origins.ndim > 1:
                row = multiply_index(row, self.shape[4]) + pairs.batch.look_up("slot", pairs.patch)
            return pairs.compute_gain(polarisation, (pairs.length - take(table, row)) * per_metre)

        return self._tabulate(name, 0.0, compute_gain, 2, reverse=reverse)

    def _compute_baseband(
        self, origins: LinkLengths, steps: int, interval: float, reverse: bool
    ) -> jit.Float:
        """The gains of `cir`, flat, at `steps` times that are `interval` [s] apart."""
        gains = self._compute_phased_gains("cir", origins, reverse)
        if steps == 1 or not self._has_paths:
            return gains

        def compute_turn(pairs: PairTerms, _: int) -> list[jit.Float64]:
            return [pairs.compute_doppler(self.frequency) * dr.opaque(jit.Float64, interval)]

        turns = self._tabulate("cir", 0.0, compute_turn, kind=jit.Float64, reverse=reverse)
        return members.apply_doppler(gains, turns, steps)

    def _compute_steered_gains(self, centres: Channel) -> tuple[jit.TensorXf, jit.TensorXf]:
        """`a` as Sionna's synthetic arrays give it, for use with the delays of the `centres`.

        Each pair's gain takes on the carrier phase of its length beyond that between the centres.
        """
        return export_complex(self._compute_phased_gains("a", centres.lengths), self.shape, "drjit")


def get_channel(result: object) -> Channel:
    """`result`, or the channel behind the paths that `NearFieldSolver` returned."""
    channel = getattr(result, "channel", result)
    if not isinstance(channel, Channel):
        raise TypeError(
            f"Expected a Channel or the result of NearFieldSolver, not a {type(result).__name__}"
        )
    return channel
