"""Putting devices, arrays and obstacles into a scene from plain values."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import sionna.rt as rt
from numpy.typing import ArrayLike

from .loading import load_scene
from .materials import set_frequency
from .snapshot import Snapshot

_Point = Sequence[float]  # m
_OBSTACLE = "sionna-rm-obstacle-"
# The ground is looked for this far down, which is more than the tallest building's 828 m. An
# obstacle that is higher still stays where it was put.
_DEEPEST_GROUND = 1e3  # m
_SCENE = """<scene version="2.1.0">
<bsdf type="itu-radio-material" id="material"><string name="type" value="{itu_type}"/>
<float name="thickness" value="{thickness}"/></bsdf>
<shape type="obj" id="faces"><string name="filename" value="faces.obj"/>
<boolean name="face_normals" value="true"/><ref id="material" name="bsdf"/></shape></scene>"""


def load_faces(
    faces: Sequence[ArrayLike], itu_type: str, frequency: float, thickness: float = 0.1
) -> rt.Scene:
    """A scene of one object from convex polygons [corners, 3] in m, at `frequency` [Hz]."""
    polygons = [[tuple(corner) for corner in np.asarray(face, float).tolist()] for face in faces]
    corners = dict.fromkeys(corner for polygon in polygons for corner in polygon)
    number = {corner: k for k, corner in enumerate(corners, start=1)}
    lines = ["v {!r} {!r} {!r}".format(*corner) for corner in corners]
    for first, *rest in polygons:
        lines += [f"f {number[first]} {number[b]} {number[c]}" for b, c in pairwise(rest)]
    with TemporaryDirectory() as folder:
        Path(folder, "faces.obj").write_text("\n".join(lines) + "\n")
        Path(folder, "scene.xml").write_text(_SCENE.format(itu_type=itu_type, thickness=thickness))
        return load_scene(Path(folder, "scene.xml"), frequency=frequency)


def make_planar_array(
    scene: rt.Scene,
    rows: int = 1,
    columns: int = 1,
    spacing: tuple[float, float] = (0.0, 0.0),
    pattern: str = "iso",
    polarization: str = "V",
) -> rt.PlanarArray:
    """A Sionna array whose (vertical, horizontal) spacing is given in m."""
    wavelength = Snapshot(scene).wavelength
    return rt.PlanarArray(
        num_rows=rows,
        num_cols=columns,
        vertical_spacing=spacing[0] / wavelength,
        horizontal_spacing=spacing[1] / wavelength,
        pattern=pattern,
        polarization=polarization,
    )


def place_devices(
    scene: rt.Scene, tx: _Point, receivers: Sequence[_Point], facing: bool = True
) -> None:
    """Replace the scene's devices by "tx" and "rx", "rx-1", ...

    With `facing`, each receiver looks at the transmitter, and that at the first receiver.
    """
    scene.remove([*scene.transmitters, *scene.receivers])
    transmitter = rt.Transmitter("tx", list(map(float, tx)))
    points = [list(map(float, position)) for position in receivers]
    devices = [rt.Receiver(f"rx-{k}" if k else "rx", point) for k, point in enumerate(points)]
    for device, target in [(transmitter, devices[0]), *((rx, transmitter) for rx in devices)]:
        if facing and (device.position.numpy() != target.position.numpy()).any():
            device.look_at(target)
    scene.add([transmitter, *devices])


def clear_obstacles(scene: rt.Scene) -> None:
    """Remove the objects and materials that `add_obstacle` made."""
    scene.remove([name for name in scene.objects if name.startswith(_OBSTACLE)])
    scene.remove([name for name in scene.radio_materials if name.startswith(_OBSTACLE)])


def add_obstacle(
    scene: rt.Scene,
    mesh: str,
    itu_type: str,
    position: _Point,
    yaw: float,
    grounded: bool = False,
    extend: Sequence[str] = (),
) -> None:
    """Add a mesh file with its bounding box centred on `position` [m], turned by `yaw` [rad].

    If `grounded`, it is lowered until it stands on the surface below, if there is one. It is
    made of the ITU material `itu_type`, and `extend` is the `extend_materials` of `set_frequency`.
    """
    name = f"{_OBSTACLE}{len(scene.objects)}"
    material = rt.ITURadioMaterial(f"{name}-material", itu_type)
    set_frequency(scene, Snapshot(scene).frequency, extend_materials=extend)
    scene.add(material)
    # Shared vertices are what lets Sionna find a mesh's wedges.
    obstacle = rt.SceneObject(
        fname=mesh, name=name, radio_material=material, remove_duplicate_vertices=True
    )
    obstacle.orientation = [float(yaw), 0.0, 0.0]
    centre = np.array([position], float)
    [height], _ = Snapshot(scene).cast(centre, centre - [0, 0, _DEEPEST_GROUND])
    if grounded and np.isfinite(height):
        centre[0, 2] += obstacle.mi_mesh.bbox().extents().z / 2 - height
    obstacle.position = centre[0].tolist()
    scene.edit(add=obstacle)
