"""Where the arrays stand: through a wall, too close for a line of sight, or not as traced."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ..channel.terminals import Links, Terminals
from ..optics.geometry import norm
from .anchors import Regions
from .context import Context

# Sionna drops any segment shorter than 1 cm. The margin covers its float32 test.
_NEAREST = 0.01001
_SMALL_MOVE = 2.0  # m
_JUST_OUTSIDE = 0.01  # m


def measure_separations(links: Links) -> tuple[np.ndarray, np.ndarray]:
    """Per link, the distance [m] of the centres, and a lower bound on that of any two antennas.

    The bound is exact where it matters.
    """
    centres = norm(links.rx.positions[:, None] - links.tx.positions)
    antennas = centres - links.rx.radius - links.tx.radius
    for tx in np.flatnonzero((antennas <= _NEAREST).any(axis=0)):
        near = np.flatnonzero(antennas[:, tx] <= _NEAREST)
        tree = KDTree(links.tx[tx : tx + 1].points[0])
        antennas[near, tx] = tree.query(links.rx[near].points)[0].min(axis=1)
    return centres.ravel(), antennas.ravel()


def find_touching(links: Links) -> np.ndarray:
    """The links whose centres or antennas are too close for a line of sight."""
    return np.minimum(*measure_separations(links)) <= _NEAREST


def warn_if_touching(context: Context, links: Links, among: np.ndarray | bool = True) -> None:
    """Caution of links, solved pair by pair, in which some pairs have no line of sight."""
    gap = measure_separations(links)[1]
    if context.options.los and (close := (gap <= _NEAREST) & among).any():
        worst = np.where(close, gap, np.inf).argmin()
        context.note_caution(
            "touching",
            f"Antennas of the link from {links.label(worst)} are {gap[worst] * 100:.2g} cm apart. "
            "As in Sionna, the direct path of pairs within 1 cm is left out, and their echoes are "
            "given. los=False leaves it out for all pairs, without this warning.",
            severity=-float(gap[worst]),
            links=links.split(np.flatnonzero(close)),
        )


def warn_if_moved(context: Context, traced: Links, links: Links) -> None:
    for before, now in ((traced.rx, links.rx), (traced.tx, links.tx)):
        moved = norm(now.positions - before.positions)
        if count := int((moved > _SMALL_MOVE).sum()):
            context.note_caution(
                "moved",
                f"{now.label(moved.argmax())} has moved {moved.max():.3g} m since the trace, whose "
                "paths and gains hold for small moves only. Trace again, or see "
                "trace.check(scene).",
                severity=float(moved.max()),
                count=count,
                things="devices",
            )


def warn_if_outside(context: Context, regions: Regions, now: Terminals, points: np.ndarray) -> None:
    """`points` [devices, n, 3] are those of each device that the model relies on."""
    outside = regions.distances(points)
    if count := int((outside > _JUST_OUTSIDE).sum()):
        context.note_caution(
            "outside region",
            f"Elements of {now.label(outside.argmax())} lie up to {outside.max():.3g} m outside "
            "the region that was covered, so paths may be missing. Give a larger region=.",
            severity=float(outside.max()),
            count=count,
            things="devices",
        )


@dataclass(frozen=True, eq=False)
class Placement:
    """The links that a model which extends the centres' paths has to treat apart, as masks."""

    own_visibility: np.ndarray  # Its elements cannot borrow the centres' paths.
    monostatic: np.ndarray  # Both ends are at one point, so only echoes are given.
    transmitter_cut: bool

    @classmethod
    def of(cls, context: Context, links: Links, traced: Links) -> Self:
        """For `links` with paths from where `traced` stood. Notes the cautions."""
        snapshot, los = context.snapshot, context.options.los
        rx, tx = (
            snapshot.cut_off(links.rx, traced.rx.positions),
            snapshot.cut_off(links.tx, traced.tx.positions),
        )
        cut = ((rx > 0)[:, None] | (tx > 0)).ravel()
        if cut.any():
            end, hidden = (links.rx, rx) if rx.any() else (links.tx, tx)
            context.note_caution(
                "array cut",
                f"{hidden.max()} of the {end.elements} elements of {end.label(hidden.argmax())} "
                "are below the ground or through a wall, seen from the traced position. Its links "
                "are solved with each element's own visibility, as model='replay' does.",
                links=links.split(np.flatnonzero(cut)),
                count=int(np.count_nonzero(rx) + np.count_nonzero(tx)),
                things="devices",
            )
        (centres, antennas), before = measure_separations(links), measure_separations(traced)[0]
        monostatic = los & (centres <= _NEAREST) & (before <= _NEAREST) & ~cut
        if monostatic.any():
            context.note_caution(
                "monostatic",
                f"The ends of the link from {links.label(monostatic.argmax())} are "
                f"{centres[monostatic.argmax()] * 100:.2g} cm apart. As in Sionna, the direct path "
                "is left out, and the echoes are given. los=False does so without this warning.",
                links=links.split(np.flatnonzero(monostatic)),
            )
        own = cut | (los & (np.minimum(centres, antennas) <= _NEAREST) & ~monostatic)
        warn_if_touching(context, links, own)
        return cls(own, monostatic, bool(tx.any()))
