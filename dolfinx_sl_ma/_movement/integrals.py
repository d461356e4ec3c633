"""Integrate the monitor over simplices and their facets, each as finely as it needs.

A rule of level k has the points that divide the edges into 2ᵏ parts. Those on the facets give the
monitor's flux, which is the derivative of its integral by the corners.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import basix
import numpy as np

from .._base.arrays import Floats, Indices
from .._base.parallel import largest
from .._data.positive import PositiveField
from .local_mesh import LocalMesh
from .parameters import QUADRATURE_TOLERANCE

_FINEST_LEVEL = {2: 5, 3: 4}
_POINTS_PER_BATCH = 2**16
# A search for features takes at least so many points, however few the cells.
_SEARCH_POINTS = 30_000
# Above the first level the points move inwards by this fraction, off any jump at a facet.
_INSET = 1e-6


def _lattice(corners: int, parts: int) -> Indices:
    """The barycentric coordinates, times `parts`, in an order in which neighbours are close."""
    rows = np.array([p for p in product(range(parts + 1), repeat=corners - 1) if sum(p) <= parts])
    return np.column_stack([parts - rows.sum(axis=1), rows])


def _weights(lattice: Indices, factor: int | None = None) -> Floats:
    """The rule for the mean over a simplex, of a function or of it times a barycentric coordinate.

    It is the trapezoidal rule, changed as little as makes it exact up to degree 2 or 4.
    """
    corners, parts = lattice.shape[1], lattice[0].sum()
    cell = {2: basix.CellType.interval, 3: basix.CellType.triangle, 4: basix.CellType.tetrahedron}
    degree, kind = min(parts, 4), basix.PolynomialType.legendre
    points, exact = basix.make_quadrature(cell[corners], degree + 1)
    exact, weights = exact / exact.sum(), 0.5 ** (lattice == 0).sum(axis=1)
    weights /= weights.sum()
    if factor is not None:
        exact = exact * np.column_stack([1 - points.sum(axis=1), points])[:, factor]
        weights = weights * lattice[:, factor] / parts
    at_points, at_lattice = (
        basix.tabulate_polynomials(kind, cell[corners], degree, np.ascontiguousarray(x))
        for x in (points, lattice[:, 1:] / parts)
    )
    return weights + np.linalg.lstsq(at_lattice, at_points @ exact - at_lattice @ weights)[0]


class _Rule(NamedTuple):
    """A quadrature rule on a simplex.

    Attributes:
        points: Their barycentric coordinates.
        weights: A column for the `Integrals.means`, and one for each of the `fluxes`.
        ends: For each point, the two of the level below whose midpoint it is.
    """

    points: Floats
    weights: Floats
    ends: Indices


@cache
def _rule(d: int, level: int) -> _Rule:
    lattice, shape = _lattice(d + 1, 2**level), (2**level + 1,) * (d + 1)
    fluxes = np.zeros((len(lattice), d + 1, d + 1))
    for facet in range(d + 1):
        on_it, others = lattice[:, facet] == 0, np.delete(np.arange(d + 1), facet)
        for place, corner in enumerate(others):
            fluxes[on_it, corner, facet] = _weights(lattice[on_it][:, others], place)
    odd = lattice % 2
    half_edge = odd * (-1) ** np.cumsum(odd, axis=1)
    keys, *wanted = (
        np.ravel_multi_index(p.T, shape)
        for p in (lattice, lattice + half_edge, lattice - half_edge)
    )
    order = np.argsort(keys)
    ends = order[np.searchsorted(keys, wanted, sorter=order)]
    points = lattice / 2**level + _INSET * (1 / (d + 1) - lattice / 2**level)
    return _Rule(
        points, np.column_stack([_weights(lattice), fluxes.reshape(len(lattice), -1)]), ends
    )


class Integrals(NamedTuple):
    """What is known of the monitor on each simplex.

    Attributes:
        means: Its mean over the simplex.
        fluxes: By corner and facet, the mean over the facet of the monitor times the corner's
            barycentric coordinate. Facet i is opposite corner i.
        levels: The level of the rule that was needed.
        peak: The largest value on this rank.
    """

    means: Floats
    fluxes: Floats
    levels: Indices
    peak: float


class Quadrature:
    """Adaptive quadrature on the simplices of a mesh. All methods are collective."""

    def __init__(self, local: LocalMesh) -> None:
        self._local, d = local, local.dimension
        # The first level's points are the nodes and the edges' midpoints, which simplices share.
        pairs = [np.repeat(np.arange(d + 1), point) for point in _lattice(d + 1, 2)]
        ends, count = np.sort(local.simplices[:, pairs], axis=2), len(local.ghosts.global_index)
        keys, points = np.unique(
            ends[..., 0].astype(np.int64) * count + ends[..., 1], return_inverse=True
        )
        self._ends, self._points = np.divmod(keys, count), points.reshape(-1, len(pairs))

    def search_levels(self) -> Indices:
        """Levels for a monitor of which nothing is known, so that thin features are found."""
        local, level = self._local, 1
        count, d = local.num_cells * len(local.corners), local.dimension
        while level < _FINEST_LEVEL[d] and count * len(_rule(d, level).points) < _SEARCH_POINTS:
            level += 1
        return np.full(len(local.simplices), level)

    def levels_near(self, levels: Indices) -> Indices:
        """Levels for nearby positions: a feature that one simplex has seen may move to the next."""
        local = self._local
        at_nodes, fine = np.full(len(local.ghosts.global_index), 2), levels > 2
        np.maximum.at(at_nodes, local.simplices[fine], levels[fine, None])
        return np.asarray(
            local.ghosts.combined(at_nodes, np.maximum)[local.simplices.T].max(axis=0) - 1
        )

    def integrate(self, monitor: PositiveField, positions: Floats, least: Indices) -> Integrals:
        """Integrate with the nodes at these positions, from the `least` levels upwards."""
        local, d, levels = self._local, self._local.dimension, least.copy()
        means, peaks = np.empty((len(levels), 1 + (d + 1) ** 2)), []

        def apply(level: int, simplices: Indices, values: Floats) -> None:
            rule = _rule(d, level)
            means[simplices] = found = values @ rule.weights
            peaks.append(values.max(initial=0))
            if level < _FINEST_LEVEL[d]:
                missed = np.abs(2 * values - values[:, rule.ends[0]] - values[:, rule.ends[1]])
                bound = 2 * QUADRATURE_TOLERANCE * len(rule.points) * found[:, 0]
                levels[simplices] += missed.sum(axis=1) > bound

        values = monitor.at((positions[self._ends[0]] + positions[self._ends[1]]) / 2)
        chosen = np.flatnonzero(levels == 1)
        apply(1, chosen, values[self._points[chosen]])
        for level in range(2, _FINEST_LEVEL[d] + 1):
            chosen, rule = np.flatnonzero(levels == level), _rule(d, level)
            count = int(largest(local.comm, 1.0 * len(chosen) * len(rule.points)))
            for some in np.array_split(chosen, -(-count // _POINTS_PER_BATCH)) if count else ():
                points = rule.points @ positions[local.simplices[some]]
                apply(level, some, monitor.at(points.reshape(-1, d)).reshape(points.shape[:2]))
        return Integrals(means[:, 0], means[:, 1:].reshape(-1, d + 1, d + 1), levels, max(peaks))
