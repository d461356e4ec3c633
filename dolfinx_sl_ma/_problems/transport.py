"""The public class for optimal transport."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from .._analysis.derivatives import recovered
from .._base.arrays import EPS, Floats
from .._base.parallel import deferred_interrupts, shared_errors, warn_everywhere
from .._data import domains
from .._data.densities import check_target
from .._data.dependent import depends_on
from .._data.domains import Domain
from .._data.nodal import Data, NodalData, check_data, is_number
from .._data.picture import Picture
from .._data.point_masses import PointMasses
from .._solver.preconditioner import stronger_settings
from .._solver.snes import Limits, Solver
from .._transport.data import Source, Target
from .._transport.pushforward import pushforward
from .._transport.solver import Outcome, TransportSolver
from . import arguments
from .agreement import check_same, check_same_on_all_ranks
from .problem import Problem, checked_nodes
from .report import Report

# A stronger preconditioner is cheaper than many iterations. Where the map tears along a curve, the
# cell scheme's steps grow with the mesh's width: to some 200 on 76,000 nodes.
_LIMITS = Limits(steps=2000, krylov_iterations=150)


class _Solved(NamedTuple):
    """The outcome of a solve, its source, and the corners of a box around its target."""

    outcome: Outcome
    source: Source
    box: Floats


class TransportProblem(Problem[_Solved]):
    """Find the convex u whose gradient carries one density onto another at the least cost.

    That is det D²u = source(x)/target(∇u). Both densities may vanish and jump, and their domains
    may have any shape. They are scaled to mass 1, and read anew at each `solve()`. The constructor
    and all methods are collective on the mesh's communicator.

    Args:
        u: A P1 function on triangles or tetrahedra, for the result. Its mean will be 0.
        source: The density on u's mesh, in any form of `MongeAmpereProblem`'s data.
        target: A number, a callable `y -> values` such as a `Picture`, a `fem.Function` on any
            mesh that covers the target domain, or `PointMasses`.
        target_domain: A mesh, or points of shape (n, d) whose convex hull it is. `None` means the
            mesh of a `Function`, the box of a `Picture`, and else u's own domain.
        scheme: "cells" conserves mass, and takes any densities. "moments" is more accurate for a
            smooth, positive target between convex domains. `None` tries the moment scheme where
            that applies, checks its result, and else uses the cell scheme.
        petsc_options: Options for the SNES and its linear solver, without the prefix.
        petsc_options_prefix: Their prefix on the command line, by default "monge_ampere_".

    Raises:
        ValueError, TypeError: For bad input, on every rank.
    """

    _scheme: TransportSolver

    def __init__(
        self,
        u: fem.Function,
        *,
        source: Data,
        target: float | Callable[[Any], Any] | fem.Function | PointMasses = 1.0,
        target_domain: ArrayLike | mesh.Mesh | None = None,
        scheme: Literal["cells", "moments"] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        arguments.check_function(u)
        V = u.function_space
        with deferred_interrupts():
            super().__init__(u)
            with shared_errors(self._comm):
                arguments.check_unknown(u)
                check_data("source", source, V)
                if depends_on(source, u) or target is u:
                    raise ValueError("The densities cannot depend on u. Use a copy of u in them.")
                check_target(target, V.mesh.topology.dim)
                arguments.check_transport_scheme(scheme, target, target_domain)
                options = arguments.check_options(petsc_options, petsc_options_prefix)
            kinds = {"u": u, "source": source, "target": target, "target_domain": target_domain}
            check_same_on_all_ranks(self._comm, kinds, options, scheme=scheme)

            self._nodes, self._nodal_source = checked_nodes(V), NodalData("source", source, V)
            self._source, self._target, self._target_domain = source, target, target_domain
            self._needs_convexity = scheme == "moments"
            self._domains()
            self._scheme = TransportSolver(scheme, self._watch)
            if not (is_number(target) or isinstance(target, fem.Constant)):
                options.prefer("snes_linesearch_type", "bt")  # Full steps overshoot its features.
            self._solver = Solver(self._comm, options, _LIMITS)
            options.warn(self._comm)

    def solve(self, *, progress: bool = False) -> fem.Function:
        """Solve, starting from the last solution if that helps. Collective.

        Args:
            progress: Show the stage, the step and the time on rank 0's standard error.

        Returns:
            `u`, with its ghost values updated. After any exception `u` is unchanged.

        Raises:
            ConvergenceError: If Newton's method did not converge.
            ValueError, TypeError: For bad data, or for options that PETSc refuses.
        """
        return self._solve_and_store(progress)

    def transport_map(self) -> fem.Function:
        """Return ∇u of the last solve, as a P1 function with d components. Collective.

        Its values lie in the convex hull of the target.
        """
        with deferred_interrupts():
            return self._function("transport_map", self._derivative(1))

    def wasserstein_distance(self) -> float:
        """Return W₂ between the two densities of mass 1, for the last solve. Collective."""
        with deferred_interrupts():
            return self._solution().outcome.solution.distance

    def inverse_map(self, points: ArrayLike) -> Floats:
        """Return where the mass at some points of the target comes from. Collective.

        For `PointMasses` that is the centroid of the region that the nearest of them takes.

        Args:
            points: An array of shape (n, d). Each rank passes its own, and n may be 0.

        Returns:
            An array of shape (n, d).
        """
        with deferred_interrupts():
            inverse = self._solution().outcome.solution.inverse
            with shared_errors(self._comm):
                checked = arguments.checked_points(points, self._nodes.dimension)
            return inverse(checked)

    def pushforward(self, shape: tuple[int, int]) -> Picture:
        """Return the density that `transport_map()` makes of the source, in 2D. Collective.

        Args:
            shape: The numbers of rows and of columns.

        Returns:
            A `Picture` of mass 1 on the bounding box of the target domain, the same on all ranks.
        """
        with deferred_interrupts():
            outcome, source, box = self._solution()
            with shared_errors(self._comm):
                if self._nodes.dimension != 2:
                    raise ValueError("A Picture is flat. On tetrahedra, use transport_map().")
                shape = arguments.checked_shape(shape)
            check_same(self._comm, {"shape": str(shape)})
            simplices = source.masses.simplices
            return pushforward(self._nodes, simplices, outcome.solution.gradient, box, shape)

    def _derivative(self, order: int) -> Floats:
        gradient = self._solution().outcome.solution.gradient
        return gradient if order == 1 else recovered(self._nodes, gradient, 1)

    def _domains(self) -> tuple[Domain, Domain]:
        """The domains of the source and of the target, as they are now."""
        msh = self._u.function_space.mesh
        domains.check_embedding("u's mesh", msh, msh.topology.dim)
        X = domains.mesh_domain(msh)
        with shared_errors(self._comm):  # Each rank may have a target mesh of its own.
            is_own = self._target_domain is None and not isinstance(
                self._target, fem.Function | Picture
            )
            Y = X if is_own else domains.target_domain(self._target_domain, self._target, msh)
        Y = domains.agreed(self._comm, Y)
        for name, domain in (("u's domain", X), ("The target domain", Y)):
            if self._needs_convexity and not domain.is_convex:
                raise ValueError(
                    f"{name} is not convex: its boundary lies inside its hull at {domain.dent}. "
                    'Leave out scheme="moments", which needs convex domains.'
                )
        return X, Y

    def _solve(self) -> tuple[Floats, _Solved, Report]:
        with self._watch.timing("data"):
            nodes, (X, Y) = self._current_nodes(), self._domains()
            for_points = isinstance(self._target, PointMasses)
            source = Source(nodes, self._source, self._nodal_source, X, for_points)
            target: Target | PointMasses
            if isinstance(self._target, PointMasses):
                target, box = self._target, _bounding_box(self._target.points, nodes.diameter)
            else:
                target = Target(nodes, self._target, Y)
                box = _bounding_box(Y.hull.centre + Y.hull.vertices, nodes.diameter)
        self._solver.fall_back_on(stronger_settings(nodes.num_global, nodes.dimension))
        with self._iterating(EPS) as newton:
            outcome = self._scheme.solve(source, target, self._last and self._last.outcome, newton)
        report, u = self._make_report(newton, outcome.solution.high_order), outcome.solution.u
        warn_everywhere(self._comm, outcome.warnings)
        return u - nodes.mean(u), _Solved(outcome, source, box), report


def _bounding_box(points: Floats, width: float) -> Floats:
    """The lowest and the highest corner. Where the box would be flat, it has this width."""
    padding = np.where(np.ptp(points, axis=0) > 0, 0, width / 2)
    return np.array([points.min(axis=0) - padding, points.max(axis=0) + padding])
