"""Which paths pass through a solid that is no wall."""

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool

from ...channel.terms import Terms
from ...geometry.full_edges import NO_BODY
from ...kernels.backend import download, look_up, take, upload_indices
from ...optics.steps import Step
from ...scene.context import Context

# A solid is a wall if its face is so many times wider than it is deep. Heuristic: a larger ratio
# warns of piers between windows, and a smaller one overlooks blocks whose side faces bend rays.
_WALL_RATIO = 4


def find_patches_through_blocks(
    context: Context, groups: Sequence[Terms]
) -> Bool[np.ndarray, " patches"]:
    """Whether each patch's path crosses the face of a block, or of a round body that is solid."""
    geometry = context.geometry
    is_solid_body = _find_solid_facets(context)
    found = [np.zeros(0, bool)]
    for terms in groups:
        is_through = mi.Bool(False)
        for step in map(Step.unpack, terms.paths.look_up_steps(upload_indices(terms.patches.path))):
            triangle = dr.select(step.is_refraction, step.triangle, 0)
            is_block = look_up(is_solid_body, triangle) != 0
            if geometry.backing is not None:
                width = dr.norm(take(geometry.strip, triangle))
                is_block |= _WALL_RATIO * take(geometry.backing.depth, triangle) > width
            is_through |= step.is_refraction & is_block
        found.append(download(is_through, len(terms)))
    return np.concatenate(found)


def _find_solid_facets(context: Context) -> Bool[np.ndarray, " triangles"]:
    """Those of round bodies whose material is thick beside their radius."""
    edges = context.full_edges
    body = edges.bodies.body
    facets = np.flatnonzero((body != NO_BODY) & (edges.rib_counts[body] > 0))
    materials = context.snapshot.materials
    thickness = materials.parameters["_d"][
        materials.of_shape[context.snapshot.meshes.owners[facets]]
    ]
    is_solid = np.zeros(max(len(body), 1), bool)
    is_solid[facets] = (
        _WALL_RATIO * thickness > edges.table.ribs.radius[edges.find_a_rib(body[facets])]
    )
    return is_solid
