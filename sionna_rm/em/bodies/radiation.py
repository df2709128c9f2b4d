"""What a body's currents radiate to an antenna, and what its silhouette takes from a ray.

A body's shadow is split by the detour Δ of the way over each of its points. The share w(Δ), in the
first Fresnel zones, multiplies the path that the body stands in. The rest is part of its echo:

    shadow:  F = 1 − j/λ · ∫ w·(1 − T)·(cos θ′ + cos θ)/2 · d/(r′·r) · exp(−jkΔ) dA
    echo:    E = −jk/4π · ∫ (J⊥ − û×M) · exp(−jkr)/r dA, less the field of that shadow
"""

import drjit as dr
import mitsuba as mi

from ..fields import Field
from ..slab import compute_air_phasor
from .currents import Currents, measure_way
from .penumbra import measure_rise

# The detours, in wavelengths, between which w falls from 1 to 0. Heuristic: a narrower fall has a
# wave of its own, and a later one costs more rays.
WINDOW = 6.0, 19.0
_LEAST_PHASE_STEP = 0.03  # rad. It keeps a quotient of two zeros at its limit.


def weigh_detour(detour: mi.Float) -> mi.Float:
    """w, for a `detour` in wavelengths of the carrier. NumPy's arrays work too."""
    return 1 - measure_rise(detour, *WINDOW)


def pack_currents(currents: Currents) -> list[mi.Float]:
    """The numbers that `radiate` needs of each cell."""
    tubes = currents.tubes
    fields = currents.electric, currents.magnetic, currents.stopped
    ways = mi.Vector3f(*tubes.ways)
    vectors = [*tubes.corners, ways, *(x for f in fields for x in (f.real, f.imag)), tubes.normal]
    excess = sum(ways) / 3 - measure_way(tubes.centre, tubes.light.source)
    incidence = dr.dot(tubes.normal, tubes.direction)
    return [incidence, excess, *(x for vector in vectors for x in vector)]


def radiate(
    row: list[mi.Float],
    sink: mi.Vector3f,
    moment: Field,
    detour: mi.Float,
    wavenumber: mi.Float,
    per_wavelength: mi.Float,
) -> list[mi.Complex2f]:
    """One cell's term of the echo at a dipole, without −jk/4π and the phase of its zone's point.

    Args:
        row: Of `pack_currents`.
        sink: Where the dipole is [m], from the zone's point.
        moment: Its moment.
        detour: That [m] of the way over the zone's point.
        wavenumber: [rad/m].
        per_wavelength: Of the carrier [1/m].

    Returns:
        The term; and that times x, y and z [m] of the cell, and times the way [m] that the wave has
        gone on the body. Their sums tell where the echo comes from.
    """
    incidence, excess, *numbers = row
    vectors = [mi.Vector3f(*numbers[k : k + 3]) for k in range(0, len(numbers), 3)]
    corners, ways, normal = vectors[:3], vectors[3], vectors[10]
    electric, magnetic, stopped = (Field(vectors[k], vectors[k + 1]) for k in (4, 6, 8))
    ways = ways + mi.Vector3f(*(measure_way(corner, sink) for corner in corners))
    centre: mi.Vector3f = sum(corners) / 3
    spreading = dr.rsqrt(dr.squared_norm(sink - centre))
    outwards = (sink - centre) * spreading

    window = weigh_detour((sum(ways) / 3 + detour) * per_wavelength)
    shadow = window * (incidence + dr.dot(normal, outwards))
    radiating = electric + Field(stopped.real * shadow, stopped.imag * shadow)
    turned = Field(dr.cross(moment.real, outwards), dr.cross(moment.imag, outwards))
    term = moment.remove_along(outwards).multiply(radiating) - turned.multiply(magnetic)
    term *= _average_phasor(ways * -wavenumber) * spreading
    return [term, *(term * x for x in (centre.x, centre.y, centre.z, excess))]


def _average_phasor(phases: mi.Vector3f) -> mi.Complex2f:
    """The mean of exp(jφ) over a triangle, for a linear φ with these `phases` at its corners.

    It is twice the second divided difference of exp, so a cell may span several wavelengths.
    """
    low, high = dr.min(phases), dr.max(phases)
    middle = dr.sum(phases) - low - high
    up, down = (dr.maximum(x, _LEAST_PHASE_STEP) / 2 for x in (high - middle, middle - low))
    above, below = compute_air_phasor(up), compute_air_phasor(-down)
    difference = above * (above.imag / up) + below * (below.imag / down)
    return (
        compute_air_phasor(middle)
        * mi.Complex2f(difference.imag, -difference.real)
        * (1 / (up + down))
    )


def obstruct(
    point: mi.Vector3f,
    normal: mi.Vector3f,
    sink: mi.Vector3f,
    wavenumber: mi.Float,
    per_wavelength: mi.Float,
) -> mi.Complex2f:
    """What a black screen's `point` [m] takes from F, for each m² of it.

    The source is at the origin, and the `sink` [m] near the z axis. `normal` points away from the
    source. The other arguments are those of `radiate`.
    """
    onward = sink - point
    detour = _measure_excess(point) + _measure_excess(onward) - _measure_excess(sink)
    before, after = dr.norm(point), dr.norm(onward)
    obliquity = (dr.dot(normal, point) / before + dr.dot(normal, onward) / after) / 2
    size = weigh_detour(detour * per_wavelength) * obliquity * dr.norm(sink) / (before * after)
    return compute_air_phasor(dr.pi / 2 - wavenumber * detour) * (size * wavenumber / dr.two_pi)


def _measure_excess(vector: mi.Vector3f) -> mi.Float:
    """|vector| − its z, in a form that keeps its digits."""
    length = dr.norm(vector)
    across = dr.square(vector.x) + dr.square(vector.y)
    return dr.select(vector.z > 0, across / (length + vector.z), length - vector.z)
