"""Vectors, angles and mirrors, over any leading batch axes."""

from typing import Any

import numpy as np

# Sionna's threshold for calling a direction vertical and setting its azimuth to zero.
POLE = 6e-6


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors; a zero vector stays zero."""
    return vectors / np.maximum(norm(vectors), 1e-30)[..., None]


def outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def direction(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Unit vectors [..., 3] from zenith and azimuth angles [rad].

    >>> direction(np.pi / 2, 0.0).round(12)
    array([1., 0., 0.])
    """
    sine = np.sin(zenith)
    return np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(zenith)], axis=-1)


def zenith_azimuth(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angles [rad] of unit vectors [..., 3]."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def polarisation_angles(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `zenith_azimuth`, with Sionna's choice of azimuth at the poles."""
    zenith, azimuth = zenith_azimuth(directions)
    return zenith, np.where(np.sin(zenith) < POLE, 0.0, azimuth)


def spherical_basis(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """The unit vectors of growing zenith and growing azimuth, as rows: [..., 2, 3]."""
    east = np.stack([-np.sin(azimuth), np.cos(azimuth), np.zeros_like(azimuth)], axis=-1)
    return np.stack([direction(zenith + np.pi / 2, azimuth), east], axis=-2)


def look_frame(directions: np.ndarray) -> np.ndarray:
    """The paper's Ry(elevation)·Rz(−azimuth), [..., 3, 3]: it turns each direction onto x."""
    south, east = np.moveaxis(spherical_basis(*zenith_azimuth(directions)), -2, 0)
    return np.stack([directions, east, -south], axis=-2)


def rotation_matrix(angles: Any, xp: Any = np) -> Any:
    """Sionna's device rotation Rz(α)·Ry(β)·Rx(γ), [..., 3, 3], from angles [..., 3] in rad.

    `xp` is NumPy or TensorFlow.
    """

    def about(axis: int, angle: Any) -> Any:
        along = np.eye(3)[axis]
        cosine, sine = xp.cos(angle)[..., None, None], xp.sin(angle)[..., None, None]
        fixed = np.outer(along, along)
        return cosine * (np.eye(3) - fixed) + sine * np.cross(np.eye(3), along) + fixed

    return about(2, angles[..., 0]) @ about(1, angles[..., 1]) @ about(0, angles[..., 2])


def householder(normals: np.ndarray) -> np.ndarray:
    """Mirror matrices [..., 3, 3] for unit normals; the identity for a zero normal."""
    return np.eye(3) - 2 * outer(normals, normals)


def mirror_between(incoming: np.ndarray, outgoing: np.ndarray) -> np.ndarray:
    """The mirror [..., 3, 3] that turns one unit vector into another; none if they agree."""
    turn = outgoing - incoming
    return householder(unit(turn) * (norm(turn) > 1e-8)[..., None])
