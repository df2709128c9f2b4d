"""A validated, read-only view of a Sionna scene."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import NoReturn, Self

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float, Float64, Int
from scipy.constants import speed_of_light

from .._llvm import require_float64
from .._sionna import require_fitting_sionna
from ..channel.terminals import Links, Terminals
from ..geometry.images import Backing
from ..geometry.mending.meshes import MendedMeshes
from ..geometry.meshes import NO_TRIANGLE, DrawnMeshes, Meshes, get_name, read_velocity
from ..kernels.backend import download, get_array_types, make_lanes, take, upload, upload_table
from ..optics import checks
from ..optics.geometry import norm
from ..optics.wavefronts import End
from . import fingerprint
from .devices import Arrays, check_arrays, get_antenna_array, read_devices
from .fingerprint import RESPONSES, Fingerprint
from .material_table import MaterialTable
from .patterns import Pattern

# This far from the origin [m], float32 steps reach 2 mm and Sionna's ray offsets 10 cm.
_FARTHEST = 16384.0


def to_device(vectors: Float[np.ndarray, "points 3"]) -> mi.Point3f:
    """Points as kernel inputs, so that new values compile nothing."""
    return mi.Point3f(*(upload(mi.Float, component) for component in vectors.T))


class Snapshot:
    """What tracing needs from a scene, at one moment. Nothing here changes the scene."""

    def __init__(self, scene: rt.Scene, arrays: Arrays | None = None, mends: bool = False) -> None:
        """`arrays` are those that devices have of their own. `mends` chooses the `meshes`."""
        if not isinstance(scene, rt.Scene):
            raise TypeError(
                f"`scene` must be an instance of Scene (sionna.rt.Scene), not {type(scene)}"
            )
        require_fitting_sionna()
        get_array_types()  # Raises if the loaded LLVM would abort.
        require_float64(mi.variant())
        self.arrays = arrays or {}
        check_arrays(scene, self.arrays)
        self.scene = scene
        # The shortest decimal that float32 rounds to the stored value is what the user wrote.
        self.frequency = checks.as_carrier(float(str(np.float32(scene.frequency[0]))))
        self.wavelength = speed_of_light / self.frequency
        self.drawn = DrawnMeshes.from_scene(scene)
        self._patterns: dict[End, list[Pattern]] = {}
        self.mends = mends

    @property
    def meshes(self) -> Meshes:
        """The surfaces that paths meet: those `drawn`, or the `mended` ones."""
        return self.mended if self.mends else self.drawn

    @property
    def mi_scene(self) -> mi.Scene:
        """The same for Mitsuba's rays."""
        return self.mended.mi_scene if self.mends else self.scene.mi_scene

    @cached_property
    def mended(self) -> MendedMeshes:
        return MendedMeshes.from_scene(self.scene, self.materials.kinds, self.wavelength)

    @property
    def surfaces(self) -> str | None:
        """The digest of the mended `meshes`, or None if they are as drawn."""
        return self.mended.digest if self.mends else None

    @property
    def backing(self) -> Backing | None:
        """The walls of `meshes` that have two faces. Users' own materials have none."""
        materials = self.materials
        thickness = np.where(materials.stock, materials.parameters["_d"], 0)[materials.of_shape]
        return self.meshes.read_backing(self.scene.mi_scene, materials.kinds, thickness)

    @cached_property
    def transmitters(self) -> Terminals:
        return read_devices(self.scene, "tx", self.wavelength, self.arrays)

    @cached_property
    def receivers(self) -> Terminals:
        return read_devices(self.scene, "rx", self.wavelength, self.arrays)

    @cached_property
    def links(self) -> Links:
        return Links(tx=self.transmitters, rx=self.receivers)

    @cached_property
    def velocities(self) -> Float64[np.ndarray, "shapes 3"]:
        """[m/s], in the order of the meshes."""
        velocities = np.zeros((len(self.drawn.shapes), 3))
        for number, mesh in enumerate(self.drawn.shapes):
            if (own := read_velocity(mesh)) is not None:
                name = f"The velocity of the object {get_name(mesh)!r}"
                velocities[number] = checks.as_finite(name, np.ravel(own), 3)
        return velocities

    @cached_property
    def materials(self) -> MaterialTable:
        return MaterialTable.from_shapes(self.drawn.shapes)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint.take_fingerprint(self.drawn, self.velocities, self.frequency)

    def record(self, with_edges: bool) -> Fingerprint:
        """The fingerprint for a trace to keep, with the responses of users' own materials."""
        kept = {part: value for part, value in self.fingerprint.items() if part != "materials"}
        return kept | {RESPONSES: fingerprint.record_responses(self.drawn, with_edges)}

    def find_change(self, traced: Fingerprint, parts: Iterable[str], with_edges: bool) -> str:
        """In words, the first of the `parts` of `traced` that differs here. Empty if none does."""
        for part in parts:
            if part == RESPONSES:
                is_same = fingerprint.responds_as_recorded(traced[part], self.drawn, with_edges)
            else:
                is_same = self.fingerprint.get(part, traced[part]) == traced[part]
            if not is_same and part == "frequency":
                return f"frequency ({traced[part]}, now {self.fingerprint[part]})"
            if not is_same:
                return "materials" if "material" in part else part
        return ""

    def cannot_compare(self, traced: Fingerprint) -> bool:
        """Whether users' own materials are in `traced` by their code, as in format version 2."""
        is_old = "material parameters" in traced
        return is_old and bool(fingerprint.list_custom_materials(self.drawn))

    def require_unchanged(
        self, traced: Fingerprint, parts: Iterable[str], with_edges: bool = False
    ) -> None:
        """Raise if `find_change` finds one."""
        if change := self.find_change(traced, parts, with_edges):
            self.refuse(change)

    def read_velocities(self, shape: mi.UInt32) -> mi.Array3f64:
        """The velocity [m/s] of each lane's `shape`, with any gradient that it has."""
        velocities = self.velocities if self.drawn.shapes else np.zeros((1, 3))
        velocity = take(upload_table(mi.Array3f64, velocities), shape)
        for number, mesh in enumerate(self.drawn.shapes):
            if dr.grad_enabled(own := read_velocity(mesh)):
                velocity = dr.select(shape == number, mi.Array3f64(own), velocity)
        return velocity

    def patterns(self, end: End) -> list[Pattern]:
        """Sionna's pattern functions, one for each polarisation."""
        if end in self._patterns:
            return self._patterns[end]
        return get_antenna_array(self.scene, end).antenna_pattern.patterns

    def with_patterns(self, patterns: dict[End, list[Pattern]]) -> Self:
        """A view in which `patterns` stand in for those of the scene's arrays."""
        other = copy(self)
        other._patterns = self._patterns | patterns
        return other

    def without_scene(self) -> Self:
        """A view that has the meshes and the materials, and nothing else."""
        kept = {"materials": self.materials, **({"mended": self.mended} if self.mends else {})}
        other = self.with_patterns({})
        vars(other).update(kept, scene=None)
        return other

    def cast(
        self, starts: Float[np.ndarray, "rays 3"], ends: Float[np.ndarray, "rays 3"]
    ) -> tuple[Float64[np.ndarray, " rays"], Int[np.ndarray, " rays"]]:
        """The first hit between each start and end [m]: its distance [m] or inf, and triangle."""
        if not self.drawn.shapes:
            return np.full(len(starts), np.inf), np.full(len(starts), NO_TRIANGLE)
        ray = _make_segment(to_device(starts), mi.Vector3f(to_device(ends - starts)))
        hit = self.scene.mi_scene.ray_intersect_preliminary(ray, active=ray.maxt > 0)
        shape = dr.reinterpret_array(mi.UInt32, hit.shape)
        dr.eval(hit.t, shape, hit.prim_index)
        triangle = self.drawn.number_triangles(shape.numpy(), hit.prim_index.numpy())
        return hit.t.numpy().astype(float), triangle

    def cut_off(
        self, devices: Terminals, positions: Float64[np.ndarray, "devices 3"]
    ) -> Int[np.ndarray, " devices"]:
        """For each device, how many elements a surface hides from its point in `positions` [m]."""
        is_at_point = not devices.radius and (positions == devices.positions).all()
        if is_at_point or not self.drawn.shapes:
            return np.zeros(len(devices), int)
        device, element = make_lanes(len(devices), devices.elements)
        start = take(upload_table(mi.Array3f64, positions), device)
        step = devices.locate_element(device, element) - start
        ray = _make_segment(mi.Point3f(start), mi.Vector3f(step))
        hidden = mi.UInt32(self.scene.mi_scene.ray_test(ray, active=ray.maxt > 0))
        return download(dr.block_sum(hidden, devices.elements), len(devices)).astype(int)

    def require_local_coordinates(self, positions: Float64[np.ndarray, "devices 3"]) -> None:
        """Refuse devices [m] among geometry so far out that float32 cannot describe it."""
        position = positions[np.abs(positions).max(axis=1).argmin()]
        distance = np.abs(position).max()
        corners = self.drawn.all_corners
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

    @staticmethod
    def refuse(change: str) -> NoReturn:
        raise ValueError(
            f"This is not the scene as it was traced. What differs: its {change}. Trace it again."
        )


def _make_segment(start: mi.Point3f, step: mi.Vector3f) -> mi.Ray3f:
    ray = mi.Ray3f(start, dr.normalize(step))
    ray.maxt = dr.norm(step)
    return ray
