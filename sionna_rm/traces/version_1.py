"""Reading format version 1, which has a group of arrays for every device and every link."""

from dataclasses import fields
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from ..optics.geometry import polarisation_angles, spherical_basis
from ..optics.steps import NO_STEP, Interaction, Step
from ..optics.wavefronts import Wavefronts
from ..scene.anchors import Regions

Header = dict[str, Any]  # JSON
Arrays = dict[str, Shaped[np.ndarray, "..."]]
_OLD_NAMES = {"positions": "position", "orientations": "orientation", "velocities": "velocity"}


def upgrade(header: Header, old: Arrays) -> tuple[Header, Arrays]:
    """The header and arrays that version 2 would have."""
    header = {**header, "kind": "trace", "cut_links": []}
    new: Arrays = {}
    has_routes = "regions/0/origin" in old
    counts = {end: len(header[end]) for end in ("rx", "tx")}
    for end, count in counts.items():
        names = [device["name"] for device in header[end]]
        header[end] = {"names": names, "polarisations": header[end][0]["polarisations"]}
        for name, old_name in _OLD_NAMES.items():
            new[f"{end}/{name}"] = np.array([old[f"{end}/{k}/{old_name}"] for k in range(count)])
        new[f"{end}/layouts"] = old[f"{end}/0/offsets"][None]
        first = 0 if end == "rx" else counts["rx"]  # The regions are numbered through both ends.
        for field in fields(Regions) if has_routes else ():
            values = [old[f"regions/{first + k}/{field.name}"] for k in range(count)]
            new[f"regions/{end}/{field.name}"] = np.array(values)
    links = [f"{rx}/{tx}" for rx, tx in np.ndindex(counts["rx"], counts["tx"])]

    def join(group: str, name: str) -> Shaped[np.ndarray, "rows ..."]:
        return np.concatenate([old[f"{group}/{link}/{name}"] for link in links])

    def number_links(group: str) -> Int[np.ndarray, " rows"]:
        sizes = [len(old[f"{group}/{link}/kinds"]) for link in links]
        return np.repeat(np.arange(len(links)), sizes)

    wavefronts = [f"wavefronts/{field.name}" for field in fields(Wavefronts)]
    for name in ("transfer", "gain", "doppler", "lines", *wavefronts):
        new[f"paths/{name}"] = join("paths", name)
    departure = new["paths/wavefronts/departure"]
    new["paths/link"] = number_links("paths")
    new["paths/steps"] = Step(join("paths", "kinds").astype(np.uint32), 0).code
    new["paths/drifts"] = np.zeros((len(departure), 2, 3))
    new["paths/launched"] = spherical_basis(*polarisation_angles(departure)).astype(np.complex64)
    if has_routes:
        kinds = join("routes", "kinds")
        origin, direction, length, _ = np.split(join("routes", "wedges"), [3, 6, 7], axis=1)
        turning = np.isin(kinds, [Interaction.REFLECTION, Interaction.DIFFRACTION])
        steps = np.where(turning, Step(kinds, join("routes", "triangles")).code, NO_STEP)
        steps = np.take_along_axis(steps, np.argsort(~turning, axis=1, kind="stable"), 1)
        # Version 1 has the direct route only where it gave a path, so each transmitter gets one.
        direct_rows = (0, counts["tx"]), (0, 0)
        transmitter = number_links("routes") % counts["tx"]
        new["routes/transmitter"] = np.append(transmitter, np.arange(counts["tx"]))
        new["routes/steps"] = np.pad(steps, direct_rows)
        new["routes/edge_middles"] = np.pad(origin + direction * length / 2, direct_rows)
    return header, new
