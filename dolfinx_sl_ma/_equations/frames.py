"""Feng and Jensen's monotone scheme as a nonlinear system."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats
from .._base.parallel import shared_errors
from .._mesh.nodes import Nodes
from .._solver.preconditioner import coarse_space
from .._stencils.fans import Stencil
from .._stencils.frames import Frames
from . import bellman


class MonotoneScheme:
    """H = 0 at interior nodes, in rows scaled by `Stencil.scales`, and v = g on the boundary.

    All methods are collective.
    """

    def __init__(self, nodes: Nodes, stencil: Stencil, f: Floats, g: Floats) -> None:
        """`f` and `g` are given at the owned nodes."""
        self.patch = stencil.patch
        self._comm, self._stencil = nodes.comm, stencil
        self._f, self._g = f, g
        self._frames = Frames(stencil)
        # Where f = 0 each row follows one line, and sums over groups of nodes do not help.
        elliptic = stencil.spatial_order[f[stencil.rows[stencil.spatial_order]] > 0]
        widths = stencil.widths[stencil.fans[0, elliptic]]
        self.coarse = coarse_space(nodes, self.patch, stencil.rows[elliptic], widths)

    def residual(self, v: Floats, poisson: bool) -> Floats:
        """The residual at v, or with `poisson` that of the linear equation for B = I/2."""
        return self._residual(self.patch.gather(v), poisson)

    def _residual(self, on_patch: Floats, poisson: bool) -> Floats:
        stencil, frames = self._stencil, self._frames
        with shared_errors(self._comm):
            if not poisson:
                f = np.zeros(len(on_patch))
                f[self.patch.owned] = self._f
                frames.choose(*stencil.policy(on_patch, f))
            H, self._by_slope, self._by_f = bellman.linearize(
                frames.slopes(on_patch), frames.lengths, self._f[stencil.rows], poisson
            )
            self._row_scale = stencil.scales[frames.fans]
            residual = on_patch[self.patch.owned] - self._g
            residual[stencil.rows] = self._row_scale * H
            return residual

    def jacobian(self) -> csr_array:
        """The generalized derivative of the last residual, an M-matrix."""
        with shared_errors(self._comm):
            return self._frames.matrix(self._row_scale[:, None] * self._by_slope, 1.0)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self.coarse is not None:
            self.coarse.destroy()
