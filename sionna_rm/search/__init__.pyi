from .completion import complete_routes as complete_routes
from .culling import Candidates as Candidates
from .culling import cull as cull
from .culling import cull_routes as cull_routes
from .shoot_and_bounce import launch as launch
