"""Three links whose channels have closed forms.

They are 100 m long at 140 GHz, where an error of a millionth in a length shows in the phase.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import erfc

from ..analysis.metrics import nmse
from ..optics.geometry import norm
from ..scene.editing import place_devices, planar_array
from ..scene.loading import load_scene
from ..traces.solvers import NearFieldSolver

FREQUENCY = 140e9
_WAVENUMBER = 2 * np.pi * FREQUENCY / speed_of_light
_SPACING = 0.33  # m
_OFFSETS = np.array([(0, y, z) for y in np.arange(4) - 1.5 for z in 1.5 - np.arange(4)]) * _SPACING
# A metal sheet in the plane x = 0, whose rim is the z axis.
_SHEET = "v 0 0 -50\nv 0 0 50\nv 0 -60 50\nv 0 -60 -50\nf 1 2 3\nf 1 3 4\n"
_SCENE = """<scene version="2.1.0">
<bsdf type="itu-radio-material" id="metal"><string name="type" value="metal"/></bsdf>
<shape type="obj" id="sheet"><string name="filename" value="sheet.obj"/>
<boolean name="face_normals" value="true"/><ref id="metal" name="bsdf"/></shape></scene>"""


def _spherical_wave(distance: np.ndarray) -> np.ndarray:
    """Friis's amplitude gain, with its phase."""
    return np.exp(-1j * _WAVENUMBER * distance) / (2 * _WAVENUMBER * distance)


def _direct(rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
    return _spherical_wave(norm(rx - tx))


def _reflected(rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
    """The image of a vertical antenna in an upright conductor has the opposite sign."""
    return -_spherical_wave(norm(rx - tx * [-1, 1, 1]))


def _half_plane(rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
    """Macdonald's solution for a point source and a conducting half plane, far from its rim."""
    rx_radius = norm(rx[..., :2])
    tx_radius = norm(tx[..., :2])
    around = np.hypot(rx_radius + tx_radius, rx[..., 2] - tx[..., 2])

    def azimuth(point: np.ndarray) -> np.ndarray:
        return np.arctan2(point[..., 0], -point[..., 1]) % (2 * np.pi)

    def wave(source: np.ndarray, angle: np.ndarray) -> np.ndarray:
        straight = norm(rx - source)
        depth = -2 * np.sqrt(_WAVENUMBER * rx_radius * tx_radius / (around + straight))
        share = erfc(depth * np.cos(angle / 2) * np.exp(0.25j * np.pi)) / 2
        return (
            _spherical_wave(straight)
            * share
            * straight
            * np.sqrt(2 / (around * (around + straight)))
        )

    incident = wave(tx, azimuth(rx) - azimuth(tx))
    return incident - wave(tx * [-1, 1, 1], azimuth(rx) + azimuth(tx))


@dataclass(frozen=True)
class Case:
    """Two 4×4 arrays of 1 m beside the sheet. Positions are in m."""

    name: str
    tx: tuple[float, float, float]
    rx: tuple[float, float, float]
    options: dict[str, Any]
    closed_form: Callable[[np.ndarray, np.ndarray], np.ndarray]
    limit: float  # On the NMSE.


CASES = (
    Case("Direct", (-40, 20, 3), (60, 25, -2), {}, _direct, 1e-8),
    # Metal conducts well but not perfectly, which leaves an NMSE of 2e-6.
    Case("Reflected", (-40, -20, 0), (-60, -30, 0), {"los": False}, _reflected, 1e-5),
    # The shadow's boundary runs through the arrays.
    Case("Diffracted", (-40, 0, 0), (60, -0.25, 0), {"diffraction": True}, _half_plane, 1e-5),
)


def measure(case: Case) -> float:
    """The NMSE of `NearFieldSolver` against the closed form."""
    with TemporaryDirectory() as folder:
        Path(folder, "sheet.obj").write_text(_SHEET)
        Path(folder, "scene.xml").write_text(_SCENE)
        scene = load_scene(Path(folder, "scene.xml"), frequency=FREQUENCY)
    scene.tx_array = scene.rx_array = planar_array(scene, 4, 4, (_SPACING, _SPACING))
    place_devices(scene, case.tx, [case.rx], facing=False)
    paths = NearFieldSolver()(
        scene, max_depth=1, samples_per_src=20_000, edge_diffraction=True, **case.options
    )
    h = paths.cfr([0.0], normalize_delays=False, out_type="numpy")[0, :, 0, :, 0, 0]
    return float(nmse(h, case.closed_form((case.rx + _OFFSETS)[:, None], case.tx + _OFFSETS)))
