"""The field along known paths: Sionna's materials and antenna patterns, and foliage."""

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from sionna.rt.utils import (
    implicit_basis_vector,
    phi_hat,
    theta_hat,
    theta_phi_from_unit_vec,
)

from ...channel.backend import download, upload
from ...channel.images import Unfolded
from ...channel.terminals import Links, Poses
from ...optics.foliage import transmission
from ...scene.fingerprint import is_stock
from ..context import Context
from .materials import interact
from .patterns import make_cell_patterns

# A cell's pattern has a kink at grazing, but is monotonic across it, so corners still bound it.
_SMOOTH_MODULES = rt.antenna_pattern.__name__, make_cell_patterns.__module__


@dataclass(frozen=True)
class Field:
    """A complex vector in the scene's axes."""

    real: Any
    imag: Any

    def along(self, other: "Field") -> Any:
        """conj(other) · self, as (real, imaginary)."""
        return mi.Array2f(
            dr.dot(other.real, self.real) + dr.dot(other.imag, self.imag),
            dr.dot(other.real, self.imag) - dr.dot(other.imag, self.real),
        )

    @property
    def power(self) -> Any:
        return dr.squared_norm(mi.Array3f64(self.real)) + dr.squared_norm(mi.Array3f64(self.imag))


@dataclass(frozen=True)
class Transfer:
    """What a path makes of a transmit field, times the path's length [m]."""

    columns: list[Field]  # What arrives for a unit field along x, y and z.
    departure: Any
    arrival: Any

    @property
    def power(self) -> Any:
        return sum(column.power for column in self.columns)

    def carry(self, field: Field) -> Field:
        parts = list(zip(self.columns, field.real, field.imag, strict=True))
        return Field(
            sum(column.real * x - column.imag * y for column, x, y in parts),
            sum(column.real * y + column.imag * x for column, x, y in parts),
        )


def compute_antenna_fields(patterns: list[Any], pose: Poses, direction: Any) -> list[Field]:
    """Each polarisation's field towards `direction`, which points away from the device."""
    axes = [mi.Vector3f(axis) for axis in pose.axes]
    zenith, azimuth = theta_phi_from_unit_vec(
        mi.Vector3f(*(dr.dot(axis, direction) for axis in axes))
    )
    south, east = (
        axes[0] * v.x + axes[1] * v.y + axes[2] * v.z
        for v in (theta_hat(zenith, azimuth), phi_hat(azimuth))
    )
    found = []
    for pattern in patterns:
        down, across = map(mi.Complex2f, pattern(zenith, azimuth))
        found.append(
            Field(south * down.real + east * across.real, south * down.imag + east * across.imag)
        )
    return found


def couple_antennas(
    context: Context, links: Links, rx: Any, tx: Any, transfer: Transfer
) -> tuple[list[Any], Any]:
    """Gain × length for each pair of polarisations, between the devices numbered `rx` and `tx`.

    Also the product of the two ends' antenna powers.
    """
    sent = compute_antenna_fields(
        context.snapshot.patterns("tx"), links.tx.pose(tx), transfer.departure
    )
    received = compute_antenna_fields(
        context.snapshot.patterns("rx"), links.rx.pose(rx), transfer.arrival
    )
    arriving = [transfer.carry(field) for field in sent]
    powers = [sum(field.power for field in end) for end in (sent, received)]
    gains = [field.along(antenna) for antenna in received for field in arriving]
    return gains, powers[0] * powers[1]


def require_finite(gains: list[Any]) -> None:
    """Evaluate `gains`. `transport` gives finite values, so any others are a pattern's."""
    broken = ~dr.all([dr.all(dr.isfinite(gain)) for gain in gains])
    dr.eval(gains, broken)
    if dr.any(broken):
        raise ValueError("The pattern of scene.tx_array or scene.rx_array gives NaN or infinity")


def carries_power(power: Any, length: Any) -> Any:
    """Whether power × length² is any at all by Sionna's measure, which is float32."""
    return power > float(np.finfo(np.float32).tiny) * dr.square(length)


def is_smooth(context: Context) -> bool:
    """Whether gains come from Sionna's formulas and ours alone, which have no narrow features."""
    snapshot = context.snapshot
    patterns = [*snapshot.patterns("rx"), *snapshot.patterns("tx")]
    stock = all(is_stock(shape.bsdf()) for shape in snapshot.meshes.shapes)
    return stock and not context.options.foliage and all(map(_is_known, patterns))


def _is_known(function: Any) -> bool:
    cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    own = getattr(function, "__module__", None) in _SMOOTH_MODULES
    # This model moves the poles, where the polarisation flips, off the antenna's axis.
    own &= function is not rt.antenna_pattern.polarization_model_tr38901_1
    return own and all(_is_known(value) for value in cells if callable(value))


def compute_transfer(context: Context, path: Unfolded) -> Transfer:
    """The transfer of each lane's path, whose steps are the triangles really met."""
    ends = [mi.Vector3f(path.directions[k]) for k in (0, -1)]
    ends = [dr.select(dr.isfinite(dr.sum(way)), way, mi.Vector3f(1, 0, 0)) for way in ends]
    sent = _basis(ends[0])
    first, second = propagate(context, path, [Field(axis, mi.Vector3f(0)) for axis in sent])
    columns = [
        Field(first.real * x + second.real * y, first.imag * x + second.imag * y)
        for x, y in zip(*sent, strict=True)
    ]
    return Transfer(columns, ends[0], -ends[1])


def propagate(context: Context, path: Unfolded, sent: list[Field]) -> list[Field]:
    """What arrives of each of the fields `sent`, times the path's length d [m].

    That is λ/4π × the Jones matrices of the steps, and past an edge × √(d / (s·s')).
    """
    snapshot = context.snapshot
    ways = [mi.Vector3f(way) for way in path.directions]
    up, side = _basis(ways[0])
    jones = [
        mi.Vector4f(*(dr.dot(part, axis) for part in (x.real, x.imag) for axis in (up, side)))
        for x in sent
    ]
    if snapshot.meshes.shapes and context.options.max_depth:
        jones = interact(context, path, ways, jones)
    before, after = path.legs
    spreading = dr.select(path.surfaces.diffracts, dr.sqrt(path.length / (before * after)), 1.0)
    wavelength = dr.opaque(mi.Float, snapshot.wavelength)
    if dr.grad_enabled(snapshot.scene.wavelength):
        wavelength = snapshot.scene.wavelength
    scale = mi.Float(spreading) * wavelength / (4 * np.pi)
    if context.options.foliage:
        points = [mi.Point3f(dr.detach(x)) for x in (path.source, *path.vertices, path.target)]
        lines = np.nan_to_num(download(points, dr.width(points)).mT)
        scale *= upload(mi.Float, transmission(context.options.foliage, lines, snapshot.frequency))
    up, side = (axis * scale for axis in _basis(ways[-1]))
    arrived = [Field(up * x[0] + side * x[1], up * x[2] + side * x[3]) for x in jones]
    # Like Sionna, drop a path whose geometry is degenerate.
    is_finite = dr.isfinite(sum(dr.sum(x.real + x.imag) for x in arrived))
    return [Field(*(dr.select(is_finite, part, 0.0) for part in (x.real, x.imag))) for x in arrived]


def _basis(way: Any) -> tuple[Any, Any]:
    """The two directions in which Sionna gives a field that travels along `way`."""
    first = implicit_basis_vector(way)
    return first, dr.cross(way, first)
