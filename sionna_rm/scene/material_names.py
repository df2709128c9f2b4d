"""Materials for the names in a scene file that Sionna does not know."""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import sionna.rt as rt
from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES

from ..optics import checks
from .materials import check_itu_type

_Arguments = dict[str, Any]  # Of a material's constructor, as a user wrote them.
MaterialChoice = str | rt.RadioMaterialBase | Mapping[str, Any]
ABSORBER = "absorber"
_ELECTRICAL = ("relative_permittivity", "conductivity")
_NUMBERS = ("thickness", *_ELECTRICAL, "scattering_coefficient", "xpd_coefficient")
_LEAST_LIKENESS = 0.8  # Of a misspelt name to an ITU type.


def make_material(
    name: str, choice: MaterialChoice, thickness: str | None = None
) -> rt.RadioMaterialBase:
    """The material for one entry of `load_scene`'s `materials`.

    `thickness` [m] is the one that the scene file gave, which holds unless `choice` has its own.
    """
    if isinstance(choice, rt.RadioMaterialBase):
        if choice.scene is not None:
            raise ValueError(f"materials[{name!r}] belongs to another scene. Make a new one.")
        return choice
    if not isinstance(choice, str | Mapping):
        raise TypeError(
            f'materials[{name!r}] must be an ITU type, "{ABSORBER}", a radio material or a dict of '
            f"parameters, not {choice!r}"
        )
    if choice == ABSORBER:
        return rt.AbsorberRadioMaterial(name)
    given: _Arguments = {"itu_type": choice} if isinstance(choice, str) else dict(choice)
    if thickness is not None:
        given.setdefault("thickness", thickness)
    try:
        given |= {key: checks.as_number(key, given[key]) for key in _NUMBERS if key in given}
        if "itu_type" not in given:
            return rt.RadioMaterial(name, **given)
        if given.keys() & _ELECTRICAL:
            raise ValueError("an ITU type sets the permittivity and conductivity itself")
        itu_type = check_itu_type(str(given.pop("itu_type")).removeprefix("itu_"))
        if itu_type not in rt.ITURadioMaterial.ITU_MATERIAL_COLORS:
            given.setdefault("color", (0.5, 0.5, 0.5))
        return rt.ITURadioMaterial(name, itu_type, **given)
    except ValueError as error:
        raise ValueError(f"materials[{name!r}]: {error}") from None
    except (TypeError, RuntimeError) as error:
        # Sionna hands every key that it does not know to the scattering pattern.
        raise ValueError(
            f"materials[{name!r}] has the keys {sorted(choice)}, but a material takes itu_type, "
            f"{', '.join(_NUMBERS)}, color, scattering_pattern and that pattern's own: {error}"
        ) from None


def explain_unknown(path: Path, identifiers: Collection[str]) -> ValueError:
    """The error for a file with unknown materials, which guesses what each was meant to be."""
    guesses = {name: _guess_type(name) for name in sorted(identifiers)}
    hints = "".join(
        f" {name} looks like {guess if guess == ABSORBER else 'itu_' + guess}."
        for name, guess in guesses.items()
        if guess
    )
    example = ", ".join(f'"{name}": "{guess or "…"}"' for name, guess in guesses.items())
    return ValueError(
        f"{path} uses {', '.join(guesses)}, which Sionna does not know.{hints} Rename it to "
        f'itu_<type>, or map each name to an ITU type, to "{ABSORBER}" or to its parameters: '
        f"materials={{{example}}} in load_scene, or a [materials] table in a study file."
    )


def _guess_type(identifier: str) -> str | None:
    """The one type that a name spells, nearly or among other words."""
    words = re.findall(r"[a-z]+", identifier.lower())
    name = "_".join(word for word in words if word not in ("mat", "itu"))
    types = [*ITU_MATERIALS_PROPERTIES, ABSORBER]
    similar = get_close_matches(name, types, 1, _LEAST_LIKENESS)
    contained = [each for each in types if f"_{each}_" in f"_{name}_"]
    return max(similar or contained, key=len, default=None)
