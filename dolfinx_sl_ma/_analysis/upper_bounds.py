"""How far a solution exceeds g or the obstacle between the nodes, where no scheme reads them."""

from itertools import product

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.parallel import reduced, shared_errors
from .._data.in_cells import sampler
from .._data.nodal import NodalData
from .._mesh.nodes import Nodes

# However coarse the mesh, data is read at about so many points. But no edge is cut into more parts
# than the second number.
_LEAST_POINTS, _MOST_PARTS = 2**12, 2**5


def _lattice(dimension: int, count: float) -> Floats:
    """Barycentric coordinates in one of `count` simplices. They are exact, being dyadic."""
    wanted = np.clip((_LEAST_POINTS / count) ** (1 / dimension), 2, _MOST_PARTS)
    parts = 2 ** int(np.ceil(np.log2(wanted)))
    steps = np.array([k for k in product(range(parts), repeat=dimension) if 0 < sum(k) <= parts])
    return np.column_stack([parts - steps.sum(axis=1), steps]) / parts


def _largest_excess(
    data: NodalData, nodes: Nodes, u: Floats, cells: Indices, hats: Floats
) -> Floats:
    """For each owned cell the most by which u exceeds the data at its points, or 0. Collective."""
    excess = np.zeros(len(nodes.dofs))
    if data.is_linear:
        return excess
    sample, corners = sampler(data.name, data.data, nodes), nodes.with_ghosts(u)[nodes.dofs[cells]]
    with shared_errors(nodes.comm), np.errstate(all="ignore"):
        differences = np.einsum("cpi,ci->cp", hats, corners) - sample(cells, hats)
    np.maximum.at(excess, cells, np.where(np.isfinite(differences), differences, 0).max(axis=1))
    return excess


def above_obstacle(obstacle: NodalData, nodes: Nodes, u: Floats) -> Floats:
    """The most by which u exceeds the obstacle in each owned cell, or 0. Collective."""
    count = len(nodes.dofs)
    hats = _lattice(nodes.dimension, reduced(nodes.comm, count))
    everywhere = np.broadcast_to(hats, (count, *hats.shape))
    return _largest_excess(obstacle, nodes, u, np.arange(count), everywhere)


def above_boundary_values(g: NodalData, nodes: Nodes, u: Floats) -> Floats:
    """The most by which u exceeds g on each owned cell's exterior facets, or 0. Collective."""
    facets = nodes.facets
    hats = _lattice(nodes.dimension - 1, reduced(nodes.comm, len(facets.cells)))
    corners = facets.nodes[:, :, None] == nodes.dofs[facets.cells][:, None]
    return _largest_excess(g, nodes, u, facets.cells, hats @ corners)
