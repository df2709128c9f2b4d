"""Sionna's empty radio maps, points that stand for their cells, and their precoders."""

import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Complex128, Float64
from numpy.typing import ArrayLike
from scipy.constants import golden_ratio

from ..channel.terminals import Terminals
from ..kernels.budget import require_room
from ..optics import checks
from ..optics.geometry import rotation_matrix

# What a point of a map takes until its gain is added to its cell's.
_BYTES_PER_POINT = 64
_ADVICE = "Use larger cells."


def make_planar_map(
    scene: rt.Scene,
    cell_size: ArrayLike,
    center: ArrayLike | None,
    orientation: ArrayLike | None,
    size: ArrayLike | None,
) -> rt.PlanarRadioMap:
    """An empty one. Sionna's lets NaN pass, and allocates before it knows what fits."""
    given = {"cell_size": cell_size, "center": center, "orientation": orientation, "size": size}
    plane = {
        name: checks.as_finite(name, np.ravel(value), None)
        for name, value in given.items()
        if value is not None
    }
    span = plane.get("size", np.ravel(scene.mi_scene.bbox().extents())[:2])
    # Sionna names a length that is not positive. One number stands for both axes.
    if (plane["cell_size"] > 0).all() and (span > 0).all():
        cells = int(np.broadcast_to(np.ceil(span / plane["cell_size"]), 2).prod())
        require_room("The map's cells", cells, _BYTES_PER_POINT, _ADVICE, host_only=True)
    return rt.PlanarRadioMap(scene, cell_size, center, orientation, size)


def make_mesh_map(scene: rt.Scene, surface: object, check_area: bool) -> rt.MeshRadioMap:
    """An empty one, whose cells are the triangles of the measurement `surface`."""
    mesh = surface.mi_mesh if isinstance(surface, rt.SceneObject) else surface
    if not isinstance(mesh, mi.Mesh):
        raise TypeError("`measurement_surface` must be a Mitsuba Mesh or a SceneObject with a mesh")
    return rt.MeshRadioMap(scene, mesh, check_area)


def fill_map(radio_map: rt.RadioMap, gains: Float64[np.ndarray, "tx cells"]) -> None:
    values = gains.astype(np.float32).reshape(radio_map.path_gain.shape)
    vars(radio_map)["_pathgain_map"] = mi.TensorXf(np.ascontiguousarray(values))


def spread_points(radio_map: rt.RadioMap, count: int) -> Float64[np.ndarray, "cells count 3"]:
    """A Fibonacci lattice [m] over each cell, whose mean is the cell's centre."""
    total = int(radio_map.cells_count) * count
    require_room("The map's points", total, _BYTES_PER_POINT, _ADVICE, host_only=True)
    k = np.arange(count)
    u, v = (k + 0.5) / count, (0.5 + (k - (count - 1) / 2) * golden_ratio) % 1
    if isinstance(radio_map, rt.PlanarRadioMap):
        axes = rotation_matrix(np.ravel(radio_map.orientation).astype(float)).T[:2]
        offsets = (np.column_stack([u, v]) - 0.5) * np.ravel(radio_map.cell_size) @ axes
        points = radio_map.cell_centers.numpy().reshape(-1, 1, 3) + offsets
    else:
        mesh = radio_map.measurement_surface
        vertices = mesh.vertex_positions_buffer().numpy().reshape(-1, 3)
        corners = vertices[mesh.faces_buffer().numpy().reshape(-1, 3)]
        # The root makes equal areas of the unit square equal areas of a triangle.
        weights = np.column_stack([1 - np.sqrt(u), np.sqrt(u) * (1 - v), np.sqrt(u) * v])
        points = (weights - weights.mean(axis=0) + 1 / 3) @ corners
    return checks.as_finite("The map's surface", points, None, count, 3)


def read_precoders(given: object, tx: Terminals) -> Complex128[np.ndarray, "tx antennas"]:
    """Sionna's `precoding_vec`, or complex weights. By default all antennas share 1 W in phase."""
    if given is None:
        return np.ones((len(tx), tx.antennas), complex) / np.sqrt(tx.own_antennas)[:, None]
    if isinstance(given, tuple | list):
        parts = [np.asarray(checks.to_host(part)) for part in given]
        if len(parts) != 2 or parts[0].shape != parts[1].shape or np.iscomplexobj(parts):
            raise TypeError("precoding_vec must be a (real, imaginary) pair, or one complex array")
        given = parts[0] + 1j * parts[1]
    weights = np.asarray(checks.to_host(given))
    if weights.shape not in ((tx.antennas,), (len(tx), tx.antennas)):
        raise ValueError(
            f"precoding_vec must have shape [{tx.antennas}] or [{len(tx)}, {tx.antennas}], not "
            f"{list(weights.shape)}"
        )
    weights = checks.as_finite("precoding_vec", weights, *weights.shape, dtype=complex)
    return np.broadcast_to(weights, (len(tx), tx.antennas))
