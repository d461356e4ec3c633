"""Estimate the error between the nodes, from the recovered slopes at the ends of each edge."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.parallel import reduced
from .._equations.recovery import Recovery
from .._mesh.nodes import Nodes

# The interpolation error over that of a quadratic. A kink has the largest, since the recovered
# slopes smear it. The least is a margin, chosen on random problems.
_LEAST_FACTOR, _KINK_FACTOR = 1.25, 4.0


class _Edges(NamedTuple):
    """Values by edge and owned cell.

    Attributes:
        quadratic_errors: The interpolation error of a quadratic with the slopes at the two ends.
        sizes: Their size, as far as the slopes inside tell. Those at boundary nodes are
            extrapolated, and so are far too small where they should be infinite.
        squares: The squared length.
        on_boundary: Whether both ends are.
    """

    quadratic_errors: Floats
    sizes: Floats
    squares: Floats
    on_boundary: Mask


def _edges(nodes: Nodes, recovery: Recovery, u: Floats) -> _Edges:
    """Measure u, given at the owned nodes, along the edges. Collective."""
    gradient = nodes.with_ghosts(recovery.gradient(u))
    values, on_boundary, rows = nodes.with_ghosts(u), nodes.with_ghosts(nodes.boundary), []
    for tails, heads in combinations(nodes.dofs.T, 2):
        edges = nodes.points.take(heads, axis=0) - nodes.points.take(tails, axis=0)
        first, last = (np.einsum("ea,ea->e", gradient.take(i, 0), edges) for i in (tails, heads))
        quadratic_errors, side = (last - first) / 8, on_boundary[heads] - on_boundary[tails]
        from_inside = side * (values[heads] - values[tails] - np.where(side > 0, first, last)) / 4
        squares, both = np.einsum("ea,ea->e", edges, edges), on_boundary[heads] * on_boundary[tails]
        rows.append(
            (quadratic_errors, np.maximum(np.abs(quadratic_errors), from_inside), squares, both > 0)
        )
    return _Edges(*map(np.array, zip(*rows, strict=True)))


def interpolation_errors(
    nodes: Nodes, recovery: Recovery, u: Floats, f: Floats
) -> tuple[Floats, Floats]:
    """The interpolation error of a quadratic with u's slopes, and that of u. Collective.

    Both are by owned cell and edge, and u and f are at the owned nodes. The second error is larger
    by a factor that grows with the change of curvature from node to node. It grows too where u is
    so flat that its lines cross much of the domain: their ends then lift u by their own errors.
    """
    d, (quadratic_errors, sizes, squares, on_boundary) = nodes.dimension, _edges(nodes, recovery, u)
    volume, areas = reduced(nodes.comm, nodes.cell_sizes.sum()), nodes.cell_sizes ** (2 / d)
    size, square, area = map(nodes.mean_over_cells, (sizes.mean(0), squares.mean(0), areas))
    with np.errstate(divide="ignore", invalid="ignore"):
        curvatures = nodes.with_ghosts(size / square)[nodes.dofs.T]
        by_change = (curvatures.max(axis=0) / curvatures.min(axis=0)) ** 2
        # In edges, a line is about as long as the root of the ratio of D²u's eigenvalues.
        lengths = np.where(nodes.boundary, 0, 4 * d * size / (area * f) * np.sqrt(area))
        fractions = nodes.with_ghosts(lengths / volume ** (1 / d))[nodes.dofs.T].max(axis=0)
    by_length = np.fmin(1 + (_KINK_FACTOR - 1) * fractions, _KINK_FACTOR)
    # A singular point of g lifts the node next to it, which hides half of the error.
    bends_along = 2 * (sizes * on_boundary).max(axis=0) > sizes.max(axis=0)
    by_change = np.fmin(by_change, _KINK_FACTOR * (1 + bends_along))
    return quadratic_errors.T, (
        sizes * np.maximum(np.maximum(by_change, by_length), _LEAST_FACTOR)
    ).T
