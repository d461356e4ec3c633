"""Where the boundary values keep a function from being convex."""

import numpy as np
from petsc4py import PETSc
from scipy.optimize import linprog
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._base.parallel import anywhere
from .._mesh.nodes import Nodes
from .._mesh.topology import components
from .._stencils.neighbourhoods import Neighbourhoods

# In units of u's variation around a node, per edge. A boundary that only a steeper plane could tell
# from a flat one counts as flat.
_STEEPEST = 1e4
# In the same units: less than this is the linear program's own error.
_NOISE = 1e-6


def bulges(near: Neighbourhoods, values: Floats) -> Mask:
    """Mark the centres through whose value no plane passes that stays below their neighbours'."""
    count = len(near.counts)
    if count == 0:
        return np.zeros(0, bool)
    owner = np.repeat(np.arange(count), near.counts + 1)
    rises = values[near.found] - values[near.found[near.starts[owner]]]
    variation = np.maximum.reduceat(np.abs(rises), near.starts[:-1])
    # For each centre, find a slope and the least depth by which the plane must pass below it.
    entries = np.column_stack([near.offsets(), -np.ones(len(owner))])
    width = entries.shape[1]
    columns = width * owner[:, None] + np.arange(width)
    matrix = csr_array((entries.ravel(), columns.ravel(), width * np.arange(len(owner) + 1)))
    is_depth = np.arange(width * count) % width == width - 1
    limits = rises / np.where(variation > 0, variation, 1)[owner]
    result = linprog(1.0 * is_depth, matrix, limits, bounds=(-_STEEPEST, _STEEPEST))
    return result.x[is_depth] > _NOISE if result.success else np.ones(count, bool)


def zones_with(nodes: Nodes, members: Mask, seeds: Indices) -> Mask:
    """The owned boundary nodes that facets join to one of the `seeds`, through `members` alone.

    Collective.
    """
    inside, facets = nodes.with_ghosts(members.astype(float)) > 0, nodes.facets.nodes
    tails, heads = facets.ravel(), np.roll(facets, 1, axis=1).ravel()
    linked = inside[tails] & inside[heads]
    zones, reached = components(tails[linked], heads[linked], len(inside)), np.zeros(len(inside))
    reached[seeds] = 1
    while True:
        spread = np.isin(zones, zones[reached > 0]).astype(float)
        before, reached = reached, nodes.combined(spread, PETSc.InsertMode.MAX_VALUES)
        if not anywhere(nodes.comm, np.any(reached != before)):
            return reached[: nodes.num_owned] > 0
