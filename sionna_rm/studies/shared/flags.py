"""Turning the commands' flags into the keys of a study file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...models import MODELS
from .units import split_list

Flags = Mapping[str, Any]


def comma_list(text: str | None) -> list[str] | None:
    return None if text is None else split_list(text)


def is_reference(name: str) -> bool:
    return name in MODELS and MODELS[name].is_reference


def array_shape(text: str) -> dict[str, int]:
    match = re.fullmatch(r"(\d+)[xX×](\d+)", text.strip())
    if not match:
        raise ValueError(f"An array is given as ROWSxCOLUMNS, such as 4x4, not {text!r}")
    return {"rows": int(match[1]), "columns": int(match[2])}


def link_overrides(flags: Flags) -> dict[str, Any]:
    """The study keys set by the flags that `compare` and `capacity` share."""
    scene, models = flags["scene"], comma_list(flags["models"])
    if scene not in (None, "munich") and not (flags["study"] or (flags["tx"] and flags["rx"])):
        raise ValueError("The default positions are Munich's. With --scene, give --tx and --rx.")
    if flags["aperture"] and flags["spacing"]:
        raise ValueError("Give either --aperture or --spacing, not both")
    overrides = {name: flags[name] for name in ("tx", "rx", "frequency", "seed")} | {
        "scene": str(Path(scene).resolve()) if scene and Path(scene).is_file() else scene,
        # The reference runs in any case.
        "models": models and [model for model in models if not is_reference(model)],
        "radio.bandwidth": flags["bandwidth"],
        "solver.max_depth": flags["depth"],
        "solver.diffraction": flags["diffraction"],
        "solver.edge_coefficient": flags["edge_coefficient"],
        "solver.refraction": flags["refraction"],
        "solver.samples_per_src": flags["samples"],
    }
    for array in ("tx_array", "rx_array"):
        shared = {key: flags[key] for key in ("aperture", "spacing", "pattern", "polarization")}
        own = array_shape(flags[array]) if flags[array] else {}
        overrides |= {f"{array}.{key}": value for key, value in (shared | own).items()}
    return overrides
