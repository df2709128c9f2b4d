"""The channel models, one to a file. docs/contributing.md shows how to add one.

Docstrings name the equations of Hu, Yin, Mezzavilla and Rangan by their labels in the paper.
"""

from dataclasses import fields

from ..options import Options
from .constant import Constant
from .exhaustive import Exhaustive
from .model import Model
from .pwa import PlaneWaves
from .replay import Replay
from .rm_dp import DisplacedPairs
from .rm_rt import RouteTracing

MODELS: dict[str, type[Model]] = {
    "constant": Constant,
    "pwa": PlaneWaves,
    "rm-rt": RouteTracing,
    "rm-dp": DisplacedPairs,
    "replay": Replay,
    "exhaustive": Exhaustive,
}


def make_model(name: str) -> Model:
    if not isinstance(name, str) or name not in MODELS:
        raise ValueError(f"Unknown model {name!r}. The models are {', '.join(MODELS)}.")
    return MODELS[name](name)


def make_options(model: Model, /, **given: object) -> Options:
    """Validated options, refusing any that `model` would ignore."""
    known = [field.name for field in fields(Options)]
    mode = given.get("diffraction")
    for option in given:
        if option not in known:
            raise TypeError(f"Unknown option {option!r}. The options are {', '.join(known)}.")
        owners = [name for name, kind in MODELS.items() if option in kind.own_options]
        # It also sets how far diffraction="full" searches.
        is_reach = option == "tolerance" and isinstance(mode, str) and mode == "full"
        if owners and option not in model.own_options and not is_reach:
            raise TypeError(f"{option} is an option of model={owners[0]!r}, not {model.name!r}")
    options = Options(**given)  # type: ignore[arg-type]
    if model.is_reference:
        options.refuse_full(f"model={model.name!r}")
    return options
