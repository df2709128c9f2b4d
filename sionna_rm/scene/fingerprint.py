"""What a trace depends on in a scene, besides the devices.

A user's own material can have any code and attributes, so they do not tell whether it has changed.
It is probed instead: evaluated for fixed random rays, at random points of its surfaces.
"""

import inspect
import json
from hashlib import blake2b

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float64, Int
from sionna.rt.constants import NO_JONES_MATRIX
from sionna.rt.utils import spectrum_to_matrix_4f

from ..channel.backend import download, upload_rows
from ..optics.geometry import norm
from ..optics.steps import Interaction
from .materials import describe, list_materials
from .meshes import Meshes

# A value for each thing that may change. Saved traces hold them, so they must stay as they are.
Fingerprint = dict[str, str]
RESPONSES = "material responses"

_PARAMETERS = {"_eta_r", "_sigma", "_d", "_s", "_kx", "_scattering_pattern", "_scene"}
_STOCK_PATTERNS = rt.LambertianPattern, rt.BackscatteringPattern, rt.DirectivePattern
_NOT_FIELDS = {"to_string", "traverse", "frequency_update", "frequency_update_callback"}
_NOT_FIELDS |= {"_build_mi_props_from_params"}
_FIELD_MEMBERS = [
    name
    for name, member in vars(rt.RadioMaterial).items()
    if (inspect.isfunction(member) or isinstance(member, property))
    and not (name in _NOT_FIELDS or name.startswith("__"))
]
_SOURCES = {inspect.getfile(rt.RadioMaterial), inspect.getfile(rt.RadioMaterialBase)}

_KINDS = [Interaction.REFLECTION, Interaction.REFRACTION, Interaction.DIFFUSE]
_RAYS_PER_KIND = 1024
_SUMS = 4
# In amplitude, so an NMSE of 1e-6. Backends round a thick wall's phase differently by up to 1e-4.
_TOLERANCE = 1e-3

Responses = Float64[np.ndarray, "rows sums"]


def take_fingerprint(
    meshes: Meshes, velocities: Float64[np.ndarray, "shapes 3"], frequency: float
) -> Fingerprint:
    """Of a scene whose shapes have `velocities` [m/s], at `frequency` [Hz].

    It leaves out what users' own materials do: see `record_responses`.
    """
    materials = [shape.bsdf() for shape in meshes.shapes]
    texts = {id(material): describe(material) for material in list_materials(meshes.shapes)}
    customs = {id(material): str(k) for k, material in enumerate(list_custom_materials(meshes))}
    stock = texts | customs
    return {
        "frequency": f"{frequency:.9g} Hz",
        "geometry": meshes.digest,
        # Format versions 1 and 2 have this in place of the next.
        "materials": _digest([texts[id(material)] for material in materials]),
        "stock materials": _digest([stock[id(material)] for material in materials]),
        "object velocities": _digest(velocities.tolist()),
    }


def list_custom_materials(meshes: Meshes) -> list[rt.RadioMaterialBase]:
    """The materials in use that run a user's code, so that their numbers do not define them."""

    def is_defined_by_numbers(material: rt.RadioMaterialBase) -> bool:
        if not is_stock(material):
            return type(material) is rt.AbsorberRadioMaterial and "eval" not in vars(material)
        return type(material.scattering_pattern) in _STOCK_PATTERNS

    return [each for each in list_materials(meshes.shapes) if not is_defined_by_numbers(each)]


def record_responses(meshes: Meshes, with_edges: bool) -> str:
    """The `Responses` of all users' own materials, as JSON."""
    materials = list_custom_materials(meshes)
    return json.dumps([_probe_material(each, meshes, with_edges).tolist() for each in materials])


def responds_as_recorded(recorded: str, meshes: Meshes, with_edges: bool) -> bool:
    """Whether `record_responses` would give that again, up to rounding."""
    before = json.loads(recorded)
    now = json.loads(record_responses(meshes, with_edges))
    pairs = zip(map(np.array, before), map(np.array, now), strict=False)
    return len(before) == len(now) and all(_is_same_response(*pair) for pair in pairs)


def is_stock(material: rt.RadioMaterialBase) -> bool:
    """Whether `material` computes fields exactly as `rt.RadioMaterial` does, from its attributes.

    Its scattering pattern may still be a user's own.
    """
    if not all(inherits(material, name) for name in _FIELD_MEMBERS):
        return False
    return not any(hasattr(type(material), name) for name in _PARAMETERS)


def inherits(material: rt.RadioMaterialBase, name: str) -> bool:
    """Whether `material` is a `rt.RadioMaterial` whose member `name` is as Sionna wrote it."""
    if not isinstance(material, rt.RadioMaterial):
        return False
    member = next(vars(owner)[name] for owner in type(material).__mro__ if name in vars(owner))
    if member is not vars(rt.RadioMaterial)[name] or name in vars(material):
        return False
    # Sionna's class itself may have been patched.
    code = getattr(getattr(member, "fget", member), "__code__", None)
    return code is not None and code.co_filename in _SOURCES


def _digest(values: list[object]) -> str:
    return blake2b(repr(values).encode(), digest_size=16).hexdigest()


def make_hit(
    kind: mi.UInt32, normal: mi.Normal3f, incoming: mi.Vector3f
) -> mi.SurfaceInteraction3f:
    """An interaction as a Sionna material takes it, with its `kind` in a field that is spare."""
    hit = dr.zeros(mi.SurfaceInteraction3f, dr.width(kind, normal, incoming))
    hit.n = hit.sh_frame.n = normal * dr.sign(-dr.dot(normal, incoming))
    hit.initialize_sh_frame()
    hit.wi = hit.to_local(incoming)
    hit.dp_du.z = dr.reinterpret_array(mi.Float, kind)
    return hit


def _probe_material(material: rt.RadioMaterialBase, meshes: Meshes, with_edges: bool) -> Responses:
    """The responses of one of the materials of `meshes`; to diffraction too if `with_edges`.

    There is a row for each kind of interaction, and one for the material's choice among them. It
    holds the root of the responses' power, and then their sums under fixed random weights.
    """
    random = np.random.default_rng(0)
    kinds = np.repeat([*_KINDS, Interaction.DIFFRACTION] if with_edges else _KINDS, _RAYS_PER_KIND)
    hit, outgoing = _draw_rays(random, kinds, material, meshes)
    edges = int(Interaction.DIFFRACTION) * with_edges
    request = mi.BSDFContext(mi.TransportMode.Importance, 0, edges)
    jones = spectrum_to_matrix_4f(mi.Spectrum(material.eval(request, hit, outgoing, mi.Bool(True))))
    entries = download([entry for row in jones for entry in row], len(kinds))

    # A material also decides which paths exist, by the kinds that it can pick.
    request.component |= NO_JONES_MATRIX
    draw = dr.tile(mi.Float(1e-4, 0.3, 0.7, 1 - 1e-4), len(kinds) // 4)
    sample, _ = material.sample(request, hit, draw, mi.Point2f(0.5), mi.Bool(True))
    picked = download(sample.sampled_component, len(kinds))

    rows = []
    for values in [*np.split(entries, len(kinds) // _RAYS_PER_KIND), picked]:
        values = np.nan_to_num(values.ravel().astype(float), posinf=0, neginf=0)
        rows.append([np.linalg.norm(values), *random.normal(size=(_SUMS, len(values))) @ values])
    return np.array(rows)


def _is_same_response(before: Responses, now: Responses) -> bool:
    """Whether they differ by no more than rounding could make them."""
    is_comparable = before.shape == now.shape
    return is_comparable and bool((abs(now - before) <= _TOLERANCE * before[:, :1]).all())


def _draw_rays(
    random: np.random.Generator,
    kinds: Int[np.ndarray, " rays"],
    material: rt.RadioMaterialBase,
    meshes: Meshes,
) -> tuple[mi.SurfaceInteraction3f, mi.Vector3f]:
    """Hits that are uniform over the material's area, and the directions in which they leave."""
    count = len(kinds)
    is_own = np.array([shape.bsdf() is material for shape in meshes.shapes])
    triangles = np.flatnonzero(is_own[meshes.owners])
    corners = meshes.all_corners[triangles].astype(float)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = norm(normals) + 1e-30
    chosen = random.choice(len(areas), count, p=areas / areas.sum())
    points = np.einsum("rc,rcx->rx", random.dirichlet([1, 1, 1], count), corners[chosen])

    kind = upload_rows(mi.UInt32, kinds)
    incoming = dr.normalize(upload_rows(mi.Vector3f, random.normal(size=(count, 3))))
    normal = dr.normalize(upload_rows(mi.Vector3f, normals[chosen]))
    hit = make_hit(kind, mi.Normal3f(normal), incoming)
    hit.p = upload_rows(mi.Point3f, points)
    hit.shape, hit.prim_index = meshes.locate_on_device(upload_rows(mi.UInt32, triangles[chosen]))
    # The incident field and its ray tube, then a right-angled wedge along x with its two legs [m].
    hit.duv_dx = mi.Vector2f(0.7, 0.5)
    hit.duv_dy = mi.Vector2f(0.1, -0.5)
    hit.t = 1.0
    hit.dn_du = mi.Vector3f(1, 0, 0)
    hit.dn_dv = mi.Vector3f(0, -1, 0)
    hit.dp_du.x = 3.0
    hit.dp_du.y = 7.0

    x, y, z = hit.wi
    anywhere = dr.normalize(upload_rows(mi.Vector3f, random.normal(size=(count, 3))))
    on_cone = dr.normalize(mi.Vector2f(anywhere.y, anywhere.z)) * dr.safe_sqrt(1 - x * x)
    scattered = mi.Vector3f(anywhere.x, anywhere.y, abs(anywhere.z))
    outgoing = dr.select(kind == int(Interaction.REFLECTION), mi.Vector3f(x, y, -z), hit.wi)
    outgoing = dr.select(kind == int(Interaction.DIFFUSE), scattered, outgoing)
    outgoing = dr.select(kind == int(Interaction.DIFFRACTION), mi.Vector3f(x, *on_cone), outgoing)
    return hit, hit.to_world(outgoing)
