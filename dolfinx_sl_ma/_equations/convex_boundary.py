"""The boundary rule of the moment scheme, which lowers a node where no convex function reaches g.

A node's row is the larger of v − g, and of how far it must sink until its subgradient among its
neighbours holds its mass. So v is the limit from inside, and the det beside a gap counts.

- Where the boundary is concave, the neighbours surround the node, and that set is a polytope.
- Where it is flat, the set is empty or unbounded. The node sinks to its neighbours' envelope,
  and to that of its whole side.
- Where it is strictly convex, the set is always unbounded, and the row is v = g.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask, distinct
from .._base.jit import kernel
from .._base.parallel import shared_errors
from .._laguerre.sinking import sunk
from .._laguerre.stars import Stars
from .._mesh.halo import Patch
from .._mesh.marching import coordinates
from .._mesh.nodes import Nodes
from .dirichlet import Dirichlet
from .flat_sides import FlatSides, Side

# Up to this rounding error of v, a tie on a flat side goes to the neighbours. If g is linear, it
# then follows its ends in one Newton step, and not node by node.
_TIE = 1e-13
# Newton's method leaves errors up to this size in v, also where it attains g.
_NO_GAP = 1e-7
# A node's mass is at most this fraction of the least subgradient that a quadratic with its det has.
# So quadratics stay exact at a sharp corner. Along a smooth curve the bound is not reached.
_OF_LEAST_VOLUME = 0.75
# The subgradients on a flat side are unbounded, so they take up the mass of a thin layer. For a side
# of n edges between bends by θ, that is about this times nθ of its nodes' mass.
_KEPT_BY_SIDE = 0.05
# The centre of a fan on a flat face, with more neighbours than this in the face, keeps g.
_MOST_NEIGHBOURS = 32
# A side with fewer nodes within its rim sinks fast enough by their neighbours alone.
_LONG_SIDE = 6


def gap_between(g: Floats, v: Floats) -> Floats:
    """The difference g − v, or 0 where that is no more than the error of Newton's method."""
    return np.where(g - v > _NO_GAP * np.maximum(np.abs(v), 1), g - v, 0)


class _Rows(NamedTuple):
    """The owned node `nodes[i]` must sink by `depths[i]`, to a mean of values on the patch.

    Entry k of those means has a column and a weight, and belongs to the row `owners[k]`.
    """

    nodes: Indices
    depths: Floats
    owners: Indices
    columns: Indices
    weights: Floats

    @staticmethod
    def to_simplices(nodes: Indices, depths: Floats, columns: Indices, weights: Floats) -> "_Rows":
        owners = np.repeat(np.arange(len(nodes)), weights.shape[1])
        return _Rows(nodes, depths, owners, columns.ravel(), weights.ravel())


def _deepest(candidates: list[_Rows]) -> _Rows:
    """For each node, the one of its rows in which it sinks most."""
    nodes, depths, owners, columns, weights = map(np.concatenate, zip(*candidates, strict=True))
    firsts = np.cumsum([0, *(len(rows.nodes) for rows in candidates)])[:-1]
    owners += np.repeat(firsts, [len(rows.owners) for rows in candidates])
    order = np.lexsort([-depths, nodes])
    chosen, places = order[np.diff(nodes[order], prepend=-1) > 0], np.full(len(nodes), -1)
    places[chosen] = np.arange(len(chosen))
    kept = places[owners] >= 0
    return _Rows(nodes[chosen], depths[chosen], places[owners[kept]], columns[kept], weights[kept])


@kernel
def _barycentric(offsets: Floats, corners: Indices, rounding: float) -> Floats:
    """The coordinates of the origin in each simplex of offsets, or NaN if it lies outside."""
    weights, origin = np.empty(corners.shape), (0.0, 0.0, 0.0)
    for i in range(len(corners)):
        found, _ = coordinates(offsets, corners, i, origin, origin)
        noise = 0.0
        for axis in ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)):
            for rate in coordinates(offsets, corners, i, origin, axis)[1]:
                noise += rounding * abs(rate)
        for k in range(corners.shape[1]):
            is_inside = found[k] >= -noise and noise < 0.1
            weights[i, k] = found[k] * (found[k] > noise) if is_inside else np.nan
    return weights


class _FlatNodes:
    """Nodes on the hull of their neighbours, with all simplices of those that hold them."""

    def __init__(self, nodes: Indices, stars: Stars, on_boundary: Mask, rounding: float) -> None:
        """`on_boundary` marks neighbours, and `rounding` is the error of a position."""
        # The node lies among those on the boundary. One more makes simplices of them.
        inner = np.flatnonzero(~on_boundary)
        is_corner = on_boundary.copy()
        is_corner[inner[np.diff(stars.owners[inner], prepend=-1) > 0]] = True
        entries, size = np.flatnonzero(is_corner), stars.offsets.shape[1] + 1
        counts = np.bincount(stars.owners[entries], minlength=len(nodes))
        groups = [np.empty((0, size), np.int32)]
        for count in np.unique(counts[(size <= counts) & (counts <= _MOST_NEIGHBOURS)]):
            table = entries[counts[stars.owners[entries]] == count].reshape(-1, count)
            groups.append(table[:, list(combinations(range(count), size))].reshape(-1, size))
        corners = np.concatenate(groups, dtype=np.int32)
        weights = _barycentric(stars.offsets, corners, rounding)
        sums = weights.sum(axis=1, keepdims=True)
        holds = ~np.isnan(sums[:, 0])
        self._nodes = nodes[stars.owners[corners[holds, 0]]]
        self._weights = (weights / sums)[holds]
        self.numbers = stars.numbers[corners[holds]]

    def below(self, g: Floats, v: Floats, columns: Indices, own: Floats) -> _Rows:
        """The rows of the simplices that lie below g. v is on the patch, the others are owned."""
        heights = np.einsum("sk,sk->s", self._weights, v[columns])
        below = heights < g[self._nodes] + _TIE
        nodes = self._nodes[below]
        depths = own[nodes] - heights[below]
        return _Rows.to_simplices(nodes, depths, columns[below], self._weights[below])


class _ConcaveNodes:
    """Nodes that their neighbours surround."""

    def __init__(self, nodes: Indices, stars: Stars, volumes: Floats, beside: Floats) -> None:
        """`volumes` are those that the owned nodes stand for, and `beside` is from `_beside`."""
        self.nodes, self.numbers, self._arms = nodes, stars.numbers, stars.arms()
        self._owners, d = stars.owners, stars.offsets.shape[1]
        own = np.minimum(volumes[nodes], _OF_LEAST_VOLUME * stars.least_volumes())
        # At a blunt bend the sides stand for a curve, and their mass weighs on it.
        bends, (shares, by_edges) = 2 / stars.radii, beside[:, nodes]
        with_sides = own + np.maximum(shares * (1 - bends**2) - _KEPT_BY_SIDE * bends * by_edges, 0)
        self._root_per_f = (np.array([own, with_sides]) * stars.unit_volumes()) ** (1 / d) / d

    def below(self, g: Floats, v: Floats, columns: Indices, own: Floats, f: Floats) -> _Rows:
        """The rows of the nodes whose mass keeps them below g. v and f are on the patch.

        f is infinite on the boundary. A node takes the least of its neighbours' values, since f may
        have a pole there, or a point mass nearby. Once it is below g, it also bears its sides' mass.
        """
        least = np.minimum.reduceat(f[columns], self._arms.starts[:-1])
        is_below = gap_between(g[self.nodes], own[self.nodes]) > 0
        root_per_f = np.where(is_below, self._root_per_f[1], self._root_per_f[0])
        roots = root_per_f * np.where(np.isinf(least), 0, least)
        floors = own[self.nodes] - g[self.nodes]
        found = sunk(self._arms, v[columns] - own[self.nodes[self._owners]], roots, floors)
        sinks = found.depths > floors + _TIE
        kept = sinks[self._owners]
        entries = (np.cumsum(sinks) - 1)[self._owners[kept]], columns[kept], found.weights[kept]
        return _Rows(self.nodes[sinks], found.depths[sinks], *entries)


def _beside(sides: FlatSides, volumes: Floats) -> Floats:
    """Each owned node's share of the volumes within the sides on whose rim it lies. Collective.

    A second row has those shares times the number of edges across each side.
    """
    shares = np.zeros((2, len(volumes)))
    for side, along in zip(sides.sides, sides.along(volumes), strict=True):
        places, owned = sides.owned(side)
        share = along[~side.on_rim].sum() / side.on_rim.sum()
        across = (len(along) - 1) ** (1 / side.y.shape[1])
        shares[:, owned[side.on_rim[places]]] += [[share], [share * across]]
    return shares


class BoundaryShape:
    """Where a mesh's boundary is flat or concave. Construction is collective.

    Attributes:
        rim_nodes: The global numbers of the nodes on which the long sides hang.
        flat, concave: Those owned nodes, once the shape has been given a patch.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.sides, self._volumes = (
            nodes,
            FlatSides(nodes),
            nodes.dual_masses(np.ones(nodes.num_owned)),
        )
        self._beside = _beside(self.sides, self._volumes)
        rims = [side.numbers[side.on_rim] for side in self.sides.sides if _is_long(side)]
        self.rim_nodes = distinct(np.concatenate([np.empty(0, np.int64), *rims]))
        self._is_classified = False

    def classify(self, patch: Patch) -> None:
        """Sort the boundary's nodes by their stars, unless that has been done. Collective."""
        if self._is_classified:
            return
        mesh, nodes = self.nodes, np.flatnonzero(self.nodes.boundary)
        on_boundary = patch.gather(mesh.boundary) > 0
        with shared_errors(mesh.comm):
            stars = Stars.of(patch, nodes)
            # Where parts touch at a point, no segment leads from one into the other.
            is_concave = np.isfinite(stars.radii) & ~stars.is_pinched
            is_flat = np.isinf(stars.radii) & ~stars.is_pinched
            self.concave = _ConcaveNodes(
                nodes[is_concave], stars.only(is_concave), self._volumes, self._beside
            )
            stars = stars.only(is_flat)
            on_boundary = on_boundary[patch.global_index.searchsorted(stars.numbers)]
            rounding = float(mesh.rounding_error(np.array([mesh.low, mesh.high])).max())
            self.flat = _FlatNodes(nodes[is_flat], stars, on_boundary, rounding)
        self._is_classified = True


def _is_long(side: Side) -> bool:
    return np.count_nonzero(~side.on_rim) >= _LONG_SIDE


class ConvexBoundary(Dirichlet):
    """The `BoundaryRule` v ≤ g. Its rows are convex and monotone. Construction is collective."""

    def __init__(self, shape: BoundaryShape, g: Floats, fixed: Mask | None = None) -> None:
        """`g` is given at the owned nodes, and is convex along each side.

        The patch must hold the shape's `rim_nodes`. But if interior nodes are `fixed` at g's
        values, the rule is local: it reads only each node's neighbours.
        """
        boundary = shape.nodes.boundary
        super().__init__(boundary if fixed is None else boundary | fixed, g)
        self.shape, self.g = shape, g
        pairs = zip(shape.sides.sides, shape.sides.along(g), strict=True)
        self._sides = [pair for pair in pairs if fixed is None and _is_long(pair[0])]
        self._patch: Patch | None = None
        self._owned_f: Floats | None = None

    def prepare(self, f: Floats, patch: Patch) -> None:
        """Take note of the source at the owned nodes, and of the patch. Collective."""
        shape, locate = self.shape, patch.global_index.searchsorted
        if f is not self._owned_f or patch is not self._patch:
            self._owned_f, self._f = f, patch.gather(np.where(shape.nodes.boundary, np.inf, f))
        if patch is not self._patch:
            shape.classify(patch)
            self._flat_columns = locate(shape.flat.numbers)
            self._concave_columns = locate(shape.concave.numbers)
            self._rim_columns = [locate(side.numbers[side.on_rim]) for side, _ in self._sides]
            self._patch = patch

    def concave_gap(self, v: Floats) -> Mask:
        """Mark the owned nodes at which the boundary is concave, and v below g."""
        marked, nodes = np.zeros(len(v), bool), self.shape.concave.nodes
        marked[nodes] = gap_between(self.g[nodes], v[nodes]) > 0
        return marked

    def _hanging(self, v: Floats, own: Floats) -> Iterator[_Rows]:
        """The rows of the sides whose rim lies below g: their nodes sink to the envelope of both.

        By their neighbours alone, they would leave g at one node in each Newton step.
        """
        for (side, g), rim in zip(self._sides, self._rim_columns, strict=True):
            if not (v[rim] < g[side.on_rim] - _TIE).any() or not np.isfinite(v[rim]).all():
                continue
            heights, columns = g.copy(), np.zeros(len(g), np.int64)
            heights[side.on_rim], columns[side.on_rim] = v[rim], rim
            places, nodes = self.shape.sides.owned(side)
            within = ~side.on_rim[places]
            corners, weights = side.simplices_below(heights, places[within])
            depths = own[nodes[within]] - np.einsum("nk,nk->n", weights, heights[corners])
            weights *= side.on_rim[corners]
            yield _Rows.to_simplices(nodes[within], depths, columns[corners], weights)

    def complete_residual(self, residual: Floats, v: Floats, patch: Patch) -> None:
        """Set the residual at the boundary nodes to how far each must sink."""
        super().complete_residual(residual, v, patch)
        shape, own = self.shape, v[patch.owned]
        flat = shape.flat.below(self.g, v, self._flat_columns, own)
        concave = shape.concave.below(self.g, v, self._concave_columns, own, self._f)
        self._active = _deepest([flat, concave, *self._hanging(v, own)])
        residual[self._active.nodes] = self._active.depths

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """Fill in the derivative of the last residual, for a fixed f."""
        matrix, rows = super().complete_jacobian(matrix, patch), self._active
        if len(rows.nodes) == 0:
            return matrix
        places = rows.nodes[rows.owners].astype(np.int32), rows.columns.astype(np.int32)
        return matrix - csr_array((rows.weights, places), matrix.shape)
