"""*Local coordinates* at each node, in which its cells are isotropic with edges of length 1."""

from itertools import combinations
from typing import Any

import numpy as np

from .._base.arrays import Floats
from .nodes import Nodes

# Cells count as isotropic up to this ratio of C's eigenvalues. Regular grids have 3 and exactly 4.
ISOTROPIC = 4.1


def _edge_moments(nodes: Nodes) -> Floats:
    """The metric C = d · mean(e eᵀ) over the edges e at each owned node. Collective."""
    d, cells = nodes.dimension, nodes.dofs
    corners = [axis[cells.T] for axis in nodes.points.T]
    pairs = list(combinations(range(d + 1), 2))
    edges = [np.array([axis[i] - axis[j] for i, j in pairs]) for axis in corners]
    ends = np.array([[corner in pair for corner in range(d + 1)] for pair in pairs], float)
    C = np.empty((nodes.num_owned, d, d))
    for a, b in zip(*np.triu_indices(d), strict=True):
        C[:, a, b] = C[:, b, a] = nodes.mean_over_cells((edges[a] * edges[b]).T @ ends)
    return C


def local_axes(nodes: Nodes) -> tuple[Floats, Floats]:
    """The matrices L = √C and L⁻¹ at each owned node, with C from `_edge_moments`. Collective.

    The local coordinates are L⁻¹x. Where the cells are nearly isotropic, L is a multiple of I.
    """
    C, d = _edge_moments(nodes), nodes.dimension
    mean = np.einsum("nii->n", C)[:, None, None] / d
    L, inverse = np.sqrt(mean) * np.eye(d), np.eye(d) / np.sqrt(mean)
    # A bound on the eigenvalues' relative distance from their mean spares most decompositions.
    spread = np.sqrt((1 - 1 / d) * ((C / mean - np.eye(d)) ** 2).sum(axis=(1, 2)))
    candidates = np.flatnonzero(1 + spread > ISOTROPIC * (1 - spread))
    values, vectors = np.linalg.eigh(C[candidates])
    stretched = values[:, -1] > ISOTROPIC * values[:, 0]
    values, vectors, chosen = values[stretched], vectors[stretched], candidates[stretched]
    # Rounding swamps an eigenvalue below this fraction of the diagonal entries that make it up.
    floor = 1e-14 * np.einsum("nii,nij->nj", C[chosen], vectors**2)
    roots = np.sqrt(np.maximum(values, floor))[:, None]
    L[chosen] = (vectors * roots) @ vectors.transpose(0, 2, 1)
    inverse[chosen] = (vectors / roots) @ vectors.transpose(0, 2, 1)
    return L, inverse


def determinants(matrices: Any) -> Floats:
    """The determinants of many 2×2 or 3×3 matrices. LAPACK is slow on the former."""
    if matrices.shape[1] == 3:
        return np.linalg.det(matrices)
    return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
