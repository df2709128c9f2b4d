"""One edge as a path sees it: its angles, its boundaries, and what its faces do to the wave."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ...geometry.segments import Vector
from ...geometry.wedges import FiniteWedge
from .utd import IDENTITY, Face, Matrix, Slab, compute_transmission, measure_angles, reduce_angle

# At a grazing angle of zero even a conductor reflects with −1. A wave that runs along a face of
# some wavelengths meets it at about this angle [rad].
_LEAST_GRAZING = 0.05

# The four boundaries are two of the shadow and then one of each face's reflection. Their angles are
# ε = π + OUT·φ + IN·φ′, with these signs.
OUT = (-1, 1, -1, 1)
IN = (1, -1, -1, 1)
# For each of an edge's four `matrices`, the boundaries at which it makes up for a jump.
BOUNDARIES = ((0, 1), (0, 1), (2,), (3,))
THROUGH = 1  # The place of −T among them.

# A surface is smooth up to this roughness × sin ψ [wavelengths], and has facets from twice that on.
SMOOTH = 0.12
NO_FACET = 1e12


@dataclass(frozen=True)
class FaceMaterial:
    """What one face of a wedge is made of."""

    slab: Slab
    is_slab: mi.Bool  # Otherwise it absorbs.
    # In wavelengths, if it is a round body's facet; else NO_FACET. None if the scene has no such.
    roughness: mi.Float | None


@dataclass(frozen=True)
class Allowance:
    """Which of the rays that end at an edge are traced. The others leave no jump to make up for.

    The term of a reflection that `max_depth` forbids is still right away from its boundary, so it
    is only faded out near there: see `measure_nearness`.
    """

    spare_steps: mi.Int32  # How many more reflections or walls the path may have.
    reflects: mi.Bool
    refracts: mi.Bool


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
        keller_length: Of the shortest way [m] over the edge's line.
        rho_product: ρ·ρ′ [m²], of the two points' distances from that line.
    """

    def __init__(
        self,
        wedge: FiniteWedge,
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
        z_t, rho_t = wedge.project(source)
        z_r, rho_r = wedge.project(target)
        self.keller_length = dr.sqrt(dr.square(rho_t + rho_r) + dr.square(z_r - z_t))
        self.rho_product = rho_t * rho_r
        self.cos_beta = mi.Float((z_r - z_t) / self.keller_length)
        self.sin_beta = mi.Float((rho_t + rho_r) / self.keller_length)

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
        first = Face(materials[0].slab, *from_first, _LEAST_GRAZING)
        second = Face(materials[1].slab, *from_second, _LEAST_GRAZING)
        transmits = allowance.refracts & materials[0].is_slab & materials[1].is_slab
        through = compute_transmission(wedge.free, first, second).scale(mi.Float(-1))
        self.matrices = [IDENTITY, keep_if(transmits, through)]
        for face, material in zip((first, second), materials, strict=True):
            reflection = keep_if(allowance.reflects & material.is_slab, face.reflection)
            if material.roughness is not None:
                # A rib's wave is weighed as a whole.
                share = compute_facet_share(material.roughness, face.cos_theta)
                reflection = reflection.scale(dr.select(wedge.is_rib, 1.0, share))
            self.matrices.append(reflection)
        self.costs = [0, dr.select(wedge.free, mi.Int32(1), 2), 1, 1]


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


def keep_if(mask: mi.Bool, matrix: Matrix) -> Matrix:
    return Matrix(*(dr.select(mask, entry, 0.0) for entry in matrix))


def combine(weights: list[mi.Complex2f], matrices: list[Matrix]) -> Matrix:
    """Σ weight × matrix."""
    scaled = [matrix.scale(weight) for weight, matrix in zip(weights, matrices, strict=True)]
    return Matrix(*(sum(entries) for entries in zip(*scaled, strict=True)))
