"""Turn data into a form that can be evaluated at arbitrary points, and not only at the nodes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
)
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr

from .._base.arrays import Floats
from .._base.parallel import shared_errors, warn_everywhere
from .expression import VertexExpression, vanishing_derivatives

Pointwise: TypeAlias = float | Callable[[Any], Any] | fem.Function
_BATCH = 4096


class PointwiseExpression:
    """A UFL expression in x and constants, as a callable of arbitrary points.

    It may also hold other `fields`. The call then takes a row of values for each at each point.
    """

    def __init__(self, expression: Expr, msh: mesh.Mesh, fields: Sequence[Expr] = ()) -> None:
        # DOLFINx evaluates in cells only. So x becomes a DG0 function, with one point per cell.
        self._cells = cells = mesh.create_unit_interval(MPI.COMM_SELF, _BATCH, dtype=np.float64)
        self._dimension = msh.geometry.dim
        stand_ins = {
            constant: fem.Constant(cells, np.asarray(constant.value, np.float64))
            for constant in extract_constants(expression)
        }
        self._inputs = []
        for field in (ufl.SpatialCoordinate(msh), *fields):
            space = fem.functionspace(cells, ("DG", 0, field.ufl_shape))
            self._inputs.append(stand_ins.setdefault(field, fem.Function(space, dtype=np.float64)))
        substituted = ufl.replace(expression, stand_ins)
        origin = np.zeros((1, 1))
        self._compiled = fem.Expression(substituted, origin, comm=msh.comm, dtype=np.float64)

    def __call__(self, x: Floats, *fields: Floats) -> Floats:
        """The values at the columns of x."""
        values = np.empty(x.shape[1])
        for start in range(0, len(values), _BATCH):
            batch = slice(start, start + _BATCH)
            cells = np.arange(len(values[batch]), dtype=np.int32)
            for function, rows in zip(self._inputs, (x[: self._dimension].T, *fields), strict=True):
                dofs = function.function_space.dofmap.list[cells, 0]
                function.x.array.reshape(_BATCH, -1)[dofs] = rows[batch]
            values[batch] = self._compiled.eval(self._cells, cells).ravel()
        return values


def pointwise(name: str, data: Any, msh: mesh.Mesh, max_degree: int = 1) -> Pointwise:
    """The present values of checked data, as a number, a callable or a Function. Collective.

    An expression that holds functions becomes a DG interpolant. That of degree 1 cannot undershoot.
    """
    if isinstance(data, fem.Constant):
        with shared_errors(msh.comm):
            return float(data.value)
    warn_everywhere(msh.comm, vanishing_derivatives(**{name: data}))
    is_function = isinstance(data, fem.Function) and not data.ufl_element().is_quadrature
    if is_function or not isinstance(data, Expr):
        return data
    expression = expand_derivatives(data)
    if not ufl.domain.extract_domains(expression):
        return float(expression)
    geometric = extract_type(expression, GeometricQuantity) - {ufl.SpatialCoordinate(msh)}
    if not (geometric or extract_coefficients(expression)):
        return PointwiseExpression(expression, msh)
    degree = 1
    if not any(f.ufl_element().is_quadrature for f in extract_coefficients(expression)):
        degree = max(min(estimate_total_polynomial_degree(expression), max_degree), 1)
    function = fem.Function(fem.functionspace(msh, ("DG", degree)), dtype=msh.geometry.x.dtype)
    points = function.function_space.ufl_element().basix_element.points
    values = VertexExpression(name, expression, msh, points).evaluate()[..., 0]
    function.x.array[function.function_space.dofmap.list[: len(values)]] = values
    return function
