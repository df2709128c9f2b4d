"""From candidate routes to real paths: visibility, duplicates, gains and float64 lengths."""

from dataclasses import dataclass
from typing import Any

import mitsuba as mi
import numpy as np

from ...channel.backend import download, make_lanes, take, upload_table
from ...channel.images import Unfolded
from ...optics.batch import Batch
from ...optics.foliage import transmission
from ...optics.geometry import dot, norm, unit
from ...optics.steps import Interaction, Step
from ...optics.wavefronts import Wavefronts
from ...scene.snapshot import to_device
from ..context import Context
from ..geometry import Vector, upload_vector
from .candidates import SampledRoutes
from .stages import Buffer
from .unfolding import unfold

# Sionna accepts a mirror whose image lies within 1 cm of the intended one, so two routes over
# almost coplanar triangles can end up as the same path, this far apart [m].
_SAME_PATH = 0.02
_SAME_EDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Found(Batch):
    """Paths to numbered targets."""

    target: np.ndarray  # [n]
    route: np.ndarray  # [n]
    kinds: np.ndarray  # [n, depth]
    triangles: np.ndarray  # [n, depth], the ones really hit
    lines: np.ndarray  # [n, depth + 2, 3], m, float32: source, vertices, then the target repeated

    def end_directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Departure and arrival [n, 3] as Sionna's field calculator sees them."""
        last = self.lines[np.arange(len(self)), (self.kinds != Interaction.NONE).sum(axis=1)]
        ways = self.lines[:, 1] - self.lines[:, 0], last - self.lines[:, -1]
        return unit(ways[0].astype(float)), unit(ways[1].astype(float))


@dataclass(frozen=True, eq=False)
class Fan:
    """SampledRoutes to try from one `source` [3] to some `targets` [n, 3], in m."""

    context: Context
    routes: SampledRoutes
    source: np.ndarray
    targets: np.ndarray

    def solve(
        self,
        route: np.ndarray,
        target: np.ndarray,
        tx: tuple[np.ndarray, Any],
        rx: tuple[np.ndarray, Any],
    ) -> tuple[Found, np.ndarray, np.ndarray]:
        """The paths that carry power, with what `Buffer.fields` gives, foliage included."""
        snapshot, options = self.context.snapshot, self.context.options
        paths, buffer = self._follow(route, target)
        if buffer is None:
            return paths, np.zeros((0, len(rx[1]), len(tx[1])), np.complex64), np.zeros(0)
        gain, doppler = buffer.fields(snapshot.scene.wavelength, tx, rx)
        carrying = np.flatnonzero(np.abs(gain).max(axis=(1, 2)) > 0)
        paths, gain, doppler = paths[carrying], gain[carrying], doppler[carrying]
        if options.foliage:
            gain *= transmission(options.foliage, paths.lines, snapshot.frequency)[:, None, None]
        return paths, gain, doppler

    def wavefronts(self, paths: Found) -> Wavefronts:
        """Each path's exact geometry, from the triangles that it hits."""
        meshes = self.context.snapshot.meshes
        points = paths.lines[:, 1:-1].astype(float)
        axes = np.zeros_like(points)
        mirrors = paths.kinds == Interaction.REFLECTION
        corner, normal = meshes.planes(paths.triangles[mirrors])
        points[mirrors] -= dot(points[mirrors] - corner, normal)[:, None] * normal
        axes[mirrors] = normal
        edges = paths.kinds == Interaction.DIFFRACTION
        ends = meshes.snap(paths.triangles[edges], self._edge_ends(paths))
        points[edges], axes[edges] = ends[:, 0], unit(ends[:, 1] - ends[:, 0])
        sources = np.tile(self.source, (len(paths), 1))
        return unfold(sources, self.targets[paths.target], paths.kinds, points, axes)

    def steps(self, paths: Found) -> np.ndarray:
        """The paths' codes, [n, depth]."""
        numbers, edges = np.maximum(paths.triangles, 0), paths.kinds == Interaction.DIFFRACTION
        middles = self._edge_ends(paths).mean(axis=1)
        numbers[edges] = self.context.snapshot.meshes.sides(numbers[edges], middles)
        return Step(paths.kinds, numbers).code.astype(np.uint32)

    def _edge_ends(self, paths: Found) -> np.ndarray:
        diffracted = (paths.kinds == Interaction.DIFFRACTION).any(axis=1)
        return self.routes.wedges[paths.route[diffracted]].ends

    def _follow(self, route: np.ndarray, target: np.ndarray) -> tuple[Found, Buffer | None]:
        """The distinct paths among the given combinations of route and target."""
        snapshot, options = self.context.snapshot, self.context.options
        buffer, rows = None, np.zeros(0, int)
        if len(route):
            ends = to_device(np.tile(self.source, (len(self.targets), 1))), to_device(self.targets)
            buffer = Buffer.of(self.routes, route, target, target, *ends, self.context)
            rows = buffer.follow(snapshot.mi_scene)
        route, target = route[rows], target[rows]
        kinds = self.routes.kinds.take(route, axis=0)
        lines = np.empty((len(rows), options.depth + 2, 3), np.float32)
        if buffer is None or not len(rows):
            return Found(target, route, kinds, kinds.astype(int), lines), None
        triangles, vertices = buffer[rows].surfaces(snapshot.meshes, kinds)
        lines[:, 0], lines[:, 1:] = self.source, self.targets[target, None]
        np.copyto(lines[:, 1:-1], vertices, where=(kinds != Interaction.NONE)[..., None])
        paths = Found(target, route, kinds, triangles, lines)
        distinct = np.flatnonzero(~_repeats(paths, self.routes))
        paths, buffer = paths[distinct], buffer[rows[distinct]]
        self._sharpen(paths)
        buffer.move_vertices(paths.lines[:, 1:-1])
        return paths, buffer

    def _sharpen(self, paths: Found) -> None:
        """Put the vertices where they belong. Sionna's rays land a fraction of a mm beside."""
        [row] = make_lanes(len(paths))
        steps = [take(upload_table(mi.UInt32, column), row) for column in self.steps(paths).T]
        spots = [take(upload_table(Vector, x), row) for x in paths.lines[:, 1:-1].swapaxes(0, 1)]
        target = take(upload_table(Vector, self.targets[paths.target]), row)
        path = Unfolded(
            self.context.geometry.look_up(steps), upload_vector(self.source), target, spots
        )
        exact = download(path.vertices, len(paths)).mT
        near = (norm(exact - paths.lines[:, 1:-1]) < _SAME_PATH).all(axis=1)
        paths.lines[near, 1:-1] = exact[near]


def _repeats(paths: Found, routes: SampledRoutes) -> np.ndarray:
    """Which paths an earlier route has already produced for the same target."""
    length = norm(np.diff(paths.lines, axis=1)).sum(axis=1, dtype=float)
    place = paths.target * (length.max() + 1) + length
    order = np.flatnonzero(~routes.is_diffuse[paths.route])
    order = order[np.argsort(place[order])]
    place, edge_ends = place[order], routes.wedges.ends
    repeats = np.zeros(len(paths), bool)
    near = np.arange(len(order))
    for lag in range(1, len(order)):
        near = near[near + lag < len(order)]
        near = near[place[near + lag] - place[near] < _SAME_PATH]
        if not len(near):
            break
        a, b = order[near], order[near + lag]
        alike = (paths.kinds[a] == paths.kinds[b]).all(axis=1)
        a, b = a[alike], b[alike]
        ours, theirs = edge_ends[paths.route[a]], edge_ends[paths.route[b]]
        gaps = [np.abs(ours - ends).max(axis=(1, 2)) for ends in (theirs, theirs[:, ::-1])]
        same_faces = paths.triangles[a] == paths.triangles[b]
        same = (np.minimum(*gaps) < _SAME_EDGE) & (
            (same_faces | (paths.kinds[a] == Interaction.DIFFRACTION)).all(axis=1)
            | (np.abs(paths.lines[a] - paths.lines[b]).max(axis=(1, 2)) < _SAME_PATH)
        )
        repeats[np.where(paths.route[a] > paths.route[b], a, b)[same]] = True
    return repeats
