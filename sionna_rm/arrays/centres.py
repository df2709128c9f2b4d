"""Solving routes between the devices' centres, for the models that extend them to the elements."""

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ..channel.routed import PathBatch, RoutedPaths
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links
from ..channel.terms import Patches, Terms
from ..em.antennas import compute_antenna_fields, couple_antennas, require_finite
from ..em.fields import Field, Transfer, carries_power, compute_transfer
from ..em.gains import compute_gains
from ..geometry.images import Unfolded, count_steps
from ..geometry.segments import Vector
from ..kernels.backend import (
    concatenate,
    divmod_indices,
    download,
    interleave,
    make_slices,
    number_lanes,
    take,
    upload_rows,
    upload_table,
)
from ..kernels.control import select_lanes
from ..optics.steps import Step
from ..optics.wavefronts import Shape
from ..scene.context import Context
from ..scene.patterns import DIPOLES
from ..scene.probing import SAME_RESPONSE
from ..search.culling import Candidates
from ..visibility.paths import trace_visibility

# A transmit field may differ by this share of its power from those that diffuse paths hold for. A
# roll by θ differs by sin²θ, so the caution starts at 1.8°.
_POLARISATION_TOLERANCE = 1e-3
# A shorter segment [m] between two mirrors marks a corner. Heuristic: a larger value lets rounding
# move paths that Sionna keeps, and a smaller one loses more paths near corners.
_CORNER_SEGMENT = 0.95 * MIN_SEGMENT_LENGTH
# A move [m] that no corner lines up with.
_OFF_CORNER = (0.0113, 0.0231, 0.0047)


def solve_centre_terms(
    context: Context, candidates: Candidates, shape: Shape | None
) -> list[Terms]:
    """Solve one batch between the centres, as terms of a channel that never leave the device.

    Args:
        context: The scene and the options.
        candidates: The routes to try, each with its link.
        shape: The shape to give every wavefront, or None for each path's own.
    """
    links = candidates.links
    paths = find_centre_paths(context, candidates, keep_corners=shape is None)
    if paths is None:
        return []
    count = dr.width(paths.link)
    gains = compute_gains(context, links, paths)
    link = download(paths.link, count)
    depth = download(count_steps(map(Step.unpack, paths.steps)), count)
    rows = np.flatnonzero(download(gains.has_power, count))
    rows = rows[np.lexsort((depth[rows], link[rows]))].astype(np.int32)
    patches = replace(Patches.make_shared(link[rows].astype(np.int32)), path=rows, row=rows)
    routed = _to_routed(context, links, paths, shape)
    amplitudes = interleave(gains.amplitudes, count)
    wavelength = context.snapshot.wavelength
    return [Terms.make_shared(patches, routed, links, amplitudes, shape, wavelength)]


def download_paths(context: Context, candidates: Candidates, keep_corners: bool) -> SolvedPaths:
    """Bring the paths among `candidates` to the host, sorted, with gains for the scene's antennas.

    `keep_corners` is that of `find_centre_paths`.
    """
    if paths := find_centre_paths(context, candidates, keep_corners):
        return _download_batch(context, candidates.links, paths).sorted()
    return SolvedPaths.make_empty(context.options.depth, candidates.links)


def apply_antennas(
    context: Context,
    links: Links,
    paths: SolvedPaths,
    shape: Shape | None,
) -> list[Terms]:
    """Turn stored `paths` into terms, with the antennas and the poses that `links` have now.

    `shape` is that of `SolvedPaths.to_terms`.
    """
    if not len(paths):
        return []
    amplitudes = compute_amplitudes(context, links, paths)
    return paths.to_terms(links, shape, context.snapshot.wavelength, amplitudes)


def compute_amplitudes(context: Context, links: Links, paths: SolvedPaths) -> mi.Float:
    """Compute gain × length [m] of stored paths for the present antennas.

    It is a caution if diffuse paths were traced for another transmit polarisation.

    Returns:
        A flat array [paths, pairs of polarisations, (real, imaginary)].
    """
    fronts = paths.wavefronts
    columns = [
        Field(upload_rows(mi.Vector3f, column.real), upload_rows(mi.Vector3f, column.imag))
        for column in np.moveaxis(paths.transfer * fronts.length[:, None, None], 2, 0)
    ]
    departure = upload_rows(mi.Vector3f, fronts.departure)
    transfer = Transfer(columns, departure, upload_rows(mi.Vector3f, fronts.arrival))
    link = upload_rows(mi.UInt32, paths.link)
    amplitudes, _ = couple_antennas(context, links, link, transfer)
    require_finite(amplitudes)
    if paths.is_diffuse.any() and links.tx.polarisations != DIPOLES:
        _, tx = divmod_indices(link, len(links.tx))
        pose = links.tx.get_pose(tx)
        sent = compute_antenna_fields(context.snapshot.patterns("tx"), pose, departure)
        _warn_if_repolarised(context, links, paths, sent)
    return interleave(amplitudes, len(paths))


def has_same_transfer(context: Context, paths: SolvedPaths) -> bool:
    """Whether the scene's materials give the stored reflected and transmitted `paths` again."""
    steps = Step.unpack(paths.steps)
    paths = paths[~steps.is_pivot.any(axis=1)]
    if not len(paths):
        return True
    fronts = paths.wavefronts
    surfaces = context.geometry.look_up([upload_rows(mi.UInt32, codes) for codes in paths.steps.T])
    path = Unfolded(surfaces, upload_rows(Vector, fronts.tx), upload_rows(Vector, fronts.rx))
    now = download_fields(compute_transfer(context, path).columns, len(paths)).mT
    error = np.linalg.norm(now / fronts.length[:, None, None] - paths.transfer, axis=(1, 2))
    return bool((error <= SAME_RESPONSE * np.sqrt(paths.power)).all())


def sample_patterns(context: Context, links: Links) -> Complex[np.ndarray, "patterns directions 3"]:
    """Sample both ends' fields in many directions. Patterns that agree there count as the same."""
    vectors = np.random.default_rng(0).normal(size=(256, 3))
    direction = dr.normalize(upload_rows(mi.Vector3f, vectors))
    patterns = [*context.snapshot.patterns("rx"), *context.snapshot.patterns("tx")]
    first_pose = links.tx.get_pose(dr.zeros(mi.UInt32, len(vectors)))
    fields = compute_antenna_fields(patterns, first_pose, direction)
    return download_fields(fields, len(vectors)).swapaxes(0, 1)


def download_fields(fields: list[Field], count: int) -> Complex[np.ndarray, "count fields 3"]:
    """Bring `count` lanes of some fields to the host."""
    dr.eval(fields)
    values = [download(field.real, count) + 1j * download(field.imag, count) for field in fields]
    return np.stack(values, axis=1)


def find_centre_paths(
    context: Context, candidates: Candidates, keep_corners: bool
) -> PathBatch | None:
    """Find the unobstructed paths between the devices' centres; None if there are none.

    Sionna drops a path that passes within 1 cm of a corner. Round coordinates often put an array's
    centre, and none of its other points, on such a path. With `keep_corners` it is kept.
    """
    batches = make_slices(len(candidates), context.options.lanes)
    found = [_try_centres(context, candidates, number_lanes(x), keep_corners) for x in batches]
    return concatenate([paths for paths in found if paths]) if any(found) else None


def _try_centres(
    context: Context, candidates: Candidates, row: mi.UInt32, keep_corners: bool
) -> PathBatch | None:
    """`find_centre_paths`, for each lane's `row` of the candidates."""
    links = candidates.links
    link = candidates.look_up_link(row)
    rx, tx = divmod_indices(link, len(links.tx))
    steps = take(candidates.codes, take(candidates.route, row))
    paths = PathBatch(steps, link, links.tx.get_pose(tx).position, links.rx.get_pose(rx).position)
    tested = paths
    shortest = MIN_SEGMENT_LENGTH
    if keep_corners and max(links.radii) > 2 * MIN_SEGMENT_LENGTH:
        path = paths.unfold(context.geometry)
        in_corner = mi.Bool(False)
        for k in range(1, len(path.steps)):
            is_short = dr.norm(path.vertices[k] - path.vertices[k - 1]) < _CORNER_SEGMENT
            in_corner |= path.steps[k - 1].is_reflection & path.steps[k].is_reflection & is_short
        shift = dr.select(in_corner, Vector(_OFF_CORNER), 0.0)
        tested = replace(paths, target=paths.target + shift)
        shortest = dr.select(in_corner, 0.0, mi.Float(shortest))
    visibility = trace_visibility(context, tested, shortest=shortest)
    visible = select_lanes(replace(paths, steps=visibility.steps), visibility.valid)
    dr.make_opaque(visible)
    return visible


def _download_batch(context: Context, links: Links, paths: PathBatch) -> SolvedPaths:
    """Solve visible `paths`, and bring those that carry any power to the host."""
    count = dr.width(paths.link)
    unfolded = paths.unfold(context.geometry)
    transfer = compute_transfer(context, unfolded)
    amplitudes, _ = couple_antennas(context, links, paths.link, transfer)
    lines = [mi.Point3f(point) for point in (paths.source, *unfolded.vertices, paths.target)]
    has_power = carries_power(transfer.power, unfolded.length)
    dr.schedule(transfer.columns, lines, has_power)
    require_finite(amplitudes)
    routed = _to_routed(context, links, paths, shape=None)
    on_device = routed.compute_wavefronts(dr.arange(mi.UInt32, count))
    fronts, drifts = on_device.to_host(count)
    real, imaginary = download(amplitudes, count).swapaxes(0, 1)
    spreading = 1 / fronts.length[:, None, None]
    return SolvedPaths(
        link=download(paths.link, count).astype(np.int64),
        wavefronts=fronts,
        transfer=download_fields(transfer.columns, count).mT.copy() * spreading,
        gain=(real + 1j * imaginary).reshape(count, links.rx.polarisations, -1) * spreading,
        drifts=drifts,
        doppler=download(on_device.shift, count),
        steps=download(paths.steps, count),
        lines=download(lines, count).mT,
        launched=np.zeros((count, 2, 3), np.complex64),
    )[download(has_power, count)]


def _warn_if_repolarised(
    context: Context, links: Links, paths: SolvedPaths, fields: list[Field]
) -> None:
    """Note a caution if diffuse paths are fed with other transmit `fields` than were traced."""
    sent = download_fields(fields, len(paths))
    power = (np.abs(sent.astype(complex)) ** 2).sum(axis=-1)
    matched = (np.abs(sent @ paths.launched.conj().mT) ** 2).max(axis=-1)
    weight = paths.power * paths.is_diffuse
    unmatched = np.bincount(paths.link, (power - matched).sum(axis=1) * weight)
    total = np.bincount(paths.link, power.sum(axis=1) * weight)
    share = unmatched / np.where(total > 0, total, np.inf)

    def describe(_: float, link: str) -> str:
        return (
            f"The diffuse paths from {link} were traced for another transmit polarisation or "
            "roll. Sionna's diffuse gain is not linear in the field, so their power can be 3 dB "
            "off. Trace again with the array as it is now."
        )

    context.note_worst_link("diffuse polarisation", links, share, _POLARISATION_TOLERANCE, describe)


def _to_routed(
    context: Context, links: Links, paths: PathBatch, shape: Shape | None
) -> RoutedPaths:
    """Convert `paths` between the centres of `links` to the form that a channel holds."""
    rx, tx = divmod_indices(paths.link, len(links.tx))
    dr.eval(rx, tx)
    sources = upload_table(Vector, links.tx.positions)
    targets = upload_table(Vector, links.rx.positions)
    ends = sources, tx, targets, rx
    return RoutedPaths(
        context.geometry, context.velocities, context.snapshot.wavelength, paths.steps, *ends, shape
    )
