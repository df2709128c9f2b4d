"""The channel between all antennas of a scene's devices, with the interface of Sionna's `Paths`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from ..model import checks
from .assembly import all_links, link_response
from .backend import check_out_type, export_device, export_host
from .budget import require_room
from .columns import Columns, Taps, Tones
from .kernel import Request
from .terminal import Terminal
from .terms import Table, Terms

_TERMS_PER_STEP = 2**20
_IN_BLOCKS = "Work through channel.blocks(rx_elements, tx_elements)"


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """What `PathSolver` and `Trace.channel` return.

    `a`, `tau`, `valid`, `cir`, `cfr` and `taps` follow `sionna.rt.Paths` under
    `synthetic_array=False`. Antenna index = polarisation × elements + element.

    Attributes:
        model: The model's name.
        frequency: Carrier [Hz].
        paths: The paths between the devices' centres, for `scene.preview` and `scene.render`.
    """

    model: str
    frequency: float
    paths: Any
    _receivers: Sequence[Terminal]
    _transmitters: Sequence[Terminal]
    _links: dict[tuple[int, int], list[Terms]]  # By receiver and transmitter.
    # A block or a pruned copy normalises its delays as the channel that it came from does.
    _whole: "Channel | None" = None

    def __repr__(self) -> str:
        num_rx, rx_antennas, num_tx, tx_antennas, paths = self.shape
        return (
            f"Channel({self.model}, {self.frequency / 1e9:g} GHz, {num_rx} rx × {rx_antennas} "
            f"antennas, {num_tx} tx × {tx_antennas} antennas, up to {paths} paths)"
        )

    @property
    def vertices(self) -> None:
        # The first thing that Sionna's viewers ask of `paths=`.
        raise AttributeError("To show a channel's paths, pass paths=channel.paths")

    @cached_property
    def shape(self) -> tuple[int, int, int, int, int]:
        """[num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths], the shape of `tau`."""
        paths = max(sum(terms.slots for terms in parts) for parts in self._links.values())
        return *self._antenna_shape, paths

    @property
    def rx_positions(self) -> np.ndarray:
        """The receivers' elements [m], float64 [num_rx, elements, 3]."""
        return np.stack([terminal.points for terminal in self._receivers])

    @property
    def tx_positions(self) -> np.ndarray:
        """The transmitters' elements [m], float64 [num_tx, elements, 3]."""
        return np.stack([terminal.points for terminal in self._transmitters])

    @cached_property
    def a(self) -> tuple[Any, Any]:
        """Real and imaginary path gains without propagation phase, Dr.Jit tensors of `shape`."""
        return export_host(self._per_path("a", np.complex64, 0, lambda t, _: t.gain), "drjit")

    @cached_property
    def tau(self) -> Any:
        """Delays [s], a float32 Dr.Jit tensor of `shape`; −1 where there is no path."""
        return export_host(self._delays(normalize=False), "drjit")

    @cached_property
    def valid(self) -> Any:
        """Whether each slot holds a path, a Dr.Jit tensor of `shape`."""
        present = self._per_path("valid", bool, False, lambda t, _: t.length[:, None] >= 0)
        return export_host(present, "drjit")

    @property
    def lengths(self) -> np.ndarray:
        """Path lengths [m], a float64 NumPy array of `shape`; −1 where there is no path."""
        return self._per_path("lengths", np.float64, -1, lambda t, _: t.length[:, None])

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

        `sampling_frequency` [Hz] spaces the time steps over which Doppler shifts act.
        `normalize_delays` puts the first path of each pair of devices at zero delay.
        `reverse_direction` swaps transmitters and receivers. `out_type` is "drjit" (a tuple of
        real and imaginary parts), "numpy", "tf", "torch" or "jax".
        """
        check_out_type(out_type)
        steps = checks.whole_number("num_time_steps", num_time_steps)
        times = np.arange(steps) / checks.positive("sampling_frequency", sampling_frequency)

        def baseband(table: Table, link: tuple[int, int]) -> np.ndarray:
            length = table.length - self._reference_length(link, normalize_delays)
            cycles = (length * -self.frequency / speed_of_light)[..., None]
            cycles = cycles + table.doppler[..., None] * times
            return table.gain[..., None] * np.exp(2j * np.pi * cycles)[:, None]

        arrays = [self._per_path("cir", np.complex64, 0, baseband, (steps,))]
        arrays.append(self._delays(normalize_delays))
        if reverse_direction:
            arrays = [np.ascontiguousarray(np.moveaxis(x, (2, 3), (0, 1))) for x in arrays]
        return export_host(arrays[0], out_type), export_host(arrays[1], out_type)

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
        return self._respond(
            Taps(checks.positive("bandwidth", bandwidth), lags),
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
        rows = _slices(self._receivers[0], checks.whole_number("rx_elements", rx_elements))
        columns = _slices(self._transmitters[0], checks.whole_number("tx_elements", tx_elements))
        return ((rx, tx, self._block(rx, tx)) for rx in rows for tx in columns)

    def pruned(self, power_share: float) -> Self:
        """The channel without the weakest paths that together hold `power_share` of a link."""
        if not 0 <= power_share < 1:
            raise ValueError(f"power_share must be at least 0 and below 1, not {power_share}")
        links = {}
        for link, parts in self._links.items():
            powers = [terms.powers for terms in parts]
            pooled = np.concatenate(powers)
            order = np.argsort(pooled, kind="stable")
            strong = np.empty(len(pooled), bool)
            strong[order] = np.cumsum(pooled[order]) > power_share * pooled.sum()
            masks = np.split(strong, np.cumsum([len(power) for power in powers])[:-1])
            links[link] = [terms.keep(mask) for terms, mask in zip(parts, masks, strict=True)]
        return replace(self, _links=links, _whole=self._whole or self)

    @property
    def _antenna_shape(self) -> tuple[int, int, int, int]:
        rx, tx = self._receivers[0], self._transmitters[0]
        return (
            len(self._receivers),
            rx.polarisations * len(rx.offsets),
            len(self._transmitters),
            tx.polarisations * len(tx.offsets),
        )

    def _block(self, rx: slice, tx: slice) -> Self:
        return replace(
            self,
            _receivers=[terminal.select(rx) for terminal in self._receivers],
            _transmitters=[terminal.select(tx) for terminal in self._transmitters],
            _links={
                link: [terms.block(rx, tx) for terms in parts]
                for link, parts in self._links.items()
            },
            _whole=self._whole or self,
        )

    def _reference_length(self, link: tuple[int, int], normalize: bool) -> float:
        if not normalize:
            return 0.0
        shortest = min(terms.shortest for terms in (self._whole or self)._links[link])
        return shortest if np.isfinite(shortest) else 0.0

    def _delays(self, normalize: bool) -> np.ndarray:
        def delays(table: Table, link: tuple[int, int]) -> np.ndarray:
            beyond = np.maximum(table.length - self._reference_length(link, normalize), 0)
            return np.where(table.length < 0, -1, beyond / speed_of_light)[:, None]

        return self._per_path("tau", np.float32, -1, delays)

    def _per_path(
        self,
        name: str,
        dtype: Any,
        absent: float,
        value: Callable[[Table, tuple[int, int]], np.ndarray],
        tail: tuple[int, ...] = (),
    ) -> np.ndarray:
        """An array [*shape, *tail], filled a few rows at a time from float64 tables."""
        require_room(
            f"`{name}` of shape {[*self.shape, *tail]}",
            prod(self.shape + tail),
            2 * np.dtype(dtype).itemsize,
            f"cfr and taps do not need it. {_IN_BLOCKS}, or drop weak paths with "
            "channel.pruned(power_share).",
        )
        rx, tx = self._receivers[0], self._transmitters[0]
        result = np.full(self.shape + tail, absent, dtype)
        sizes = rx.polarisations, len(rx.offsets), self.shape[2], tx.polarisations, len(tx.offsets)
        split = result.reshape(self.shape[0], *sizes, self.shape[4], *tail)
        step = max(1, _TERMS_PER_STEP // max(1, prod(self.shape[3:] + tail)))
        for link, parts in self._links.items():
            slot = 0
            for terms in (batch for part in parts for batch in part.batches()):
                for rows in _slices(rx, step):
                    table = terms.block(rows, slice(None)).table()
                    slots = slice(slot, slot + table.length.shape[-1])
                    split[link[0], :, rows, link[1], :, :, slots] = value(table, link)
                slot += terms.slots
        return result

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
        time_step = 1 / checks.positive("sampling_frequency", sampling_frequency)
        tail = checks.whole_number("num_time_steps", time_steps), len(columns)
        antennas = self._antenna_shape
        shape = (antennas[2:] + antennas[:2] if reverse else antennas) + tail
        require_room(f"A response of shape {list(shape)}", prod(shape), 8, f"{_IN_BLOCKS}.")

        def respond(link: tuple[int, int]) -> Any:
            origin = self._reference_length(link, normalize_delays)
            request = Request(self.frequency, origin, columns, tail[0], time_step)
            return link_response(self._links[link], request, mean_power)

        values = all_links(respond, antennas, prod(tail), reverse)
        return export_device(values, shape, out_type)


def _slices(terminal: Terminal, step: int) -> list[slice]:
    count = len(terminal.offsets)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]
