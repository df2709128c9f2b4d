"""Diffuse paths. They are samples of one launch for one link, so each link pays for its own."""

from dataclasses import replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt

from ...channel.backend import download, make_lanes, take, upload_table
from ...channel.routed import compute_drifts
from ...channel.terminals import Links
from ...channel.terms import Terms, count_slots
from ...optics.geometry import dot, polarisation_angles, spherical_basis
from ...optics.wavefronts import Shape, Wavefronts
from ..centres import apply_antennas, compute_amplitudes, download_field
from ..context import Context
from ..paths import CentrePaths
from ..solving.fields import compute_antenna_fields
from .search import search, warn_if_far


def trace_diffuse(context: Context, links: Links) -> CentrePaths:
    """Those between the devices' centres, exact for the transmit antennas as they are now."""
    polarisations = links.rx.polarisations, links.tx.polarisations
    found = [CentrePaths.none(context.options.depth, polarisations)]
    if not context.options.diffuse_reflection:
        return found[0]
    warn_if_far(context, links.tx.positions, "diffuse paths")
    sent = [partial(_normalised, pattern) for pattern in context.snapshot.patterns("tx")]
    sent += [partial(_crossed, sent[0])] * (2 - len(sent))
    upright = rt.PolarizedAntennaPattern(
        v_pattern=rt.antenna_pattern.v_iso_pattern, polarization="VH"
    )
    for tx, (source, orientation) in enumerate(
        zip(links.tx.positions, links.tx.orientations, strict=True)
    ):
        for targets, fan, route, target in search(context, source, links.rx.positions):
            diffuse = fan.routes.is_diffuse[route]
            antennas = (orientation, sent), (np.zeros(3), upright.patterns)
            paths, jones, doppler = fan.solve(route[diffuse], target[diffuse], *antennas)
            if count := len(paths):
                departure, arrival = paths.end_directions()
                [row] = make_lanes(count)
                pose, way = (
                    links.tx.pose(row * 0 + dr.opaque(mi.UInt32, tx)),
                    take(upload_table(mi.Vector3f, departure), row),
                )
                launched = np.stack(
                    [download_field(f, count) for f in compute_antenna_fields(sent, pose, way)],
                    axis=1,
                )
                arrived = spherical_basis(*polarisation_angles(arrival)).mT @ jones
                fronts, steps = fan.wavefronts(paths), fan.steps(paths)
                found.append(
                    CentrePaths(
                        (targets.start + paths.target) * len(links.tx) + tx,
                        fronts,
                        arrived @ np.linalg.pinv(launched.mT, rtol=1e-4),
                        np.zeros((count, *polarisations), complex),
                        *motion(context, steps, fronts, doppler),
                        steps,
                        paths.lines,
                        launched,
                    )
                )
    every = CentrePaths.concatenate(found).sorted()
    if not len(every):
        return every
    gain = (
        compute_amplitudes(context, links, every)
        .numpy()
        .view(np.complex64)
        .reshape(every.gain.shape)
    )
    return replace(every, gain=gain / every.wavefronts.length[:, None, None])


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
    if (most := int(used.max())) <= (room := context.options.max_num_paths_per_src):
        return parts
    context.note_caution(
        "paths dropped",
        f"The {most:,} paths from {links.label(used.argmax())} exceed max_num_paths_per_src, so "
        f"the {most - room:,} with the most bounces are left out. Raise it to keep them.",
        severity=most,
        links=links.split(np.flatnonzero(used > room)),
    )
    return [terms.keep(terms.patches.slot < room) for terms in parts]


def motion(
    context: Context, steps: np.ndarray, fronts: Wavefronts, doppler: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `drifts` and `doppler` of paths to which Sionna gives `doppler` [Hz] from objects."""
    if context.velocities is None or not len(steps):
        return np.zeros((len(steps), 2, 3)), np.zeros(len(steps))
    surfaces = context.geometry.look_up(
        [take(upload_table(mi.UInt32, x), make_lanes(len(steps))[0]) for x in steps.T]
    )
    found = download(
        list(compute_drifts(context.geometry, surfaces, context.velocities)), len(steps)
    ).mT
    closing = dot(found[:, 0], fronts.arrival) + dot(found[:, 1], fronts.departure)
    return found, doppler - closing / context.snapshot.wavelength


def _normalised(pattern: Any, zenith: Any, azimuth: Any) -> tuple[Any, Any]:
    """The pattern's polarisation alone; vertical in its nulls."""
    down, across = map(mi.Complex2f, pattern(zenith, azimuth))
    size = dr.sqrt(dr.square(dr.abs(down)) + dr.square(dr.abs(across)))
    scale = dr.select(size > 0, 1 / size, 0.0)
    return down * scale + dr.select(size > 0, 0.0, 1.0), across * scale


def _crossed(pattern: Any, zenith: Any, azimuth: Any) -> tuple[Any, Any]:
    down, across = pattern(zenith, azimuth)
    return -dr.conj(across), dr.conj(down)
