"""`solve_adaptively`: how near its tolerance it ends, with how many nodes, and at what cost."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
from dolfinx import fem, mesh

import harness
from cases import solved, unknown
from dolfinx_sl_ma import MongeAmpereProblem, solve_adaptively
from harness import Page, isolated
from known import unstructured
from support import rough_problems as rough
from support import survey
from support.measures import Field, interpolation_error, max_error, maximum, true_error
from support.meshes import annulus
from support.standard import STANDARD

# The constants were chosen on the seeds 1 and 3, and on the named problems below.
SEED = 2
# By dimension: the problems, the nodes of their first meshes, and its interpolation error over the
# tolerance.
COUNT, NODES, GAIN = {2: 110, 3: 12}, {2: 200, 3: 300}, {2: 8, 3: 1.5}
MAX_NODES = {2: 120_000, 3: 12_000}


class Case(NamedTuple):
    """A problem with its solution, whose first mesh is by default the square with 98 nodes."""

    exact: Field
    arguments: dict[str, Any]
    tolerance: float
    make_mesh: Callable[[], mesh.Mesh] = partial(unstructured, 8)
    snap: Field | None = None


def _case(problem: Any, tolerance: float) -> Case:
    arguments = getattr(problem, "arguments", None) or {"det": problem.det}
    return Case(problem.u, {"g": problem.u, **arguments}, tolerance)


CASES = {
    "smooth": _case(STANDARD["smooth"], 5e-5),
    "r^1.4 at a corner": _case(rough.power((0, 0), 1.4), 5e-4),
    "the same": _case(rough.power((0, 0), 1.4), 5e-5),
    "blowup": _case(STANDARD["blowup"], 2e-3),
    "kink": _case(STANDARD["kink"], 3e-3),
    "a peak of width 0.002": _case(rough.peak((0.4713, 0.5377), 0.002), 2e-3),
    "the annulus": Case(
        rough.annulus_limit,
        {"det": 1, "g": 0},
        2e-3,
        partial(annulus, np.linspace(0.4, 1, 5), 24),
        rough.onto_annulus,
    ),
}


def _adapted(case: Case) -> tuple[Any, float]:
    """The result, and the seconds for it."""

    def pose(u: fem.Function) -> MongeAmpereProblem:
        return MongeAmpereProblem(u, **case.arguments)

    msh, start = case.make_mesh(), perf_counter()
    most = MAX_NODES[msh.topology.dim]
    result = solve_adaptively(msh, pose, tolerance=case.tolerance, snap=case.snap, max_nodes=most)
    return result, perf_counter() - start


def _figures(case: Case) -> list[float]:
    """Converged, nodes, meshes, the error in tolerances, the gap, seconds and fresh solves."""
    result, seconds = _adapted(case)
    fresh = harness.seconds(lambda: solved(unknown(result.u.function_space.mesh), **case.arguments))
    (limit := result.u.copy()).x.array[:] -= result.gap.x.array
    error, gap = true_error(limit, case.exact), maximum(limit, result.gap.x.array)
    counts = result.history[-1].nodes, len(result.history)
    return [result.converged, *counts, error / case.tolerance, gap, seconds, seconds / fresh]


def measure(name: str) -> list[float]:
    """The figures of a named case, after a run that has loaded the kernels."""
    _adapted(CASES[name]._replace(tolerance=30 * CASES[name].tolerance))
    return _figures(CASES[name])


def named(page: Page, folder: Path) -> None:
    """On one rank, and in brackets on two."""
    header = "nodes", "meshes", "error over tolerance", "gap", "seconds", "in fresh solves"
    page.table("Named problems", "problem", "tolerance", *header)
    for name, case in CASES.items():
        one, two = (isolated(measure, name, ranks=ranks) for ranks in (1, 2))
        assert one[0] and two[0]
        pairs = zip(one[1:], two[1:], (",", "d", ".2f", ".4f", ".1f", ".1f"), strict=True)
        page.row(name, f"{case.tolerance:.0e}", *(f"{a:{f}} ({b:{f}})" for a, b, f in pairs))


def measure_survey(d: int, count: int) -> list[list[float]]:
    """The figures of the survey's first problems."""
    rows = []
    for index in range(count):
        problem = survey.problem(SEED, index, nodes=NODES[d], d=d)
        tolerance = interpolation_error(unknown(problem.mesh), problem.u) / GAIN[d]
        rows.append(
            _figures(_case(problem, tolerance)._replace(make_mesh=lambda p=problem: p.mesh))
        )
    return rows


def on_the_survey(page: Page, folder: Path) -> None:
    """Two ranks get the first third of the problems."""
    header = "cells", "ranks", "problems", "converged", "above the tolerance"
    page.table("The survey", *header, "error: median", "worst", "fresh solves: median", "nodes")
    for d, ranks in ((2, 1), (2, 2), (3, 1)):
        rows = np.array(isolated(measure_survey, d, COUNT[d] // (2 * ranks - 1), ranks=ranks))
        _, nodes, _, errors, _, _, costs = rows[rows[:, 0] > 0].T
        counts = ranks, len(rows), len(errors), np.sum(errors > 1)
        figures = f"{np.median(errors):.2f}", f"{errors.max():.2f}", f"{np.median(costs):.1f}"
        page.row(
            {2: "triangles", 3: "tetrahedra"}[d], *counts, *figures, f"{np.median(nodes):,.0f}"
        )


def against_agd(page: Page, folder: Path) -> None:
    """On blowup. Our time is that of the whole loop, from 98 nodes."""
    import peer

    blowup = STANDARD["blowup"]
    page.table("Beside agd", "solver", "nodes", "seconds", "error at nodes", "between them")
    for side, conditioning in ((129, 15), (129, 5)):
        start, errors = perf_counter(), peer.errors(blowup, side, conditioning)
        figures = f"{side**2:,}", f"{perf_counter() - start:.2f}", *(f"{e:.1e}" for e in errors)
        page.row(f"agd, conditioning {conditioning}", *figures)
    _adapted(_case(blowup, 2e-2))
    for tolerance in (2e-2, 2e-3, 5e-4, 1e-4):
        result, seconds = _adapted(_case(blowup, tolerance))
        errors = max_error(result.u, blowup.u), true_error(result.u, blowup.u)
        figures = f"{result.history[-1].nodes:,}", f"{seconds:.2f}", *(f"{e:.1e}" for e in errors)
        page.row(f"tolerance {tolerance:.0e}", *figures)


if __name__ == "__main__":
    harness.main(__doc__, named, on_the_survey, against_agd)
