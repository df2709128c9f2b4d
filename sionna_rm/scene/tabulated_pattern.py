"""An antenna pattern from a table of measured or simulated fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Complex128, Float64
from numpy.typing import ArrayLike
from sionna.rt.utils import phi_hat, theta_hat

from ..kernels.backend import take, upload_table
from ..optics import checks
from .patterns import PolarField

_Angles = Float64[np.ndarray, " angles"]  # rad, ascending
_Vectors = Complex128[np.ndarray, "polarisations theta phi 3"]

_ROUNDING = 1e-5  # rad. A table's π may have been through float32.
# Heuristic: a step is a hole if it is so wide [rad], or so many times as wide as both beside it.
_WIDEST_STEP = np.radians(30)
_STEP_RATIO = 4


class TabulatedPattern(rt.AntennaPattern):
    """A far-field pattern on a grid, for the `antenna_pattern` of any of Sionna's arrays.

    The field's x, y and z components are interpolated linearly in both angles, so the pattern is
    smooth over the poles and round the azimuth. Its gain is |e_theta|² + |e_phi|², which is not
    normalised. Sionna conjugates a receiver's pattern, so give a receiver the conjugate of the
    field that its antenna radiates.

    Args:
        theta: Zenith angles [rad] in the device's frame, ascending, [num_theta]. They run from 0
            to π, or to within a step of those.
        phi: Azimuth angles [rad], ascending, [num_phi]. They go once round, from any start. A last
            one that repeats the first is left out.
        e_theta: The complex field along θ̂, [num_theta, num_phi], or [2, num_theta, num_phi] for
            two polarisations.
        e_phi: That along φ̂, of the same shape.

    Raises:
        ValueError: If the angles are in degrees, or the table has holes.
    """

    def __init__(
        self, theta: ArrayLike, phi: ArrayLike, e_theta: ArrayLike, e_phi: ArrayLike
    ) -> None:
        zeniths, azimuths = _read_angles("theta", theta), _read_angles("phi", phi)
        if zeniths[0] < -_ROUNDING or zeniths[-1] > np.pi + _ROUNDING:
            raise ValueError(
                f"theta runs from {zeniths[0]:g} to {zeniths[-1]:g}, but a zenith angle runs from "
                "0 to π radians. Is it in degrees, or an elevation?"
            )
        if np.ptp(azimuths) > 2 * np.pi + _ROUNDING:
            raise ValueError(f"phi spans {np.ptp(azimuths):g}, which is over 2π. Is it in degrees?")
        shape: tuple[int | None, ...] = len(zeniths), len(azimuths)
        if np.ndim(checks.to_host(e_theta)) == 3:
            shape = None, *shape
        south = _read_field("e_theta", e_theta, shape)
        east = _read_field("e_phi", e_phi, south.shape)
        vectors = _to_cartesian(zeniths, azimuths, south, east)
        azimuths, vectors = _close_seam(azimuths, vectors)
        zeniths, vectors = _close_poles(zeniths, azimuths, vectors)

        self.patterns = [PatternTable(zeniths, azimuths, [each]) for each in vectors]


@dataclass(frozen=True, eq=False)
class PatternTable:
    """Patterns on one grid that covers the sphere. Called as a `Pattern`, it is the first."""

    zeniths: _Angles
    azimuths: _Angles
    fields: Sequence[Complex128[np.ndarray, "theta phi 3"]]

    @classmethod
    def stack(cls, tables: Sequence[Self]) -> Self:
        """The patterns of `tables` that have the same `grid`."""
        return replace(tables[0], fields=[field for table in tables for field in table.fields])

    @property
    def grid(self) -> tuple[bytes, bytes]:
        return self.zeniths.tobytes(), self.azimuths.tobytes()

    def __call__(self, zenith: mi.Float, azimuth: mi.Float) -> PolarField:
        return self.interpolate(mi.UInt32(0), zenith, azimuth)

    def interpolate(self, number: mi.UInt32, zenith: mi.Float, azimuth: mi.Float) -> PolarField:
        """The field of each lane's pattern of that `number`."""
        zeniths, azimuths, parts = self._on_device
        turns = dr.floor((azimuth - self.azimuths[0].item()) / dr.two_pi)
        row, down = _locate(zeniths, zenith)
        column, along = _locate(azimuths, azimuth - dr.two_pi * turns)
        above = (number * len(zeniths) + row) * len(azimuths) + column
        below = above + len(azimuths)

        def blend(part: mi.Vector3f) -> mi.Vector3f:
            rings = (dr.lerp(take(part, k), take(part, k + 1), along) for k in (above, below))
            return dr.lerp(*rings, down)

        real, imaginary = map(blend, parts)
        e_theta, e_phi = (
            mi.Complex2f(dr.dot(real, axis), dr.dot(imaginary, axis))
            for axis in (theta_hat(zenith, azimuth), phi_hat(azimuth))
        )
        return e_theta, e_phi

    @cached_property
    def _on_device(self) -> tuple[mi.Float, mi.Float, list[mi.Vector3f]]:
        vectors = np.reshape(self.fields, (-1, 3))
        parts = [upload_table(mi.Vector3f, part) for part in (vectors.real, vectors.imag)]
        return upload_table(mi.Float, self.zeniths), upload_table(mi.Float, self.azimuths), parts


def _read_angles(name: str, value: ArrayLike) -> _Angles:
    angles = checks.as_finite(name, value, None)
    if len(angles) < 2 or (np.diff(angles) <= _ROUNDING).any():
        raise ValueError(f"{name} must be two or more angles in ascending order")
    return angles


def _read_field(name: str, value: ArrayLike, shape: tuple[int | None, ...]) -> np.ndarray:
    field = checks.as_array(name, value, *shape, dtype=complex)
    if field.ndim == 3 and len(field) not in (1, 2):
        raise ValueError(f"{name} has {len(field)} polarisations, but a pattern has one or two")
    if len(holes := np.argwhere(~np.isfinite(field))):
        raise ValueError(f"{name} has holes: it is NaN or infinite, first at {holes[0].tolist()}")
    return field


def _require_no_hole(name: str, angles: _Angles) -> None:
    """The `angles` go once round a circle, and the last repeats the first."""
    steps = np.diff(angles)
    widest = np.minimum(
        _STEP_RATIO * np.maximum(np.roll(steps, 1), np.roll(steps, -1)), _WIDEST_STEP
    )
    if len(holes := np.flatnonzero(steps > widest + _ROUNDING)):
        raise ValueError(
            f"The table has a hole of {np.degrees(steps[holes[0]]):.3g}° in {name}, next to "
            f"{angles[holes[0]]:.3g} rad. It must cover the sphere in steps of 30° at most. "
            "Fill in zeros where the antenna radiates nothing."
        )


def _to_cartesian(
    zeniths: _Angles, azimuths: _Angles, south: np.ndarray, east: np.ndarray
) -> _Vectors:
    """E = E_θ·θ̂ + E_φ·φ̂."""
    radial = south * np.cos(zeniths)[:, None]
    x = radial * np.cos(azimuths) - east * np.sin(azimuths)
    y = radial * np.sin(azimuths) + east * np.cos(azimuths)
    z = -south * np.sin(zeniths)[:, None]
    return np.stack([x, y, z], axis=-1).reshape(-1, len(zeniths), len(azimuths), 3)


def _close_seam(azimuths: _Angles, vectors: _Vectors) -> tuple[_Angles, _Vectors]:
    """End the table with its first column, one turn on."""
    end = azimuths[0] + 2 * np.pi
    columns = np.flatnonzero(azimuths < end - _ROUNDING)
    azimuths = np.append(azimuths[columns], end)
    _require_no_hole("phi", azimuths)
    return azimuths, vectors[:, :, np.append(columns, 0)]


def _close_poles(
    zeniths: _Angles, azimuths: _Angles, vectors: _Vectors
) -> tuple[_Angles, _Vectors]:
    """Give a pole that the table lacks the mean field of the ring around it."""
    shares = np.diff(azimuths) / (2 * np.pi)
    means = np.einsum("ptaj,a->ptj", vectors[:, :, 1:] + vectors[:, :, :-1], shares / 2)
    poles = np.broadcast_to(means[:, :, None], vectors.shape)
    rows = np.concatenate([poles[:, :1], vectors, poles[:, -1:]], axis=1)
    is_needed = np.ones(len(zeniths) + 2, bool)
    is_needed[[0, -1]] = zeniths[0] > _ROUNDING, zeniths[-1] < np.pi - _ROUNDING
    zeniths = np.r_[0, zeniths, np.pi][is_needed]
    _require_no_hole("theta", zeniths)
    return zeniths, rows[:, is_needed]


def _locate(grid: mi.Float, angle: mi.Float) -> tuple[mi.UInt32, mi.Float]:
    """The step of the `grid` that holds each `angle`, and the share of it that lies before."""
    step = mi.UInt32(
        dr.binary_search(0, len(grid) - 2, lambda k: take(grid, mi.UInt32(k) + 1) < angle)
    )
    start, end = take(grid, step), take(grid, step + 1)
    return step, (angle - start) / (end - start)
