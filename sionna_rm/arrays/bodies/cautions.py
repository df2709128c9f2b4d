"""What the method of whole bodies cannot follow."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from ...channel.terminals import Links
from ...em.bodies.skin import list_opaque_shapes
from ...geometry.meshes import get_name
from ...optics.cautions import WORST_SILENT
from ...scene.context import Context
from .echoes import Echoes
from .effort import PerLink

# In wavelengths. Nearer to a body, an antenna sees it at wider angles than the screens cover, and
# the cells are too coarse for the curvature of its wave.
_NEAR = 10
_SMALL = 10  # wavelengths, for the root of a body's area
_SHELL_RATIO = 8  # A body is a shell if it is so many times as wide as its material is thick.


def note_cautions(context: Context, links: Links, wanted: Bool[np.ndarray, " links"]) -> None:
    """Of the `wanted` links."""
    bodies = context.bodies
    assert bodies is not None
    snapshot = context.snapshot
    reach = _NEAR * snapshot.wavelength
    numbers = map(np.unique, np.divmod(np.flatnonzero(wanted), len(links.tx)))
    for devices, chosen in zip((links.rx, links.tx), numbers, strict=True):
        points = devices[chosen].points.reshape(-1, 3)
        around = KDTree(points).query_ball_point(
            bodies.centres, bodies.diameters / 2 + reach, return_length=True
        )
        if not len(panels := np.flatnonzero(around[bodies.body])):
            continue
        corners = bodies.panels.corners[panels].reshape(-1, 3)
        tree = KDTree(corners, balanced_tree=False, compact_nodes=False)
        gaps, nearest = tree.query(points, distance_upper_bound=reach)
        if count := int(np.isfinite(gaps).reshape(len(chosen), -1).any(axis=1).sum()):
            worst = gaps.argmin()
            name = get_name(snapshot.drawn.shapes[bodies.owner[panels[nearest[worst] // 3]]])
            context.note_caution(
                "near body",
                f"An antenna of {devices.label(chosen[worst // devices.elements])} is "
                f"{gaps[worst] * 100:.2g} cm from a body of the object {name!r}. Within {_NEAR} "
                "wavelengths, its shadow and its echo are only rough.",
                count=count,
                things="devices",
            )

    materials = snapshot.materials
    rough = np.unique(
        bodies.owner[
            (materials.parameters["_s"] * materials.slabs)[materials.of_shape][bodies.owner] > 0
        ]
    )
    if context.options.diffuse_reflection and len(rough):
        context.note_caution(
            "smooth body",
            f"The object {get_name(snapshot.drawn.shapes[rough[0]])!r} has a body, from which "
            "diffraction='full' gives no diffuse paths. Set its scattering coefficient to zero, so "
            "that its echo keeps that power.",
            count=len(rough),
            things="objects",
        )


def note_rough_echoes(
    context: Context, links: Links, echoes: Echoes, powers: np.ndarray, total: PerLink
) -> None:
    """Caution of links that have much of their `total` power from `echoes` of small bodies."""
    bodies = context.bodies
    assert bodies is not None
    zones = bodies.zones
    is_small = np.bincount(zones.body, zones.area) < (_SMALL * context.snapshot.wavelength) ** 2
    is_rough = is_small[zones.body[echoes.rx.zone]]
    shares = np.bincount(echoes.link, powers * is_rough, len(links)) / np.where(total > 0, total, 1)

    def describe(share: float, link: str) -> str:
        return (
            f"About {share:.0%} of the power from {link} is the echo of a body with under "
            f"{_SMALL**2} square wavelengths of surface. The waves along its edges and from its "
            "tips are missing, so it can be 10 dB off outside its main lobe."
        )

    context.note_worst_link("small body", links, shares, WORST_SILENT, describe)


def note_solid_bodies(
    context: Context, bodies_met: Int[np.ndarray, " n"], links: Links, link: np.ndarray
) -> None:
    """Caution of each `link` whose strong path goes through one of the `bodies_met`, if a solid."""
    bodies = context.bodies
    assert bodies is not None
    materials = context.snapshot.materials
    zones = bodies.zones
    thickness = materials.parameters["_d"][materials.of_shape][zones.owner]
    width = np.ptp(bodies.boxes, axis=1).min(axis=1)[zones.body]
    is_solid = ~list_opaque_shapes(context)[zones.owner] & (_SHELL_RATIO * thickness > width)
    is_through = (
        np.bincount(zones.body, is_solid * zones.area) > np.bincount(zones.body, zones.area) / 2
    )[bodies_met]
    if len(concerned := np.unique(link[is_through])):
        context.note_caution(
            "solid block",
            f"Much of the power from {links.label(concerned[0])} passes through a solid body, "
            "which would bend its rays. They go straight, and each face is a slab. If the body is "
            "hollow, give its material the thickness of its shell.",
            links=links.split(concerned),
        )
