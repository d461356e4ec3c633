"""The boundary rule of the moment scheme, which lowers a node where no convex function reaches g.

A node's row is the larger of v − g, and of how far it must sink until its subgradient among its
neighbours holds its mass. So v is the limit from inside, and the det beside a gap counts.
"""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._mesh.halo import Patch
from .boundary_shape import BoundaryRows, BoundaryShape, BoundarySource
from .dirichlet import Dirichlet

# Rows that differ by no more than this rounding error of v are a tie.
_TIE = 1e-13
# Newton's method leaves errors up to this size in v, also where it attains g.
_NO_GAP = 1e-7
# An f that depends on v counts on the boundary up to this times its least value at the neighbours.
_MOST_OVER_NEIGHBOURS = 2.0


def gap_between(g: Floats, v: Floats) -> Floats:
    """The difference g − v, or 0 where that is no more than the error of Newton's method."""
    return np.where(g - v > _NO_GAP * np.maximum(np.abs(v), 1), g - v, 0)


def _deepest(candidates: list[BoundaryRows], is_held: Mask) -> BoundaryRows:
    """For each node that is not held at g, the one of its rows in which it sinks most."""
    nodes, depths, by_f, owners, columns, weights = map(
        np.concatenate, zip(*candidates, strict=True)
    )
    firsts = np.cumsum([0, *(len(rows.nodes) for rows in candidates)])[:-1]
    owners += np.repeat(firsts, [len(rows.owners) for rows in candidates])
    order = np.lexsort([-depths, nodes])
    chosen = order[(np.diff(nodes[order], prepend=-1) > 0) & ~is_held[nodes[order]]]
    places = np.full(len(nodes), -1)
    places[chosen] = np.arange(len(chosen))
    kept = places[owners] >= 0
    entries = places[owners[kept]], columns[kept], weights[kept]
    return BoundaryRows(nodes[chosen], depths[chosen], by_f[chosen], *entries)


class ConvexBoundary(Dirichlet):
    """The `BoundaryRule` v ≤ g. Its rows are convex and monotone. Construction is collective."""

    # Set by `prepare`: the columns that the rows read, and the source at the concave nodes.
    _flat_columns: Indices
    _concave_columns: Indices
    _rims: list[Indices]
    _source: BoundarySource

    def __init__(self, shape: BoundaryShape, g: Floats, fixed: Mask | None = None) -> None:
        """`g` is given at the owned nodes, and is convex along each side.

        The patch must hold the shape's `rim_nodes`. But if some interior nodes are `fixed` at g's
        values, the long sides are too, and the rule reads only each node's neighbours.
        """
        boundary = shape.nodes.boundary
        super().__init__(boundary if fixed is None else boundary | fixed, g)
        self.shape, self.g = shape, g
        pairs = zip(shape.sides, shape.sides.along(g), strict=True)
        self._long_sides = [
            (side, along) for side, along in pairs if side.is_long and fixed is None
        ]
        self._is_held = np.zeros(len(g), bool)
        self._patch: Patch | None = None
        self._last_f: Floats | None = None
        self._active: BoundaryRows | None = None

    def holding(self, marked: Mask) -> "ConvexBoundary":
        """The same rule, but for v = g at the marked owned nodes."""
        rule = copy(self)
        rule._is_held = marked
        return rule

    def prepare(self, f: Floats, is_given: bool, patch: Patch) -> None:
        """Take note of the source at the owned nodes, and of the patch. Collective."""
        shape, locate = self.shape, patch.global_index.searchsorted
        is_new = f is not self._last_f or patch is not self._patch
        if patch is not self._patch:
            shape.classify(patch)
            self._flat_columns = locate(shape.flat.numbers)
            self._concave_columns = locate(shape.concave.numbers)
            self._rims = [locate(side.numbers[side.on_rim]) for side, _ in self._long_sides]
        if is_new:
            inside = patch.gather(np.where(shape.nodes.boundary, np.inf, f))
            least, own = shape.concave.least(inside[self._concave_columns]), f[shape.concave.nodes]
            # f may have a pole on the boundary, or a point mass nearby. But if it grows fast with
            # v, only its own value keeps the row monotone.
            cap = least if is_given else _MOST_OVER_NEIGHBOURS * least
            is_own = (own < cap) & (not is_given)
            self._source = BoundarySource(np.where(is_own, own, cap), is_own)
        self._last_f, self._patch = f, patch

    def concave_gap(self, v: Floats) -> Mask:
        """Mark the owned nodes at which the boundary is concave, and v below g."""
        marked, nodes = np.zeros(len(v), bool), self.shape.concave.nodes
        marked[nodes] = gap_between(self.g[nodes], v[nodes]) > 0
        return marked

    def _candidates(self, v: Floats, own: Floats) -> Iterator[BoundaryRows]:
        """The rows in which a node sinks below g. v is given on the patch, and as `own` values."""
        concave, flat, g = self.shape.concave, self.shape.flat, self.g
        if len(nodes := concave.nodes):
            columns, has_gap = self._concave_columns, gap_between(g[nodes], own[nodes]) > 0
            rises, floors = concave.rises(v, columns, own), own[nodes] - g[nodes] + _TIE
            yield concave.rows(rises, columns, self._source, floors, has_gap)
        if len(flat.nodes):
            # A tie goes to the neighbours, so where g is linear all follow a sinking end at once.
            tie = _TIE if self.shape.is_concave_anywhere else -_TIE
            yield flat.rows(v, self._flat_columns, own, g + tie)
        # By their neighbours alone, a long side's nodes would leave g one by one, a step for each.
        for (side, along), rim in zip(self._long_sides, self._rims, strict=True):
            if (v[rim] < along[side.on_rim] - _TIE).any() and np.isfinite(v[rim]).all():
                heights, columns = along.copy(), np.zeros(len(along), np.int64)
                heights[side.on_rim], columns[side.on_rim] = v[rim], rim
                within = ~side.on_rim[side.places]
                nodes = side.owned[within]
                corners, weights = side.lowest_simplices(heights, side.places[within])
                depths = own[nodes] - np.einsum("nk,nk->n", weights, heights[corners])
                weights *= side.on_rim[corners]  # The other corners are at g, which is fixed.
                yield BoundaryRows.to_simplices(nodes, depths, columns[corners], weights)

    def complete_residual(self, residual: Floats, by_f: Floats, v: Floats, patch: Patch) -> None:
        """Set the residual at the boundary nodes to how far each must sink."""
        super().complete_residual(residual, by_f, v, patch)
        candidates = [rows for rows in self._candidates(v, v[patch.owned]) if len(rows.nodes)]
        self._active = _deepest(candidates, self._is_held) if candidates else None
        if self._active is not None:
            residual[self._active.nodes] = self._active.depths
            by_f[self._active.nodes] = self._active.by_f

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """Fill in the derivative of the last residual by v, for a fixed f."""
        matrix, rows = super().complete_jacobian(matrix, patch), self._active
        if rows is None:
            return matrix
        places = rows.nodes[rows.owners].astype(np.int32), rows.columns.astype(np.int32)
        return matrix - csr_array((rows.weights, places), matrix.shape)
