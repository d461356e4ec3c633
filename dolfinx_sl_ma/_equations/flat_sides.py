"""The straight sides and flat faces of the boundary, along which any convex function is convex."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from .._base.arrays import EPS, Floats, Indices, Mask
from .._base.parallel import largest, shared_errors
from .._mesh.envelope import lowest_simplices
from .._mesh.nodes import Nodes
from .._mesh.sight import Sight, Walls, moved_inwards, to_centres
from .._mesh.site_tree import kd_order, site_tree, with_heights
from .._mesh.topology import components

# Files keep as few as four decimals. So a side may be rough by up to these fractions of the
# coordinates' size, as long as that is below the last fraction of its edges.
_ROUGHNESS, _OF_AN_EDGE = (4e-4, 4e-5, 4e-6), 0.03
# A face is convex if it lacks no more than this fraction of its hull.
_CONVEX = 1e-3
# A side is long if it has so many nodes within its rim. Each rank then reads the rim directly.
_LONG = 6
# The most products of a node and a simplex that are formed at once.
_BATCH = 2**20


class Side(NamedTuple):
    """A flat part of the boundary.

    Attributes:
        numbers: The global numbers of its nodes.
        y: Their coordinates along it.
        on_rim: Whether each also lies on another part.
        places: Those of this rank's nodes among them.
        owned: Their indices among the owned nodes.
        sight: If it is not convex, its rim as walls.
    """

    numbers: Indices
    y: Floats
    on_rim: Mask
    places: Indices
    owned: Indices
    sight: Sight | None

    @property
    def is_long(self) -> bool:
        """Whether it has many nodes within its rim."""
        return bool(np.count_nonzero(~self.on_rim) >= _LONG)

    def lowest_simplices(self, values: Floats, chosen: Indices) -> tuple[Indices, Floats]:
        """For the chosen nodes, the corners and weights that give the convex envelope of values."""
        by_hull = self.sight is None
        corners, weights = (self._by_hull if by_hull else self._within_sight)(values, chosen)
        return corners, weights / weights.sum(axis=1, keepdims=True)

    def _within_sight(self, values: Floats, chosen: Indices) -> tuple[Indices, Floats]:
        """The nodes on the rim stand for themselves, since the walls hide all from them."""
        assert self.sight is not None
        order = kd_order(self.y)
        tree = with_heights(site_tree(self.y[order]), values[order])
        sight = self.sight._replace(aims=self.sight.aims[order])
        corners, weights = lowest_simplices(tree, sight, self.y[chosen], EPS * np.ptp(values))
        corners, alone = order[corners], self.on_rim[chosen] | np.isnan(weights).any(axis=1)
        corners[alone], weights[alone] = chosen[alone, None], (1, 0, 0)
        return corners, weights

    def _by_hull(self, values: Floats, chosen: Indices) -> tuple[Indices, Floats]:
        y, lifted = self.y, np.column_stack([self.y, np.ones(len(self.y))])
        heights = values - y @ (y.T @ values)
        heights = (heights - heights.min()) / (np.ptp(heights) or 1.0)
        lid = np.append(np.zeros(y.shape[1]), 2)  # With it the hull is never flat.
        hull = ConvexHull(np.vstack([np.column_stack([y, heights]), lid]))
        corners = hull.simplices[(hull.equations[:, -2] < -1e-9) & (hull.simplices < len(y)).all(1)]
        sizes = np.abs(np.linalg.det(lifted[corners]))
        corners = corners[sizes > 1e-14 * sizes.sum()]
        # A corner of the hull stands for itself.
        found, weights = np.tile(chosen[:, None], lifted.shape[1]), np.zeros(lifted[chosen].shape)
        weights[:, 0] = 1
        above, inverses = np.flatnonzero(~np.isin(chosen, corners)), np.linalg.inv(lifted[corners])
        for batch in np.array_split(above, 1 + len(above) * len(corners) // _BATCH):
            coordinates = lifted[chosen[batch]] @ inverses.T
            best = coordinates.min(axis=0).argmax(axis=1)
            found[batch], weights[batch] = corners[best], coordinates[:, range(len(best)), best].T
        return found, np.maximum(weights, 0)


class Shares(NamedTuple):
    """What each owned node takes of the sides on whose rim it lies.

    Attributes:
        volumes: Its share of the volumes of the nodes within those sides.
        by_edges: The same, with each side's weighted by the number of edges across it.
    """

    volumes: Floats
    by_edges: Floats


def _bends(x: Floats, facets: Indices) -> tuple[Indices, Indices, Floats]:
    """The pairs of facets that meet, and how far they are from flat, or infinity at a corner."""
    d = facets.shape[1]
    ridges = np.sort([np.delete(facets, k, axis=1) for k in range(d)], axis=2).reshape(-1, d - 1)
    order = np.lexsort(ridges.T)
    repeats = np.pad((ridges[order[1:]] == ridges[order[:-1]]).all(axis=1), 1)
    # Where parts of the domain touch, more than two facets meet, and no side goes on.
    shared = np.flatnonzero(repeats[1:-1] & ~repeats[:-2] & ~repeats[2:])
    (k, first), (j, second) = (np.divmod(order[shared + i], len(facets)) for i in (0, 1))
    origin = x[ridges[order[shared], 0]]
    along = x[ridges[order[shared], 1:]] - origin[:, None]
    apexes = (x[facets[first, k]] - origin)[:, None], (x[facets[second, j]] - origin)[:, None]
    edges = np.concatenate([along, *apexes], axis=1)
    lengths = np.linalg.norm(edges, axis=2)
    distances = np.abs(np.linalg.det(edges)) * lengths.min(axis=1) / lengths.prod(axis=1)
    # At the tip of a slit two facets lie in one plane too, but on the same side.
    one, other = (np.concatenate([along, apex], axis=1) for apex in apexes)
    is_slight = (np.linalg.det(one @ other.mT) < 0) & (
        distances < _OF_AN_EDGE * lengths.min(axis=1)
    )
    return first, second, np.where(is_slight, distances, np.inf)


def _flat_parts(x: Floats, facets: Indices, size: float, rounding: float) -> list[Indices]:
    """The facets of each flat part that has a node within it, for coordinates of this size.

    A part that is nearly flat at each node may be a finely meshed curve. But that strays from a
    plane by far more than it bends at any node, and is then split by a finer tolerance.
    """
    first, second, bends = _bends(x, facets)
    parts, pending = [], np.ones(len(facets), bool)
    for tolerance in (*np.maximum(np.multiply(_ROUGHNESS, size), rounding), rounding):
        joined = (bends <= tolerance) & pending[first]
        if not joined.any():
            break
        labels = components(first[joined], second[joined], len(facets))
        counts, roughest = np.bincount(labels), np.full(len(facets), rounding)
        np.maximum.at(roughest, labels[first[joined]], bends[joined])
        order, ends = np.argsort(labels), np.cumsum(counts)
        for label in np.flatnonzero(counts >= facets.shape[1]):
            part = order[ends[label] - counts[label] : ends[label]]
            points = x[facets[part].ravel()]
            points -= points.mean(axis=0)
            normal = np.linalg.eigh(points.T @ points).eigenvectors[:, 0]
            if np.abs(points @ normal).max() <= 2 * roughest[label]:
                parts.append(part)
                pending[part] = False
    return parts


class FlatSides:
    """The flat parts of the boundary on which this rank owns a node. All collective.

    Every rank holds the whole boundary to find them.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, own, d = nodes, nodes.facets.nodes, nodes.dimension
        parts = nodes.comm.allgather((nodes.global_index[own], nodes.points[own]))
        numbers, x = map(np.concatenate, zip(*parts, strict=True))
        self._numbers, first, facets, valence = np.unique(
            numbers, return_index=True, return_inverse=True, return_counts=True
        )
        x, facets = x.reshape(-1, d)[first], facets.reshape(-1, d)
        local = self._numbers - nodes.first_owned
        is_owned = (local >= 0) & (local < nodes.num_owned)
        self._sides: list[Side] = []
        size = max(nodes.length, largest(nodes.comm, np.abs(nodes.x)))
        with shared_errors(nodes.comm):
            rounding = 8 * nodes.rounding_error(x).max()
            for part in _flat_parts(x, facets, size, rounding):
                some, cells, counts = np.unique(
                    facets[part], return_inverse=True, return_counts=True
                )
                y = np.linalg.svd(x[some] - x[some].mean(axis=0), full_matrices=False).U
                y = np.ascontiguousarray(y[:, :-1])
                if len(places := np.flatnonzero(is_owned[some])):
                    on_rim, owned = counts < valence[some], local[some[places]]
                    sight = None if d == 2 else _rim_as_walls(y, cells.reshape(-1, d), on_rim)
                    self._sides.append(Side(self._numbers[some], y, on_rim, places, owned, sight))

    def __iter__(self) -> Iterator[Side]:
        return iter(self._sides)

    def along(self, values: Floats) -> list[Floats]:
        """The values on each side, from those at the owned nodes."""
        # The ranks own consecutive ranges of numbers.
        everywhere = np.concatenate(self._nodes.comm.allgather(values[self._nodes.boundary]))
        return [everywhere[self._numbers.searchsorted(side.numbers)] for side in self]

    def envelope(self, g: Floats) -> Floats:
        """Lower `g`, at the owned nodes, to its convex envelope on each side."""
        convex, on_sides = g.copy(), self.along(g)
        with shared_errors(self._nodes.comm):
            for side, values in zip(self, on_sides, strict=True):
                if not _is_plainly_convex(side.y, values):
                    corners, weights = side.lowest_simplices(values, side.places)
                    lowest = np.einsum("nk,nk->n", weights, values[corners])
                    convex[side.owned] = np.minimum(convex[side.owned], lowest)
        return convex

    def shares(self, volumes: Floats) -> Shares:
        """Share out the volumes of the nodes within each side among those on its rim."""
        shares = Shares(np.zeros(len(volumes)), np.zeros(len(volumes)))
        for side, along in zip(self, self.along(volumes), strict=True):
            rim = side.owned[side.on_rim[side.places]]
            share = along[~side.on_rim].sum() / side.on_rim.sum()
            shares.volumes[rim] += share
            shares.by_edges[rim] += share * (len(along) - 1) ** (1 / side.y.shape[1])
        return shares


def _rim_as_walls(y: Floats, triangles: Indices, on_rim: Mask) -> Sight | None:
    """What a face's nodes can see of each other, or None if it is convex."""
    area = np.abs(np.linalg.det(y[triangles[:, 1:]] - y[triangles[:, :1]])).sum() / 2
    if area > (1 - _CONVEX) * ConvexHull(y).volume:
        return None
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]]).reshape(-1, 2)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    return Sight(
        Walls.of(y[edges[counts == 1]]), moved_inwards(y, on_rim, to_centres(y, triangles))
    )


def _is_plainly_convex(y: Floats, values: Floats) -> bool:
    """Whether the values are constant, or convex along a line. That spares their hull."""
    if y.shape[1] > 1:
        return bool(np.ptp(values) == 0)
    order = np.argsort(y[:, 0])
    steps, rounding = np.diff(y[order, 0]), 16 * EPS * np.abs(values).max()
    return bool(np.all(np.diff(np.diff(values[order]) / steps) >= -rounding / steps.min()))
