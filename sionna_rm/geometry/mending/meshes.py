"""A scene's mended surfaces, which stand in for its drawn meshes under diffraction="full"."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from hashlib import blake2b

import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float64, Int

from ..._progress import track
from ...kernels.backend import download, look_up, upload_rows, upload_table
from ...optics.geometry import unit
from ..bodies.groups import Split
from ..bodies.whole import WholeBodies
from ..box_trees import SceneTree
from ..edge_neighbours import EdgeNeighbours
from ..full_edges import NO_BODY, FullEdges
from ..images import Geometry
from ..meshes import NO_TRIANGLE, DrawnMeshes, Meshes, Motion, make_mesh
from ..mirrors import GENERIC_DIRECTION, cross_sides
from ..parts import Part
from ..thick_walls import ThickWalls
from .clusters import Bonds, Cluster
from .junctions import Faces
from .mesh import Mask, Numbers, Vectors
from .resolution import Resolution
from .scene_edges import ClusterEdges, EdgeFinder

_KEPT_AS = "_sionna_rm_mended"  # The attribute in which a scene holds its `MendedMeshes`.


class MendedMeshes(Meshes):
    """The surfaces that a wave meets, with each shape's triangles in the place of its drawn ones.

    Attributes:
        drawn: The meshes that they come from.
        resolution: The wave's.
        origin: The drawn triangle that each triangle is, or is a part of.
        is_skin: Whether it bounds united solids. Its corners then go anticlockwise from outside.
        edges: Those that they really form.
    """

    _numbers: dict[Cluster, Numbers]  # Each cluster's triangles.
    _of_clusters: dict[Cluster, ClusterEdges]
    _sorted_edges: tuple[list[ClusterEdges], Numbers]  # The latest `edge_tree`'s, and its order.

    def __init__(
        self,
        drawn: DrawnMeshes,
        materials: Int[np.ndarray, " shapes"],
        resolution: Resolution,
        before: MendedMeshes | None = None,
    ) -> None:
        """Shapes with equal `materials` act alike. The work from `before` is used again."""
        self.drawn = drawn
        self.resolution = resolution
        self._materials = materials
        known = {k: x for each in before._numbers for k, x in each.known.items()} if before else {}
        is_same_wave = before is not None and before.resolution == resolution
        self._bonds: Bonds = before._bonds if before and is_same_wave else Bonds(resolution)
        self._clusters: dict[tuple, Cluster] = {}
        earlier = before._clusters if before and is_same_wave else {}
        splits = {k: Split.of(part) for k, part in drawn.parts.items()}
        rests = {k: x.rest or drawn.parts[k] for k, x in splits.items() if len(x.others)}
        self._drawn_numbers = {
            rest: drawn.assembly.number_triangles([drawn.parts[k]])[splits[k].others]
            for k, rest in rests.items()
        }
        material_of = {part: int(materials[k]) for k, part in rests.items()}
        for group in track("mending", self._bonds.group(material_of)):
            kinds = np.unique([material_of[part] for part in group], return_inverse=True)[1]
            key = group, kinds.tobytes()
            found = earlier[key] if key in earlier else Cluster(group, kinds, resolution, known)
            self._clusters[key] = found

        clusters = list(filter(len, self._clusters.values()))
        mended = {old: new for cluster in clusters for old, new in cluster.parts.items()}
        parts = {k: mended[part] for k, part in rests.items() if part in mended}
        super().__init__(drawn.shapes, parts, before.assembly if before else None)
        self._numbers = {x: self.assembly.number_triangles(x.parts.values()) for x in clusters}
        self._read_labels()
        self._of_clusters = self._find_edges(before._of_clusters if before else {})
        numbers = [
            np.concatenate([self._numbers[cluster] for cluster in found.touched])
            for found in self._of_clusters.values()
        ]
        pieces = [found.edges for found in self._of_clusters.values()]
        self.edges = FullEdges.merge(pieces, numbers, len(self.owners))
        self._sorted_edges = before._sorted_edges if before else ([], np.zeros(0, int))
        self._copies: dict[tuple[Part, int], mi.Mesh] = before._copies if before else {}
        self._mi_scene: mi.Scene | None = None

    @classmethod
    def from_scene(
        cls, scene: rt.Scene, materials: Int[np.ndarray, " shapes"], wavelength: float
    ) -> MendedMeshes:
        """Those of a Sionna scene at `wavelength` [m]. Only what has changed is mended again."""
        drawn = DrawnMeshes.from_scene(scene)
        resolution = Resolution(wavelength)
        meshes = vars(scene).get(_KEPT_AS)
        if (
            meshes is None
            or meshes.drawn is not drawn
            or meshes.resolution != resolution
            or not np.array_equal(meshes._materials, materials)
        ):
            meshes = vars(scene)[_KEPT_AS] = cls(drawn, materials, resolution, meshes)
        meshes._copy_for_rays()
        return meshes

    def _read_labels(self) -> None:
        count = len(self.owners)
        self.origin = np.zeros(count, np.int32)
        self.is_skin = np.zeros(count, bool)
        material = np.append(self._materials, 0)[self.owners]
        self._faces = Faces(self.owners, material, np.zeros((count, 3)), np.zeros(count))
        for cluster, own in self._numbers.items():
            drawn = np.concatenate([self._drawn_numbers[part] for part in cluster.drawn])
            self.origin[own] = drawn[cluster.labels.origin]
            self.is_skin[own] = cluster.labels.is_skin
            self._faces.lift[own] = cluster.labels.lift
            self._faces.layer[own] = cluster.layer

    def _find_edges(self, before: dict[Cluster, ClusterEdges]) -> dict[Cluster, ClusterEdges]:
        if not self._numbers:
            return {}
        corners = self.assembly.corners
        finder = EdgeFinder(self._numbers, self.triangles, corners, self._faces, self.resolution)
        return finder.update(before)

    @cached_property
    def bodies(self) -> WholeBodies | None:
        """What the drawn meshes have besides, which scatters as a whole."""
        return WholeBodies.find(self.drawn, self.resolution.wavelength)

    @cached_property
    def digest(self) -> str:
        """A hash of the triangles and edges, whose numbers a route's steps hold."""
        table = self.edges.table
        tables = self.all_corners, table.faces.astype(np.int64), table.ribs.radius > 0
        return blake2b(b"".join(x.tobytes() for x in tables), digest_size=16).hexdigest()

    @cached_property
    def planes(self) -> Geometry:
        lift = self._faces.lift
        is_lifted = lift.any(axis=1)
        is_layered = self.triangles.mixed.copy()
        is_layered[self.mirrors.mirror[is_lifted]] = True
        strips = np.concatenate([part.strips for part in self.assembly.parts])
        strips[self.edges.bodies.body != NO_BODY] = 0
        strip = upload_table(mi.Array3f, strips)
        planes = replace(super().planes, resolution=self.resolution, strip=strip)
        if is_lifted.any():
            planes = replace(planes, lift=upload_table(mi.Array3f, lift))
        if is_layered.any():
            layer = np.where(is_layered[self.mirrors.mirror], self._faces.layer, np.nan)
            planes = replace(planes, layer=upload_table(mi.Float64, layer))
        return planes

    @cached_property
    def edge_neighbours(self) -> EdgeNeighbours:
        return EdgeNeighbours(self.edges, self.mirrors.mirror)

    @cached_property
    def edge_tree(self) -> SceneTree:
        """The bounding boxes of the `edges`. Those that have not changed keep their places."""
        pieces = list(self._of_clusters.values())
        firsts = np.cumsum([0, *(len(each.edges.table) for each in pieces)])
        first_of = dict(zip(pieces, firsts, strict=False))
        old_pieces, old_order = self._sorted_edges
        renumbered = [
            np.arange(len(x.edges.table)) + first_of[x]
            if x in first_of
            else np.full(len(x.edges.table), -1)
            for x in old_pieces
        ]
        start, end = self.edges.wedges.ends.transpose(1, 2, 0)
        boxes = np.stack([np.minimum(start, end), np.maximum(start, end)])
        tree = SceneTree(boxes, np.concatenate([*renumbered, [-1]])[old_order])
        self._sorted_edges = pieces, tree.order
        return tree

    @property
    def mi_scene(self) -> mi.Scene:
        """The same surfaces for Mitsuba's rays."""
        assert self._mi_scene is not None
        return self._mi_scene

    def _copy_for_rays(self) -> None:
        """Make `mi_scene`, unless it is there and has the shapes' present materials."""
        bsdfs = {k: self.shapes[k].bsdf() for k in self.parts}
        keys = {k: (part, id(bsdfs[k])) for k, part in self.parts.items()}
        if self._mi_scene is not None and list(keys.values()) == list(self._copies):
            return
        self._copies = {
            key: self._copies.get(key) or make_mesh(key[0].corners, bsdfs[k])
            for k, key in keys.items()
        }
        shapes = {f"surface-{k}": mesh for k, mesh in enumerate(self._copies.values())}
        self._mi_scene = mi.load_dict({"type": "scene", **shapes}, optimize=False)
        self._register(dict(zip(keys, self._copies.values(), strict=True)))

    def find_thick_walls(
        self, scene: mi.Scene, kinds: Numbers, thickness: Float64[np.ndarray, " shapes"]
    ) -> ThickWalls:
        is_lifted = self._faces.lift.any(axis=1)
        _, face = np.unique(2 * (self.mirrors.plane + self.owners) + is_lifted, return_inverse=True)
        walls = ThickWalls.measure(self, self.mi_scene, kinds, thickness, face)
        # A round body's facets stand for a smooth surface, and face each other only by chance.
        is_round = self.edges.bodies.body != NO_BODY
        walls.depth[is_round] = walls.inward[is_round] = 0
        if is_lifted.any():
            # A thin plate has been laid flat. It is a sheet with the depth that it was drawn with.
            drawn = self.drawn.find_thick_walls(scene, kinds, thickness)[self.origin]
            is_plate = is_lifted & drawn.is_mutual & (walls.depth == 0)
            walls.depth[is_plate] = drawn.depth[is_plate]
        return walls

    def are_within_skins(self, points: Vectors) -> Mask:
        """Whether each of `points` [m] sees a triangle that `is_skin` from behind."""
        ray = mi.Ray3f(upload_rows(mi.Point3f, points), mi.Vector3f(unit(GENERIC_DIRECTION)))
        hit = self.mi_scene.ray_intersect_preliminary(ray)
        triangle, is_hit = download(
            [self.number_hit(hit), mi.UInt32(hit.is_valid())], len(points)
        ).T
        is_behind = cross_sides(self.all_corners[triangle].astype(float)) @ GENERIC_DIRECTION > 0
        return (is_hit > 0) & self.is_skin[triangle] & is_behind

    def locate_on_device(self, triangle: mi.UInt32) -> tuple[mi.ShapePtr, mi.UInt32]:
        return self.drawn.locate_on_device(look_up(self.origin, triangle))

    def locate(self, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number beyond the last mended triangle counts on through the drawn ones."""
        beyond = triangles - len(self.origin)
        drawn = np.where(beyond < 0, self.origin.take(triangles, mode="clip"), beyond)
        return self.drawn.locate(np.where(triangles == NO_TRIANGLE, NO_TRIANGLE, drawn))

    def read_gradients(self) -> Motion | None:
        if (move := self.drawn.read_gradients()) is None:
            return None
        return lambda point, triangle: move(point, look_up(self.origin, triangle))
