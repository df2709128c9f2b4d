"""The two legs of a link over a reconfigurable surface: to the surface, and onwards from it.

By reciprocity the surface can be the transmitter of both, so one launch serves them.
"""

from dataclasses import replace

import numpy as np
from sionna.rt.constants import EPSILON_FLOAT

from ..channel.terminals import Terminals
from ..optics.wavefronts import End
from ..options import Options
from .context import Context
from .element_patterns import conjugate_patterns
from .patterns import make_cell_patterns

# A face this close [m] to the cells, on either side, is the wall that they are mounted on.
# Heuristic: a larger distance lifts cells through a real cover, and a smaller one leaves them sunk.
_FLUSH = 0.01
# One this close in front [m] more likely buries them by mistake than covers them by design. This
# heuristic decides only a caution: a larger one warns of real covers, and a smaller misses slips.
_BURIED = 0.1
# Cells are lifted this far off their wall, beyond Sionna's ray offset and the mesh's rounding.
_CLEARANCE = 2e-4  # m


def make_leg_context(context: Context, end: End, options: Options) -> Context:
    """Make the context in which the cells transmit, and the scene's array at `end` receives."""
    patterns = context.snapshot.patterns(end)
    receiving = conjugate_patterns(patterns) if end == "tx" else patterns
    return context.replace(options, {"tx": make_cell_patterns(), "rx": receiving})


def lift_off_wall(context: Context, cells: Terminals) -> Terminals:
    """Move `cells` just in front of any wall that they lie in, where rays can reach them."""
    points = cells.points[0]
    normal = cells.rotations[0, :, 0]
    clearance = _CLEARANCE + 2 * EPSILON_FLOAT * np.abs(points).max()
    clearance += 2 * context.snapshot.meshes.rounding
    to_wall, _ = context.snapshot.cast(points + _FLUSH * normal, points - _FLUSH * normal)
    lift = max(0.0, _FLUSH - to_wall.min() + clearance) * normal
    to_cover, _ = context.snapshot.cast(points + lift, points + _BURIED * normal)
    if count := np.isfinite(to_cover).sum():
        context.note_caution(
            "surface buried",
            f"{count:,} of the surface's {len(points):,} cells have a wall within "
            f"{_BURIED * 100:g} cm in front of them, through which their paths must pass. To "
            "mount the surface, put it on the wall's face, looking away from it.",
        )
    return replace(cells, positions=cells.positions + lift)
