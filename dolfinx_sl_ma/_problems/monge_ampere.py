"""The public problem class, which ties the parts together."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._analysis.estimate import largest_sag
from .._analysis.gap import boundary_gap
from .._analysis.high_order import LIMITS, HighOrderStage, Verdict
from .._base.arrays import Floats
from .._base.parallel import anywhere, deferred_interrupts, shared_errors, warn_everywhere
from .._data.conditions import BoundaryConditions
from .._data.nodal import Data, NodalData
from .._mesh.nodes import Nodes
from .._mesh.seams import find_seams
from .._solver.newton import Newton
from .._solver.options import Options
from .._solver.system import Progress
from . import arguments
from .life_cycle import LifeCycle
from .posed import Posed, read_g, source_reader
from .report import ConvergenceError, Report, Stopwatch
from .scheme import create_scheme
from .second_opinion import nodal_errors


class _Solution(NamedTuple):
    """The outcome of a solve, at the owned nodes.

    Attributes:
        result: The values of u.
        monotone: The monotone scheme's v.
        posed: The problem that was solved, with its source as given values.
        doubt: The nodal errors of the high-order stage's v, if that was kept.
    """

    result: Floats
    monotone: Floats
    posed: Posed
    doubt: Floats | None


def _checked_nodes(V: fem.FunctionSpace) -> Nodes:
    nodes = Nodes(V)
    warn_everywhere(nodes.comm, find_seams(nodes))
    return nodes


class MongeAmpereProblem(LifeCycle):
    """Find the convex u with det D²u = (f/d)ᵈ in d = 2 or 3 dimensions, and u = g on the boundary.

    The constructor and all methods are collective on the mesh's communicator.

    Data is a number, a `fem.Constant`, a callable `x -> values` as for `Function.interpolate`, a
    UFL expression or a `fem.Function`. It is read anew at each `solve()`. A UFL expression for `f`
    or `det` may depend on `u` and `grad(u)`.

    Args:
        u: A P1 function on triangles or tetrahedra: the unknown, the initial guess and the result.
        f: The right-hand side as in the paper. Give this or `det`.
        det: The right-hand side of det D²u = `det`.
        g: The Dirichlet values. Give this or `bcs`.
        bcs: Boundary conditions that cover the whole boundary.
        scheme: "moments" is of second order and needs no tuning. "frames" is the paper's scheme
            for triangles, to which the next three arguments belong. `None` means "moments"
            unless one is given.
        stencil_width: The length k of the stencil's arms, as data. `None` chooses it.
        num_directions: The number of lines through each node, even. `None` chooses it.
        clipping: At the boundary, shorten only the arm that meets it ("one-sided"), or the
            opposite arm too ("symmetric", as in the paper).
        high_order: Add the fourth-order stage, whose result is kept only if it can be trusted.
        petsc_options: Options for the SNES and its linear solver, without the prefix.
        petsc_options_prefix: Their prefix on the command line, by default "monge_ampere_".

    Raises:
        ValueError, TypeError: For bad input, on every rank.

    Warns:
        UserWarning: If parts of the mesh overlap, or touch without sharing their nodes.
    """

    def __init__(
        self,
        u: fem.Function,
        *,
        f: Data | None = None,
        det: Data | None = None,
        g: Data | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        scheme: Literal["moments", "frames"] | None = None,
        stencil_width: Data | None = None,
        num_directions: int | None = None,
        clipping: Literal["one-sided", "symmetric"] = "one-sided",
        high_order: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        arguments.check_unknown(u)
        V = u.function_space
        with deferred_interrupts():
            super().__init__(V.mesh)
            with shared_errors(self._comm):
                name, source = arguments.check_source(f, det, u)
                bcs = arguments.check_boundary(g, bcs, V)
                arguments.check_stencil(stencil_width, num_directions, clipping, V)
                scheme = arguments.check_scheme(
                    scheme, stencil_width, num_directions, clipping, V.mesh.topology.dim
                )
                arguments.check_solver(high_order, petsc_options, petsc_options_prefix)
            settings = (scheme, stencil_width is None, num_directions, clipping, bool(high_order))
            if len(set(self._comm.allgather(settings))) > 1:
                raise ValueError(
                    "The ranks differ in their scheme, stencil or high_order. Pass the same on all."
                )

            self._u, self._nodes = u, _checked_nodes(V)
            self._source = source_reader(name, source, u)
            self._g = (
                NodalData("g", g, V) if bcs is None else BoundaryConditions(bcs, u.x.array.dtype)
            )
            self._scheme = create_scheme(
                self._nodes, scheme, stencil_width, num_directions, clipping
            )
            prefix = "monge_ampere_" if petsc_options_prefix is None else petsc_options_prefix
            self._options = Options(prefix, petsc_options or {})
            solver = partial(Newton, self._comm, self._options)
            self._newton = solver()
            self._high_order = HighOrderStage(solver("high_order_", LIMITS)) if high_order else None
            self._last: _Solution | None = None
            self._report: Report | None = None
            self._options.warn(self._comm)

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES that solves the monotone scheme.

        Raises:
            ValueError: If the problem has been destroyed. `report` keeps the counts.
        """
        self._check_open()
        return self._newton.handle()

    @property
    def report(self) -> Report | None:
        """The record of the last solve. `None` before the first, or if it was cut short."""
        return self._report

    def solve(self) -> fem.Function:
        """Solve, starting from `u`, or from the Poisson step if `u` is zero. Collective.

        Returns:
            `u`, with its ghost values updated. After any exception `u` is unchanged.

        Raises:
            ConvergenceError: If Newton's method did not converge.
            ValueError, TypeError: For bad data, or for options that PETSc refuses.
        """
        with self._working():
            previous = self._report
            try:
                solution, report = self._solve()
                with_ghosts = self._nodes.with_ghosts(solution.result)
                self._options.note(*self._options.unread(self._comm))
                self._options.warn(self._comm)
            finally:
                if self._report is previous:
                    self._report = None
            # That was the last meeting. Nothing can fail from here on.
            self._last, self._report, self._u.x.array[:] = solution, report, with_ghosts
        return self._u

    def boundary_gap(self) -> fem.Function:
        """Return g minus the solution's limit from inside at boundary nodes, else 0. Collective.

        Where the domain or the data is not convex, the solution may not attain g. This P1 function
        estimates where and by how much, for the last successful solve. It is never negative.
        """
        with deferred_interrupts():
            last = self._solution()
            gap = boundary_gap(self._nodes, last.result, bounded_source=last.posed.unique)
            return self._function("boundary_gap", gap)

    def error_estimate(self) -> fem.Function:
        """Return an estimate of |u − the exact solution| on the cells at each node. Collective.

        This P1 function is for the last successful solve, and costs about one more. It is no
        bound. `u` and `report` stay as they are.

        Raises:
            RuntimeError: If that solve does not converge.
        """
        with deferred_interrupts():
            nodes, last = self._nodes, self._solution()
            units, degenerate = last.posed.units, ~(last.posed.source.positive | nodes.boundary)
            errors = last.doubt
            if errors is None:
                errors = nodal_errors(nodes, last.posed, last.monotone, self._scheme.name)
            sag = largest_sag(nodes, last.result - units.plane.values, degenerate)
            return self._function("error_estimate", units.scale * errors + sag)

    def _solution(self) -> _Solution:
        self._check_open()
        if self._last is None:
            raise ValueError("There is no solution on this mesh yet. Call solve() first.")
        return self._last

    def _function(self, name: str, owned: Floats) -> fem.Function:
        function = fem.Function(self._u.function_space, name=name, dtype=self._u.x.array.dtype)
        function.x.array[:] = self._nodes.with_ghosts(owned)
        return function

    def _solve(self) -> tuple[_Solution, Report]:
        watch = Stopwatch()
        with watch.timing("data"):
            guess = self._read_guess()
            nodes = self._follow_mesh()
            posed = self._source.pose(nodes, read_g(self._g, nodes), guess)
        with watch.timing("stencil"):
            self._newton.release()
            posed = self._scheme.prepare(nodes, posed, watch)
        with watch.timing("newton"):
            progress, plan = (
                Progress(posed.units.resolution),
                partial(self._scheme.phases, nodes, posed),
            )
            v = self._source.solve(self._newton, plan, posed.start(nodes), progress)
            solved = self._source.frozen(posed)
        with watch.timing("high_order"):
            verdict = self._improve(posed, v, progress)

        report = self._make_report(posed, progress, verdict, watch)
        if not progress.converged:
            self._report = report
            message = f"Newton's method did not converge: {progress.reason}. u is unchanged."
            failure = ConvergenceError(message, report)
            for warning in self._options.unread(self._comm):
                failure.add_note(warning)
            raise failure
        result = np.where(
            nodes.boundary, posed.g, posed.units.to_u(v if verdict.v is None else verdict.v)
        )
        return _Solution(result, v, solved, verdict.doubt), report

    def _follow_mesh(self) -> Nodes:
        if self._nodes.moved():
            self._nodes, self._last = _checked_nodes(self._u.function_space), None
            self._newton.release()
            self._scheme.destroy()
            if self._high_order is not None:
                self._high_order.drop_stencil()
        return self._nodes

    def _read_guess(self) -> Floats | None:
        """The values of u at the owned nodes, or None if they are all zero inside."""
        nodes, u = self._nodes, self._u.x.array[: self._nodes.num_owned]
        nodes.refuse(
            nodes.interior[~np.isfinite(u[nodes.interior])],
            "The initial guess u is not finite at {count} node(s), one of them at {where}. "
            "Set u.x.array[:] = 0 to start from the Poisson step.",
        )
        if not anywhere(self._comm, u[nodes.interior].any()):
            return None
        if self._last is None or anywhere(
            self._comm, np.any(u != self._last.result.astype(u.dtype))
        ):
            return np.where(nodes.boundary, 0.0, u.astype(np.float64))
        return self._last.posed.units.to_u(self._last.monotone)

    def _improve(self, posed: Posed, v: Floats, progress: Progress) -> Verdict:
        if self._high_order is None:
            return Verdict(None, "it was not asked for")
        if not progress.converged:
            return Verdict(None, "the monotone scheme was not solved")
        return self._high_order.improve(self._nodes, v, posed.source, progress.resolution)

    def _make_report(
        self, posed: Posed, progress: Progress, verdict: Verdict, watch: Stopwatch
    ) -> Report:
        num_directions, stencil_width = self._scheme.extent(self._nodes)
        return Report(
            scheme=self._scheme.name,
            converged=progress.converged,
            reason=progress.reason,
            newton_iterations=len(progress.steps),
            linear_iterations=progress.linear_iterations,
            step_norms=tuple(posed.units.scale * step for step in progress.steps),
            num_directions=num_directions,
            stencil_width=stencil_width,
            high_order=verdict.v is not None,
            high_order_reason=verdict.reason,
            timings=watch.timings(),
        )

    def _free(self) -> None:
        self._newton.destroy()
        self._scheme.destroy()
        if self._high_order is not None:
            self._high_order.destroy()
