"""Divide a mesh into regions, which no node leaves: by its boundary, its tags and fixed nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import mesh
from ufl.core.expr import Expr

from .._base.arrays import Floats, Indices, Mask
from .._base.exchange import Ghosts
from .._base.parallel import anywhere, reduced, shared_errors
from .._data.nodal import call_at
from .._mesh.topology import components
from .local_mesh import LocalMesh


def check_fixed(fixed: Any) -> None:
    """Refuse an argument `fixed` that is not a callable of points."""
    if fixed is not None and (not callable(fixed) or isinstance(fixed, Expr)):
        raise TypeError(
            f"fixed must be a callable such as lambda x: np.isclose(x[0], 0), not "
            f"{type(fixed).__name__}. Tags of vertices hold their nodes too."
        )


def _selected(local: LocalMesh, fixed: Callable[[Any], Any]) -> Mask:
    """The owned nodes that a user's callable selects. Collective."""
    x = local.space.tabulate_dof_coordinates()[: local.num_owned].astype(np.float64)
    x[:, : local.dimension] = local.positions()[: local.num_owned]  # Without DOLFINx's rounding.
    with shared_errors(local.comm):
        mask = np.asarray(call_at(fixed, x) if len(x) else False)
        if mask.dtype != bool or mask.shape not in ((), (len(x),)):
            raise ValueError(
                f"fixed gave {mask.dtype} of shape {mask.shape} for x of shape (3, {len(x)}). "
                "Return True or False for each point, as np.isclose(x[0], 0) does."
            )
    return np.broadcast_to(mask, len(x))


class _Entities:
    """The vertices, edges, facets or cells of a mesh. All methods are collective.

    Attributes:
        of_cells: The local number of each owned cell's entities.
        nodes: Their nodes, by cell, entity and corner.
    """

    def __init__(self, local: LocalMesh, dimension: int) -> None:
        topology, d, self._comm = local.mesh.topology, local.dimension, local.comm
        topology.create_entities(dimension)
        topology.create_connectivity(d, dimension)
        corners = basix.topology(local.mesh.basix_cell())[dimension]
        of_cells = topology.connectivity(d, dimension).array.reshape(-1, len(corners))
        self.of_cells, self.nodes = of_cells[: len(local.cells)], local.cells[:, corners]
        self._ghosts = Ghosts.of(local.comm, topology.index_map(dimension))
        self.count = len(self._ghosts.global_index)

    def sum(self, of_cells: Any) -> Indices:
        """For each entity of each cell, the sum of an integer over all cells that have it."""
        sums = np.zeros(self.count, np.int64)
        np.add.at(sums, self.of_cells, np.reshape(of_cells, (-1, 1)))
        return np.asarray(self._ghosts.combined(sums)[self.of_cells])

    def labels(self, tags: mesh.MeshTags) -> Indices:
        """For each entity of each cell: 0 if it has no tag, or else a number for its tag."""
        with shared_errors(self._comm):
            if np.any((tags.indices < 0) | (tags.indices >= self.count)):
                raise ValueError(
                    f"The tags of dimension {tags.dim} name entities that the mesh does not have. "
                    "Check their dimension, and use each rank's local numbers."
                )
        values = np.unique(np.concatenate(self._comm.allgather(np.unique(tags.values))))
        labels = np.zeros(self.count, np.int64)
        labels[tags.indices] = 1 + np.searchsorted(values, tags.values)
        return np.asarray(self._ghosts.combined(labels, np.maximum)[self.of_cells])

    def without_background(self, labels: Indices, inside: Any = ...) -> Indices:
        """Drop the commonest label if all entities `inside` have one: it stands for "the rest"."""
        if anywhere(self._comm, (labels[inside] == 0).any()):
            return labels
        size = int(max(self._comm.allgather(labels.max(initial=0)))) + 1
        counts = reduced(self._comm, np.bincount(labels[inside].ravel(), minlength=size))
        return np.where(labels == counts.argmax(), 0, labels)


class Regions:
    """The connected parts of a mesh, once it is cut between tags. Construction is collective.

    Attributes:
        of_cells: The region of each owned cell, from 0 to `count` − 1 on all ranks together.
        fixed: Whether each local node must stay where it is.
        facets: The nodes of the owned cells' facets that are exterior, tagged or between tags.
        facet_cells: The cell of each.
        facet_labels: For each a row, which changes where a facet tag does.
        is_interface: Whether each has a cell on its other side.
    """

    def __init__(
        self, local: LocalMesh, tags: Sequence[mesh.MeshTags], fixed: Callable[[Any], Any] | None
    ) -> None:
        self._local, d = local, local.dimension
        is_fixed = np.zeros(len(local.ghosts.global_index), bool)
        if fixed is not None:
            is_fixed[: local.num_owned] = _selected(local, fixed)
        facets = _Entities(local, d - 1)
        is_interior = facets.sum(1) == 2
        is_cut, labels = ~is_interior, [np.zeros(is_interior.shape, np.int64)]
        for item in tags:
            entities = facets if item.dim == d - 1 else _Entities(local, item.dim)
            numbers = entities.labels(item)
            if item.dim == d:
                is_cut |= facets.sum(numbers) != 2 * numbers
            elif item.dim == d - 1:
                labels.append(facets.without_background(numbers, is_interior))
                is_cut |= labels[-1] > 0
            else:
                is_fixed[entities.nodes[entities.without_background(numbers) > 0]] = True
        self.fixed: Mask = local.ghosts.combined(is_fixed, np.logical_or)
        self.facets: Indices = facets.nodes[is_cut]
        self.facet_cells: Indices = np.nonzero(is_cut)[0]
        self.facet_labels: Indices = np.stack(labels, axis=-1)[is_cut]
        self.is_interface: Mask = is_interior[is_cut]
        self.of_cells, self.count = self._connect(
            facets, ~is_cut & ~self.fixed[facets.nodes].all(axis=2)
        )

    def _connect(self, facets: _Entities, is_open: Mask) -> tuple[Indices, int]:
        """Label the cells that are connected through the open facets, and count the labels."""
        comm, cells = self._local.comm, self._local.cells
        # The cells that cannot move are joined, or each would be a region.
        rigid, spare = np.flatnonzero(self.fixed[cells].all(axis=1)), len(cells) + facets.count
        tails = np.append(np.nonzero(is_open)[0], rigid)
        heads = np.append(len(cells) + facets.of_cells[is_open], np.full(len(rigid), spare))
        names, parts = np.unique(
            components(tails, heads, spare + 1)[: len(cells)], return_inverse=True
        )
        starts = np.cumsum([0, *comm.allgather(len(names))])
        own = starts[comm.rank] + parts[:, None]
        pairs = np.stack(np.broadcast_arrays(own, facets.sum(own) - own), axis=-1)[is_open]
        links = np.vstack(comm.allgather(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)))
        regions = components(links[:, 0], links[:, 1], starts[-1])
        return regions[own[:, 0]], int(regions.max()) + 1

    def sum(self, of_cells: Floats) -> Floats:
        """The sum of a value over the cells of each region. Collective."""
        sums = np.bincount(self.of_cells, of_cells, self.count)
        return np.asarray(reduced(self._local.comm, sums))
