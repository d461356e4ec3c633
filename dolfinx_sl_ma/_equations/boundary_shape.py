"""Sort the boundary's nodes by their neighbours, and find how far each kind must sink.

- Where the boundary is concave, the neighbours surround the node. Its subgradient is a polytope.
- Where it is flat, that set is empty or unbounded. So the node sinks to its neighbours' envelope.
- Where it is strictly convex, the set is always unbounded, and the node never sinks.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Mask, distinct
from .._base.jit import kernel
from .._base.parallel import anywhere, shared_errors
from .._laguerre.sinking import sunk
from .._laguerre.stars import Stars
from .._mesh.halo import Patch
from .._mesh.marching import coordinates
from .._mesh.nodes import Nodes
from .flat_sides import FlatSides, Shares

# A node's mass is at most this fraction of the least subgradient that a quadratic with its det has.
# So quadratics stay exact at a sharp corner. Along a smooth curve the bound is not reached.
_OF_LEAST_VOLUME = 0.75
# The subgradients on a flat side are unbounded, so they take up the mass of a thin layer. A side of
# n edges between bends by θ is taken to keep this times nθ of its nodes' mass.
_KEPT_BY_SIDE = 0.05
# The centre of a fan on a flat face, with more neighbours than this in the face, keeps g.
_MOST_NEIGHBOURS = 32
# A simplex whose barycentric coordinates are as uncertain as this is flat.
_DEGENERATE = 0.1


class BoundaryRows(NamedTuple):
    """The owned node `nodes[i]` must sink by `depths[i]`, to a mean of values on the patch.

    `by_f` has the depths' derivatives by the nodes' own f. Entry k of those means has a column and
    a weight, and belongs to the row `owners[k]`.
    """

    nodes: Indices
    depths: Floats
    by_f: Floats
    owners: Indices
    columns: Indices
    weights: Floats

    @staticmethod
    def to_simplices(
        nodes: Indices, depths: Floats, columns: Indices, weights: Floats
    ) -> "BoundaryRows":
        """From the columns and weights of one simplex for each row."""
        owners = np.repeat(np.arange(len(nodes)), weights.shape[1])
        return BoundaryRows(
            nodes, depths, np.zeros(len(nodes)), owners, columns.ravel(), weights.ravel()
        )


class BoundarySource(NamedTuple):
    """For each concave node f, and whether that is its own and not a neighbour's."""

    f: Floats
    is_own: Mask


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
            is_inside = found[k] >= -noise and noise < _DEGENERATE
            weights[i, k] = found[k] * (found[k] > noise) if is_inside else np.nan
    return weights


class FlatNodes:
    """Owned nodes on the hull of their neighbours, with all simplices of those that hold them.

    Attributes:
        nodes: The node in each simplex.
        numbers: The global numbers of its corners.
    """

    def __init__(self, nodes: Indices, stars: Stars, on_boundary: Mask, rounding: float) -> None:
        """`on_boundary` marks neighbours, and `rounding` is the error of a position."""
        # The node lies among those on the boundary. One more makes simplices of them.
        inner, is_corner = np.flatnonzero(~on_boundary), on_boundary.copy()
        is_corner[inner[np.diff(stars.owners[inner], prepend=-1) > 0]] = True
        entries, size = np.flatnonzero(is_corner), stars.offsets.shape[1] + 1
        counts = np.bincount(stars.owners[entries], minlength=len(nodes))
        groups = [np.empty((0, size), np.int32)]
        for count in distinct(counts[(size <= counts) & (counts <= _MOST_NEIGHBOURS)]):
            table = entries[counts[stars.owners[entries]] == count].reshape(-1, count)
            groups.append(table[:, list(combinations(range(count), size))].reshape(-1, size))
        corners = np.concatenate(groups, dtype=np.int32)
        weights = _barycentric(stars.offsets, corners, rounding)
        sums = weights.sum(axis=1, keepdims=True)
        holds = ~np.isnan(sums[:, 0])
        self.nodes = nodes[stars.owners[corners[holds, 0]]]
        self.numbers = stars.numbers[corners[holds]]
        self._weights = (weights / sums)[holds]

    def rows(self, v: Floats, columns: Indices, own: Floats, ceilings: Floats) -> BoundaryRows:
        """Those of the simplices that lie below their nodes' `ceilings`.

        v is given on the patch, where the `numbers` have these `columns`, and as `own` values.
        """
        heights = np.einsum("sk,sk->s", self._weights, v[columns])
        below = heights < ceilings[self.nodes]
        nodes = self.nodes[below]
        depths = own[nodes] - heights[below]
        return BoundaryRows.to_simplices(nodes, depths, columns[below], self._weights[below])


class ConcaveNodes:
    """Owned `nodes` that their neighbours surround, and the global `numbers` of those."""

    def __init__(self, nodes: Indices, stars: Stars, volumes: Floats, shares: Shares) -> None:
        """`volumes` are those that these nodes stand for. The `shares` are for all owned nodes."""
        self.nodes, self.numbers, self._owners = nodes, stars.numbers, stars.owners
        self._arms, self._unit_volumes = stars.arms(), stars.unit_volumes()
        self._own_volumes = np.minimum(volumes, _OF_LEAST_VOLUME * stars.least_volumes())
        # At a blunt bend the sides stand for a curve, and their mass weighs on it. At a sharp one,
        # or if they are long, they keep it.
        bends = 2 / stars.radii
        kept = bends**2 * shares.volumes[nodes] + _KEPT_BY_SIDE * bends * shares.by_edges[nodes]
        self._side_volumes = np.maximum(shares.volumes[nodes] - kept, 0)

    def least(self, values: Floats) -> Floats:
        """For each node the least of its neighbours' values, or 0 if all are infinite."""
        least = np.minimum.reduceat(values, self._arms.starts[:-1])
        return np.where(np.isinf(least), 0, least)

    def rows(
        self, rises: Floats, columns: Indices, source: BoundarySource, floors: Floats, has_gap: Mask
    ) -> BoundaryRows:
        """Those of the nodes that must sink by more than their `floors`.

        Once a node `has_gap`, it also bears the mass of its sides.
        """
        d = self._arms.vectors.shape[1]
        volumes = self._own_volumes + has_gap * self._side_volumes
        root_by_f = (volumes * self._unit_volumes) ** (1 / d) / d
        found = sunk(self._arms, rises, root_by_f * source.f, floors)
        sinks = found.depths > floors
        by_f = found.by_root * root_by_f * source.is_own
        kept = sinks[self._owners]
        entries = (np.cumsum(sinks) - 1)[self._owners[kept]], columns[kept], found.weights[kept]
        return BoundaryRows(self.nodes[sinks], found.depths[sinks], by_f[sinks], *entries)

    def rises(self, v: Floats, columns: Indices, own: Floats) -> Floats:
        """Those to the neighbours, for v on the patch and its `own` values."""
        return v[columns] - own[self.nodes[self._owners]]


class BoundaryShape:
    """Where a mesh's boundary is flat or concave. All collective.

    Attributes:
        within_long_sides: Marks the owned nodes that sink with a whole side.
        rim_nodes: The global numbers of the nodes on which those sides hang.
        flat, concave: The other nodes that may sink, once they have been classified.
        is_concave_anywhere: Whether any rank has a concave node, likewise.
    """

    flat: FlatNodes
    concave: ConcaveNodes
    is_concave_anywhere: bool

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self.sides = nodes, FlatSides(nodes)
        self.within_long_sides = np.zeros(nodes.num_owned, bool)
        rims = [np.empty(0, np.int64)]
        for side in self.sides:
            if side.is_long:
                self.within_long_sides[side.owned[~side.on_rim[side.places]]] = True
                rims.append(side.numbers[side.on_rim])
        self.rim_nodes = distinct(np.concatenate(rims))
        self._is_classified = False

    def classify(self, patch: Patch) -> None:
        """Sort the boundary's nodes by their stars, unless that has been done."""
        if self._is_classified:
            return
        mesh, nodes = self.nodes, np.flatnonzero(self.nodes.boundary & ~self.within_long_sides)
        on_boundary, volumes = patch.gather(mesh.boundary) > 0, mesh.lumped_mass
        shares = self.sides.shares(volumes)
        with shared_errors(mesh.comm):
            stars = Stars.of(patch, nodes)
            # Where parts touch at a point, no segment leads from one into the other.
            is_concave = np.isfinite(stars.radii) & ~stars.is_pinched
            is_flat = np.isinf(stars.radii) & ~stars.is_pinched
            some = nodes[is_concave]
            self.concave = ConcaveNodes(some, stars.only(is_concave), volumes[some], shares)
            stars = stars.only(is_flat)
            on_boundary = on_boundary[patch.global_index.searchsorted(stars.numbers)]
            rounding = float(mesh.rounding_error(np.array([mesh.low, mesh.high])).max())
            self.flat = FlatNodes(nodes[is_flat], stars, on_boundary, rounding)
        self.is_concave_anywhere = anywhere(mesh.comm, is_concave.any())
        self._is_classified = True
