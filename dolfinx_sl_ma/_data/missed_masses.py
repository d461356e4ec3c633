"""Look for peaks of det on a far finer lattice than a solve can afford on a coarse mesh."""

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import reduced, shared_errors
from .._mesh.nodes import Nodes
from .in_cells import sampler
from .nodal import NodalData
from .quadrature import subdivision

# Each point stands for at most this fraction of the domain.
_FINEST = 2.0**-15


def missed_masses(data: NodalData, nodes: Nodes, det: Floats) -> Floats:
    """By how much the mass in each owned cell exceeds all that its nodes have got. Collective.

    `data` is f or det, and `det` is what the owned nodes have got. The boundary's nodes have
    nothing, so their cells are left out.
    """
    d, missed = nodes.dimension, np.zeros(len(nodes.dofs))
    if data.is_linear:
        return missed
    fractions = nodes.cell_sizes / reduced(nodes.comm, nodes.cell_sizes.sum())
    splits = np.ceil(np.log2(fractions / _FINEST) / d) * ~nodes.cells_at(nodes.boundary)
    sample = sampler(data.name, data.data, nodes)
    with shared_errors(nodes.comm), np.errstate(all="ignore"):
        for count in np.unique(splits[splits > 0]):
            cells, hats = np.flatnonzero(splits == count), subdivision(d, int(count)).mean(axis=1)
            values = sample(cells, np.broadcast_to(hats, (len(cells), *hats.shape)))
            values = np.where(np.isfinite(values), np.maximum(values, 0), 0)
            means = (values if data.name == "det" else (values / d) ** d).mean(axis=1)
            missed[cells] = means * nodes.cell_sizes[cells]
    known = nodes.with_ghosts(det * nodes.lumped_mass)[nodes.dofs.T].sum(axis=0)
    return np.asarray(np.maximum(missed - known, 0))
