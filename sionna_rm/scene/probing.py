"""Telling whether a user's own material has changed, from what it does to a field.

Its code and attributes can be anything, so they are never read. The material is evaluated for
fixed random rays, at random points of its surfaces.
"""

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float64, Int
from sionna.rt.constants import NO_JONES_MATRIX
from sionna.rt.utils import spectrum_to_matrix_4f

from ..geometry.meshes import DrawnMeshes
from ..kernels.backend import download, upload_rows
from ..optics.geometry import norm
from ..optics.steps import Interaction

_KINDS = [Interaction.REFLECTION, Interaction.REFRACTION, Interaction.DIFFUSE]
# So many rays meet a change that covers 0.5% of their directions 99 times in 100.
_RAYS_PER_KIND = 1024
# A change of ten times SAME_RESPONSE slips past one random sum 8 times in 100, and past all of
# these 4 times in 100,000.
_SUMS = 4
# In amplitude, so an NMSE of 1e-6. Backends round a thick wall's phase differently by up to 1e-4.
SAME_RESPONSE = 1e-3

Responses = Float64[np.ndarray, "rows sums"]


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


def probe_material(
    material: rt.RadioMaterialBase, meshes: DrawnMeshes, with_edges: bool
) -> Responses:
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


def is_same_response(before: Responses, now: Responses) -> bool:
    """Whether they differ by no more than rounding could make them."""
    is_comparable = before.shape == now.shape
    return is_comparable and bool((abs(now - before) <= SAME_RESPONSE * before[:, :1]).all())


def _draw_rays(
    random: np.random.Generator,
    kinds: Int[np.ndarray, " rays"],
    material: rt.RadioMaterialBase,
    meshes: DrawnMeshes,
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
