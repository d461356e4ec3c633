"""Evaluate and differentiate right-hand sides that depend on u and ∇u."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import ndtri
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.checks import is_cellwise_constant
from ufl.classes import Division, Grad, Product
from ufl.core.expr import Expr

from .._base.arrays import Floats
from .._base.parallel import anywhere, reduced, warn_everywhere
from .._mesh.nodes import Nodes
from .expression import VertexExpression
from .given_det import GivenDet
from .right_hand_side import as_f, check_values
from .units import Plane, Units, bowl_depth

# f at the owned nodes, and its derivatives by the value and by the gradient there.
Linearized = tuple[Floats, Floats, Floats]

# f at the plane is no guide if it is off by this factor in the solution's depth.
_FAR = 4.0
_MAX_DOUBLINGS = 60
# The slopes that are tried reach this factor above and below a typical one.
_SLOPE_RANGE, _LEAST_SLOPES = 1e5, 64
_IRRATIONALS = np.array([0.6180339887, 0.4142135624, 0.7320508076])
# The total curvature may exceed its bound by this factor, for the error of both integrals.
_MARGIN = 1.05


class Estimate(NamedTuple):
    """What can be said of a dependent f before the solve.

    Attributes:
        f: Typical values at the owned nodes.
        depth: If positive, f is singular or misleading at the guess, and the first iterate should
            lie so far below the plane through the boundary values.
        is_stiff: Whether f grows so fast with u that it holds u near its zeros, as a penalty does.
    """

    f: Floats
    depth: float = 0.0
    is_stiff: bool = False


def depends_on(data: Any, u: fem.Function) -> bool:
    """Whether the data is a UFL expression that holds u."""
    return isinstance(data, Expr) and any(c is u for c in extract_coefficients(data))


def check_first_order(name: str, data: Any, u: fem.Function) -> None:
    """Refuse second derivatives of u."""
    if not depends_on(data, u):
        return
    for grad in extract_type(expand_derivatives(data), Grad):
        if grad.ufl_operands[0] == Grad(u):
            raise ValueError(
                f"{name} holds second derivatives of u. It may depend on u and grad(u) only; "
                "to lag a term, write it with a copy of u."
            )


def _factors(expression: Expr, u: fem.Function) -> tuple[Any, Any]:
    """K and R with the product `expression`, of which K has all the factors that lack u."""
    if not depends_on(expression, u):
        return expression, 1
    if not isinstance(expression, Product | Division):
        return 1, expression
    (K, R), (L, S) = (_factors(operand, u) for operand in expression.ufl_operands)
    return (K * L, R * S) if isinstance(expression, Product) else (K / L, R / S)


def _extended_to_boundary(nodes: Nodes, rows: Floats) -> Floats:
    """Give each owned boundary node a mean of its interior neighbours' rows, or 0. Collective."""
    inside = np.column_stack([rows, np.ones(len(rows))]) * ~nodes.boundary[:, None]
    columns = nodes.with_ghosts(inside).T
    sums = np.column_stack([nodes.mean_over_cells(c[nodes.dofs.T].sum(axis=0)) for c in columns])
    means = sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    return np.where(nodes.boundary[:, None], means, rows)


class DependentData:
    """The argument `f` or `det` as a UFL expression ψ(x, u, ∇u). Construction is collective.

    P1 functions stand in for u and ∇u, so that the scheme can choose the gradient at each node.
    """

    def __init__(self, name: str, data: Expr, u: fem.Function, integrates: bool) -> None:
        """If it `integrates`, so it does the peaks of a factor of ψ that depends on x alone."""
        self._name = name
        V, dtype = u.function_space, u.x.array.dtype
        self._value = fem.Function(V, dtype=dtype)
        self._gradient = [fem.Function(V, dtype=dtype) for _ in range(V.mesh.geometry.dim)]
        value = ufl.variable(self._value)
        gradient = [ufl.variable(component) for component in self._gradient]
        psi = remove_complex_nodes(expand_derivatives(data))
        self.has_gradient = Grad(u) in extract_type(psi, Grad)
        K, R = _factors(psi, u)
        self._factor = None
        if integrates and isinstance(K, Expr) and not is_cellwise_constant(K):
            self._factor, self._missed = GivenDet(name, K, V), fem.Function(V, dtype=dtype)
            psi = (K + self._missed) * R
        psi = ufl.replace(psi, {Grad(u): ufl.as_vector(gradient), u: value})
        derivatives = [ufl.diff(psi, variable) for variable in (value, *gradient)]
        self._expression = VertexExpression(name, ufl.as_vector([psi, *derivatives]), V.mesh)

    def _evaluate(self, nodes: Nodes, u: Floats, gradient: Floats) -> Floats:
        """The columns ψ, ∂ψ/∂u and ∂ψ/∂∇u at the owned nodes. Collective."""
        columns = (u, *(gradient @ nodes.axes).T)
        for function, column in zip((self._value, *self._gradient), columns, strict=False):
            function.x.array[: nodes.num_owned] = column
            function.x.scatter_forward()
        at_corners = self._expression.evaluate()
        return np.column_stack([nodes.mean_over_cells(c) for c in at_corners.transpose(2, 0, 1)])

    def read_peaks(self, nodes: Nodes) -> bool:
        """Add to that factor what its nodal values miss. Tell whether it has peaks. Collective."""
        if self._factor is None:
            return False
        values, has_peaks = self._factor.read_with_peaks(nodes)
        with np.errstate(invalid="ignore"):
            missed = values - self._factor.read(nodes, nodes.interior, keep_negative=True)
        self._missed.x.array[:] = nodes.with_ghosts(nodes.padded(np.nan_to_num(missed, neginf=0)))
        return has_peaks

    def read(self, nodes: Nodes, plane: Plane, guess: Floats | None) -> Estimate:
        """Estimate f and the solution's depth beforehand, with ∇u from `plane`. Collective."""
        slopes = np.tile(plane.gradient, (nodes.num_owned, 1))

        def f_at(u: Floats) -> Floats:
            psi = np.where(nodes.boundary, 0, self._evaluate(nodes, u, slopes)[:, 0])
            return np.where(np.isfinite(psi), as_f(self._name, psi, nodes.dimension), np.inf)

        def depth_at(depth: float) -> float:
            """How deep a bowl the f makes that belongs to u = plane − depth."""
            return bowl_depth(nodes, f_at(plane.values - depth))

        f = f_at(plane.values if guess is None else guess)
        is_singular = anywhere(nodes.comm, np.isinf(f).any())
        f = np.where(np.isinf(f), 0, f)
        if (
            guess is not None
            and not is_singular
            and not anywhere(nodes.comm, not f[nodes.interior].all())
        ):
            return Estimate(f)
        first = depth_at(0.0)
        is_deeper = is_singular or (guess is None and 0 < _FAR * first < depth_at(_FAR * first))
        is_stiff = not is_deeper and depth_at(first / _FAR) < first / _FAR < np.inf
        depth = (
            _fixed_point(depth_at, first if 0 < first < np.inf else nodes.length)
            if is_deeper or is_stiff
            else 0
        )
        if not depth:
            return Estimate(f)
        if is_stiff:
            return Estimate(np.full(len(f), depth / bowl_depth(nodes, np.ones(len(f)))), 0.0, True)
        return Estimate(f_at(plane.values - depth), depth)

    def linearize(
        self,
        nodes: Nodes,
        units: Units,
        v: Floats,
        gradient: Floats,
        typical_f: float | None = None,
    ) -> Linearized:
        """Return f and its derivatives for the scaled unknown v, with ψ cut at 0. Collective.

        With a `typical_f`, the root of det gives way to its chord from 0 to that value. A boundary
        node takes the gradient of its neighbours, and its f is infinite where ψ is undefined.
        """
        if self.has_gradient:
            gradient = _extended_to_boundary(nodes, gradient)
        values = self._evaluate(nodes, units.to_u(v), units.plane.gradient + units.scale * gradient)
        psi, derivatives = values[:, 0], values[:, 1:]
        self._last_psi = psi
        f = as_f(self._name, psi, nodes.dimension)
        if typical_f is not None:
            slope = nodes.dimension * (nodes.dimension / typical_f) ** (nodes.dimension - 1)
            f, derivatives = slope * np.maximum(psi, 0), slope * derivatives
        elif self._name == "det":
            with np.errstate(all="ignore"):
                derivatives *= (f / (nodes.dimension * psi))[:, None]
        # The root, here or in the user's expression, has no derivative at 0.
        derivatives[(psi[:, None] <= 0) | ~np.isfinite(derivatives)] = 0
        derivatives[nodes.boundary, 1:] = 0
        f[nodes.boundary & np.isnan(f)] = np.inf
        in_plane = derivatives[:, 1:] @ nodes.axes.T[: len(self._gradient)]
        return f / units.scale, derivatives[:, 0], in_plane

    def check(self, nodes: Nodes, plane: Plane) -> None:
        """Refuse a ψ that was negative or not finite at the last `linearize`. Collective."""
        check_values(self._name, self._last_psi[nodes.interior], nodes, plane, nodes.eps)

    def check_total(self, nodes: Nodes, units: Units, v: Floats) -> None:
        """Warn if det = K(x, u)/R(∇u) has ∫ K dx > ∫ R dp, which no convex u can meet. Collective.

        On a convex domain ∇u is one to one, so the first integral is that of R over its range. The
        discrete equations have a solution all the same, which sinks without end as h falls.
        """
        d, count = nodes.dimension, int(reduced(nodes.comm, len(nodes.interior)))
        if not self.has_gradient or count < _LEAST_SLOPES:
            return
        # Each node tries one slope. Their lengths are evenly spaced in the logarithm.
        index = sum(nodes.comm.allgather(len(nodes.interior))[: nodes.comm.rank]) + np.arange(
            len(nodes.interior)
        )
        typical = np.linalg.norm(units.plane.gradient) + units.scale / nodes.length
        lengths = typical * _SLOPE_RANGE ** (2 * (index + 0.5) / count - 1)
        directions = ndtri((index[:, None] * _IRRATIONALS[:d] + 0.5) % 1)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + np.finfo(float).tiny
        slopes = nodes.padded(lengths[:, None] * directions)
        with np.errstate(all="ignore"):
            level, steep = (
                as_f(self._name, self._evaluate(nodes, units.to_u(v), p)[nodes.interior, 0], d) / d
                for p in (0 * slopes, slopes)
            )
            known = level > 0
            weights = lengths**d * (level / steep) ** d
            sums = [nodes.lumped_mass[nodes.interior] @ level**d, weights[known].sum(), known.sum()]
            total, room, tried = reduced(nodes.comm, sums)
            room *= 2 * (d - 1) * np.pi * 2 * np.log(_SLOPE_RANGE) / tried
        if tried >= _LEAST_SLOPES and total > _MARGIN * room:
            warning = (
                f"There may be no solution, and u may sink further on every finer mesh: "
                f"{self._name} is too large for how fast it grows with |∇u|. Its total curvature "
                f"is {total:.3g}, but a convex surface has room for {room:.3g}. Lower it, or "
                "shrink the domain."
            )
            warn_everywhere(nodes.comm, [warning])


def _fixed_point(function: Callable[[float], float], start: float) -> float:
    """A t > 0 at which function(t) falls below t, to a factor of 2 from `start` on, or else 0."""
    t, is_above = start, not function(start) <= start
    for _ in range(_MAX_DOUBLINGS):
        t *= 2 if is_above else 0.5
        if (function(t) <= t) == is_above:
            return t if is_above else 2 * t
    return 0.0
