"""The *star* of a node: its neighbours in the mesh, in coordinates in which they lie all around."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask, distinct
from .._mesh.halo import Patch
from .._mesh.metric import determinants
from .._mesh.topology import components
from .sinking import Arms, measured

# A node whose neighbours bound its slopes only beyond this lies on their hull, for all purposes.
_FLAT = 1e6
# The search for the least volume stops after so many steps, mostly within a few per cent of it.
_STEPS = 4


class Stars(NamedTuple):
    """The neighbours of some nodes, listed node by node.

    Attributes:
        owners: For each neighbour, the place of its node among those.
        numbers: Its global number.
        offsets: The vector to it, in the mesh's coordinates.
        to_local: For each node, the matrix from those coordinates to the ones of its `Arms`.
        radii: As for `Arms`. It is infinite for a node that its neighbours do not surround.
        is_pinched: Whether its cells fall into parts that share no facet.
    """

    owners: Indices
    numbers: Indices
    offsets: Floats
    to_local: Floats
    radii: Floats
    is_pinched: Mask

    @staticmethod
    def of(patch: Patch, chosen: Indices) -> "Stars":
        """The stars of these owned nodes."""
        centres, size, d = chosen + patch.owned.start, len(patch.points), patch.points.shape[1]
        shape = size, len(patch.cells)
        cells_at = csr_array((np.ones(len(patch.star), bool), patch.star, patch.offsets), shape)
        around = cells_at[centres].tocoo()
        corners = patch.cells[around.col]
        across = corners[corners != centres[around.row, None]].reshape(-1, d)
        keys = around.row[:, None].astype(np.int64) * size + across
        pairs = distinct(keys)
        owners, others = np.divmod(pairs, size)

        links = pairs.searchsorted(keys)
        parts = components(np.repeat(links[:, 0], d - 1), links[:, 1:].ravel(), len(pairs))
        starts = owners.searchsorted(np.arange(len(chosen)))
        is_pinched = np.minimum.reduceat(parts, starts) < np.maximum.reduceat(parts, starts)

        offsets = patch.points[others] - patch.points[centres[owners]]
        moments = np.add.reduceat(offsets[:, :, None] * offsets[:, None], starts)
        to_local = np.linalg.inv(np.linalg.cholesky(moments))
        radii = np.full(len(chosen), _FLAT)
        stars = Stars(owners, patch.global_index[others], offsets, to_local, radii, is_pinched)
        arms = stars.arms()
        coordinates = np.abs(measured(arms, arms.lengths).vertices).T.max(axis=0)
        radii = np.fmax.reduceat(coordinates, (d - 1) * starts)
        return stars._replace(radii=np.where(radii < _FLAT / 2, radii, np.inf))

    def only(self, kept: Mask) -> "Stars":
        """Those of the marked nodes."""
        entries = kept[self.owners]
        owners = (np.cumsum(kept) - 1)[self.owners[entries]]
        of_nodes = self.to_local[kept], self.radii[kept], self.is_pinched[kept]
        return Stars(owners, self.numbers[entries], self.offsets[entries], *of_nodes)

    def arms(self) -> Arms:
        """The offsets in local coordinates."""
        vectors = np.einsum("nij,nj->ni", self.to_local[self.owners], self.offsets)
        starts = self.owners.searchsorted(np.arange(len(self.radii) + 1))
        return Arms(starts, vectors, np.sqrt(np.einsum("ni,ni->n", vectors, vectors)), self.radii)

    def unit_volumes(self) -> Floats:
        """The volume of the unit cube of each node's local coordinates."""
        return 1 / determinants(self.to_local)

    def least_volumes(self) -> Floats:
        """About the least volume of each node's subgradient, over all quadratics with det = 1.

        For given weights w it is least for the Hessian (Σ w·arm·armᵀ)⁻¹, which has new weights.
        """
        arms, d = self.arms(), self.offsets.shape[1]
        if not len(self.radii):
            return np.zeros(0)
        products = arms.vectors[:, :, None] * arms.vectors[:, None]
        hessians = np.broadcast_to(np.eye(d), self.to_local.shape)
        for _ in range(_STEPS):
            polytopes = measured(arms, np.einsum("nij,nij->n", hessians[self.owners], products) / 2)
            moments = np.add.reduceat(polytopes.weights[:, None, None] * products, arms.starts[:-1])
            hessians = np.linalg.inv(moments) * determinants(moments)[:, None, None] ** (1 / d)
        return polytopes.volumes * self.unit_volumes()
