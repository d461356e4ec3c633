"""Let gmsh read a file, and save its arrays: `python _msh_child.py MESH.msh ARRAYS.npz`.

It is a process of its own, because gmsh crashes on some damaged files, and because the user's
program may be using gmsh.
"""

import json
import sys
from typing import Any

import numpy as np


def _group_name(gmsh: Any, dim: int, tag: int) -> str:
    try:
        return str(gmsh.model.getPhysicalName(dim, tag))
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", "replace")


def main(source: str, target: str) -> None:
    """Save the nodes, an array of node tags for each entity and type, and an index in JSON."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.open(source)
    model, arrays, blocks, empty = gmsh.model, [], [], []
    found: set[int] = set()
    for dim, entity in model.getEntities():
        groups = [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        # The border between two partitions inherits the groups of the cells beside it.
        if model.getParent(dim, entity)[0] > dim:
            groups = []
        if model.getType(dim, entity).startswith("Ghost"):  # Copies of other partitions' cells.
            continue
        kinds, _, nodes = model.mesh.getElements(dim, entity)
        for kind, named in zip(kinds, nodes, strict=True):
            name, _, _, num_nodes, *_ = model.mesh.getElementProperties(kind)
            arrays.append(named.reshape(-1, num_nodes))
            blocks.append((name, groups))
        if len(kinds) and dim == model.getDimension():
            found.update(model.getPartitions(dim, entity).tolist())
        if not len(kinds) and not model.getNumberOfPartitions():
            empty.append((dim, entity))
    names = [(_group_name(gmsh, dim, tag), dim, tag) for dim, tag in model.getPhysicalGroups()]
    tags, coordinates, _ = model.mesh.getNodes()
    parts = {"partitions": model.getNumberOfPartitions(), "found": sorted(found)}
    index = json.dumps({"blocks": blocks, "names": names, "empty": empty, **parts})
    np.savez(target, *arrays, tags=tags, points=coordinates.reshape(-1, 3), index=index)


if __name__ == "__main__":
    main(*sys.argv[1:])
