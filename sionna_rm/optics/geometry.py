"""Vectors, angles and mirrors, over any leading batch axes."""

from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Float64

Scalars = Float[np.ndarray, "*batch"]
Vectors = Float[np.ndarray, "*batch dim"]
Matrices = Float[np.ndarray, "*batch rows columns"]
Point = Float64[np.ndarray, "3"]
PathMask = Bool[np.ndarray, "paths"]
PathScalars = Float64[np.ndarray, "paths"]
PathVectors = Float64[np.ndarray, "paths 3"]
Tensor = Any  # An array of NumPy's or of an untyped library, such as TensorFlow.

# Sionna's threshold for calling a direction vertical and setting its azimuth to zero.
POLE = 6e-6
# Sionna's float32 leaves a coordinate this uncertain, relative to its size: two steps of 2⁻²³.
FLOAT32_ROUNDING = 2.4e-7
# Far above float64's rounding of a length, and a millionth of a wavelength at 300 GHz.
LENGTH_ROUNDING = 1e-9  # m


def dot(a: Vectors, b: Vectors) -> Scalars:
    """Return aᵀ·b along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def norm(vectors: Vectors) -> Scalars:
    """Return the Euclidean length along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Vectors) -> Vectors:
    """Scale each vector to length one. A zero vector stays zero."""
    return vectors / np.maximum(norm(vectors), 1e-30)[..., None]


def cross(a: Vectors, b: Vectors) -> Vectors:
    """Return a × b. Unlike `np.cross`, it copies neither of them."""
    product = np.empty(np.broadcast_shapes(a.shape, b.shape))
    for k, (i, j) in enumerate([(1, 2), (2, 0), (0, 1)]):
        np.subtract(a[..., i] * b[..., j], a[..., j] * b[..., i], out=product[..., k])
    return product


def outer(a: Vectors, b: Vectors) -> Matrices:
    """Return a·bᵀ."""
    return a[..., :, None] * b[..., None, :]


def apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Multiply each vector by its matrix."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def direction(zenith: Scalars | float, azimuth: Scalars | float) -> Float[np.ndarray, "*batch 3"]:
    """Turn angles [rad] into unit vectors: the paper's usph, with zenith = π/2 − elevation.

    >>> direction(np.pi / 2, 0.0).round(12)
    array([1., 0., 0.])
    """
    sine = np.sin(zenith)
    return np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(zenith)], axis=-1)


def to_zenith_azimuth(directions: Float[np.ndarray, "*batch 3"]) -> tuple[Scalars, Scalars]:
    """Return the zenith and the azimuth [rad] of unit vectors."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def polarisation_angles(directions: Float[np.ndarray, "*batch 3"]) -> tuple[Scalars, Scalars]:
    """Return the zenith and the azimuth [rad], with Sionna's azimuth of zero at the poles."""
    zenith, azimuth = to_zenith_azimuth(directions)
    return zenith, np.where(np.sin(zenith) < POLE, 0.0, azimuth)


def spherical_basis(zenith: Scalars, azimuth: Scalars) -> Float[np.ndarray, "*batch 2 3"]:
    """Return the unit vectors of growing zenith and of growing azimuth, as rows."""
    east = np.stack([-np.sin(azimuth), np.cos(azimuth), np.zeros_like(azimuth)], axis=-1)
    return np.stack([direction(zenith + np.pi / 2, azimuth), east], axis=-2)


def look_frame(directions: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3 3"]:
    """Return Ry(θ)·Rz(−φ) of the paper's equation dnlos, which turns each direction onto x.

    θ is the direction's elevation and φ its azimuth.
    """
    south, east = np.moveaxis(spherical_basis(*to_zenith_azimuth(directions)), -2, 0)
    return np.stack([directions, east, -south], axis=-2)


def rotation_matrix(angles: Tensor, xp: ModuleType = np) -> Tensor:
    """Return Sionna's device rotation Rz(α)·Ry(β)·Rx(γ), [..., 3, 3].

    Each factor is Rodrigues' formula for an axis e: cos·(I − e·eᵀ) + sin·[e]× + e·eᵀ.

    Args:
        angles: (α, β, γ) [rad], shape [..., 3].
        xp: The library of `angles`, NumPy or TensorFlow.
    """

    def rotate(axis: Point, angle: Tensor) -> Tensor:
        angle = angle[..., None, None]
        fixed = np.outer(axis, axis)
        cross = np.cross(np.eye(3), axis)
        return xp.cos(angle) * (np.eye(3) - fixed) + xp.sin(angle) * cross + fixed

    x, y, z = np.eye(3)
    return rotate(z, angles[..., 0]) @ rotate(y, angles[..., 1]) @ rotate(x, angles[..., 2])


def householder(normals: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3 3"]:
    """Return the mirror V = I − 2·u·uᵀ of each unit normal u (the paper's Vkck), or I for u = 0."""
    return np.eye(3) - 2 * outer(normals, normals)


def mirror_between(incoming: Vectors, outgoing: Vectors) -> Float[np.ndarray, "*batch 3 3"]:
    """Return the mirror that turns one unit vector into another, or I if they agree.

    Its normal lies along outgoing − incoming, the paper's equation norm_vec.
    """
    change = outgoing - incoming
    # Below a bend of 1e-8 rad, rounding leaves its direction less than half of float64's digits.
    return householder(unit(change) * (norm(change) > 1e-8)[..., None])
