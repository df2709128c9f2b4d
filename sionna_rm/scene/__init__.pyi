from .loading import describe_backend as describe_backend
from .meshes import Meshes as Meshes
