"""Where the arrays stand: through a wall, too close for a line of sight, or not as traced."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64
from scipy.spatial import KDTree

from ..channel.terminals import Links, Terminals
from ..optics.geometry import norm
from ..scene.anchors import Regions
from ..scene.context import Context

LinkMask = Bool[np.ndarray, " links"]

# Sionna drops any segment shorter than 1 cm. The margin covers its float32 test.
_NO_SIGHT_GAP = 0.01001  # m
# These decide only a caution, never a result. Heuristics: larger ones keep quiet about paths that
# the trace lacks, and smaller ones warn of harmless moves.
_SMALL_MOVE = 2.0  # m
_JUST_OUTSIDE = 0.01  # m


def _measure_centre_gaps(links: Links) -> Float64[np.ndarray, " links"]:
    """Measure the distance [m] between the centres of each link."""
    return norm(links.rx.positions[:, None] - links.tx.positions).ravel()


def _bound_antenna_gaps(links: Links) -> Float64[np.ndarray, " links"]:
    """Bound the distance [m] of each link's closest antennas from below; exactly if they touch."""
    gaps = _measure_centre_gaps(links).reshape(len(links.rx), len(links.tx))
    gaps = gaps - links.rx.radius - links.tx.radius
    for tx in np.flatnonzero((gaps <= _NO_SIGHT_GAP).any(axis=0)):
        near = np.flatnonzero(gaps[:, tx] <= _NO_SIGHT_GAP)
        distances, _ = KDTree(links.tx[tx : tx + 1].points[0]).query(links.rx[near].points)
        gaps[near, tx] = distances.min(axis=1)
    return gaps.ravel()


def find_touching(links: Links) -> LinkMask:
    """Find the links whose centres or antennas are too close for a line of sight."""
    return np.minimum(_measure_centre_gaps(links), _bound_antenna_gaps(links)) <= _NO_SIGHT_GAP


def warn_if_touching(context: Context, links: Links, among: LinkMask | bool = True) -> None:
    """Note a caution if antennas are too close for a line of sight.

    `among` masks the links that are solved pair by pair, which alone are affected.
    """
    gaps = _bound_antenna_gaps(links)
    is_close = (gaps <= _NO_SIGHT_GAP) & among
    if context.options.los and is_close.any():
        worst = np.where(is_close, gaps, np.inf).argmin()
        context.note_caution(
            "touching",
            f"Antennas of the link from {links.label(worst)} are {gaps[worst] * 100:.2g} cm apart. "
            "As in Sionna, the direct path of pairs within 1 cm is left out, and their echoes are "
            "given. los=False leaves it out for all pairs, without this warning.",
            severity=-float(gaps[worst]),
            links=links.split(np.flatnonzero(is_close)),
        )


def warn_if_buried(context: Context, links: Links) -> None:
    """Note a caution for devices within solids that were united, whose inner faces are gone."""
    if not (context.snapshot.mends and (surfaces := context.snapshot.mended).is_skin.any()):
        return
    for devices in (links.rx, links.tx):
        if count := int((is_inside := surfaces.are_within_skins(devices.positions)).sum()):
            context.note_caution(
                "inside solid",
                f"{devices.label(is_inside.argmax())} is inside a closed mesh that is too small "
                "for a room. diffraction='full' took it for a solid, and dropped the faces of the "
                "same material within it. If it is hollow, give them another material.",
                count=count,
                things="devices",
            )


def warn_if_moved(context: Context, traced: Links, links: Links) -> None:
    """Note a caution if the devices of `links` stand far from where they were `traced`."""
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


def warn_if_outside(
    context: Context, regions: Regions, now: Terminals, points: Float64[np.ndarray, "devices n 3"]
) -> None:
    """Note a caution if the `points` [m] that a model relies on have left the traced `regions`."""
    outside = regions.measure_overhang(points)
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
    """The links that a model which extends the centres' paths has to treat apart.

    Attributes:
        own_visibility: The elements cannot borrow the centres' paths.
        monostatic: Both ends are at one point, so only echoes are given.
        transmitter_cut: Whether any transmit array reaches through a wall or the ground.
    """

    own_visibility: LinkMask
    monostatic: LinkMask
    transmitter_cut: bool

    @classmethod
    def from_links(cls, context: Context, links: Links, traced: Links) -> Self:
        """Classify `links`, whose paths come from where `traced` stood, and note the cautions."""
        hidden_rx = context.snapshot.cut_off(links.rx, traced.rx.positions)
        hidden_tx = context.snapshot.cut_off(links.tx, traced.tx.positions)
        is_cut = ((hidden_rx > 0)[:, None] | (hidden_tx > 0)).ravel()
        if is_cut.any():
            end, hidden = (links.rx, hidden_rx) if hidden_rx.any() else (links.tx, hidden_tx)
            context.note_caution(
                "array cut",
                f"{hidden.max()} of the {end.elements} elements of {end.label(hidden.argmax())} "
                "are below the ground or through a wall, seen from the traced position. Its links "
                "are solved with each element's own visibility, as model='replay' does.",
                links=links.split(np.flatnonzero(is_cut)),
                count=int(np.count_nonzero(hidden_rx) + np.count_nonzero(hidden_tx)),
                things="devices",
            )
        los = context.options.los
        gaps = _measure_centre_gaps(links)
        monostatic = (
            los & (np.maximum(gaps, _measure_centre_gaps(traced)) <= _NO_SIGHT_GAP) & ~is_cut
        )
        if monostatic.any():
            context.note_caution(
                "monostatic",
                f"The ends of the link from {links.label(monostatic.argmax())} are "
                f"{gaps[monostatic.argmax()] * 100:.2g} cm apart. As in Sionna, the direct path "
                "is left out, and the echoes are given. los=False does so without this warning.",
                links=links.split(np.flatnonzero(monostatic)),
            )
        own_visibility = is_cut | (los & find_touching(links) & ~monostatic)
        warn_if_touching(context, links, own_visibility)
        return cls(own_visibility, monostatic, bool(hidden_tx.any()))
