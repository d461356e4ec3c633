"""Check UFL expressions, and evaluate them at the vertices of each cell."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_type
from ufl.classes import Grad, Indexed
from ufl.core.expr import Expr

from .._base.arrays import Floats
from .._base.parallel import shared_errors
from .._mesh.curved_cells import is_affine


def check_scalar_on_mesh(name: str, expression: Any, msh: mesh.Mesh) -> None:
    """Refuse a UFL expression that does not give one real number at each point of the mesh."""
    if expression.ufl_shape != () or expression.ufl_free_indices:
        raise ValueError(f"{name} must be a scalar, but has the shape {expression.ufl_shape}.")
    if isinstance(expression, fem.Constant):
        return
    if extract_arguments(expression):
        raise ValueError(f"{name} holds a test or trial function. Use a fem.Function in its place.")
    if any(domain != msh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise ValueError(
            f"{name} is defined on another mesh than u. Build it on u's mesh, or bring it over "
            "with Function.interpolate_nonmatching."
        )
    for function in extract_coefficients(expression):
        if not isinstance(function, fem.Function) or np.iscomplexobj(function.x.array):
            raise TypeError(f"{name} may only hold real fem.Function objects as coefficients.")
    if any(_lacks_nodal_values(part) for part in _elements_in_use(expression)):
        raise ValueError(
            f"{name} holds a function on a quadrature element, which has no values at the nodes. "
            "Project it into a Lagrange or DG space first."
        )


def _elements_in_use(expression: Expr) -> Iterator[Any]:
    """Yield the elements of an expression's functions; of mixed ones, the sub-elements used."""
    functions = extract_coefficients(expression)
    yield from (f.ufl_element() for f in functions if not f.ufl_element().is_mixed)
    if any(f.ufl_element().is_mixed for f in functions):
        scalars = expand_indices(expand_derivatives(expression))
        for entry in extract_type(scalars, Indexed):
            whole, indices = entry.ufl_operands
            for function in extract_coefficients(whole):
                yield _sub_element(function.ufl_element(), int(indices[0]))


def _sub_element(element: Any, component: int) -> Any:
    """The innermost sub-element of a mixed element that holds the given component."""
    for part in element.sub_elements if element.is_mixed else ():
        size = part.reference_value_size
        if component < size:
            return _sub_element(part, component)
        component -= size
    return element


def _lacks_nodal_values(element: Any) -> bool:
    """Whether this is a quadrature element whose points are not the cell's vertices."""
    vertices = basix.geometry(element.cell_type)
    return element.is_quadrature and not np.array_equal(element.custom_quadrature()[0], vertices)


class VertexExpression:
    """A UFL expression, compiled for the vertices of each cell. Construction is collective."""

    def __init__(
        self, name: str, expression: Expr, msh: mesh.Mesh, points: Floats | None = None
    ) -> None:
        """Other `points` of the reference cell may take the place of its vertices."""
        self._mesh = msh
        self._cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
        self._functions = extract_coefficients(expression)
        dtype = msh.geometry.x.dtype
        vertices = np.array(basix.geometry(msh.basix_cell()) if points is None else points, dtype)
        self._num_points = len(vertices)
        try:
            self._compiled = fem.Expression(expression, vertices, comm=msh.comm, dtype=dtype)
        except Exception as error:
            raise ValueError(
                f"{name} cannot be evaluated at the mesh's vertices ({error}). "
                "Interpolate or project it into a P1 Function of the mesh's precision first."
            ) from error

    def evaluate(self) -> Floats:
        """The values, indexed by owned cell, corner and component. Collective."""
        with shared_errors(self._mesh.comm):
            # A basis function that vanishes at a vertex still spreads its NaN there, as 0 · NaN.
            # So try two finite stand-ins: a value that is the same for both depends on neither.
            arrays = [function.x.array for function in self._functions]
            holes = [(a, hole, a[hole]) for a in arrays if (hole := ~np.isfinite(a)).any()]
            if not holes:
                return self._tabulate()
            trials = []
            try:
                for stand_in in (1.0, -2.0):
                    for array, hole, _ in holes:
                        array[hole] = stand_in * np.linspace(1, 2, hole.sum())
                    trials.append(self._tabulate())
            finally:
                for array, hole, original in holes:
                    array[hole] = original
            return np.where(trials[0] == trials[1], trials[0], self._tabulate())

    def _tabulate(self) -> Floats:
        shape = (len(self._cells), self._num_points, self._compiled.value_size)
        if len(self._cells) == 0:
            return np.empty(shape)
        values = self._compiled.eval(self._mesh, self._cells)
        return np.asarray(values, np.float64).reshape(shape)


def vanishing_derivatives(**named: Any) -> list[str]:
    """A warning for each expression that differentiates a function more often than its degree."""
    warnings = []
    for name, data in named.items():
        grads = extract_type(expand_derivatives(data), Grad) if isinstance(data, Expr) else ()
        for grad in grads:
            order, function = 0, grad
            while isinstance(function, Grad):
                order, function = order + 1, function.ufl_operands[0]
            is_polynomial = isinstance(function, fem.Function) and is_affine(
                function.function_space.mesh
            )
            if is_polynomial and order > function.ufl_element().embedded_superdegree:
                warnings.append(
                    f"{name} holds a derivative of order {order} of a function of lower degree. "
                    "That is 0 in every cell. Recover the derivative first, as hessian() does."
                )
    return warnings
