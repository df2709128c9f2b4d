"""The band over which a channel's gains hold.

A path's gain g changes with the offset f from the carrier. In a band of width B it is written as

    g(f) ≈ Σₙ cₙ·exp(−j2π·f·n·δ),    with δ = 1/(2B).

So the path becomes a few *copies* of itself that are δ apart, each with a constant gain cₙ.
Whatever sums paths then holds across the band, Sionna PHY included. `arrays.band` finds the cₙ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float64, Int

from ..optics.cautions import Caution, warn
from .terms import Terms

Offsets = Float64[np.ndarray, " frequencies"]  # Hz, from the carrier
_Numbers = Int[np.ndarray, " n"]

# Each way of saving copies may cost a link this NMSE. A link meets up to ten, and is to keep 1e-3.
ALLOWED_NMSE = 3e-5
# float32 moves the ends of a grid of frequencies by less than this share.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Band:
    """What a channel knows of its band.

    Attributes:
        width: The option `bandwidth` [Hz]. Without it, the gains are frozen at the carrier.
        scene_width: The scene's own `bandwidth` [Hz], over which `cir` is likely to be summed.
            It is 0 if nothing is to be checked, as under the option.
        check_frozen: What tells if frozen gains are far off at some offsets.
    """

    width: float | None = None
    scene_width: float = 0.0
    check_frozen: Callable[[Offsets], list[Caution]] | None = None

    def __reduce__(self) -> tuple[type, tuple[float | None, float]]:
        """The check needs the scene's meshes, which cannot go to another process."""
        return Band, (self.width, self.scene_width)

    @property
    def spacing(self) -> float:
        """δ [s]"""
        assert self.width is not None
        return compute_spacing(self.width)

    def admit(self, offsets: Offsets) -> None:
        """Raise if any of `offsets` lies outside the band. Without one, warn if that matters."""
        farthest = float(np.abs(offsets).max())
        if self.width is not None and 2 * farthest > self.width * (1 + _ROUNDING):
            raise ValueError(
                f"The offset of {farthest:g} Hz from the carrier lies outside the band: "
                f"bandwidth={self.width:g} reaches {self.width / 2:g} Hz to each side. Solve with "
                f"a bandwidth of at least {2 * farthest:g}."
            )
        if cautions := self.list_cautions(offsets):
            warn(*cautions)

    def list_cautions(self, offsets: Offsets) -> list[Caution]:
        return self.check_frozen(offsets) if self.check_frozen else []

    def admit_width(self, width: float) -> None:
        """`admit` all of a band of `width` [Hz] around the carrier."""
        self.admit(np.linspace(-width / 2, width / 2, 9))

    def without_check(self) -> "Band":
        return replace(self, check_frozen=None)


def compute_spacing(width: float) -> float:
    """δ [s] for a band of `width` [Hz]. At Nyquist's 1/B, the sum would have to be periodic."""
    return 1 / (2 * width)


def list_copies(groups: Sequence[Terms]) -> list[Terms]:
    """All copies of all `groups`, in their originals' slots."""
    return [copy for terms in groups for copy in terms.list_copies()]


@dataclass(frozen=True)
class SlotRuns:
    """A run of 2·reach + 1 slots for each path of a channel, in which its copies are listed.

    Attributes:
        path: For each group, the path of each patch.
        link, slot: Of each path, in ascending order.
        reach: Of each path, in steps of δ to either side.
    """

    path: list[_Numbers]
    link: _Numbers
    slot: _Numbers
    reach: _Numbers

    @classmethod
    def from_groups(cls, groups: Sequence[Terms]) -> "SlotRuns":
        """Runs that just hold the copies."""
        keys = [np.column_stack([x.patches.link, x.patches.slot]) for x in groups]
        joined = np.vstack([np.zeros((0, 2), int), *keys])
        distinct, path = np.unique(joined, axis=0, return_inverse=True)
        by_group = np.split(path, np.cumsum([len(terms) for terms in groups])[:-1])[: len(groups)]
        reach = np.zeros(len(distinct), int)
        for terms, own in zip(groups, by_group, strict=True):
            reach[own] = np.maximum(reach[own], len(terms.copies) // 2)
        return cls(by_group, distinct[:, 0], distinct[:, 1], reach)

    @property
    def middle(self) -> _Numbers:
        """Each path's slot for the copy without delay."""
        sizes = 2 * self.reach + 1
        before = np.cumsum(sizes) - sizes
        return before - before[np.searchsorted(self.link, self.link)] + self.reach

    @property
    def slots(self) -> int:
        """The length of the new axis of paths."""
        return int((self.middle + self.reach + 1).max(initial=0))


def give_copies_slots(groups: Sequence[Terms]) -> list[Terms]:
    """All copies of all `groups`, each in a slot of its own."""
    runs = SlotRuns.from_groups(groups)
    middle = runs.middle
    listed = []
    for terms, path in zip(groups, runs.path, strict=True):
        for step, copy in enumerate(terms.list_copies(), start=-(len(terms.copies) // 2)):
            listed.append(replace(copy, patches=replace(copy.patches, slot=middle[path] + step)))
    return listed
