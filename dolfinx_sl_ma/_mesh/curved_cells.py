"""Evaluate functions in cells that are not affine: quadrilaterals, hexahedra and curved simplices.

DOLFINx inverts a cell's map in the mesh's precision and coordinates, to a fixed tolerance. Rounding
keeps it from getting there in a cell that is small for its distance from the origin. Here the map
is inverted in double precision and in coordinates of the cell's own.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats, Indices
from .._base.compat import geometry_dofmap

_MAX_STEPS = 60
_TOLERANCE = 1e-13  # For the last Newton step, in the reference cell.
_BATCH = 2**13  # The basis is tabulated at this many points at a time, to bound the memory.


def _coordinate_element(msh: mesh.Mesh) -> Any:
    """The scalar Basix element of the mesh's geometry, in double precision."""
    e = msh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    return basix.create_element(e.family, e.cell_type, e.degree, e.lagrange_variant, e.dpc_variant)


def is_affine(msh: mesh.Mesh) -> bool:
    """Whether the mesh consists of simplices with a geometry of degree 1."""
    return bool(geometry_dofmap(msh).shape[1] == msh.topology.dim + 1)


def _push_forward(element: Any, nodes: Floats, X: Floats) -> tuple[Floats, Floats]:
    """The image of each reference point in its cell, which has these `nodes`, and the Jacobian."""
    both = element.tabulate(1, X)[..., 0].transpose(1, 0, 2) @ nodes
    return both[:, 0], both[:, 1:].mT


def _pull_back(element: Any, nodes: Floats, points: Floats) -> Floats:
    """The reference coordinates of each point in its cell, by a damped Newton method.

    A point outside its cell may have none. It gets those whose image comes closest.
    """
    X = np.tile(basix.geometry(element.cell_type).mean(axis=0), (len(points), 1))
    # With the point as the origin and the Jacobian at the cell's middle as the unit, nothing
    # depends on the cell's place, size or stretching.
    nodes = nodes - points[:, None]
    nodes = nodes @ np.linalg.inv(_push_forward(element, nodes, X)[1]).mT
    misfits = _push_forward(element, nodes, X)[0]
    steps, norms, pending = -misfits, np.linalg.norm(misfits, axis=1), np.arange(len(X))
    for _ in range(_MAX_STEPS):
        pending = pending[np.abs(steps[pending]).max(axis=1) > _TOLERANCE]
        if not len(pending):
            break
        tried = X[pending] + steps[pending]
        misfits, J = _push_forward(element, nodes[pending], tried)
        new_norms = np.linalg.norm(misfits, axis=1)
        better = (new_norms < norms[pending]) & (np.linalg.det(J) != 0)
        steps[pending[~better]] /= 2
        moved = pending[better]
        X[moved], norms[moved] = tried[better], new_norms[better]
        steps[moved] = -np.linalg.solve(J[better], misfits[better, :, None])[..., 0]
    return X


def _coefficients(function: fem.Function, cells: Indices) -> Floats:
    """The function's coefficients in Basix's reference basis, by cell, basis function and block."""
    V = function.function_space
    dofs = V.dofmap.bs * V.dofmap.list[cells][..., None].astype(np.int64) + np.arange(V.dofmap.bs)
    values = function.x.array[dofs].reshape(len(cells), V.element.basix_element.dim, -1)
    if V.element.needs_dof_transformations:
        # The mesh has had these since the space was made, so no collective call is needed.
        orientations = V.mesh.topology.get_cell_permutation_info()[cells]
        V.element.Tt_apply(values.reshape(-1), orientations, values.shape[2])
    return values.astype(np.float64)


def _values(function: fem.Function, geometry: Any, points: Floats, cells: Indices) -> Floats:
    """One row of values for each point. `geometry` is the mesh's `_coordinate_element`."""
    V = function.function_space
    msh, element, d = V.mesh, V.element.basix_element, V.mesh.topology.dim
    dtype = msh.geometry.x.dtype
    nodes = msh.geometry.x[geometry_dofmap(msh)[cells], : msh.geometry.dim].astype(np.float64)
    X = _pull_back(geometry, nodes[..., :d], points[:, :d])
    values = _coefficients(function, cells).mT @ element.tabulate(0, X.astype(dtype))[0]
    if element.map_type != basix.MapType.identity:
        J = _push_forward(geometry, nodes - nodes[:, :1], X)[1]
        arguments = values, J, np.linalg.det(J[:, :d]), np.linalg.pinv(J)
        values = element.push_forward(*(np.ascontiguousarray(a, dtype) for a in arguments))
    values = values.reshape(len(cells), -1)
    if values.shape[1] < np.prod(function.ufl_shape):
        # A symmetric tensor stores its lower triangle, row by row.
        low, high = np.sort(np.indices(function.ufl_shape).reshape(2, -1), axis=0)
        values = values[:, high * (high + 1) // 2 + low]
    return values


def values_in_curved_cells(function: fem.Function, points: Floats, cells: Indices) -> Floats:
    """Evaluate a function at one point or more, each in the local cell given for it."""
    geometry = _coordinate_element(function.function_space.mesh)
    batches = (slice(start, start + _BATCH) for start in range(0, len(cells), _BATCH))
    rows = [_values(function, geometry, points[batch], cells[batch]) for batch in batches]
    return np.vstack(rows, dtype=np.float64)
