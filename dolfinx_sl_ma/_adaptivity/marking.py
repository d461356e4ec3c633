"""Decide from an error estimate how fine the next mesh is to be, and where.

Each mesh costs a solve and an estimate. So the next one is not a little finer where the error is
largest, but as fine everywhere as a far smaller error needs. The *excess* of a cell or an edge is
the square of its length over the length that it may have.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._analysis.estimate import Estimate
from .._base.arrays import EPS, Floats
from .._base.parallel import largest, reduced, value_range
from .._mesh.nodes import Nodes

# From one mesh to the next, the nodes grow by about this factor at most.
_GROWTH = 8.0
# The last mesh aims at this fraction of the tolerance, since a near miss costs a whole solve.
_AIM = 0.7
# The nodal error may take up this fraction of the error that is aimed at.
_NODAL_PART = 0.7
# The worst cells aim at an error that is smaller by the first factor, while that adds no more than
# the second fraction to the nodes. They lie at singularities, where errors are hard to predict.
_MARGIN, _CHEAP = 4.0, 0.2
# An observed order is mixed with the order 2, as if that had been seen over so many halvings.
_PRIOR_HALVINGS = 0.25
# A convex function is Lipschitz inside, so its order is at least 1. On the boundary this one of a
# root is allowed for, and edges shrink to the second fraction at most.
_LEAST_ORDER, _LEAST_LENGTH = 0.5, 2.0**-10
# Beside a cusp, the boundary may be off by as much as changes u by this fraction of the tolerance.
_GEOMETRY_PART = 1 / 16
# At a singular point of g, the error aims at the tolerance over this.
_POINT_MARGIN = 16.0
_BISECTIONS = 10


class Ancestors(NamedTuple):
    """Of the last mesh's cell around each owned one: its size, and its largest quadratic error."""

    sizes: Floats
    quadratic_errors: Floats


class Marks(NamedTuple):
    """How far the owned cells are from what the next mesh needs.

    Attributes:
        excess: For each edge, the square of its length over the length that it may have.
        lengths: For each corner, the fraction of their length that the edges there may keep.
        least_shifts: Its new nodes are not snapped to the boundary by less than this.
    """

    excess: Floats
    lengths: Floats
    least_shifts: Floats

    def relaxed(self, factor: float) -> "Marks":
        """The marks for an error that is larger by this factor."""
        return self._replace(excess=self.excess / factor, lengths=self.lengths * factor)


def _at_corners(nodes: Nodes, values: Floats) -> Floats:
    """Values at the owned nodes, by corner and owned cell. Collective."""
    return nodes.with_ghosts(values)[nodes.dofs.T]


def growth(nodes: Nodes, excess: Floats) -> float:
    """By about which factor the mesh grows for this excess of its cells. Collective."""
    # Edges are halved, so a cell that is split ends up smaller than it need be.
    parts = np.where(excess > 1, 2 * excess ** (nodes.dimension / 2), 1)
    new, old = reduced(nodes.comm, [parts.sum(), len(parts)])
    return float(new / old)


def _least(low: float, high: float, holds: Callable[[float], bool]) -> float:
    """About the least number between two positive ones from which on a condition holds."""
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _orders(estimate: Estimate, ancestors: Ancestors | None) -> Floats:
    """The order at which the interpolation error at each owned node has fallen. Collective."""
    nodes, quadratic_errors = estimate.nodes, estimate.quadratic_errors.T.max(axis=0)
    if ancestors is None:
        return np.full(nodes.num_owned, 2.0)
    with np.errstate(all="ignore"):
        known = (quadratic_errors > 0) & (ancestors.quadratic_errors > 0)
        weights = np.where(known, quadratic_errors / largest(nodes.comm, quadratic_errors), 0) ** 2
        halvings = np.log2(ancestors.sizes / nodes.cell_sizes) / nodes.dimension + _PRIOR_HALVINGS
        gains = (
            np.where(known, np.log2(ancestors.quadratic_errors / quadratic_errors), 0)
            + 2 * _PRIOR_HALVINGS
        )
        orders = nodes.mean_over_cells(weights * gains) / nodes.mean_over_cells(weights * halvings)
    return np.maximum(np.fmin(orders, 2), _LEAST_ORDER)


def _with_margin(nodes: Nodes, excess: Floats) -> Floats:
    """Raise the largest of the cells' excesses further, as far as that is cheap. Collective."""

    def raised(least: float) -> Floats:
        return np.where(excess > least, _MARGIN * excess, excess)

    allowed, most = (1 + _CHEAP) * growth(nodes, excess), max(largest(nodes.comm, excess), 1)
    return raised(_least(1, most, lambda least: growth(nodes, raised(least)) <= allowed))


def _lengths(estimate: Estimate, orders: Floats, tolerance: float) -> Floats:
    """The `Marks.lengths` at the owned nodes, for singular points of g. Collective.

    Cells that shrink towards a point are cheap. So they aim far below the tolerance at once.
    """
    nodes, lengths = estimate.nodes, np.ones(estimate.nodes.num_owned)
    on_boundary = nodes.with_ghosts(nodes.boundary)[nodes.dofs]
    tails, heads = np.triu_indices(nodes.dimension + 1, 1)
    along = estimate.edges * on_boundary[:, tails] * on_boundary[:, heads]
    errors, along = (nodes.max_over_cells(e.T.max(axis=0)) for e in (estimate.edges, along))
    means = nodes.mean_over_cells(estimate.edges.T.max(axis=0)) * nodes.boundary
    is_highest = means >= nodes.max_over_cells(_at_corners(nodes, means).max(axis=0))
    is_singular = nodes.boundary & is_highest & (orders < 1.5) & (2 * along > errors)
    needed = np.maximum(errors * _POINT_MARGIN / tolerance, 1) ** (-1 / orders)
    lengths[is_singular] = np.maximum(needed, _LEAST_LENGTH)[is_singular]
    return lengths


def _least_shifts(estimate: Estimate, tolerance: float) -> Floats:
    """The `Marks.least_shifts`, which are 0 but where a gap ends or runs straight. Collective.

    Beside a cusp u rises to g in a layer that gets thinner without end, and that no mesh resolves.
    A last straight edge spreads the gap out instead.
    """
    nodes, is_concave = estimate.nodes, estimate.concave_gap
    beside = nodes.cells_at(estimate.gap > 0) & nodes.cells_at(nodes.boundary & ~is_concave)
    slope = value_range(nodes.comm, estimate.limit) / nodes.length
    return np.where(beside, _GEOMETRY_PART * tolerance / slope if slope else 0.0, 0.0)


def mark(estimate: Estimate, tolerance: float, ancestors: Ancestors | None) -> Marks:
    """The next step towards the tolerance. Collective.

    The nodal error shows far from where it is made, so it cannot tell where to refine. But it falls
    with the interpolation errors, which can.
    """
    nodes, d, comm = estimate.nodes, estimate.nodes.dimension, estimate.nodes.comm
    error, nodal = largest(comm, estimate.total()), largest(comm, estimate.nodal)
    remaining = max(_AIM * tolerance / error, EPS)
    reduction = remaining ** (1 / np.ceil(np.log(remaining) / np.log(_GROWTH ** (-2 / d))))
    goal, errors = reduction * error, estimate.edges.T.max(axis=0)

    ratios = errors / (reduction * largest(comm, errors) or np.inf)
    if nodal > _NODAL_PART * goal:  # Then it will not do to mend a few outliers.
        needed = min(nodal / (_NODAL_PART * goal), 1 / reduction) ** (d / 2)
        if growth(nodes, ratios) < needed:
            ratios = ratios * _least(1, _GROWTH**2, lambda c: growth(nodes, c * ratios) >= needed)
    elif 2 * reduction > 1:  # The nodal error may well stay as it is.
        ratios = errors / (goal - _at_corners(nodes, estimate.nodal).max(axis=0))

    orders = _orders(estimate, ancestors)
    inner = _at_corners(nodes, np.where(nodes.boundary, 2, np.maximum(orders, 1))).mean(axis=0)
    excess = _with_margin(nodes, ratios * np.clip(ratios, 1, 1 / reduction) ** (2 / inner - 1))
    shapes = estimate.edges / np.where(errors > 0, errors, 1)[:, None]
    lengths = _lengths(estimate, orders, tolerance)
    # An edge that may stay as it is must not count as too long by rounding.
    lengths = _at_corners(nodes, np.where(lengths < 1, lengths, 1.25)).T
    return Marks(shapes * excess[:, None], lengths, _least_shifts(estimate, tolerance))
