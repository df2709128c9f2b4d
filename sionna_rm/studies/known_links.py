"""A few links whose channels have closed forms.

They are 100 m long at 140 GHz, where an error of a millionth in a length shows in the phase.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex128, Float64
from scipy.constants import speed_of_light
from scipy.special import erfc

from ..analysis.metrics import nmse
from ..optics.geometry import norm
from ..scene.editing import load_faces, make_planar_array, place_devices
from ..traces.solvers import NearFieldSolver, PathSolver

Points = Float64[np.ndarray, "*#pairs 3"]  # m
Gains = Complex128[np.ndarray, "*pairs"]
FREQUENCY = 140e9  # Hz
_WAVENUMBER = 2 * np.pi * FREQUENCY / speed_of_light
_ELEMENT_SPACING = 0.33  # m
# The elements of a 4×4 array around its centre, in Sionna's order.
_OFFSETS = (
    np.array([(0, y, z) for y in np.arange(4) - 1.5 for z in 1.5 - np.arange(4)]) * _ELEMENT_SPACING
)
# A metal sheet in the plane x = 0, whose rim is the z axis.
_SHEET = [(0, 0, -50), (0, 0, 50), (0, -60, 50), (0, -60, -50)]


def _compute_spherical_wave(distance: Float64[np.ndarray, "*pairs"]) -> Gains:
    """Friis's amplitude gain with its phase, G(d) = exp(−jkd) / (2kd)."""
    return np.exp(-1j * _WAVENUMBER * distance) / (2 * _WAVENUMBER * distance)


def _compute_direct(rx: Points, tx: Points) -> Gains:
    return _compute_spherical_wave(norm(rx - tx))


def _compute_reflected(rx: Points, tx: Points) -> Gains:
    """The image of a vertical antenna in an upright conductor has the opposite sign."""
    return -_compute_direct(rx, tx * [-1, 1, 1])


def _measure_way_over_rim(rx: Points, tx: Points) -> Float64[np.ndarray, "*pairs"]:
    return np.hypot(norm(rx[..., :2]) + norm(tx[..., :2]), rx[..., 2] - tx[..., 2])


def _compute_diffracted(rx: Points, tx: Points) -> Gains:
    """Macdonald's solution for a point source and a conducting half plane, far from its rim.

    It is u(φ_r − φ_t) of the source less u(φ_r + φ_t) of its image, where

        u(φ) = G(R)·R·√(2 / (L·(L + R)))·erfc(w·cos(φ/2)·exp(jπ/4)) / 2,
        w = −2·√(k·ρ_r·ρ_t / (L + R)).

    (ρ, φ) are polar coordinates about the rim, R is the straight distance from the source or its
    image, and L is the length of the shortest way over the rim.
    """
    rx_radius = norm(rx[..., :2])
    tx_radius = norm(tx[..., :2])
    rx_azimuth = np.arctan2(rx[..., 0], -rx[..., 1]) % (2 * np.pi)
    tx_azimuth = np.arctan2(tx[..., 0], -tx[..., 1]) % (2 * np.pi)
    over_rim = _measure_way_over_rim(rx, tx)

    def compute_wave(source: Points, angle: Float64[np.ndarray, "*pairs"]) -> Gains:
        straight = norm(rx - source)
        depth = -2 * np.sqrt(_WAVENUMBER * rx_radius * tx_radius / (over_rim + straight))
        transition = erfc(depth * np.cos(angle / 2) * np.exp(0.25j * np.pi)) / 2
        spreading = np.sqrt(2 / (over_rim * (over_rim + straight)))
        return _compute_spherical_wave(straight) * transition * straight * spreading

    incident = compute_wave(tx, rx_azimuth - tx_azimuth)
    return incident - compute_wave(tx * [-1, 1, 1], rx_azimuth + tx_azimuth)


@dataclass(frozen=True)
class Case:
    """Two 4×4 arrays of 1 m beside the sheet. Positions are in m."""

    name: str
    tx: tuple[float, float, float]
    rx: tuple[float, float, float]
    closed_form: Callable[[Points, Points], Gains]
    limit: float  # On the NMSE.
    los: bool = True
    diffraction: bool = False

    def measure_error(self) -> float:
        """The NMSE of `NearFieldSolver` against the closed form.

        So small a link is solved pair by pair. Large ones rest on the curved wavefronts that
        `rm-rt` has, so the phase error of an edge's wavefront counts too.
        """
        scene = load_faces([_SHEET], "metal", FREQUENCY)
        scene.tx_array = scene.rx_array = make_planar_array(
            scene, 4, 4, (_ELEMENT_SPACING, _ELEMENT_SPACING)
        )
        place_devices(scene, self.tx, [self.rx], facing=False)
        options: dict[str, Any] = {
            "max_depth": 1,
            "samples_per_src": 20_000,
            "edge_diffraction": True,
        }
        options |= {"los": self.los, "diffraction": self.diffraction}
        paths = NearFieldSolver()(scene, **options)
        h = paths.cfr([0.0], normalize_delays=False, out_type="numpy")[0, :, 0, :, 0, 0]
        rx = (self.rx + _OFFSETS)[:, None]
        tx = self.tx + _OFFSETS
        error = float(nmse(h, self.closed_form(rx, tx)))
        if not self.diffraction:
            return error
        lengths = PathSolver("rm-rt", self_check=False)(scene, **options).lengths[0, :, 0]
        misses = np.abs(lengths - _measure_way_over_rim(rx, tx)[..., None]).min(axis=-1)
        return error + float(np.mean((_WAVENUMBER * misses) ** 2))


CASES = (
    Case("Direct", (-40, 20, 3), (60, 25, -2), _compute_direct, 1e-8),
    # Metal conducts well but not perfectly, which leaves an NMSE of 2e-6.
    Case("Reflected", (-40, -20, 0), (-60, -30, 0), _compute_reflected, 1e-5, los=False),
    # The shadow's boundary runs through the arrays.
    Case("Diffracted", (-40, 0, 0), (60, -0.25, 0), _compute_diffracted, 1e-5, diffraction=True),
    # A quarter of the pairs lie exactly on it, where the edge's wave is a ratio of tiny sines.
    Case("On the boundary", (-50, 0, 0), (50, 0, 2), _compute_diffracted, 1e-5, diffraction=True),
)
