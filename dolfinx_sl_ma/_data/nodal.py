"""Evaluate a number, Constant, callable, UFL expression or Function at the mesh's nodes."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .._base.arrays import Floats, Indices
from .._base.parallel import anywhere, shared_errors
from .._mesh.nodes import Nodes
from .expression import VertexExpression, check_scalar_on_mesh

Data = float | np.number[Any] | fem.Constant | Callable[[Any], Any] | Expr | fem.Function


def is_number(value: object) -> bool:
    """Whether the value is a real Python or NumPy number, other than a bool."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_data(name: str, data: Any, V: fem.FunctionSpace) -> None:
    """Refuse an argument that is not scalar data on the mesh of V."""
    if isinstance(data, Expr):
        check_scalar_on_mesh(name, data, V.mesh)
    elif not (is_number(data) or callable(data)):
        raise TypeError(
            f"{name} must be a real number, a fem.Constant, a callable x -> values, a UFL "
            f"expression or a fem.Function, not {type(data).__name__}."
            + " Pass pixels as Picture(array)."
            * (getattr(data, "ndim", 0) == 2)
        )


def call_at(function: Callable[[Any], Any], points: Floats) -> Any:
    """Call a user's function at points of shape (n, 3), transposed as DOLFINx would pass them."""
    try:
        return function(np.ascontiguousarray(points.T))
    except Exception:
        if points.size:
            raise
        return 0.0  # Few callables expect a rank without points, and it needs no values.


def one_per_point(name: str, given: Any, count: int) -> Floats:
    """Broadcast a callable's result to `count` reals, and refuse other types and shapes."""
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must give real numbers, not values of type {values.dtype}.")
    if values.shape not in ((), (1,), (count,), (1, count)):
        raise ValueError(
            f"{name} gave shape {values.shape} for x of shape (3, {count}). "
            "Return one value per point, or a single number."
        )
    return np.broadcast_to(values.ravel(), count).astype(np.float64)


def from_corners(nodes: Nodes, corners: Floats, keep_negative: bool) -> Floats:
    """The mean at each owned node of the values at the owned cells' `corners`. Collective.

    With `keep_negative`, it is negative if any of those values is.
    """
    values = nodes.mean_over_cells(corners)
    if keep_negative and anywhere(nodes.comm, (corners < 0).any()):
        negative = nodes.mean_over_cells(np.minimum(corners, 0))
        values = np.where((negative < 0) & np.isfinite(values), negative, values)
    return values


class NodalData:
    """Data that passed `check_data`, evaluated anew at each `read`. Construction is collective.

    Attributes:
        data: What the user has given.
        expression: The compiled data, if UFL must evaluate it in each cell.
    """

    def __init__(
        self, name: str, data: Any, V: fem.FunctionSpace, points: Floats | None = None
    ) -> None:
        """An `expression` is compiled for these `points` of the reference cell, vertices first."""
        self.name = name
        self.data = data
        self.expression = None
        if isinstance(data, Expr) and not isinstance(data, fem.Constant):
            if not ufl.domain.extract_domains(data):
                self.data = float(data)
            elif not _numbered_alike(data, V):
                self.expression = VertexExpression(name, data, V.mesh, points)

    @property
    def is_linear(self) -> bool:
        """Whether the data is a constant or a P1 function, and so has nothing between the nodes."""
        return self.expression is None and (isinstance(self.data, Expr) or not callable(self.data))

    @property
    def eps(self) -> float:
        """The precision in which the data is stored."""
        dtype = getattr(self.data, "dtype", np.float64)
        return float(np.finfo(dtype if np.issubdtype(dtype, np.floating) else np.float64).eps)

    def read(self, nodes: Nodes, where: Indices, keep_negative: bool = False) -> Floats:
        """The values at the owned nodes `where`, as by `from_corners` if it jumps. Collective."""
        if self.expression is not None:
            corners = self.expression.evaluate()[:, : nodes.dimension + 1, 0]
            return from_corners(nodes, corners, keep_negative)[where]
        with shared_errors(nodes.comm):
            if isinstance(self.data, fem.Function):
                raw = self.data.x.array[where]
            elif isinstance(self.data, fem.Constant):
                raw = self.data.value
            elif callable(self.data):
                raw = call_at(self.data, nodes.x[where])
            else:
                raw = self.data
            return one_per_point(self.name, raw, len(where))


def _numbered_alike(data: Any, V: fem.FunctionSpace) -> bool:
    """Whether the data is a Function whose array can be indexed by V's owned nodes. Collective."""
    if not isinstance(data, fem.Function):
        return False
    W = data.function_space
    alike = (
        W.ufl_element() == V.ufl_element()
        and not len(W.component())
        and W.dofmap.index_map.size_local == V.dofmap.index_map.size_local
        and np.array_equal(W.dofmap.list, V.dofmap.list)
    )
    return not anywhere(V.mesh.comm, not alike)
