"""Patterns that differ from element to element, or are turned differently."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NoReturn, Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64, Int

from ..kernels.backend import look_up, take, upload_table
from .patterns import Pattern, PolarField, conjugate_pattern
from .tabulated_pattern import PatternTable

# Like a `Pattern`, with each lane's number within a family of them first.
_Family = Callable[[mi.UInt32, mi.Float, mi.Float], PolarField]


@dataclass(frozen=True, eq=False)
class ElementPatterns:
    """One polarisation of all elements of an array.

    It stands where an array has a `Pattern`, but refuses to be taken for one.

    Attributes:
        rotations: From each element's frame to its device's.
        families: Tables on one grid are one family, so that 64 of them compile as one does.
        family, member: Each element's, and its number within that.
        is_conjugated: See `conjugate_pattern`.
    """

    rotations: Float64[np.ndarray, "elements 3 3"]
    families: Sequence[_Family]
    family: Int[np.ndarray, " elements"]
    member: Int[np.ndarray, " elements"]
    is_conjugated: bool = False

    @classmethod
    def gather(
        cls, patterns: Sequence[Pattern], rotations: Float64[np.ndarray, "elements 3 3"]
    ) -> Self:
        """From each element's pattern in its own frame."""
        by_grid: dict[Hashable, list[Pattern]] = {}
        for pattern in dict.fromkeys(patterns):
            grid = pattern.grid if isinstance(pattern, PatternTable) else pattern
            by_grid.setdefault(grid, []).append(pattern)
        places = {
            pattern: (family, member)
            for family, members in enumerate(by_grid.values())
            for member, pattern in enumerate(members)
        }
        family, member = np.array([places[pattern] for pattern in patterns]).T
        return cls(rotations, list(map(_make_family, by_grid.values())), family, member)

    def __call__(self, zenith: mi.Float, azimuth: mi.Float) -> NoReturn:
        raise TypeError(
            "The elements of this ElementArray have their own patterns or orientations, but "
            "Sionna's solvers give all elements of an array the same. Use sionna_rm's solvers."
        )

    def __len__(self) -> int:
        return len(self.rotations)

    def keep(self, elements: slice) -> Self:
        """Only those `elements`, numbered anew."""
        own = {name: getattr(self, name)[elements] for name in ("rotations", "family", "member")}
        return replace(self, **own)

    def get_axes(self, element: mi.UInt32) -> list[mi.Vector3f]:
        """The x, y and z axes of each lane's `element`, in its device's frame."""
        return take(self._axes, element)

    def select(self, element: mi.UInt32) -> Pattern:
        """The pattern of each lane's `element`, in its own frame."""
        member = look_up(self.member, element)
        if len(self.families) == 1:
            pattern = partial(self.families[0], member)
        else:
            pattern = partial(dr.switch, look_up(self.family, element), self.families, member)
        return conjugate_pattern(pattern) if self.is_conjugated else pattern

    @cached_property
    def _axes(self) -> list[mi.Vector3f]:
        return [upload_table(mi.Vector3f, axis) for axis in np.moveaxis(self.rotations, 2, 0)]


def get_element_patterns(patterns: Sequence[Pattern]) -> list[ElementPatterns]:
    """An array's `patterns`, if its elements have their own. Otherwise none."""
    return [pattern for pattern in patterns if isinstance(pattern, ElementPatterns)]


def conjugate_patterns(patterns: Sequence[Pattern]) -> list[Pattern]:
    """`conjugate_pattern` for each polarisation of any array."""
    if own := get_element_patterns(patterns):
        return [replace(each, is_conjugated=not each.is_conjugated) for each in own]
    return list(map(conjugate_pattern, patterns))


def _make_family(members: list[Pattern]) -> _Family:
    if tables := [member for member in members if isinstance(member, PatternTable)]:
        return PatternTable.stack(tables).interpolate

    def evaluate(_: mi.UInt32, zenith: mi.Float, azimuth: mi.Float) -> PolarField:
        e_theta, e_phi = map(mi.Complex2f, members[0](zenith, azimuth))
        return e_theta, e_phi

    return evaluate
