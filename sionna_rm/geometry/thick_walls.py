"""Which faces are the two sides of one wall, for walls="physical".

Each face has its material's thickness behind it. Where the layers of two parallel faces of one
material meet, they are one slab of the drawn depth. A face has one depth all over, which is that of
most of its area, so that its reflection has no step where something stands behind it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float64, Int

from ..kernels.backend import download, make_slices, upload_rows, upload_table
from ..optics.batch import Batch, rank_within_groups
from ..optics.geometry import dot
from .images import Backing

if TYPE_CHECKING:
    from .meshes import Meshes

_Numbers = Int[np.ndarray, " n"]
_Values = Float64[np.ndarray, " n"]
_Vectors = Float64[np.ndarray, "n 3"]

# Two skins of a wall count as parallel up to this sine of the angle between them. Heuristic: a
# larger one merges walls that meet at a sharp angle, and a smaller one counts a warped wall twice.
PARALLEL_SKINS = 0.01
# Two layers meet across a gap of up to so many thicknesses. The hundredth is for rounding.
REACH = 2.02
# A face is probed once for each such area [m²], up to the most. Heuristics: more probes cost time,
# and fewer misjudge a face of which about half has something behind it.
_AREA_PER_PROBE = 0.25
_MOST_PROBES = 9
_MOST_FACES_BEHIND = 5  # Those of triple glazing.
_PROBES_AT_A_TIME = 2**18  # They take 60 MB.


@dataclass(frozen=True, eq=False)
class ThickWalls(Batch):
    """What lies behind each triangle.

    Attributes:
        depth: How far [m] away the wall's other face is; 0 if it has none.
        inward: On which side that is, as the sign of the triangle's normal; 0 for a single sheet.
        is_mutual: Whether most of that other face has this one behind it, too.
    """

    depth: _Values
    inward: _Values
    is_mutual: Bool[np.ndarray, " n"]

    @classmethod
    def measure(
        cls, meshes: Meshes, rays: mi.Scene, kinds: _Numbers, thickness: _Values, face: _Numbers
    ) -> Self:
        """Probe each `face`, which numbers the triangles. `kinds` and `thickness` [m] are by shape.

        Of a run of faces that follow each other closely, the first two are one wall, and so on.
        So a wall lies on that side of a face which has an odd number of them.
        """
        triangle, points = _draw_probes(meshes, face)
        prober = _Prober(meshes, rays, kinds[meshes.owners], REACH * thickness[meshes.owners])
        depth, inward = np.zeros((2, len(triangle)))
        partner = triangle.copy()
        for rows in make_slices(len(triangle), _PROBES_AT_A_TIME):
            nearest = np.full(rows.stop - rows.start, np.inf)
            for side in (1, -1):
                gap, other, count = prober.look_behind(triangle[rows], points[rows], side)
                rank = gap + np.where(count % 2 == 1, 0, prober.reach[triangle[rows]])
                is_better = (count > 0) & (rank < nearest)
                nearest[is_better] = rank[is_better]
                depth[rows][is_better] = gap[is_better]
                inward[rows][is_better] = side
                partner[rows][is_better] = other[is_better]

        # Each face takes its median probe, where those without a wall count as the deepest.
        owner = face[triangle]
        order = np.lexsort((np.where(depth > 0, depth, np.inf), owner))
        counts = np.bincount(owner)
        median = order[np.cumsum(counts) - counts + counts // 2]
        is_mutual = (depth[median] > 0) & (depth[median][face[partner[median]]] > 0)
        return cls(depth[median], inward[median], is_mutual)[face]

    def upload(self, kinds: _Numbers) -> Backing | None:
        """The table for kernels, with each triangle's material `kinds`; None if all are sheets."""
        if not self.depth.any():
            return None
        depth, inward = (upload_table(mi.Float, column) for column in (self.depth, self.inward))
        return Backing(depth, inward, upload_table(mi.UInt32, kinds))


def _draw_probes(meshes: Meshes, face: _Numbers) -> tuple[_Numbers, _Vectors]:
    """Triangles and points [m] on them, which stand for equal shares of each face's area."""
    order = np.argsort(face, kind="stable")
    area = meshes.mirrors.area[order].astype(float)
    totals = np.bincount(face[order], area)
    counts = np.clip(np.ceil(totals / _AREA_PER_PROBE), 1, _MOST_PROBES).astype(int)
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = rank_within_groups(owner)
    covered = (np.cumsum(totals) - totals)[owner] + totals[owner] * (rank + 0.5) / counts[owner]
    ends = np.cumsum(np.bincount(face))
    first = np.append(0, ends[:-1])[owner]
    triangle = order[np.clip(np.searchsorted(np.cumsum(area), covered), first, ends[owner] - 1)]
    # The same few points serve in every triangle, whatever else the scene holds.
    weights = np.random.default_rng(0).dirichlet([2, 2, 2], _MOST_PROBES)[rank]
    return triangle, np.einsum("nk,nkd->nd", weights, meshes.all_corners[triangle])


@dataclass(frozen=True)
class _Prober:
    """Casts rays along normals. Each triangle has a `kind` of material, and a `reach` [m]."""

    meshes: Meshes
    rays: mi.Scene
    kind: _Numbers
    reach: _Values

    def look_behind(
        self, triangle: _Numbers, points: _Vectors, side: int
    ) -> tuple[_Values, _Numbers, _Numbers]:
        """The gap [m] to the next face on that `side`, its triangle, and how many follow in all."""
        mirrors = self.meshes.mirrors
        direction = mirrors.normal[triangle] * side
        first_gap = np.zeros(len(triangle))
        first_hit = triangle.copy()
        count = np.zeros(len(triangle), int)
        rows = np.arange(len(triangle))
        for step in range(_MOST_FACES_BEHIND):
            own = triangle[rows]
            other, is_hit = self._cast(points, direction[rows], self.reach[own])
            cosine = dot(mirrors.normal[other], direction[rows])
            is_hit &= (self.kind[other] == self.kind[own]) & (cosine**2 >= 1 - PARALLEL_SKINS**2)
            rows, other, points = rows[is_hit], other[is_hit], points[is_hit]
            if not len(rows):
                break
            gap = (mirrors.offset[other] - dot(points, mirrors.normal[other])) / cosine[is_hit]
            points = points + gap[:, None] * direction[rows]
            count[rows] += 1
            if step == 0:
                first_gap[rows] = gap
                first_hit[rows] = other
        return first_gap, first_hit, count

    def _cast(
        self, points: _Vectors, direction: _Vectors, reach: _Values
    ) -> tuple[_Numbers, Bool[np.ndarray, " n"]]:
        # Twice what a ray may stray by, so that it does not meet the face that it leaves.
        offset = 2 * self.meshes.rounding
        origin = upload_rows(mi.Point3f, points + offset * direction)
        ray = mi.Ray3f(origin, upload_rows(mi.Vector3f, direction))
        ray.maxt = upload_rows(mi.Float, reach)
        hit = self.rays.ray_intersect_preliminary(ray)
        found = download([self.meshes.number_hit(hit), mi.UInt32(hit.is_valid())], len(points))
        return found[:, 0].astype(int), found[:, 1] > 0
