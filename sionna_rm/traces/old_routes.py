"""Routes from files, which may be damaged or name their mirrors as older releases did."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Shaped

from ..geometry.routes import Routes
from ..optics.batch import rank_within_groups
from ..optics.steps import Interaction, Step

if TYPE_CHECKING:
    from ..geometry.meshes import DrawnMeshes

# What a file has under "routes/" beside the fields of `Routes`.
OLD_COLUMNS = ("edge_middles", "is_pooled")
Columns = dict[str, Shaped[np.ndarray, "routes ..."]]


def fit_routes_to(routes: Routes, old: Columns, meshes: DrawnMeshes) -> Routes:
    """The `routes`, with steps that name today's mirrors and edges of `meshes`."""
    count = len(meshes.owners)
    require_known(routes, count, count if "edge_middles" in old else 3 * count)
    if "edge_middles" in old:
        routes = _name_edges(routes, old["edge_middles"], meshes)
    return _split_mirrors(routes, meshes) if old else routes


def require_known(routes: Routes, triangles: int, edges: int) -> None:
    """Raise unless the `routes` keep within so many `triangles` and `edges`."""
    steps = Step.unpack(routes.steps)
    if (steps.number >= np.where(steps.is_edge, edges, triangles)).any():
        raise ValueError("The file is damaged: it names triangles or edges that the scene lacks")


def _name_edges(
    routes: Routes, middles: Float[np.ndarray, "routes 3"], meshes: DrawnMeshes
) -> Routes:
    """In format version 1 every step holds a triangle, and an edge is known by its middle [m]."""
    rough = Step.unpack(routes.steps.astype(np.int64))
    numbers = np.where(rough.is_reflection, rough.number, 0)
    middles = middles[routes.is_diffracted]
    numbers[rough.is_edge] = meshes.find_edges(rough.number[rough.is_edge], middles)
    return Routes(routes.owner, Step(rough.kind, numbers).code.astype(np.uint32))


def _split_mirrors(routes: Routes, meshes: DrawnMeshes) -> Routes:
    """Up to format version 2, a mirror could span distant meshes. Each piece gets a route."""
    pooled, (whole, piece) = meshes.pooled_mirrors
    for depth in range(routes.steps.shape[1]):
        step = Step.unpack(routes.steps[:, depth])
        first = np.searchsorted(whole, pooled[step.triangle])
        counts = np.searchsorted(whole, pooled[step.triangle], side="right") - first
        rows = np.repeat(np.arange(len(routes)), np.where(step.is_reflection, counts, 1))
        routes = routes[rows]
        codes = Step(Interaction.REFLECTION, piece[first[rows] + rank_within_groups(rows)]).code
        routes.steps[:, depth] = np.where(step.is_reflection[rows], codes, step.code[rows])
    return routes.keep_distinct()
