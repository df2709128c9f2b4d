"""Turning the gentle edges of columns and shells into ribs."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float64, Int

from ..optics.geometry import dot
from .columns import Column, find_columns
from .facets import Facets
from .full_edges import NO_BODY, Bodies, EdgeTable, FullEdges
from .graphs import label_components, pick_greatest
from .mending.resolution import Resolution
from .mirrors import Corners, Pairs, orient_normals
from .ribs import SHARPEST_BEND
from .shells import COARSE_BEND, ShellFinder

_Numbers = Int[np.ndarray, " n"]


def find_round_bodies(
    corners: Corners, facet: _Numbers, material: _Numbers, sharp: FullEdges, wavelength: float
) -> FullEdges:
    """The `sharp` edges, with ribs for those that a wave of this length [m] takes for round.

    The triangles that have these `corners` [m] come first, and only they can form a body.
    """
    table = sharp.table
    # Only facets with a gentle bend between them can be round, and a city has few.
    is_hollow = table.wedges.is_hollow
    is_own = table.faces.max(axis=1) < len(corners)
    is_gentle = is_own & (table.wedges.bends < SHARPEST_BEND) & ~is_hollow
    if not is_gentle.any():
        return sharp
    rows = np.flatnonzero(np.isin(facet, facet[table.faces[is_gentle]], kind="table"))
    gentle = replace(table[is_gentle], faces=np.searchsorted(rows, table.faces[is_gentle]))
    facet = np.unique(facet[rows], return_inverse=True)[1]
    own, is_kept, ribs, round_ = _find_ribs(
        corners[rows], facet, material[rows], gentle, wavelength
    )

    bodies = Bodies.make_none(len(corners))
    for whole, part in zip(bodies.columns(), round_.columns(), strict=True):
        whole[rows] = part
    # The facets of a round body stand for a smooth surface on their hollow side too.
    is_round = np.append(bodies.body != NO_BODY, False)[np.minimum(table.faces, len(corners))]
    is_sharp = ~is_gentle & ~(is_hollow & is_round.any(axis=1))
    is_sharp[is_gentle] = is_kept & (own.ribs.radius == 0)
    ribs = EdgeTable.concatenate([own[is_kept & (own.ribs.radius > 0)], ribs])
    triangle, row = sharp.borders[:, is_sharp[sharp.borders[1]]]
    borders = np.stack([triangle, np.cumsum(is_sharp)[row] - 1])
    table = EdgeTable.concatenate([table[is_sharp], replace(ribs, faces=rows[ribs.faces])])
    return FullEdges(table, bodies, borders)


def _find_ribs(
    corners: Corners, facet: _Numbers, material: _Numbers, table: EdgeTable, wavelength: float
) -> tuple[EdgeTable, Bool[np.ndarray, " edges"], EdgeTable, Bodies]:
    """The gentle edges `table` with shells' ribs, which of them stay, columns' ribs, and bodies."""
    faces = table.faces.T
    facets = Facets.from_labels(corners, facet)
    all_columns = find_columns(
        corners, facets, table.wedges, faces, material, Resolution(wavelength).point
    )
    columns = [column.smoothen() for column in all_columns if column.is_round(wavelength)]
    # A coarse ring that is no round column does better as a polygon than as a shell.
    coarse = [each for each in all_columns if len(each.wedges) * COARSE_BEND < 2 * np.pi]
    in_column = np.zeros(len(corners), bool)
    for column in columns + coarse:
        in_column[column.triangles] = True
    shells = ShellFinder(facets, table.wedges, faces).find(wavelength, in_column)
    is_false = shells.is_false
    if is_false.any():
        facet = _pair_facets(facet[faces[:, is_false]], table.wedges.bends[is_false], facet)
        shells = ShellFinder(Facets.from_labels(corners, facet), table.wedges, faces).find(
            wavelength, in_column
        )
        is_false = shells.is_false | (is_false & np.equal(*facet[faces]))
    first, second = shells.normals
    wedges = replace(table.wedges, first_normal=first, second_normal=second)
    normals = orient_normals(corners)
    bodies = Bodies(shells.body, np.sign(dot(shells.outwards, normals)), shells.roughness)

    first_column = shells.body.max() + 1
    for number, column in enumerate(columns, start=first_column):
        own = column.triangles
        bodies.body[own] = number
        bodies.outer_side[own] = np.sign(dot(corners[own, 0] - column.centre, normals[own]))
        bodies.roughness[own] = column.roughness
    one, other = bodies.body[faces]
    is_kept = ((one < first_column) | (one != other)) & ~is_false
    of_columns = EdgeTable.concatenate([EdgeTable.make_empty(), *map(_list_ribs, columns)])
    return replace(table, wedges=wedges, ribs=shells.ribs), is_kept, of_columns, bodies


def _pair_facets(pairs: Pairs, bends: Float64[np.ndarray, " n"], facet: _Numbers) -> _Numbers:
    """Each triangle's `facet`, once two have joined wherever each bends most against the other."""
    chosen = pick_greatest(pairs.ravel(), np.tile(bends, 2)) % len(bends)
    is_mutual = np.bincount(chosen, minlength=len(bends)) == 2
    return label_components(pairs[:, is_mutual], facet.max() + 1)[facet]


def _list_ribs(column: Column) -> EdgeTable:
    count = len(column.wedges)
    faces = np.column_stack([column.face, column.face])
    is_corner = np.ones((count, 2), bool)
    return EdgeTable(column.wedges, faces, np.zeros(count, bool), is_corner, column.ribs)
