"""A wall as a slab: one layer of material, with its inner echoes (ITU-R P.2040).

With Fresnel's coefficient r and e = exp(−j2π·d/λ·√(η − sin² θ)) for one passage through it,

    R = r·(1 − e²) / (1 − r²·e²),    T = (1 − r²)·e / (1 − r²·e²).

Sionna's `itu_coefficients_single_layer_slab` evaluates these, for walls and for the faces of edges.
Its T has the phase of the way through the material, and the path's length counts that way again, as
air. Physical walls give it back: T·exp(jkd·cos θ).
"""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex128, Float64
from sionna.rt.utils import itu_coefficients_single_layer_slab

from ..kernels.backend import compute_sine
from .jones import Matrix

_LEAST_SINE_SQUARED = 1e-8  # Keeps a quotient of two zeros at its limit.


@dataclass(frozen=True)
class Slab:
    """What a wall or a wedge's face is made of, at the carrier."""

    permittivity: mi.Complex2f  # Relative.
    thickness: mi.Float  # m
    scattering: mi.Float  # Sionna's scattering coefficient S
    wavenumber: mi.Float  # rad/m
    displaces_air: bool = False  # As under walls="physical".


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
        apart: mi.Float | None = None,
    ) -> None:
        """Off the reflection's boundary, the grazing angle is `least_grazing` [rad] or more.

        In a hollow corner, a double reflection ends where the azimuths are so far `apart` [rad].
        """
        self.is_met_first = phi_in < phi_out
        # Past a right angle it is held, or a ray along the face's extension would count as grazing.
        limit = dr.maximum(dr.pi / 2, dr.maximum(phi_in, phi_out) - dr.pi)
        floor = dr.minimum(dr.abs(dr.pi - phi_in - phi_out) / 2, least_grazing)
        grazing = dr.clip(dr.minimum(phi_in, phi_out), floor, limit)
        sine = dr.abs(compute_sine(grazing))
        cosine = dr.cos(grazing)
        # This is cos φ' on a boundary, and passes through zero where the two rays change roles.
        mean_cosine = (dr.cos(phi_in) - dr.cos(phi_out)) / 2
        if apart is not None:
            share = (phi_out - phi_in) / apart
            mean_cosine = dr.select(dr.abs(share) > dr.abs(mean_cosine), share, mean_cosine)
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
        if slab.displaces_air:
            turn = compute_air_phasor(slab.wavenumber * slab.thickness * self.cos_theta)
            self._t_te *= turn
            self._t_tm *= turn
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


def compute_air_phasor(phase: mi.Float) -> mi.Complex2f:
    """exp(j·`phase`), with the phase k·d·cos θ of the air that a slab of thickness d displaces."""
    sine, cosine = dr.sincos(phase)
    return mi.Complex2f(cosine, sine)


def rank_face(depth: mi.Float, cos_theta: mi.Float) -> mi.Float:
    """Of two faces of one solid that a ray passes, that of the lesser rank gives it its T.

    It has less `depth` [m] behind it. Within a hundredth, it is the one that is met more squarely.
    """
    return depth * (1 - 0.01 * cos_theta)


def measure_lift(lift: mi.Array3f, outwards: mi.Array3f) -> mi.Float:
    """How far [m] a face was drawn in front of its mended plane, on the side `outwards`.

    A thin plate or a poster is laid flush, and its `lift` points to where it was.
    """
    return dr.maximum(dr.dot(lift, outwards), 0)


def compute_lift_phasor(phase: mi.Float) -> mi.Complex2f:
    """exp(2j·`phase`), with the phase k·h·cos θ. A mirror that is h further out saves 2h·cos θ."""
    return compute_air_phasor(2 * phase)


def bound_slab_transmittance(
    permittivity: Complex128[np.ndarray, " slabs"], thickness: Float64[np.ndarray, " slabs"]
) -> Float64[np.ndarray, " slabs"]:
    """Bound |T|² at any angle, for slabs whose `thickness` is given in wavelengths.

    |r| ≤ 1, and e is largest head on, where |e| = exp(−α) with α = −2π·d/λ·Im √η. So
    |T|² ≤ 1 / sinh² α.
    """
    alpha = -2 * np.pi * thickness * np.sqrt(permittivity).imag
    # Below α = 0.88 the bound is 1 anyway. At 40 it is 7e-35, which float32 still holds.
    return np.minimum(np.sinh(np.clip(alpha, 0.1, 40)) ** -2, 1)
