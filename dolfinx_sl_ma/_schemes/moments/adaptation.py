"""The loop that adapts the moment scheme's lines to the solution.

Every node has short base lines. Where the solution is too anisotropic for those, a node also gets a
bundle of long lines, about the direction in which the solution bends least. The loop takes a plain
Newton step and moves the bundles, by turns, until that changes little. It uses the user's linear
solver, but no option of the SNES. Before and after it, `gathering` chooses the subgradient rows.
"""

import numpy as np

from ..._base.arrays import Floats, Indices, Mask
from ..._base.parallel import anywhere, largest, reduced
from ..._base.timing import Stopwatch
from ..._equations.convex_boundary import ConvexBoundary
from ..._equations.equation import Equation
from ..._equations.problem import NodalProblem, State
from ..._equations.rows import Chords
from ..._equations.subgradients import Subgradients
from ..._solver.convergence import is_rounding_error
from ..._solver.newton import Newton
from ..._solver.system import System
from .chords import better_chords
from .coarse_start import coarse_start
from .gathering import rows_to_gather
from .operator import MomentOperator
from .parameters import (
    FIRST_STEPS,
    GOOD_GUESS,
    KRYLOV_RTOL,
    KRYLOV_RTOL_IF_DEGENERATE,
    MAX_TESTS,
    MODERATE_STEP,
    NEGLIGIBLE_AREA,
    SETTLED,
    SMALL_STEP,
    SPARE_MOVES,
)
from .subdomain import adapt_on_subdomain, moved_rows, unsettled_rows

# The residual of a larger guess could overflow.
_HUGE = 1e100


class Adaptation:
    """The adaptation of an operator's lines to one problem. All methods are collective.

    Attributes:
        subgradients: The rows that take the operator's place, if any do.
        chords: Those of the nodes with f = 0, if they have any.
    """

    def __init__(
        self, problem: NodalProblem, operator: MomentOperator, newton: Newton, watch: Stopwatch
    ) -> None:
        self._problem, self._operator, self._newton, self._watch = problem, operator, newton, watch
        self._nodes = nodes = problem.nodes
        self._enrichment = operator.enrichment
        self._has_coarse_bundles = False
        self.subgradients: Subgradients | None = None
        self.chords: Chords | None = None
        is_elliptic = problem.source.positive[nodes.interior].all()
        self._is_degenerate = anywhere(nodes.comm, not is_elliptic)
        delicate = self._is_degenerate or nodes.dimension == 3
        self._rtol = KRYLOV_RTOL_IF_DEGENERATE if delicate else KRYLOV_RTOL
        squared_width = nodes.num_global ** (2 / nodes.dimension)
        self._settled = SETTLED / squared_width
        self._max_moves = round(squared_width).bit_length() + SPARE_MOVES

    def run(self, state: State | None) -> tuple[Equation, Floats]:
        """Return the equation on the adapted lines, and an iterate near its solution."""
        if state is not None:
            self._start_from(state)
            if self._is_solved_by(state):
                return self._equation, self._v
        has_begun = state is not None and self._step_from_guess(state, state.stencil is None)
        if not has_begun and not self._step_from_coarse_mesh():
            self._poisson_step()

        is_dirichlet = isinstance(self._problem.boundary, ConvexBoundary)
        if is_dirichlet:  # Transport has the cell scheme where lines fail.
            self._gather()
        levels_done = int(largest(self._nodes.comm, np.append(self._enrichment.levels, 0.0)))
        self._settle(max(self._max_moves - levels_done, SPARE_MOVES))
        num_bundles = reduced(self._nodes.comm, np.count_nonzero(self._enrichment.levels))
        if is_dirichlet and num_bundles > NEGLIGIBLE_AREA * self._nodes.num_global:
            self._mend_long_lines()
        if self._enrichment.finish():
            self._update_equation()
        return self._equation, self._v

    def _mend_long_lines(self) -> None:
        """Put subgradient rows and chords where the settled bundles fall short."""
        if self._gather():  # Long lines sag more than short ones, and may have found a gap.
            self._settle(SPARE_MOVES)
        for _ in range(MAX_TESTS):
            if not self._lay_chords():
                break
            self._step(self._equation, self._rtol)

    def _settle(self, max_moves: int) -> None:
        """Move the bundles and take a step, by turns, until that changes little."""
        for _ in range(max_moves):
            if not self._move_lines() and self._step_size < SMALL_STEP:
                break
            self._adapt_on_subdomain()
            self._step(self._equation, self._rtol if self._has_many_bundles() else None)
            if self._step_size < self._settled:
                break

    def _start_from(self, state: State) -> None:
        """Take the state's iterate, its bundles, its subgradient rows and its chords."""
        with self._watch.timing("stencil"):
            self._enrichment.restore(state.stencil)
        self._v, self.subgradients, self.chords = state.v, state.subgradients, state.chords
        self._update_equation()

    def _is_solved_by(self, state: State) -> bool:
        """Whether the state was left by a solve of this very problem."""
        if state.residual is None:
            return False
        change = self._equation.residual(state.v) - state.residual
        return is_rounding_error(self._nodes.comm, change, state.v)

    def _step_from_guess(self, state: State, fit_lines: bool) -> bool:
        """Bring the iterate near the solution. Return False if a Poisson step is better."""
        is_unique = self._problem.source.is_given
        if is_unique and largest(self._nodes.comm, np.abs(self._v)) > _HUGE:
            return False
        if is_unique and fit_lines:
            self._fit_lines_to_guess()
        self._step(self._predictor(state), self._rtol)
        self._enrichment.resume()
        # Long lines that were laid for another solution get stuck in a wrong direction.
        if self._step_size > GOOD_GUESS:
            if is_unique and (self._is_degenerate or self._has_many_bundles(level=2)):
                return False
            self.chords = None
            if self._has_many_bundles():
                self._enrichment.restore(None)
        self._update_equation()
        self._solve_roughly(steps_taken=1)
        return True

    def _predictor(self, state: State) -> Equation:
        """The equation for the first step from a state, in which what has attained g follows it.

        Where g has risen, those nodes would otherwise seem to have a gap.
        """
        rule = self._problem.boundary
        if state.attains_g is None or not isinstance(rule, ConvexBoundary):
            return self._equation
        problem = self._problem._replace(boundary=rule.holding(state.attains_g))
        return problem.equation(self._operator, self.subgradients, self.chords)

    def _fit_lines_to_guess(self) -> None:
        """Grow the bundles on a guess, before a step on the short lines can spoil it."""
        rows = None
        for _ in range(self._max_moves):
            too_high = largest(self._nodes.comm, self._equation.residual(self._v)) > GOOD_GUESS
            if too_high or not self._move_lines(rows):
                return
            rows = np.flatnonzero(self._operator.lines.changed)  # The others see nothing new.

    def _step_from_coarse_mesh(self) -> bool:
        """Start from the solution on a coarser mesh. Return False if a Poisson step is better."""

        def adapt(problem: NodalProblem, operator: MomentOperator, newton: Newton) -> Floats:
            return Adaptation(problem, operator, newton, self._watch).run(None)[1]

        if (state := coarse_start(self._problem, self._operator.lines, adapt)) is None:
            return False
        self._start_from(state)
        self._has_coarse_bundles = state.stencil is not None
        if not self._has_coarse_bundles:
            # Beside a gap the coarse cells smear the jump, and the guess is no good.
            residual = largest(self._nodes.comm, np.abs(self._equation.residual(self._v)))
            # Lines that are fitted to it grow too long beside a sharp source, and stay so.
            return residual < GOOD_GUESS and self._step_from_guess(state, fit_lines=False)
        self._step(self._equation, self._rtol)
        return True

    def _poisson_step(self) -> None:
        """Start from nothing: on the base lines, solve Δv = f, and then the problem roughly."""
        self._start_from(State(self._problem.start))
        self._step(self._equation.poisson(*self._operator.laplacian(), self._v), self._rtol)
        self._step_size = np.inf
        self._solve_roughly(steps_taken=0)

    def _solve_roughly(self, steps_taken: int) -> None:
        """Take steps until one is small. After a few, a moderate one will do."""
        while self._step_size >= (SMALL_STEP if steps_taken < FIRST_STEPS else MODERATE_STEP):
            self._step(self._equation, self._rtol)
            steps_taken += 1

    def _step(self, system: System, rtol: float | None) -> None:
        v = self._newton.step(system, self._v, rtol, self._problem.source.needs_damping)
        # Huge boundary values may lift v far above its usual size of 1.
        self._step_size = largest(self._nodes.comm, np.abs(v - self._v) / np.maximum(np.abs(v), 1))
        self._v = v

    def _move_lines(self, rows: Indices | None = None) -> bool:
        """Move each bundle once, towards what the iterate needs. Return whether any has moved."""
        self._equation.residual(self._v)  # This updates the policy, which `move_lines` reads.
        with self._watch.timing("stencil"):
            moved = self._operator.move_lines(rows)
        if moved:
            self._update_equation()
        return moved

    def _update_equation(self) -> None:
        self._equation = self._problem.equation(self._operator, self.subgradients, self.chords)

    def _lay_chords(self) -> bool:
        """Lay new chords if the iterate needs them, and return whether it does."""
        self._equation.residual(self._v)
        with self._watch.timing("stencil"):
            chords = better_chords(self._operator, self._v, self._equation.contact)
        if chords is not None:
            self.chords = chords
            self._update_equation()
        return chords is not None

    def _gather(self) -> bool:
        """Choose the subgradient rows for the iterate. Return whether they have changed."""
        rule, nodes, last = self._problem.boundary, self._nodes, self.subgradients
        assert isinstance(rule, ConvexBoundary)
        self._equation.residual(self._v)
        present = last.marked if last else np.zeros(nodes.num_owned, bool)
        has_gap = rule.concave_gap(self._v)
        with self._watch.timing("stencil"):
            wanted = rows_to_gather(
                self._operator, self._v, self._equation.f, has_gap, self._problem.has_peaks, present
            )
            if wanted is None:
                return False
            self.subgradients = None
            if anywhere(nodes.comm, wanted.any()):
                self.subgradients = Subgradients(nodes, wanted, self._operator.patch, last)
        self._step_size = np.inf
        self._update_equation()
        return True

    def _adapt_on_subdomain(self) -> None:
        """If bundles and large residuals keep to a small part of the mesh, let it settle alone."""
        problem = self._problem  # The subdomain holds f fixed, and has the operator's rows alone.
        if (
            not problem.source.is_given
            or self.subgradients
            or self.chords
            or problem.obstacle is not None
        ):
            return
        operator, levels = self._operator, self._enrichment.levels
        rows = moved_rows(operator) if self._has_coarse_bundles else unsettled_rows(operator)
        if rows is None:
            return
        elsewhere = levels > 0
        elsewhere[rows] = False
        # Where long lines abound and are still far from their directions, it leads to worse ones.
        if self._has_coarse_bundles or (
            self._area_fraction(elsewhere) <= NEGLIGIBLE_AREA and not self._has_many_bundles(2)
        ):
            aggregates = self._equation.aggregates
            self._v = adapt_on_subdomain(operator, aggregates, self._v, rows, self._settled)
            self._update_equation()

    def _has_many_bundles(self, level: int = 1) -> bool:
        """Whether bundles of at least this level cover enough to show in the result."""
        return self._area_fraction(self._enrichment.levels >= level) > NEGLIGIBLE_AREA

    def _area_fraction(self, marked: Mask) -> float:
        """The fraction of the domain covered by the marked interior nodes."""
        return self._nodes.mean(self._nodes.padded(marked.astype(np.float64)))
