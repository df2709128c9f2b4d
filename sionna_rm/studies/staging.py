"""What jobs do with a loaded scene. Each process loads its scene once.

This module loads Sionna, so jobs reach it as `studies.staging` while they run.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..channel.channel import Channel
from ..channel.pairs import pick_pairs
from ..channel.terminals import Links
from ..formats.scene_files import scene_digest
from ..models import Model, make_model, make_options
from ..routes.context import Context
from ..routes.placement import find_touching
from ..routes.reference.pairs import trace_pairs
from ..scene.devices import make_users
from ..scene.editing import add_obstacle, clear_obstacles, place_devices, planar_array
from ..scene.loading import load_scene
from ..scene.materials import set_frequency
from ..scene.snapshot import Snapshot
from .shared.settings import Array
from .shared.world import World, file_digest

if TYPE_CHECKING:
    from sionna.rt import Scene


def open_world(world: World) -> "Scene":
    """This process's scene, brought into the state `world`. Its devices are the caller's to set."""
    state = _loaded(world.scene, world.digest, world.materials, world.extend_materials)
    if state.get("world") != world:
        state["world"] = None
        if "scene" not in state:
            state["scene"] = _load(world)
        scene, extend = state["scene"], world.extend_materials
        clear_obstacles(scene)
        set_frequency(scene, world.frequency, extend_materials=extend)
        for obstacle, digest, default in world.obstacles:
            _require_unchanged(obstacle.mesh, file_digest(obstacle.mesh), digest)
            pose = obstacle.position or default, np.radians(obstacle.yaw)
            grounded = obstacle.position is None
            add_obstacle(scene, obstacle.mesh, obstacle.material, *pose, grounded, extend)
        state["world"] = world
    return state["scene"]


def stage(
    world: World,
    tx: Sequence[float],
    receivers: Any,
    arrays: tuple[Array, Array],
    facing: bool = True,
) -> "Scene":
    """The scene with these devices and (tx, rx) arrays."""
    scene = open_world(world)
    scene.tx_array, scene.rx_array = (
        planar_array(scene, a.rows, a.columns, a.spacings, a.pattern, a.polarization)
        for a in arrays
    )
    place_devices(scene, tx, receivers, facing)
    return scene


def stage_transmitters(world: World, poses: np.ndarray, arrays: tuple[Array, Array]) -> "Scene":
    """The scene with "tx", "tx-1", ... at `poses` [n, (position, orientation), 3] in m and rad."""
    scene = stage(world, poses[0, 0], poses[:1, 0], arrays, facing=False)
    first = scene.transmitters["tx"]
    scene.remove([*scene.receivers])
    scene.add([type(first)(f"tx-{i}", poses[i, 0].tolist()) for i in range(1, len(poses))])
    _turn(scene.transmitters.values(), poses[:, 1])
    return scene


def add_receivers(scene: "Scene", positions: np.ndarray, orientations: np.ndarray) -> None:
    """Give a scene of `stage_transmitters` "rx", "rx-1", ... in poses [n, 3], in m and rad."""
    transmitters = [*scene.transmitters.values()]
    place_devices(scene, (0, 0, 0), positions.tolist(), facing=False)
    scene.remove("tx")
    scene.add(transmitters)
    _turn(scene.receivers.values(), orientations)


def links(scene: "Scene") -> Links:
    """The devices of a staged scene."""
    return Snapshot(scene).links


def links_to(scene: "Scene", positions: np.ndarray, orientations: np.ndarray) -> Links:
    """The links from the scene's transmitters to its `rx_array` in poses [n, 3], in m and rad."""
    snapshot = Snapshot(scene)
    receivers = make_users(scene, snapshot.wavelength, positions, orientations, None)
    return Links(receivers, snapshot.transmitters)


def misplaced(scene: "Scene", links: Links, model: Model) -> np.ndarray:
    """Which links `model` cannot serve where their receivers stand, [receivers, transmitters]."""
    cut = Snapshot(scene).cut_off(links.rx, links.rx.positions) > 0
    return find_touching(links).reshape(len(links.rx), -1) | (
        cut[:, None] & (not model.solves_each_pair)
    )


def pair_tracer(
    scene: "Scene", offsets: np.ndarray, **options: Any
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that traces element pairs [n, (rx, tx)] of a staged link, each on its own.

    It returns [n, rx polarisations, tx polarisations, frequencies].
    """
    settings = make_options(make_model("exhaustive"), **options)

    def respond(pairs: np.ndarray) -> np.ndarray:
        (rows, row), (columns, column) = (np.unique(end, return_inverse=True) for end in pairs.T)
        pairs = np.column_stack([row, column])
        with Context(scene, settings) as context:
            whole = context.snapshot.links
            used = Links(whole.rx.with_elements(rows), whole.tx.with_elements(columns))
            parts = trace_pairs(context, used, 0, pairs)
        channel = Channel("exhaustive", context.snapshot.frequency, used, parts)
        h = channel.cfr(offsets, normalize_delays=False, out_type="numpy")
        return pick_pairs(h[0, :, 0, :, 0], used.size, pairs)

    return respond


def _turn(devices: Iterable[Any], orientations: np.ndarray) -> None:
    for device, angles in zip(devices, orientations.tolist(), strict=True):
        device.orientation = angles


def _load(world: World) -> "Scene":
    _require_unchanged(world.scene, scene_digest(Path(world.scene)), world.digest)
    materials = {
        name: choice if isinstance(choice, str) else choice.model_dump(exclude_none=True)
        for name, choice in world.materials
    }
    extend = world.extend_materials
    return load_scene(
        world.scene, frequency=world.frequency, extend_materials=extend, materials=materials
    )


@lru_cache(maxsize=1)
def _loaded(*_: object) -> dict[str, Any]:
    return {}


def _require_unchanged(path: str, found: str, expected: str) -> None:
    if found != expected:
        raise ValueError(f"{path} is not the file that the study started with")
