"""What the demos share: meshes, command lines, tables and pictures. Not part of the package."""
