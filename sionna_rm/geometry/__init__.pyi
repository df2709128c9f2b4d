from .meshes import DrawnMeshes as DrawnMeshes
