"""The public class for the Dirichlet problem."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from .._analysis.derivatives import recovered
from .._analysis.estimate import Estimate, estimate_error
from .._analysis.solution import Solution
from .._analysis.upper_bounds import above_boundary_values, above_obstacle
from .._base.arrays import Floats
from .._base.parallel import anywhere, deferred_interrupts, shared_errors, warn_everywhere
from .._base.progress import stage
from .._base.timing import event
from .._data.conditions import BoundaryConditions
from .._data.dependent import depends_on
from .._data.expression import vanishing_derivatives
from .._data.nodal import Data, NodalData, check_data
from .._data.point_masses import PointMasses
from .._data.units import cone_depth
from .._equations.boundary_shape import BoundaryShape
from .._equations.constraints import read_constraints
from .._equations.dirichlet_problem import ScaledProblem, right_hand_side
from .._equations.problem import Scheme, State
from .._mesh.nodes import Nodes
from .._schemes.fitted.scheme import HighOrderStage, Outcome
from .._schemes.frames.scheme import FrameScheme
from .._schemes.moments.scheme import MomentScheme
from .._solver.snes import Limits, Solver
from . import arguments
from .agreement import check_same_on_all_ranks
from .problem import Problem, checked_nodes
from .report import Report


def _when_needed(nodes: Nodes) -> Callable[[], BoundaryShape]:
    return cache(partial(BoundaryShape, nodes))


class MongeAmpereProblem(Problem[Solution]):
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
        point_masses: They are added to det as a measure: the subgradient of u at each point has
            that volume.
        obstacle: Data ψ. The result is the largest convex u ≤ ψ with det D²u ≥ `det`, and u ≤ g on
            the boundary. With det = 0 it is the convex envelope of ψ. `g` is ψ unless you give it.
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

    _scheme: Scheme

    def __init__(
        self,
        u: fem.Function,
        *,
        f: Data | None = None,
        det: Data | None = None,
        g: Data | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        point_masses: PointMasses | None = None,
        obstacle: Data | None = None,
        scheme: Literal["moments", "frames"] | None = None,
        stencil_width: Data | None = None,
        num_directions: int | None = None,
        clipping: Literal["one-sided", "symmetric"] = "one-sided",
        high_order: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        arguments.check_function(u)
        V = u.function_space
        with deferred_interrupts():
            super().__init__(u)
            with shared_errors(self._comm):
                arguments.check_unknown(u)
                name, source = arguments.check_source(f, det, u)
                if obstacle is not None:
                    check_data("obstacle", obstacle, V)
                if obstacle is None or g is not None or bcs is not None:
                    bcs = arguments.check_boundary(g, bcs, V)
                arguments.check_stencil(stencil_width, num_directions, clipping, V)
                scheme = arguments.check_scheme(
                    scheme, stencil_width, num_directions, clipping, V.mesh.topology.dim
                )
                arguments.check_additions(point_masses, obstacle, scheme, u)
                arguments.check_flag("high_order", high_order)
                options = arguments.check_options(petsc_options, petsc_options_prefix)
            check_same_on_all_ranks(
                self._comm,
                {
                    "u": u,
                    "f": f,
                    "det": det,
                    "g": g,
                    "stencil_width": stencil_width,
                    "point_masses": point_masses,
                    "obstacle": obstacle,
                },
                options,
                scheme=scheme,
                num_directions=num_directions,
                clipping=clipping,
                high_order=high_order,
                **{"whether bcs is given": bcs is not None},
                **{f"whether {name} depends on u": depends_on(source, u)},
            )

            self._nodes = nodes = checked_nodes(V)
            self._shape = _when_needed(nodes)
            self._source = right_hand_side(name, source, u, integrates=scheme == "moments")
            self._point_masses = point_masses
            self._obstacle = None if obstacle is None else NodalData("obstacle", obstacle, V)
            warn_everywhere(self._comm, vanishing_derivatives(f=f, det=det, g=g, obstacle=obstacle))
            self._g: NodalData | BoundaryConditions | None = None
            if bcs is not None:
                self._g = BoundaryConditions(bcs, u.x.array.dtype)
            elif g is not None:
                self._g = NodalData("g", g, V)
            if scheme == "moments":
                self._scheme = MomentScheme(self._watch)
            else:
                k = None if stencil_width is None else NodalData("stencil_width", stencil_width, V)
                n = None if num_directions is None else int(num_directions)
                self._scheme = FrameScheme(nodes, k, n, clipping == "symmetric", self._watch)
            self._solver = Solver(self._comm, options, Limits())
            self._high_order = HighOrderStage(self._comm, options) if high_order else None
            options.warn(self._comm)

    def solve(self, *, progress: bool = False) -> fem.Function:
        """Solve, starting from `u`, or from the Poisson step if `u` is zero. Collective.

        Args:
            progress: Show the stage, the step and the time on rank 0's standard error.

        Returns:
            `u`, with its ghost values updated. After any exception `u` is unchanged.

        Raises:
            ConvergenceError: If Newton's method did not converge.
            ValueError, TypeError: For bad data, or for options that PETSc refuses.
        """
        return self._solve_and_store(progress)

    def boundary_gap(self) -> fem.Function:
        """Return u minus the solution's limit from inside at boundary nodes, else 0. Collective.

        Where the domain or the data is not convex, the solution may not attain g. This P1 function
        tells where and by how much, for the last successful solve. It is never negative, and `u`
        minus it is the limit from inside. With the paper's scheme a gap costs another solve.

        Raises:
            RuntimeError: If that solve does not converge.
        """
        with deferred_interrupts(), event("boundary_gap"):
            return self._function("boundary_gap", self._solution().gap)

    def error_estimate(self) -> fem.Function:
        """Return an estimate of |u − the exact solution| on the cells at each node. Collective.

        This P1 function is for the last successful solve, and costs about one more. It is no
        bound. `u` and `report` stay as they are.

        Raises:
            RuntimeError: If that solve does not converge.
        """
        with deferred_interrupts(), event("error_estimate"):
            return self._function("error_estimate", estimate_error(self._solution()).total())

    def _estimate_with_data(self) -> Estimate:
        """The estimate, raised by what the data now shows between the nodes. Collective."""
        nodes, last = self._nodes, self._solution()
        estimate = estimate_error(last)
        assert last.state.f is not None
        d, f = nodes.dimension, last.scaled.units.scale * last.state.f
        masses = self._source.missed_masses(nodes, (f / d) ** d)
        estimate = estimate.at_least(cone_depth(nodes, masses))
        if isinstance(self._g, NodalData):
            estimate = estimate.at_least(above_boundary_values(self._g, nodes, estimate.limit))
        if self._obstacle is not None:
            estimate = estimate.at_least(above_obstacle(self._obstacle, nodes, estimate.limit))
        return estimate

    def _derivative(self, order: int) -> Floats:
        last = self._solution()
        plane = last.scaled.units.plane  # Without it the differences keep their digits.
        derivative = recovered(self._nodes, last.result - last.gap - plane.values, order)
        return derivative + plane.gradient if order == 1 else derivative

    def _solve(self) -> tuple[Floats, Solution, Report]:
        with self._watch.timing("data"):
            nodes, guess = self._current_nodes(), self._read_guess()
            given = read_constraints(nodes, self._g, self._obstacle, self._point_masses)
            scaled = self._source.read(nodes, given, guess)
            if self._scheme.name == MomentScheme.name:
                scaled = scaled.with_convex_boundary(self._shape())
        problem, units = scaled.problem, scaled.units
        with (
            self._iterating(units.resolution) as newton,
            newton.running(nodes.num_owned, units.scale),
        ):
            state = self._source.solve(scaled, self._scheme, self._start(scaled, guess), newton)
        outcome = Outcome("it was not asked for")
        if self._high_order is not None:
            with self._watch.timing("high_order"), stage("fourth order"):
                outcome = self._high_order.improve(problem, state.v, units.resolution)

        report = self._make_report(newton, (outcome.v is not None, outcome.reason))
        v, errors = outcome.v, outcome.uncertainty
        improved = None if v is None or errors is None else (v, errors)
        solution = Solution(scaled, state, improved, self._scheme.name, self._source, self._shape)
        return solution.result, solution, report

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
        return np.where(nodes.boundary, 0.0, u.astype(np.float64))

    def _start(self, scaled: ScaledProblem, guess: Floats | None) -> State | None:
        """The last solve's state in the new units if u is still its result, or else the guess."""
        if guess is None:
            return None
        (problem, units, *_), last = scaled, self._last
        u = self._u.x.array[: len(guess)]
        if last is None or anywhere(self._comm, np.any(u != last.result.astype(u.dtype))):
            return State(np.where(problem.nodes.boundary, problem.start, units.to_v(guess)))
        # The old boundary values stay, so the first step is a tangent predictor on the old policy.
        # An affine change of g needs no step, since v is measured from the plane that fits g.
        return last.state._replace(v=last.state.v * (last.scaled.units.scale / units.scale))

    def _drop_stencils(self) -> None:
        super()._drop_stencils()
        self._shape = _when_needed(self._nodes)
        if self._high_order is not None:
            self._high_order.drop_stencil()

    def _free(self) -> None:
        super()._free()
        if self._high_order is not None:
            self._high_order.solver.destroy()
