"""Carrying a field through a path's interactions, by the formulas of the scene's materials."""

import inspect
from dataclasses import dataclass
from types import MethodType, SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from scipy.constants import epsilon_0
from sionna.rt.constants import NO_JONES_MATRIX
from sionna.rt.utils import spectrum_to_matrix_4f

from ...channel.backend import look_up, take, upload_table
from ...channel.images import Unfolded, break_ties
from ...optics.steps import Interaction
from ...scene.fingerprint import inherits, is_stock
from ...scene.snapshot import Snapshot
from ..context import Context
from ..options import Options
from .utd import EdgeRay, Slab, compute_diffraction_matrix

# What `RadioMaterial.eval` reads.
_PARAMETERS = ("_eta_r", "_sigma", "_d", "_s")
_SIONNAS_EDGE = "_diffraction_matrix"
_cache: WeakKeyDictionary[Snapshot, "_Materials"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Incidence:
    """Each lane's interaction with the scene. Vectors are float32."""

    kind: Any
    triangle: Any
    point: Any  # m
    normal: Any  # At an edge, that of its first face.
    incoming: Any
    outgoing: Any


def _utd_matrix(material: Any, edge: EdgeRay, *arguments: Any) -> Any:
    """Our coefficient, from the arguments of `RadioMaterial._diffraction_matrix`."""
    to_world, incoming, outgoing, _, permittivity, wavenumber = arguments
    slab = Slab(permittivity, material._d, material._s, wavenumber)
    return compute_diffraction_matrix(edge, slab, to_world @ incoming, to_world @ outgoing)


class _Mixture:
    """Sionna's `RadioMaterial` with parameters that differ from lane to lane.

    Sionna records its formulas once for every material that exists; this records them once.
    """

    def __init__(
        self, context: Context, parameters: dict[str, Any], edge: EdgeRay | None, diffracts: Any
    ) -> None:
        vars(self).update(parameters)
        self.scene = SimpleNamespace()
        for name in ("angular_frequency", "wavelength", "wavenumber"):
            value = getattr(context.snapshot.scene, name)
            value = value if dr.grad_enabled(value) else dr.opaque(mi.Float, value[0])
            setattr(self.scene, name, value)
        self._edge = edge if context.options.uses_utd else None
        self._diffracts = diffracts

    def __getattr__(self, name: str) -> Any:
        return getattr(rt.RadioMaterial, name).__get__(self)

    def _diffuse_reflection_matrix(self, *arguments: Any) -> Any:
        return arguments[-1]

    def _diffraction_matrix(self, *arguments: Any) -> Any:
        def matrix() -> Any:
            if self._edge is None:
                return self.__getattr__("_diffraction_matrix")(*arguments)
            return _utd_matrix(self, self._edge, *arguments)

        # It costs several reflections, so lanes without an edge skip it.
        mode = "scalar" if self._diffracts is True else "symbolic"
        return dr.if_stmt((), self._diffracts, matrix, lambda: mi.Matrix4f(0.0), mode=mode)


def _with_utd(material: Any, edge: EdgeRay) -> Any:
    """A stand-in for a user's material, whose methods find our coefficient in place of Sionna's.

    The material stays untouched, since Sionna's own solver may be using it.
    """

    class StandIn:
        # This is what `super()` and `isinstance` go by.
        __class__ = type(material)

        def __getattr__(self, name: str) -> Any:
            member = getattr(material, name)
            if inspect.ismethod(member) and member.__self__ is material:
                return MethodType(member.__func__, self)
            return member

        def __setattr__(self, name: str, value: Any) -> None:
            setattr(material, name, value)

        def _diffraction_matrix(self, *arguments: Any) -> Any:
            return _utd_matrix(material, edge, *arguments)

    return StandIn()


@dataclass(frozen=True)
class _Materials:
    """A scene's materials, read once for each call."""

    objects: list[Any]
    of_shape: np.ndarray  # Each shape's number among them.
    stock: list[bool]  # Which follow Sionna's formulas.
    parameters: dict[str, np.ndarray]

    @classmethod
    def of(cls, snapshot: Snapshot) -> "_Materials":
        if snapshot not in _cache:
            owned = [shape.bsdf() for shape in snapshot.meshes.shapes]
            objects = list({id(material): material for material in owned}.values())
            numbers = {id(material): number for number, material in enumerate(objects)}
            stock = [is_stock(material) for material in objects]
            both = list(zip(objects, stock, strict=True))
            parameters = {
                name: np.array([getattr(m, name)[0] if ok else 1.0 for m, ok in both])
                for name in _PARAMETERS
            }
            of_shape = np.array([numbers[id(material)] for material in owned], int)
            _cache[snapshot] = cls(objects, of_shape, stock, parameters)
        return _cache[snapshot]

    def read(self, name: str, material: Any) -> Any:
        """One parameter of each lane's `material`, with any gradient that it has."""
        values = take(upload_table(mi.Float, self.parameters[name]), material)
        for number in np.flatnonzero(self.stock).tolist():
            if dr.grad_enabled(live := getattr(self.objects[number], name)):
                values = dr.select(material == number, live, values)
        return values


def bound_transmittance(context: Context) -> np.ndarray:
    """For each shape, a bound on the share of the power that passes through it at any angle."""
    snapshot, materials = context.snapshot, _Materials.of(context.snapshot)
    values = materials.parameters
    eta = values["_eta_r"] - 1j * values["_sigma"] / (2 * np.pi * snapshot.frequency * epsilon_0)
    # A slab passes (1 − r²)·e / (1 − r²·e²) with |r| ≤ 1, and |e| is largest head on.
    nepers = -2 * np.pi * values["_d"] / snapshot.wavelength * np.sqrt(eta).imag
    bound = np.minimum(np.sinh(np.clip(nepers, 0.1, 40)) ** -2, 1)
    return np.where(materials.stock, bound, 1.0)[materials.of_shape]


def interact(context: Context, path: Unfolded, ways: list[Any], fields: list[Any]) -> list[Any]:
    """Carry `fields` through every step of each lane's path, whose segments run along `ways`."""
    steps = path.steps
    count = sum(dr.select(step.exists, mi.UInt32(1), 0) for step in steps)
    normals = [mi.Normal3f(step.normal) for step in steps]
    edge = None
    if path.surfaces.wedge is not None:
        edge = _edge_ray(context, path, count)
        face = mi.Normal3f(edge.first_normal)
        normals = [dr.select(s.is_edge, face, n) for s, n in zip(steps, normals, strict=True)]
    columns = [
        [step.kind for step in steps],
        [step.triangle for step in steps],
        [mi.Point3f(vertex) for vertex in path.vertices],
        normals,
        ways[:-1],
        ways[1:],
    ]

    def pick(values: list[Any], depth: Any) -> Any:
        chosen = type(values[0])(0)
        for k, value in enumerate(values):
            chosen = dr.select(depth == k, value, chosen)
        return chosen

    def step(depth: Any, fields: list[Any]) -> tuple[Any, list[Any]]:
        meeting = Incidence(*(pick(column, depth) for column in columns))
        at_edge = meeting.kind == int(Interaction.DIFFRACTION)
        return depth + 1, scatter(context, meeting, edge, fields, at_edge)

    if context.is_differentiating:
        # Gradients cannot flow backwards through a loop inside a kernel.
        for k, own in enumerate(steps):
            carried = scatter(
                context, Incidence(*(column[k] for column in columns)), edge, fields, True
            )
            fields = [dr.select(own.exists, a, b) for a, b in zip(carried, fields, strict=True)]
        return fields
    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        start = count * 0, fields
        return dr.while_loop(start, lambda depth, _: depth < count, step, mode="symbolic")[1]


def transmits(options: Options, free: Any, interactions: Any) -> Any:
    """`EdgeRay.transmits`, for a diffracted path of so many `interactions`."""
    # The path through a wedge has one more, since two faces stand in for the edge.
    fits = free | (interactions < dr.opaque(mi.UInt32, options.max_depth))
    return fits & dr.opaque(mi.Bool, options.refraction)


def _edge_ray(context: Context, path: Unfolded, interactions: Any) -> EdgeRay:
    wedge = path.wedge
    source, target = path.mirror_to_edge(*break_ties(path.source, path.target))
    return EdgeRay(
        wedge.direction,
        wedge.first_normal,
        wedge.second_normal,
        wedge.free,
        to_source=source - wedge.origin,
        to_target=target - wedge.origin,
        before=mi.Float(path.legs[0]),
        after=mi.Float(path.legs[1]),
        transmits=transmits(context.options, wedge.free, interactions),
    )


def scatter(
    context: Context, meeting: Incidence, edge: EdgeRay | None, fields: list[Any], at_edge: Any
) -> list[Any]:
    """`fields` after one interaction, which is presented to its material as Sionna does.

    `at_edge` masks the lanes in which `edge` holds, or is True for all.
    """
    materials = _Materials.of(context.snapshot)
    request = mi.BSDFContext(
        mi.TransportMode.Importance, 0, int(Interaction.DIFFRACTION) * (edge is not None)
    )
    hit = _surface_interaction(meeting, edge)
    material = look_up(materials.of_shape, take(context.geometry.owner, meeting.triangle))
    parameters = {name: materials.read(name, material) for name in _PARAMETERS}
    mixture = _Mixture(context, parameters, edge, at_edge)
    matrix = spectrum_to_matrix_4f(mixture.eval(request, hit, meeting.outgoing))
    carried = [matrix @ field for field in fields]
    # Diffuse steps come here only for their gradients, which need each material's own pattern.
    is_diffuse = context.is_differentiating and context.options.diffuse_reflection
    customs = np.flatnonzero(np.logical_not(materials.stock) | is_diffuse).tolist()
    if customs:
        hit.p = meeting.point
        hit.t = 1.0
        hit.shape, hit.prim_index = context.snapshot.meshes.located(meeting.triangle)
    for number in customs:
        custom = materials.objects[number]
        if edge is not None and context.options.uses_utd and inherits(custom, _SIONNAS_EDGE):
            custom = _with_utd(custom, edge)
        own = material == number
        theirs = _custom(custom, request, hit, meeting.outgoing, fields, own)
        carried = [dr.select(own, a, b) for a, b in zip(theirs, carried, strict=True)]
    return [mi.Vector4f(field) for field in carried]


def _surface_interaction(meeting: Incidence, edge: EdgeRay | None) -> Any:
    """Sionna passes an edge and the kind of interaction in fields that Mitsuba has to spare."""
    hit = dr.zeros(mi.SurfaceInteraction3f, dr.width(meeting))
    hit.n = hit.sh_frame.n = meeting.normal * dr.sign(-dr.dot(meeting.normal, meeting.incoming))
    hit.initialize_sh_frame()
    hit.wi = hit.to_local(meeting.incoming)
    hit.dp_du.z = dr.reinterpret_array(mi.Float, meeting.kind)
    if edge is not None:
        hit.dn_du = hit.to_local(mi.Vector3f(edge.direction))
        hit.dn_dv = hit.to_local(mi.Vector3f(edge.second_normal))
        hit.dp_du.x = edge.after
        hit.dp_du.y = edge.before
    return hit


def _custom(
    material: Any, request: Any, hit: Any, outgoing: Any, fields: list[Any], active: Any
) -> list[Any]:
    """A user's material. Sionna has no path for an interaction that its `sample` never picks."""
    kind, offered = dr.reinterpret_array(mi.UInt32, hit.dp_du.z), mi.Bool(False)
    choosing = mi.BSDFContext(mi.TransportMode.Importance, 0, request.component | NO_JONES_MATRIX)
    for draw in (1e-4, 0.5, 1 - 1e-4):
        sample, _ = material.sample(
            choosing, mi.SurfaceInteraction3f(hit), mi.Float(draw), mi.Point2f(0.5), active
        )
        offered |= sample.sampled_component == kind
    carried = []
    for field in fields:
        hit.duv_dx, hit.duv_dy = mi.Vector2f(field.x, field.y), mi.Vector2f(field.z, field.w)
        matrix = spectrum_to_matrix_4f(mi.Spectrum(material.eval(request, hit, outgoing, active)))
        carried.append(dr.select(offered, matrix @ field, 0.0))
    return carried
