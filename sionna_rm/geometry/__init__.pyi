from .meshes import Meshes as Meshes
