"""Which connected pieces of a mesh are bodies. The rest is left to rays and edges.

All limits are heuristics. They depend on the shape alone, so no move of a device changes them.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float32, Float64, Int
from scipy.spatial import KDTree

from ...optics.batch import (
    find_first_of_each,
    hash_rows,
    rank_within_groups,
    sort_within_groups,
)
from ...optics.geometry import norm, outer
from ..graphs import average_by_label, find_greatest, label_components, sum_by_label
from ..mirrors import GENERIC_DIRECTION, cross_sides, label_pieces, name_points
from ..ribs import SHARPEST_BEND
from .skin import Skin

_PerPiece = Bool[np.ndarray, " pieces"]
_Labels = Int[np.ndarray, " triangles"]

_LARGEST = 14.0  # m across, as a bus is. Larger things are buildings or terrain.
_LARGEST_AREA = 100.0  # m²
_FURNITURE_AREA = 12.0  # m². A larger box may be a room.
_SMALL = 1.0  # m across. The faces of such a thing are too small for rays.
_FEWEST_ON_CURVE = 64  # triangles. Fewer are a polyhedron.
_CURVED_SHARE = 1 / 3  # of the area
_DETAILED = 256  # seams that bend by over _BENT
_BENT = 0.05  # rad
_ROUGHEST_PLANE = 1e-3  # m, root mean square
_PRISM = 0.05  # Its normals' least spread, over the next. Noise on a column gives far less.
_OVAL = 0.1, 0.85  # Its normals' second spread, over the first. A circle has 1, and a wall 0.
_WIDEST_OVAL = 3.0  # m around
_NORMAL_STEP = 0.15  # Normals are binned so finely,
_BOX = 8, 0.7  # and in a box so many bins hold this share of the area.
_TRIM = 0.2  # m across. A smaller piece that is so close to a body belongs to it.


def label_bodies(corners: Float32[np.ndarray, "triangles 3 3"]) -> _Labels:
    """For each triangle [m], its connected piece if that is a body, or else −1."""
    names = name_points(corners)
    piece = label_pieces(corners)
    corners = corners.astype(float)
    area = norm(cross_sides(corners)) / 2
    middle = average_by_label(piece, corners.mean(axis=1), area)
    size = 2 * find_greatest(piece, norm(corners - middle[piece, None]).max(axis=1))

    is_body = np.zeros(len(size), bool)
    is_slender = np.bincount(piece, area) <= _WIDEST_OVAL * size
    may_be_body = (size <= _SMALL) | (np.bincount(piece) >= _FEWEST_ON_CURVE)
    may_be_body &= (size <= _LARGEST) | is_slender
    if len(rows := np.flatnonzero(may_be_body[piece] & (area > 0))):
        skin = Skin(corners[rows], names[rows])
        shapes = _Shapes(skin, piece[rows[skin.origin]], size)
        is_body = shapes.is_curved | shapes.is_detailed | shapes.is_small_and_hollow
        is_body |= shapes.is_oval & is_slender

    trims = np.flatnonzero(~is_body & (size <= _TRIM))
    if len(trims) and is_body.any():
        tree = KDTree(corners[is_body[piece], 0], balanced_tree=False, compact_nodes=False)
        is_body[trims] = np.isfinite(tree.query(middle[trims], distance_upper_bound=_TRIM / 4)[0])
    return np.where(is_body[piece], piece, -1)


class _Shapes:
    """What the `skin` tells of each `piece`, whose `size` [m] is its greatest extent."""

    def __init__(self, skin: Skin, piece: _Labels, size: Float64[np.ndarray, " pieces"]) -> None:
        self.skin = skin
        self.piece = piece
        self.size = size
        self.area = self._sum(skin.area)
        self.bend = skin.measure_bends()

        # A patch is what gentle bends join: a plane, a prism, or curved both ways.
        patch = label_components(skin.seams[:, np.abs(self.bend) < SHARPEST_BEND] // 3, len(skin))
        middles = skin.corners.mean(axis=1)
        offsets = middles - average_by_label(patch, middles, skin.area)[patch]
        weights = (skin.area / np.bincount(patch, skin.area)[patch])[:, None, None]
        thinnest = np.linalg.eigvalsh(sum_by_label(patch, outer(offsets, offsets) * weights))[:, 0]
        spreads = np.linalg.eigvalsh(sum_by_label(patch, outer(skin.normal, skin.normal) * weights))
        least, second, first = spreads[patch].T
        is_bent = (thinnest > _ROUGHEST_PLANE**2)[patch]
        is_fine = (np.bincount(patch) >= _FEWEST_ON_CURVE)[patch]
        self.on_prism = is_bent & (least < _PRISM * second)
        self.on_curve = is_bent & is_fine & ~self.on_prism
        self.on_oval = self.on_prism & is_fine & (second > _OVAL[0] * first)
        self.on_oval &= second < _OVAL[1] * first

    def _sum(self, values: np.ndarray) -> Float64[np.ndarray, " pieces"]:
        return np.bincount(self.piece, values, len(self.size))

    def _covers(self, triangles: Bool[np.ndarray, " triangles"], share: float) -> _PerPiece:
        return self._sum(self.skin.area * triangles) > share * self.area

    def _count_seams(self, seams: Bool[np.ndarray, " seams"]) -> Int[np.ndarray, " pieces"]:
        return np.bincount(self.piece[self.skin.seams[0, seams] // 3], minlength=len(self.size))

    @property
    def is_curved(self) -> _PerPiece:
        """A person, a car, a ball or a dish."""
        may_be_room = self.is_box & (self.area > _FURNITURE_AREA)
        fits = (self.size <= _LARGEST) & (self.area <= _LARGEST_AREA)
        return self._covers(self.on_curve, _CURVED_SHARE) & fits & ~may_be_room

    @property
    def is_detailed(self) -> _PerPiece:
        """Furniture or a machine with more edges than the search could try. A column is none."""
        is_plain = ~self._covers(self.on_curve, _CURVED_SHARE / 4) & (self.size > _SMALL)
        fits = (self.size <= _LARGEST) & (self.area <= _FURNITURE_AREA)
        is_column = is_plain & self._covers(self.on_prism, 0.5)
        return (self._count_seams(np.abs(self.bend) > _BENT) >= _DETAILED) & fits & ~is_column

    @property
    def is_small_and_hollow(self) -> _PerPiece:
        """A corner reflector."""
        return (self.size <= _SMALL) & (self._count_seams(self.skin.find_folds()) > 0)

    @property
    def is_oval(self) -> _PerPiece:
        """A column that is neither circular nor a rounded box. It stands for a person."""
        return self._covers(self.on_oval, 0.5) & ~self.is_box

    @cached_property
    def is_box(self) -> _PerPiece:
        """Whether a few directions hold most of the normals."""
        normal = self.skin.normal * np.sign(self.skin.normal @ GENERIC_DIRECTION)[:, None]
        bins = np.column_stack([self.piece, np.rint(normal / _NORMAL_STEP).astype(int)])
        first, number = find_first_of_each(hash_rows(bins))
        piece, area = self.piece[first], np.bincount(number, self.skin.area)
        order = sort_within_groups(piece, -area)
        fullest = order[rank_within_groups(piece[order]) < _BOX[0]]
        return np.bincount(piece[fullest], area[fullest], len(self.size)) > _BOX[1] * self.area
