"""Test the settled lines where f = 0, and give the nodes chords if those lines are too high.

There the solution is its own convex envelope. But a bundle turns by what its own lines see, so it
may settle in a wrong direction, above all on stretched cells. And a line has arms of one length, so
it cannot end where an obstacle or a mass does. Neither gives any sign but a solution that is too
high. So a sample of the nodes is compared with the envelope.
"""

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import Floats, Indices, Mask
from ..._base.exchange import KnownEntries
from ..._base.parallel import anywhere, largest, reduced, shared_errors
from ..._equations.rows import Chords
from ..._mesh.envelope import lowest_simplices
from ..._mesh.nodes import Nodes
from ..._mesh.proximity import spatial_order
from ..._mesh.sight import Sight
from ..._mesh.site_tree import kd_order, site_tree, with_heights
from .operator import MomentOperator
from .parameters import ABOVE_ENVELOPE, SAMPLES, SETTLED

# The envelope is found to this fraction of the height that is allowed above it. With a coarser one
# the chords would depend on the partition.
_ACCURACY = 1e-6
# A chord ends within so many rings of where the solution starts to bend.
_RINGS = 4


def _sample(nodes: Nodes, marked: Mask) -> Mask:
    """One of the marked owned nodes in each box of a grid over them, whatever the partition."""
    comm, y = nodes.comm, nodes.points[: nodes.num_owned][marked] @ nodes.to_round
    across = round((SAMPLES * nodes.num_global**0.5) ** (1 / nodes.dimension))
    y -= reduced(comm, y.min(axis=0, initial=np.inf), MPI.MIN)
    within, index = np.modf(y * (0.999 * across / (largest(comm, y) or 1.0)))
    boxes = (index @ across ** np.arange(nodes.dimension)).astype(np.int64)
    # The nodes of a regular mesh would tie for the box's very centre.
    distances = np.linalg.norm(within - (0.5137, 0.4711, 0.5329)[: nodes.dimension], axis=1)
    least, sample = np.full(across**nodes.dimension, np.inf), marked.copy()
    np.minimum.at(least, boxes, distances)
    sample[marked] = distances == reduced(comm, least, MPI.MIN)[boxes]
    return sample


class _Envelope:
    """That of v at some nodes, the ends. Every rank holds them. Construction is collective."""

    def __init__(self, nodes: Nodes, v: Floats, is_end: Mask, tolerance: float) -> None:
        self._y, self._tolerance = nodes.points[: nodes.num_owned] @ nodes.to_round, tolerance
        walls, aims = Sight.within(nodes)
        own = nodes.global_index[: nodes.num_owned], v, self._y, aims
        parts = nodes.comm.allgather([array[is_end] for array in own])
        numbers, heights, sites, aims = map(np.concatenate, zip(*parts, strict=True))
        order = kd_order(sites)
        self.numbers, self._sight = numbers[order], Sight(walls, aims[order])
        self._tree = with_heights(site_tree(sites[order]), heights[order])

    def at(self, chosen: Indices) -> tuple[Floats, Indices, Floats]:
        """At these owned nodes: its height or NaN, and the ends and weights that give it."""
        ends, weights = lowest_simplices(self._tree, self._sight, self._y[chosen], self._tolerance)
        weights /= weights.sum(axis=1, keepdims=True)
        return np.einsum("nk,nk->n", weights, self._tree.heights[ends]), ends, weights


def better_chords(operator: MomentOperator, v: Floats, in_contact: Mask) -> Chords | None:
    """Chords for the owned nodes with f ≈ 0, or None if v is near its envelope there. Collective.

    The operator was last evaluated for v. `in_contact` marks the nodes on the obstacle.
    """
    nodes, comm = operator.nodes, operator.nodes.comm
    across = nodes.num_global ** (1 / nodes.dimension)
    sags = operator.sags(v)[0]
    sag = max(largest(comm, sags), SETTLED / across**2)
    # With so small an f, the lines that a node needs cross the domain.
    is_flat = nodes.padded(across * operator.f < np.maximum(sags, sag / across**2)) > 0
    if not anywhere(comm, is_flat.any()):
        return None
    allowed = ABOVE_ENVELOPE * sag
    near_free = is_free = is_flat & ~in_contact
    sample = _sample(nodes, is_free) | _sample(nodes, is_flat & in_contact)
    if anywhere(comm, (~is_free & ~nodes.boundary).any()):
        for _ in range(_RINGS):
            near_free = nodes.max_over_cells(nodes.cells_at(near_free)) > 0
    is_end = nodes.boundary | ((near_free | sample) & ~is_free)
    envelope = _Envelope(nodes, v, is_end, _ACCURACY * allowed)
    with shared_errors(comm):
        is_too_high = v[sample] - envelope.at(np.flatnonzero(sample))[0] > allowed
    if not anywhere(comm, is_too_high.any()):
        return None

    chosen = np.flatnonzero(is_flat)
    chosen = chosen[spatial_order(nodes.points[chosen] @ nodes.to_round)]
    with shared_errors(comm):
        heights, ends, weights = envelope.at(chosen)
    numbers = envelope.numbers[ends]
    is_own_end = ((numbers == nodes.global_index[chosen, None]) & (weights > 0)).any(axis=1)
    kept = (heights < v[chosen] + allowed) & ~is_own_end
    known = KnownEntries.of(comm, nodes.num_owned, np.unique(numbers[kept]))
    columns = known.global_index.searchsorted(numbers[kept])
    entries = weights[kept].ravel(), columns.ravel(), np.arange(0, columns.size + 1, ends.shape[1])
    return Chords(chosen[kept], csr_array(entries, (kept.sum(), len(known.global_index))), known)
