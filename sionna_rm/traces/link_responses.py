"""The channels of many links from another tracer, on the fused kernel."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from math import prod
from typing import Literal

import numpy as np
from jaxtyping import Complex64, Float64
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from .._progress import track, watched
from ..channel.channel import Channel
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links, Terminals
from ..channel.terms import Patches, Terms
from ..kernels.backend import get_array_types, jit, make_slices, upload_table
from ..kernels.budget import require_room
from ..models import MODELS, PlaneWaves, RouteTracing
from ..optics import checks
from ..optics.geometry import norm
from ..optics.link import Link
from ..optics.link_set import LinkSet, as_link_set
from ..optics.reflection import COINCIDENT, warn_of_missing_phases
from ..optics.routed import fit_wavefronts

_Elements = Float64[np.ndarray, "elements 3"]  # m, from their device's centre
_Frequencies = Float64[np.ndarray, " frequencies"]  # Hz, from the carrier
_Responses = Complex64[np.ndarray, "links rx tx frequencies"]

# Together they bound the working memory. The values take 128 MiB in complex64.
_VALUES_PER_STEP = 2**24
_LINKS_PER_STEP = 2**13
# No real pair of elements is this much stronger than the traced pair.
_ABSURD_GROWTH = 1e6


@watched
def link_responses(
    links: Sequence[Link],
    rx_offsets: ArrayLike,
    tx_offsets: ArrayLike,
    frequencies: ArrayLike,
    *,
    model: Literal["rm-rt", "pwa"] = "rm-rt",
) -> _Responses:
    """The channel between two arrays, for every link that another tracer has traced.

    Args:
        links: A `LinkSet`, or a list of links with routes that share carrier and speed of light.
        rx_offsets: The receive elements [m], [rx, 3], along the scene's axes and measured from
            each link's own receiver.
        tx_offsets: The transmit elements [m], [tx, 3], measured from its transmitter.
        frequencies: Offsets from the carrier [Hz], [frequencies].
        model: "rm-rt" equals `fit_routes(link).response`. "pwa" gives plane waves steered at
            the carrier, without beam squint, as Sionna and DeepMIMO do.

    Returns:
        The frequency responses, complex64 [links, rx, tx, frequencies]. Delays are absolute, and
        a link without paths gives zeros.
    """
    if model not in [name for name, kind in MODELS.items() if kind in (RouteTracing, PlaneWaves)]:
        raise ValueError(f"model must be 'rm-rt' or 'pwa', not {model!r}")
    get_array_types()  # Raises if there is neither CUDA nor a working LLVM.
    links = as_link_set(links)
    rx = checks.as_points("rx_offsets", rx_offsets)
    tx = checks.as_points("tx_offsets", tx_offsets)
    if not len(rx) or not len(tx):
        raise ValueError("rx_offsets and tx_offsets each need an element. For one, give [0, 0, 0].")
    offsets = checks.as_offsets(frequencies, links.frequency)
    shape = len(links), len(rx), len(tx), len(offsets)
    advice = "Work through slices of the links, such as links[:1000]."
    require_room(f"A response of shape {list(shape)}", prod(shape), 8, advice, host_only=True)
    h = np.zeros(shape, np.complex64)
    with_paths = np.flatnonzero(links.num_paths)
    if len(with_paths) and not links.has_phases:
        warn_of_missing_phases()
    # Filling fresh memory takes as long as the kernel, so it goes on during the next step.
    with ThreadPoolExecutor(1) as copier:
        copy: Future[None] = copier.submit(lambda: None)
        for batch, rows, columns in _cut(len(with_paths), *shape[1:]):
            chosen = with_paths[batch]
            part = _compute_responses(links[chosen], rx[rows], tx[columns], offsets, model)
            copy.result()
            copy = copier.submit(h.__setitem__, (chosen, rows, columns), part)
        copy.result()
    return h


def _cut(links: int, rx: int, tx: int, frequencies: int) -> Iterator[tuple[slice, slice, slice]]:
    """Each step's links, rx elements and tx elements. Only a link above one step is divided."""
    pairs = _VALUES_PER_STEP // frequencies
    batches = make_slices(links, min(_LINKS_PER_STEP, pairs // (rx * tx)))
    steps = product(batches, make_slices(rx, pairs // tx), make_slices(tx, pairs))
    return track("links", list(steps))


def _compute_responses(
    links: LinkSet, rx: _Elements, tx: _Elements, offsets: _Frequencies, model: str
) -> _Responses:
    paths = links._paths
    owners = links._owners
    fronts = fit_wavefronts(paths, links.tx[owners], links.rx[owners], links.speed)
    # A wavefront sees only each element's offset from its own end. With all ends at the origin,
    # links from any transmitters form one batch.
    origins = np.zeros((len(paths), 3))
    fronts = replace(fronts, tx=origins, rx=origins)
    ends = Links(_place_at_origin(len(links), rx), _place_at_origin(1, tx))
    # The kernel wants gain × length, without the carrier's propagation phase.
    scaled = paths.gain * np.exp(2j * np.pi * links.frequency * paths.delay) * fronts.length
    amplitudes = upload_table(jit.Float, scaled.astype(np.complex64).view(np.float32))
    shape = MODELS[model].shape
    stored = SolvedPaths.from_wavefronts(fronts if shape is None else fronts.with_shape(shape))
    wavelength = links.speed / links.frequency
    patches = Patches.make_shared(owners)
    terms = Terms.make_shared(patches, stored, ends, amplitudes, shape, wavelength)
    # The kernel works in vacuum, where these frequencies have the tracer's wavelengths.
    index = speed_of_light / links.speed
    channel = Channel(model, links.frequency * index, ends, [terms])
    h = channel.cfr(offsets * index, normalize_delays=False, out_type="numpy")[:, :, 0, :, 0]

    # Only these paths' images can meet an element. The thousandth is for rounding.
    near = np.unique(owners[fronts.length <= 1.001 * (norm(rx).max() + norm(tx).max())])
    ceiling = _ABSURD_GROWTH * np.bincount(owners, np.abs(paths.gain))[near]
    if not (np.abs(h[near]).max(axis=(1, 2, 3)) <= ceiling).all():
        raise ValueError(COINCIDENT)
    return h


def _place_at_origin(count: int, elements: _Elements) -> Terminals:
    zeros = np.zeros((count, 3))
    return Terminals(None, zeros, zeros, zeros, elements[None], 1)
