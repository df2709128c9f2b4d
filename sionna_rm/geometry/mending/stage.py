"""The steps from drawn triangles to the surfaces that a wave meets."""

import numpy as np

from ..mirrors import Corners
from .layers import lay_flush
from .mesh import Mesh, Numbers
from .resolution import Resolution
from .smoothing import smooth
from .solids import unite_solids
from .welding import close_cracks, drop_needless, index_corners, weld_vertices


def mend(corners: Corners, materials: Numbers, resolution: Resolution) -> Mesh:
    """The surfaces of some triangles [m], sorted by their `origin`. The vertices fit float32."""
    mesh = close_cracks(index_corners(corners, materials), resolution.crack)
    if len(mesh):
        mesh = lay_flush(smooth(mesh, resolution), mesh.seams, resolution.layer)
        mesh = _weld_all(mesh, resolution)
    if len(mesh) and (united := unite_solids(mesh)) is not mesh:
        mesh = _weld_all(close_cracks(_weld_all(united, resolution), resolution.crack), resolution)
        mesh = mesh[np.argsort(mesh.labels.origin, kind="stable")]
    return mesh


def _weld_all(mesh: Mesh, resolution: Resolution) -> Mesh:
    """With one vertex for those that the wave cannot tell apart, and all rounded to float32."""
    is_used = np.zeros(len(mesh.vertices), bool)
    is_used[mesh.triangles] = True
    mesh = weld_vertices(mesh, np.flatnonzero(is_used), resolution.point)
    return drop_needless(mesh.move_to(mesh.vertices.astype(np.float32).astype(float)))
