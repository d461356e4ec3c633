"""Measure how far an iterate is from the solution, without relying on what PETSc reports.

The measure is the size of the Newton step from the iterate. A step counts as a Newton step only if
it satisfies the system's linearization, whichever solver has computed it.
"""

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._base.arrays import EPS, Floats
from .._base.parallel import anywhere, largest, reduced, value_range
from .linear import PrivateSolver
from .system import Linear

# A Newton step leaves at most this fraction of the linear system's residual.
LINEAR_RESIDUAL = 3e-2
# No stopping test ends a solve while a Newton step exceeds this fraction of the solution's range.
LOOSEST = 1e-2
# The unknown has a range of about 1. A range beyond this is due to huge boundary values.
_ORDINARY_RANGE = 4.0
# Behind a gap v may be flat, and its range mere rounding error.
_LEAST_RANGE = 1e-3
# The relative error that rounding may leave in a step or a residual.
_ROUNDING = 100 * EPS


def is_rounding_error(comm: MPI.Comm, residual: Floats, v: Floats) -> bool:
    """Whether a residual at v is mere rounding error. NaN is not. Collective."""
    bound = _ROUNDING * np.maximum(np.abs(v), 1)
    return not anywhere(comm, not np.all(np.abs(residual) <= bound))


class Tolerance:
    """How far each owned node of the iterate v may be from the solution. All collective.

    It is a `fraction` of v's range, but at least `resolution`. Huge values of v are left out of
    the range: they loosen the tolerance only at their own nodes.
    """

    def __init__(self, comm: MPI.Comm, v: Floats, fraction: float, resolution: float) -> None:
        size = float(np.clip(value_range(comm, v) or 1.0, _LEAST_RANGE, _ORDINARY_RANGE))
        self._comm = comm
        self._factors = np.maximum(np.abs(v) / size, 1)
        self._least = max(np.clip(fraction, _ROUNDING, LOOSEST) * size, resolution)

    def ratio(self, step: Floats) -> float:
        """The largest ratio of a step to the tolerance, over all nodes."""
        return largest(self._comm, np.abs(step) / self._factors) / self._least

    def _row_weights(self, linear: Linear) -> Floats:
        """Factors that scale all rows alike, so that a norm of the residual overlooks none."""
        diagonal = np.abs(linear.matrix.diagonal(linear.patch.owned.start))
        return 1 / (np.where(diagonal > 0, diagonal, 1) * self._factors)

    def is_newton_step(self, linear: Linear, step: Floats) -> bool:
        """Whether the origin minus `step` solves the linear system."""
        weights = self._row_weights(linear)
        before = weights * linear.at_origin
        after = before - weights * (linear.matrix @ linear.patch.gather(step))
        squares = reduced(self._comm, [after @ after, before @ before])
        return bool(squares[0] <= LINEAR_RESIDUAL**2 * squares[1] < np.inf)

    def newton_step(self, linear: Linear, max_iterations: int, rtol: float | None = None) -> Floats:
        """Try to solve the linear system, with a solver that no option reaches."""
        weights = self._row_weights(linear)
        rows = csr_array(diags_array(weights) @ linear.matrix)
        solver = PrivateSolver(self._comm, linear.patch, linear.aggregates)
        rtol = rtol or LINEAR_RESIDUAL / 10
        return solver.solve(rows, weights * linear.at_origin, rtol, max_iterations)
