"""Split the edges of a distributed mesh, and share its cells out among the ranks again."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from .._base.arrays import Floats, Indices, Mask, distinct
from .._base.compat import cell_partitioner, geometry_dofmap
from .._base.exchange import Ghosts, KnownEntries
from .._base.parallel import anywhere


def owned_cells(msh: mesh.Mesh) -> Indices:
    """The geometry nodes at the corners of each owned cell."""
    d = msh.topology.dim
    return geometry_dofmap(msh)[: msh.topology.index_map(d).size_local, : d + 1]


def num_vertices(msh: mesh.Mesh) -> int:
    """The number of vertices on all ranks."""
    return int(msh.topology.index_map(0).size_global)


def has_ghosts(msh: mesh.Mesh) -> bool:
    """Whether the mesh has a layer of ghost cells. Collective."""
    return anywhere(msh.comm, msh.topology.index_map(msh.topology.dim).num_ghosts)


def boundary_vertices(msh: mesh.Mesh, ghosts: Ghosts) -> Mask:
    """Mark those among the local geometry nodes, which have these `ghosts`. Collective."""
    topology, d = msh.topology, msh.topology.dim
    topology.create_entities(d - 1)
    topology.create_connectivity(d - 1, d)
    topology.create_connectivity(d, d - 1)
    facets, marked = mesh.exterior_facet_indices(topology), np.zeros(len(msh.geometry.x), bool)
    marked[mesh.entities_to_geometry(msh, d - 1, facets)] = True
    return np.asarray(ghosts.combined(marked, np.logical_or))


class Split(NamedTuple):
    """A mesh whose cells lie on the same ranks as those that they were split from.

    Attributes:
        parents: That cell, for each owned one.
        ends: The two old geometry nodes that each local one lies between. They may be the same.
    """

    mesh: mesh.Mesh
    parents: Indices
    ends: Indices

    @property
    def is_new(self) -> Mask:
        """Marks the local geometry nodes that lie in the middle of an old edge."""
        return np.asarray(self.ends[:, 0] != self.ends[:, 1])


def split(msh: mesh.Mesh, marked: Mask, stretch: Floats) -> Split:
    """Halve the edges that are `marked` by owned cell and pair of corners. Collective.

    DOLFINx also halves the longest edge of each cell that it splits, which would turn stretched
    cells into round ones. So it gets the points x @ `stretch`, on which the wanted cells are round.
    """
    topology, d, x = msh.topology, msh.topology.dim, msh.geometry.x.copy()
    topology.create_entities(1)
    topology.create_connectivity(d, 1)
    reference = [tuple(edge) for edge in basix.topology(msh.basix_cell())[1]]
    order = [reference.index(pair) for pair in combinations(range(d + 1), 2)]
    edges = topology.connectivity(d, 1).array.reshape(-1, len(order))[: len(marked), order]
    stretched = (x[:, :, None] * stretch).sum(axis=1).astype(x.dtype)  # The same on every rank.
    try:
        msh.geometry.x[:] = stretched
        option = mesh.RefinementOption.parent_cell
        finer, parents, _ = mesh.refine(msh, distinct(edges[marked]), None, option)
    finally:
        msh.geometry.x[:] = x
    # The parents are listed for the cells as they were before DOLFINx sorted them.
    first = finer.topology.index_map(d).local_range[0]
    parents = parents[finer.topology.original_cell_index - first]

    # Mapping back would move the nodes by rounding. So find the two that each lies between.
    around = np.empty(len(finer.geometry.x), np.int32)
    around[owned_cells(finer)] = parents[:, None]
    pairs = np.array(list(combinations_with_replacement(range(d + 1), 2)))
    tails, heads = (owned_cells(msh)[around][:, corner] for corner in pairs.T)
    misses = sum(
        np.abs(old[tails] + old[heads] - 2 * new[:, None])
        for old, new in zip(stretched.T.copy(), finer.geometry.x.T, strict=True)
    )
    nearest = np.arange(len(around)), np.argmin(misses, axis=1)
    finer.geometry.x[:] = (x[tails[nearest]] + x[heads[nearest]]) / 2
    return Split(finer, parents, np.column_stack([tails[nearest], heads[nearest]]))


def rebuilt(
    msh: mesh.Mesh, tables: Sequence[Floats], with_ghosts: bool
) -> tuple[mesh.Mesh, list[Floats]]:
    """The mesh with straight edges, partitioned anew, and the `tables` by owned cell.

    Collective. The corners of each cell keep their order.
    """
    geometry, dtype = msh.geometry, msh.geometry.x.dtype
    corners, index_map = owned_cells(msh), geometry.index_map()
    element = basix.ufl.element("Lagrange", msh.basix_cell(), 1, shape=(geometry.dim,), dtype=dtype)
    new = mesh.create_mesh(
        msh.comm,
        cells=index_map.local_to_global(corners.ravel()).reshape(corners.shape),
        x=geometry.x[: index_map.size_local, : geometry.dim],
        e=ufl.Mesh(element),
        partitioner=cell_partitioner(with_ghosts),
    )
    origins = new.topology.original_cell_index[: len(owned_cells(new))]
    known = KnownEntries.of(msh.comm, len(corners), distinct(origins))
    return new, [known.gather(table)[known.global_index.searchsorted(origins)] for table in tables]
