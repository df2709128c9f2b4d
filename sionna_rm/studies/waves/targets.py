"""The echoes of a metal box and of NASA's almond, as measured for the Austin RCS Benchmark Suite.

Nothing is fitted.
"""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float64
from scipy.constants import inch
from scipy.spatial import ConvexHull

from ...formats.cross_sections import CrossSections, read_cross_sections
from ...scene.editing import load_faces
from .study import Tracer, trace_echoes

_Points = Float64[np.ndarray, "points 3"]  # m

_AZIMUTHS = np.arange(0, 180.1, 3)  # degrees
_FLOOR = 1e-4  # The suite compares amplitudes down to 80 dB below the peak.
_ALMOND_RINGS = 48  # Of as many points each.


def _list_box_corners() -> _Points:
    """Problem IIISA: 40 × 13 × 32 cm, with two of its edges cut off."""
    outline = [(-0.2, 0.16), (0.092, 0.16), (0.2, 0.052)]
    return np.array(
        [(x, y, side * z) for x, z in outline for y in (-0.065, 0.065) for side in (-1, 1)]
    )


def _list_almond_points() -> _Points:
    """Problem IIIA, by the formulas of Woo, Wang, Schuh and Sanders (1993)."""
    t = 1 / 12 - np.cos(np.linspace(0, np.pi, _ALMOND_RINGS + 2))[1:-1] / 2
    tail = 0.193333 * np.sqrt(np.maximum(1 - (t / 0.416667) ** 2, 0))
    nose = 4.83345 * (np.sqrt(1 - (t / 2.08335) ** 2) - 0.96)
    turns = np.exp(2j * np.pi * np.arange(_ALMOND_RINGS) / _ALMOND_RINGS)
    rings = np.outer(np.where(t < 0, tail, nose), turns).ravel()
    points = np.column_stack([t.repeat(_ALMOND_RINGS), rings.real, rings.imag / 3])
    return np.vstack([points, [-5 / 12, 0, 0], [7 / 12, 0, 0]]) * 9.936 * inch


@dataclass(frozen=True)
class Target:
    """A convex body, and the suite's files of it without their last part, such as ".V.txt"."""

    list_points: Callable[[], _Points]
    archive: str
    measured: str
    solved: str  # By the suite's own full-wave solver.

    def read(self, folder: Path, stem: str) -> list[CrossSections]:
        """Those for V and for H."""
        try:
            with zipfile.ZipFile(folder / self.archive) as archive:
                files = (zipfile.Path(archive, f"{stem}.{x}.txt") for x in "VH")
                return [read_cross_sections(file, _AZIMUTHS[-1]) for file in files]
        except zipfile.BadZipFile as error:
            raise ValueError(f"{folder / self.archive} is damaged: {error}") from None


TARGETS = {
    "box": Target(
        _list_box_corners,
        "IIISA-Reference Data.zip",
        "meas_rcs.IIIS.A.s1.fx1",
        "ref_rcs.IIIS.A.s1.fx1",
    ),
    # It was measured at twice the size and half the frequency, and then scaled.
    "almond": Target(
        _list_almond_points,
        "IIIA-Reference Data.zip",
        "meas.m2_rcs.III.A.s1.fx4",
        "ref_rcs.III.A.s1.fx4",
    ),
}


def judge_target(
    folder: Path, name: str, tracers: list[Tracer]
) -> Float64[np.ndarray, "methods 2"]:
    """The mean error [dB] in V and H against the measurement: of full waves, and of each tracer."""
    target = TARGETS[name]
    measured, solved = (target.read(folder, stem) for stem in (target.measured, target.solved))
    truth, waves = (
        np.array([sweep.interpolate_amplitudes(_AZIMUTHS) for sweep in pair])
        for pair in (measured, solved)
    )
    points = target.list_points()
    scene = load_faces(list(points[ConvexHull(points).simplices]), "metal", solved[0].frequency)
    traced = [trace_echoes(scene, tracer, _AZIMUTHS, "VH", max_depth=2) for tracer in tracers]
    floor = _FLOOR * truth.max(axis=1, keepdims=True)
    ratios = np.maximum([waves, *traced], floor) / np.maximum(truth, floor)
    return np.abs(20 * np.log10(ratios)).mean(axis=2)
