from .completion import find_candidates as find_candidates
from .culling import Candidates as Candidates
from .culling import cull as cull
from .culling import cull_routes as cull_routes
from .emission import warn_if_far as warn_if_far
from .scatterers import Scatterers as Scatterers
from .shoot_and_bounce import launch as launch
from .sight import launch_scatterers as launch_scatterers
