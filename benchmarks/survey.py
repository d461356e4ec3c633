"""The default scheme on random problems with exact solutions, in interpolation errors."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from time import perf_counter
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np

import harness
from cases import unknown
from dolfinx_sl_ma import MongeAmpereProblem
from harness import Page, isolated
from known import structured, unstructured
from support import survey
from support.measures import in_input_order, max_error, true_error
from support.random_meshes import KINDS
from support.standard import STANDARD

# The constants of the package were chosen on seeds 1 and 3, and the tests use seed 7.
SEED = 2
# By dimension. The count is for each family, and a multiple of the number of kinds of mesh.
COUNT, NODES = {2: 40, 3: 10}, {2: 3000, 3: 4000}
# On meshes with so many times the nodes, each family has the second number of problems.
FINER, COUNT_IF_FINER = 16, 10
# Ranks beyond the cores are slow, so they get the first problems only.
ON_RANKS = {2: 110, 3: 22}


def _problems(d: int, count: int | None = None, finer: int = 1) -> Iterator[survey.Problem]:
    """One at a time, since each mesh holds some of the 2,048 communicators that MPICH has."""
    for index in range((count or COUNT[d]) * len(survey.FAMILIES)):
        yield survey.problem(SEED, index, nodes=finer * NODES[d], d=d)


def _groups(count: int) -> dict[str, Any]:
    """The indices of all problems, and of those of each family and each kind of mesh."""
    indices = np.arange(count)
    kinds, families = np.divmod(indices, len(survey.FAMILIES))
    by_family = {name: indices[families == i] for i, name in enumerate(survey.FAMILIES)}
    by_kind = {name: indices[kinds % len(KINDS) == i] for i, name in enumerate(KINDS)}
    return {"all": indices, **by_family, **by_kind}


def _tabulate(page: Page, columns: Sequence[tuple[Sequence[float], Callable[..., Any]]]) -> None:
    """A row for each group. A column is a figure for each problem, and a statistic of those."""
    for name, members in _groups(len(columns[0][0])).items():
        figures = (statistic(np.take(values, members)) for values, statistic in columns)
        page.row(
            name,
            len(members),
            *(f"{x:,.0f}" if x >= 10 or x == int(x) else f"{x:.2f}" for x in figures),
        )


def accuracy(page: Page, folder: Path) -> None:
    """Both schemes, with no argument but the data."""
    header = "problems", "count", "median", "worst", "most steps", "frames: median", "worst"
    page.table(f"Nodal error, seed {SEED}", *header)
    outcomes = map(survey.solve, _problems(2))
    errors, steps = zip(*((o.error, o.report.newton_iterations) for o in outcomes), strict=True)
    frames = [survey.solve(problem, scheme="frames").error for problem in _problems(2)]
    both = [(values, statistic) for values in (errors, frames) for statistic in (np.median, max)]
    _tabulate(page, [*both[:2], (steps, max), *both[2:]])


def measure(count: int, finer: int) -> list[tuple[float, int]]:
    """The error and the steps of each problem."""
    outcomes = map(survey.solve, _problems(2, count, finer))
    return [(outcome.error, outcome.report.newton_iterations) for outcome in outcomes]


def finer_meshes(page: Page, folder: Path) -> None:
    """The default scheme on one rank and on two, also with many more nodes."""
    header = "problems", "count", "median", "worst", "most steps", "worst on two ranks"
    for count, finer in (COUNT[2], 1), (COUNT_IF_FINER, FINER):
        page.table(f"Nodal error on {finer * NODES[2]:,} nodes, seed {SEED}", *header)
        runs = (np.transpose(isolated(measure, count, finer, ranks=ranks)) for ranks in (1, 2))
        (errors, steps), (shared, _) = runs
        _tabulate(page, [(errors, np.median), (errors, max), (steps, max), (shared, max)])


def tetrahedra(page: Page, folder: Path) -> None:
    """The same families in three dimensions."""
    header = "problems", "count", "median", "worst", "most steps", "least estimate", "largest"
    page.table(f"Nodal error on tetrahedra, seed {SEED}", *header)
    outcomes = map(survey.solve, _problems(3))
    errors, steps = zip(*((o.error, o.report.newton_iterations) for o in outcomes), strict=True)
    ratios = [_judged(problem)[0] for problem in _problems(3)]
    _tabulate(
        page, [(errors, np.median), (errors, max), (steps, max), (ratios, min), (ratios, max)]
    )


def _judged(problem: Any, **arguments: Any) -> tuple[float, float, float]:
    """The estimate and any false gap over the true error, and the estimate's time in solves."""
    u, data = unknown(problem.mesh), getattr(problem, "arguments", None) or {"det": problem.det}
    with MongeAmpereProblem(u, **{"g": problem.u} | data, **arguments) as solver:
        solving, start = harness.seconds(solver.solve), perf_counter()
        estimate, estimating = solver.error_estimate(), perf_counter() - start
        gap = solver.boundary_gap().x.array
    u.x.array[:] -= gap
    error = true_error(u, problem.u)
    false_gap = 0 if getattr(problem, "family", None) == survey.GAP else gap.max()
    return estimate.x.array.max() / error, false_gap / error, estimating / solving


def _cone(n: int) -> Any:
    """Its det is a point mass at the middle node."""

    def r(x: Any) -> Any:
        return np.hypot(x[0] - 0.5, x[1] - 0.5)

    return SimpleNamespace(mesh=structured(n), u=r, det=lambda x: (r(x) < 1e-9) * np.pi * n**2)


def trust(page: Page, folder: Path) -> None:
    """The error estimate, and the boundary gap of the solutions that attain g."""
    header = "arguments", "least", "median", "9 in 10 below", "kink", "blowup", "cone"
    page.table("The estimate over the true error", *header, "median cost", "gap: median", "worst")
    named = [
        SimpleNamespace(mesh=unstructured(48), **STANDARD[name]._asdict())
        for name in ("kink", "blowup")
    ]
    for arguments in ({}, {"high_order": True}, {"scheme": "frames"}):
        ratios, gaps, costs = np.transpose([_judged(p, **arguments) for p in _problems(2)])
        others = [_judged(problem, **arguments)[0] for problem in (*named, _cone(48))]
        figures = (
            *np.quantile(ratios, [0, 0.5, 0.9]),
            *others,
            *np.median([costs, gaps], 1),
            max(gaps),
        )
        label = ", ".join(f"`{key}={value!r}`" for key, value in arguments.items())
        page.row(label or "none", *(f"{x:.2f}" for x in figures))


def high_order(page: Page, folder: Path) -> None:
    """What the high-order stage gains or loses."""
    header = "problems", "count", "fraction kept", "median gain", "least gain"
    page.table("The default's nodal error over that with high_order=True", *header)
    pairs = ((survey.solve(p), survey.solve(p, high_order=True)) for p in _problems(2))
    kept, gains = np.transpose([(b.report.high_order, a.error / b.error) for a, b in pairs])
    _tabulate(page, [(kept, np.mean), (gains, np.median), (gains, min)])


def _warm_over_fresh(problem: survey.Problem, zoom: float | None) -> tuple[float, float]:
    """The ratios of the steps and of the errors, after zooming in, or else from the exact u."""
    centre, factor = problem.mesh.geometry.x.mean(axis=0)[:, None], np.ones(1)
    det = problem.arguments["det"]
    changing = problem._replace(
        u=lambda x: problem.u(centre + factor * (x - centre)),
        arguments={"det": lambda x: factor**4 * det(centre + factor * (x - centre))},
    )
    changing.arguments["g"] = changing.u
    u = unknown(problem.mesh)
    with MongeAmpereProblem(u, **changing.arguments) as solver:
        if zoom is None:
            u.interpolate(problem.u)
        else:
            solver.solve()
            factor -= zoom
        solver.solve()
    fresh = survey.solve(changing)
    steps = solver.report.newton_iterations / fresh.report.newton_iterations
    return steps, max_error(u, changing.u) / max_error(fresh.u, changing.u)


def guesses(page: Page, folder: Path) -> None:
    """What a start from the last solution, or from the exact one, saves and costs."""
    header = "start", "steps: median", "with det = 0", "worst", "error: median", "worst"
    page.table("A warm solve over a fresh one", *header)
    problems = [survey.problem(SEED, index, families=survey.RESOLVED) for index in range(90)]
    degenerate = [problem.family == "det = 0" for problem in problems]
    for zoom in (None, 1e-3, 1e-2, 1e-1):
        steps, errors = np.transpose([_warm_over_fresh(problem, zoom) for problem in problems])
        figures = np.median(steps), np.median(steps[degenerate]), max(steps)
        label = f"the last solution, after a zoom by {zoom:.1%}" if zoom else "the exact solution"
        page.row(label, *(f"{x:.2f}" for x in (*figures, np.median(errors), max(errors))))


def solutions(d: int) -> list[tuple[list[float], float, bool]]:
    """Each problem's nodal values in a fixed order, their error, and the high-order decision."""
    results = []
    for index in range(ON_RANKS[d]):
        problem = survey.problem(SEED, index, nodes=NODES[d], d=d)
        u = survey.solve(problem).u
        kept = d == 2 and survey.solve(problem, high_order=True).report.high_order
        results.append((in_input_order(u).tolist(), max_error(u, problem.u), kept))
    return results


def ranks(page: Page, folder: Path) -> None:
    """How much the partition changes the result."""
    header = "cells", "ranks", "median", "worst", "over 1/4", "other high-order decisions"
    page.table("Difference from one rank, over the error", *header)
    alone = {d: isolated(solutions, d) for d in (2, 3)}
    for d, count in product((2, 3), (2, 3)):
        values, errors, decisions = zip(*alone[d], strict=True)
        shared, _, their_decisions = zip(*isolated(solutions, d, ranks=count), strict=True)
        shares = np.divide(
            [np.abs(np.subtract(*pair)).max() for pair in zip(values, shared, strict=True)], errors
        )
        counts = (
            np.sum(shares > 0.25),
            np.sum(np.not_equal(decisions, their_decisions)) if d == 2 else "–",
        )
        page.row(
            {2: "triangles", 3: "tetrahedra"}[d],
            count,
            f"{np.median(shares):.0e}",
            f"{max(shares):.2f}",
            *counts,
        )


if __name__ == "__main__":
    harness.main(__doc__, accuracy, finer_meshes, tetrahedra, trust, high_order, guesses, ranks)
