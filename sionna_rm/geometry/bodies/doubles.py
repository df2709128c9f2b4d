"""Surfaces that were drawn twice. Each copy would carry the whole current."""

import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Int

from ...kernels.backend import download, upload_rows
from ...optics.geometry import dot, norm, unit
from ..graphs import pick_greatest
from ..meshes import make_mesh
from ..mirrors import cross_sides
from .panels import Panels

_Labels = Int[np.ndarray, " panels"]

_GAP = 1 / 8  # wavelengths. Closer surfaces are one to the wave.
_PARALLEL = 0.95  # The cosine between their normals.


def find_doubles(
    panels: Panels, piece: _Labels, body: _Labels, wavelength: float
) -> Bool[np.ndarray, " panels"]:
    """The panels that lie on the largest `piece` of their `body`, and belong to another."""
    across = cross_sides(panels.corners)
    body_of_piece = np.zeros(piece.max() + 1, int)
    body_of_piece[piece] = body
    largest = pick_greatest(body_of_piece, np.bincount(piece, norm(across)))
    is_main = np.isin(piece, largest)
    is_double = np.zeros(len(panels), bool)
    if len(rows := np.flatnonzero(~is_main)) == 0:
        return is_double

    main = np.flatnonzero(is_main & np.isin(body, body[rows]))
    scene = mi.load_dict({"type": "scene", "main": make_mesh(panels.corners[main])}, optimize=False)
    normal = unit(across[rows])
    start = panels.corners[rows].mean(axis=1) + normal * (_GAP * wavelength)
    ray = mi.Ray3f(upload_rows(mi.Point3f, start), upload_rows(mi.Vector3f, -normal))
    ray.maxt = upload_rows(mi.Float, np.full(len(rows), 2 * _GAP * wavelength))
    hit = scene.ray_intersect_preliminary(ray, coherent=False)
    distance, index = download([hit.t, mi.Float(hit.prim_index)], len(rows)).T
    is_hit = np.isfinite(distance)
    met = main[index[is_hit].astype(int)]
    is_double[rows[is_hit]] = np.abs(dot(normal[is_hit], unit(across[met]))) > _PARALLEL
    return is_double
