"""Carrying a field through a path's interactions, one after another."""

import inspect
from dataclasses import dataclass
from types import MethodType

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool
from sionna.rt.constants import NO_JONES_MATRIX
from sionna.rt.utils import spectrum_to_matrix_4f

from ..geometry.images import Unfolded, count_steps
from ..geometry.wedges import Passage
from ..kernels.backend import look_up, take
from ..kernels.control import pick, run_loop
from ..optics.steps import Interaction
from ..scene.context import Context
from ..scene.fingerprint import inherits
from ..scene.probing import make_hit
from .edges.one_edge import compute_keller_coefficient
from .edges.wave import pass_without_ties
from .edges.waves import compute_edge_matrices
from .edges.wedge import Allowance, FaceMaterial
from .jones import Jones, multiply_fields
from .materials import PerLaneMaterial
from .slab import Slab, compute_air_phasor
from .walls import Layer, list_layers


@dataclass(frozen=True)
class Incidence:
    """Each lane's interaction with the scene."""

    kind: mi.UInt32  # of Interaction
    triangle: mi.UInt32
    point: mi.Point3f  # m
    normal: mi.Normal3f  # At an edge, that of its first face.
    incoming: mi.Vector3f  # Both are directions of travel.
    outgoing: mi.Vector3f
    layer: Layer | None = None  # None for Sionna's walls.


@dataclass(frozen=True)
class OwnEdge:
    """Each lane's edge, for the materials whose own `eval` is asked what it does to the field."""

    passage: Passage
    allowance: Allowance
    before: mi.Float  # m, the path's length up to the edge
    after: mi.Float


def list_own_edges(context: Context) -> Bool[np.ndarray, " materials"]:
    """Which materials diffract by their own `eval`, and not by `edges.waves`.

    All do for Sionna's coefficient. Users' own do where Sionna would ask them, so not under "full".
    """
    is_users = np.logical_not(context.snapshot.materials.stock)
    return (is_users & (not context.options.is_full)) | (not context.options.uses_utd)


def interact(context: Context, path: Unfolded, fields: Jones) -> Jones:
    """Carry `fields` through every step of each lane's path."""
    count = count_steps(path.steps)
    sent = len(fields)
    matrices = None
    edge = None
    if path.surfaces.wedge is not None:
        if context.options.uses_utd:
            matrices = compute_edge_matrices(context, path)
            branches = len(matrices.splitting)
            fields = [*fields, *(mi.Vector4f(0) for _ in range(sent * (branches - 1)))]
        if list_own_edges(context).any():
            allowance = Allowance.from_options(context.options, count - 1)
            edge = OwnEdge(pass_without_ties(path), allowance, *map(mi.Float, path.legs))

    layers = list_layers(context, path) if context.options.has_physical_walls else None
    incidences = []
    for k, step in enumerate(path.steps):
        normal = mi.Normal3f(step.normal)
        if edge is not None:
            normal = dr.select(step.is_edge, mi.Normal3f(path.wedge.first_normal), normal)
        point = mi.Point3f(path.vertices[k])
        incoming, outgoing = map(mi.Vector3f, path.directions[k : k + 2])
        kind = dr.select(step.is_on_body, int(Interaction.NONE), step.interaction)
        layer = layers[k] if layers else None
        incidences.append(Incidence(kind, step.triangle, point, normal, incoming, outgoing, layer))
    are_first = [before == 0 for before in path.surfaces.edges_before]
    scatters = path.has_spots and context.options.diffuse_reflection

    def take_step(incidence: Incidence, is_first: mi.Bool, fields: Jones) -> Jones:
        diffracted = None if matrices is None else matrices.apply(fields, is_first)
        leaving = apply_interaction(context, incidence, fields, diffracted, edge, scatters)
        # What a body does is no part of this: see `em.bodies`.
        return dr.select(incidence.kind == int(Interaction.NONE), fields, leaving)

    if context.is_differentiating:
        # Gradients cannot flow backwards through a loop inside a kernel.
        for step, incidence, is_first in zip(path.steps, incidences, are_first, strict=False):
            fields = dr.select(step.exists, take_step(incidence, is_first, fields), fields)
        return fields[:sent]

    def take_next(depth: mi.UInt32, fields: Jones) -> tuple[mi.UInt32, Jones]:
        chosen = pick(list(zip(incidences, are_first, strict=False)), depth)
        return depth + 1, take_step(*chosen, fields)

    return run_loop((count * 0, fields), lambda depth, _: depth < count, take_next)[1][:sent]


def apply_interaction(
    context: Context,
    incidence: Incidence,
    fields: Jones,
    diffracted: Jones | None,
    edge: OwnEdge | None,
    scatters: bool = False,
) -> Jones:
    """Carry `fields` through one interaction, which is presented to its material as Sionna does.

    Args:
        context: The scene and the options.
        incidence: The interaction.
        fields: What arrives.
        diffracted: What leaves an edge by our coefficient, if any lane may have such an edge.
        edge: For those of `list_own_edges`, if there are any.
        scatters: Whether the step may be diffuse.
    """
    materials = context.snapshot.materials
    at_edge = incidence.kind == int(Interaction.DIFFRACTION)
    component = 0 if edge is None else int(Interaction.DIFFRACTION)
    request = mi.BSDFContext(mi.TransportMode.Importance, 0, component)
    hit = make_hit(incidence.kind, incidence.normal, incidence.incoming)
    if edge is not None:
        # Sionna passes an edge in fields of the hit that Mitsuba has to spare.
        hit.dn_du = hit.to_local(mi.Vector3f(edge.passage.wedge.direction))
        hit.dn_dv = hit.to_local(mi.Vector3f(edge.passage.wedge.second_normal))
        hit.dp_du.x = edge.after
        hit.dp_du.y = edge.before
    material = look_up(materials.of_shape, take(context.geometry.owner, incidence.triangle))
    stock = PerLaneMaterial(context, material, at_edge, scatters)
    if incidence.layer is not None:
        vars(stock)["_d"] = incidence.layer.thickness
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
        if (
            edge is not None
            and context.options.uses_utd
            and inherits(custom, "_diffraction_matrix")
        ):
            custom = _substitute_utd(custom, edge, context.options.has_physical_walls)
        active = material == number
        is_offered = _is_offered(custom, request, hit, active)
        for k, field in enumerate(fields):
            scattered = dr.select(is_offered, evaluate(custom, field, active) @ field, 0.0)
            leaving[k] = dr.select(active, scattered, leaving[k])
    leaving = [mi.Vector4f(field) for field in leaving]
    if (layer := incidence.layer) is not None:
        is_wall = incidence.kind == int(Interaction.REFRACTION)
        is_slab = look_up(np.array(materials.slabs), material) != 0
        cos_theta = dr.abs(dr.dot(incidence.incoming, incidence.normal))
        phase = stock.scene.wavenumber * layer.thickness * cos_theta
        leaving = multiply_fields(
            leaving, compute_air_phasor(dr.select(is_wall & is_slab, phase, 0))
        )
        leaving = dr.select(layer.is_spent, fields, leaving)
        leaving = [dr.select(layer.is_echo, 0.0, field) for field in leaving]
    if diffracted is None:
        return leaving
    if edge is not None:
        at_edge &= look_up(list_own_edges(context), material) == 0
    return dr.select(at_edge, diffracted, leaving)


def _is_offered(
    material: mi.BSDF, request: mi.BSDFContext, hit: mi.SurfaceInteraction3f, active: mi.Bool
) -> mi.Bool:
    """Whether a material's `sample` ever picks the interaction. If not, Sionna has no such path."""
    kind = dr.reinterpret_array(mi.UInt32, hit.dp_du.z)
    query = mi.BSDFContext(mi.TransportMode.Importance, 0, request.component | NO_JONES_MATRIX)
    is_offered = mi.Bool(False)
    # A material picks a kind by where the draw falls, so both ends and the middle are tried.
    for draw in (1e-4, 0.5, 1 - 1e-4):
        copy = mi.SurfaceInteraction3f(hit)
        sample, _ = material.sample(query, copy, mi.Float(draw), mi.Point2f(0.5), active)
        is_offered |= sample.sampled_component == kind
    return is_offered


def _substitute_utd(material: mi.BSDF, edge: OwnEdge, displaces_air: bool) -> mi.BSDF:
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
            *_, permittivity, wavenumber = arguments
            slab = Slab(permittivity, material._d, material._s, wavenumber, displaces_air)
            face = FaceMaterial(slab, mi.Bool(True), None)
            return compute_keller_coefficient(edge.passage, face, edge.allowance)

    return StandIn()
