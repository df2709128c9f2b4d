"""Diffuse paths. They are samples of one launch for one link, so each link pays for its own."""

from dataclasses import replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import upload_rows
from ...channel.terminals import Links
from ...channel.terms import Terms, count_slots
from ...optics.geometry import polarisation_angles, spherical_basis, unit
from ...optics.steps import Step
from ...optics.wavefronts import Shape
from ..centres import apply_antennas, compute_amplitudes, download_fields
from ..context import Context
from ..paths import CentrePaths
from ..solving.fields import compute_antenna_fields, make_isotropic_patterns
from .solving import SolvedPaths, solve_candidates, split_doppler
from .stages import Antenna, Pattern, search, warn_if_far

_Field = tuple[mi.Complex2f, mi.Complex2f]  # Along the zenith's and the azimuth's unit vectors.


def trace_diffuse(context: Context, links: Links) -> CentrePaths:
    """The diffuse paths between the devices' centres, exact for the present transmit antennas.

    Sionna's diffuse gain is not linear in the field. So the paths are traced for the transmit
    antennas' own polarisations, and for the orthogonal one if they have only one.
    """
    parts = [CentrePaths.make_empty(context.options.depth, links)]
    if not context.options.diffuse_reflection:
        return parts[0]
    if context.options.is_full:
        # No diffuse path has an edge, and Sionna's stages know nothing of "full".
        plain = context.replace(context.options.replace(diffraction=False))
        return trace_diffuse(plain, links).deepen(context.options.depth)
    warn_if_far(context, links.tx.positions, "diffuse paths")
    sent: list[Pattern] = [partial(_normalise, own) for own in context.snapshot.patterns("tx")]
    if len(sent) == 1:
        sent.append(partial(_cross_polarise, sent[0]))
    probe = make_isotropic_patterns()
    for tx, source in enumerate(links.tx.positions):
        antennas = Antenna(links.tx.orientations[tx], sent), Antenna(np.zeros(3), probe)
        for candidates in search(context, source, links.rx.positions):
            if solved := solve_candidates(context, candidates.keep_diffuse(), *antennas):
                parts.append(_make_centre_paths(context, links, tx, sent, solved))
    paths = CentrePaths.concatenate(parts).sorted()
    if not len(paths):
        return paths
    amplitudes = compute_amplitudes(context, links, paths).numpy().view(np.complex64)
    lengths = paths.wavefronts.length[:, None, None]
    return replace(paths, gain=amplitudes.reshape(paths.gain.shape) / lengths)


def add_diffuse(
    context: Context,
    links: Links,
    parts: list[Terms],
    diffuse: CentrePaths,
    shape: Shape | None = None,
) -> list[Terms]:
    """`parts`, then the diffuse paths in further slots, up to `max_num_paths_per_src` in all."""
    used = count_slots(parts, len(links))
    parts = parts + apply_antennas(context, links, diffuse, shape, first_slots=used)
    used += np.bincount(diffuse.link, minlength=len(links))
    most = int(used.max())
    room = context.options.max_num_paths_per_src
    if most <= room:
        return parts
    context.note_caution(
        "paths dropped",
        f"The {most:,} paths from {links.label(used.argmax())} exceed max_num_paths_per_src, so "
        f"the {most - room:,} with the most bounces are left out. Raise it to keep them.",
        severity=most,
        links=links.split(np.flatnonzero(used > room)),
    )
    return [terms.keep(terms.patches.slot < room) for terms in parts]


def _make_centre_paths(
    context: Context, links: Links, tx: int, sent: list[Pattern], paths: SolvedPaths
) -> CentrePaths:
    """The `paths` of one transmitter with their transfer matrices, and with zero for their gains.

    A transfer matrix T turns the two launched fields into those that arrive. With the fields as
    columns, T = E_arrived · pinv(E_launched).
    """
    count = len(paths)
    # The directions come from the float32 vertices, as Sionna's field calculator sees them.
    last_vertex = paths.lines[np.arange(count), Step.unpack(paths.steps).exists.sum(axis=1)]
    departure = unit((paths.lines[:, 1] - paths.lines[:, 0]).astype(float))
    arrival = unit((last_vertex - paths.lines[:, -1]).astype(float))
    pose = links.tx.get_pose(upload_rows(mi.UInt32, np.full(count, tx)))
    fields = compute_antenna_fields(sent, pose, upload_rows(mi.Vector3f, departure))
    launched = download_fields(fields, count)
    arrived = spherical_basis(*polarisation_angles(arrival)).mT @ paths.gain
    transfer = arrived @ np.linalg.pinv(launched.mT, rtol=1e-4)
    link = paths.target * len(links.tx) + tx
    gain = np.zeros((count, links.rx.polarisations, links.tx.polarisations), complex)
    drifts, doppler = split_doppler(context, paths)
    return CentrePaths(
        link, paths.wavefronts, transfer, gain, drifts, doppler, paths.steps, paths.lines, launched
    )


def _normalise(pattern: Pattern, zenith: mi.Float, azimuth: mi.Float) -> _Field:
    """The pattern's polarisation alone, as a unit field. It is vertical in the pattern's nulls."""
    down, across = map(mi.Complex2f, pattern(zenith, azimuth))
    size = dr.sqrt(dr.square(dr.abs(down)) + dr.square(dr.abs(across)))
    scale = dr.select(size > 0, 1 / size, 0.0)
    return down * scale + dr.select(size > 0, 0.0, 1.0), across * scale


def _cross_polarise(pattern: Pattern, zenith: mi.Float, azimuth: mi.Float) -> _Field:
    """The field (−E_φ*, E_θ*), which is orthogonal to the pattern's (E_θ, E_φ)."""
    down, across = pattern(zenith, azimuth)
    return -dr.conj(across), dr.conj(down)
