"""True fields of simple bodies, by methods that know nothing of rays.

Points of the plane z = 0 are complex numbers x + jy [m]. Time goes as exp(jωt), and a field is
scaled so that free space gives exp(−jkd)/d. The antennas are vertical dipoles: electric ones for
the polarisation "V", and magnetic ones for "H".
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Complex128, Float64
from scipy import linalg, special
from scipy.constants import speed_of_light

Points = Complex128[np.ndarray, " points"]
Field = Complex128[np.ndarray, " receivers"]

# Rules of thumb for sampling a current. Finer meshes cost time and memory.
_SEGMENTS_PER_WAVELENGTH = 12
_CELLS_PER_WAVELENGTH = 5


def compute_wavenumber(frequency: float) -> float:
    """k = 2πf/c [rad/m] at `frequency` [Hz]."""
    return 2 * np.pi * frequency / speed_of_light


def compute_free_field(tx: complex, rx: Points, wavenumber: float) -> Field:
    distance = np.abs(rx - tx)
    return np.exp(-1j * wavenumber * distance) / distance


def _sum_line_sources(scatter: Callable[[complex], Field], k: float, length: float) -> Field:
    """What a body that is the same at all heights scatters of a point source's wave.

    A point source is (1/2j)·∫ H₀(κρ) dk_z over line sources with κ² + k_z² = k², and `scatter(κ)`
    solves for one of them. On the path κ = k·(1 − js²), a wave that has run the `length` d [m]
    decays as exp(−kd·s²), so a few steps of the trapezoid rule in s suffice.
    """
    step = 0.7 / np.sqrt(k * length)
    total = np.zeros(1, complex)
    for number in range(5):
        s = number * step
        kappa = k * (1 - 1j * s**2)
        both_signs = 2 if number else 1
        total = total + both_signs * step * kappa / np.sqrt(2j + s**2) * scatter(kappa)
    return total


def _evaluate_hankel(kappa: complex, distance: Float64[np.ndarray, "*shape"]) -> Field:
    """H₀⁽²⁾(κ·distance). Its envelope is smooth in the logarithm, and so quick to interpolate."""
    logarithm = np.log(distance)
    grid = np.linspace(logarithm.min() - 1e-6, logarithm.max() + 1e-6, 2000)
    envelope = np.interp(logarithm, grid, special.hankel2e(0, kappa * np.exp(grid)))
    return envelope * np.exp(-1j * kappa * distance)


def solve_prisms(outlines: Sequence[Points], tx: complex, rx: Points, wavenumber: float) -> Field:
    """The field around tall conductors, for "V", by the method of moments (Harrington, 1968).

    Each of the `outlines` is a line through its points. The current is constant on each short
    segment, and makes the field vanish at the segments' middles.
    """
    longest = 2 * np.pi / wavenumber / _SEGMENTS_PER_WAVELENGTH
    middles = []
    widths = []
    for outline in outlines:
        for start, span in zip(outline, np.diff(outline), strict=False):
            count = int(np.ceil(abs(span) / longest))
            middles.append(start + span * (np.arange(count) + 0.5) / count)
            widths.append(np.full(count, abs(span) / count))
    middle = np.concatenate(middles)
    gaps = np.abs(middle[:, None] - middle)
    # With this distance for a segment's effect on itself, the sum over a row is the integral.
    np.fill_diagonal(gaps, np.concatenate(widths) / (2 * np.pi))

    def scatter(kappa: complex) -> Field:
        incident = _evaluate_hankel(kappa, np.abs(middle - tx))
        currents = linalg.solve(_evaluate_hankel(kappa, gaps), -incident, overwrite_a=True)
        return _evaluate_hankel(kappa, np.abs(rx[:, None] - middle)) @ currents

    length = np.abs(middle - tx).mean() + np.abs(middle - rx.mean()).mean()
    return compute_free_field(tx, rx, wavenumber) + _sum_line_sources(scatter, wavenumber, length)


def solve_slab(
    permittivity: complex, depth: float, normal: complex, tx: complex, rx: Points, wavenumber: float
) -> Field:
    """The field behind an endless wall of `depth` [m], for "V", by its spectrum of plane waves.

    A line source is H₀(κρ) = (1/π)·∫ exp(−jκρ·cos(α − θ)) dα. Each of these waves crosses the wall
    by the layer's transfer matrix. On the path cos(α − θ) = 1 − js², they decay as exp(−κρ·s²).
    """
    way = (tx - rx)[:, None] / normal
    step = 0.5 / np.sqrt(wavenumber * np.abs(way))
    s = np.arange(-10, 11) * step
    turn = np.exp(0.25j * np.pi)
    angle = np.angle(way) + 2 * np.arcsin(turn * s / np.sqrt(2))
    weights = np.sqrt(2) * turn / np.sqrt(1 - 0.5j * s**2) * step / np.pi

    def transmit(kappa: complex) -> Field:
        outside = kappa * np.cos(angle) * np.sign(way.real)
        inside = np.sqrt(outside**2 + wavenumber**2 * (permittivity - 1))
        mismatch = (outside / inside + inside / outside) / 2
        layer = np.cos(inside * depth) + 1j * mismatch * np.sin(inside * depth)
        waves = np.exp(-1j * kappa * np.abs(way) * (1 - 1j * s**2) + 1j * outside * depth)
        return (weights * waves / layer).sum(axis=1)

    return _sum_line_sources(transmit, wavenumber, np.abs(way).mean())


def solve_dielectric(
    cells: Points, side: float, permittivity: complex, tx: complex, rx: Points, wavenumber: float
) -> Field:
    """The field around a tall dielectric, for "V", by moments over its volume (Richmond, 1965).

    Its cross-section is made of squares of `side` [m] around the points `cells`. Each radiates
    k²·(ε − 1) times its field, and counts as a disc of the same area.
    """
    radius = side / np.sqrt(np.pi)
    contrast = wavenumber**2 * (permittivity - 1)
    gaps = np.abs(cells[:, None] - cells)
    np.fill_diagonal(gaps, radius)

    def scatter(kappa: complex) -> Field:
        scale = -0.5j * np.pi * radius / kappa * contrast
        mutual = scale * special.jv(1, kappa * radius)
        system = -mutual * _evaluate_hankel(kappa, gaps)
        own = scale * special.hankel2(1, kappa * radius) - contrast / kappa**2
        np.fill_diagonal(system, 1 - own)
        incident = _evaluate_hankel(kappa, np.abs(cells - tx))
        inner = linalg.solve(system, incident, overwrite_a=True)
        return mutual * _evaluate_hankel(kappa, np.abs(rx[:, None] - cells)) @ inner

    length = np.abs(tx - rx).mean()
    return compute_free_field(tx, rx, wavenumber) + _sum_line_sources(scatter, wavenumber, length)


def solve_column(
    radius: float,
    tx: complex,
    rx: Points,
    wavenumber: float,
    polarization: str,
    permittivity: complex | None = None,
) -> Field:
    """The field around a round column at the origin, by its series of cylindrical waves.

    It is a conductor unless it has a relative `permittivity`. At its surface each mode has
    ∂u/∂(κρ) = slope × u.
    """
    size = wavenumber * radius
    orders = np.arange(int(size + 8 * np.cbrt(size) + 10))
    slope = np.inf if polarization == "V" else 0.0
    if permittivity is not None:
        index = np.sqrt(permittivity)
        inside = orders / (index * size)
        inside -= special.jve(orders + 1, index * size) / special.jve(orders, index * size)
        slope = inside * (index if polarization == "V" else 1 / index)
    angles = np.where(orders, 2, 1) * np.cos(np.outer(np.angle(rx / tx), orders))

    def scatter(kappa: complex) -> Field:
        x = kappa * radius
        regular = special.jv(orders, x)
        outgoing = special.hankel2(orders, x)
        if np.isfinite(slope).all():
            regular = special.jvp(orders, x) - slope * regular
            outgoing = special.h2vp(orders, x) - slope * outgoing
        modes = -regular / outgoing * special.hankel2(orders, kappa * abs(tx))
        return (special.hankel2(orders, kappa * np.abs(rx)[:, None]) * angles) @ modes

    length = abs(tx) + np.abs(rx).mean()
    return compute_free_field(tx, rx, wavenumber) + _sum_line_sources(scatter, wavenumber, length)


def solve_sphere(radius: float, tx: complex, rx: Points, wavenumber: float) -> Field:
    """The field around a conducting sphere at the origin, for "V", by Mie's series.

    With x = ka, the Riccati-Bessel functions ψ = x·j(x) and ζ = x·h(x) give the TM modes the
    weights −ψ′/ζ′ and the TE modes −ψ/ζ. Their angular functions are π = P′(cos θ) and
    τ = n(n + 1)·P − cos θ·π.
    """
    size = wavenumber * radius
    n = np.arange(1, int(size + 8 * np.cbrt(size) + 10))

    def riccati(x: float | Float64[np.ndarray, "receivers 1"]) -> tuple[Field, Field]:
        """ζ and ζ′. Their real parts are ψ and ψ′."""
        h, slope = (
            special.spherical_jn(n, x, derivative) - 1j * special.spherical_yn(n, x, derivative)
            for derivative in (False, True)
        )
        return x * h, h + x * slope

    ranges = wavenumber * abs(tx), wavenumber * np.abs(rx)[:, None]
    surface, source, target = (riccati(x) for x in (size, *ranges))
    te, tm = (-surface[k].real / surface[k] * source[k] * target[k] for k in (0, 1))
    cosine = np.cos(np.angle(rx / tx))[:, None]
    pi = (special.eval_jacobi(n - 1, 1, 1, cosine)) * (n + 1) / 2
    tau = n * (n + 1) * special.eval_legendre(n, cosine) - cosine * pi
    modes = (2 * n + 1) / (n * (n + 1)) * (te * tau + tm * pi) / (ranges[0] * ranges[1])
    return compute_free_field(tx, rx, wavenumber) - 1j * wavenumber * modes.sum(axis=1)


def scatter_off_plate(
    x: float, outline: Points, tx: complex, rx: Points, wavenumber: float
) -> Field:
    """What a conducting plate in the plane at `x` [m] scatters, by physical optics.

    That is Rayleigh's integral, which holds near the specular and the forward direction. The
    plate's `outline` is a convex polygon of points y + jz [m]. It is cut into a fan of triangles,
    each with Gauss and Legendre's rule.
    """
    centre = outline.mean()
    first = outline - centre
    second = np.roll(first, -1)
    cells_per_metre = _CELLS_PER_WAVELENGTH * wavenumber / (2 * np.pi)
    (outwards, out_weights), (across, across_weights) = (
        special.roots_sh_legendre(int(np.abs(span).max() * cells_per_metre / 2) + 3)
        for span in (first, second - first)
    )
    rim = first[:, None] + (second - first)[:, None] * across
    points = (centre + rim[..., None] * outwards).ravel()
    doubled_areas = np.abs((first.conj() * second).imag)
    areas = np.einsum("i,j,k->ijk", doubled_areas, across_weights, out_weights * outwards).ravel()
    before = np.hypot(tx.real - x, np.abs(points - tx.imag))
    after = np.hypot(rx.real[:, None] - x, np.abs(points - rx.imag[:, None]))
    currents = np.exp(-1j * wavenumber * before) * abs(tx.real - x) / before**2 * areas
    return wavenumber / (2j * np.pi) * ((np.exp(-1j * wavenumber * after) / after) @ currents)
