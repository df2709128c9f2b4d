"""Diffuse paths between the devices' centres on the host, as a trace keeps them."""

from dataclasses import replace
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.solved import SolvedPaths
from ...channel.terminals import Links
from ...em.antennas import compute_antenna_fields
from ...kernels.backend import download, look_up, make_lanes
from ...scene.context import Context
from ...scene.patterns import Pattern, PolarField
from ...search.scatterers import Scatterers
from ..centres import compute_amplitudes, download_fields
from .solving import DiffusePaths, reduce_to_centres

# Two ports' fields that differ by less than this share span one polarisation. Inverting a smaller
# difference would raise float32's rounding above 1e-3.
_SAME_FIELD = 1e-4


def download_diffuse_paths(context: Context, links: Links, scatterers: Scatterers) -> SolvedPaths:
    """The diffuse paths between the devices' centres, exact for the present transmit antennas.

    Sionna's diffuse gain is not linear in the field. So the paths are traced for the transmit
    antennas' own polarisations, and for the orthogonal one if they have only one. With those fields
    as columns, a path's transfer matrix is T = E_arrived · pinv(E_launched).
    """
    found = DiffusePaths(context, reduce_to_centres(links), scatterers)
    if not (count := len(found.routes)):
        return SolvedPaths.make_empty(context.options.depth, links)
    patterns: list[Pattern] = [partial(_normalise, own) for own in context.snapshot.patterns("tx")]
    if len(patterns) == 1:
        patterns.append(partial(_cross_polarise, patterns[0]))
    table = found.upload()
    [row] = make_lanes(count)
    path = table.unfold(row)
    pose = links.tx.get_pose(look_up(found.routes.owner % len(links.tx), row))
    sent = compute_antenna_fields(patterns, pose, mi.Vector3f(path.directions[0]))
    arriving = found.carry(path, row, sent)
    lines = [mi.Point3f(point) for point in (path.source, *path.vertices, path.target)]
    dr.eval(sent, arriving, lines)

    on_device = table.compute_wavefronts(row)
    fronts, drifts = on_device.to_host(count)
    launched = download_fields(sent, count)
    arrived = download_fields(arriving, count) / fronts.length[:, None, None]
    paths = SolvedPaths(
        link=found.routes.owner,
        wavefronts=fronts,
        transfer=arrived.mT @ np.linalg.pinv(launched.mT, rtol=_SAME_FIELD),
        gain=np.zeros((count, links.rx.polarisations, links.tx.polarisations), complex),
        drifts=drifts,
        doppler=download(on_device.shift, count),
        steps=found.routes.steps,
        lines=download(lines, count).mT,
        launched=launched,
    )[arrived.any(axis=(1, 2))]
    if not len(paths):
        return paths
    amplitudes = compute_amplitudes(context, links, paths).numpy().view(np.complex64)
    lengths = paths.wavefronts.length[:, None, None]
    return replace(paths, gain=amplitudes.reshape(paths.gain.shape) / lengths)


def _normalise(pattern: Pattern, zenith: mi.Float, azimuth: mi.Float) -> PolarField:
    """The pattern's polarisation alone, as a unit field. It is vertical in the pattern's nulls."""
    down, across = map(mi.Complex2f, pattern(zenith, azimuth))
    size = dr.sqrt(dr.square(dr.abs(down)) + dr.square(dr.abs(across)))
    scale = dr.select(size > 0, 1 / size, 0.0)
    return down * scale + dr.select(size > 0, 0.0, 1.0), across * scale


def _cross_polarise(pattern: Pattern, zenith: mi.Float, azimuth: mi.Float) -> PolarField:
    """The field (−E_φ*, E_θ*), which is orthogonal to the pattern's (E_θ, E_φ)."""
    down, across = pattern(zenith, azimuth)
    return -dr.conj(across), dr.conj(down)
