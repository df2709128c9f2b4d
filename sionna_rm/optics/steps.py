"""A step: what a path does at one vertex, and to which part of the scene."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np
from jaxtyping import Integer

# NumPy's or Dr.Jit's, of any shape. Only arithmetic touches them, which both libraries share.
Integers = Any
Mask = Any

NO_STEP = 0  # The code that fills the places after a path's last step.
_KINDS = 16  # A kind takes four bits.
# A step at an edge adds one of these to its kind if the path runs over that end of the edge.
OVER_START = 1
OVER_END = 2
# The kind of a step at which a whole body scatters. Its number is that of a drawn triangle.
ON_BODY = 3


class Interaction(IntEnum):
    """The values are those of Sionna's `InteractionType`."""

    NONE = 0
    REFLECTION = 1
    DIFFUSE = 2
    REFRACTION = 4
    DIFFRACTION = 8


@dataclass(frozen=True)
class Step:
    """Steps, field by field. Tables and files hold each as one whole number, its `code`."""

    kind: Integers  # An `Interaction`, plus OVER_START or OVER_END at an edge's corner.
    number: Integers  # A triangle's. At an edge it is a side's: 3 × the triangle's + 0, 1 or 2.

    @classmethod
    def unpack(cls, code: Integers) -> Self:
        """Split each `code` into its kind and its number."""
        return cls(code % _KINDS, code // _KINDS)

    @property
    def code(self) -> Integers:
        """The whole number 16 × number + kind."""
        kind = int(self.kind) if isinstance(self.kind, Interaction) else self.kind
        return self.number * _KINDS + kind

    @property
    def triangle(self) -> Integers:
        """The one that is met; 0 on a body, and at an edge: see `Geometry.find_triangle`."""
        return self.number * (1 - self.kind // int(Interaction.DIFFRACTION) - self._one_on_body)

    @property
    def _one_on_body(self) -> Integers:
        return (self.kind % (ON_BODY + 1) + 1) // (ON_BODY + 1)

    @property
    def corner(self) -> Integers:
        """OVER_START or OVER_END at a corner, and otherwise 0."""
        return (
            self.kind // int(Interaction.DIFFRACTION) * (self.kind % int(Interaction.DIFFRACTION))
        )

    @property
    def interaction(self) -> Integers:
        """Sionna's code, by which a corner and a body diffract as an edge does."""
        return self.kind - self.corner + self._one_on_body * (Interaction.DIFFRACTION - ON_BODY)

    @property
    def exists(self) -> Mask:
        return self.kind != int(Interaction.NONE)

    @property
    def is_reflection(self) -> Mask:
        return self.kind == int(Interaction.REFLECTION)

    @property
    def is_diffuse(self) -> Mask:
        return self.kind == int(Interaction.DIFFUSE)

    @property
    def is_on_body(self) -> Mask:
        return self.kind == ON_BODY

    @property
    def is_pivot(self) -> Mask:
        """Whether a new wave starts here, in another direction than a mirror would give it."""
        return self.is_edge | self.is_diffuse | self.is_on_body

    @property
    def is_refraction(self) -> Mask:
        return self.kind == int(Interaction.REFRACTION)

    @property
    def is_edge(self) -> Mask:
        """Whether the path diffracts here, at an edge or at one of its corners."""
        return self.kind >= int(Interaction.DIFFRACTION)


def close_gaps(codes: Integer[np.ndarray, "paths depth"]) -> Integer[np.ndarray, "paths depth"]:
    """Move each row's steps to its front."""
    return np.take_along_axis(codes, np.argsort(codes == NO_STEP, axis=1, kind="stable"), axis=1)
