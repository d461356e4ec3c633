"""The boundary rule of the Dirichlet problem, and its sources: given, or dependent on v and ∇v."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Mask
from .._mesh.halo import Patch
from .._solver.system import Aggregates
from .equation import Gradient

# From v and ∇v at the owned nodes to f and its derivatives by both. Collective.
Formula = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
_SECANT_STEPS = 8


class Dirichlet:
    """The `BoundaryRule` v = `values`, at the owned nodes that `fixed` marks."""

    def __init__(self, fixed: Mask, values: Floats) -> None:
        self._nodes = np.flatnonzero(fixed)
        self._values = values[self._nodes]

    def prepare(self, f: Floats, is_given: bool, patch: Patch) -> None:
        """Nothing is needed."""

    def complete_residual(self, residual: Floats, by_f: Floats, v: Floats, patch: Patch) -> None:
        """Set the residual at the fixed nodes to v minus their values."""
        residual[self._nodes] = v[patch.owned][self._nodes] - self._values

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """Turn the 0 on each fixed node's diagonal into a 1."""
        matrix.data[matrix.indptr[self._nodes]] = 1
        return matrix

    def aggregates(self, of_operator: Aggregates) -> Aggregates:
        """The operator's aggregates as they are, since a fixed node needs no correction."""
        return of_operator


class GivenSource:
    """A `Source` with fixed values of f."""

    is_given, needs_damping = True, False

    def __init__(self, f: Floats) -> None:
        self._f = f
        self.positive: Mask = f > 0

    def evaluate(self, v: Floats, gradient: Callable[[], Gradient]) -> Floats:
        """The values of f, whatever v is."""
        return self._f

    def add_derivative(
        self, matrix: csr_array, by_f: Floats, residual: Floats, patch: Patch
    ) -> csr_array:
        """The matrix as it is, since f does not depend on v."""
        return matrix


class DependentSource:
    """The `Source` factor · f(x, v, ∇v). A scheme stays monotone if f grows with v alone."""

    is_given, needs_damping = False, False

    def __init__(
        self, formula: Formula, positive: Mask, factor: float | Floats, root: int = 1
    ) -> None:
        """If f is a `root` of a function that grows steeply with v, its secant is used."""
        self._formula, self.positive, self._factor, self._root = formula, positive, factor, root

    def evaluate(self, v: Floats, gradient: Callable[[], Gradient]) -> Floats:
        """The values of f for v and its gradient. Collective."""
        self._v, self._gradient = v, gradient()
        self._f, self._by_value, self._by_gradient = self._formula(v, self._gradient.values)
        return self._factor * self._f

    def add_derivative(
        self, matrix: csr_array, by_f: Floats, residual: Floats, patch: Patch
    ) -> csr_array:
        """The matrix plus `by_f` times the derivative of the last f by v."""
        by_f, rows = self._factor * by_f, np.arange(len(by_f))
        slopes = by_f * self._by_value * self._secant_over_tangent(by_f, residual)
        diagonal = (slopes, (rows, rows + patch.owned.start))
        through_gradient = self._gradient.derivative(by_f[:, None] * self._by_gradient)
        return matrix + through_gradient + csr_array(diagonal, matrix.shape)

    def tangent(self) -> Formula:
        """The linearization of the last f. It stays as it is when the user's data changes."""
        f, by_value, by_gradient = self._f, self._by_value, self._by_gradient
        origin, slopes = self._v, self._gradient.values

        def formula(v: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
            new = f + by_value * (v - origin) + np.sum(by_gradient * (gradient - slopes), axis=1)
            return np.maximum(new, 0), by_value * (new > 0), by_gradient * (new > 0)[:, None]

        return formula

    def _secant_over_tangent(self, by_f: Floats, residual: Floats) -> Floats:
        """A factor on ∂f/∂v, which gives the secant to where a node would sink alone.

        The tangent of a root overshoots its zero, beyond which f has no slope to lead back. The
        factor tends to 1 with the residual, so the convergence stays quadratic.
        """
        n, ratios = self._root, np.ones(len(residual))
        some = np.flatnonzero((self._by_value > 0) & (self._f > 0) & (residual > 0) & (n > 1))
        # A node that sinks by depth · (1 − zⁿ) has z times its f.
        depth, term = self._f[some] / (n * self._by_value[some]), (by_f * self._f)[some]
        z = np.ones(len(some))
        for _ in range(_SECANT_STEPS):
            left = residual[some] - depth * (1 - z**n) - term * (1 - z)
            z = np.maximum(z - left / (n * depth * z ** (n - 1) + term + np.finfo(float).tiny), 0)
        ratios[some] = n / sum(z**k for k in range(n))
        return ratios
