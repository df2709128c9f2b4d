from .paths import NearFieldPaths as NearFieldPaths
