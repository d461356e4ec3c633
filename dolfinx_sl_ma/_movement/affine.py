"""Fit an affine map to values at points that are distributed over the ranks."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import largest, reduced


class AffineMap(NamedTuple):
    """The map x ↦ image + (x − centre) · matrix, and whether it fits its data to rounding."""

    centre: Floats
    image: Floats
    matrix: Floats
    is_exact: bool

    def __call__(self, x: Floats) -> Floats:
        """The images of the rows of x."""
        return self.image + (x - self.centre) @ self.matrix


def fit_affine(comm: MPI.Comm, x: Floats, y: Floats, eps: float) -> AffineMap:
    """The least-squares map from the rows of x to those of y, of precision `eps`. Collective."""
    centre = reduced(comm, x.sum(axis=0)) / reduced(comm, len(x))
    basis = np.column_stack([x - centre, np.ones(len(x))])
    fit, normal = np.zeros((basis.shape[1], y.shape[1])), reduced(comm, basis.T @ basis)
    for _ in range(2):  # The second pass mends the rounding of the first.
        fit += np.linalg.solve(normal, reduced(comm, basis.T @ (y - basis @ fit)))
    sizes = largest(comm, np.abs(y)) + np.abs(fit[:-1]).sum() * largest(comm, np.abs(x))
    is_exact = largest(comm, np.abs(y - basis @ fit)) <= 4 * eps * sizes
    return AffineMap(centre, fit[-1], fit[:-1], is_exact)
