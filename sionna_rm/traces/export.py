"""A channel's frequency response in a file, with all that is needed to interpret it."""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex64
from numpy.typing import ArrayLike

from .._progress import track, watched
from ..channel.channel import Channel, get_channel
from ..formats.atomic import Destination
from ..formats.dataset_file import pad_second_axis
from ..formats.results import AXES, SUFFIXES, VALUES_PER_BLOCK, Block, Streamed, write_results
from ..kernels.backend import make_slices
from ..optics import checks

if TYPE_CHECKING:
    from sionna.rt import Paths

_Respond = Callable[[Channel], Complex64[np.ndarray, "rx rx_antennas tx tx_antennas times tones"]]


@watched
def export(
    path: Destination,
    result: "Channel | Paths",
    frequencies: ArrayLike,
    sampling_frequency: float = 1.0,
    num_time_steps: int = 1,
) -> None:
    """Write a frequency response to a file for MATLAB, Octave, NumPy or any reader of HDF5.

    The variable `h` is `result.cfr(frequencies, ..., normalize_delays=False)`, complex64 [num_rx,
    num_rx_ant, num_tx, num_tx_ant, num_time_steps, num_frequencies]. Beside it are `axis_names`,
    `frequencies` [Hz], `times` [s] and `carrier_frequency` [Hz]. Each end has its devices' names
    `rx_names`, their counts `rx_antennas` and their elements' positions `rx_elements` [m].

    The file appears whole or not at all. `h` is computed in blocks, so it need not fit in memory,
    except in a `.mat` file of up to 2 GB. A larger one has MATLAB's version 7.3.

    Args:
        path: The file, whose suffix is `.mat`, `.npz` or `.h5`.
        result: A `Channel`, or the paths that `NearFieldSolver` returned.
        frequencies: The offsets from the carrier [Hz], [num_frequencies].
        sampling_frequency: The rate [Hz] of the time steps, over which Doppler shifts act.
        num_time_steps: The number of time steps, of which the first is at t = 0.
    """
    file = Path(path)
    if file.suffix.lower() not in SUFFIXES:
        raise ValueError(f"Cannot tell the format of {file}: end its name in .mat, .npz or .h5")
    channel = get_channel(result)
    offsets = checks.as_offsets(frequencies, channel.frequency)
    channel._band.admit(offsets)
    rate, steps = checks.as_time_steps(sampling_frequency, num_time_steps, channel._has_paths)
    small: dict[str, ArrayLike] = {
        "axis_names": AXES,
        "frequencies": offsets,
        "times": np.arange(steps) / rate,
        "carrier_frequency": channel.frequency,
    }
    for end, devices in (("rx", channel._links.rx), ("tx", channel._links.tx)):
        small[f"{end}_names"] = devices.names or [f"{end}-{k}" for k in range(len(devices))]
        small[f"{end}_antennas"] = devices.own_antennas
        small[f"{end}_elements"] = devices.own_points

    grid = {"frequencies": offsets, "sampling_frequency": rate, "num_time_steps": steps}
    respond = partial(Channel.cfr, **grid, normalize_delays=False, out_type="numpy")  # type: ignore[arg-type]
    shape = *channel.shape[:4], steps, len(offsets)
    h = Streamed(shape, "c8", _iterate_blocks(channel, respond, shape))
    advice = "Choose fewer frequencies or time steps."
    write_results(file, small, {"h": h}, file.suffix.lower(), advice)


def _iterate_blocks(channel: Channel, respond: _Respond, shape: tuple[int, ...]) -> Iterator[Block]:
    """The response in C order: some receivers at a time, or some antennas of one."""
    antennas_per_block = max(1, VALUES_PER_BLOCK // prod(shape[2:]))
    for rx in track("writing", make_slices(shape[0], antennas_per_block // shape[1])):
        some = channel._select_devices(np.arange(rx.start, rx.stop), np.arange(shape[2]))
        if shape[1] <= antennas_per_block:
            yield (rx,), pad_second_axis(respond(some), shape[1], 0)
            continue
        first = 0
        for h in _iterate_antennas(some, respond, antennas_per_block):
            yield (rx, slice(first, first + h.shape[1])), h
            first += h.shape[1]
        for rows in make_slices(shape[1] - first, antennas_per_block):
            padding = np.zeros((1, rows.stop - rows.start, *shape[2:]), np.complex64)
            yield (rx, slice(first + rows.start, first + rows.stop)), padding


def _iterate_antennas(
    one: Channel, respond: _Respond, most: int
) -> Iterator[Complex64[np.ndarray, "1 antennas tx tx_antennas times tones"]]:
    """One receiver's response, in the order of its antennas: polarisation by polarisation."""
    polarisations = one._links.rx.polarisations
    for polarisation in range(polarisations):
        for _, _, piece in one.blocks(most, one._links.tx.elements):
            yield np.split(respond(piece), polarisations, axis=1)[polarisation]
