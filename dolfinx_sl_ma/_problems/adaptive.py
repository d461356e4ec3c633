"""The public function that refines a mesh until the error is within a tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

from dolfinx import fem, mesh

from .._adaptivity.first_mesh import first_mesh
from .._adaptivity.meshes import num_vertices
from .._adaptivity.next_mesh import CannotRefine, NextMesh, next_mesh
from .._adaptivity.snapping import Snap, SnapFailure
from .._analysis.estimate import Estimate
from .._analysis.second_solve import EstimateFailure
from .._base.parallel import deferred_interrupts, largest, shared_errors, warn_everywhere
from .._data.nodal import is_number
from .._mesh.geometry import check_cells
from .agreement import check_same
from .monge_ampere import MongeAmpereProblem
from .report import ConvergenceError, Report

Pose = Callable[[fem.Function], MongeAmpereProblem]


class MeshRecord(NamedTuple):
    """One mesh of `solve_adaptively`. The seconds cover making it, its solve and its estimate."""

    nodes: int
    estimate: float
    seconds: float


@dataclass(frozen=True)
class AdaptiveResult:
    """The outcome of `solve_adaptively`. The functions are P1, on the mesh that it has made.

    Attributes:
        u: The solution.
        estimate: Its error on the cells at each node, as from `error_estimate()`.
        converged: Whether that is within the tolerance everywhere.
        history: A record of each mesh so far, the same on every rank.
        gap: g minus the solution's limit from inside, as from `boundary_gap()`.
        report: The record of the solve that gave `u`.
    """

    u: fem.Function
    estimate: fem.Function
    converged: bool
    history: tuple[MeshRecord, ...]
    gap: fem.Function
    report: Report


def _check_arguments(pose: Any, tolerance: Any, max_nodes: Any, **optional: Any) -> None:
    if not callable(pose):
        raise TypeError(
            f"pose must be a callable, not {type(pose).__name__}. It builds the problem anew on "
            "each mesh, as in: lambda u: MongeAmpereProblem(u, det=1, g=0)."
        )
    if not is_number(tolerance):
        raise TypeError(f"tolerance must be a number, not {type(tolerance).__name__}.")
    if not tolerance > 0:
        raise ValueError(
            f"tolerance is {tolerance}. Give the largest error of u, a positive number."
        )
    if not is_number(max_nodes):
        raise TypeError(f"max_nodes must be a number, not {type(max_nodes).__name__}.")
    if not max_nodes >= 1:
        raise ValueError(f"max_nodes is {max_nodes}. Give a positive number of nodes.")
    for name, value in optional.items():
        if value is not None and not callable(value):
            raise TypeError(f"{name} must be a callable or None, not {type(value).__name__}.")


def _problem_on(pose: Pose, msh: mesh.Mesh) -> MongeAmpereProblem:
    """The user's problem for a new unknown on the mesh. Collective."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u", dtype=msh.geometry.x.dtype)
    with shared_errors(msh.comm):
        problem = pose(u)
        if not isinstance(problem, MongeAmpereProblem):
            raise TypeError(f"pose must return a MongeAmpereProblem, not {type(problem).__name__}.")
        if problem.u is not u:
            raise ValueError(
                "pose has returned a problem for another unknown. Build it for the Function that "
                "pose is given, and its data on that Function's mesh."
            )
    return problem


def _solve_on(
    msh: mesh.Mesh, pose: Pose, start: NextMesh | None
) -> tuple[AdaptiveResult, Estimate]:
    """Solve and estimate on one mesh. The result has no history yet. Collective."""
    with _problem_on(pose, msh) as problem:
        nodes, problem._may_leave_g = problem._current_nodes(), True
        if start is not None:
            problem.u.x.array[:] = nodes.with_ghosts(nodes.mean_over_cells(start.values))
        problem.solve()
        with deferred_interrupts():
            estimate = problem._estimate_with_data()
            total = problem._function("error_estimate", estimate.total())
            gap = problem._gap_function(estimate.gap)
    assert problem.report is not None
    return AdaptiveResult(problem.u, total, False, (), gap, problem.report), estimate


def _results(
    msh: mesh.Mesh, pose: Pose, tolerance: float, max_nodes: int, snap: Snap | None
) -> Iterator[AdaptiveResult]:
    """Yield the results on ever finer meshes, until `CannotRefine` is raised. Collective."""
    step: NextMesh | None = None
    result, estimate = _solve_on(msh, pose, step)
    while True:
        yield result
        try:
            with deferred_interrupts():
                step = next_mesh(estimate, step, tolerance, max_nodes, snap)
            result, estimate = _solve_on(step.mesh, pose, step)
        except (MemoryError, ConvergenceError, EstimateFailure, SnapFailure) as failure:
            reason = str(failure) or "There is not enough memory."
            raise CannotRefine(f"The next mesh has failed. {reason}") from None


def solve_adaptively(
    msh: mesh.Mesh,
    pose: Pose,
    *,
    tolerance: float,
    max_nodes: int = 1_000_000,
    snap: Snap | None = None,
    callback: Callable[[AdaptiveResult], Any] | None = None,
) -> AdaptiveResult:
    """Refine a mesh until the estimated error of the solution is within a tolerance. Collective.

    Where u does not attain g, the error is that of its limit from inside. The estimate is no bound:
    it cannot see a feature of the data that is narrower than about 1/200 of the domain, unless a
    node comes near it.

    Args:
        msh: The first mesh, of triangles or tetrahedra. It is not changed. Where it has
            too few interior nodes for an estimate, it is refined first.
        pose: It is given a P1 `Function` on each mesh, and returns its `MongeAmpereProblem`.
            That is collective, so it must not fail on some ranks alone before it has the problem.
        tolerance: The largest error that is wanted, in the units of u, between the nodes too.
        max_nodes: No mesh is refined beyond so many nodes, once it has interior nodes everywhere.
        snap: From points x, as for `Function.interpolate`, to the nearest points of the true
            boundary. New boundary nodes are moved there. Otherwise the domain is that of `msh`.
        callback: It is called on all ranks with the result of each mesh.

    Returns:
        The result on the first mesh that meets the tolerance, or else on the best one.

    Raises:
        ConvergenceError: If the solve on the first mesh fails.
        ValueError, TypeError: For bad input, on every rank.

    Warns:
        UserWarning: If the tolerance is not reached, with the reason.
    """
    check_cells(msh)
    comm, clock = msh.comm, perf_counter()
    with shared_errors(comm):
        _check_arguments(pose, tolerance, max_nodes, snap=snap, callback=callback)
    agreed = {
        "tolerance": float(tolerance),
        "max_nodes": float(max_nodes),
        "snap": snap is not None,
    }
    check_same(comm, {name: str(value) for name, value in agreed.items()})
    with deferred_interrupts():
        msh = first_mesh(msh, snap)

    history: tuple[MeshRecord, ...] = ()
    try:
        for result in _results(msh, pose, tolerance, max_nodes, snap):
            nodes = num_vertices(result.u.function_space.mesh)
            error = largest(comm, result.estimate.x.array)
            history += (MeshRecord(nodes, error, largest(comm, perf_counter() - clock)),)
            latest = replace(result, converged=bool(error <= tolerance), history=history)
            if error <= min(record.estimate for record in history):
                best = latest
            with shared_errors(comm):
                if callback is not None:
                    callback(latest)
            if latest.converged:
                break
            clock = perf_counter()
    except CannotRefine as reason:
        record = best.history[-1]
        warning = (
            f"The tolerance {tolerance:.3g} was not reached. {reason} The best result is returned, "
            f"with an estimated error of {record.estimate:.3g} on {record.nodes:,} nodes."
        )
        warn_everywhere(comm, [warning])
    return replace(best, history=history)
