"""The public problem class, which ties the parts together."""

from collections.abc import Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import Any, Literal, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._analysis.gap import boundary_gap
from .._analysis.high_order import HighOrderStage, Verdict
from .._base.arrays import Floats
from .._base.parallel import anywhere, deferred_interrupts, largest, shared_errors
from .._data.dependent import Coupling, DependentSource, check_first_order, depends_on
from .._data.given import GivenSource
from .._data.nodal import BoundaryConditions, Data, NodalData, check_bcs, check_data
from .._data.units import Plane, Units
from .._mesh.nodes import Nodes
from .._solver.newton import Progress
from .._solver.options import Options
from . import arguments
from .monotone_stage import MonotoneStage
from .report import ConvergenceError, Report, Timings


class _Solution(NamedTuple):
    """The values of u at the owned nodes: the result, and the monotone solution behind it."""

    result: Floats
    monotone: Floats


class MongeAmpereProblem:
    """Find the convex u with det D²u = (f/2)² in the domain and u = g on its boundary.

    The constructor and all methods are collective on the mesh's communicator.

    Data is a number, a `fem.Constant`, a callable `x -> values` as for `Function.interpolate`, a
    UFL expression or a `fem.Function`. It is read anew at each `solve()`. A UFL expression for `f`
    or `det` may depend on `u` and `grad(u)`.

    Args:
        u: A P1 function on a triangle mesh: the unknown, the initial guess and the result.
        f: The right-hand side as in the paper. Give this or `det`.
        det: The right-hand side of det D²u = `det`.
        g: The Dirichlet values. Give this or `bcs`.
        bcs: Boundary conditions that cover the whole boundary.
        stencil_width: The length k of the stencil's arms, as data. `None` chooses it.
        num_directions: The number of lines through each node, even. `None` chooses it.
        clipping: At the boundary, shorten only the arm that meets it ("one-sided"), or the
            opposite arm too ("symmetric", as in the paper).
        high_order: Add the fourth-order stage, whose result is kept only if it can be trusted.
        petsc_options: Options for the SNES and its linear solver, without the prefix.
        petsc_options_prefix: Their prefix on the command line, by default "monge_ampere_".

    Raises:
        ValueError, TypeError: For bad input, on every rank.
    """

    def __init__(
        self,
        u: fem.Function,
        *,
        f: Data | None = None,
        det: Data | None = None,
        g: Data | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        stencil_width: Data | None = None,
        num_directions: int | None = None,
        clipping: Literal["one-sided", "symmetric"] = "one-sided",
        high_order: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        arguments.check_unknown(u)
        V = u.function_space
        self._u = u
        self._comm: MPI.Comm = V.mesh.comm
        with shared_errors(self._comm):
            name, source = arguments.exactly_one(f=f, det=det)
            check_data(name, source, V)
            if depends_on(source, u):
                check_first_order(name, source, u)
            arguments.exactly_one(g=g, bcs=bcs)
            if bcs is None:
                check_data("g", g, V)
            else:
                bcs = check_bcs(bcs, V)
            arguments.check_stencil(stencil_width, num_directions, clipping, V)
            arguments.check_solver(high_order, petsc_options, petsc_options_prefix)
        settings = (stencil_width is None, num_directions, clipping, bool(high_order))
        if len(set(self._comm.allgather(settings))) > 1:
            raise ValueError(
                "The ranks differ in their stencil or high_order. Pass the same on all."
            )

        self._nodes = Nodes(V)
        width = None if stencil_width is None else NodalData("stencil_width", stencil_width, V)
        num_directions = None if num_directions is None else int(num_directions)
        self._source = (
            DependentSource(name, source, u)
            if depends_on(source, u)
            else GivenSource(name, source, V)
        )
        self._g = NodalData("g", g, V) if bcs is None else BoundaryConditions(bcs, u.x.array.dtype)
        prefix = "monge_ampere_" if petsc_options_prefix is None else petsc_options_prefix
        options = Options(prefix, petsc_options or {})
        symmetric = clipping == "symmetric"
        self._monotone = MonotoneStage(self._nodes, options, width, num_directions, symmetric)
        self._high_order = HighOrderStage(self._nodes, options) if high_order else None
        self._last: _Solution | None = None
        self._report: Report | None = None
        self._destroyed = False

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES that solves the monotone scheme."""
        return self._monotone.newton.snes

    @property
    def report(self) -> Report | None:
        """The record of the last solve, or `None` before the first."""
        return self._report

    def solve(self) -> fem.Function:
        """Solve, starting from `u`, or from the Poisson step if `u` is zero. Collective.

        Returns:
            `u`, with its ghost values updated. After any exception `u` is unchanged.

        Raises:
            ConvergenceError: If Newton's method did not converge.
            ValueError, TypeError: For bad data.
        """
        self._check_alive()
        with deferred_interrupts():
            solution = self._solve()
        self._last = solution
        self._u.x.array[: len(solution.result)] = solution.result
        self._u.x.scatter_forward()
        return self._u

    def boundary_gap(self) -> fem.Function:
        """Return g minus the solution's limit from inside at boundary nodes, else 0. Collective.

        Where the domain or the data is not convex, the solution may not attain g. This P1 function
        estimates where and by how much, for the last successful solve. It is never negative.
        """
        self._check_alive()
        if self._last is None:
            raise ValueError("There is no solution on this mesh yet. Call solve() first.")
        gap = fem.Function(self._u.function_space, name="boundary_gap", dtype=self._u.x.array.dtype)
        gap.x.array[: self._nodes.num_owned] = boundary_gap(self._nodes, self._last.result)
        gap.x.scatter_forward()
        return gap

    def _solve(self) -> _Solution:
        clock = [perf_counter()]
        guess = self._read_guess()
        self._follow_mesh()
        nodes, g = self._nodes, self._read_g()
        plane = Plane(nodes, g)
        f = self._source.read(nodes, plane, guess)
        units = Units(nodes, plane, f)
        source: Floats | Coupling = f / units.scale
        if isinstance(self._source, DependentSource):
            source = partial(self._source.linearize, nodes, units)
        clock.append(perf_counter())

        stencil = self._monotone.stencil(nodes, None if callable(source) else f, plane)
        clock.append(perf_counter())

        progress = Progress(units.resolution)
        v = self._monotone.solve(nodes, stencil, units, source, guess, progress)
        if isinstance(self._source, DependentSource) and (progress.converged or not progress.steps):
            self._source.check(nodes, plane)
        clock.append(perf_counter())

        verdict = Verdict(None, "it was not asked for")
        if self._high_order is not None and progress.converged:
            verdict = self._high_order.improve(nodes, v, source, units.resolution)
        elif self._high_order is not None:
            verdict = Verdict(None, "the monotone scheme was not solved")
        clock.append(perf_counter())

        self._report = Report(
            converged=progress.converged,
            reason=progress.reason,
            newton_iterations=len(progress.steps),
            linear_iterations=progress.linear_iterations,
            step_norms=tuple(units.scale * step for step in progress.steps),
            num_directions=stencil.directions.shape[1] // 2,
            stencil_width=(
                -largest(self._comm, -stencil.widths),
                largest(self._comm, stencil.widths),
            ),
            high_order=verdict.v is not None,
            high_order_reason=verdict.reason,
            timings=Timings(*np.diff(clock).tolist()),
        )
        if not progress.converged:
            message = f"Newton's method did not converge: {progress.reason}. u is unchanged."
            raise ConvergenceError(message, self._report)
        solution = _Solution(units.to_u(v if verdict.v is None else verdict.v), units.to_u(v))
        solution.result[nodes.boundary] = g
        return solution

    def _follow_mesh(self) -> None:
        if self._nodes.moved():
            self._nodes, self._last = Nodes(self._u.function_space), None
            self._monotone.drop_stencil()
            if self._high_order is not None:
                self._high_order.drop_stencil()

    def _read_g(self) -> Floats:
        boundary = np.flatnonzero(self._nodes.boundary)
        g = self._g.read(self._nodes, boundary)
        self._nodes.refuse(
            boundary[~np.isfinite(g)],
            f"{self._g.name} is not finite at {{count}} boundary node(s), one of them at "
            "{where}. Give finite Dirichlet values on the whole boundary.",
        )
        return g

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
        return self._last.monotone

    def _check_alive(self) -> None:
        if self._destroyed:
            raise ValueError("This problem has been destroyed. Create a new MongeAmpereProblem.")

    def destroy(self) -> None:
        """Free the stencil and the PETSc objects. `u` and `report` remain. Collective."""
        if not self._destroyed:
            self._destroyed = True
            self._monotone.destroy()
            if self._high_order is not None:
                self._high_order.destroy()

    def __enter__(self) -> Self:
        """Return the problem, to be destroyed at the end of the block."""
        return self

    def __exit__(self, *exception: object) -> None:
        """Destroy the problem. Collective."""
        self.destroy()
