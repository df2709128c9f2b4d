"""A body's skin as a slab, and what gets through a body along a ray."""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool
from scipy.constants import epsilon_0
from sionna.rt.utils import complex_relative_permittivity, itu_coefficients_single_layer_slab

from ...kernels.backend import look_up, take
from ...kernels.control import run_loop
from ...scene.context import Context
from ..materials import PerLaneMaterial
from ..slab import bound_slab_transmittance, compute_air_phasor

_OPAQUE = 0.05  # A skin that passes less of the power has the penumbra of a solid.
_DARK = 1e-6  # A ray with less of its power is not followed.
_SAME_SKIN = 1 / 8  # wavelengths. Hits that are closer are one, as on two panels that overlap.


@dataclass(frozen=True)
class Response:
    """The slab's R and T for TE, and for the magnetic field of TM. An absorber has none."""

    reflection: list[mi.Complex2f]
    transmission: list[mi.Complex2f]

    @classmethod
    def of_shape(cls, context: Context, shape: mi.UInt32, cosine: mi.Float) -> Self:
        """At the angle of incidence with this `cosine`."""
        materials = context.snapshot.materials
        number = look_up(materials.of_shape, shape)
        own = PerLaneMaterial(context, number)
        scene = own.scene
        eta = complex_relative_permittivity(own._eta_r, own._sigma, scene.angular_frequency)
        r_te, r_tm, t_te, t_tm = itu_coefficients_single_layer_slab(
            cosine, eta, own._d, scene.wavelength
        )
        is_slab = mi.Float(look_up(np.array(materials.slabs), number))
        specular = is_slab * dr.sqrt(1 - dr.square(own._s))
        passing = compute_air_phasor(scene.wavenumber * own._d * cosine) * is_slab
        return cls([r_te * specular, r_tm * specular], [t_te * passing, t_tm * passing])

    @property
    def mean_transmission(self) -> mi.Complex2f:
        return (self.transmission[0] + self.transmission[1]) * 0.5


def list_opaque_shapes(context: Context) -> Bool[np.ndarray, " shapes"]:
    snapshot = context.snapshot
    materials = snapshot.materials
    values = materials.parameters
    eta = values["_eta_r"] - 1j * values["_sigma"] / (2 * np.pi * snapshot.frequency * epsilon_0)
    bound = bound_slab_transmittance(eta, values["_d"] / snapshot.wavelength)
    is_opaque = (bound < _OPAQUE) | np.logical_not(materials.slabs)
    return (is_opaque | (not context.options.refraction))[materials.of_shape]


@dataclass
class Passage:
    """What each lane's ray meets of one body."""

    transmission: mi.Complex2f
    first: mi.Float  # m, to the first hit; inf without one
    last: mi.Float
    panel: mi.UInt32  # Of the last hit.

    @property
    def is_hit(self) -> mi.Bool:
        return dr.isfinite(self.first)


def pass_body(
    context: Context, body: mi.UInt32, ray: mi.Ray3f, active: mi.Bool, to_the_end: bool = False
) -> Passage:
    """Follow a `ray` through a `body`, each face of which is a slab; in the dark `to_the_end`."""
    bodies = context.bodies
    assert bodies is not None
    scene, (body_of, shape_of, normals) = bodies.mi_scene, bodies.tables
    skip = dr.opaque(mi.Float, _SAME_SKIN * context.snapshot.wavelength)
    passes = dr.opaque(mi.Float, float(context.options.refraction))
    least = dr.opaque(mi.Float, -1.0 if to_the_end else _DARK)

    def cast(active: mi.Bool, travelled: mi.Float, found: Passage) -> tuple:
        rest = mi.Ray3f(ray(travelled), ray.d)
        rest.maxt = ray.maxt - travelled
        hit = scene.ray_intersect_preliminary(rest, coherent=False, active=active)
        panel = dr.select(hit.is_valid(), hit.prim_index, 0)
        travelled += hit.t
        cosine = dr.clip(dr.abs(dr.dot(ray.d, take(normals[0], panel))), 1e-3, 1)
        share = Response.of_shape(context, take(shape_of, panel), cosine).mean_transmission * passes
        first = dr.minimum(found.first, travelled)
        further = Passage(found.transmission * share, first, travelled, panel)
        found = dr.select(hit.is_valid() & (take(body_of, panel) == body), further, found)
        goes_on = hit.is_valid() & (measure_power(found.transmission) > least)
        return goes_on & (travelled + skip < ray.maxt), travelled + skip, found

    zero = dr.zeros(mi.Float, dr.width(ray.o, ray.d, active))
    clear = Passage(mi.Complex2f(zero + 1, zero), zero + dr.inf, zero, mi.UInt32(zero))
    state = active & (ray.maxt > 0), zero, clear
    return run_loop(state, lambda active, *_: active, cast)[2]


def is_dark(transmission: mi.Complex2f) -> mi.Bool:
    return measure_power(transmission) <= _DARK


def measure_power(value: mi.Complex2f) -> mi.Float:
    return value.real * value.real + value.imag * value.imag
