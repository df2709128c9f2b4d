"""The complex field round two metal profiles, as measured at the Institut Fresnel.

The rig's alignment is not on record. It is fitted by the method of moments at 8 and 12 GHz, and one
complex gain at 16 GHz, where all are then judged. No ray tracer has a part in either fit.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from ...analysis.metrics import nmse
from ...formats.fresnel import RECEIVERS, VIEWS, Scattered, read_scattered_field
from ...scene.editing import load_faces, make_planar_array, place_devices
from ...scene.element_array import ElementArray
from .scenes import raise_walls
from .solvers import Points, compute_free_field, compute_wavenumber, solve_prisms
from .study import Tracer

_BAR = np.array([-1 - 2j, 1 - 2j, 1 + 2j, -1 + 2j]) * 6.35e-3
_U = np.array([-40 - 25j, 40 - 25j, 40 - 20j, -35 - 20j, -35 + 20j, 40 + 20j, 40 + 25j, -40 + 25j])
# Each one's file, and its corners x + jy [m].
PROFILES = {"bar": ("rectTM_cent.txt", _BAR), "u-profile": ("uTM_shaped.txt", _U * 1e-3)}
_FITTED = (8, 12)  # GHz
JUDGED = 16
_TX_RANGE, _RX_RANGE = 0.72, 0.76  # m
_VIEWS = np.arange(0, VIEWS, 2)
_HALF_HEIGHT = 1.0  # m
_RAYS = 20_000


@dataclass(frozen=True)
class Rig:
    """A closed outline, and the antennas of each view around it, as x + jy [m]."""

    outline: Points
    tx: Points
    rx: np.ndarray  # [views, receivers]

    @classmethod
    def from_pose(cls, corners: Points, pose: np.ndarray) -> "Rig":
        """`pose` shifts [mm] the object and the turntable, then turns [°] it and the arm."""
        shift, axis = (pose[:4].reshape(2, 2) @ [1, 1j]) / 1000
        turn, arm = np.exp(1j * np.radians(pose[4:]))
        views = np.exp(2j * np.pi * _VIEWS / VIEWS)
        arc = _RX_RANGE * arm * np.exp(1j * np.radians(np.linspace(60, 300, RECEIVERS)))
        outline = np.append(corners, corners[0]) * turn + shift
        return cls(outline, (_TX_RANGE - axis) * views, np.outer(views, arc - axis))

    def solve(self, gigahertz: int) -> Scattered:
        """By the method of moments."""
        wavenumber = compute_wavenumber(gigahertz * 1e9)
        views = zip(self.tx, self.rx, strict=True)
        total = [solve_prisms([self.outline], tx, rx, wavenumber) for tx, rx in views]
        return self._take_scattered(np.array(total), wavenumber)

    def trace(self, gigahertz: int, tracer: Tracer) -> Scattered:
        faces = raise_walls(self.outline, half_height=_HALF_HEIGHT)
        scene = load_faces(faces, "metal", gigahertz * 1e9)
        scene.tx_array = make_planar_array(scene)
        total = []
        for tx, rx in zip(self.tx, self.rx, strict=True):
            middle = rx[RECEIVERS // 2]
            offsets = rx - middle
            scene.rx_array = ElementArray(
                np.column_stack([offsets.real, offsets.imag, 0 * rx.real])
            )
            ends = (tx.real, tx.imag, 0), [(middle.real, middle.imag, 0)]
            place_devices(scene, *ends, facing=False)
            total.append(tracer.trace(scene, samples_per_src=_RAYS))
        wavenumber = compute_wavenumber(gigahertz * 1e9)
        return self._take_scattered(np.array(total) * 2 * wavenumber, wavenumber)

    def _take_scattered(self, total: np.ndarray, wavenumber: float) -> Scattered:
        """In the scale of `read_scattered_field`."""
        free = compute_free_field(0j, self.rx - self.tx[:, None], wavenumber)
        return (total - free) / free[:, RECEIVERS // 2, None]


def judge_profile(folder: Path, name: str, tracers: list[Tracer]) -> list[float]:
    """The scattered field's NMSE against the measurement: of the moments, and of each tracer."""
    file, corners = PROFILES[name]
    measured = {f: read_scattered_field(folder / file, f)[_VIEWS] for f in (*_FITTED, JUDGED)}

    def measure_misfit(pose: np.ndarray) -> np.ndarray:
        solved = {f: Rig.from_pose(corners, pose).solve(f) for f in _FITTED}
        errors = [x * _fit_gain(x, measured[f]) - measured[f] for f, x in solved.items()]
        return np.nan_to_num(errors).view(float).ravel()

    fit = least_squares(measure_misfit, np.zeros(6), ftol=1e-3, max_nfev=20)
    rig = Rig.from_pose(corners, fit.x)
    fields = [rig.solve(JUDGED), *(rig.trace(JUDGED, tracer) for tracer in tracers)]
    truth = measured[JUDGED]
    gain = _fit_gain(fields[0], truth)
    is_known = np.isfinite(truth)
    return [float(nmse(gain * field[is_known], truth[is_known])) for field in fields]


def _fit_gain(model: Scattered, measured: Scattered) -> complex:
    """The factor on `model` of least squared error."""
    is_known = np.isfinite(measured)
    return np.vdot(model[is_known], measured[is_known]) / np.sum(np.abs(model[is_known]) ** 2)
