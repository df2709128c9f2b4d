import numpy as np

from ..channel.backend import look_up, make_lanes, take, upload_table
from ..channel.images import Unfolded
from ..optics.steps import Step
from .centres import download_field
from .context import Context
from .geometry import Vector
from .paths import CentrePaths
from .solving.fields import compute_transfer


def has_same_transfer(context: Context, paths: CentrePaths) -> bool:
    """Whether the scene's materials give the stored reflected and transmitted `paths` again."""
    steps = Step.unpack(paths.steps)
    paths = paths[~(steps.is_diffuse | steps.is_edge).any(axis=1)]
    if not len(paths):
        return True
    [row] = make_lanes(len(paths))
    fronts = paths.wavefronts
    surfaces = context.geometry.look_up([look_up(codes, row) for codes in paths.steps.T])
    source = take(upload_table(Vector, fronts.tx), row)
    target = take(upload_table(Vector, fronts.rx), row)
    columns = compute_transfer(context, Unfolded(surfaces, source, target)).columns
    now = np.stack([download_field(column, len(paths)) for column in columns], axis=-1)
    error = np.linalg.norm(now / fronts.length[:, None, None] - paths.transfer, axis=(1, 2))
    return bool((error <= 1e-3 * np.sqrt(paths.power)).all())
