"""Carrying a field through a path's interactions, by the formulas of the scene's materials."""

import inspect
from dataclasses import dataclass
from functools import partial
from itertools import compress
from types import MethodType, SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float64, Int
from scipy.constants import epsilon_0
from sionna.rt.constants import NO_JONES_MATRIX
from sionna.rt.utils import complex_relative_permittivity, spectrum_to_matrix_4f

from ..geometry.images import Unfolded, break_ties, count_steps
from ..kernels.backend import look_up, take, upload_table
from ..kernels.control import run_loop
from ..optics.steps import Interaction
from ..options import Options
from ..scene.context import Context
from ..scene.fingerprint import has_parameters, inherits, is_stock
from ..scene.probing import make_hit
from ..scene.snapshot import Snapshot
from .depth import count_unused_depth
from .edges.utd import EdgeRay, Slab, compute_diffraction_matrix
from .edges.waves import BRANCHES, compute_edge_matrices
from .edges.wedge import NO_FACET, FaceMaterial, compute_facet_share

# Sionna's Jones vector of each transmit field: two real parts, and then two imaginary parts.
Jones = list[mi.Vector4f]

# What `RadioMaterial.eval` reads: permittivity, conductivity, thickness, and the coefficients of
# scattering and of its cross-polarisation.
_PARAMETERS = ("_eta_r", "_sigma", "_d", "_s", "_kx")
_EDGE_METHOD = "_diffraction_matrix"
# A ray that meets a facet at a lesser angle [rad] may seem to come from either side.
_GRAZING = 0.02
_cache: WeakKeyDictionary[Snapshot, "_Materials"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Incidence:
    """Each lane's interaction with the scene."""

    kind: mi.UInt32  # of Interaction
    triangle: mi.UInt32
    point: mi.Point3f  # m
    normal: mi.Normal3f  # At an edge, that of its first face.
    incoming: mi.Vector3f  # Both are directions of travel.
    outgoing: mi.Vector3f


def _compute_utd_matrix(material: mi.BSDF, edge: EdgeRay, *arguments: dr.ArrayBase) -> mi.Matrix4f:
    """Compute our edge coefficient from the arguments of `RadioMaterial._diffraction_matrix`."""
    to_world, incoming, outgoing, _, permittivity, wavenumber = arguments
    slab = Slab(permittivity, material._d, material._s, wavenumber)
    return compute_diffraction_matrix(edge, slab, to_world @ incoming, to_world @ outgoing)


class _PerLaneMaterial:
    """Sionna's `RadioMaterial` with parameters that differ from lane to lane.

    Sionna records its formulas once for every material that exists; this records them once. It
    borrows all of that class's methods but those below.
    """

    def __init__(
        self,
        context: Context,
        material: mi.UInt32,
        edge: EdgeRay | None,
        at_edge: mi.Bool | bool,
        scatters: bool = False,
    ) -> None:
        self._materials = _read_materials(context.snapshot)
        self._number = material
        self._scatters = scatters
        for name in _PARAMETERS:
            setattr(self, name, self._materials.look_up(name, material))
        self.scene = SimpleNamespace()
        for name in ("angular_frequency", "wavelength", "wavenumber"):
            value = getattr(context.snapshot.scene, name)
            value = value if dr.grad_enabled(value) else dr.opaque(mi.Float, value[0])
            setattr(self.scene, name, value)
        self._edge = edge if context.options.uses_utd else None
        self._at_edge = at_edge

    def __getattr__(self, name: str) -> Any:
        return getattr(rt.RadioMaterial, name).__get__(self)

    def _diffuse_reflection_matrix(self, *arguments: dr.ArrayBase) -> mi.Matrix4f:
        """Sionna's, or a placeholder where no lane can have a diffuse step."""
        if not self._scatters:
            return arguments[-1]
        return self.__getattr__("_diffuse_reflection_matrix")(*arguments)

    def _scattering_pattern(self, incoming: mi.Vector3f, outgoing: mi.Vector3f) -> mi.Float:
        value = mi.Float(1)
        materials = self._materials
        for number in np.flatnonzero(materials.stock & (materials.parameters["_s"] > 0)).tolist():
            own = materials.objects[number]._scattering_pattern(incoming, outgoing)
            value = dr.select(self._number == number, own, value)
        return value

    def _diffraction_matrix(self, *arguments: dr.ArrayBase) -> mi.Matrix4f:
        def compute() -> mi.Matrix4f:
            if self._edge is None:
                return self.__getattr__(_EDGE_METHOD)(*arguments)
            return _compute_utd_matrix(self, self._edge, *arguments)

        # It costs several reflections, so lanes without an edge skip it.
        mode = "scalar" if self._at_edge is True else "symbolic"
        return dr.if_stmt((), self._at_edge, compute, lambda: mi.Matrix4f(0.0), mode=mode)


def _substitute_utd(material: mi.BSDF, edge: EdgeRay) -> mi.BSDF:
    """Make a stand-in for a user's material, whose methods find our edge coefficient.

    The material stays untouched, since Sionna's own solver may be using it.
    """

    class StandIn:
        # This is what `super()` and `isinstance` go by.
        __class__ = type(material)

        def __getattr__(self, name: str) -> object:
            member = getattr(material, name)
            if inspect.ismethod(member) and member.__self__ is material:
                return MethodType(member.__func__, self)
            return member

        def __setattr__(self, name: str, value: object) -> None:
            setattr(material, name, value)

        def _diffraction_matrix(self, *arguments: dr.ArrayBase) -> mi.Matrix4f:
            return _compute_utd_matrix(material, edge, *arguments)

    return StandIn()


@dataclass(frozen=True)
class _Materials:
    """A scene's distinct materials."""

    objects: list[mi.BSDF]
    of_shape: Int[np.ndarray, " shapes"]  # Each shape's number among them.
    stock: list[bool]  # Which follow Sionna's formulas.
    slabs: list[bool]  # Which have its parameters. The others' are 1.
    parameters: dict[str, Float64[np.ndarray, " materials"]]

    def look_up(self, name: str, material: mi.UInt32) -> mi.Float:
        """Look up one parameter of each lane's `material`, with any gradient that it has."""
        values = take(upload_table(mi.Float, self.parameters[name]), material)
        for number in np.flatnonzero(self.slabs).tolist():
            parameter = getattr(self.objects[number], name)
            if dr.grad_enabled(parameter):
                values = dr.select(material == number, parameter, values)
        return values


def _read_materials(snapshot: Snapshot) -> _Materials:
    """Read the scene's materials, once for each snapshot."""
    if snapshot not in _cache:
        by_shape = [shape.bsdf() for shape in snapshot.meshes.shapes]
        objects = list({id(material): material for material in by_shape}.values())
        numbers = {id(material): number for number, material in enumerate(objects)}
        of_shape = np.array([numbers[id(material)] for material in by_shape], int)
        stock = [is_stock(material) for material in objects]
        slabs = [has_parameters(material) for material in objects]
        parameters = {name: np.ones(len(objects)) for name in _PARAMETERS}
        for name, values in parameters.items():
            values[slabs] = [getattr(material, name)[0] for material in compress(objects, slabs)]
        _cache[snapshot] = _Materials(objects, of_shape, stock, slabs, parameters)
    return _cache[snapshot]


def bound_transmittance(context: Context) -> Float64[np.ndarray, " shapes"]:
    """Bound the share of the power that passes through each shape, at any angle.

    A slab transmits T = (1 − r²)·e / (1 − r²·e²), with Fresnel's |r| ≤ 1. The factor e of one
    passage is largest head on, where |e| = exp(−α) and α = −2π·d/λ·Im √η. So |T|² ≤ 1 / sinh² α.
    The bound for a user's own material is 1.
    """
    snapshot = context.snapshot
    materials = _read_materials(snapshot)
    values = materials.parameters
    eta = values["_eta_r"] - 1j * values["_sigma"] / (2 * np.pi * snapshot.frequency * epsilon_0)
    alpha = -2 * np.pi * values["_d"] / snapshot.wavelength * np.sqrt(eta).imag
    bound = np.minimum(np.sinh(np.clip(alpha, 0.1, 40)) ** -2, 1)
    return np.where(materials.stock, bound, 1.0)[materials.of_shape]


def interact(context: Context, path: Unfolded, fields: Jones) -> Jones:
    """Carry `fields` through every step of each lane's path."""
    count = count_steps(path.steps)
    edge = None
    if path.surfaces.wedge is not None and path.second is None:
        edge = _make_edge_ray(context, path, count)
    incidences = []
    for k, step in enumerate(path.steps):
        normal = mi.Normal3f(step.normal)
        if edge is not None:
            normal = dr.select(step.is_edge, mi.Normal3f(edge.first_normal), normal)
        point = mi.Point3f(path.vertices[k])
        incoming, outgoing = map(mi.Vector3f, path.directions[k : k + 2])
        kind = step.interaction
        incidences.append(Incidence(kind, step.triangle, point, normal, incoming, outgoing))

    sent = len(fields)
    scatters = path.has_spots and context.options.diffuse_reflection
    matrices = None
    if path.second is not None:
        spare_steps = count_unused_depth(context.options, path.steps)
        matrices = compute_edge_matrices(
            context, path, spare_steps, partial(_look_up_face, context)
        )
        fields = [*fields, *(mi.Vector4f(0) for _ in range(sent * (BRANCHES - 1)))]

    def take_step(incidence: Incidence, is_first: mi.Bool, fields: Jones) -> Jones:
        at_edge = incidence.kind == int(Interaction.DIFFRACTION)
        in_utd = True if context.is_differentiating else at_edge
        leaving = apply_interaction(context, incidence, edge, fields, in_utd, scatters)
        if matrices is None:
            return leaving
        return dr.select(at_edge, matrices.apply(fields, is_first), leaving)

    are_first = [before == 0 for before in path.surfaces.edges_before]
    if context.is_differentiating:
        # Gradients cannot flow backwards through a loop inside a kernel.
        for step, incidence, is_first in zip(path.steps, incidences, are_first, strict=False):
            fields = dr.select(step.exists, take_step(incidence, is_first, fields), fields)
        return fields[:sent]

    def take_next(depth: mi.UInt32, fields: Jones) -> tuple[mi.UInt32, Jones]:
        chosen = incidences[0], are_first[0]
        for k, candidate in enumerate(zip(incidences, are_first, strict=False)):
            chosen = dr.select(depth == k, candidate, chosen)
        return depth + 1, take_step(*chosen, fields)

    return run_loop((count * 0, fields), lambda depth, _: depth < count, take_next)[1][:sent]


def _look_up_face(context: Context, triangle: mi.UInt32) -> FaceMaterial:
    """The material of each lane's `triangle`, as the face of an edge."""
    materials = _read_materials(context.snapshot)
    number = look_up(materials.of_shape, take(context.geometry.owner, triangle))
    material = _PerLaneMaterial(context, number, None, False)
    scene = material.scene
    eta = complex_relative_permittivity(material._eta_r, material._sigma, scene.angular_frequency)
    slab = Slab(eta, material._d, material._s, scene.wavenumber)
    is_slab = look_up(np.array(materials.slabs), number) != 0
    if context.geometry.outer_side is None:
        return FaceMaterial(slab, is_slab, None)
    is_round = take(context.geometry.outer_side, triangle) != 0
    roughness = take(context.geometry.facet_roughness, triangle) * scene.wavenumber / dr.two_pi
    return FaceMaterial(slab, is_slab, dr.select(is_round, roughness, NO_FACET))


def weigh_round_facets(context: Context, path: Unfolded) -> mi.Float:
    """What is left of a path that reflects off round bodies' facets. Their ribs have the rest."""
    geometry = context.geometry
    weight = mi.Float(1)
    for step, direction in zip(path.steps, path.directions, strict=False):
        tables = [geometry.outer_side, geometry.facet_roughness]
        outer_side, roughness = take(tables, step.triangle)
        sine = -outer_side * mi.Float(dr.dot(direction, step.normal))
        share = compute_facet_share(roughness / mi.Float(geometry.wavelength), sine)
        is_from_outside = (outer_side != 0) & (sine > -_GRAZING)
        weight *= dr.select(step.is_reflection & is_from_outside, share, 1.0)
    return weight


def list_unusual_edges(snapshot: Snapshot) -> list[str]:
    """The names of the materials whose own formulas diffraction="full" cannot follow at an edge."""
    materials = _read_materials(snapshot)
    unusual = compress(materials.objects, np.logical_not(materials.stock))
    return [each.name for each in unusual if type(each) is not rt.AbsorberRadioMaterial]


def can_pass_through(options: Options, free: mi.Bool, interactions: mi.UInt32) -> mi.Bool:
    """Whether the path through a wedge would be traced, as `EdgeRay.transmits` has to know.

    Args:
        options: Those of the trace.
        free: Whether the wedge is the rim of a single sheet.
        interactions: How many the diffracted path has.
    """
    # The path through a wedge has one more, since two faces stand in for the edge.
    fits = free | (interactions < dr.opaque(mi.UInt32, options.max_depth))
    return fits & dr.opaque(mi.Bool, options.refraction)


def _make_edge_ray(context: Context, path: Unfolded, interactions: mi.UInt32) -> EdgeRay:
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
        transmits=can_pass_through(context.options, wedge.free, interactions),
    )


def apply_interaction(
    context: Context,
    incidence: Incidence,
    edge: EdgeRay | None,
    fields: Jones,
    at_edge: mi.Bool,
    scatters: bool = False,
) -> Jones:
    """Carry `fields` through one interaction, which is presented to its material as Sionna does.

    Sionna passes an edge in fields of the hit that Mitsuba has to spare. `at_edge` masks the lanes
    in which `edge` holds, or is True for all. Steps may be diffuse only with `scatters`.
    """
    materials = _read_materials(context.snapshot)
    component = 0 if edge is None else int(Interaction.DIFFRACTION)
    request = mi.BSDFContext(mi.TransportMode.Importance, 0, component)
    hit = make_hit(incidence.kind, incidence.normal, incidence.incoming)
    if edge is not None:
        hit.dn_du = hit.to_local(mi.Vector3f(edge.direction))
        hit.dn_dv = hit.to_local(mi.Vector3f(edge.second_normal))
        hit.dp_du.x = edge.after
        hit.dp_du.y = edge.before
    material = look_up(materials.of_shape, take(context.geometry.owner, incidence.triangle))
    stock = _PerLaneMaterial(context, material, edge, at_edge, scatters)
    hit.t = 1.0  # The solid angle of the ray's tube, by which the caller scales.

    def evaluate(material: mi.BSDF, field: mi.Vector4f, *active: mi.Bool) -> mi.Matrix4f:
        # A material may depend on the incident field, which Sionna passes in these two.
        hit.duv_dx = mi.Vector2f(field.x, field.y)
        hit.duv_dy = mi.Vector2f(field.z, field.w)
        spectrum = material.eval(request, hit, incidence.outgoing, *active)
        return spectrum_to_matrix_4f(mi.Spectrum(spectrum))

    if scatters:
        leaving = [evaluate(stock, field) @ field for field in fields]
    else:
        matrix = evaluate(stock, fields[0])
        leaving = [matrix @ field for field in fields]
    custom_numbers = np.flatnonzero(np.logical_not(materials.stock)).tolist()
    if custom_numbers:
        hit.p = incidence.point
        hit.shape, hit.prim_index = context.snapshot.meshes.locate_on_device(incidence.triangle)
    for number in custom_numbers:
        custom = materials.objects[number]
        if edge is not None and context.options.uses_utd and inherits(custom, _EDGE_METHOD):
            custom = _substitute_utd(custom, edge)
        active = material == number
        is_offered = _is_offered(custom, request, hit, active)
        for k, field in enumerate(fields):
            scattered = dr.select(is_offered, evaluate(custom, field, active) @ field, 0.0)
            leaving[k] = dr.select(active, scattered, leaving[k])
    return [mi.Vector4f(field) for field in leaving]


def _is_offered(
    material: mi.BSDF, request: mi.BSDFContext, hit: mi.SurfaceInteraction3f, active: mi.Bool
) -> mi.Bool:
    """Whether a material's `sample` ever picks the interaction. If not, Sionna has no such path."""
    kind = dr.reinterpret_array(mi.UInt32, hit.dp_du.z)
    query = mi.BSDFContext(mi.TransportMode.Importance, 0, request.component | NO_JONES_MATRIX)
    is_offered = mi.Bool(False)
    for draw in (1e-4, 0.5, 1 - 1e-4):
        copy = mi.SurfaceInteraction3f(hit)
        sample, _ = material.sample(query, copy, mi.Float(draw), mi.Point2f(0.5), active)
        is_offered |= sample.sampled_component == kind
    return is_offered
