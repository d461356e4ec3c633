"""The boundary rule v ≤ g, which lowers a node where no convex function can reach g.

With the rule v = g such a node stays above its neighbours by the whole gap. It then lifts the
interior nodes that cannot lay a line past it, which a graded mesh always has.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import comb

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import kernel
from .._mesh.halo import Patch
from .._mesh.marching import coordinates, position
from .._mesh.nodes import Nodes
from .boundary_envelope import boundary_envelope
from .dirichlet import Dirichlet

# Up to this rounding error of v, a tie goes to the neighbours. A side on which g is linear then
# follows its ends in one Newton step, and not node by node.
_TIE = 1e-13
# The centre of a fan of cells, whose neighbours form more simplices than this, keeps g.
_MOST_SIMPLICES = 2**16


class _Simplices(NamedTuple):
    """Simplices of the patch's nodes, each of which holds a boundary node that is not its corner.

    Attributes:
        owners: The places of those nodes in the list of all, in rising order.
        weights: Their barycentric coordinates.
    """

    owners: Indices
    corners: Indices
    weights: Floats


@kernel
def _weights(points: Floats, corners: Indices, centres: Indices, rounding: float) -> Floats:
    """The barycentric coordinates of each centre in its simplex, or NaN if it lies outside."""
    weights = np.empty(corners.shape)
    for i in range(len(corners)):
        x = position(points, centres[i])
        found, _ = coordinates(points, corners, i, x, x)
        noise = 0.0
        for axis in ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)):
            for rate in coordinates(points, corners, i, x, axis)[1]:
                noise += rounding * abs(rate)
        for k in range(corners.shape[1]):
            is_inside = found[k] >= -noise and noise < 0.1
            weights[i, k] = found[k] * (found[k] > noise) if is_inside else np.nan
    return weights


def _simplices_around(patch: Patch, centres: Indices, nodes: Nodes) -> _Simplices:
    """All simplices that hold one of the `centres`, and whose corners are its neighbours."""
    n = patch.cells.shape[1]
    stars = csr_array((np.ones(len(patch.star)), patch.star, patch.offsets))[centres].tocoo()
    pairs = np.unique(
        stars.row[:, None].astype(np.int64) * len(patch.points) + patch.cells[stars.col]
    )
    owners, others = np.divmod(pairs, len(patch.points))
    owners, others = owners[others != centres[owners]], others[others != centres[owners]]
    counts, found = np.bincount(owners, minlength=len(centres)), []
    rounding = float(nodes.rounding_error(np.array([nodes.low, nodes.high])).max())
    for count in np.union1d(counts[(counts >= n) & (comb(counts, n) <= _MOST_SIMPLICES)], [n]):
        choices = np.array(list(combinations(range(count), n)))
        corners = others[counts[owners] == count].reshape(-1, count)[:, choices].reshape(-1, n)
        whose = np.repeat(np.flatnonzero(counts == count), len(choices))
        corners = np.ascontiguousarray(corners, np.int32)
        weights = _weights(patch.points, corners, centres[whose], rounding)
        kept = ~np.isnan(weights.sum(axis=1))
        found.append((whose[kept], corners[kept], weights[kept]))
    owners, corners, weights = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owners, kind="stable")
    return _Simplices(owners[order], corners[order], (weights / weights.sum(1)[:, None])[order])


class ConvexBoundary(Dirichlet):
    """Each boundary node takes the lower of g and the convex envelope of its neighbours' values.

    That row is convex and monotone like all others. Construction is collective.
    """

    def __init__(self, nodes: Nodes, g: Floats) -> None:
        """`g` holds the values at the owned nodes."""
        super().__init__(nodes.boundary, boundary_envelope(nodes, g))
        self._mesh = nodes
        self._patch: Patch | None = None

    def _lowest(self, v: Floats, patch: Patch) -> _Simplices:
        """For each node that is to lie below g, the simplex that gives it the least value."""
        if patch is not self._patch:
            centres = self._nodes + patch.owned.start
            self._patch, self._all = patch, _simplices_around(patch, centres, self._mesh)
        owners, corners, weights = self._all
        heights = np.einsum("sk,sk->s", weights, v[corners])
        below = np.flatnonzero(heights < self._values[owners] + _TIE)
        below = below[np.lexsort([heights[below], owners[below]])]
        lowest = below[np.diff(owners[below], prepend=-1) > 0]
        return _Simplices(self._nodes[owners[lowest]], corners[lowest], weights[lowest])

    def complete_residual(self, residual: Floats, v: Floats, patch: Patch) -> None:
        """Set the residual at the boundary nodes to how far each must sink."""
        super().complete_residual(residual, v, patch)
        rows, corners, weights = self._active = self._lowest(v, patch)
        residual[rows] = v[patch.owned][rows] - np.einsum("sk,sk->s", weights, v[corners])

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """Fill in the derivative of the last residual."""
        matrix, (rows, corners, weights) = super().complete_jacobian(matrix, patch), self._active
        if len(rows) == 0:
            return matrix
        places = np.repeat(rows, corners.shape[1]).astype(np.int32), corners.ravel()
        return matrix - csr_array((weights.ravel(), places), matrix.shape)

    def held_from_inside(self, v: Floats, patch: Patch) -> Mask:
        """Mark the owned nodes that an interior node keeps below g. Collective.

        The boundary is concave there. `v` is given at the owned nodes.
        """
        rows, corners, weights = self._lowest(patch.gather(v), patch)
        is_inside, held = (
            patch.gather(np.where(self._mesh.boundary, 0.0, 1.0)),
            np.zeros(len(v), bool),
        )
        held[rows] = (weights * is_inside[corners]).any(axis=1)
        return held
