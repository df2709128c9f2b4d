"""The field along known paths: Sionna's materials and antenna patterns, and foliage.

A path's gain is conj(receive field)ᵀ · transfer · transmit field, all in the scene's axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from sionna.rt.utils import implicit_basis_vector, phi_hat, theta_hat, theta_phi_from_unit_vec

from ..channel.terminals import Links, Poses
from ..geometry.images import Unfolded
from ..kernels.backend import divmod_indices, download, upload
from ..optics.foliage import compute_attenuation
from ..scene.context import Context
from ..scene.fingerprint import is_stock
from ..scene.snapshot import Pattern
from ..scene.surface_cells import make_cell_patterns
from .edges.round_body import weigh_round_facets
from .edges.waves import compute_spreading
from .interactions import interact
from .jones import Jones

# A cell's pattern has a kink at grazing, but is monotonic across it, so corners still bound it.
_SMOOTH_MODULES = (rt.antenna_pattern.__name__, make_cell_patterns.__module__)


@dataclass(frozen=True)
class Field:
    """A complex vector in the scene's axes."""

    real: mi.Vector3f
    imag: mi.Vector3f

    def project_onto(self, other: "Field") -> mi.Array2f:
        """Compute conj(other) · self, as (real, imaginary)."""
        real = dr.dot(other.real, self.real) + dr.dot(other.imag, self.imag)
        imag = dr.dot(other.real, self.imag) - dr.dot(other.imag, self.real)
        return mi.Array2f(real, imag)

    @property
    def power(self) -> mi.Float64:
        """The squared norm. It is float64, since that of a weak field underflows in float32."""
        return dr.squared_norm(mi.Array3f64(self.real)) + dr.squared_norm(mi.Array3f64(self.imag))


@dataclass(frozen=True)
class Transfer:
    """The 3×3 matrix from the transmit field to the arriving one, times the path's length [m]."""

    columns: list[Field]  # What arrives for a unit field along x, y and z.
    departure: mi.Vector3f  # Both directions point away from their device.
    arrival: mi.Vector3f

    @property
    def power(self) -> mi.Float64:
        """The squared Frobenius norm [m²]."""
        return sum(column.power for column in self.columns)

    def apply(self, field: Field) -> Field:
        """Multiply the matrix by a transmit field."""
        terms = list(zip(self.columns, field.real, field.imag, strict=True))
        return Field(
            sum(column.real * real - column.imag * imag for column, real, imag in terms),
            sum(column.real * imag + column.imag * real for column, real, imag in terms),
        )


def make_isotropic_patterns() -> list[Pattern]:
    """A vertical and a horizontal polarisation, of unit gain in all directions."""
    isotropic = rt.antenna_pattern.v_iso_pattern
    return rt.PolarizedAntennaPattern(v_pattern=isotropic, polarization="VH").patterns


def compute_antenna_fields(
    patterns: Sequence[Pattern], pose: Poses, direction: mi.Vector3f
) -> list[Field]:
    """Compute each polarisation's field E = E_θ·θ̂ + E_φ·φ̂ in the scene's axes.

    `direction` is a unit vector in those axes, and points away from the device.
    """
    axes = [mi.Vector3f(axis) for axis in pose.axes]
    local_direction = mi.Vector3f(*(dr.dot(axis, direction) for axis in axes))
    zenith, azimuth = theta_phi_from_unit_vec(local_direction)
    south, east = (
        axes[0] * local.x + axes[1] * local.y + axes[2] * local.z
        for local in (theta_hat(zenith, azimuth), phi_hat(azimuth))
    )
    components = [map(mi.Complex2f, pattern(zenith, azimuth)) for pattern in patterns]
    return [
        Field(south * e_theta.real + east * e_phi.real, south * e_theta.imag + east * e_phi.imag)
        for e_theta, e_phi in components
    ]


def couple_antennas(
    context: Context, links: Links, link: mi.UInt32, transfer: Transfer
) -> tuple[list[mi.Array2f], mi.Float64]:
    """Put the antennas of each lane's `link` at the two ends of its path.

    Returns:
        Gain × length [m] for each pair of polarisations, and the product of the two ends' antenna
        powers in the path's directions.
    """
    rx, tx = divmod_indices(link, len(links.tx))
    patterns = context.snapshot.patterns
    sent = compute_antenna_fields(patterns("tx"), links.tx.get_pose(tx), transfer.departure)
    received = compute_antenna_fields(patterns("rx"), links.rx.get_pose(rx), transfer.arrival)
    arriving = [transfer.apply(field) for field in sent]
    amplitudes = [field.project_onto(antenna) for antenna in received for field in arriving]
    return amplitudes, sum(field.power for field in sent) * sum(field.power for field in received)


def require_finite(gains: list[mi.Array2f]) -> None:
    """Evaluate `gains`. `propagate` gives finite values, so any others are a pattern's fault."""
    is_broken = ~dr.all([dr.all(dr.isfinite(gain)) for gain in gains])
    dr.eval(gains, is_broken)
    if dr.any(is_broken):
        raise ValueError("The pattern of scene.tx_array or scene.rx_array gives NaN or infinity")


def carries_power(power: mi.Float64, length: mi.Float64) -> mi.Bool:
    """Whether `power` / `length`² is any at all by Sionna's measure, which is float32."""
    return power > float(np.finfo(np.float32).tiny) * dr.square(length)


def is_smooth(context: Context) -> bool:
    """Whether gains come from Sionna's formulas and ours alone, which have no narrow features."""
    snapshot = context.snapshot
    patterns = [*snapshot.patterns("rx"), *snapshot.patterns("tx")]
    all_stock = all(is_stock(shape.bsdf()) for shape in snapshot.meshes.shapes)
    return all_stock and not context.options.foliage and all(map(_is_smooth_function, patterns))


def _is_smooth_function(function: object) -> bool:
    """Whether a pattern, and every function that it closes over, is known to be smooth."""
    captured = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    is_known = getattr(function, "__module__", None) in _SMOOTH_MODULES
    # This model moves the poles, where the polarisation flips, off the antenna's axis.
    is_known &= function is not rt.antenna_pattern.polarization_model_tr38901_1
    return is_known and all(_is_smooth_function(value) for value in captured if callable(value))


def compute_transfer(context: Context, path: Unfolded) -> Transfer:
    """Compute the transfer of each lane's path, whose steps are the triangles really met.

    It is E₁·ê₁ᵀ + E₂·ê₂ᵀ, where E₁ and E₂ arrive for two unit fields ê₁ and ê₂ across the ray.
    """
    departure, last_direction = (
        dr.select(dr.isfinite(dr.sum(direction)), direction, mi.Vector3f(1, 0, 0))
        for direction in (mi.Vector3f(path.directions[0]), mi.Vector3f(path.directions[-1]))
    )
    basis = _make_basis(departure)
    first, second = propagate(context, path, [Field(axis, mi.Vector3f(0)) for axis in basis])
    columns = [
        Field(first.real * e_1 + second.real * e_2, first.imag * e_1 + second.imag * e_2)
        for e_1, e_2 in zip(*basis, strict=True)
    ]
    return Transfer(columns, departure, -last_direction)


def propagate(context: Context, path: Unfolded, sent: list[Field]) -> list[Field]:
    """Compute what arrives of each of the fields `sent`, times the path's length d [m].

    That is λ/4π × the Jones matrices of the steps × the transmission of any foliage. Past an edge
    it is also × `compute_spreading`.
    """
    snapshot = context.snapshot
    basis = _make_basis(mi.Vector3f(path.directions[0]))
    jones: Jones = [
        mi.Vector4f(*(dr.dot(part, axis) for part in (field.real, field.imag) for axis in basis))
        for field in sent
    ]
    if snapshot.meshes.shapes and (context.options.max_depth or context.geometry.most_edges):
        jones = interact(context, path, jones)
    wavelength = dr.opaque(mi.Float, snapshot.wavelength)
    if dr.grad_enabled(snapshot.scene.wavelength):
        wavelength = snapshot.scene.wavelength
    scale = wavelength / (4 * np.pi)
    if path.surfaces.wedge is not None:
        scale *= compute_spreading(path)
    if context.geometry.outer_side is not None:
        scale *= weigh_round_facets(context, path)
    if context.options.foliage:
        points = [mi.Point3f(dr.detach(p)) for p in (path.source, *path.vertices, path.target)]
        lines = np.nan_to_num(download(points, dr.width(points)).mT)
        attenuation = compute_attenuation(context.options.foliage, lines, snapshot.frequency)
        scale *= upload(mi.Float, attenuation)
    up, side = (axis * scale for axis in _make_basis(mi.Vector3f(path.directions[-1])))
    arrived = [Field(up * e[0] + side * e[1], up * e[2] + side * e[3]) for e in jones]
    # Like Sionna, drop a path whose geometry is degenerate.
    is_finite = dr.isfinite(sum(dr.sum(field.real + field.imag) for field in arrived))
    no_field = Field(mi.Vector3f(0), mi.Vector3f(0))
    return [dr.select(is_finite, field, no_field) for field in arrived]


def _make_basis(direction: mi.Vector3f) -> tuple[mi.Vector3f, mi.Vector3f]:
    """Make the two unit vectors along which Sionna gives a field that travels in `direction`."""
    first = implicit_basis_vector(direction)
    return first, dr.cross(direction, first)
