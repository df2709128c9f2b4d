"""How many more interactions `max_depth` leaves to a route."""

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int

from ..geometry.images import count_steps
from ..geometry.routes import Routes
from ..optics.steps import Step
from ..options import Options


def count_unused_depth(options: Options, steps: Sequence[Step]) -> mi.UInt32:
    """Count how many more steps each lane's path may have. Under "full", edges are free."""
    used = count_steps(steps)
    if options.is_full:
        used -= sum(mi.UInt32(step.is_edge) for step in steps)
    most = dr.opaque(mi.UInt32, options.max_depth)
    return most - dr.minimum(used, most)


def count_spare_steps(options: Options, steps: Sequence[Step]) -> mi.UInt32:
    """Count how many walls each lane's path may pass through."""
    return count_unused_depth(options, steps) * dr.opaque(mi.UInt32, options.refraction)


def list_spare_steps(options: Options, routes: Routes) -> Int[np.ndarray, " routes"]:
    """`count_spare_steps` on the host."""
    steps = Step.unpack(routes.steps)
    used = (steps.exists & ~(steps.is_edge & options.is_full)).sum(axis=1)
    return np.maximum(options.max_depth - used, 0) * options.refraction
