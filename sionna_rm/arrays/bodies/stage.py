"""Adding the bodies to paths that were solved without them: their shadows and their echoes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float64
from scipy.constants import speed_of_light

from ...channel.powers import Powers
from ...channel.solved import SolvedPaths
from ...channel.terminals import Links
from ...channel.terms import Terms, count_slots
from ...em.antennas import compute_antenna_fields
from ...kernels.backend import (
    divmod_indices,
    download,
    look_up,
    make_lanes,
    upload_rows,
)
from ...kernels.budget import require_room
from ...optics.wavefronts import Shape
from ...scene.context import Context
from ..band.copies import Copies, fit_copies
from ..centres import compute_amplitudes, download_fields
from ..diffuse.solving import reduce_to_centres
from .cautions import note_cautions, note_rough_echoes
from .echoes import Echoes, PairGains, measure_powers
from .effort import ADVICE, PerLink
from .reshaping import attach_gains
from .shading import shade_groups, shade_paths


def add_bodies(
    context: Context,
    links: Links,
    groups: Sequence[Terms],
    wanted: Bool[np.ndarray, " links"],
    by_pair: bool,
    shape: Shape | None = None,
) -> list[Terms]:
    """The `groups` in the bodies' shadows, and the bodies' echoes in further slots.

    Args:
        context: The scene and the options.
        links: The devices.
        groups: Their paths, with any copies for the option `bandwidth`.
        wanted: The links to treat. The paths of all others stay as they are.
        by_pair: Whether each pair has its own gains. Otherwise all have the centres'.
        shape: That of the echoes' wavefronts, if it is not their own.
    """
    if context.bodies is None or not wanted.any():
        return list(groups)
    used = count_slots(groups, len(links))
    others = [terms.keep(~wanted[terms.patches.link]) for terms in groups]
    groups = [own for terms in groups if len(own := terms.keep(wanted[terms.patches.link]))]
    solved = links if by_pair else reduce_to_centres(links)
    note_cautions(context, links, wanted)
    groups = shade_groups(context, links, solved, groups, np.zeros(len(links)))
    power = _measure_link_powers(context, links, groups)
    context.release_spare_memory()

    echoes = []
    for paths, copies in _solve_echoes(context, solved, power, wanted, context.options.bandwidth):
        [terms] = paths.to_terms(links, shape, context.snapshot.wavelength)
        slot = terms.patches.slot + used[terms.patches.link].astype(np.int32)
        echoes.append(
            attach_gains(replace(terms, patches=replace(terms.patches, slot=slot)), copies)
        )
    echoes = shade_groups(context, links, solved, echoes, power)
    return [terms for terms in (*others, *groups, *echoes) if len(terms)]


def add_bodies_to_paths(context: Context, links: Links, paths: SolvedPaths) -> SolvedPaths:
    """The same for paths between the centres, in the form that holds for any antennas."""
    if context.bodies is None:
        return paths
    centres = reduce_to_centres(links)
    paths = shade_paths(context, centres, paths, np.zeros(len(links)))
    power = np.bincount(paths.link, paths.power, len(links))
    isotropic = context.with_isotropic_antennas()
    both = Links(*(replace(end, polarisations=2) for end in (centres.rx, centres.tx)))
    parts = [paths]
    for echoes, copies in _solve_echoes(isotropic, both, power, np.ones(len(links), bool), None):
        fronts = echoes.wavefronts
        gains = copies.at_carrier.reshape(-1, 2, 2) / fronts.length[:, None, None]
        devices = divmod_indices(upload_rows(mi.UInt32, echoes.link), len(links.tx))
        received, sent = (
            download_fields(
                compute_antenna_fields(
                    isotropic.snapshot.patterns("rx"),
                    end.get_pose(device),
                    upload_rows(mi.Vector3f, way),
                ),
                len(echoes),
            )
            for end, device, way in zip(
                (links.rx, links.tx), devices, (fronts.arrival, fronts.departure), strict=True
            )
        )
        echoes = replace(echoes, transfer=(received.mT @ gains @ sent).astype(np.complex64))
        amplitudes = compute_amplitudes(context, links, echoes).numpy().view(np.complex64)
        gain = (
            amplitudes.reshape(len(echoes), links.rx.polarisations, -1)
            / fronts.length[:, None, None]
        )
        parts.append(
            shade_paths(context, centres, replace(echoes, gain=gain.astype(np.complex64)), power)
        )
    return SolvedPaths.concatenate(parts).sorted()


def _measure_link_powers(context: Context, links: Links, groups: Sequence[Terms]) -> PerLink:
    """The mean over each link's pairs, once its paths interfere."""
    powers = Powers.from_tables(groups, links)
    coherence = powers.measure_coherence(groups, context.snapshot.frequency)
    return powers.of_links * coherence / np.prod(links.size)


def _solve_echoes(
    context: Context, links: Links, power: PerLink, wanted: np.ndarray, width: float | None
) -> Iterator[tuple[SolvedPaths, Copies]]:
    """In batches, the echoes that matter beside each link's `power`, with their amplitudes [m]."""
    for echoes in Echoes.find(context, links, power, wanted):
        require_room(
            "The bodies' echoes", len(echoes) * links.antenna_pairs // len(links), 48, ADVICE
        )
        gains, scattered = echoes.scatter(context, links)
        found = measure_powers(gains)
        kept = np.flatnonzero(~echoes.select_faint(context, links, found, power))
        if not len(kept := kept[np.argsort(echoes.link[kept], kind="stable")]):
            continue
        echoes = echoes[kept]
        paths = echoes.to_paths(context, links, scattered[kept])
        lengths = _measure_lengths(paths, links)[:, None]
        sample = partial(_sample_echoes, context, links, echoes, lengths)
        at_carrier = _remove_way(context, gains[kept], lengths)
        total = power + np.bincount(echoes.link, found[kept], len(links))
        note_rough_echoes(context, links, echoes, found[kept], total)
        weights = 1 / (paths.wavefronts.length**2 * total[echoes.link])
        yield paths, fit_copies(context, links, width, at_carrier, sample, echoes.link, weights)


def _sample_echoes(
    context: Context, links: Links, echoes: Echoes, lengths: np.ndarray, offset: float
) -> PairGains:
    context = context.at_offset(offset)
    return _remove_way(context, echoes.scatter(context, links)[0], lengths)


def _remove_way(context: Context, gains: PairGains, lengths: np.ndarray) -> PairGains:
    """The amplitudes [m] from which a channel makes these `gains`, over these `lengths` [m]."""
    cycles = lengths * context.frequency / speed_of_light
    return gains * (lengths * np.exp(2j * np.pi * cycles)).astype(np.complex64)


def _measure_lengths(paths: SolvedPaths, links: Links) -> Float64[np.ndarray, "paths rx tx"]:
    """Between all elements [m]."""
    path, rx, tx = make_lanes(len(paths), *links.size)
    receiver, transmitter = divmod_indices(look_up(paths.link, path), len(links.tx))
    ends = links.rx.locate_element(receiver, rx), links.tx.locate_element(transmitter, tx)
    lengths = paths.compute_wavefronts(path).measure_length(*ends)
    return download(lengths, dr.width(path)).reshape(len(paths), *links.size)
