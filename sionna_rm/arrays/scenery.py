"""What a channel keeps of its scene: the objects that its paths meet, and their clusters' names."""

from hashlib import blake2b
from weakref import WeakKeyDictionary

import mitsuba as mi
import numpy as np
from jaxtyping import Int, Int64, UInt32

from ..channel.channel import Channel
from ..geometry.meshes import Meshes, get_name
from ..geometry.things import NO_THING, label_things
from ..optics.batch import hash_rows
from ..optics.geometry import dot, unit
from ..optics.steps import Step
from ..scene.context import Context
from .vertices import list_triangles

_PerStep = Int[np.ndarray, " steps"]

# What kind of cause a step has. An edge adds the side of its triangle: 0, 1 or 2.
_THING, _MIRROR, _ROUGH_FACE, _EDGE = range(4)

_THINGS: WeakKeyDictionary[Meshes, np.ndarray] = WeakKeyDictionary()


class MeshScenery:
    """The `Scenery` of the meshes as they stood during one call."""

    def __init__(self, context: Context) -> None:
        self._drawn = context.snapshot.drawn
        self._mended = context.snapshot.mended if context.snapshot.mends else None
        self._meshes = context.snapshot.meshes
        self._geometry = context.geometry

    def __reduce__(self) -> tuple[type, tuple]:
        """Mitsuba's meshes cannot go to another process, so a pickled channel gets None."""
        return type(None), ()

    def list_objects(self, channel: Channel) -> UInt32[np.ndarray, "depth ..."]:
        return self._meshes.locate(list_triangles(self._meshes, self._geometry, channel))[0]

    def name_causes(self, steps: UInt32[np.ndarray, "paths depth"]) -> Int64[np.ndarray, " paths"]:
        """A hash of the mirrors, edges and things on each path. Walls that it passes are none."""
        unpacked = Step.unpack(steps)
        turns = unpacked.exists & ~unpacked.is_refraction
        distinct, which = np.unique(steps[turns], return_inverse=True)
        names = np.zeros(steps.shape, np.int64)
        names[turns] = self._name_steps(Step.unpack(distinct))[which]
        cause, latest = np.zeros((2, len(steps)), np.int64)
        for name, is_edge in zip(names.T, unpacked.is_edge.T, strict=True):
            # A wave that runs from one edge of a thing to another has met it once.
            is_new = (name != 0) & ~(is_edge & (name == latest))
            cause[is_new] = hash_rows(np.column_stack([cause, name])[is_new])
            latest = np.where(is_new, name, latest)
        return cause & np.iinfo(np.int64).max

    def _name_steps(self, steps: Step) -> _PerStep:
        """A hash of an object and of a triangle within it, which no move of an object changes."""
        drawn = self._drawn
        triangle, side = self._locate(steps)
        if self._meshes not in _THINGS:
            _THINGS[self._meshes] = label_things(drawn, self._mended)
        thing = _THINGS[self._meshes][triangle]
        cases = [thing != NO_THING, steps.is_edge, steps.is_diffuse]
        kind = np.select(cases, [_THING, _EDGE + side, _ROUGH_FACE], _MIRROR)
        named = np.select(cases[:2], [thing, triangle], drawn.mirrors.mirror[triangle])
        objects = np.array(list(map(_name_object, drawn.shapes)), np.int64)
        return hash_rows(
            np.column_stack([objects[drawn.owners[named]], drawn.locate(named)[1], kind])
        )

    def _locate(self, steps: Step) -> tuple[_PerStep, _PerStep]:
        """The drawn triangle of each step, and at an edge which of its sides runs along that."""
        number = steps.number.astype(int)
        if self._mended is None:
            return np.where(steps.is_edge, number // 3, number), number % 3
        table = self._mended.edges.table[number[steps.is_edge]]
        triangle = number.copy()
        triangle[steps.is_edge] = table.faces[:, 0]
        triangle[~steps.is_on_body] = self._mended.origin[triangle[~steps.is_on_body]]
        corners = self._drawn.all_corners[triangle[steps.is_edge]]
        sides = unit(np.roll(corners, -1, axis=1) - corners)
        side = np.zeros_like(number)
        side[steps.is_edge] = np.abs(dot(sides, table.wedges.direction[:, None])).argmax(axis=1)
        return triangle, side


def _name_object(shape: mi.Mesh) -> int:
    """A hash of its name. Sionna numbers merged meshes anew on each load, so they go by content."""
    name = get_name(shape).encode()
    if name.startswith(b"no-name-"):
        name = shape.vertex_positions_buffer().numpy().tobytes()
    return int.from_bytes(blake2b(name, digest_size=8).digest(), signed=True)
