"""A monitor function, in any form of data, at any points of the domain."""

from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr

from .._base.arrays import Floats
from .._base.parallel import shared_errors
from .._mesh.evaluation import Evaluator, values_in_cells
from .domains import check_in_own_space, check_ranks
from .expression import VertexExpression, check_scalar_on_mesh
from .nodal import call_at, check_data, one_per_point


def check_monitor(monitor: Any, V: fem.FunctionSpace) -> None:
    """Refuse what is no scalar data. A Function may be on any mesh."""
    if isinstance(monitor, fem.Function):
        check_scalar_on_mesh("monitor", monitor, monitor.function_space.mesh)
    else:
        check_data("monitor", monitor, V)


class _Formula:
    """A UFL expression in x alone. Each cell of a mesh stands in for one point at a time."""

    def __init__(self, expression: Expr, msh: mesh.Mesh) -> None:
        dtype, self._mesh = msh.geometry.x.dtype, msh
        self._x = fem.Function(fem.functionspace(msh, ("DG", 0, (msh.geometry.dim,))), dtype=dtype)
        anywhere = ufl.replace(expression, {ufl.SpatialCoordinate(msh): self._x})
        origin = np.zeros((1, msh.topology.dim), dtype)
        self._compiled = fem.Expression(anywhere, origin, comm=msh.comm, dtype=dtype)

    def __call__(self, x: Floats) -> Floats:
        dofs, values = self._x.function_space.dofmap.list[:, 0], np.empty(x.shape[1])
        stand_ins = self._x.x.array.reshape(-1, self._mesh.geometry.dim)
        for start in range(0, len(values), max(len(dofs), 1)):
            batch = x[: stand_ins.shape[1], start : start + len(dofs)].T
            stand_ins[dofs[: len(batch)]] = batch
            cells = np.arange(len(batch), dtype=np.int32)
            values[start : start + len(batch)] = self._compiled.eval(self._mesh, cells).ravel()
        return values


class Monitor:
    """Data that has passed `check_monitor`, as it is now. All collective."""

    def __init__(self, data: Any, msh: mesh.Mesh, centre: Floats) -> None:
        """`centre` is a point well inside the domain."""
        self._comm, self._evaluator = msh.comm, None
        if isinstance(data, fem.Constant):
            data = data.value
        elif isinstance(data, Expr) and not isinstance(data, fem.Function):
            data = _evaluable(expand_derivatives(data), msh)
        if isinstance(data, fem.Function):
            its_mesh = data.function_space.mesh
            check_ranks("The monitor's mesh", its_mesh, msh.comm)
            check_in_own_space("The monitor's mesh", its_mesh, msh.topology.dim)
            self._evaluator = Evaluator(its_mesh, centre, far=its_mesh is msh)
        self._data = data

    def at(self, points: Floats) -> Floats:
        """Its values. They are refused unless positive."""
        if self._evaluator is not None:
            values = self._evaluator.answers(points, partial(values_in_cells, self._data), 1)[:, 0]
        with shared_errors(self._comm):
            if self._evaluator is None:
                x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
                raw = call_at(self._data, x) if callable(self._data) else self._data
                values = one_per_point("monitor", raw, len(x))
            if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
                where = ", ".join(f"{c:.10g}" for c in points[bad[0]])
                raise ValueError(
                    f"monitor is {values[bad[0]]:.3g} at ({where}), but must be finite and "
                    "positive everywhere. Add a constant to it, as in 1 + |grad(u)|. A Function "
                    "must cover the domain, and be of degree 1 if a higher one undershoots."
                )
        return values


def _evaluable(expression: Expr, msh: mesh.Mesh) -> Any:
    """A number, a callable, or else its interpolant in DG1, which cannot undershoot."""
    if not ufl.domain.extract_domains(expression):
        return float(expression)
    geometric = extract_type(expression, GeometricQuantity) - {ufl.SpatialCoordinate(msh)}
    if not (geometric or extract_coefficients(expression)):
        return _Formula(expression, msh)
    function = fem.Function(fem.functionspace(msh, ("DG", 1)), dtype=msh.geometry.x.dtype)
    values = VertexExpression("monitor", expression, msh).evaluate()[..., 0]
    function.x.array[function.function_space.dofmap.list[: len(values)]] = values
    return function
