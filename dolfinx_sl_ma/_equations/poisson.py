"""The initial guess: the solution of Δv = f, which is the Bellman equation with B = I/d."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats
from .._solver.system import Linear
from .equation import Equation, Gradient

# The error of a looser solve spoils the first policy, which costs a Newton step.
POISSON_TOLERANCE = 1e-4


def poisson_system(
    equation: Equation, laplacian: tuple[csr_array, Floats], start: Floats, dimension: int
) -> Linear:
    """That system, with the equation's source frozen at `start`. Collective.

    Args:
        equation: It gives the source and the boundary rule.
        laplacian: The rows of −Δ in the form of an operator's derivative, and their scale factors.
        start: The first iterate.
        dimension: That of the mesh.
    """
    matrix, scales = laplacian
    # The first iterate jumps at the boundary, so its gradient means nothing.
    at_rest = Gradient(np.zeros((len(start), dimension)), lambda factors: 0 * matrix)
    f = equation.source.evaluate(start, lambda: at_rest)
    patch, on_patch = equation.patch, equation.patch.gather(start)
    residual = matrix @ on_patch + scales * f
    equation.boundary.complete_residual(residual, on_patch, patch)
    return Linear(equation, start, residual, equation.boundary.complete_jacobian(matrix, patch))
