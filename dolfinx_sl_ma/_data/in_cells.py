"""Evaluate data at any points of a mesh's owned cells, given by their barycentric coordinates."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.classes import Coefficient, GeometricQuantity, Grad, SpatialCoordinate
from ufl.core.expr import Expr

from .._base.arrays import Floats, Indices
from .._mesh.nodes import Nodes
from .expression import VertexExpression
from .nodal import call_at, one_per_point
from .pointwise import PointwiseExpression


def _fields(expression: Expr) -> set[Expr]:
    """The functions, their derivatives and the cells' measures that an expression holds."""
    if isinstance(expression, Coefficient | Grad | GeometricQuantity):
        return set() if isinstance(expression, SpatialCoordinate) else {expression}
    return set().union(*map(_fields, expression.ufl_operands))


def _polynomial(name: str, field: Expr, nodes: Nodes) -> Callable[[Indices, Floats], Floats]:
    """A field's components at points of the cells, in which it is a polynomial. Collective."""
    msh, degree = nodes.space.mesh, estimate_total_polynomial_degree(field)
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    element = basix.create_element(family, msh.basix_cell(), degree, variant, discontinuous=True)
    table = VertexExpression(name, field, msh, element.points).evaluate()

    def values(cells: Indices, hats: Floats) -> Floats:
        basis = element.tabulate(0, np.ascontiguousarray(hats.reshape(-1, hats.shape[2])[:, 1:]))
        rows = basis.reshape(*hats.shape[:2], element.dim) @ table[cells]
        return np.asarray(rows.reshape(-1, table.shape[2]))

    return values


def sampler(name: str, data: Any, nodes: Nodes) -> Callable[[Indices, Floats], Floats]:
    """A callable's or an expression's values, by cell and point. Only this call is collective.

    The result takes cells, and barycentric coordinates by cell, point and corner.
    """
    function: Callable[..., Any] = data
    polynomials = []
    if isinstance(data, Expr):
        expression = expand_derivatives(data)
        fields = ufl.sorting.sorted_expr(_fields(expression))
        polynomials = [_polynomial(name, field, nodes) for field in fields]
        function = PointwiseExpression(expression, nodes.space.mesh, fields)

    def values(cells: Indices, hats: Floats) -> Floats:
        x = (hats @ nodes.x[nodes.dofs[cells]]).reshape(-1, 3)
        others = [polynomial(cells, hats) for polynomial in polynomials]
        raw = call_at(lambda x: function(x, *others), x)
        return one_per_point(name, raw, len(x)).reshape(hats.shape[:2])

    return values
