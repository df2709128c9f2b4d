"""The settings of a trace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ..model import checks
from ..model.displaced import check_displacements
from ..model.foliage import Foliage

MODELS = ("constant", "pwa", "rm-rt", "rm-dp", "replay", "exhaustive")
EDGE_COEFFICIENTS = ("utd", "sionna")
SELF_CHECKING = ("rm-rt", "rm-dp")

# [pairs, (tx, rx), 3] in m: 1 and 2 cm as in the paper, in directions that no wall lines up with.
_DISPLACEMENTS = (
    ((0.0062, 0.0035, 0.0070), (-0.0043, 0.0078, -0.0045)),
    ((-0.0094, 0.0166, -0.0060), (0.0150, 0.0046, -0.0124)),
)
_ONLY_FOR = {
    "displacements": "rm-dp",
    "estimator": "rm-dp",
    "tolerance": "replay",
    "anchors": "replay",
    "region": "replay",
    "memory_budget": "replay",
    "pairs": "exhaustive",
    "progress": "exhaustive",
    "receivers_per_launch": "exhaustive",
}
_BYTES_PER_STEP = 64
_LEAST = {"max_depth": 0, "seed": 0}


@dataclass(frozen=True, eq=False)
class Options:
    """Sionna's solver options, in its order and with its defaults, then ours (see `trace`)."""

    max_depth: int = 3
    max_num_paths_per_src: int = 1_000_000
    samples_per_src: int = 1_000_000
    synthetic_array: bool = True
    los: bool = True
    specular_reflection: bool = True
    diffuse_reflection: bool = False
    refraction: bool = True
    diffraction: bool = False
    edge_diffraction: bool = False
    diffraction_lit_region: bool = True
    seed: int = 42

    foliage: Sequence[Foliage] = ()
    displacements: Any = _DISPLACEMENTS
    estimator: Any = "angles"
    anchors: int | None = None
    region: float | Mapping[str, Any] | None = None
    memory_budget: float = 512e6
    pairs: Any = None
    progress: bool = True
    receivers_per_launch: int = 1
    tolerance: float = 1e-6
    self_check: bool = True
    edge_coefficient: str = "utd"

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool:
                if not isinstance(value, bool | np.bool_):
                    raise TypeError(f"{field.name} must be True or False, not {value!r}")
                clean[field.name] = bool(value)
            elif field.type is int or (field.name == "anchors" and value is not None):
                least = _LEAST.get(field.name, 1)
                clean[field.name] = checks.whole_number(field.name, value, least)
        if clean["samples_per_src"] * max(1, clean["max_depth"]) >= 2**31:
            raise ValueError("samples_per_src × max_depth must stay below 2**31")
        if clean["seed"] >= 2**32:
            raise ValueError("seed must stay below 2**32")
        if (
            not isinstance(self.edge_coefficient, str)
            or self.edge_coefficient not in EDGE_COEFFICIENTS
        ):
            raise ValueError(
                f"edge_coefficient must be 'utd' or 'sionna', not {self.edge_coefficient!r}"
            )
        clean["foliage"] = (
            (self.foliage,) if isinstance(self.foliage, Foliage) else tuple(self.foliage)
        )
        if not all(isinstance(volume, Foliage) for volume in clean["foliage"]):
            raise TypeError("foliage must be a list of sionna_rm.Foliage")
        moves = checks.finite_array("displacements", self.displacements, None, 2, 3)
        check_displacements(moves, self.estimator)
        clean["displacements"] = moves
        clean["memory_budget"] = checks.positive("memory_budget", self.memory_budget)
        if (budget := clean["memory_budget"]) < 1e6:
            raise ValueError(f"memory_budget is in bytes: {budget:g} is under 1 MB")
        clean["tolerance"] = checks.number("tolerance", self.tolerance)
        if not 0 <= clean["tolerance"] < 1:
            raise ValueError(f"tolerance is an NMSE from 0 to below 1, not {clean['tolerance']:g}")
        vars(self).update(clean)

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)

    @property
    def uses_utd(self) -> bool:
        """Whether edges diffract by our coefficient, and not by Sionna's or not at all."""
        return self.diffraction and self.edge_coefficient == "utd"

    @property
    def remark(self) -> str:
        """For the description of a trace, since one from an old file gives no other sign of it."""
        return ", Sionna's edge coefficient" if self.diffraction and not self.uses_utd else ""

    @property
    def lanes(self) -> int:
        """How many combinations of a route and a pair of points to try at once."""
        return int(self.memory_budget // (_BYTES_PER_STEP * (self.depth + 5)))

    @property
    def depth(self) -> int:
        """The length of a route's interaction axis, which is never zero."""
        return max(1, self.max_depth)


def check_model(model: str) -> str:
    if model not in MODELS:
        raise ValueError(f"Unknown model {model!r}. The models are {', '.join(MODELS)}.")
    return model


def options_for(model: str, /, *positional: Any, **named: Any) -> Options:
    """Validated options, refusing any that `model` would ignore."""
    known = [field.name for field in fields(Options)]
    if len(positional) > known.index("foliage"):
        raise TypeError("Only Sionna's own options can be given by position")
    for name in named:
        if name not in known:
            raise TypeError(f"Unknown option {name!r}. The options are {', '.join(known)}.")
        if _ONLY_FOR.get(name, model) != model:
            raise TypeError(f"{name} is an option of model={_ONLY_FOR[name]!r}, not {model!r}")
    return Options(*positional, **named)
