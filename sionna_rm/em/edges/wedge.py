"""A wedge as a path sees it, in the uniform theory of diffraction (UTD).

The coefficient is Kouyoumjian and Pathak's, with Luebbers's reflection coefficients for faces that
are no perfect conductors, and Burnside and Burgener's factor 1 − T for faces that let the wave
through. docs/edges.md has the formulas and their sources.

    D = −exp(−jπ/4) / (2n·√(2πk)·sin β) × [(1 − T)·(C₁ + C₂) + R₀·C₃ + Rₙ·C₄]

The exterior angle is nπ, and β is the angle between ray and edge. Each kind of wave has its own C.
"""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import EPSILON_FLOAT

from ...geometry.images import Backing
from ...geometry.segments import Vector
from ...geometry.wedges import TINY, Passage, Wedge
from ...kernels.backend import normalise
from ...options import Options
from ..jones import IDENTITY, Matrix, keep_if, to_sionnas_bases
from ..slab import Face, Slab, compute_lift_phasor, compute_transmission, rank_face

# A wave that runs along a face meets it at this angle [rad]. Heuristic: towards zero even a
# conductor reflects with −1, and a larger angle alters the reflection of more real rays.
_GRAZING_ALONG_FACE = 0.05
_LEAST_ANGLE = 1e-15  # rad. It keeps a quotient of two zeros at its limit.
# A ray runs along a face if it leaves the face's plane by less than this [m], plus this slope.
# Within 1 km of the origin, they cover three float32 steps, and one step's tilt of a 6 cm face.
_ON_FACE = 2e-4
_ON_FACE_SLOPE = 1e-3

# The four boundaries are two of the shadow and then one of each face's reflection. Their angles are
# ε = π + OUT·φ + IN·φ′, with these signs.
OUT = (-1, 1, -1, 1)
IN = (1, -1, -1, 1)
# For each of an edge's four `matrices`, the boundaries at which it makes up for a jump.
BOUNDARIES = ((0, 1), (0, 1), (2,), (3,))
THROUGH = 1  # The place of −T among them.

# A surface is smooth up to this roughness × sin ψ [wavelengths], and has facets from twice that on.
# Facets change a reflection's phase by π/2 times as much, so the blend runs from about π/16 to π/8,
# which is Fraunhofer's limit for a smooth surface.
SMOOTH = 0.12
NO_FACET = 1e12


@dataclass(frozen=True)
class FaceMaterial:
    """What one face of a wedge is made of."""

    slab: Slab
    is_slab: mi.Bool  # Otherwise it absorbs.
    # In wavelengths, if it is a round body's facet; else NO_FACET. None if the scene has no such.
    roughness: mi.Float | None
    lift: mi.Float | None = None  # m: see `slab.measure_lift`. None if the scene has none.
    # With the depth inf unless the wall lies behind the face. None if the scene has no such walls.
    backing: Backing | None = None


@dataclass(frozen=True)
class Allowance:
    """Which of the rays that end at an edge are traced. The others leave no jump to make up for.

    The term of a reflection that `max_depth` forbids is still right away from its boundary, so it
    is only faded out near there: see `measure_nearness`.
    """

    spare_steps: mi.Int32  # How many more reflections or walls the path may have.
    reflects: mi.Bool
    refracts: mi.Bool
    least_grazing: float  # rad, for `slab.Face`

    @classmethod
    def from_options(cls, options: Options, steps: mi.UInt32) -> Self:
        """For paths with so many `steps`, not counting those at edges.

        On Sionna's edges, a reflection's term is kept whether or not reflections are traced.
        """
        spare_steps = dr.maximum(dr.opaque(mi.Int32, options.max_depth) - mi.Int32(steps), 0)
        reflects = dr.opaque(mi.Bool, options.specular_reflection or not options.is_full)
        refracts = dr.opaque(mi.Bool, options.refraction)
        return cls(spare_steps, reflects, refracts, _GRAZING_ALONG_FACE if options.is_full else 0.0)


class EdgeView:
    """The parts of Kouyoumjian and Pathak's coefficient that corners and pairs of edges share.

    Args:
        wedge: Each lane's edge.
        source, target: The points [m] before and after it.
        materials: Of its first and of its second face.
        allowance: What else the path could do.
        grazes_in, grazes_out: Whether the path arrives or leaves along one of the faces.

    Attributes:
        n: The exterior angle over π.
        epsilons: The angle [rad] to each boundary, positive on the side that has the ray.
        matrices: 1, −T, R₀ and Rₙ. They are zero if that ray is not traced at any depth.
        costs: How many steps the ray of each matrix would add to the path.
        on_first_face: Whether a ray that grazes does so on the first face.
    """

    def __init__(
        self,
        wedge: Wedge,
        source: Vector,
        target: Vector,
        materials: tuple[FaceMaterial, FaceMaterial],
        allowance: Allowance,
        grazes_in: mi.Bool | bool = False,
        grazes_out: mi.Bool | bool = False,
    ) -> None:
        self.wedge = wedge
        self.source = source
        self.target = target
        self.materials = materials
        self.cone = wedge.measure_cone(source, target)
        self.cos_beta = mi.Float(self.cone.cos_beta)
        self.sin_beta = mi.Float(self.cone.sin_beta)

        exterior, phi_in, phi_out = measure_angles(
            wedge, source - wedge.origin, target - wedge.origin
        )
        # Rounding may put a ray that runs along a face just inside it.
        along_face = dr.select(grazes_in, phi_in, phi_out)
        self.on_first_face = dr.cos(along_face) > dr.cos(along_face - exterior)
        face_angle = dr.select(self.on_first_face, 0.0, exterior)
        phi_in = dr.select(grazes_in, face_angle, phi_in)
        phi_out = dr.select(grazes_out, face_angle, phi_out)
        self.n = mi.Float(exterior) / dr.pi
        angles = [dr.pi + out * phi_out + in_ * phi_in for out, in_ in zip(OUT, IN, strict=True)]
        self.epsilons = [reduce_angle(angle, exterior) for angle in angles]

        # Seen from the second face, angles and the edge both run the other way.
        from_first = mi.Float(phi_in), mi.Float(phi_out), self.cos_beta
        from_second = mi.Float(exterior - phi_in), mi.Float(exterior - phi_out), -self.cos_beta
        apart = None
        if wedge.is_hollow is not None:
            apart = dr.select(wedge.is_hollow, dr.pi * dr.abs(2 * self.n - 1), dr.inf)
        first = Face(materials[0].slab, *from_first, allowance.least_grazing, apart)
        second = Face(materials[1].slab, *from_second, allowance.least_grazing, apart)
        transmits = allowance.refracts & materials[0].is_slab & materials[1].is_slab
        through = compute_transmission(wedge.free, first, second)
        through = _pass_thick_wall(through, wedge, (first, second), materials).scale(mi.Float(-1))
        self.matrices = [IDENTITY, keep_if(transmits, through)]
        for face, material in zip((first, second), materials, strict=True):
            reflection = keep_if(allowance.reflects & material.is_slab, face.reflection)
            if material.roughness is not None:
                # A rib's wave is weighed as a whole.
                share = compute_facet_share(material.roughness, face.cos_theta)
                reflection = reflection.scale(dr.select(wedge.is_rib, 1.0, share))
            if material.lift is not None:
                turn = compute_lift_phasor(
                    material.slab.wavenumber * material.lift * face.cos_theta
                )
                reflection = reflection.scale(turn)
            self.matrices.append(reflection)
        if wedge.is_hollow is not None:
            self.matrices = _keep_hollow_terms(self.matrices, wedge.is_hollow, first.is_met_first)
        if wedge.is_joint is not None:
            is_across = (phi_in < dr.pi) != (phi_out < dr.pi)
            self.matrices = _keep_joint_terms(self.matrices, wedge.is_joint, is_across)
        self.costs = [0, dr.select(wedge.free, mi.Int32(1), 2), 1, 1]

    def to_coefficient(self, terms: Matrix, point: Vector) -> mi.Matrix4f:
        """D [√m] = −exp(−jπ/4) / (√(2πk)·sin β) × `terms`, for the path over `point` [m]."""
        size = dr.rsqrt(2 * dr.two_pi * self.materials[0].slab.wavenumber) / self.sin_beta
        return self.to_jones(terms.scale(mi.Complex2f(-1, 1) * size), point)

    def to_jones(self, matrix: Matrix, point: Vector) -> mi.Matrix4f:
        """`matrix` in Sionna's form, for the path over `point` [m]."""
        incoming = mi.Vector3f(normalise(point - self.source))
        outgoing = mi.Vector3f(normalise(self.target - point))
        return to_sionnas_bases(matrix, mi.Vector3f(self.wedge.direction), incoming, outgoing)


def _pass_thick_wall(
    through: Matrix,
    wedge: Wedge,
    faces: tuple[Face, Face],
    materials: tuple[FaceMaterial, FaceMaterial],
) -> Matrix:
    """T of a corner. At a wall's end it is the wall's own, as for its rays: see `em.walls`."""
    one, other = (material.backing for material in materials)
    if one is None or other is None:
        return through
    ranks = rank_face(one.depth, faces[0].cos_theta), rank_face(other.depth, faces[1].cos_theta)
    is_wall = ~wedge.free & (one.kind == other.kind) & dr.isfinite(dr.minimum(*ranks))
    entries = zip(faces[0].transmission, faces[1].transmission, through, strict=True)
    return Matrix(
        *(dr.select(is_wall, dr.select(ranks[0] <= ranks[1], a, b), t) for a, b, t in entries)
    )


def _keep_hollow_terms(
    matrices: list[Matrix], is_hollow: mi.Bool, is_met_first: mi.Bool
) -> list[Matrix]:
    """A hollow corner casts no shadow. Its first two boundaries are those of double reflections.

    So Rₙ·R₀, if the first face `is_met_first`, or else R₀·Rₙ takes the place of 1 − T.
    """
    direct, through, first, second = matrices
    orders = zip(second @ first, first @ second, through, strict=True)
    twice = (dr.select(is_hollow, dr.select(is_met_first, a, b), t) for a, b, t in orders)
    return [_drop_if(is_hollow, direct), Matrix(*twice), first, second]


def _drop_if(mask: mi.Bool, direct: Matrix) -> Matrix:
    return direct.scale(mi.Complex2f(dr.select(mask, 0.0, mi.Float(1))))


def _keep_joint_terms(
    matrices: list[Matrix], is_joint: mi.Bool, is_across: mi.Bool
) -> list[Matrix]:
    """At a joint of two materials in one plane, each one's rim makes up only for its own jump.

    That is R on the source's side, and T across the plane. The wave that would go round a free rim
    is stopped by the other material. Without a difference, the two rims' waves cancel.
    """
    direct, through, *reflections = matrices
    return [
        _drop_if(is_joint, direct),
        keep_if(~is_joint | is_across, through),
        *(keep_if(~is_joint | ~is_across, reflection) for reflection in reflections),
    ]


def compute_facet_share(roughness: mi.Float, sin_grazing: mi.Float) -> mi.Float:
    """How far a wave sees a round body's facets and edges, and not a smooth surface, from 0 to 1.

    It is Rayleigh's criterion: facets of this `roughness` [wavelengths] change the phase of a
    reflection by up to π/2 × roughness × sin ψ.
    """
    x = dr.clip(roughness * sin_grazing / SMOOTH - 1, 0, 1)
    return x * x * (3 - 2 * x)


def measure_nearness(matrix: int, a: list[mi.Float]) -> mi.Float:
    """How much of a `matrix`'s term must go if its ray is not traced, from 0 to 1.

    `a` is √(2kL)·sin(ε/2) of each boundary. A reflection's term goes by exp(−2a²), and −T whole.
    """
    return dr.exp(-2 * dr.square(a[matrix])) if matrix > THROUGH else mi.Float(1)


def measure_angles(
    wedge: Wedge, to_source: Vector, to_target: Vector
) -> tuple[mi.Float64, mi.Float64, mi.Float64]:
    """Measure the exterior angle nπ, then φ' and φ from the first face, all in rad."""
    into_face = dr.cross(wedge.first_normal, wedge.direction)

    def azimuth(vector: Vector) -> mi.Float64:
        angle = dr.atan2(dr.dot(vector, wedge.first_normal), dr.dot(vector, into_face))
        return dr.select(angle < 0, angle + dr.two_pi, angle)

    # The second face's normal is a quarter turn short of that face.
    exterior = azimuth(wedge.second_normal) + dr.pi / 2
    if wedge.is_hollow is not None:
        is_acute = wedge.is_hollow & (exterior > dr.two_pi)
        exterior = dr.select(is_acute, exterior - dr.two_pi, exterior)
    return exterior, azimuth(to_source), azimuth(to_target)


def reduce_angle(angle: mi.Float64, exterior: mi.Float64) -> mi.Float:
    """ε: `angle` less its nearest multiple of 2nπ, and never quite zero."""
    epsilon = mi.Float(angle - 2 * exterior * dr.round(angle / (2 * exterior)))
    return dr.sign(epsilon) * dr.maximum(dr.abs(epsilon), _LEAST_ANGLE)


def runs_along_face(wedge: Wedge, ray: Vector) -> mi.Bool:
    """Whether the `ray` [m] from a point of the edge lies in one of the wedge's two faces."""
    slack = _ON_FACE + _ON_FACE_SLOPE * dr.norm(ray)
    is_along = mi.Bool(False)
    for normal, sign in ((wedge.first_normal, 1), (wedge.second_normal, -1)):
        into_face = dr.cross(normal, wedge.direction) * sign
        is_along |= (dr.abs(dr.dot(ray, normal)) < slack) & (dr.dot(ray, into_face) > slack)
    return is_along


def is_outside(wedge: Wedge, ray: Vector, beyond_rims: bool = True) -> mi.Bool:
    """Whether the `ray` [m] from a point of the edge ends outside the wedge.

    Sionna drops an end in the plane of a sheet, although the field is smooth `beyond_rims`.
    """
    heights = dr.dot(ray, wedge.first_normal), dr.dot(ray, wedge.second_normal)
    height = dr.maximum(*heights)
    if wedge.is_hollow is not None:
        height = dr.select(wedge.is_hollow, dr.minimum(*heights), height)
    is_beyond = wedge.free & (dr.dot(ray, dr.cross(wedge.first_normal, wedge.direction)) < 0)
    if wedge.is_joint is not None:
        is_beyond &= ~wedge.is_joint
    return (height > EPSILON_FLOAT) | (is_beyond & beyond_rims)


def stays_outside(passage: Passage, beyond_rims: bool = True) -> mi.Bool:
    """Whether the path comes from outside the wedge, and goes on there: see `is_outside`."""
    ends = passage.source, passage.target
    return dr.all([is_outside(passage.wedge, end - passage.point, beyond_rims) for end in ends])


@dataclass(frozen=True)
class Tail:
    """The part of the line from the path's point on, and away from Keller's point.

    Attributes:
        count: How often it is added: twice from Keller's point itself, −1 times from a corner
            beyond which the edge lacks it, and once from a corner at which it begins.
        b: The root of the phase [rad] by which the path is longer than that over Keller's point.
        root_2kl: √(2kL), with the distance parameter L = ρ·ρ′ / l₀, for Keller's length l₀.
    """

    count: mi.Float
    b: mi.Float
    root_2kl: mi.Float

    @classmethod
    def from_path(cls, edge: EdgeView, keller_point: mi.Float64, length: mi.Float64) -> Self:
        """For paths of this `length` [m], whose `keller_point` lies so far [m] along the edge."""
        wedge = edge.wedge
        wavenumber = edge.materials[0].slab.wavenumber
        past_start, short_of_end = wedge.compare_with_ends(keller_point)
        is_lacking = dr.select(wedge.over_start, past_start, short_of_end)
        count = dr.select(wedge.over_corner, dr.select(is_lacking, mi.Float(-1), 1.0), 2.0)
        shortest = edge.cone.length
        excess = mi.Float((dr.square(length) - dr.square(shortest)) / (2 * shortest))
        b = dr.sqrt(dr.maximum(dr.select(wedge.over_corner, wavenumber * excess, 0.0), TINY))
        return cls(count, b, dr.sqrt(2 * wavenumber * mi.Float(edge.cone.rho_product / shortest)))

    @property
    def scale(self) -> mi.Complex2f:
        """count × exp(jπ/4)/√π."""
        part = self.count * (2 * dr.pi) ** -0.5
        return mi.Complex2f(part, part)
