"""The Bellman equation with the Hessian of a polynomial fitted at each node. It is not monotone."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats
from .._base.parallel import shared_errors
from .._data.dependent import Coupling
from .._mesh import proximity
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._solver.preconditioner import coarse_space
from .._stencils.neighbourhoods import Neighbourhoods

_DEGREE = 4
# Three rings of a regular mesh. Two hold barely more nodes than the fit has coefficients.
_NEIGHBOURS = 24
_MAX_RINGS = 6
# Squared misfits count with distance⁻¹⁰, so the nearest nodes dominate, as stability needs.
_DECAY = 5


class FittedStencil:
    """The weights of the derivatives at each owned node. Construction is collective.

    Attributes:
        fitted: Marks the owned nodes that have a Hessian: interior, and with enough neighbours.
        weights: For ∂x, ∂y, ∂xx, ∂xy and ∂yy, in the pattern of `near`.
        column_order: Sorts each row of that pattern by column, as PETSc likes it.
        row_scale: A factor for each row that makes the diagonal of the Laplacian -2.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.patch = patch = Patch(nodes, nodes.ring_radius(_MAX_RINGS))
        with shared_errors(nodes.comm):
            centres = np.arange(patch.owned.start, patch.owned.stop)
            everywhere = np.ones(len(patch.points), bool)
            self.near = Neighbourhoods(patch, centres, everywhere, _NEIGHBOURS, _MAX_RINGS)
            self.weights, degrees = self.near.derivatives(_DEGREE, _DECAY)
            self.diagonal = self.near.starts[:-1]
            laplacian = self.weights[2, self.diagonal] + self.weights[4, self.diagonal]
            self.fitted = ~nodes.boundary & (degrees >= 2) & (laplacian != 0)
            self.row_scale = np.zeros(nodes.num_owned)
            self.row_scale[self.fitted] = 2 / np.abs(laplacian[self.fitted])
            positions = self.near.matrix(np.arange(len(self.near.found), dtype=float))
            self.column_order = positions.sorted_indices().data.astype(np.int32)

    @cached_property
    def rival_weights(self) -> Floats:
        """The weights of a fit that trusts all neighbours alike: of the same order, but wider."""
        return self.near.derivatives(_DEGREE, 0)[0]

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.patch.destroy()


class FittedScheme:
    """H(A, f) = 0 where there is a Hessian A, and v = `fixed` elsewhere. All collective."""

    def __init__(
        self, nodes: Nodes, stencil: FittedStencil, source: Floats | Coupling, fixed: Floats
    ) -> None:
        self.patch = stencil.patch
        self._comm, self._stencil = nodes.comm, stencil
        self._source, self._fixed = source, fixed
        members = np.flatnonzero(stencil.fitted & (callable(source) or source > 0))
        self.degenerate = len(members) < np.count_nonzero(stencil.fitted)
        members = members[proximity.spatial_order(nodes.points[members])]
        self.coarse = coarse_space(nodes, self.patch, members, nodes.spacing[members])

    def residual(self, v: Floats, poisson: bool) -> Floats:
        """The residual at v. This scheme starts from the monotone solution, never by Poisson."""
        return self._evaluate(v, self._stencil.weights)

    def defect(self, v: Floats) -> Floats:
        """How much the residual at v changes if the rival fit gives the derivatives."""
        return self._evaluate(v, self._stencil.rival_weights) - self.residual(v, False)

    def _evaluate(self, v: Floats, weights: Floats) -> Floats:
        on_patch = self.patch.gather(v)
        derivatives = [self._stencil.near.matrix(row) for row in weights]
        with np.errstate(all="ignore"):
            if callable(self._source):
                gradient = np.column_stack([D @ on_patch for D in derivatives[:2]])
                f, f_by_value, f_by_gradient = self._source(v, gradient)
            else:
                f = self._source
            xx, xy, yy = (D @ on_patch for D in derivatives[2:])
            r = np.sqrt((xx - yy) ** 2 + 4 * xy**2 + f**2)
            half_inverse = np.where(r > 0, 0.5 / r, 0)
            skew = (xx - yy) * half_inverse
            self._by_derivative = {2: skew - 0.5, 3: 4 * xy * half_inverse, 4: -skew - 0.5}
            self._by_value = np.zeros(len(v))
            if callable(self._source):
                self._by_derivative |= dict(enumerate(f * half_inverse * f_by_gradient.T))
                self._by_value = f * half_inverse * f_by_value
            H = (r - xx - yy) / 2
            return np.where(self._stencil.fitted, self._stencil.row_scale * H, v - self._fixed)

    def jacobian(self) -> csr_array:
        """The derivative of the last residual."""
        stencil = self._stencil
        with shared_errors(self._comm):
            values = np.zeros(len(stencil.near.found))
            for k, factor in self._by_derivative.items():
                values += (
                    np.repeat(stencil.row_scale * factor, stencil.near.counts + 1)
                    * stencil.weights[k]
                )
            values[stencil.diagonal] += np.where(
                stencil.fitted, stencil.row_scale * self._by_value, 1
            )
            matrix = stencil.near.matrix(values)
            order = stencil.column_order
            return csr_array((values[order], matrix.indices[order], matrix.indptr), matrix.shape)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self.coarse is not None:
            self.coarse.destroy()


class Defect:
    """A fitted scheme's Jacobian with its defect as the residual.

    One Newton step on it says how far the solution would move under the rival fit.
    """

    def __init__(self, scheme: FittedScheme) -> None:
        self.patch, self.coarse = scheme.patch, scheme.coarse
        self._scheme = scheme

    def residual(self, v: Floats, poisson: bool) -> Floats:
        """The defect at v. Collective."""
        return self._scheme.defect(v)

    def jacobian(self) -> csr_array:
        """The scheme's Jacobian there. Collective."""
        return self._scheme.jacobian()
