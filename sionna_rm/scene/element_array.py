"""An array whose elements each have their own position, orientation and pattern."""

from collections.abc import Sequence
from typing import NoReturn

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from numpy.typing import ArrayLike
from sionna.rt.antenna_pattern import antenna_pattern_registry, polarization_registry

from ..optics import checks
from ..optics.geometry import rotation_matrix
from .element_patterns import ElementPatterns

_GivenPattern = str | rt.AntennaPattern


class ElementArray(rt.AntennaArray):
    """Any array, such as a cylinder, a headset or panels that face different ways.

    It goes wherever Sionna's arrays go in our solvers. Sionna's own solvers take it only if its
    elements share one pattern and are not turned, and otherwise raise an error.

    Args:
        positions: The elements [m] in the device's frame, [n, 3]. They stay as they are if the
            frequency changes.
        orientations: Each element's (α, β, γ) [rad] in the device's frame, [n, 3] or one for all.
            They turn it as Sionna's `orientation` turns a device. By default they are zero.
        pattern: The name of one of Sionna's patterns, or an `AntennaPattern` such as a
            `TabulatedPattern`, in the element's frame. A list gives one for each element.
        polarization: "V", "H", "VH" or "cross", for the patterns that are given by name.
    """

    def __init__(
        self,
        positions: ArrayLike,
        orientations: ArrayLike | None = None,
        pattern: _GivenPattern | Sequence[_GivenPattern] = "iso",
        polarization: str = "V",
    ) -> None:
        if dr.grad_enabled([positions, orientations]):
            raise ValueError("Gradients do not flow to an ElementArray's positions or orientations")
        points = checks.as_points("positions", checks.from_drjit(checks.to_host(positions)))
        if not (count := len(points)):
            raise ValueError("positions is empty")
        angles = _read_orientations(orientations, count)
        patterns = _read_patterns(pattern, polarization, count)

        self._metres = mi.Point3f(points.T.astype(np.float32))
        if angles.any() or any(each is not patterns[0] for each in patterns):
            self.antenna_pattern = rt.AntennaPattern()
            self.antenna_pattern.patterns = [
                ElementPatterns.gather(of_elements, rotation_matrix(angles))
                for of_elements in zip(*(each.patterns for each in patterns), strict=True)
            ]
        else:
            self.antenna_pattern = patterns[0]

    def positions(self, wavelength: float, expand_patterns: bool = False) -> mi.Point3f:
        """The elements [m] at any `wavelength`, once for each polarisation if `expand_patterns`."""
        return dr.tile(self._metres, self.num_ant // self.array_size if expand_patterns else 1)

    @property
    def array_size(self) -> int:
        """The number of elements."""
        return dr.width(self._metres)

    @property
    def num_ant(self) -> int:
        """Elements × polarisations."""
        return self.array_size * len(self.antenna_pattern.patterns)

    @property  # type: ignore[misc]
    def normalized_positions(self) -> NoReturn:
        """Not offered, since the positions are in metres."""
        raise AttributeError("An ElementArray is given in metres: see its method positions")


def _read_orientations(given: ArrayLike | None, count: int) -> np.ndarray:
    if given is None:
        return np.zeros((count, 3))
    angles = checks.as_points("orientations", checks.from_drjit(checks.to_host(given)))
    if len(angles) not in (1, count):
        raise ValueError(f"There are {count} positions, but {len(angles)} orientations")
    if (largest := np.abs(angles).max()) > 4 * np.pi:
        raise ValueError(f"orientations reaches {largest:g}, but is in radians. Is it in degrees?")
    return np.broadcast_to(angles, (count, 3))


def _read_patterns(given: object, polarization: str, count: int) -> list[rt.AntennaPattern]:
    """One for each of `count` elements. Those of one name are the same object."""
    listed = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(listed) != count:
        raise ValueError(f"There are {count} positions, but {len(listed)} patterns")
    by_name = {name: _make_named(name, polarization) for name in _list_names(listed)}
    patterns: list = [by_name[each] if isinstance(each, str) else each for each in listed]
    if len({len(each.patterns) for each in patterns}) > 1:
        raise ValueError("Some of the elements' patterns have one polarisation, and some have two")
    return patterns


def _list_names(patterns: list) -> set[str]:
    for each in patterns:
        if not isinstance(each, _GivenPattern):
            raise TypeError(f"A pattern is a name or an AntennaPattern, not {type(each).__name__}")
    return {each for each in patterns if isinstance(each, str)}


def _make_named(name: str, polarization: str) -> rt.AntennaPattern:
    if name not in (known := antenna_pattern_registry.list()):
        raise ValueError(f"pattern must be one of {known}, not {name!r}")
    if polarization not in (known := polarization_registry.list()):
        raise ValueError(f"polarization must be one of {known}, not {polarization!r}")
    return antenna_pattern_registry.get(name)(polarization=polarization)
