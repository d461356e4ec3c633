"""Refine a mesh in several rounds until it meets its marks, and carry the solution over."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from .._analysis.estimate import Estimate
from .._base.arrays import EPS, Floats, Indices, Mask
from .._base.memory import require_memory
from .._base.parallel import anywhere, largest, reduced
from .._mesh.metric import ISOTROPIC
from .._mesh.nodes import Nodes
from .marking import Marks
from .meshes import num_vertices, owned_cells, split
from .snapping import Snap, snap_new_nodes
from .tags import CarriedTags

# An edge is split only if its length, relative to the coordinates, exceeds this power of their
# precision. It then has a third of their digits.
_DIGITS_LEFT = 2 / 3
# It must also exceed this fraction of the domain, or its square would be lost beside a long line's.
_SHORTEST = EPS**0.5
# Snapping lengthens edges, and so might call for ever more rounds.
_MAX_ROUNDS = 12
# The wanted shape of a cell has this much of its present one, so that it changes gradually.
_INERTIA = 0.3
# What a mesh, its solve and its estimate need, by dimension.
_BYTES_PER_NODE = {2: 6000, 3: 16000}
# Up to so many nodes, the solver's own check of the memory comes soon enough.
_FEW_NODES = 20_000


class Refined(NamedTuple):
    """A finer mesh.

    Attributes:
        ancestors: The cell of the last mesh in which each owned cell lies.
        hats: The barycentric coordinates of its corners there.
    """

    mesh: mesh.Mesh
    ancestors: Indices
    hats: Floats
    tags: CarriedTags


def _quadratic(on_edges: Floats, hats: Floats) -> Floats:
    """Σ cᵢⱼ λᵢ λⱼ, with a cell's coefficients c `on_edges`, and λ by cell, point and corner."""
    pairs = enumerate(combinations(range(hats.shape[2]), 2))
    return np.asarray(
        sum(on_edges[:, k, None] * hats[..., i] * hats[..., j] for k, (i, j) in pairs)
    )


def _stretch(nodes: Nodes, excess: Floats, gradients: Floats) -> Floats:
    """A matrix for the user's points, as rows, that makes the wanted cells round on average.

    They are shaped so that all their edges have the same excess. The mean is that of the
    logarithms of their metrics, weighted with the number of new cells. Collective.
    """
    d, most = nodes.dimension, excess.max(axis=1)
    some = np.flatnonzero(most > 1)
    if not anywhere(nodes.comm, len(some)):
        return np.eye(3)
    slopes, squares = gradients[some] @ nodes.axes.T, excess[some] / most[some, None] + _INERTIA
    metrics = -sum(
        squares[:, k, None, None] * slopes[:, i, :, None] * slopes[:, j, None]
        for k, (i, j) in enumerate(combinations(range(d + 1), 2))
    )
    values, vectors = np.linalg.eigh(metrics + np.asarray(metrics).mT)
    logs = np.log(np.maximum(np.abs(values), EPS * values[:, -1:]))
    weights = most[some] ** (d / 2)
    total = np.einsum("c,cik,ck,cjk->ij", weights, vectors, logs, vectors)
    values, vectors = np.linalg.eigh(
        reduced(nodes.comm, total) / reduced(nodes.comm, weights.sum())
    )
    if np.ptp(values) < np.log(ISOTROPIC):
        return np.eye(3)
    root = (vectors * np.exp((values - values.mean()) / 2)) @ vectors.T
    return np.asarray(np.eye(3) + nodes.axes.T @ (root - np.eye(d)) @ nodes.axes)


class _Cells:
    """Barycentric coordinates in the owned cells of the last mesh."""

    def __init__(self, nodes: Nodes) -> None:
        corners = nodes.points[nodes.dofs]
        others = np.linalg.inv(corners[:, 1:] - corners[:, :1]).mT @ nodes.axes
        self.gradients = np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)
        self._origins = nodes.x[nodes.dofs[:, :1]]

    def hats(self, cells: Indices, x: Floats) -> Floats:
        """Those of the user's points x, by cell, point and corner."""
        hats = (x - self._origins[cells]) @ self.gradients[cells].mT
        hats[..., 0] += 1
        return np.asarray(hats)


def _too_long(marks: Marks, cells: Indices, hats: Floats) -> Mask:
    """Mark the edges of simplices, whose corners have the coordinates `hats` in these cells."""
    tails, heads = np.triu_indices(hats.shape[1], 1)
    edges = hats[:, heads] - hats[:, tails]
    # The excess falls with the square of the length, as the interpolation error of a quadratic.
    marked = np.abs(_quadratic(marks.excess[cells], edges)) > 1
    some = np.flatnonzero((marks.lengths.T.min(axis=0) < 1)[cells])
    lengths = np.einsum("cpi,ci->cp", np.clip(hats[some], 0, 1), marks.lengths[cells[some]])
    squares = np.sum(edges[some] ** 2, axis=2) / 2
    marked[some] |= squares > np.minimum(lengths[:, tails], lengths[:, heads]) ** 2
    return np.asarray(marked)


def shortest_edge(nodes: Nodes) -> float:
    """The length below which edges are not split. Collective."""
    by_coordinates = nodes.eps**_DIGITS_LEFT * largest(nodes.comm, np.abs(nodes.x))
    return float(max(by_coordinates, _SHORTEST * nodes.diameter))


def refine(
    estimate: Estimate, marks: Marks, tags: CarriedTags, snap: Snap | None, max_nodes: int
) -> Refined | None:
    """Split edges until they meet the marks. Return None beyond `max_nodes`. Collective.

    Raises:
        MemoryError: If a solve on the new mesh would not fit.
        SnapFailure: If the boundary cannot be followed.
    """
    nodes, msh, old_cells = estimate.nodes, estimate.nodes.space.mesh, _Cells(estimate.nodes)
    d, shortest = nodes.dimension, shortest_edge(nodes)
    stretch, (tails, heads) = (
        _stretch(nodes, marks.excess, old_cells.gradients),
        np.triu_indices(d + 1, 1),
    )
    ancestors = active = np.arange(len(marks.excess))
    for _ in range(_MAX_ROUNDS):
        x, old = msh.geometry.x[owned_cells(msh)[active]].astype(np.float64), ancestors[active]
        marked, edges = np.zeros((len(ancestors), len(tails)), bool), x[:, heads] - x[:, tails]
        can_split = np.einsum("cea,cea->ce", edges, edges) > shortest**2
        marked[active] = can_split & _too_long(marks, old, old_cells.hats(old, x))
        if not anywhere(nodes.comm, marked.any()):
            break
        halves = split(msh, marked, stretch)
        msh, parents, tags = halves.mesh, halves.parents, tags.after(halves, msh)
        if num_vertices(msh) > max_nodes:
            return None
        if num_vertices(msh) > _FEW_NODES:
            num_bytes = _BYTES_PER_NODE[d] * num_vertices(msh) / nodes.comm.size
            require_memory(nodes.comm, num_bytes, "A finer mesh", "Use more machines.")
        ancestors, active = ancestors[parents], np.flatnonzero(marked.T.any(axis=0)[parents])
        if snap is not None:
            snap_new_nodes(msh, halves.is_new, snap, marks.least_shifts[ancestors])

    hats = old_cells.hats(ancestors, msh.geometry.x[owned_cells(msh)])
    return Refined(msh, ancestors, hats, tags)


def carried_over(estimate: Estimate, refined: Refined) -> Floats:
    """The solution at the corners of the new cells. A quadratic stays as it is. Collective."""
    nodes, (_, old, hats, _) = estimate.nodes, refined
    linear = np.einsum("cpi,ci->cp", hats, nodes.with_ghosts(estimate.limit)[nodes.dofs][old])
    return np.asarray(linear - 4 * _quadratic(estimate.quadratic_errors[old], hats))
