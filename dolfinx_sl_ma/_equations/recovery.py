"""Polynomial-preserving recovery: nodal gradients from a quadratic fitted around each node."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats
from .._base.parallel import shared_errors
from .._mesh.halo import Patch
from .._mesh.metric import local_axes
from .._mesh.nodes import Nodes
from .fitting import Neighbourhoods

# Half as many again as a quadratic has coefficients, by dimension.
_NEIGHBOURS = {2: 8, 3: 14}
_MAX_RINGS = 3
# Misfits are multiplied by distance⁻ᵈᵉᶜᵃʸ, with the first decay that determines the quadratic. A
# milder one is needed where only far neighbours do so, as over a layer of thin cells.
_DECAYS = (3, 2, 1, 0)
# The weights stop growing at this fraction of the usual edge. Otherwise the other end of a very
# short edge would drown out all other neighbours, and its error would be divided by that length.
_PLATEAU = 0.25


class Recovery:
    """The map from nodal values to gradients at the owned nodes. Construction is collective."""

    def __init__(self, nodes: Nodes) -> None:
        to_local = local_axes(nodes)[1]
        self.patch = Patch(nodes, nodes.ring_radius(_MAX_RINGS))
        with shared_errors(nodes.comm):
            centres, wanted = np.arange(nodes.num_owned), _NEIGHBOURS[nodes.dimension]
            self.near = Neighbourhoods(self.patch, centres, to_local, wanted, _MAX_RINGS)
            weights, degrees = self.near.derivatives(2, _DECAYS, plateau=_PLATEAU)
            for _ in range(_MAX_RINGS - 1):
                # Beside a layer of thin cells, two rings are as good as one.
                if len(undetermined := np.flatnonzero(degrees < 2)):
                    self.near.add_ring(undetermined)
                    weights, degrees = self.near.derivatives(2, _DECAYS, plateau=_PLATEAU)
            self._weights = weights[: nodes.dimension].copy()

    def gradient(self, values: Floats) -> Floats:
        """The recovered gradient of values that are given at the owned nodes. Collective."""
        on_patch = self.patch.gather(values)
        return np.column_stack([self.near.matrix(row) @ on_patch for row in self._weights])

    def derivative(self, factors: Floats) -> csr_array:
        """The matrix from values on the patch to `factors[i]` · (the gradient at owned node i)."""
        return self.near.matrix(np.einsum("na,an->n", self.near.repeat(factors), self._weights))

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.patch.destroy()
