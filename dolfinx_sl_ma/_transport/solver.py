"""Choose the scheme for a transport problem, and check the moment scheme's result by the cells.

The cell scheme conserves mass, so its own stopping test checks it. The moment scheme has no error
for a linear map and little for a smooth one, but on other problems it can converge to a wrong map.
"""

from contextlib import suppress
from typing import NamedTuple

from .._base.arrays import Floats
from .._base.parallel import anywhere
from .._base.timing import Stopwatch
from .._data.point_masses import PointMasses
from .._data.positive import NotPositiveError
from .._equations.problem import State
from .._solver.newton import Newton, NewtonFailure
from .by_cells import DensityToPoints, NodesToDensity
from .by_moments import MomentTransport
from .check import Errors, checked
from .data import Source, Target
from .solution import Solution

# The moment scheme's map is kept up to these errors. On random smooth problems it then often has
# the smaller largest error. Beyond them the cell scheme is nearly always the more accurate.
_KEPT = Errors(displacement=0.1, deviation=1.5)
# If that scheme was asked for, its map is returned anyway. Beyond these it draws a warning.
_TRUSTED = Errors(displacement=0.25, deviation=2.5)
_REMEDY = 'Refine the mesh, smooth the data, or leave out scheme="moments".'


class Outcome(NamedTuple):
    """A solution, what the next solve may start from, and what the user must be told."""

    solution: Solution
    moments_state: State | None = None
    cells_potential: Floats | None = None
    warnings: tuple[str, ...] = ()


def _suits_moments(source: Source, target: Target) -> bool:
    """Whether both domains are convex, both densities positive, and the target smooth."""
    nodes, is_convex = source.nodes, source.domain.is_convex and target.domain.is_convex
    vanishes = anywhere(nodes.comm, (source.at_nodes[nodes.interior] <= 0).any())
    return is_convex and target.raster.is_smooth and not vanishes


class TransportSolver:
    """Solves by the given scheme, or with None by the better one. All methods are collective.

    Attributes:
        name: The scheme that is at work, or whose result was returned.
    """

    def __init__(self, scheme: str | None, watch: Stopwatch) -> None:
        self._wanted, self._watch, self.name = scheme, watch, scheme or "cells"
        self._moments = MomentTransport(watch)
        self._most_facets = 0

    def solve(
        self, source: Source, target: Target | PointMasses, last: Outcome | None, newton: Newton
    ) -> Outcome:
        """Start from the `last` outcome, if there is one. May raise `NewtonFailure`."""
        state, guess = (last.moments_state, last.cells_potential) if last else (None, None)
        if isinstance(target, Target) and self._wanted == "moments":
            return self._by_moments_alone(source, target, state, newton)
        if isinstance(target, Target) and self._wanted is None and _suits_moments(source, target):
            with suppress(NotPositiveError):  # It samples the target at other points.
                solution = self._try_moments(source, target, state, newton)
                if solution is not None:
                    solution, errors = checked(solution, source, target)
                    if errors.are_within(_KEPT):
                        return Outcome(solution, self._moments.state)
        return self._by_cells(source, target, guess, newton)

    def _by_cells(
        self, source: Source, target: Target | PointMasses, guess: Floats | None, newton: Newton
    ) -> Outcome:
        self.name = "cells"
        with self._watch.timing("data"):
            transport = (
                NodesToDensity(source, target)
                if isinstance(target, Target)
                else DensityToPoints(source, target)
            )
        solution = transport.solve(guess, newton)
        self._most_facets = transport.scheme.most_facets
        return Outcome(solution, None, transport.scheme.potential, transport.warnings)

    def _try_moments(
        self, source: Source, target: Target, state: State | None, newton: Newton
    ) -> Solution | None:
        """The moment scheme's solution, or None if it gives up and there are steps left."""
        self.name = "moments"
        self._moments.set_problem(source, target)
        try:
            return self._moments.solve(state or self._moments.state_for(None), newton)
        except NewtonFailure:
            if not newton.has_steps_left:
                raise
        return None

    def _by_moments_alone(
        self, source: Source, target: Target, state: State | None, newton: Newton
    ) -> Outcome:
        """The moment scheme's solution, with a warning if it is not to be trusted."""
        solution = self._try_moments(source, target, state, newton)
        if solution is None:
            start = self._moments.state_for(self._by_cells(source, target, None, newton).solution.u)
            self.name = "moments"
            solution = self._moments.solve(start, newton, monotone_first=True)
        warnings = []
        if not solution.high_order[0]:
            warnings.append(f"The map is of first order only. {_REMEDY}")
        solution, errors = checked(solution, source, target)
        if not errors.are_within(_TRUSTED):
            warnings.append(
                "The densities are too sharp for the moment scheme on this mesh, so its map may be "
                f"some cells off. {_REMEDY}"
            )
        return Outcome(solution, self._moments.state, warnings=tuple(warnings))

    def extent(self) -> tuple[int, tuple[float, float]]:
        """The most lines through a node, or facets of a cell, and the range of the arms."""
        if self.name == "moments":
            return self._moments.scheme.extent()
        return self._most_facets, (0.0, 0.0)

    def destroy(self) -> None:
        """Free the stencils. The next `solve` builds others."""
        self._moments.destroy()
