"""Each ray tracer's field in the scenes whose true field is known, and at a measured plate."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex, Float64
from scipy.constants import inch

from ... import reference
from ...analysis.metrics import nmse
from ...formats.cross_sections import CrossSections, read_cross_sections
from ...scene.editing import load_faces, make_planar_array, place_devices
from ...traces.solvers import NearFieldSolver
from .scenes import LINE, WaveScene

if TYPE_CHECKING:
    from sionna.rt import Scene

# Problem IIB of the Austin RCS Benchmark Suite: half the plate's width and height [m].
_PLATE = np.array([(0, -1, -1), (0, 1, -1), (0, 1, 1), (0, -1, 1)]) * [0, 5.25 * inch, 3 * inch]
# Beyond the plate's far-field distance 2D²/λ up to 60 GHz.
_RANGE = 40.0  # m
_AZIMUTHS = np.arange(0, 45.1, 1.5)  # degrees
# With its default of ten times as many, Sionna needs 12 GB for 128 elements, and does no better.
_RAYS = 100_000


@dataclass(frozen=True)
class Tracer:
    """A solver with its settings."""

    is_sionna: bool
    options: dict[str, Any]  # For either solver's signature.

    def trace(self, scene: "Scene", **given: Any) -> Complex[np.ndarray, " rx"]:
        """The channel to each receive element at the carrier, with absolute delays."""
        solver = reference.make_sionna_solver() if self.is_sionna else NearFieldSolver()
        options: dict[str, Any] = {"refraction": False, "samples_per_src": _RAYS}
        paths = solver(scene, **options | given | self.options)
        return paths.cfr([0.0], normalize_delays=False, out_type="numpy").ravel()


_EDGES = {"diffraction": True, "edge_diffraction": True}
TRACERS = {
    "Sionna's default": Tracer(True, {}),
    "Sionna, each element, diffraction": Tracer(True, {"synthetic_array": False, **_EDGES}),
    "diffraction=True": Tracer(False, {**_EDGES}),
    'diffraction="full"': Tracer(False, {"diffraction": "full"}),
}


def load_wave_scene(case: WaveScene) -> "Scene":
    """Sionna's scene of `case`, with the antenna as the transmitter and `LINE` as the receiver."""
    scene = load_faces(case.faces, case.material, case.frequency, case.thickness or 0.1)
    spacing = float(abs(LINE[1] - LINE[0]))
    scene.tx_array = make_planar_array(scene, polarization=case.polarization)
    scene.rx_array = make_planar_array(scene, 1, len(LINE), (0, spacing), "iso", case.polarization)
    place_devices(scene, (case.tx.real, case.tx.imag, 0), [(0, 0, 0)], facing=False)
    return scene


def trace_field(case: WaveScene, tracer: Tracer) -> Complex[np.ndarray, " rx"]:
    """The field along `LINE`, in the scale of `solvers`."""
    # Horizontal antennas that face each other point opposite ways.
    sign = 1 if case.polarization == "V" else -1
    given = {"los": case.los, "refraction": bool(case.thickness), "max_depth": case.max_depth}
    return tracer.trace(load_wave_scene(case), **given) * 2 * case.wavenumber * sign


def read_plate(folder: Path) -> list[CrossSections]:
    """The measurements in `folder`."""
    files = sorted(folder.glob("meas*.txt"))
    if not files:
        raise ValueError(f"{folder} holds no file meas*.txt of the plate's measurements")
    return [read_cross_sections(file) for file in files]


def judge_plate(measured: CrossSections, tracer: Tracer) -> float:
    """The NMSE of the echo's amplitude √σ against a measurement, from broadside to 45°."""
    scene = load_faces([_PLATE], "metal", measured.frequency)
    [amplitudes] = trace_echoes(scene, tracer, _AZIMUTHS, measured.polarization)
    return float(nmse(amplitudes, measured.interpolate_amplitudes(_AZIMUTHS)))


def trace_echoes(
    scene: "Scene", tracer: Tracer, azimuths: np.ndarray, polarization: str, **options: Any
) -> Float64[np.ndarray, "polarisations azimuths"]:
    """√σ [m] of what stands at the origin, for a radar at these `azimuths` [degrees]."""
    scene.tx_array = scene.rx_array = make_planar_array(scene, polarization=polarization)
    # Sionna sends its rays to all sides, and needs many to hit the target.
    rays = 4_000_000 if tracer.is_sionna else _RAYS
    gains = []
    for place in _RANGE * np.exp(1j * np.radians(azimuths)):
        x, y = place.real, place.imag
        place_devices(scene, (x, y, 0.01), [(x, y, -0.01)], facing=False)
        h = tracer.trace(scene, los=False, samples_per_src=rays, **options)
        gains.append(h.reshape(len(polarization), -1).diagonal())
    # The radar equation: |h|² = λ²·σ / ((4π)³·R⁴).
    return np.abs(gains).T * (4 * np.pi) ** 1.5 * _RANGE**2 / scene.wavelength[0]
