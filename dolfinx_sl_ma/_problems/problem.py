"""What the public problem classes share: the unknown, the solver, and the end of a solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._base.arrays import Floats
from .._base.parallel import deferred_interrupts, warn_everywhere
from .._base.timing import Stopwatch
from .._equations.problem import Stencils
from .._mesh.nodes import Nodes
from .._mesh.seams import find_seams
from .._solver.newton import Newton, NewtonFailure
from .._solver.snes import Solver
from .life_cycle import LifeCycle
from .report import ConvergenceError, Report

# What a subclass keeps of its last successful solve.
Solution = TypeVar("Solution")


def checked_nodes(V: fem.FunctionSpace) -> Nodes:
    """A P1 space's nodes, after a warning if parts of the mesh overlap or touch. Collective."""
    nodes = Nodes(V)
    warn_everywhere(nodes.comm, find_seams(nodes))
    return nodes


class Problem(LifeCycle, Generic[Solution]):
    """A subclass sets `_nodes`, `_scheme` and `_solver`, and implements `_solve`."""

    _nodes: Nodes
    _scheme: Stencils
    _solver: Solver

    def __init__(self, u: fem.Function) -> None:
        super().__init__(u.function_space.mesh)
        self._u = u
        self._watch = Stopwatch()
        self._last: Solution | None = None
        self._report: Report | None = None

    def _solve(self) -> tuple[Floats, Solution, Report]:
        """The values of u at the owned nodes, what is to be kept, and the report."""
        raise NotImplementedError

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES, which solves the discrete equations once their stencil is fixed.

        Raises:
            ValueError: If the problem has been destroyed. `report` keeps the counts.
        """
        self._check_open()
        return self._solver.handle()

    @property
    def report(self) -> Report | None:
        """The record of the last solve. `None` before the first, or if it was cut short."""
        return self._report

    def gradient(self) -> fem.Function:
        """Return ∇u of the last solve, recovered as a P1 function of shape (d,). Collective.

        On triangles that are not parallel to the x₁x₂-plane, d is 3.
        """
        with deferred_interrupts():
            return self._function("gradient", self._derivative(1))

    def hessian(self) -> fem.Function:
        """Return D²u of the last solve, recovered as a P1 function of shape (d, d). Collective."""
        with deferred_interrupts():
            return self._function("hessian", self._derivative(2))

    def _derivative(self, order: int) -> Floats:
        """The first or the second one of the last solution, along the `Nodes.axes`."""
        raise NotImplementedError

    def _function(self, name: str, owned: Floats) -> fem.Function:
        """A P1 function with these numbers, vectors or matrices at the owned nodes. Collective."""
        nodes, V = self._nodes, self._u.function_space
        if not np.array_equal(nodes.axes, np.eye(3)[: nodes.dimension]):
            for _ in owned.shape[1:]:
                owned = np.tensordot(owned, nodes.axes, (1, 0))
        shape, size = owned.shape[1:], int(np.prod(owned.shape[1:]))
        W = fem.functionspace(V.mesh, ("Lagrange", 1, shape)) if shape else V
        function = fem.Function(W, name=name, dtype=self._u.x.array.dtype)
        local = nodes.with_ghosts(owned.reshape(-1, size))
        function.x.array.reshape(-1, size)[W.dofmap.list] = local[V.dofmap.list]
        return function

    def _solve_and_store(self, progress: bool) -> fem.Function:
        """Call `_solve`, and change `u` only if that succeeds on all ranks."""
        with self._working(progress):
            previous, options = self._report, self._solver.options
            self._watch.reset()
            try:
                values, solution, report = self._solve()
                with_ghosts = self._nodes.with_ghosts(values)
                options.note(*options.unread(self._comm))
                options.warn(self._comm)
            finally:
                if self._report is previous:
                    self._report = None
            # No collective call follows, so nothing can fail on one rank alone.
            self._last, self._report, self._u.x.array[:] = solution, report, with_ghosts
        return self._u

    @contextmanager
    def _iterating(self, resolution: float) -> Iterator[Newton]:
        """Run Newton's method in a block, and turn its failure into a `ConvergenceError`.

        `resolution` is the least change of the scaled unknown that shows in u.
        """
        newton = Newton(self._solver, resolution)
        try:
            with self._watch.timing("newton"):
                yield newton
        except NewtonFailure as failure:
            high_order = False, "the scheme was not solved"
            self._report = self._make_report(newton, high_order, str(failure))
            message = f"Newton's method did not converge: {failure}. u is unchanged."
            error = ConvergenceError(message, self._report)
            for warning in self._solver.options.unread(self._comm):
                error.add_note(warning)
            raise error from None

    def _make_report(
        self, newton: Newton, high_order: tuple[bool, str], failure: str | None = None
    ) -> Report:
        num_directions, stencil_width = self._scheme.extent()
        return Report(
            scheme=self._scheme.name,
            converged=failure is None,
            reason=failure or newton.reason,
            newton_iterations=len(newton.history.steps),
            linear_iterations=newton.history.linear_iterations,
            step_norms=tuple(newton.history.step_norms),
            num_directions=num_directions,
            stencil_width=stencil_width,
            high_order=high_order[0],
            high_order_reason=high_order[1],
            timings=self._watch.timings,
        )

    def _solution(self) -> Solution:
        """The outcome of the last successful solve, on the mesh as it lies now. Collective."""
        self._check_open()
        if self._last is None:
            raise ValueError("There is no solution on this mesh yet. Call solve() first.")
        if self._nodes.moved():
            raise ValueError("The mesh has moved since the last solve. Call solve() again.")
        return self._last

    def _current_nodes(self) -> Nodes:
        """The nodes as they lie now. If they have moved, all that rests on them is dropped."""
        if self._nodes.moved():
            self._nodes, self._last = checked_nodes(self._u.function_space), None
            self._drop_stencils()
        return self._nodes

    def _drop_stencils(self) -> None:
        self._scheme.destroy()

    def _free(self) -> None:
        self._solver.destroy()
        self._drop_stencils()
