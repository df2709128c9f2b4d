"""Grouping triangles into facets that are flat within some roughness.

It is hierarchical face clustering (Garland, Willmott and Heckbert, 2001), in parallel rounds: half
of the facets, drawn at random, each join the neighbour among the rest that fits it best.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float64

from ...optics.batch import hash_rows
from ...optics.geometry import apply, dot, outer, unit
from ..graphs import average_by_label, find_greatest, list_distinct, pick_greatest, sum_by_label
from ..mirrors import Pairs
from .mesh import Mesh, Numbers, Values, Vectors

# Each round joins a quarter of the facets that can be, or more. So these leave one of 100,000.
_MOST_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class _Facets:
    """Their moments, and the `pairs` of neighbours among them."""

    area: Values  # m²
    across: Vectors  # m², Σ area × normal
    middle: Vectors  # m
    spread: Float64[np.ndarray, "n 3 3"]  # m², the covariance of each one's points
    roughness: Values  # m, the root mean square that is allowed
    pairs: Pairs

    def join(self, group: Numbers) -> Self:
        """One facet for each `group`."""
        middle = average_by_label(group, self.middle, self.area)
        shift = self.middle - middle[group]
        moments = (self.spread + outer(shift, shift)).reshape(-1, 9)
        low, high = np.sort(group[self.pairs], axis=0)
        distinct = list_distinct((low * len(middle) + high)[low != high])
        return type(self)(
            area=np.bincount(group, self.area),
            across=sum_by_label(group, self.across),
            middle=middle,
            spread=average_by_label(group, moments, self.area).reshape(-1, 3, 3),
            roughness=find_greatest(group, self.roughness),
            pairs=np.stack(np.divmod(distinct, len(middle))),
        )

    def measure_misfits(self) -> Values:
        """For each pair, the greater root mean square height [m] over their joint plane."""
        pairs = self.pairs
        normal = unit(self.across[pairs].sum(axis=0))
        step = dot(self.middle[pairs[0]] - self.middle[pairs[1]], normal)
        offsets = step * self.area[pairs[::-1]] / self.area[pairs].sum(axis=0)
        squares = dot(normal, apply(self.spread[pairs], normal)) + offsets**2
        return np.sqrt(np.abs(squares).max(axis=0))


def grow_facets(mesh: Mesh, roughness: Values) -> Numbers:
    """Each triangle's facet, which keeps within the triangle's `roughness` [m]."""
    seams = mesh.seams
    local = mesh.corners - mesh.middle[:, None]
    across = seams.upwards * mesh.area[:, None]
    pairs = seams.pairs[:, seams.is_gentle]
    facets = _Facets(mesh.area, across, mesh.middle, local.mT @ local / 12, roughness, pairs)
    facet = seams.facet
    facets = facets.join(facet)

    for round_ in range(_MOST_ROUNDS):
        misfit = facets.measure_misfits()
        if not len(fitting := np.flatnonzero(misfit <= facets.roughness[facets.pairs[0]])):
            break
        parent = np.arange(len(facets.area))
        is_guest = hash_rows(np.column_stack([parent, np.full_like(parent, round_)])) > 0
        fitting = fitting[np.not_equal(*is_guest[facets.pairs[:, fitting]])]
        pairs = facets.pairs[:, fitting]
        guest, host = np.where(is_guest[pairs[0]], pairs, pairs[::-1])
        best = pick_greatest(guest, -misfit[fitting])
        parent[guest[best]] = host[best]
        group = np.unique(parent, return_inverse=True)[1]
        facets, facet = facets.join(group), group[facet]
    return facet
