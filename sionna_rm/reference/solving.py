"""From candidates to real paths: visibility, duplicates, gains and float64 lengths."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex64, Float, Float32, Float64, Int, UInt8, UInt32

from ..channel.routed import compute_drifts
from ..geometry.meshes import DrawnMeshes
from ..kernels.backend import download, jit, upload_rows
from ..optics.batch import Batch
from ..optics.foliage import compute_attenuation
from ..optics.geometry import dot, norm, unit
from ..optics.steps import Interaction, Step
from ..optics.wavefronts import Wavefronts
from ..scene.context import Context
from .candidates import CandidatePaths, Indices
from .stages import Antenna, CandidateBuffer
from .unfolding import PathGeometry, place_vertices, unfold

_Codes = UInt32[np.ndarray, "paths depth"]  # of `Step`
_Lines = Float32[np.ndarray, "paths depth+2 3"]  # m: source, vertices, then the target repeated

# Sionna accepts a mirror whose image lies within 1 cm of the intended one, so two routes over
# almost coplanar triangles can end up as the same path, this far apart [m].
_SAME_PATH = 0.02
# Edges whose ends agree this well [m] are one. That is 16 float32 steps at 1 km from the origin,
# and no more than the distance by which Sionna's rays clear an edge.
_SAME_EDGE = 1e-3


@dataclass(frozen=True, eq=False)
class PairPaths(Batch):
    """Real paths that carry power."""

    target: Indices  # Among all that `search` was given.
    steps: _Codes
    lines: _Lines
    wavefronts: Wavefronts
    gain: Complex64[np.ndarray, "paths rx_patterns tx_patterns"]  # Foliage included.
    doppler: Float32[np.ndarray, " paths"]  # Hz, from moving objects


@dataclass(frozen=True, eq=False)
class _ValidPaths(Batch):
    """The candidates that the image method accepts."""

    row: Indices  # Among the candidates.
    route: Indices
    target: Indices
    kinds: UInt8[np.ndarray, "paths depth"]
    triangles: Int[np.ndarray, "paths depth"]  # Those really hit, or 0 after the last.
    lines: _Lines
    edge_ends: Float32[np.ndarray, "paths 2 3"]  # m; zero without diffraction


def solve_candidates(
    context: Context, candidates: CandidatePaths, tx: Antenna, rx: Antenna
) -> PairPaths | None:
    """The distinct real paths among `candidates` that carry power, or None if there are none."""
    if not len(candidates.route):
        return None
    buffer = CandidateBuffer(context, candidates)
    rows = buffer.run_image_method()
    if not len(rows):
        return None
    paths = _read_paths(candidates, buffer, rows)
    paths = paths[~_find_repeats(paths)]
    steps = _encode_steps(context.snapshot.drawn, paths)
    _refine_vertices(context.snapshot.drawn, candidates, paths)
    gain, doppler = buffer.compute_fields(paths.row, paths.lines[:, 1:-1], tx, rx)

    carries = np.abs(gain).max(axis=(1, 2)) > 0
    if not carries.any():
        return None
    paths = paths[carries]
    gain = gain[carries]
    if foliage := context.options.foliage:
        gain *= compute_attenuation(foliage, paths.lines, context.snapshot.frequency)[:, None, None]
    fronts = unfold(*_describe_paths(context.snapshot.drawn, candidates, paths))
    target = candidates.first_target + paths.target
    return PairPaths(target, steps[carries], paths.lines, fronts, gain, doppler[carries])


def split_doppler(
    context: Context, paths: PairPaths
) -> tuple[Float64[np.ndarray, "paths 2 3"], Float[np.ndarray, " paths"]]:
    """Sionna's Doppler shifts as the `drifts` [m/s] and the `doppler` [Hz] of `SolvedPaths`.

    The drifts v explain the shift (v_rx·arrival + v_tx·departure) / λ, and `doppler` is the rest.
    """
    if context.velocities is None:
        return np.zeros((len(paths), 2, 3)), np.zeros(len(paths))
    surfaces = context.geometry.look_up([upload_rows(jit.UInt32, codes) for codes in paths.steps.T])
    on_device = compute_drifts(context.geometry, surfaces, context.velocities)
    drifts = download(list(on_device), len(paths)).mT
    fronts = paths.wavefronts
    closing_speed = dot(drifts[:, 0], fronts.arrival) + dot(drifts[:, 1], fronts.departure)
    return drifts, paths.doppler - closing_speed / context.snapshot.wavelength


def _read_paths(candidates: CandidatePaths, buffer: CandidateBuffer, rows: Indices) -> _ValidPaths:
    route = candidates.route[rows]
    target = candidates.target[rows]
    kinds = candidates.routes.kinds[route]
    exists = kinds != Interaction.NONE
    triangles, vertices = buffer.read_hits(rows)
    lines = np.empty((len(rows), kinds.shape[1] + 2, 3), np.float32)
    lines[:, 0] = candidates.source
    lines[:, 1:] = candidates.targets[target, None]
    np.copyto(lines[:, 1:-1], vertices, where=exists[..., None])
    edge_ends = candidates.routes.wedges.ends[route]
    return _ValidPaths(rows, route, target, kinds, triangles * exists, lines, edge_ends)


def _find_repeats(paths: _ValidPaths) -> Bool[np.ndarray, " paths"]:
    """Which paths an earlier route has already produced for the same target.

    Paths are sorted by target and length, and each is compared with those that follow closely.
    Diffuse paths are random samples, so they never repeat.
    """
    length = norm(np.diff(paths.lines, axis=1)).sum(axis=1, dtype=float)
    key = paths.target * (length.max() + 1) + length
    order = np.flatnonzero((paths.kinds != Interaction.DIFFUSE).all(axis=1))
    order = order[np.argsort(key[order])]
    key = key[order]
    repeats = np.zeros(len(paths), bool)
    near = np.arange(len(order))
    for lag in range(1, len(order)):
        near = near[near + lag < len(order)]
        near = near[key[near + lag] - key[near] < _SAME_PATH]
        if not len(near):
            break
        pairs = order[[near, near + lag]]
        a, b = pairs[:, (paths.kinds[pairs[0]] == paths.kinds[pairs[1]]).all(axis=1)]
        either_way = paths.edge_ends[b], paths.edge_ends[b, ::-1]
        gaps = [np.abs(paths.edge_ends[a] - ends).max(axis=(1, 2)) for ends in either_way]
        at_edge = paths.kinds[a] == Interaction.DIFFRACTION
        same_faces = ((paths.triangles[a] == paths.triangles[b]) | at_edge).all(axis=1)
        same_line = np.abs(paths.lines[a] - paths.lines[b]).max(axis=(1, 2)) < _SAME_PATH
        same = (np.minimum(*gaps) < _SAME_EDGE) & (same_faces | same_line)
        repeats[np.where(paths.route[a] > paths.route[b], a, b)[same]] = True
    return repeats


def _encode_steps(meshes: DrawnMeshes, paths: _ValidPaths) -> _Codes:
    numbers = np.maximum(paths.triangles, 0)
    at_edge = paths.kinds == Interaction.DIFFRACTION
    middles = paths.edge_ends[at_edge.any(axis=1)].mean(axis=1)
    numbers[at_edge] = meshes.find_edges(numbers[at_edge], middles)
    return Step(paths.kinds, numbers).code.astype(np.uint32)


def _refine_vertices(meshes: DrawnMeshes, candidates: CandidatePaths, paths: _ValidPaths) -> None:
    """Put the vertices where they belong, in place. Sionna's rays land a fraction of a mm off."""
    vertices = paths.lines[:, 1:-1]
    exact = place_vertices(*_describe_paths(meshes, candidates, paths))
    near = (norm(exact - vertices) < _SAME_PATH).all(axis=1)
    vertices[near] = exact[near]


def _describe_paths(
    meshes: DrawnMeshes, candidates: CandidatePaths, paths: _ValidPaths
) -> PathGeometry:
    """Each path's exact planes and edges, from the triangles that it hits.

    Sionna's edges are rounded, so each end is replaced by the triangle's nearest corner.
    """
    points = paths.lines[:, 1:-1].astype(float)
    axes = np.zeros_like(points)
    crosses = np.isin(paths.kinds, [Interaction.REFLECTION, Interaction.REFRACTION])
    a, b, c = meshes.all_corners[paths.triangles[crosses]].astype(float).swapaxes(0, 1)
    normal = axes[crosses] = unit(np.cross(b - a, c - a))
    points[crosses] -= dot(points[crosses] - a, normal)[:, None] * normal

    at_edge = paths.kinds == Interaction.DIFFRACTION
    corners = meshes.all_corners[paths.triangles[at_edge]].astype(float)
    nearest = norm(corners[:, None] - paths.edge_ends[at_edge.any(axis=1), :, None]).argmin(axis=-1)
    start, end = np.take_along_axis(corners, nearest[..., None], axis=1).swapaxes(0, 1)
    points[at_edge] = start
    axes[at_edge] = unit(end - start)
    sources = np.tile(candidates.source, (len(paths), 1))
    return sources, candidates.targets[paths.target], paths.kinds, points, axes
