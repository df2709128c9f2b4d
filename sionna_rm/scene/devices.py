"""Reading devices and arrays, through the methods that Sionna's own solver calls."""

from typing import Any

import mitsuba as mi
import numpy as np
import sionna.rt as rt
from numpy.typing import ArrayLike

from ..channel.backend import download
from ..channel.budget import require_room
from ..channel.terminals import Terminals
from ..optics import checks
from ..optics.geometry import rotation_matrix
from ..optics.wavefronts import End

_POSE = ("position", "orientation", "velocity")
# Sionna's float32 leaves a coordinate this uncertain, relative to its size.
_ROUNDING = 2.4e-7


def get_antenna_array(scene: rt.Scene, end: End) -> rt.AntennaArray:
    array = getattr(scene, f"{end}_array")
    if array is None:
        raise ValueError(f"scene.{end}_array is not set. Assign it a sionna.rt.PlanarArray.")
    return array


def read_devices(scene: rt.Scene, end: End, wavelength: float) -> Terminals:
    """The scene's transmitters or receivers."""
    get_antenna_array(scene, end)
    devices = scene.transmitters if end == "tx" else scene.receivers
    if not devices:
        kind = "Transmitter" if end == "tx" else "Receiver"
        raise ValueError(f"The scene has no {kind.lower()}. Add a sionna.rt.{kind}.")
    poses = np.array([[_numbers(name, d, what) for what in _POSE] for name, d in devices.items()])
    for device, what in np.argwhere(~np.isfinite(poses).all(axis=2))[:1]:
        raise ValueError(f"The {_POSE[what]} of {[*devices][device]!r} contains NaN or infinity")
    terminals = _equipped(scene, end, wavelength, list(devices), *poses.swapaxes(0, 1))
    _require_sionnas_endpoints(scene, end, terminals)
    return terminals


def make_users(
    scene: rt.Scene,
    wavelength: float,
    positions: ArrayLike,
    orientations: ArrayLike | None,
    velocities: ArrayLike | None,
) -> Terminals:
    """Receivers from plain arrays, each with `scene.rx_array`."""
    points = _rows("positions", positions, None)
    poses = (
        np.zeros_like(points) if value is None else _rows(name, value, len(points))
        for name, value in (("orientations", orientations), ("velocities", velocities))
    )
    return _equipped(scene, "rx", wavelength, None, points, *poses)


def _numbers(name: str, device: Any, what: str) -> list[float]:
    numbers = [number for component in getattr(device, what) for number in component]
    if len(numbers) != 3:
        raise ValueError(f"The {what} of {name!r} must have shape [3], not [{len(numbers)}]")
    return numbers


def _rows(name: str, value: Any, count: int | None) -> np.ndarray:
    """[count, 3], from that or from one vector for all."""
    try:
        rows = np.array(checks.from_drjit(checks.on_host(value)), float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers of shape [n, 3]: {error}") from None
    rows = rows[None] if rows.shape == (3,) else rows
    if rows.ndim != 2 or rows.shape[1] != 3 or len(rows) not in (1, count or len(rows)):
        raise ValueError(
            f"{name} must have shape [{count or 'n'}, 3] or [3], not {list(rows.shape)}"
        )
    if not len(rows):
        raise ValueError(f"{name} is empty")
    if len(bad := np.flatnonzero(~np.isfinite(rows).all(axis=1))):
        others = f", like {len(bad) - 1:,} more" if len(bad) > 1 else ""
        raise ValueError(f"{name}[{bad[0]}] = {rows[bad[0]].tolist()} is not finite{others}")
    return np.broadcast_to(rows, (count or len(rows), 3))


def _equipped(
    scene: rt.Scene, end: End, wavelength: float, names: list[str] | None, *poses: np.ndarray
) -> Terminals:
    array = get_antenna_array(scene, end)
    count = array.array_size
    require_room(f"scene.{end}_array", count, 400, "Use fewer elements.", host_only=True)
    if overrides(array, rt.AntennaArray, "rotate"):
        turns, which = np.unique(poses[1], axis=0, return_inverse=True)
        turned = [array.rotate(scene.wavelength, mi.Point3f(turn.tolist())) for turn in turns]
        layouts = (np.array([download(x, count) for x in turned]) @ rotation_matrix(turns))[which]
    elif overrides(array, rt.AntennaArray, "positions"):
        layouts = download(mi.Point3f(array.positions(scene.wavelength)), count)[None]
    else:
        # The same product as Sionna's, in float64.
        layouts = download(array.normalized_positions, count)[None].astype(float) * wavelength
    layouts = checks.finite_array(f"scene.{end}_array", layouts, None, None, 3)
    return Terminals(
        names, poses[0], poses[1], poses[2], layouts, len(array.antenna_pattern.patterns)
    )


def overrides(item: Any, base: type, method: str) -> bool:
    return getattr(getattr(item, method), "__func__", None) is not getattr(base, method)


def _require_sionnas_endpoints(scene: rt.Scene, end: End, terminals: Terminals) -> None:
    """Refuse a subclass of Scene that puts the antennas somewhere else than its devices say."""
    method = "sources" if end == "tx" else "targets"
    if overrides(scene, rt.Scene, method):
        ours = terminals.points.reshape(-1, 3)
        theirs = getattr(scene, method)(False, True)[0].numpy().T
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, 4 * _ROUNDING, 1e-5):
            raise ValueError(
                f"This scene's own {method}() does not put the antennas where its devices and "
                f"scene.{end}_array do. Express the difference in the devices or the array."
            )
