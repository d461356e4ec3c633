"""Errors and extremes of P1 functions. All functions are collective."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

Field = Callable[[Any], Any]


def num_dofs(u: fem.Function) -> int:
    """The number of nodes."""
    return int(u.function_space.dofmap.index_map.size_global)


def maximum(u: fem.Function, values: Any) -> float:
    """The largest of some values, over all ranks of u's mesh."""
    return float(u.function_space.mesh.comm.allreduce(np.max(values, initial=-np.inf), MPI.MAX))


def minimum(u: fem.Function) -> float:
    """The least value of u."""
    return -maximum(u, -u.x.array)


def max_error(
    u: fem.Function, exact: Field, where: Field | None = None, relative: bool = False
) -> float:
    """The largest error at the nodes that `where` selects, if `relative` over max |exact| there."""
    x = u.function_space.tabulate_dof_coordinates().T
    inside = np.full(x.shape[1], True) if where is None else where(x)
    reference = exact(x[:, inside])
    error = maximum(u, np.abs(u.x.array[inside] - reference))
    return error / maximum(u, np.abs(reference)) if relative else error
