"""What a channel may ask of the scene that it was solved in. `arrays.scenery` answers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np
from jaxtyping import Int64, UInt32

if TYPE_CHECKING:
    from .channel import Channel


class Scenery(Protocol):
    def list_objects(self, channel: Channel) -> UInt32[np.ndarray, "depth ..."]:
        """The `object_id` at every vertex of every pair's paths, [depth, *channel.shape]."""

    def name_causes(self, steps: UInt32[np.ndarray, "paths depth"]) -> Int64[np.ndarray, " paths"]:
        """A number for the things that turn each path, which is 0 if nothing does."""
