"""Carry the user's tags of cells and facets to finer meshes.

On the way they are a *table* by owned cell, `MeshTags` and corner. It has the cell's tag, or that
of the facet opposite the corner, and −∞ where there is none.
"""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import mesh

from .._base.arrays import Floats, Indices
from .._base.exchange import Ghosts
from .._mesh.tags import check_tags
from .meshes import Split, owned_cells

Tags = tuple[mesh.MeshTags | None, ...]


def checked_tags(tags: Any, msh: mesh.Mesh) -> Tags:
    """The argument `tags` as a tuple, after refusing what cannot be carried."""
    tags = () if tags is None else tags
    given = (tags,) if isinstance(tags, mesh.MeshTags) or not np.iterable(tags) else tuple(tags)
    if any(item.dim < msh.topology.dim - 1 for item in check_tags(given, msh)):
        raise ValueError("Only tags of cells and of facets can be carried. Leave out the others.")
    return given


def _entities(msh: mesh.Mesh, dim: int) -> tuple[Indices, Ghosts]:
    """The cell or the facet for each owned cell and corner, and the ghosts of those. Collective."""
    topology, d, count = msh.topology, msh.topology.dim, len(owned_cells(msh))
    entities = np.repeat(np.arange(count)[:, None], d + 1, axis=1)
    if dim < d:
        topology.create_entities(dim)
        topology.create_connectivity(d, dim)
        topology.create_connectivity(dim, d)
        entities = topology.connectivity(d, dim).array.reshape(-1, d + 1)[:count]
    return entities, Ghosts.of(msh.comm, topology.index_map(dim))


class CarriedTags(NamedTuple):
    """The user's tags, and their table on some mesh."""

    given: Tags
    table: Floats

    @staticmethod
    def of(msh: mesh.Mesh, tags: Tags) -> "CarriedTags":
        """Start from the mesh that the tags belong to. Collective."""
        table = np.full((len(owned_cells(msh)), len(tags), msh.topology.dim + 1), -np.inf)
        for column, item in enumerate(tags):
            if item is not None:
                entities, ghosts = _entities(msh, item.dim)
                values = np.full(len(ghosts.global_index), -np.inf)
                values[item.indices] = item.values
                table[:, column] = ghosts.combined(values, np.maximum)[entities]
        return CarriedTags(tags, table)

    def after(self, split: Split, msh: mesh.Mesh) -> "CarriedTags":
        """The tags once this mesh has been split. A new facet inside an old cell has none."""
        table = self.table[split.parents]
        for column, item in enumerate(self.given):
            if item is not None and item.dim < msh.topology.dim:
                # By cell, new corner and old corner: whether the new one was made from the old one.
                ends, old = split.ends[owned_cells(split.mesh)], owned_cells(msh)[split.parents]
                uses = (ends[..., None] == old[:, None, None]).any(axis=2)
                # Two facets overlap if no corner of the new one uses the corner opposite the old.
                overlaps = uses.sum(axis=1, keepdims=True) == uses
                table[:, column] = np.where(overlaps, table[:, column, None], -np.inf).max(axis=2)
        return self._replace(table=table)

    def on(self, msh: mesh.Mesh) -> Tags:
        """`MeshTags` of the table's mesh, with the user's types and names. Collective."""
        result = list(self.given)
        for column, item in enumerate(self.given):
            if item is not None:
                entities, ghosts = _entities(msh, item.dim)
                values = np.full(len(ghosts.global_index), -np.inf)
                values[entities] = self.table[:, column]
                values = ghosts.combined(values, np.maximum)
                tagged = np.flatnonzero(values > -np.inf).astype(np.int32)
                new = mesh.meshtags(msh, item.dim, tagged, values[tagged].astype(item.values.dtype))
                new.name, result[column] = item.name, new
        return tuple(result)
