from . import map_cells as map_cells
from . import surface_cells as surface_cells
from .array_groups import Part as Part
from .array_groups import split_by_array as split_by_array
from .context import Context as Context
from .devices import group_by_array as group_by_array
from .loading import describe_backend as describe_backend
from .patterns import make_isotropic_patterns as make_isotropic_patterns
