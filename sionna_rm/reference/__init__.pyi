from .pairs import trace_pairs as trace_pairs
from .plain import make_sionna_solver as make_sionna_solver
