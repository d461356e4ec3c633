"""Choose the nodes at which f changes too fast for any line, so that they need subgradient rows.

A line takes f to be the same all along. Where it is not, the node stands for too much or too little
mass, and that tilts the solution all the way to the boundary. The error is about

    (the sag of the node's lines) · (its distance from where g is attained) / ℓ,

where ℓ = √(f/|f″|) is the length over which f changes. Beyond a gap there is no mass, so there f
counts as 0. A node's *excess* is that error over the one that the mesh allows. Lengths are measured
in coordinates y in which the domain is round.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from ..._base.arrays import Floats, Indices, Mask
from ..._base.jit import kernel
from ..._base.parallel import anywhere, largest, reduced
from ..._mesh.nodes import Nodes
from .line_arrays import LineArrays
from .operator import MomentOperator
from .parameters import FAINT, IDLE_SAG, OVERDUE, TOLERATED

# No point of a round domain is further than this from its boundary.
_DEEPEST = 2.5


@kernel
def _rates(
    lines: LineArrays, num_base: int, f: Floats, squares: Floats, has_peaks: bool
) -> tuple[Floats, Floats]:
    """For each row 1/ℓ and the length of its longest base line, from f and |y|² on the patch.

    f is NaN where g is attained. A line that ends there does not count, since f may have a pole on
    the boundary. But a peak beside it may have no other lines, so `has_peaks` leaves NaN out.
    """
    centres, _, vertices, weights, _ = lines
    rates, lengths = np.zeros(len(centres)), np.zeros(len(centres))
    for slot in range(num_base):
        for row in range(len(centres)):
            centre, change, square = centres[row], 0.0, 0.0
            for k in range(weights.shape[2]):
                weight = weights[slot, row, k]
                node = np.uint32(vertices[slot, row, k] if weight else centre)
                if not (has_peaks and math.isnan(f[node])):
                    change += weight * (f[node] - f[centre])
                square += weight * (squares[node] - squares[centre])
            rate = abs(change) / ((f[centre] + max(change, 0.0)) * square)
            if rate > rates[row]:
                rates[row] = rate
            lengths[row] = max(lengths[row], square)
    return np.sqrt(rates), np.sqrt(lengths)


@kernel
def _spread(cells: Indices, y: Floats, reach: Floats) -> bool:
    """Raise each node's reach to a neighbour's less their distance. Tell whether any has risen."""
    has_risen, n = False, cells.shape[1]
    for cell in range(len(cells)):
        for i in range(n):
            tail = cells[cell, i]
            for j in range(n if reach[tail] > 0 else 0):
                head, square = cells[cell, j], 0.0
                for axis in range(y.shape[1]):
                    square += (y[tail, axis] - y[head, axis]) ** 2
                left = reach[tail] - math.sqrt(square)
                if left > reach[head]:
                    reach[head], has_risen = left, True
    return has_risen


def _within_reach(nodes: Nodes, reach: Floats) -> Mask:
    """Mark the owned nodes to which a path leads from one, and is shorter than its reach."""
    y, local = nodes.points @ nodes.to_round, nodes.with_ghosts(reach)
    while anywhere(nodes.comm, _spread(nodes.cells, y, local)):
        local = nodes.max_over_ranks(local)
    return local[: nodes.num_owned] > 0


def _smoothed(nodes: Nodes, inside: Floats) -> Floats:
    """Means around the interior nodes. Scattered subgradient rows would bias the lines between."""
    in_cells = nodes.with_ghosts(nodes.padded(inside))[nodes.dofs.T].mean(axis=0)
    return nodes.mean_over_cells(in_cells)[nodes.interior]


def _excess(
    operator: MomentOperator, v: Floats, f: Floats, attained: Mask, has_peaks: bool
) -> tuple[Floats, Floats]:
    """Each owned node's excess if that is above 1, and the length of its base lines."""
    nodes, lines, comm = operator.nodes, operator.lines, operator.nodes.comm
    y, num_base = nodes.points[: nodes.num_owned] @ nodes.to_round, len(lines.layout.base)
    squares = lines.patch.gather(np.einsum("ni,ni->n", y, y))
    known_f = lines.patch.gather(np.where(attained, np.nan, f))
    rates, lengths = _rates(lines.arrays, num_base, known_f, squares, has_peaks)
    of_base, of_active = operator.sags(v)
    sags = _smoothed(nodes, np.maximum(of_active, IDLE_SAG * of_base))
    allowed = TOLERATED[nodes.dimension] * largest(comm, _smoothed(nodes, of_base))
    with np.errstate(invalid="ignore", divide="ignore"):
        # An f far below what the sags call for is as good as 0, however fast it changes.
        rates *= operator.f / (operator.f + FAINT * of_base)
        excess = np.nan_to_num(sags * rates / allowed, posinf=0)
    some = np.flatnonzero(excess * _DEEPEST > 1)
    distances = np.zeros(len(excess))
    if anywhere(comm, len(some)):
        boundary = KDTree(np.concatenate(comm.allgather(y[attained])))
        distances[some] = boundary.query(y[nodes.interior[some]])[0] + lengths[some]
    return nodes.padded(excess * distances), nodes.padded(lengths)


def rows_to_gather(
    operator: MomentOperator, v: Floats, f: Floats, has_gap: Mask, has_peaks: bool, present: Mask
) -> Mask | None:
    """Mark the owned nodes that need subgradient rows. None if the `present` ones will do.

    The operator was last evaluated for v and f. Collective.
    """
    nodes, comm = operator.nodes, operator.nodes.comm
    wanted, inside = np.zeros(nodes.num_owned, bool), f[nodes.interior]
    most = largest(comm, inside)
    f_changes = most > 0 and anywhere(comm, has_gap.any() or (inside < most).any())
    if f_changes:
        excess, lengths = _excess(operator, v, f, nodes.boundary & ~has_gap, has_peaks)
        if anywhere(comm, (excess > 1).any()):
            # Lines from further away reach such a node too. Their error falls with the square.
            reach = np.where(excess > 1, lengths * (1 + np.sqrt(excess)), 0)
            wanted = _within_reach(nodes, reach) & ~nodes.boundary & (f > 0)
        if anywhere(comm, (excess[~present] > OVERDUE).any()):
            return wanted
    num_wanted, num_present = reduced(comm, [wanted.sum(), present.sum()])
    return wanted if max(num_wanted, num_present) > OVERDUE * min(num_wanted, num_present) else None
