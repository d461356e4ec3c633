"""The public function that refines a mesh until the error is within a tolerance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx import fem, mesh

from .._adaptivity.first_mesh import first_mesh
from .._adaptivity.meshes import num_vertices
from .._adaptivity.next_mesh import CannotRefine, NextMesh, next_mesh
from .._adaptivity.snapping import Snap, SnapFailure
from .._adaptivity.tags import CarriedTags, Tags, checked_tags
from .._analysis.estimate import Estimate
from .._analysis.second_solve import EstimateFailure
from .._base.parallel import deferred_interrupts, largest, shared_errors, warn_everywhere
from .._base.progress import note, shown, stage
from .._data.nodal import is_number
from .._mesh.geometry import check_cells
from .agreement import check_same
from .arguments import check_flag
from .monge_ampere import MongeAmpereProblem
from .report import ConvergenceError, Report

Pose = Callable[..., MongeAmpereProblem]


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
        gap: `u` minus the solution's limit from inside, as from `boundary_gap()`.
        report: The record of the solve that gave `u`.
        tolerance: The one that was asked for.
        tags: Those that were given, on the new mesh.
    """

    u: fem.Function
    estimate: fem.Function
    converged: bool
    history: tuple[MeshRecord, ...]
    gap: fem.Function
    report: Report
    tolerance: float
    tags: Tags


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


def _problem_on(pose: Pose, msh: mesh.Mesh, tags: Tags) -> MongeAmpereProblem:
    """The user's problem for a new unknown on the mesh. Collective."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u", dtype=msh.geometry.x.dtype)
    with shared_errors(msh.comm):
        problem = pose(u, *tags)
        if not isinstance(problem, MongeAmpereProblem):
            raise TypeError(f"pose must return a MongeAmpereProblem, not {type(problem).__name__}.")
        if problem.u is not u:
            raise ValueError(
                "pose has returned a problem for another unknown. Build it for the Function that "
                "pose is given, and its data on that Function's mesh."
            )
    return problem


def _solve_on(
    msh: mesh.Mesh, pose: Pose, carried: CarriedTags, start: NextMesh | None, tolerance: float
) -> tuple[AdaptiveResult, Estimate]:
    """Solve and estimate on one mesh. The result has no history yet. Collective."""
    tags = carried.on(msh)
    with stage(f"{num_vertices(msh):,} nodes"), _problem_on(pose, msh, tags) as problem:
        nodes = problem._current_nodes()
        if start is not None:
            problem.u.x.array[:] = nodes.with_ghosts(nodes.mean_over_cells(start.values))
        problem.solve()
        with deferred_interrupts(), stage("error estimate"):
            estimate = problem._estimate_with_data()
            total = problem._function("error_estimate", estimate.total())
            gap = problem.boundary_gap()
    assert problem.report is not None
    return AdaptiveResult(
        problem.u, total, False, (), gap, problem.report, tolerance, tags
    ), estimate


def _results(
    msh: mesh.Mesh, pose: Pose, given: Tags, tolerance: float, max_nodes: int, snap: Snap | None
) -> Iterator[AdaptiveResult]:
    """Yield the results on ever finer meshes, until `CannotRefine` is raised. Collective."""
    step: NextMesh | None = None
    with deferred_interrupts():
        msh, tags = first_mesh(msh, snap, given)
    result, estimate = _solve_on(msh, pose, tags, step, tolerance)
    while True:
        yield result
        try:
            with deferred_interrupts():
                step = next_mesh(estimate, step, tags, tolerance, max_nodes, snap)
            result, estimate = _solve_on(step.mesh, pose, tags := step.tags, step, tolerance)
        except (MemoryError, ConvergenceError, EstimateFailure, SnapFailure) as failure:
            reason = str(failure) or "There is not enough memory."
            raise CannotRefine(f"The next mesh has failed. {reason}") from None


def solve_adaptively(
    msh: mesh.Mesh,
    pose: Pose,
    *,
    tolerance: float,
    max_nodes: int = 1_000_000,
    tags: mesh.MeshTags | Sequence[mesh.MeshTags | None] | None = (),
    snap: Snap | None = None,
    callback: Callable[[AdaptiveResult], Any] | None = None,
    progress: bool = False,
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
        tags: `MeshTags` of cells or facets, one or several. They are carried to each mesh, and
            passed to `pose` after the `Function`.
        snap: From points x, as for `Function.interpolate`, to the nearest points of the true
            boundary. New boundary nodes are moved there. Otherwise the domain is that of `msh`.
        callback: It is called on all ranks with the result of each mesh.
        progress: Show the mesh, the stage, the step and the time on rank 0's standard error.

    Returns:
        The result on the first mesh that meets the tolerance, or else on the best one.

    Raises:
        ConvergenceError: If the solve on the first mesh fails.
        ValueError, TypeError: For bad input, on every rank.

    Warns:
        UserWarning: If the tolerance is not reached, with the reason.
    """
    check_cells(msh)
    comm = msh.comm
    with shared_errors(comm):
        _check_arguments(pose, tolerance, max_nodes, snap=snap, callback=callback)
        check_flag("progress", progress)
        tags = checked_tags(tags, msh)
    agreed = {
        "tolerance": float(tolerance),
        "max_nodes": float(max_nodes),
        "snap": snap is not None,
        "tags": [item and item.dim for item in tags],
    }
    check_same(comm, {name: str(value) for name, value in agreed.items()})
    with shown(comm, progress):
        results = _results(msh, pose, tags, float(tolerance), max_nodes, snap)
        return _best(comm, results, callback)


def _best(
    comm: MPI.Comm,
    results: Iterator[AdaptiveResult],
    callback: Callable[[AdaptiveResult], Any] | None,
) -> AdaptiveResult:
    """The first result within its tolerance, or else the best, with the history. Collective."""
    clock = perf_counter()
    history: tuple[MeshRecord, ...] = ()
    try:
        for result in results:
            nodes = num_vertices(result.u.function_space.mesh)
            error = largest(comm, result.estimate.x.array)
            history += (MeshRecord(nodes, error, largest(comm, perf_counter() - clock)),)
            note(f"{nodes:,} nodes, estimated error {error:.2e}")
            latest = replace(result, converged=bool(error <= result.tolerance), history=history)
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
            f"The tolerance {best.tolerance:.3g} was not reached. {reason} The best result is "
            f"returned, with an estimated error of {record.estimate:.3g} on {record.nodes:,} nodes."
        )
        warn_everywhere(comm, [warning])
    return replace(best, history=history)
