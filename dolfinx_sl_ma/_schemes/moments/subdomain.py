"""Adapt the lines on the small part of the mesh that has not yet settled.

Beside a corner, or where f vanishes at a point, a few hundred nodes may need many moves of their
lines after all others have settled. Each would cost a Newton step on the whole mesh. So that part
is solved for alone, with the other values held fixed, as in nonlinear elimination.
"""

import numpy as np
from scipy.ndimage import maximum_filter

from ..._base.arrays import Floats, Indices
from ..._base.parallel import largest, reduced
from ..._mesh.nodes import Nodes
from ..._solver.linear import PrivateSolver
from ..._solver.subsets import Subset
from ..._solver.system import Aggregates
from .operator import MomentOperator

# On a smaller mesh, a step costs about as much on a part as on the whole.
_MIN_NODES = 20_000
# The part is made of the boxes of a grid, which take no notice of the partition.
_BOXES_ACROSS = 32
# It has the boxes within `_NEAR` boxes of a residual above `_HIGH` times the largest.
_NEAR, _HIGH = 2, 0.2
# A part with more than this fraction of the nodes would save little.
_SMALL_PART = 0.2
# The next step on the whole mesh changes the part by about this fraction of the part's first step.
# So more accuracy would be in vain.
_ACCURACY = 1e-2
_MAX_STEPS, _MAX_ITERATIONS = 12, 100


def unsettled_rows(operator: MomentOperator) -> Indices | None:
    """The interior nodes around the largest residuals, or None unless they are few. Collective."""
    nodes, comm = operator.nodes, operator.nodes.comm
    if nodes.num_global < _MIN_NODES:
        return None
    size = np.abs(operator.enrichment.policy.value)
    boxes = np.zeros(len(size), np.int32)
    for axis, low, high in zip(nodes.points.T, nodes.low, nodes.high, strict=True):
        place = (axis[nodes.interior] - low) * (_BOXES_ACROSS / (high - low))
        boxes = _BOXES_ACROSS * boxes + np.minimum(place.astype(np.int32), _BOXES_ACROSS - 1)
    grid = (_BOXES_ACROSS,) * nodes.dimension
    counts = np.bincount(boxes[size > _HIGH * largest(comm, size)], minlength=np.prod(grid))
    marked = maximum_filter(reduced(comm, counts).reshape(grid) > 0, 2 * _NEAR + 1)
    rows = np.flatnonzero(marked.ravel()[boxes])
    return _if_few(nodes, rows)


def moved_rows(operator: MomentOperator) -> Indices | None:
    """The interior nodes whose lines have just moved, or None unless they are few. Collective."""
    return _if_few(operator.nodes, np.flatnonzero(operator.lines.changed))


def _if_few(nodes: Nodes, rows: Indices) -> Indices | None:
    return rows if 0 < reduced(nodes.comm, len(rows)) < _SMALL_PART * nodes.num_global else None


def adapt_on_subdomain(
    operator: MomentOperator, aggregates: Aggregates, v: Floats, rows: Indices, tolerance: float
) -> Floats:
    """Take Newton steps and move the lines in these rows alone. Return the new v. Collective.

    The operator was last evaluated at v. The loop ends with a step below the `tolerance`.
    """
    nodes, lines, enrichment, f = operator.nodes, operator.lines, operator.enrichment, operator.f
    comm, policy, v, patch = nodes.comm, enrichment.policy, v.copy(), None
    for _ in range(_MAX_STEPS):
        if patch is not lines.patch:
            patch = lines.patch
            part, on_patch = Subset(comm, patch, nodes.interior[rows]), patch.gather(v)
            solver = PrivateSolver(comm, part, part.aggregates(aggregates))
        operator.update_policy(on_patch, rows)
        block = part.block(lines.matrix(policy.slots, policy.theta, rows))
        step = solver.solve(block, policy.value[rows], _ACCURACY, _MAX_ITERATIONS)
        # A monotone block is far from singular, but its solver may still fail.
        if not (size := largest(comm, np.abs(step))) < 1:
            break
        v[part.chosen] -= step
        lines.changed[rows] = True
        tolerance = max(tolerance, _ACCURACY * size)
        if size < tolerance:
            break
        on_patch = patch.gather(v)
        operator.update_policy(on_patch, rows)
        enrichment.move(on_patch, f, rows)
    lines.changed[rows] = True
    return v
