"""The gap that no boundary row finds: if det grows with |∇u|, u may be vertical at a convex side.

The limit from inside is then extrapolated by least-squares fits. docs/trust.md gives the reasons.
"""

import math

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import shared_errors
from .._equations.fitting import Neighbourhoods
from .._mesh.halo import Patch
from .._mesh.metric import local_axes
from .._mesh.nodes import Nodes

_MAX_RINGS = 10
# The boundary data lifts the first layers of interior nodes, so a fit skips up to so many.
_MOST_SKIPPED = 2
# A fit asks for this many nodes per coefficient, and makes do with half as many.
_SURPLUS = 4
_DECAY = 2  # Misfits are multiplied by distance⁻².
# Although it is lifted, the first layer shows at least this fraction of a true gap.
_LEFT_IN_FIRST_LAYER = 1 / 3


def vertical_gap(nodes: Nodes, u: Floats) -> Floats:
    """How far u jumps up to each owned node on the boundary. It is 0 inside. Collective."""
    to_local = local_axes(nodes)[1]
    patch = Patch(nodes, nodes.ring_radius(_MAX_RINGS + _MOST_SKIPPED) * nodes.boundary)
    try:
        gap = _extrapolated_gap(nodes, patch, to_local, u)
    finally:
        patch.destroy()
    # A jump stands out from the rises within the next cells. An error of extrapolation does not.
    corners = nodes.with_ghosts(np.where(nodes.boundary, np.nan, u))[nodes.dofs.T]
    rises = nodes.max_over_cells(np.nan_to_num(np.fmax.reduce(corners) - np.fmin.reduce(corners)))
    rises = nodes.max_over_neighbours(rises)
    return np.where(gap > rises, gap, 0)


def _first_known(first: Floats, *others: Floats) -> Floats:
    """Entry by entry, the first of these arrays that is not NaN."""
    return np.where(np.isnan(first), _first_known(*others), first) if others else first


def _extrapolated_gap(nodes: Nodes, patch: Patch, to_local: Floats, u: Floats) -> Floats:
    """The gap that fits of several degrees and distances all support. Collective."""
    centres, values = np.flatnonzero(nodes.boundary), patch.gather(u)
    # within[k] marks the patch's nodes that are at most k edges from the boundary.
    within = [patch.gather(nodes.boundary.astype(float)) > 0]
    for _ in range(_MOST_SKIPPED):
        within.append(within[-1].copy())
        within[-1][patch.cells[within[-2][patch.cells].any(axis=1)]] = True

    def jump(skipped: int, degree: int) -> Floats:
        """The jump up to u from a fit that skips some layers of nodes. NaN without such a fit."""
        wanted = _SURPLUS * math.comb(degree + nodes.dimension, degree)
        near = Neighbourhoods(patch, centres, to_local, wanted, _MAX_RINGS, ~within[skipped])
        limit, degrees = near.extrapolate(values, degree, _DECAY)
        determined = (degrees == degree) & (2 * near.counts >= wanted)
        return np.where(determined, u[centres] - limit, np.nan)

    gap = np.zeros(nodes.num_owned)
    with shared_errors(nodes.comm):
        size = _first_known(*(jump(skipped, degree=2) for skipped in (2, 1, 0)))
        planar, cubic = ([jump(skipped, degree) for skipped in (0, 1)] for degree in (1, 3))
        # A true gap looks alike to all fits. Where u is merely steep, a cubic sees a third of what
        # a plane does. Where u bends within the skipped layers, a nearer fit sees little.
        by_degree = _first_known(3 * cubic[1] - planar[1], 3 * cubic[0] - planar[0])
        evident = np.min([size, by_degree, cubic[0] / _LEFT_IN_FIRST_LAYER], axis=0)
        gap[centres] = np.fmax(evident, 0)
    return gap
