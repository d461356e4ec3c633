"""How far the solution stays below its boundary data."""

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import shared_errors
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._stencils.neighbourhoods import Neighbourhoods

_MAX_RINGS = 10
# From the best fit to the last resort on coarse meshes and in narrow corners: how many layers of
# interior nodes to skip, how many nodes to use, and the degree.
_FITS = ((2, 25, 2), (1, 15, 2), (1, 6, 1), (0, 6, 1), (0, 1, 0))


def boundary_gap(nodes: Nodes, u: Floats) -> Floats:
    """U minus its limit from inside, at the owned nodes: 0 but on the boundary. Collective.

    Arms that end in a cell at the boundary see g, which pollutes the first layers of nodes. So the
    limit is extrapolated from the layers behind them.
    """
    most_layers = _FITS[0][0]
    reach = nodes.ring_radius(_MAX_RINGS + most_layers) * nodes.boundary
    patch = Patch(nodes, reach)
    values = patch.gather(u)
    layers = [patch.gather(nodes.boundary.astype(float)) > 0]
    patch.destroy()
    gap = np.zeros(nodes.num_owned)
    with shared_errors(nodes.comm):
        for _ in range(most_layers):
            layers.append(layers[-1].copy())
            layers[-1][patch.cells[layers[-2][patch.cells].any(axis=1)]] = True
        pending = np.flatnonzero(nodes.boundary)
        for skipped, wanted, degree in _FITS:
            centres = pending + patch.owned.start
            near = Neighbourhoods(patch, centres, ~layers[skipped], wanted, _MAX_RINGS)
            limit, degrees = near.extrapolate(values, degree)
            done = (near.counts >= wanted) & (degrees == degree)
            # A convex solution cannot end above its data.
            gap[pending[done]] = np.maximum(u[pending[done]] - limit[done], 0)
            pending = pending[~done]
    return gap
