"""Solving routes between the devices' centres, for the models that extend them to the elements."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ..channel.backend import divmod_indices, download, interleave, make_lanes, take, upload_table
from ..channel.routed import RoutedPaths
from ..channel.terminals import Links
from ..channel.terms import Patches, Terms
from ..optics.wavefronts import Shape
from .context import Context
from .finding.cull import Candidates, cull
from .finding.trees import find_lanes
from .geometry import Vector
from .paths import CentrePaths
from .records import Routes
from .solving.batches import PathBatch, compute_gains, trace_visibility
from .solving.fields import (
    Field,
    Transfer,
    carries_power,
    compute_antenna_fields,
    compute_transfer,
    couple_antennas,
    require_finite,
)

# A transmit field may differ by this share of its power from those that diffuse paths hold for.
_OTHER_POLARISATION = 1e-3
# A move [m] that no corner lines up with.
_BESIDE = (0.0113, 0.0231, 0.0047)


def solve_centre_terms(
    context: Context, candidates: Candidates, shape: Shape | None
) -> list[Terms]:
    """The paths of one batch, in their own shapes or in `shape`. They never leave the device."""
    links, found = (
        candidates.links,
        find_centre_paths(context, candidates, keep_corners=shape is None),
    )
    if found is None:
        return []
    count, solution = dr.width(found.link), compute_gains(context, links, found)
    link, depth = (
        download(found.link, count),
        download(sum(dr.minimum(s, 1) for s in found.steps), count),
    )
    rows = np.flatnonzero(download(solution.carries, count))
    rows = rows[np.lexsort((depth[rows], link[rows]))].astype(np.int32)
    return [
        Terms.shared(
            replace(Patches.shared(link[rows].astype(np.int32)), path=rows, row=rows),
            _routed(context, links, found, shape),
            links,
            interleave(solution.amplitudes, count),
            shape,
            context.snapshot.wavelength,
        )
    ]


def solve_centre_paths(
    context: Context,
    routes: Routes,
    links: Links,
    keep_corners: bool = True,
    receivers: np.ndarray | None = None,
) -> CentrePaths:
    """The paths of all links, or of those of some `receivers`. See `find_centre_paths`."""
    batches = cull(context, routes, links, (0.0, 0.0), receivers)
    return download_paths(context, links, batches, keep_corners)


def download_paths(
    context: Context, links: Links, batches: Iterable[Candidates], keep_corners: bool
) -> CentrePaths:
    """The paths among `batches` on the host, with gains for the scene's antennas."""
    paths = [
        CentrePaths.none(context.options.depth, (links.rx.polarisations, links.tx.polarisations))
    ]
    for batch in batches:
        if found := find_centre_paths(context, batch, keep_corners):
            paths.append(_downloaded(context, links, found))
    return CentrePaths.concatenate(paths).sorted()


def apply_antennas(
    context: Context,
    links: Links,
    paths: CentrePaths,
    shape: Shape | None,
    first_slots: np.ndarray | None = None,
    warn: bool = True,
) -> list[Terms]:
    """Stored `paths` as terms, with the antennas and the poses that `links` have now."""
    if not len(paths):
        return []
    amplitudes = compute_amplitudes(context, links, paths, warn)
    return paths.terms(links, shape, context.snapshot.wavelength, amplitudes, first_slots)


def compute_amplitudes(
    context: Context, links: Links, paths: CentrePaths, warn: bool = True
) -> Any:
    """Gain × length of stored paths for the present antennas, as `Gains` holds it."""
    [row], fronts = make_lanes(len(paths)), paths.wavefronts
    scaled = paths.transfer * fronts.length[:, None, None]
    columns = [
        Field(*(take(upload_table(mi.Vector3f, x), row) for x in (c.real, c.imag)))
        for c in np.moveaxis(scaled, 2, 0)
    ]
    ways = (take(upload_table(mi.Vector3f, way), row) for way in (fronts.departure, fronts.arrival))
    transfer, (rx, tx) = (
        Transfer(columns, *ways),
        divmod_indices(take(upload_table(mi.UInt32, paths.link), row), len(links.tx)),
    )
    amplitudes, _ = couple_antennas(context, links, rx, tx, transfer)
    require_finite(amplitudes)
    if warn and paths.is_diffuse.any():
        sent = compute_antenna_fields(
            context.snapshot.patterns("tx"), links.tx.pose(tx), transfer.departure
        )
        _warn_if_repolarised(
            context, links, paths, np.stack([download_field(f, len(paths)) for f in sent], axis=1)
        )
    return interleave(amplitudes, len(paths))


def sample_patterns(context: Context, links: Links) -> np.ndarray:
    """Both ends' fields in many directions. Patterns that agree in them count as the same."""
    ways = np.random.default_rng(0).normal(size=(256, 3))
    [row] = make_lanes(len(ways))
    way, patterns = (
        dr.normalize(take(upload_table(mi.Vector3f, ways), row)),
        context.snapshot.patterns,
    )
    fields = compute_antenna_fields([*patterns("rx"), *patterns("tx")], links.tx.pose(row * 0), way)
    return np.stack([download_field(field, len(ways)) for field in fields])


def download_field(field: Field, count: int) -> np.ndarray:
    return download(field.real, count) + 1j * download(field.imag, count)


def find_centre_paths(
    context: Context, candidates: Candidates, keep_corners: bool
) -> PathBatch | None:
    """The unobstructed paths between the devices' centres, if there are any.

    Sionna drops a path that passes within 1 cm of a corner. Round coordinates often put an array's
    centre, and none of its other points, on such a path. With `keep_corners` it is kept.
    """
    if not len(candidates):
        return None
    [row], links = make_lanes(len(candidates)), candidates.links
    link = candidates.link(row)
    rx, tx = divmod_indices(link, len(links.tx))
    steps = take(candidates.codes, candidates.route)
    paths = PathBatch(steps, link, links.tx.pose(tx).position, links.rx.pose(rx).position)
    beside, shortest = paths, MIN_SEGMENT_LENGTH
    if keep_corners and max(links.rx.radius, links.tx.radius) > 2 * MIN_SEGMENT_LENGTH:
        path, cornered = paths.unfolded(context), mi.Bool(False)
        mirrors = [step.is_reflection for step in path.steps]
        for k in range(1, len(mirrors)):
            close = dr.norm(path.vertices[k] - path.vertices[k - 1]) < 0.95 * MIN_SEGMENT_LENGTH
            cornered |= mirrors[k - 1] & mirrors[k] & close
        beside = replace(paths, target=paths.target + dr.select(cornered, Vector(_BESIDE), 0.0))
        shortest = dr.select(cornered, 0.0, mi.Float(shortest))
    valid, steps, _ = trace_visibility(context, beside, shortest)
    if not dr.width(lane := find_lanes(valid)):
        return None
    found = take(replace(paths, steps=steps), lane)
    dr.make_opaque(found)
    return found


def _routed(
    context: Context, links: Links, found: PathBatch, shape: Shape | None = None
) -> RoutedPaths:
    rx, tx = divmod_indices(found.link, len(links.tx))
    dr.eval(rx, tx)
    sources, targets = (upload_table(Vector, end.positions) for end in (links.tx, links.rx))
    return RoutedPaths(
        context.geometry, context.velocities, found.steps, sources, tx, targets, rx, shape
    )


def _downloaded(context: Context, links: Links, found: PathBatch) -> CentrePaths:
    count, unfolded = dr.width(found.link), found.unfolded(context)
    transfer = compute_transfer(context, unfolded)
    amplitudes, _ = couple_antennas(
        context, links, *divmod_indices(found.link, len(links.tx)), transfer
    )
    lines = [mi.Point3f(x) for x in (found.source, *unfolded.vertices, found.target)]
    lit = carries_power(transfer.power, unfolded.length)
    dr.schedule(transfer.columns, lines, lit)
    require_finite(amplitudes)
    fronts, drifts = _routed(context, links, found).fronts(make_lanes(count)[0]).downloaded(count)
    gain, scale = download(amplitudes, count), 1 / fronts.length[:, None, None]
    return CentrePaths(
        download(found.link, count).astype(np.int64),
        fronts,
        np.stack([download_field(column, count) for column in transfer.columns], axis=-1) * scale,
        (gain[:, 0] + 1j * gain[:, 1]).reshape(count, links.rx.polarisations, -1) * scale,
        drifts,
        np.zeros(count),
        download(found.steps, count),
        download(lines, count).mT,
        np.zeros((count, 2, 3), np.complex64),
    )[download(lit, count)]


def _warn_if_repolarised(
    context: Context, links: Links, paths: CentrePaths, sent: np.ndarray
) -> None:
    """Caution if diffuse paths are fed with other fields `sent` [paths, pol., 3] than traced."""
    power = (np.abs(sent.astype(complex)) ** 2).sum(axis=-1)
    matched = (np.abs(sent @ paths.launched.conj().mT) ** 2).max(axis=-1)
    weight = paths.power * paths.is_diffuse
    other, whole = (
        np.bincount(paths.link, x.sum(axis=1) * weight) for x in (power - matched, power)
    )
    share = other / np.where(whole > 0, whole, np.inf)
    if (share > _OTHER_POLARISATION).any():
        context.note_caution(
            "diffuse polarisation",
            f"The diffuse paths from {links.label(share.argmax())} were traced for another "
            "transmit polarisation or roll. Sionna's diffuse gain is not linear in the field, so "
            "their power can be 3 dB off. Trace again with the array as it is now.",
            severity=float(share.max()),
            links=links.split(np.flatnonzero(share > _OTHER_POLARISATION)),
        )
