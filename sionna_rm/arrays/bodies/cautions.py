"""What the method of whole bodies cannot follow."""

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from ...channel.terminals import Links
from ...geometry.meshes import get_name
from ...scene.context import Context

# In wavelengths. Nearer to a body, an antenna sees it at wider angles than the screens cover, and
# the cells are too coarse for the curvature of its wave.
_NEAR = 10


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
