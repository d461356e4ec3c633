"""Turn the user's mesh into one that can be refined, and on which an estimate means something."""

import math

import numpy as np
from dolfinx import mesh

from .._base.arrays import Mask
from .._base.exchange import Ghosts
from .._base.parallel import anywhere, reduced
from .._mesh.curved_cells import is_affine
from .meshes import boundary_vertices, has_ghosts, owned_cells, rebuilt, split
from .snapping import Snap, on_true_boundary, snap_new_nodes
from .tags import CarriedTags, Tags

# A mesh needs so many interior nodes along each axis.
_LEAST_ACROSS = 3
# Each round halves the edges. A few give any cell an interior node nearby.
_MAX_ROUNDS = 4


def _cells_far_from_interior(msh: mesh.Mesh) -> Mask:
    """Mark the owned cells that touch no cell with an interior node. Collective."""
    index_map, cells = msh.geometry.index_map(), owned_cells(msh)
    ghosts = Ghosts.of(msh.comm, index_map)
    is_near = ~boundary_vertices(msh, ghosts)
    if reduced(msh.comm, is_near[: index_map.size_local].sum()) < _LEAST_ACROSS**msh.topology.dim:
        return np.ones(len(cells), bool)
    is_near[cells[is_near[cells].any(axis=1)]] = True
    return np.asarray(~ghosts.combined(is_near, np.logical_or)[cells].any(axis=1))


def first_mesh(msh: mesh.Mesh, snap: Snap | None, given: Tags) -> tuple[mesh.Mesh, CarriedTags]:
    """The mesh itself if it will do, and else a new one, with the tags. Collective.

    It has straight edges, its boundary's nodes on the true one, and interior nodes everywhere.
    """
    with_ghosts, table = has_ghosts(msh), CarriedTags.of(msh, given).table
    if not is_affine(msh):
        msh, (table,) = rebuilt(msh, [table], with_ghosts)
    if snap is not None:
        msh, table = on_true_boundary(msh, snap, table)
    finer, tags = msh, CarriedTags(given, table)
    for _ in range(_MAX_ROUNDS):
        if not anywhere(msh.comm, (far := _cells_far_from_interior(finer)).any()):
            break
        marked = np.repeat(far[:, None], math.comb(msh.topology.dim + 1, 2), axis=1)
        halves = split(finer, marked, np.eye(3))
        finer, tags = halves.mesh, tags.after(halves, finer)
        if snap is not None:
            snap_new_nodes(finer, halves.is_new, snap, np.zeros(len(halves.parents)))
    if finer is msh:
        return msh, tags
    msh, (table,) = rebuilt(finer, [tags.table], with_ghosts)
    return msh, CarriedTags(given, table)
