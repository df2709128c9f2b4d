"""A validated, read-only view of a Sionna scene."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import Any, Self

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from scipy.constants import speed_of_light

from .._llvm import require_float64
from ..channel.backend import download, get_array_types, make_lanes, take, upload, upload_table
from ..channel.terminals import Links, Terminals
from ..optics import checks
from ..optics.geometry import norm
from ..optics.wavefronts import End
from .devices import get_antenna_array, read_devices
from .fingerprint import fingerprint
from .meshes import Meshes

# This far from the origin [m], float32 steps reach 2 mm and Sionna's ray offsets 10 cm.
_FARTHEST = 16384.0


def to_device(vectors: np.ndarray) -> Any:
    """Points [n, 3] as kernel inputs, so that new values compile nothing."""
    return mi.Point3f(*(upload(mi.Float, component) for component in vectors.T))


class Snapshot:
    """What tracing needs from a scene, at one moment. Nothing here changes the scene."""

    def __init__(self, scene: rt.Scene) -> None:
        if not isinstance(scene, rt.Scene):
            raise TypeError(
                f"`scene` must be an instance of Scene (sionna.rt.Scene), not {type(scene)}"
            )
        get_array_types()  # Raises if the loaded LLVM would abort.
        require_float64(mi.variant())
        self.scene = scene
        self.mi_scene = scene.mi_scene
        # The shortest decimal that float32 rounds to the stored value is what the user wrote.
        self.frequency = checks.carrier(float(str(np.float32(scene.frequency[0]))))
        self.wavelength = speed_of_light / self.frequency
        self.meshes = Meshes.of(scene)
        self._patterns: dict[End, list[Any]] = {}

    @cached_property
    def transmitters(self) -> Terminals:
        return read_devices(self.scene, "tx", self.wavelength)

    @cached_property
    def receivers(self) -> Terminals:
        return read_devices(self.scene, "rx", self.wavelength)

    @cached_property
    def links(self) -> Links:
        transmitters = self.transmitters
        return Links(self.receivers, transmitters)

    @cached_property
    def velocities(self) -> np.ndarray:
        """[m/s], [shapes, 3], in the order of the meshes."""
        owners = {id(o.mi_mesh): o for o in self.scene.objects.values()}
        found = [
            np.ravel(owners[id(shape)].velocity) if shape.has_attribute("velocity") else np.zeros(3)
            for shape in self.meshes.shapes
        ]
        return checks.finite_array("An object's velocity", found, None, 3)

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        return fingerprint(self.scene, self.meshes.shapes, self.meshes.digest, self.frequency)

    def require_unchanged(self, traced: dict[str, str], parts: Iterable[str]) -> None:
        """`traced` is a fingerprint, whose `parts` must be this scene's."""
        for what in parts:
            if (now := self.fingerprint.get(what)) != traced[what]:
                detail = f" ({traced[what]}, now {now})" if what == "frequency" else ""
                what = "materials" if what.startswith("material") else what
                raise ValueError(
                    f"This is not the scene as it was traced. What differs: its {what}{detail}. "
                    "Trace it again."
                )

    def read_velocities(self, shape: mi.UInt32) -> mi.Array3f64:
        """The velocity [m/s] of each lane's `shape`, with any gradient that it has."""
        velocity = take(
            upload_table(mi.Array3f64, self.velocities if self.meshes.shapes else np.zeros((1, 3))),
            shape,
        )
        numbers = {id(mesh): number for number, mesh in enumerate(self.meshes.shapes)}
        for thing in self.scene.objects.values():
            if dr.grad_enabled(thing.velocity):
                is_own = shape == numbers[id(thing.mi_mesh)]
                velocity = dr.select(is_own, mi.Array3f64(thing.velocity), velocity)
        return velocity

    def patterns(self, end: End) -> list[Any]:
        """Sionna's pattern functions, one for each polarisation."""
        return (
            self._patterns.get(end) or get_antenna_array(self.scene, end).antenna_pattern.patterns
        )

    def with_patterns(self, patterns: dict[End, list[Any]]) -> Self:
        """A view in which `patterns` stand in for those of the scene's arrays."""
        other = copy(self)
        other._patterns = patterns
        return other

    def cast(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first hit on each segment, [n, 3] in m: its distance [m] or inf, and its triangle."""
        if not self.meshes.shapes:
            return np.full(len(starts), np.inf), np.full(len(starts), -1)
        start, step = to_device(starts), mi.Vector3f(to_device(ends - starts))
        ray = mi.Ray3f(start, dr.normalize(step))
        ray.maxt = dr.norm(step)
        hit = self.mi_scene.ray_intersect_preliminary(ray, active=ray.maxt > 0)
        found = hit.t, dr.reinterpret_array(mi.UInt32, hit.shape), hit.prim_index
        dr.eval(found)
        distance, shapes, primitives = (values.numpy() for values in found)
        return distance.astype(float), self.meshes.numbers(shapes, primitives)

    def cut_off(self, devices: Terminals, positions: np.ndarray) -> np.ndarray:
        """For each device, how many elements a surface hides from its point in `positions`."""
        if not self.meshes.shapes or (
            not devices.radius and (positions == devices.positions).all()
        ):
            return np.zeros(len(devices), int)
        device, element = make_lanes(len(devices), devices.elements)
        start = take(upload_table(mi.Array3f64, positions), device)
        step = mi.Vector3f(devices.point(device, element) - start)
        ray = mi.Ray3f(mi.Point3f(start), dr.normalize(step))
        ray.maxt = dr.norm(step)
        hidden = mi.UInt32(self.mi_scene.ray_test(ray, active=ray.maxt > 0))
        return download(dr.block_sum(hidden, devices.elements), len(devices)).astype(int)

    def require_local_coordinates(self, positions: np.ndarray) -> None:
        """Refuse devices [n, 3] among geometry so far out that float32 cannot describe it."""
        position = positions[np.abs(positions).max(axis=1).argmin()]
        distance, corners = np.abs(position).max(), self.meshes.all_corners
        if distance <= _FARTHEST or not len(corners):
            return
        closest = np.clip(position, corners.min(axis=1), corners.max(axis=1))
        nearest = closest[norm(closest - position).argmin()]
        if np.abs(nearest).max() > _FARTHEST > norm(nearest - position):
            raise ValueError(
                f"The devices lie {distance:,.0f} m from the origin, where Sionna's float32 moves "
                f"in steps of {np.spacing(np.float32(distance)):.2g} m. If these are map "
                "coordinates, subtract a local origin from the meshes (before exporting them) and "
                "from the devices."
            )
