"""The channels of many links from another tracer, on the fused kernel."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from math import prod
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from ..channel.backend import get_array_types, make_slices, upload_table
from ..channel.budget import require_room
from ..channel.channel import Channel
from ..channel.fronts import StoredPaths
from ..channel.terminals import Links, Terminals
from ..channel.terms import Patches, Terms
from ..models import make_model
from ..optics import checks
from ..optics.geometry import norm
from ..optics.link import Link
from ..optics.link_set import LinkSet, as_link_set
from ..optics.reflection import COINCIDENT, warn_of_missing_phases
from ..optics.routed import fit_wavefronts

_Name = Literal["rm-rt", "pwa"]
# Together they bound the working memory.
_VALUES_PER_STEP, _LINKS_PER_STEP = 2**24, 2**13
# No real pair of elements is this much stronger than the traced pair.
_ABSURD_GROWTH = 1e6


def link_responses(
    links: Sequence[Link],
    rx_offsets: ArrayLike,
    tx_offsets: ArrayLike,
    frequencies: ArrayLike,
    *,
    model: _Name = "rm-rt",
) -> np.ndarray:
    """Every link's channel between two arrays, complex64 [links, rx, tx, frequencies].

    Delays are absolute, and a link without paths gives zeros.

    Args:
        links: A `LinkSet`, or a list of links with routes that share carrier and speed of light.
        rx_offsets, tx_offsets: The elements, [n, 3] in m along the scene's axes, measured from
            each link's own receiver and transmitter.
        frequencies: Offsets from the carrier [Hz].
        model: "rm-rt" equals `fit_routes(link).response`. "pwa" gives plane waves steered at
            the carrier, without beam squint, as Sionna and DeepMIMO do.
    """
    if model not in get_args(_Name):
        raise ValueError(f"model must be 'rm-rt' or 'pwa', not {model!r}")
    get_array_types()  # Raises if there is neither CUDA nor a working LLVM.
    links = as_link_set(links)
    rx, tx = checks.points("rx_offsets", rx_offsets), checks.points("tx_offsets", tx_offsets)
    if not len(rx) or not len(tx):
        raise ValueError("rx_offsets and tx_offsets each need an element. For one, give [0, 0, 0].")
    offsets = checks.frequency_offsets(frequencies, links.frequency)
    shape = len(links), len(rx), len(tx), len(offsets)
    advice = "Work through slices of the links, such as links[:1000]."
    require_room(f"A response of shape {list(shape)}", prod(shape), 8, advice, host_only=True)
    h, served = np.zeros(shape, np.complex64), np.flatnonzero(links.num_paths)
    if len(served) and not links.has_phases:
        warn_of_missing_phases()
    # Filling fresh memory takes as long as the kernel, so it goes on during the next step.
    with ThreadPoolExecutor(1) as copier:
        copy: Future[None] = copier.submit(lambda: None)
        for some, rows, columns in _steps(len(served), *shape[1:]):
            part = _responses(links[served[some]], rx[rows], tx[columns], offsets, model)
            copy.result()
            copy = copier.submit(h.__setitem__, (served[some], rows, columns), part)
        copy.result()
    return h


def _steps(links: int, rx: int, tx: int, frequencies: int) -> Iterator[tuple[slice, slice, slice]]:
    """Slices of the links and of each end's elements. Only a link above one step is divided."""
    pairs = _VALUES_PER_STEP // frequencies
    whole_links = min(_LINKS_PER_STEP, pairs // (rx * tx))
    return product(
        make_slices(links, whole_links), make_slices(rx, pairs // tx), make_slices(tx, pairs)
    )


def _responses(
    links: LinkSet, rx: np.ndarray, tx: np.ndarray, offsets: np.ndarray, model: str
) -> np.ndarray:
    paths, owners = links._paths, links._owners
    fronts = fit_wavefronts(paths, links.tx[owners], links.rx[owners], links.speed)
    # A wavefront sees only each element's offset from its own end. With all ends at the origin,
    # links from any transmitters form one batch.
    origins = np.zeros((len(paths), 3))
    fronts = replace(fronts, tx=origins, rx=origins)
    ends = Links(_at_origin(len(links), rx), _at_origin(1, tx))
    bare = paths.gain * np.exp(2j * np.pi * links.frequency * paths.delay)
    amplitudes = upload_table(
        get_array_types().Float, (bare * fronts.length).astype(np.complex64).view("f4")
    )
    shape = make_model(model).shape
    stored = StoredPaths.of(fronts if shape is None else fronts.reshaped(shape))
    wavelength = links.speed / links.frequency
    terms = Terms.shared(Patches.shared(owners), stored, ends, amplitudes, shape, wavelength)
    # The kernel works in vacuum, where these frequencies have the tracer's wavelengths.
    index = speed_of_light / links.speed
    channel = Channel(model, links.frequency * index, ends, [terms])
    h = channel.cfr(offsets * index, normalize_delays=False, out_type="numpy")[:, :, 0, :, 0]

    near = np.unique(owners[fronts.length <= 1.001 * (norm(rx).max() + norm(tx).max())])
    ceiling = _ABSURD_GROWTH * np.bincount(owners, np.abs(paths.gain))[near]
    if not (np.abs(h[near]).max(axis=(1, 2, 3)) <= ceiling).all():
        raise ValueError(COINCIDENT)
    return h


def _at_origin(count: int, offsets: np.ndarray) -> Terminals:
    zeros = np.zeros((count, 3))
    return Terminals(None, zeros, zeros, zeros, offsets[None], 1)
