"""Let gmsh read a file, and save its arrays: `python msh_child.py MESH.msh ARRAYS.npz`.

It is a process of its own, because gmsh crashes on some damaged files.
"""

import sys

import numpy as np


def main(source: str, target: str) -> None:
    """The cells are stored under the names of their types, with the nodes' tags."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(f"Error: this needs gmsh, which did not load ({error}). See docs/installing.md")
    gmsh.initialize(readConfigFiles=False)
    gmsh.open(source)
    blocks = {}
    for kind in gmsh.model.mesh.getElementTypes():
        name, _, _, num_nodes, *_ = gmsh.model.mesh.getElementProperties(kind)
        blocks[name] = gmsh.model.mesh.getElementsByType(kind)[1].reshape(-1, num_nodes)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    np.savez(target, tags=tags, points=coordinates.reshape(-1, 3), **blocks)


if __name__ == "__main__":
    main(*sys.argv[1:])
