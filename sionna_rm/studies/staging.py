"""What jobs do with a loaded scene. Each process loads its scene once.

This module loads Sionna, so jobs reach it as `studies.staging` while they run.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float64

from ..arrays.placement import find_touching
from ..channel.terminals import Links
from ..formats.scene_files import hash_scene
from ..models import Model
from ..scene.devices import Arrays, equip, make_users, read_devices
from ..scene.editing import add_obstacle, clear_obstacles, make_planar_array, place_devices
from ..scene.loading import load_scene
from ..scene.materials import set_frequency
from ..scene.snapshot import Snapshot
from .shared.settings import Array, name_device
from .shared.world import Setup, World, hash_file

if TYPE_CHECKING:
    from sionna.rt import AntennaArray, Scene

Vectors = Float64[np.ndarray, "devices 3"]
# This process's one scene, by the state that it is in.
_scenes: dict[World, "Scene"] = {}


def open_world(world: World) -> "Scene":
    """This process's scene, brought into the state `world`. Its devices are the caller's to set."""
    if world not in _scenes:
        reusable = [scene for before, scene in _scenes.items() if before.has_scene_of(world)]
        # If a change fails half way, the scene is in no known state.
        _scenes.clear()
        scene = reusable[0] if reusable else _load(world)
        extend = world.extend_materials
        clear_obstacles(scene)
        set_frequency(scene, world.frequency, extend_materials=extend)
        for obstacle, digest, default in world.obstacles:
            _require_unchanged(obstacle.mesh, hash_file(obstacle.mesh), digest)
            pose = obstacle.position or default, np.radians(obstacle.yaw)
            grounded = obstacle.position is None
            add_obstacle(scene, obstacle.mesh, obstacle.material, *pose, grounded, extend)
        _scenes[world] = scene
    return _scenes[world]


def make_array(scene: "Scene", array: Array) -> "AntennaArray":
    """A study's `array` as Sionna's, at the scene's carrier."""
    size = array.rows, array.columns, array.spacings
    return make_planar_array(scene, *size, array.pattern, array.polarization)


def stage_link(setup: Setup, tx: Sequence[float], rx: Sequence[float], facing: bool) -> "Scene":
    """The scene with the setup's arrays at `tx` and `rx` [m], facing each other or else +x."""
    scene = open_world(setup.world)
    scene.tx_array = make_array(scene, setup.tx_array)
    scene.rx_array = make_array(scene, setup.rx_array)
    place_devices(scene, tx, [rx], facing)
    return scene


def stage_transmitters(setup: Setup, positions: Vectors, orientations: Vectors) -> "Scene":
    """The scene with no receivers, and transmitters "tx", "tx-1", ... in these poses [m, rad]."""
    first, *others = positions.tolist()
    scene = stage_link(setup, first, first, facing=False)
    make_transmitter = type(scene.transmitters["tx"])
    scene.remove([*scene.receivers])
    scene.add([make_transmitter(name_device("tx", k), at) for k, at in enumerate(others, 1)])
    for device, angles in zip(scene.transmitters.values(), orientations.tolist(), strict=True):
        device.orientation = angles
    return scene


def make_links(
    scene: "Scene", names: Sequence[str], positions: Vectors, orientations: Vectors, arrays: Arrays
) -> Links:
    """The links from the scene's transmitters to receivers in these poses [m, rad].

    `arrays` are those that transmitters and the receivers `names` have of their own.
    """
    wavelength = Snapshot(scene).wavelength
    users = replace(make_users(scene, wavelength, positions, orientations, None), names=names)
    transmitters = read_devices(scene, "tx", wavelength, arrays)
    return Links(equip(scene, "rx", wavelength, users, arrays), transmitters)


def locate_tx_elements(
    scene: "Scene", arrays: Arrays
) -> Float64[np.ndarray, "transmitters elements 3"]:
    """Where the elements of the scene's transmitters now are [m]; NaN after an array's last."""
    return read_devices(scene, "tx", Snapshot(scene).wavelength, arrays).own_points


def find_misplaced(scene: "Scene", links: Links, model: Model) -> Bool[np.ndarray, "rx tx"]:
    """Which links `model` cannot serve.

    No model serves arrays that touch. A receive array that crosses a surface needs a model that
    solves each pair.
    """
    is_cut = Snapshot(scene).cut_off(links.rx, links.rx.positions) > 0
    is_touching = find_touching(links).reshape(len(links.rx), -1)
    return is_touching if model.solves_each_pair else is_touching | is_cut[:, None]


def _load(world: World) -> "Scene":
    _require_unchanged(world.scene, hash_scene(Path(world.scene)), world.digest)
    materials = {
        name: choice if isinstance(choice, str) else choice.model_dump(exclude_none=True)
        for name, choice in world.materials
    }
    extend = world.extend_materials
    return load_scene(
        world.scene, frequency=world.frequency, extend_materials=extend, materials=materials
    )


def _require_unchanged(path: str, digest: str, expected: str) -> None:
    if digest != expected:
        raise ValueError(f"{path} is not the file that the study started with")
