"""The equation at nodes where no line is right: the volume of the subgradient is the node's mass.

That is Alexandrov's form of the equation, as in the method of Oliker and Prussner. It loses no
mass, however fast det changes. A node's subgradient is its Laguerre cell among all the nodes that
it can see, with the values of v as their heights.

A cell is clipped by the node's star, and by the nodes that bounded it last time. Any node that cuts
off one of its vertices is then added, until none does.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import EPS, Floats, Indices, Mask, distinct
from .._base.exchange import KnownEntries
from .._base.parallel import anywhere, reduced, shared_errors
from .._laguerre.sinking import sunk
from .._laguerre.stars import Stars
from .._mesh.halo import Patch
from .._mesh.legendre import LegendreTransform, Queries
from .._mesh.nodes import Nodes
from .._mesh.sight import Sight

# A cut is overlooked if it is below this fraction of the mean depth, which is 0 at the solution.
_SLIGHT = 0.2
# Cuts are sought up to this many times as far as the last cell's farthest neighbour. On a lattice
# the next lies at the sum of two arms. A wider search would chase the errors of an early iterate.
_RANGE = 2.5


class Sinking(NamedTuple):
    """How far each chosen node must sink, alone, for its subgradient to have its mass.

    Attributes:
        depths: Those distances.
        by_f: Their derivatives by the nodes' f.
        weights: Their negated derivatives by the other nodes' values. Each row adds up to 1.
        columns: The global numbers of those nodes.
    """

    depths: Floats
    by_f: Floats
    weights: csr_array
    columns: Indices


class _Neighbours(NamedTuple):
    """Nodes that may bound the cells: as for `Stars`, and whether each belongs to the star."""

    owners: Indices
    numbers: Indices
    offsets: Floats
    heights: Floats
    in_star: Mask

    def take(self, selection: Indices | Mask) -> "_Neighbours":
        return _Neighbours._make(array[selection] for array in self)


def _joined(parts: list[_Neighbours]) -> _Neighbours:
    return _Neighbours(*map(np.concatenate, zip(*parts, strict=True)))


class Subgradients:
    """The equations at some owned interior nodes. All methods are collective.

    Attributes:
        marked: Marks those nodes.
        chosen: Their indices.
    """

    def __init__(
        self, nodes: Nodes, marked: Mask, patch: Patch, last: "Subgradients | None" = None
    ) -> None:
        """What the `last` equations on this mesh have found is tried first."""
        self._nodes, self.marked = nodes, marked
        y = nodes.points[: nodes.num_owned] @ nodes.to_round  # It would be slow in a thin domain.
        self._search: LegendreTransform = (
            last._search if last else LegendreTransform(nodes.comm, y, Sight.within(nodes))
        )
        self.chosen: Indices = np.flatnonzero(marked)
        with shared_errors(nodes.comm):
            self._stars = stars = Stars.of(patch, self.chosen)
        count = len(stars.owners)
        parts = [_Neighbours(*stars[:3], np.zeros(count), np.ones(count, bool))]
        if last is not None:
            owners = last.chosen[last._neighbours.owners]
            renumbered = last._neighbours._replace(owners=self.chosen.searchsorted(owners))
            parts.append(renumbered.take(marked[owners] & ~renumbered.in_star))
        self._remember(_joined(parts))
        self._f: Floats | None = None
        self._v: Floats | None = None

    def _remember(self, neighbours: _Neighbours) -> None:
        nodes, self._neighbours = self._nodes, neighbours
        self._known = KnownEntries.of(nodes.comm, nodes.num_owned, distinct(neighbours.numbers))
        self._columns = self._known.global_index.searchsorted(neighbours.numbers)

    def sinking(self, v: Floats, f: Floats) -> Sinking:
        """For v and f at the owned nodes. Each depth is convex in v, as Howard's method needs."""
        nodes, d = self._nodes, self._nodes.dimension
        if f is not self._f:
            masses = nodes.dual_masses((f / d) ** d)[self.chosen]
            self._roots = (np.maximum(masses, 0) * self._stars.unit_volumes()) ** (1 / d)
            self._f, self._v = f, None
        if anywhere(nodes.comm, self._v is None or not np.array_equal(v, self._v)):
            self._v = None
            depths, by_root, weights = self._sink(v)
            by_f = by_root * self._roots / np.where(f > 0, f, np.inf)[self.chosen]
            self._sinking, self._v = Sinking(depths, by_f, weights, self._known.global_index), v
        return self._sinking

    def _sink(self, v: Floats) -> tuple[Floats, Floats, csr_array]:
        """The depths, their derivatives by the roots, and the weights of the known nodes."""
        nodes, own, owned = self._nodes, v[self.chosen], slice(self._nodes.num_owned)
        self._search.set_heights(
            v, np.column_stack([nodes.global_index[owned], v, nodes.points[owned]])
        )
        neighbours = self._neighbours._replace(heights=self._known.gather(v)[self._columns])
        depths, by_root, ranges = np.zeros((3, len(own)))
        lengths = np.linalg.norm(neighbours.offsets @ nodes.to_round, axis=1)
        np.maximum.at(ranges, neighbours.owners, _RANGE * lengths)
        pending, bounding, weights = np.arange(len(own)), [], []
        while anywhere(nodes.comm, len(pending)):
            neighbours = neighbours.take(np.argsort(neighbours.owners, kind="stable"))
            arms = self._stars._replace(owners=neighbours.owners, offsets=neighbours.offsets).arms()
            rises = neighbours.heights - own[neighbours.owners]
            found = sunk(arms, rises, self._roots, chosen=pending)
            depths[pending], by_root[pending] = found.depths[pending], found.by_root[pending]
            total, count = reduced(nodes.comm, [np.abs(depths).sum(), len(depths)])
            # A node that is too low must not find itself.
            heights = own - np.maximum(found.clipped_at, 0) - _SLIGHT * total / count
            cutters = self._cutters(neighbours, found.vertices, heights, ranges)
            pending = distinct(cutters.owners)
            is_pending = np.isin(neighbours.owners, pending, kind="table")
            is_final = ~is_pending & (neighbours.in_star | (found.weights > 0))
            bounding.append(neighbours.take(is_final))
            weights.append(found.weights[is_final])
            neighbours = _joined([neighbours.take(is_pending), cutters])
        self._remember(_joined(bounding))
        places = self._neighbours.owners, self._columns
        shape = len(own), len(self._known.global_index)
        return depths, by_root, csr_array((np.concatenate(weights), places), shape)

    def _cutters(
        self, neighbours: _Neighbours, vertices: Floats, heights: Floats, ranges: Floats
    ) -> _Neighbours:
        """For each of the cells' `vertices`, the node that cuts it off most, unless that is listed.

        The chosen nodes have these `heights`, and look as far as their `ranges`.
        """
        nodes, R = self._nodes, self._nodes.to_round
        places = np.flatnonzero(np.isfinite(vertices[:, 0]))
        owners = neighbours.owners[places // (nodes.dimension - 1)]
        slopes = np.einsum("nij,ni->nj", self._stars.to_local[owners], vertices[places])
        x, firsts = nodes.points[self.chosen[owners]], np.flatnonzero(np.diff(owners, prepend=-1))
        slopes, y = slopes @ np.linalg.inv(R).T, x @ R
        terms = np.einsum("ni,ni->n", np.abs(slopes), np.abs(y)) + np.abs(heights[owners])
        least = np.einsum("ni,ni->n", slopes, y) - heights[owners] + 16 * EPS * terms
        eyes = np.column_stack([y[firsts], ranges[owners[firsts]]])
        rows = self._search.above(Queries(np.append(firsts, len(owners)), slopes, least, eyes))[1]

        cut = np.flatnonzero(~np.isnan(rows[:, 0]))
        owners, numbers, rows = owners[cut], rows[cut, 0].astype(np.int64), rows[cut]
        cutters = _Neighbours(
            owners, numbers, rows[:, 2:] - x[cut], rows[:, 1], np.zeros(len(cut), bool)
        )
        keys, first = np.unique(owners * nodes.num_global + numbers, return_index=True)
        rivals = neighbours.take(np.isin(neighbours.owners, owners, kind="table"))
        is_listed = np.isin(
            keys, rivals.owners * nodes.num_global + rivals.numbers, assume_unique=True
        )
        return cutters.take(first[~is_listed])
