from .paths import NearFieldPaths as NearFieldPaths
from .vertices import list_vertices as list_vertices
