"""Jones matrices: what an interaction does to the two components of a field.

At an edge, fields are given along β̂ and φ̂ of each ray. φ̂ is across both the ray and the edge, and
β̂ = φ̂ × ray.
"""

from typing import NamedTuple

import drjit as dr
import mitsuba as mi
from sionna.rt.utils import implicit_basis_vector, jones_matrix_from_real_imag, jones_matrix_rotator

# Sionna's Jones vector of each transmit field: two real parts, and then two imaginary parts.
Jones = list[mi.Vector4f]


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


def multiply_fields(fields: Jones, factor: mi.Complex2f) -> Jones:
    return [x * factor.real + mi.Vector4f(-x.z, -x.w, x.x, x.y) * factor.imag for x in fields]


def keep_if(mask: mi.Bool, matrix: Matrix) -> Matrix:
    return Matrix(*(dr.select(mask, entry, 0.0) for entry in matrix))


def combine(weights: list[mi.Complex2f], matrices: list[Matrix]) -> Matrix:
    """Σ weight × matrix."""
    scaled = [matrix.scale(weight) for weight, matrix in zip(weights, matrices, strict=True)]
    return Matrix(*(sum(entries) for entries in zip(*scaled, strict=True)))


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
