"""Reading devices and arrays, through the methods that Sionna's own solver calls."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float, Float64
from numpy.typing import ArrayLike

from ..channel.terminals import Numbers, Terminals
from ..kernels.backend import download
from ..kernels.budget import require_room
from ..optics import checks
from ..optics.geometry import FLOAT32_ROUNDING, rotation_matrix
from ..optics.wavefronts import End
from .patterns import PatternNames

_Vectors = Float64[np.ndarray, "devices 3"]

Arrays = Mapping[str, rt.AntennaArray]  # By device's name.

_ENDPOINTS = {"tx": "sources", "rx": "targets"}
_POSE = ("position", "orientation", "velocity")


def get_antenna_array(
    scene: rt.Scene, end: End, own: rt.AntennaArray | None = None
) -> rt.AntennaArray:
    """A device's `own` array, or else `scene.tx_array` or `scene.rx_array`, which must be set."""
    array = getattr(scene, f"{end}_array") if own is None else own
    if array is None:
        raise ValueError(f"scene.{end}_array is not set. Assign it a sionna.rt.PlanarArray.")
    return array


def check_arrays(scene: rt.Scene, arrays: Arrays) -> None:
    """Raise unless the option `arrays` gives antenna arrays to devices of the scene.

    None of them may be empty, nor may the scene's own.
    """
    names = [*scene.transmitters, *scene.receivers]
    if unknown := [name for name in arrays if name not in names]:
        raise ValueError(f"arrays names {unknown}, but the scene's devices are {names}")
    for name, array in arrays.items():
        if not isinstance(array, rt.AntennaArray):
            kind = type(array).__name__
            raise TypeError(f"arrays[{name!r}] must be a sionna.rt.AntennaArray, not {kind}")
        if not array.array_size:
            raise ValueError(f"arrays[{name!r}] has no elements")
    for name in ("tx_array", "rx_array"):
        if (shared := getattr(scene, name)) is not None and not shared.array_size:
            raise ValueError(f"scene.{name} has no elements")


def group_by_array(
    devices: Terminals, arrays: Arrays
) -> list[tuple[rt.AntennaArray | None, Numbers]]:
    """Each array that the `devices` carry, and their numbers. None stands for the scene's."""
    if not arrays or devices.names is None:
        return [(None, np.arange(len(devices)))]
    groups: dict[Hashable, tuple[rt.AntennaArray | None, list[int]]] = {}
    name_pattern = PatternNames()
    for number, name in enumerate(devices.names):
        array = arrays.get(name)
        groups.setdefault(_describe(array, name_pattern), (array, []))[1].append(number)
    return [(array, np.array(numbers)) for array, numbers in groups.values()]


def read_devices(scene: rt.Scene, end: End, wavelength: float, arrays: Arrays) -> Terminals:
    """The scene's transmitters or receivers, with their arrays at `wavelength` [m]."""
    devices = scene.transmitters if end == "tx" else scene.receivers
    if not devices:
        get_antenna_array(scene, end)
        kind = "Transmitter" if end == "tx" else "Receiver"
        raise ValueError(f"The scene has no {kind.lower()}. Add a sionna.rt.{kind}.")
    names = list(devices)
    poses = np.array([[_read_vector(name, devices[name], key) for key in _POSE] for name in names])
    for device, part in np.argwhere(~np.isfinite(poses).all(axis=2))[:1]:
        raise ValueError(f"The {_POSE[part]} of {names[device]!r} contains NaN or infinity")
    positions, orientations, velocities = poses.swapaxes(0, 1)
    bare = Terminals(names, positions, orientations, velocities, np.zeros((1, 1, 3)), 1)
    if _is_overridden(scene, rt.Scene, _ENDPOINTS[end]):
        _require_sionnas_endpoints(scene, end, equip(scene, end, wavelength, bare, {}))
    return equip(scene, end, wavelength, bare, arrays)


def make_users(
    scene: rt.Scene,
    wavelength: float,
    positions: ArrayLike,
    orientations: ArrayLike | None,
    velocities: ArrayLike | None,
) -> Terminals:
    """Receivers with `scene.rx_array`, from plain arrays that are as in `Survey.channel`."""
    points = _check_vectors("positions", positions, None)
    angles, speeds = (
        np.zeros_like(points) if value is None else _check_vectors(name, value, len(points))
        for name, value in (("orientations", orientations), ("velocities", velocities))
    )
    bare = Terminals(None, points, angles, speeds, np.zeros((1, 1, 3)), 1)
    return equip(scene, "rx", wavelength, bare, {})


def equip(
    scene: rt.Scene, end: End, wavelength: float, devices: Terminals, arrays: Arrays
) -> Terminals:
    """The `devices` with their own `arrays`, or else with the scene's."""
    groups = []
    places = []
    for own, numbers in group_by_array(devices, arrays):
        array = get_antenna_array(scene, end, own)
        label = f"scene.{end}_array" if own is None else f"The array of {devices.label(numbers[0])}"
        group = devices[numbers]
        layouts = _read_layouts(scene, array, label, wavelength, group.orientations)
        polarisations = len(array.antenna_pattern.patterns)
        groups.append(replace(group, layouts=layouts, polarisations=polarisations))
        places.append(numbers)
    return Terminals.join(groups, places)


def _describe(array: rt.AntennaArray | None, name_pattern: PatternNames) -> Hashable:
    """What only equal arrays share, so that fifty which were made in a loop are solved as one."""
    if array is None or type(array) not in (rt.PlanarArray, rt.AntennaArray):
        return id(array)
    if dr.grad_enabled(array.normalized_positions):
        return id(array)
    patterns = map(name_pattern, array.antenna_pattern.patterns)
    return *patterns, array.normalized_positions.numpy().tobytes()


def _read_vector(name: str, device: rt.RadioDevice, attribute: str) -> list[float]:
    numbers = [number for component in getattr(device, attribute) for number in component]
    if len(numbers) != 3:
        raise ValueError(f"The {attribute} of {name!r} must have shape [3], not [{len(numbers)}]")
    return numbers


def _check_vectors(name: str, value: ArrayLike, count: int | None) -> _Vectors:
    """`count` finite vectors, or any number if that is None. One vector stands for all."""
    try:
        rows = np.array(checks.from_drjit(checks.to_host(value)), float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers of shape [n, 3]: {error}") from None
    rows = rows[None] if rows.shape == (3,) else rows
    if rows.ndim != 2 or rows.shape[1] != 3 or len(rows) not in (1, count or len(rows)):
        raise ValueError(f"{name} must have shape [{count or 'n'}, 3] or [3], not {[*rows.shape]}")
    if not len(rows):
        raise ValueError(f"{name} is empty")
    bad = np.flatnonzero(~np.isfinite(rows).all(axis=1))
    if len(bad):
        others = f", like {len(bad) - 1:,} more" if len(bad) > 1 else ""
        raise ValueError(f"{name}[{bad[0]}] = {rows[bad[0]].tolist()} is not finite{others}")
    return np.broadcast_to(rows, (count or len(rows), 3))


def _read_layouts(
    scene: rt.Scene, array: rt.AntennaArray, label: str, wavelength: float, orientations: _Vectors
) -> Float[np.ndarray, "#devices elements 3"]:
    """The elements [m] in a device's own frame: once for all, unless turning deforms the array."""
    count = array.array_size
    # A rough allowance in bytes for an element's position in its several frames.
    require_room(label, count, 400, "Use fewer elements.", host_only=True)
    if _is_overridden(array, rt.AntennaArray, "rotate"):
        angles, which = np.unique(orientations, axis=0, return_inverse=True)
        turned = [array.rotate(scene.wavelength, mi.Point3f(each)) for each in angles.tolist()]
        in_scene = np.array([download(points, count) for points in turned])
        layouts = (in_scene @ rotation_matrix(angles))[which]
    elif _is_overridden(array, rt.AntennaArray, "positions"):
        layouts = download(mi.Point3f(array.positions(scene.wavelength)), count)[None]
    else:
        # The same product as Sionna's, in float64.
        layouts = download(array.normalized_positions, count)[None].astype(float) * wavelength
    return checks.as_finite(label, layouts, None, None, 3)


def _is_overridden(item: object, base: type, method: str) -> bool:
    return getattr(getattr(item, method), "__func__", None) is not getattr(base, method)


def _require_sionnas_endpoints(scene: rt.Scene, end: End, terminals: Terminals) -> None:
    """Refuse a subclass of Scene that puts the antennas somewhere else than its devices say."""
    ours = terminals.points.reshape(-1, 3)
    theirs = getattr(scene, _ENDPOINTS[end])(False, True)[0].numpy().T
    if theirs.shape != ours.shape or not np.allclose(theirs, ours, 4 * FLOAT32_ROUNDING, 1e-5):
        raise ValueError(
            f"This scene's own {_ENDPOINTS[end]}() does not put the antennas where its devices and "
            f"scene.{end}_array do. Express the difference in the devices or the array."
        )
