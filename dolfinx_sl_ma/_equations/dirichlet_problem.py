"""The Dirichlet problem: read the user's data as a `NodalProblem`, and have a scheme solve it."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._base.arrays import Floats
from .._base.parallel import anywhere, largest, reduced
from .._data.dependent import DependentData, Estimate, depends_on
from .._data.given_det import GivenDet
from .._data.missed_masses import missed_masses
from .._data.nodal import NodalData
from .._data.right_hand_side import as_f, check_values
from .._data.units import Plane, Units, cone_depth, fit_planes
from .._mesh.nodes import Nodes
from .._solver.newton import Newton, NewtonFailure
from .boundary_shape import BoundaryShape
from .constraints import Constraints
from .continuation import solve_by_continuation
from .convex_boundary import ConvexBoundary
from .dirichlet import DependentSource, Dirichlet, GivenSource
from .equation import Source
from .problem import NodalProblem, Scheme, State

# Where f is this many times its mean, the mass makes a cone that is deeper than the mean's bowl.
_PEAK = 10.0
_NO_SOLUTION = (
    "it got as far as {reached} of f, where {reason}. A right-hand side that grows with |∇u| or "
    "falls with u has no solution if it is too large. Near that limit, a coarse mesh may have none"
)


class ScaledProblem(NamedTuple):
    """A problem for the unknown v, and the units that convert v to u.

    Attributes:
        given: The constraints, in the user's units.
        estimate: What was found out beforehand about an f that depends on u.
    """

    problem: NodalProblem
    units: Units
    given: Constraints
    estimate: Estimate | None = None

    def with_convex_boundary(self, shape: BoundaryShape) -> "ScaledProblem":
        """The same problem with the rule v ≤ g, which the moment scheme takes. Collective."""
        start = self.problem.start
        if self.given.obstacle is None:  # Otherwise g has been lowered already.
            start = shape.sides.envelope(start)
        rule = ConvexBoundary(shape, start)
        problem = self.problem._replace(boundary=rule, start=start, extra_nodes=shape.rim_nodes)
        return self._replace(problem=problem)


def _with_masses(nodes: Nodes, f: Floats, masses: Floats | None) -> Floats:
    """The f whose det is larger by the masses' densities."""
    if masses is None:
        return f
    d = nodes.dimension
    return np.where(masses > 0, d * ((f / d) ** d + masses / nodes.lumped_mass) ** (1 / d), f)


def _units(
    nodes: Nodes, planes: tuple[Plane, Plane], f: Floats, given: Constraints, sees_peaks: bool
) -> Units:
    """Units for a u that sinks by f, by the mass of its peaks, or to the obstacle."""
    d, comm = nodes.dimension, nodes.comm
    is_peak = sees_peaks & (f > _PEAK * nodes.mean(f))
    depth = cone_depth(nodes, reduced(comm, nodes.lumped_mass[is_peak] @ (f[is_peak] / d) ** d))
    if given.obstacle is not None:
        depth = max(depth, largest(comm, planes[1].values - given.obstacle))
    return Units(nodes, planes, f, depth)


def _scaled(
    nodes: Nodes,
    units: Units,
    source: Source,
    given: Constraints,
    has_peaks: bool,
    typical_f: Floats,
    curvature: float,
) -> ScaledProblem:
    """Put the problem together. The last two arguments are in the user's units."""
    boundary, start = nodes.boundary, np.where(nodes.boundary, units.to_v(given.g), 0.0)
    sizes = typical_f / units.scale, curvature / units.scale
    problem = NodalProblem(
        nodes,
        source,
        Dirichlet(boundary, start),
        start,
        *sizes,
        obstacle=None if given.obstacle is None else units.to_v(given.obstacle),
        has_peaks=has_peaks or given.masses is not None,
    )
    return ScaledProblem(problem, units, given)


class GivenRightHandSide:
    """The user's `f` or `det`, if it does not depend on u. All collective."""

    has_gradient = False

    def __init__(self, name: str, data: Any, u: fem.Function, integrates: bool) -> None:
        """Unless it `integrates` the peaks of det, it reads the values at the nodes alone."""
        self._data = (GivenDet if integrates else NodalData)(name, data, u.function_space)

    def read(self, nodes: Nodes, given: Constraints, guess: Floats | None) -> ScaledProblem:
        """The problem with this right-hand side as it is now."""
        whole, low = planes = fit_planes(nodes, given.g)
        name, eps = self._data.name, max(nodes.eps, self._data.eps)
        if isinstance(self._data, GivenDet):
            values, has_peaks = self._data.read_with_peaks(nodes)
        else:
            values, has_peaks = self._data.read(nodes, nodes.interior, keep_negative=True), False
        check_values(name, values, nodes, low if low.variation else whole, eps)
        f = _with_masses(nodes, nodes.padded(as_f(name, values, nodes.dimension)), given.masses)
        units = _units(nodes, planes, f, given, isinstance(self._data, GivenDet))
        return _scaled(
            nodes, units, GivenSource(f / units.scale), given, has_peaks, f, whole.curvature
        )

    def solve(
        self, scaled: ScaledProblem, scheme: Scheme, state: State | None, newton: Newton
    ) -> State:
        """Solve in one attempt, since Howard's algorithm converges from any start."""
        # A plane has no range to measure steps against, so it is not approached but started from.
        return scheme.solve(scaled.problem, None if scaled.units.is_plane else state, newton)

    def with_peaks(self, scaled: ScaledProblem, state: State) -> State:
        """A solved problem's state with the integrals of det, if it had the nodal values.

        It stays as it is if the data has changed since.
        """
        units, data, nodes = scaled.units, self._data, scaled.problem.nodes
        if isinstance(data, GivenDet):
            return state

        def in_units(values: Floats) -> Floats:
            return nodes.padded(as_f(data.name, values, nodes.dimension)) / units.scale

        now = in_units(data.read(nodes, nodes.interior, keep_negative=True))
        if anywhere(nodes.comm, np.any(now != state.f)):
            return state
        values = GivenDet(data.name, data.data, nodes.space).read_with_peaks(nodes)[0]
        return state._replace(f=in_units(values))

    def missed_masses(self, nodes: Nodes, det: Floats) -> Floats:
        """For each owned cell, the mass that the nodes' `det` lacks, by a much closer look."""
        return missed_masses(self._data, nodes, det)


class DependentRightHandSide:
    """The user's `f` or `det`, if it depends on u or ∇u. All collective."""

    def __init__(self, name: str, data: Any, u: fem.Function, integrates: bool) -> None:
        self._data, self._is_det = DependentData(name, data, u, integrates), name == "det"
        self._integrates, self.has_gradient = integrates, self._data.has_gradient

    def _source(
        self,
        nodes: Nodes,
        units: Units,
        masses: Floats | None,
        factor: float = 1.0,
        root: int = 1,
        typical_f: float | None = None,
    ) -> DependentSource:
        """`factor` and `root` are as for that class, and `typical_f` as for `linearize`."""
        d = nodes.dimension

        def formula(v: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
            f, by_value, by_gradient = self._data.linearize(nodes, units, v, gradient, typical_f)
            if masses is None:
                return f, by_value, by_gradient
            total = _with_masses(nodes, f, masses / units.scale**d)
            slopes = np.divide(f, total, out=np.ones(len(f)), where=masses > 0) ** (d - 1)
            return total, slopes * by_value, slopes[:, None] * by_gradient

        return DependentSource(formula, ~nodes.boundary, factor, root)

    def read(self, nodes: Nodes, given: Constraints, guess: Floats | None) -> ScaledProblem:
        """The problem with this right-hand side, in units that suit it at the `guess` for u."""
        whole, low = planes = fit_planes(nodes, given.g)
        masses, has_peaks = given.masses, self._data.read_peaks(nodes)
        f, depth, _ = estimate = self._data.read(nodes, low, guess)
        units = _units(nodes, planes, _with_masses(nodes, f, masses), given, self._integrates)
        # Take f to be that of a round bowl with these boundary values.
        typical_f = np.full(nodes.num_owned, nodes.dimension * whole.curvature or 1.0)
        source = self._source(nodes, units, masses)
        scaled = _scaled(nodes, units, source, given, has_peaks, typical_f, whole.curvature)
        start = np.where(nodes.boundary, scaled.problem.start, -depth / units.scale)
        return scaled._replace(problem=scaled.problem._replace(start=start), estimate=estimate)

    def solve(
        self, scaled: ScaledProblem, scheme: Scheme, state: State | None, newton: Newton
    ) -> State:
        """Solve by continuation in the size of f. Refuse an f that ends up negative."""
        (problem, units, given, estimate), nodes = scaled, scaled.problem.nodes
        assert estimate is not None
        root = nodes.dimension if estimate.is_stiff and self._is_det else 1

        tried: list[DependentSource] = []

        def family(factor: float) -> NodalProblem:
            tried[:] = [self._source(nodes, units, given.masses, factor, root)]
            return problem._replace(source=tried[0])

        state = None if estimate.depth else state
        try:
            if root > 1:
                # Newton's method cycles about the zeros of a root. Its chord is convex, and leads
                # to an iterate close by, at which det is positive where it should be.
                chord = self._source(nodes, units, given.masses, typical_f=nodes.mean(estimate.f))
                state = scheme.solve(problem._replace(source=chord), state, newton)
            state = solve_by_continuation(scheme, family, state, newton, _NO_SOLUTION)
        except NewtonFailure:
            if not newton.history.steps:  # Then the data is at fault, not the iteration.
                self._data.check(nodes, units.plane)
            raise
        self._data.check(nodes, units.plane)
        self._data.check_total(nodes, units, state.v)
        return state._replace(tangent=tried[0].tangent())

    def with_peaks(self, scaled: ScaledProblem, state: State) -> State:
        """The state as it is."""
        return state

    def missed_masses(self, nodes: Nodes, det: Floats) -> Floats:
        """None are looked for."""
        return np.zeros(len(nodes.dofs))


def right_hand_side(
    name: str, data: Any, u: fem.Function, integrates: bool
) -> GivenRightHandSide | DependentRightHandSide:
    """The reader for the argument `f` or `det`. Collective."""
    kind = DependentRightHandSide if depends_on(data, u) else GivenRightHandSide
    return kind(name, data, u, integrates)
