"""Errors and extremes of P1 functions. All functions are collective."""

from collections.abc import Callable, Sequence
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


def input_labels(u: fem.Function) -> Any:
    """The index of each local node in the arrays that the mesh was made from. Not collective."""
    geometry, labels = u.function_space.mesh.geometry, np.empty(len(u.x.array), np.int64)
    dofmap = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    labels[u.function_space.dofmap.list] = geometry.input_global_indices[
        dofmap[:, : u.function_space.dofmap.list.shape[1]]
    ]
    return labels


def in_input_order(u: fem.Function) -> Any:
    """All values of a small u on every rank, in an order that no partition changes."""
    parts = u.function_space.mesh.comm.allgather((input_labels(u), u.x.array))
    labels, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return values[np.unique(labels, return_index=True)[1]]


def rate(solutions: Sequence[fem.Function], exact: Field) -> float:
    """The order of convergence in h: the slope of a least-squares line through the errors."""
    points = [(num_dofs(u), max_error(u, exact)) for u in solutions]
    return -solutions[0].function_space.mesh.topology.dim * np.polyfit(*np.log(points).T, 1)[0]


def _edges(u: fem.Function) -> tuple[Any, Any, Any]:
    """The nodes' positions, and the two ends of each cell's edges."""
    cells = u.function_space.dofmap.list
    tails, heads = np.triu_indices(cells.shape[1], 1)
    return (
        u.function_space.tabulate_dof_coordinates().T,
        cells[:, tails].ravel(),
        cells[:, heads].ravel(),
    )


def true_error(u: fem.Function, exact: Field) -> float:
    """The largest error at the nodes and at the edges' midpoints."""
    x, tails, heads = _edges(u)
    between = (u.x.array[tails] + u.x.array[heads]) / 2 - exact((x[:, tails] + x[:, heads]) / 2)
    return max(max_error(u, exact), maximum(u, np.abs(between)))


def interpolation_error(u: fem.Function, exact: Field) -> float:
    """The largest error of the P1 interpolant at the edges' midpoints: what u's mesh allows."""
    x, tails, heads = _edges(u)
    values = exact(x)
    sag = (values[tails] + values[heads]) / 2 - exact((x[:, tails] + x[:, heads]) / 2)
    return maximum(u, np.abs(sag))
