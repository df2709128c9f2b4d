"""The channel between all antennas of a scene's devices, with the interface of Sionna's `Paths`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import drjit as dr
import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from ..optics import checks
from ..optics.geometry import POLE
from ..optics.steps import Step
from ..optics.wavefronts import End
from . import members
from .backend import (
    divmod_indices,
    get_array_types,
    make_slices,
    multiply_index,
    take,
    upload_table,
)
from .budget import require_room
from .columns import Columns, Taps, Tones
from .exporting import check_out_type, export_complex, export_real
from .kernel import Request, synthesise
from .members import PairTerms
from .outline import Outline
from .pruning import merge_patches, prune
from .terminals import Links
from .terms import Terms

_IN_BLOCKS = "Work through channel.blocks(rx_elements, tx_elements)"


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """What `PathSolver`, `Trace.channel` and `Survey.channel` return.

    Its members follow `sionna.rt.Paths` under `synthetic_array=False`, and are computed when
    asked for. Antenna index = polarisation × elements + element.

    Attributes:
        model: The model's name.
        frequency: Carrier [Hz].
    """

    model: str
    frequency: float
    _links: Links
    _parts: Sequence[Terms]
    _depth: int = 1
    _outline: Outline | None = None  # By default it is drawn from the terms.
    # A block or a pruned copy normalises its delays as the channel that it came from does.
    _whole: "Channel | None" = None
    _slots_by_pair: bool = False  # Otherwise a slot is one route for all pairs of a link.

    def __repr__(self) -> str:
        num_rx, rx_antennas, num_tx, tx_antennas, paths = self.shape
        return (
            f"Channel({self.model}, {self.frequency / 1e9:g} GHz, {num_rx} rx × {rx_antennas} "
            f"antennas, {num_tx} tx × {tx_antennas} antennas, up to {paths} paths)"
        )

    @cached_property
    def paths(self) -> Outline:
        """The paths between the devices' centres, for `scene.preview` and `scene.render`."""
        return self._outline or (self._whole or self)._at_centres._draw_outline()

    @property
    def vertices(self) -> None:
        # The first thing that Sionna's viewers ask of `paths=`.
        raise AttributeError("To show a channel's paths, pass paths=channel.paths")

    @cached_property
    def shape(self) -> tuple[int, int, int, int, int]:
        """[num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths], the shape of `tau`."""
        slots = max((int(terms.patches.slot.max(initial=-1)) for terms in self._parts), default=-1)
        rx, tx = self._links.rx, self._links.tx
        return len(rx), rx.antennas, len(tx), tx.antennas, slots + 1

    @property
    def rx_positions(self) -> np.ndarray:
        """The receivers' elements [m], float64 [num_rx, elements, 3]."""
        return self._links.rx.points

    @property
    def tx_positions(self) -> np.ndarray:
        """The transmitters' elements [m], float64 [num_tx, elements, 3]."""
        return self._links.tx.points

    @cached_property
    def a(self) -> tuple[Any, Any]:
        """Real and imaginary path gains without propagation phase, Dr.Jit tensors of `shape`."""
        return export_complex(self._per_path("a", 0.0, PairTerms.gain, 2), self.shape, "drjit")

    @cached_property
    def tau(self) -> Any:
        """Delays [s], a float32 Dr.Jit tensor of `shape`; −1 where there is no path."""
        return export_real(self._delays(normalize=False), self.shape, "drjit")

    @cached_property
    def valid(self) -> Any:
        """Whether each slot holds a path, a Dr.Jit tensor of `shape`."""
        present = self._per_path("valid", False, lambda *_: [True], kind=get_array_types().Bool)
        return export_real(present, self.shape, "drjit")

    @property
    def lengths(self) -> np.ndarray:
        """Path lengths [m], a float64 NumPy array of `shape`; −1 where there is no path."""
        real = get_array_types().Float64
        lengths = self._per_path("lengths", -1.0, lambda each, _: [each.length], kind=real)
        return export_real(lengths, self.shape, "numpy")

    @cached_property
    def doppler(self) -> Any:
        """Doppler shifts [Hz], a Dr.Jit tensor of `shape`."""
        shifts = self._per_path("doppler", 0.0, lambda each, _: [each.doppler(self.frequency)])
        return export_real(shifts, self.shape, "drjit")

    @cached_property
    def theta_t(self) -> Any:
        """Zenith angles of departure [rad], a Dr.Jit tensor of `shape`."""
        return self._angles("theta_t", "tx", 0)

    @cached_property
    def phi_t(self) -> Any:
        """Azimuth angles of departure [rad], a Dr.Jit tensor of `shape`."""
        return self._angles("phi_t", "tx", 1)

    @cached_property
    def theta_r(self) -> Any:
        """Zenith angles of arrival [rad], a Dr.Jit tensor of `shape`."""
        return self._angles("theta_r", "rx", 0)

    @cached_property
    def phi_r(self) -> Any:
        """Azimuth angles of arrival [rad], a Dr.Jit tensor of `shape`."""
        return self._angles("phi_r", "rx", 1)

    @cached_property
    def interactions(self) -> Any:
        """Each path's `sionna.rt.InteractionType`s, a Dr.Jit tensor [max_depth, *shape]."""

        def kinds(each: PairTerms, _: int) -> list[Any]:
            return [Step.unpack(code).kind for code in each.steps]

        whole = get_array_types().UInt32
        found = self._per_path("interactions", 0, kinds, self._depth, whole, leading=True)
        return export_real(found, (self._depth, *self.shape), "drjit")

    def cir(
        self,
        *,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        normalize_delays: bool = True,
        reverse_direction: bool = False,
        out_type: str = "drjit",
    ) -> tuple[Any, Any]:
        """Baseband gains [*shape, num_time_steps] and delays [s] of `shape`.

        `sampling_frequency` [Hz] spaces the time steps over which Doppler shifts act, and is
        ignored if there is only one.
        `normalize_delays` puts the first path of each pair of devices at zero delay.
        `reverse_direction` swaps transmitters and receivers. `out_type` is "drjit" (a tuple of
        real and imaginary parts), "numpy", "tf", "torch" or "jax".
        """
        check_out_type(out_type)
        rate, steps = checks.time_sampling(sampling_frequency, num_time_steps, self._has_paths)
        self._require_room("cir", 2 * steps + 1, 4)
        origins = self._reference_lengths(normalize_delays)
        gains = self._baseband(origins, steps, 1 / rate, reverse_direction)
        delays = self._delays(normalize_delays, reverse_direction)
        shape = (*self._antennas(reverse_direction), self.shape[4])
        return export_complex(gains, (*shape, steps), out_type), export_real(
            delays, shape, out_type
        )

    def cfr(
        self,
        frequencies: ArrayLike,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        normalize_delays: bool = True,
        normalize: bool = False,
        reverse_direction: bool = False,
        out_type: str = "drjit",
    ) -> Any:
        """The frequency response at offsets `frequencies` [Hz] from the carrier.

        Its shape is [num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, num_frequencies].
        `normalize` scales each pair of devices to unit mean power. The other arguments are
        those of `cir`.
        """
        tones = Tones(checks.frequency_offsets(frequencies, self.frequency))
        return self._respond(
            tones,
            sampling_frequency,
            num_time_steps,
            normalize_delays,
            1.0 if normalize else None,
            reverse_direction,
            out_type,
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
        out_type: str = "drjit",
    ) -> Any:
        """Taps `l_min` to `l_max` of the channel limited to `bandwidth` [Hz].

        The shape is [num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, l_max − l_min + 1].
        `sampling_frequency` defaults to the bandwidth. `normalize` scales each pair of devices
        so that its taps hold unit energy on average. The other arguments are those of `cir`.
        """
        first = checks.whole_number("l_min", l_min, least=None)
        lags = range(first, checks.whole_number("l_max", l_max, least=first) + 1)
        bandwidth = checks.tap_bandwidth(bandwidth, self._has_paths)
        return self._respond(
            Taps(bandwidth, lags),
            bandwidth if sampling_frequency is None else sampling_frequency,
            num_time_steps,
            normalize_delays,
            1 / len(lags) if normalize else None,
            reverse_direction,
            out_type,
        )

    def blocks(self, rx_elements: int, tx_elements: int) -> Iterator[tuple[slice, slice, Self]]:
        """The channel in pieces of at most so many elements, for results too large to hold.

        Yields the slice of receive elements, that of transmit elements, and their `Channel`.
        Delays are normalised as in the whole channel; `normalize=True` acts on a piece alone.
        """
        rows = make_slices(self._links.size[0], checks.whole_number("rx_elements", rx_elements))
        columns = make_slices(self._links.size[1], checks.whole_number("tx_elements", tx_elements))
        return ((rx, tx, self._block(rx, tx)) for rx in rows for tx in columns)

    def pruned(self, power_share: float) -> Self:
        """The channel without the weakest paths that together hold `power_share` of a link."""
        share = checks.number("power_share", power_share)
        if not 0 <= share < 1:
            raise ValueError(f"power_share must be at least 0 and below 1, not {power_share}")
        parts = prune(self._parts, self._links, share, by_pair=self._slots_by_pair)
        return replace(self, _parts=parts, _whole=self._whole or self)

    @property
    def _has_paths(self) -> bool:
        return self.shape[4] > 0

    def _block(self, rx: slice, tx: slice) -> Self:
        links = Links(self._links.rx.with_elements(rx), self._links.tx.with_elements(tx))
        parts = [terms.within(rx, tx) for terms in self._parts]
        return replace(self, _links=links, _parts=parts, _whole=self._whole or self)

    def _one_pair(self, link: int, rx: int, tx: int) -> Self:
        """One element pair of one link, with absolute delays."""
        return self._one_link(link)._block(slice(rx, rx + 1), slice(tx, tx + 1))

    def _one_link(self, link: int) -> Self:
        i, j = divmod(link, len(self._links.tx))
        parts = [terms.keep(terms.patches.link == link) for terms in self._parts]
        parts = [replace(t, patches=replace(t.patches, link=0 * t.patches.link)) for t in parts]
        links = Links(self._links.rx[i : i + 1], self._links.tx[j : j + 1])
        return type(self)(self.model, self.frequency, links, parts, self._depth)

    @cached_property
    def _at_centres(self) -> "Channel":
        """The same slots between the devices' centres, each with its power as its only gain."""
        ends = self._links.rx, self._links.tx
        links = Links(*(replace(x, layouts=np.zeros((1, 1, 3)), polarisations=1) for x in ends))
        parts = merge_patches(self._parts, self._links)
        return Channel(self.model, self.frequency, links, parts, self._depth)

    def _draw_outline(self) -> Outline:
        """For a channel between centres."""
        shape = self._depth, len(self._links), self.shape[4]
        valid = self.valid.numpy().reshape(shape[1:])
        kinds = self.interactions.numpy().reshape(shape)[:, valid].T
        points = self._per_path("vertices", 0.0, PairTerms.coordinates, 3 * self._depth).numpy()
        points = points.reshape(*shape[1:], self._depth, 3)[valid]
        link = np.nonzero(valid)[0]
        rx = self._links.rx.positions[link // len(self._links.tx), None]
        tx = self._links.tx.positions[link % len(self._links.tx), None]
        lines = np.hstack([tx, np.where(kinds[..., None] > 0, points, rx), rx]).astype(np.float32)
        power = (self.a[0].numpy() * self.lengths).reshape(valid.shape)[valid] ** 2
        return Outline(
            self._links.rx.positions, self._links.tx.positions, link, kinds, lines, power
        )

    def _antennas(self, reverse: bool) -> tuple[int, ...]:
        return self.shape[2:4] + self.shape[:2] if reverse else self.shape[:4]

    @cached_property
    def _shortest(self) -> np.ndarray:
        return members.find_shortest_lengths(self._parts, self._links)

    def _reference_lengths(self, normalize: bool) -> np.ndarray:
        return (self._whole or self)._shortest if normalize else np.zeros(len(self._links))

    def _delays(self, normalize: bool, reverse: bool = False) -> Any:
        self._require_room("tau", 1, 4)
        origins = upload_table(get_array_types().Float64, self._reference_lengths(normalize))

        def delay(each: PairTerms, _: int) -> list[Any]:
            beyond = each.length - take(origins, each.link)
            # The first path has exactly zero delay, however its length was rounded.
            return [dr.select(beyond < 1e-9, 0.0, beyond / speed_of_light)]

        return self._per_path("tau", -1.0, delay, reverse=reverse)

    def _baseband(self, origins: np.ndarray, steps: int, interval: float, reverse: bool) -> Any:
        """The gains of `cir`, with `origins` [links] as the lengths [m] of zero delay."""
        real = get_array_types().Float64
        lengths, per_metre = (
            upload_table(real, origins),
            dr.opaque(real, -self.frequency / speed_of_light),
        )

        def baseband(each: PairTerms, polarisation: int) -> list[Any]:
            return each.gain(polarisation, (each.length - take(lengths, each.link)) * per_metre)

        def turn(each: PairTerms, _: int) -> list[Any]:
            return [each.doppler(self.frequency) * dr.opaque(real, interval)]

        gains = self._per_path("cir", 0.0, baseband, 2, reverse=reverse)
        if steps == 1 or not self._has_paths:
            return gains
        turns = self._per_path("cir", 0.0, turn, kind=real, reverse=reverse)
        return members.apply_doppler(gains, turns, steps)

    def _steered(self, centres: "Channel") -> tuple[Any, Any]:
        """`a`, turned by the carrier phase of each pair's length beyond that of `centres`."""
        real, slots = get_array_types().Float64, self.shape[4]
        lengths, per_metre = (
            upload_table(real, centres.lengths),
            dr.opaque(real, -self.frequency / speed_of_light),
        )

        def steered(each: PairTerms, polarisation: int) -> list[Any]:
            own = take(
                lengths, multiply_index(each.link, slots) + each.batch.column("slot", each.patch)
            )
            return each.gain(polarisation, (each.length - own) * per_metre)

        return export_complex(self._per_path("a", 0.0, steered, 2), self.shape, "drjit")

    def _angles(self, name: str, end: End, which: int) -> Any:
        def angle(each: PairTerms, _: int) -> list[Any]:
            x, y, z = get_array_types().Array3f(each.direction(end))
            level = dr.sqrt(x * x + y * y)
            return [dr.select(level < POLE, 0.0, dr.atan2(y, x)) if which else dr.atan2(level, z)]

        return export_real(self._per_path(name, 0.0, angle), self.shape, "drjit")

    def _require_room(self, name: str, count: int, bytes_each: int) -> None:
        require_room(
            f"`{name}` of shape {list(self.shape)}",
            prod(self.shape) * -(-count // 2),
            4 * bytes_each if count > 1 else 2 * bytes_each,
            f"cfr and taps do not need it. {_IN_BLOCKS}, or drop weak paths with "
            "channel.pruned(power_share).",
        )

    def _per_path(
        self,
        name: str,
        absent: float,
        values: members.Values,
        count: int = 1,
        kind: Any = None,
        **layout: bool,
    ) -> Any:
        """A flat device array [*shape, count]. `layout` is that of `members.tabulate`."""
        kind = kind or get_array_types().Float
        self._require_room(name, count, dr.itemsize_v(kind))
        output = dr.full(kind, absent, prod(self.shape) * count)
        return members.tabulate(self._parts, self._links, self.shape[4], output, values, **layout)

    def _respond(
        self,
        columns: Columns,
        sampling_frequency: float,
        time_steps: int,
        normalize_delays: bool,
        mean_power: float | None,
        reverse: bool,
        out_type: str,
    ) -> Any:
        check_out_type(out_type)
        rate, steps = checks.time_sampling(sampling_frequency, time_steps, self._has_paths)
        shape = (*self._antennas(reverse), steps, len(columns))
        way_out = f"{_IN_BLOCKS}, or through fewer receivers at a time."
        require_room(f"A response of shape {list(shape)}", prod(shape), 8, way_out)
        origins = self._reference_lengths(normalize_delays)
        request = Request(self.frequency, origins, columns, steps, 1 / rate, bool(reverse))
        values = synthesise(self._parts, self._links, request)
        if mean_power is not None:
            values = _normalised(values, shape, mean_power)
        return export_complex(values, shape, out_type)


def _normalised(values: Any, shape: tuple[int, ...], mean_power: float) -> Any:
    """A response in which every pair of devices has `mean_power`."""
    jit, run = get_array_types(), 2 * prod(shape[3:])
    # In float64, since the squares of very weak gains underflow in float32.
    sums = dr.block_sum(dr.square(jit.Float64(values)), run).numpy().reshape(shape[:3])
    power = sums.mean(axis=1, keepdims=True) * 2 / run
    scale = np.sqrt(mean_power / np.where(power > 0, power, np.inf))
    row, _ = divmod_indices(dr.arange(jit.UInt32, dr.width(values)), run)
    scaled = jit.Float(
        values * take(upload_table(jit.Float64, np.broadcast_to(scale, shape[:3])), row)
    )
    dr.eval(scaled)
    return scaled
