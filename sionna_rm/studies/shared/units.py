"""Quantities such as "140 GHz" in study files and flags."""

import math
import re
from functools import partial
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from ...formats.text import NUMBER
from ...optics import checks

_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
_METRES = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3}
_DEGREES = {"deg": 1.0, "°": 1.0, "rad": 180 / math.pi}
_METRES_PER_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_DECIMAL_COMMA = re.compile(r"\s*([+-]?\d+),(\d+)([^,.]*)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def parse_quantity(units: dict[str, float], value: object) -> float:
    """`value` in the first of `units`, which a bare number is taken to be in."""
    text = str(value).replace("−", "-")
    if comma := _DECIMAL_COMMA.fullmatch(text):
        whole, fraction, rest = comma.groups()
        if _THOUSANDS.fullmatch(f"{whole},{fraction}"):
            readings = f"{whole}{fraction}{rest} or {whole}.{fraction}{rest}"
            raise ValueError(f"{value!r} is ambiguous. Write {readings}.")
        text = f"{whole}.{fraction}{rest}"
    match = re.fullmatch(rf"\s*({NUMBER.pattern})\s*(\S*)\s*", text)
    if not match or (match[2] and match[2] not in units) or not math.isfinite(float(match[1])):
        unit = f" with one of the units {', '.join(units)}" if units else ""
        raise ValueError(f"{value!r} must be a number{unit}")
    return float(match[1]) * units.get(match[2], 1.0)


def parse_hertz(value: object) -> float:
    """A frequency such as "140 GHz", in Hz."""
    return parse_quantity(_HERTZ, value)


def parse_dbm(value: object) -> float:
    """A power such as "23 dBm", in dBm."""
    return parse_quantity({"dBm": 1.0}, value)


def _accept(units: dict[str, float]) -> BeforeValidator:
    """Lets a key of a study file be written in any of `units`, and converts it to the first."""
    return BeforeValidator(partial(parse_quantity, units))


def _check_bandwidth(value: float) -> float:
    if value < 1e3:
        raise ValueError(f'{value:g} Hz is too narrow. Give its unit, as in "{value:g} MHz".')
    return value


def split_list(text: str) -> list[str]:
    """Items between commas or, so that they can have decimal commas, between semicolons."""
    return [item.strip() for item in text.split(";" if ";" in text else ",")]


def _split_point(value: object) -> object:
    parts = split_list(value) if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or len(parts) != 3:
        forms = "x,y,z, or x;y;z with decimal commas"
        raise ValueError(f"{value!r} must be three coordinates: {forms}")
    return parts


Carrier = Annotated[float, BeforeValidator(parse_hertz), AfterValidator(checks.as_carrier)]
Bandwidth = Annotated[float, BeforeValidator(parse_hertz), AfterValidator(_check_bandwidth)]
Metres = Annotated[float, _accept(_METRES)]
Length = Annotated[Metres, Field(gt=0)]
Degrees = Annotated[float, _accept(_DEGREES)]
Dbm = Annotated[float, BeforeValidator(parse_dbm)]
Decibels = Annotated[float, _accept({"dB": 1.0})]
Point = Annotated[tuple[Metres, Metres, Metres], BeforeValidator(_split_point)]
Orientation = tuple[Degrees, Degrees, Degrees]  # Yaw, pitch and roll.
Count = Annotated[int, Field(ge=1, strict=True)]
Whole = Annotated[int, Field(ge=0, strict=True)]
Speed = Annotated[float, _accept(_METRES_PER_SECOND), Field(gt=0)]
Duration = Annotated[float, _accept(_SECONDS), Field(gt=0)]
Ratio = Annotated[float, _accept({})]
Conductivity = Annotated[float, _accept({"S/m": 1.0})]
