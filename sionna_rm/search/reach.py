"""How far the searches of diffraction="full" go, for a given `tolerance`.

The laws are heuristics. Waves that are left out grow in number as they get weaker, so the effort
rises more slowly than 1/tolerance. docs/limits.md has the power that is lost.
"""

from dataclasses import dataclass
from typing import Self

_FINEST = 1e-9  # A smaller tolerance searches no further.
_MOST_PROPOSALS = 2**23


@dataclass(frozen=True)
class Reach:
    """The figures in brackets are those at a tolerance of 1e-6 and of 1e-3.

    Attributes:
        floor: A wave with less than this share of its link's power is not looked for (2e-5, 1e-4).
        proposals: The most routes that the search near a link's paths may try (250,000 and 250).
        rays: From each receiver, to find the edges that it sees (32,000 and 1,000).
        joined: The most routes of a link that come from joining those to their waves (2,000, 350).
    """

    tolerance: float
    floor: float
    proposals: int
    rays: int
    joined: int

    @classmethod
    def from_tolerance(cls, tolerance: float) -> Self:
        fineness = 1e-6 / max(tolerance, _FINEST)
        return cls(
            tolerance=tolerance,
            floor=2e-5 / fineness**0.25,
            proposals=min(round(250_000 * fineness), _MOST_PROPOSALS),
            rays=4 * round(8000 * fineness**0.5),
            joined=round(2000 * fineness**0.25),
        )

    @property
    def dropped(self) -> float:
        """The share of a link's power in all the weakest waves that are found, and left out."""
        return max(5 * self.floor, 2 * self.tolerance)
