"""Reading format version 1, which has a group of arrays for every device and every link."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..optics.geometry import polarisation_angles, spherical_basis
from ..optics.steps import NO_STEP, Interaction, Step
from ..optics.wavefronts import Wavefronts
from ..routes.anchors import Regions

Arrays = dict[str, np.ndarray]
_POSES = {"positions": "position", "orientations": "orientation", "velocities": "velocity"}
# The columns of `wedges` that hold an edge's origin, direction and length.
_ORIGIN, _DIRECTION, _LENGTH = slice(0, 3), slice(3, 6), slice(6, 7)


def upgraded(header: dict[str, Any], old: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays that version 2 would have."""
    header = {**header, "kind": "trace", "cut_links": []}
    new: Arrays = {}
    has_routes = "regions/0/origin" in old
    counts = len(header["rx"]), len(header["tx"])
    for end, count, first in zip(("rx", "tx"), counts, (0, counts[0]), strict=True):
        devices = header[end]
        header[end] = {
            "names": [d["name"] for d in devices],
            "polarisations": devices[0]["polarisations"],
        }
        new |= {
            f"{end}/{name}": np.array([old[f"{end}/{k}/{was}"] for k in range(count)])
            for name, was in _POSES.items()
        }
        new[f"{end}/layouts"] = old[f"{end}/0/offsets"][None]
        for field in fields(Regions) if has_routes else ():
            own = [old[f"regions/{first + k}/{field.name}"] for k in range(count)]
            new[f"regions/{end}/{field.name}"] = np.array(own)

    def joined(group: str, name: str) -> np.ndarray:
        return np.concatenate([old[f"{group}/{i}/{j}/{name}"] for i, j in np.ndindex(counts)])

    def link(group: str) -> np.ndarray:
        sizes = [len(old[f"{group}/{i}/{j}/kinds"]) for i, j in np.ndindex(counts)]
        return np.repeat(np.arange(len(sizes)), sizes)

    kept = [
        "transfer",
        "gain",
        "doppler",
        "lines",
        *(f"wavefronts/{f.name}" for f in fields(Wavefronts)),
    ]
    new |= {f"paths/{name}": joined("paths", name) for name in kept}
    departure = new["paths/wavefronts/departure"]
    new |= {
        "paths/link": link("paths"),
        "paths/steps": joined("paths", "kinds").astype(np.uint32),
        "paths/drifts": np.zeros((len(departure), 2, 3)),
        "paths/launched": spherical_basis(*polarisation_angles(departure)).astype(np.complex64),
    }
    if has_routes:
        kinds, wedges = joined("routes", "kinds"), joined("routes", "wedges")
        turning = np.isin(kinds, [Interaction.REFLECTION, Interaction.DIFFRACTION])
        steps = np.where(turning, Step(kinds, joined("routes", "triangles")).code, NO_STEP)
        steps = np.take_along_axis(steps, np.argsort(~turning, axis=1, kind="stable"), 1)
        middles = wedges[:, _ORIGIN] + wedges[:, _DIRECTION] * wedges[:, _LENGTH] / 2
        # Version 1 has the direct route only where it gave a path.
        direct = (0, counts[1]), (0, 0)
        new["routes/transmitter"] = np.append(link("routes") % counts[1], np.arange(counts[1]))
        new["routes/steps"], new["routes/edge_middles"] = (
            np.pad(steps, direct),
            np.pad(middles, direct),
        )
    return header, new
