"""Transport by the moment scheme. It is of second order on smooth problems, but may be wrong."""

from .._base.arrays import Floats
from .._base.timing import Stopwatch
from .._data.densities import LogTarget, scaled_source
from .._equations.problem import State
from .._equations.recovery import Recovery
from .._equations.transport import TransportSource
from .._equations.transport_problem import TransportFamily
from .._equations.wedges import Wedges
from .._schemes.moments.scheme import MomentScheme
from .._schemes.moments.transport import first_order, second_order
from .._solver.newton import Newton, NewtonFailure
from .data import Source, Target
from .inverse import InverseMap
from .solution import Solution


class MomentTransport:
    """Solves transport problems on one mesh, and keeps the stencils. All methods are collective.

    Attributes:
        state: That of the last `solve`.
    """

    def __init__(self, watch: Stopwatch) -> None:
        self._watch, self.scheme = watch, MomentScheme(watch)
        self._recovery: Recovery | None = None

    def set_problem(self, source: Source, target: Target) -> None:
        """Both domains must be convex.

        Raises:
            NotPositiveError: If the target is not positive, or the source at no interior node.
        """
        self._source, self._target, nodes = source, target, source.nodes
        X, Y = source.domain.hull, target.domain.hull
        with self._watch.timing("data"):
            self._density = scaled_source(source.at_nodes, nodes)
            log_target = LogTarget(nodes, target.data, Y)
        with self._watch.timing("stencil"):
            if self._recovery is None:
                self._recovery = Recovery(nodes)
                self._wedges = Wedges(nodes, self._recovery)
            densities = (X, self._density), (Y, log_target)
            self._family = TransportFamily(nodes, self._recovery, self._wedges, *densities)

    def state_for(self, u: Floats | None) -> State:
        """A start from a potential, or else from the linear map between the domains."""
        if u is None:
            return State(self._family.start)
        v = (u - self._source.x @ self._target.domain.hull.centre) / self._family.scale
        return State(v - TransportSource.anchor_value(self._source.nodes, v))

    def solve(self, start: State, newton: Newton, monotone_first: bool = False) -> Solution:
        """Solve with the boundary rule of second order. This gives up early by `NewtonFailure`.

        With `monotone_first`, that of first order is solved before, and stays if the other fails.
        """
        family, high_order = (
            self._family,
            (True, "the boundary condition of second order was solved"),
        )
        with newton.running(family.nodes.num_owned, family.scale):
            self.state = (
                first_order(family, self.scheme, start, newton) if monotone_first else start
            )
            try:
                self.state = second_order(family, self.scheme, self.state, newton)
            except NewtonFailure as failure:
                if not monotone_first:
                    raise
                high_order = False, f"the boundary condition stays of first order: {failure}"
        return self._solution(self.state.v, high_order)

    def _solution(self, v: Floats, high_order: tuple[bool, str]) -> Solution:
        assert self._recovery is not None
        nodes, X, Y = self._source.nodes, self._source.domain.hull, self._target.domain.hull
        u = self._family.scale * v + self._source.x @ Y.centre
        gradient = Y.centre + Y.clipped(self._family.scale * self._recovery.gradient(v))
        squares = ((gradient - X.centre - self._source.x) ** 2).sum(axis=1)
        inverse = InverseMap(self._source, u, gradient, self._source.masses.masses > 0)
        return Solution(
            u, gradient, nodes.mean(self._density * squares) ** 0.5, inverse, high_order
        )

    def destroy(self) -> None:
        """Free the stencils. The next `set_problem` builds others."""
        self.scheme.destroy()
        if self._recovery is not None:
            self._recovery.destroy()
            self._recovery = None
