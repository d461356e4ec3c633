"""Read a mesh with its tags from a file, as whichever program wrote it."""

from ._read import MeshData, read_mesh

__all__ = ["MeshData", "read_mesh"]
