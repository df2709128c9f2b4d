"""A wedge's diffraction coefficient, by the uniform theory of diffraction (UTD).

It is Kouyoumjian and Pathak's, with Luebbers's reflection coefficients for faces that are no
perfect conductors, and Burnside and Burgener's factor 1 − T for faces that let the wave through.
docs/edges.md has the formulas and their sources.

Fields are given along β̂ and φ̂ of each ray: φ̂ is across both the ray and the edge, and β̂ = φ̂ × ray.
"""

from dataclasses import dataclass
from typing import NamedTuple

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex128, Float64
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import wofz
from sionna.rt.utils import (
    implicit_basis_vector,
    itu_coefficients_single_layer_slab,
    jones_matrix_from_real_imag,
    jones_matrix_rotator,
)

from ...geometry.segments import Vector
from ...geometry.wedges import Wedge
from ...kernels.backend import compute_sine

# The transition function is a polynomial in (√x − _KNEE) / (√x + _KNEE), good to 1e-6.
_KNEE = 2.0
_DEGREE = 16
# Both keep a quotient of two zeros at its limit.
_LEAST_ANGLE = 1e-15
_LEAST_SINE_SQUARED = 1e-8


@dataclass(frozen=True)
class Slab:
    """What a wedge's faces are made of, at the carrier."""

    permittivity: mi.Complex2f  # Relative.
    thickness: mi.Float  # m
    scattering: mi.Float  # Sionna's scattering coefficient S
    wavenumber: mi.Float  # rad/m


@dataclass(frozen=True)
class EdgeRay:
    """Each lane's ray past a wedge, with any mirrors before and after it unfolded.

    The vectors are float64, since the side of a boundary that the ray is on must be the side that
    the test of visibility finds. `transmits` tells whether a path through the wedge's faces would
    be traced. Otherwise they count as opaque.
    """

    direction: Vector  # Along the edge. first_normal × direction points into the first face.
    first_normal: Vector  # Out of the wedge.
    second_normal: Vector
    free: mi.Bool  # Whether the wedge is the rim of a single sheet.
    to_source: Vector  # m, from any point of the edge
    to_target: Vector
    before: mi.Float  # m, the path's length up to the edge
    after: mi.Float
    transmits: mi.Bool


class Matrix(NamedTuple):
    """A complex 2×2 matrix. In `beta_phi`, the field leaves along β̂ and arrives along φ̂."""

    beta_beta: mi.Complex2f
    beta_phi: mi.Complex2f
    phi_beta: mi.Complex2f
    phi_phi: mi.Complex2f

    def __matmul__(self, first: "Matrix") -> "Matrix":
        return Matrix(
            self.beta_beta * first.beta_beta + self.beta_phi * first.phi_beta,
            self.beta_beta * first.beta_phi + self.beta_phi * first.phi_phi,
            self.phi_beta * first.beta_beta + self.phi_phi * first.phi_beta,
            self.phi_beta * first.beta_phi + self.phi_phi * first.phi_phi,
        )

    def scale(self, factor: mi.Float | mi.Complex2f) -> "Matrix":
        return Matrix(*(entry * factor for entry in self))


IDENTITY = Matrix(1.0, 0.0, 0.0, 1.0)


def compute_diffraction_matrix(
    ray: EdgeRay, slab: Slab, incoming: mi.Vector3f, outgoing: mi.Vector3f
) -> mi.Matrix4f:
    """Compute the coefficient [√m] as Sionna's 4×4 Jones matrix, for rays in the two directions.

    D = −exp(−jπ/4) / (2n·√(2πk)·sin β) × [(1 − T)·(D₁ + D₂) + R₀·D₃ + Rₙ·D₄]

    The exterior angle is nπ, and β is the angle between ray and edge. R₀ and Rₙ are the two faces'
    reflection, and T is the wedge's transmission. D₁ to D₄ are `_compute_boundary_term` at the
    angles π ∓ (φ − φ') and π ∓ (φ + φ'), with the distance parameter L = s·s'·sin² β / (s + s').
    """
    edge = mi.Vector3f(ray.direction)
    cos_beta = dr.dot(incoming, edge)
    sin_beta = dr.norm(dr.cross(incoming, edge))
    exterior, phi_in, phi_out = measure_angles(ray, ray.to_source, ray.to_target)
    distance = ray.before * ray.after / (ray.before + ray.after) * dr.square(sin_beta)

    def term(angle: mi.Float64) -> mi.Complex2f:
        return _compute_boundary_term(angle, exterior, slab.wavenumber * distance)

    shadows = term(dr.pi - (phi_out - phi_in)) + term(dr.pi + (phi_out - phi_in))
    first_reflection = term(dr.pi - (phi_out + phi_in))
    second_reflection = term(dr.pi + (phi_out + phi_in))

    # Seen from the second face, angles and the edge both run the other way.
    first = Face(slab, mi.Float(phi_in), mi.Float(phi_out), cos_beta)
    second = Face(slab, mi.Float(exterior - phi_in), mi.Float(exterior - phi_out), -cos_beta)
    through = compute_transmission(ray.free, first, second)

    n = mi.Float(exterior) / dr.pi
    size = dr.rcp(2 * n * dr.sqrt(dr.two_pi * slab.wavenumber) * sin_beta)
    factor = mi.Complex2f(-(0.5**0.5), 0.5**0.5) * size
    through = through.scale(dr.select(ray.transmits, mi.Float(1), 0.0))
    matrices = (IDENTITY, through, first.reflection, second.reflection)
    entries = [
        factor * (shadows * (one - t) + first_reflection * r_0 + second_reflection * r_n)
        for one, t, r_0, r_n in zip(*matrices, strict=True)
    ]
    return to_sionnas_bases(Matrix(*entries), edge, incoming, outgoing)


def to_sionnas_bases(
    matrix: Matrix, edge: mi.Vector3f, incoming: mi.Vector3f, outgoing: mi.Vector3f
) -> mi.Matrix4f:
    """Turn a matrix between the two rays' β̂ and φ̂ into Sionna's 4×4 Jones matrix."""
    real = mi.Matrix2f(*(entry.real for entry in matrix))
    imaginary = mi.Matrix2f(*(entry.imag for entry in matrix))
    arriving = rotate_to_edge(edge, incoming)
    leaving = rotate_to_edge(edge, outgoing).T
    return jones_matrix_from_real_imag(leaving @ real @ arriving, leaving @ imaginary @ arriving)


def rotate_to_edge(edge: mi.Vector3f, ray: mi.Vector3f) -> mi.Matrix2f:
    """The rotation from the basis in which Sionna gives a ray's field to its β̂ and φ̂."""
    beta = dr.cross(dr.normalize(dr.cross(edge, ray)), ray)
    return jones_matrix_rotator(ray, implicit_basis_vector(ray), beta)


def measure_angles(
    ray: EdgeRay | Wedge, to_source: Vector, to_target: Vector
) -> tuple[mi.Float64, mi.Float64, mi.Float64]:
    """Measure the exterior angle nπ, then φ' and φ from the first face, all in rad."""
    into_face = dr.cross(ray.first_normal, ray.direction)

    def azimuth(vector: Vector) -> mi.Float64:
        angle = dr.atan2(dr.dot(vector, ray.first_normal), dr.dot(vector, into_face))
        return dr.select(angle < 0, angle + dr.two_pi, angle)

    # The second face's normal is a quarter turn short of that face.
    exterior = azimuth(ray.second_normal) + dr.pi / 2
    return exterior, azimuth(to_source), azimuth(to_target)


def reduce_angle(angle: mi.Float64, exterior: mi.Float64) -> mi.Float:
    """ε: `angle` less its nearest multiple of 2nπ, and never quite zero."""
    epsilon = mi.Float(angle - 2 * exterior * dr.round(angle / (2 * exterior)))
    return dr.sign(epsilon) * dr.maximum(dr.abs(epsilon), _LEAST_ANGLE)


def _compute_boundary_term(angle: mi.Float64, exterior: mi.Float64, kl: mi.Float) -> mi.Complex2f:
    """Compute cot(ε/2n)·F(2kL·sin²(ε/2)), where ε is `angle` less its nearest multiple of 2nπ.

    ε is how far the ray is from a boundary, and is positive where the ray that ends there exists.
    """
    epsilon = reduce_angle(angle, exterior)
    root = dr.sqrt(2 * kl) * compute_sine(dr.abs(epsilon) / 2)
    scaled = epsilon * (dr.pi / 2) / mi.Float(exterior)
    return _transition_over_root(root) * (root * dr.cos(scaled) / compute_sine(scaled))


def _fit_transition() -> Complex128[np.ndarray, " coefficients"]:
    """Fit a polynomial to F(x)·(√x + _KNEE) / √x, and return its coefficients, highest first.

    The transition function is F(x) = √(jπx)·w(exp(3jπ/4)·√x), with Faddeeva's w.
    """

    def evaluate(place: Float64[np.ndarray, " nodes"]) -> Complex128[np.ndarray, " nodes"]:
        root = _KNEE * (1 + place) / (1 - place)
        faddeeva = wofz(np.exp(0.75j * np.pi) * root)
        return np.sqrt(np.pi) * np.exp(0.25j * np.pi) * faddeeva * (root + _KNEE)

    return Chebyshev.interpolate(evaluate, _DEGREE).convert(kind=Polynomial).coef[::-1]


_TRANSITION = _fit_transition().tolist()


def _transition_over_root(root: mi.Float) -> mi.Complex2f:
    """Evaluate F(x)/√x at `root` = √x, by Horner's rule.

    Unlike a difference of Fresnel integrals, it keeps its digits.
    """
    scale = 1 / (root + _KNEE)
    place = (root - _KNEE) * scale
    real = imaginary = mi.Float(0)
    for coefficient in _TRANSITION:
        real = dr.fma(real, place, coefficient.real)
        imaginary = dr.fma(imaginary, place, coefficient.imag)
    return mi.Complex2f(real * scale, imaginary * scale)


class Face:
    """What one face does to a plane wave, for azimuths `phi_in` and `phi_out` from that face.

    Only on a boundary does the theory fix the angle of incidence. Elsewhere it is that of the ray
    nearer to the face, which is Luebbers's choice and makes the coefficient reciprocal.
    """

    def __init__(
        self,
        slab: Slab,
        phi_in: mi.Float,
        phi_out: mi.Float,
        cos_beta: mi.Float,
        least_grazing: float = 0.0,
    ) -> None:
        """Off the reflection's boundary, the grazing angle is `least_grazing` [rad] or more."""
        self.is_met_first = phi_in < phi_out
        # Past a right angle it is held, or a ray along the face's extension would count as grazing.
        limit = dr.maximum(dr.pi / 2, dr.maximum(phi_in, phi_out) - dr.pi)
        floor = dr.minimum(dr.abs(dr.pi - phi_in - phi_out) / 2, least_grazing)
        grazing = dr.clip(dr.minimum(phi_in, phi_out), floor, limit)
        sine = dr.abs(compute_sine(grazing))
        cosine = dr.cos(grazing)
        # This is cos φ' on a boundary, and passes through zero where the two rays change roles.
        mean_cosine = (dr.cos(phi_in) - dr.cos(phi_out)) / 2
        signed_cosine = dr.clip(mean_cosine, -dr.abs(cosine), dr.abs(cosine))

        # The plane of incidence is tilted against the edge by an angle α.
        lean = cos_beta * sine
        sin_theta_squared = dr.maximum(dr.square(cosine) + dr.square(lean), _LEAST_SINE_SQUARED)
        self._sin_alpha_squared = dr.square(lean) / sin_theta_squared
        self._sin_cos_alpha = -lean * signed_cosine / sin_theta_squared

        self.cos_theta = sine * dr.safe_sqrt(1 - dr.square(cos_beta))
        self._r_te, self._r_tm, self._t_te, self._t_tm = itu_coefficients_single_layer_slab(
            self.cos_theta, slab.permittivity, slab.thickness, dr.two_pi / slab.wavenumber
        )
        self._specular_share = dr.sqrt(1 - dr.square(slab.scattering))

    @property
    def reflection(self) -> Matrix:
        """R: the slab's TE and TM coefficients, turned by α, without what is scattered."""
        r_te = self._r_te * self._specular_share
        r_tm = self._r_tm * self._specular_share
        mixed = (r_te + r_tm) * self._sin_alpha_squared
        crossed = (r_te + r_tm) * self._sin_cos_alpha
        return Matrix(r_te - mixed, crossed, -crossed, r_tm - mixed)

    @property
    def transmission(self) -> Matrix:
        """What passes this face alone: the slab's TE and TM coefficients, turned by α."""
        difference = self._t_te - self._t_tm
        mixed = difference * self._sin_alpha_squared
        crossed = difference * (self._sin_cos_alpha * dr.select(self.is_met_first, 1.0, -1.0))
        return Matrix(self._t_te - mixed, crossed, crossed, self._t_tm + mixed)


def compute_transmission(free: mi.Bool, first: Face, second: Face) -> Matrix:
    """Compute T, which reaches the shadow through both faces in turn, or through a single sheet."""
    one = first.transmission
    other = second.transmission
    entries = []
    for a, b, forwards, backwards in zip(one, other, other @ one, one @ other, strict=True):
        both = dr.select(first.is_met_first, forwards, backwards)
        entries.append(dr.select(free, (a + b) * 0.5, both))
    return Matrix(*entries)
