"""The field along known paths, in the scene's axes: from one antenna's pattern to the other's."""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.utils import implicit_basis_vector

from ..geometry.images import Unfolded, measure_lengths
from ..kernels.backend import download, take, upload
from ..optics.air import compute_attenuation_rate
from ..optics.foliage import compute_attenuation
from ..scene.context import Context
from ..scene.spectrum import Spectrum
from .edges.narrow_faces import weigh_narrow_faces
from .edges.round_body import weigh_round_facets
from .edges.waves import compute_spreading
from .interactions import interact
from .jones import Jones, multiply_fields
from .slab import compute_lift_phasor, measure_lift


@dataclass(frozen=True)
class Field:
    """A complex vector in the scene's axes."""

    real: mi.Vector3f
    imag: mi.Vector3f

    @classmethod
    def along(cls, axis: mi.Vector3f, value: mi.Complex2f) -> "Field":
        return cls(axis * value.real, axis * value.imag)

    def __add__(self, other: "Field") -> "Field":
        return Field(self.real + other.real, self.imag + other.imag)

    def scale(self, factor: mi.Complex2f) -> "Field":
        real, imag = factor.real, factor.imag
        return Field(self.real * real - self.imag * imag, self.real * imag + self.imag * real)

    def resolve(self, axis: mi.Vector3f) -> mi.Complex2f:
        """The component along a unit vector."""
        return mi.Complex2f(dr.dot(self.real, axis), dr.dot(self.imag, axis))

    def remove_along(self, axis: mi.Vector3f) -> "Field":
        """What is across a unit vector."""
        return self + Field.along(-axis, self.resolve(axis))

    def conjugate(self) -> "Field":
        return Field(self.real, -self.imag)

    def multiply(self, other: "Field") -> mi.Complex2f:
        """Compute other · self, with neither conjugated."""
        return mi.Complex2f(*self.project_onto(other.conjugate()))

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


def carries_power(power: mi.Float64, length: mi.Float64) -> mi.Bool:
    """Whether `power` / `length`² is any at all by Sionna's measure, which is float32."""
    return power > float(np.finfo(np.float32).tiny) * dr.square(length)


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

    That is λ/4π × the Jones matrices of the steps × the transmission of any foliage and of the air.
    Past an edge it is also × `compute_spreading`.
    """
    snapshot = context.snapshot
    basis = _make_basis(mi.Vector3f(path.directions[0]))
    jones: Jones = [
        mi.Vector4f(*(dr.dot(part, axis) for part in (field.real, field.imag) for axis in basis))
        for field in sent
    ]
    if snapshot.meshes.shapes and (context.options.max_depth or context.geometry.most_edges):
        jones = interact(context, path, jones)
    spectrum = context.spectrum or Spectrum(np.array([snapshot.frequency]), dr.opaque(mi.UInt32, 0))
    wavelength = context.wavelength
    if context.spectrum is None and dr.grad_enabled(snapshot.scene.wavelength):
        wavelength = snapshot.scene.wavelength
    if context.geometry.lift is not None:
        jones = _advance_by_lifts(context, path, jones, dr.two_pi / wavelength)
    scale = wavelength / (4 * np.pi)
    if path.surfaces.wedge is not None:
        scale *= compute_spreading(path)
    if context.geometry.most_edges > 1:
        scale *= weigh_narrow_faces(context, path, wavelength)
    if context.geometry.outer_side is not None:
        scale *= weigh_round_facets(context, path)
    if context.options.foliage:
        points = [mi.Point3f(dr.detach(p)) for p in (path.source, *path.vertices, path.target)]
        lines = np.nan_to_num(download(points, dr.width(points)).mT)
        frequency = spectrum.frequencies[download(spectrum.index, len(lines))]
        scale *= upload(mi.Float, compute_attenuation(context.options.foliage, lines, frequency))
    if context.options.air_loss:
        rate = spectrum.pick(
            compute_attenuation_rate(context.options.air_loss, spectrum.frequencies)
        )
        length = measure_lengths(path)[0] if path.has_spots else path.length
        scale *= dr.exp(-rate * mi.Float(length))
    up, side = (axis * scale for axis in _make_basis(mi.Vector3f(path.directions[-1])))
    arrived = [Field(up * e[0] + side * e[1], up * e[2] + side * e[3]) for e in jones]
    # Like Sionna, drop a path whose geometry is degenerate.
    is_finite = dr.isfinite(sum(dr.sum(field.real + field.imag) for field in arrived))
    no_field = Field(mi.Vector3f(0), mi.Vector3f(0))
    return [dr.select(is_finite, field, no_field) for field in arrived]


def _advance_by_lifts(
    context: Context, path: Unfolded, fields: Jones, wavenumber: mi.Float
) -> Jones:
    """Give each reflection off a face that was laid flush the phase of the place where it was."""
    saved = mi.Float(0)
    for step, direction in zip(path.steps, path.directions, strict=False):
        # The lift is along the normal, so its part against the ray is h·cos θ.
        own = measure_lift(take(context.geometry.lift, step.triangle), -mi.Array3f(direction))
        saved += dr.select(step.is_reflection, own, 0.0)
    return multiply_fields(fields, compute_lift_phasor(wavenumber * saved))


def _make_basis(direction: mi.Vector3f) -> tuple[mi.Vector3f, mi.Vector3f]:
    """Make the two unit vectors along which Sionna gives a field that travels in `direction`."""
    first = implicit_basis_vector(direction)
    return first, dr.cross(direction, first)
