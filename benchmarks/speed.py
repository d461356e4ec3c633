"""Time and memory, against a DOLFINx Poisson solve on the same mesh in the same run."""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.stats import gmean

import baseline
import harness
from cases import CASES, paper_stencil, solved, unknown
from dolfinx_sl_ma import MongeAmpereProblem, mesh_size
from dolfinx_sl_ma._mesh.nodes import Nodes
from dolfinx_sl_ma._mesh.seams import find_seams
from dolfinx_sl_ma._schemes.moments import adaptation
from harness import Page, isolated, seconds
from support import survey
from support.linear import linear_problem
from support.measures import num_dofs
from support.random_meshes import KINDS

REPEATS = 5
# No constant was chosen on the random problems of this seed.
SEED = 102


def poisson(V: fem.FunctionSpace) -> None:
    """The unit of time: assemble −Δu = 1, u = 0, and solve it with MUMPS."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    linear_problem(a, L, bcs=[fem.dirichletbc(0.0, dofs, V)]).solve()


def measure(
    name: str, level: int, m: int | None, clipping: str, repeats: int, unit: bool = True
) -> dict[str, Any]:
    """Medians of alternating solves and Poisson solves, and the memory of the first solve."""
    case = CASES[name]
    # On a coarser mesh the default scheme would not load the kernels of its coarse start.
    small = unknown(case.mesh(4 if m else 6))
    solved(small, **case.data, **paper_stencil(small.function_space.mesh, m and 2, clipping))
    poisson(small.function_space)

    msh = case.mesh(level)
    u, arguments = unknown(msh), case.data | paper_stencil(msh, m, clipping)
    reports, ours, units = [], [], []
    with harness.added_memory() as peak:
        for repeat in range(repeats):
            MPI.COMM_WORLD.barrier()
            ours.append(seconds(lambda: reports.append(solved(u, **arguments))))
            if repeat == 0:
                memory = MPI.COMM_WORLD.allreduce(peak())
            units.append(seconds(lambda: poisson(u.function_space)) if unit else np.nan)
    return {
        "dofs": num_dofs(u),
        "seconds": median(ours),
        "units": median(np.divide(ours, units)),
        "poisson": median(units),
        "kB per dof": memory / num_dofs(u) / 1000,
        "steps": reports[0].newton_iterations,
        "krylov": reports[0].linear_iterations,
        "error": case.error(u),
    }


def against_poisson(page: Page, folder: Path) -> None:
    """The defaults, and the paper's largest cases."""
    header = "case", "dofs", "Poisson, s", "solve, s", "units", "kB per dof", "Newton", "Krylov"
    page.table("Against a Poisson solve", *header, "error")
    for name, m, clipping, repeats in (
        ("quartic_lshape", None, "one-sided", REPEATS),
        ("smooth", None, "one-sided", 3),
        ("nonconvex_lshape", None, "one-sided", 3),
        ("kink", None, "one-sided", 3),
        ("det = 1, g = 0", None, "one-sided", 1),
        ("smooth, 3D", None, "one-sided", 3),
        ("wavy square", None, "one-sided", 3),
        ("photograph", None, "one-sided", 3),
        ("quartic_lshape", 8, "one-sided", REPEATS),
        ("nonconvex_lshape", 64, "one-sided", REPEATS),
        ("nonconvex_lshape", 64, "symmetric", 3),
    ):
        r = isolated(measure, name, 6, m, clipping, repeats)
        label = f"{name}, m = {m}, {clipping}" if m else f"{name}, defaults"
        figures = (f"{r[key]:.2f}" for key in ("poisson", "seconds", "units", "kB per dof"))
        error = f"{r['error']:.1e}".replace("nan", "–")
        page.row(label, f"{r['dofs']:,}", *figures, r["steps"], r["krylov"], error)


def measure_coarse_start(family: str) -> list[list[float]]:
    """On each kind of mesh, the time, steps and error with the coarse start over those without."""

    def figures(problem: survey.Problem) -> list[float]:
        outcome = survey.solve(problem)
        return [sum(outcome.report.timings), outcome.report.newton_iterations, outcome.error]

    ratios = []
    for index in range(len(KINDS)):
        problem = survey.problem(SEED, index, nodes=60_000, families=[family])
        if index == 0:
            figures(problem)  # This loads the kernels.
        with mock.patch.object(adaptation, "coarse_start", return_value=None):
            without = figures(problem)
        ratios.append(np.divide(figures(problem), without).tolist())
    return ratios


def coarse_start(page: Page, folder: Path) -> None:
    """What the start from a coarser mesh gains on random problems, and what it costs in error."""
    page.table("With the coarse start over without", "family", "time", "steps", "error", "worst")
    for family in survey.RESOLVED:
        ratios = np.array(isolated(measure_coarse_start, family))
        page.row(family, *(f"{x:.2f}" for x in (*gmean(ratios), ratios[:, 2].max())))


def measure_checks() -> tuple[int, float, float]:
    """The dofs, and the median times of the mesh checks and of a solve that includes them."""
    case = CASES["quartic_lshape"]
    u = unknown(case.mesh(6))
    nodes = Nodes(u.function_space)
    steps = partial(find_seams, nodes), partial(solved, u, **case.data)
    return num_dofs(u), *np.median([[seconds(step) for step in steps] for _ in range(REPEATS)], 0)


def mesh_checks(page: Page, folder: Path) -> None:
    """The search for parts that overlap or touch."""
    page.table("The mesh checks", "dofs", "checks, s", "default solve, s", "share")
    dofs, checks, solve = isolated(measure_checks)
    page.row(f"{dofs:,}", f"{checks:.3f}", f"{solve:.2f}", f"{checks / solve:.1%}")


def two_ranks(page: Page, folder: Path) -> None:
    """The speed-up on a second core, and the most that this machine gives for the same work."""

    def time(name: str, ranks: int) -> float:
        return isolated(measure, name, 6, None, "one-sided", 2, False, ranks=ranks)["seconds"]

    header = "1 rank, s", "2 ranks, s", "speed-up", "two separate solves at once, s", "their gain"
    page.table("With defaults, on two ranks", "case", *header)
    for name in ("quartic_lshape", "photograph"):
        with ThreadPoolExecutor(2) as pool:
            # Alternating runs even out the machine's changing load.
            runs = [
                [time(name, 1), time(name, 2), np.mean(list(pool.map(time, [name] * 2, [1] * 2)))]
                for _ in range(3)
            ]
        one, two, separate = np.median(runs, axis=0)
        page.row(name, *(f"{x:.2f}" for x in (one, two, one / two, separate, 2 * one / separate)))


def growth(page: Page, folder: Path) -> None:
    """The default stencil on 16 times the dofs. It needs about 7 GB."""
    header = "dofs", "Newton", "Krylov", "seconds", "kB per dof", "time ratio"
    page.table("quartic_lshape with defaults", *header)
    runs = []
    for level, repeats in ((6, 3), (7, 1), (8, 1)):
        runs.append(
            r := isolated(measure, "quartic_lshape", level, None, "one-sided", repeats, False)
        )
        figures = r["seconds"], r["kB per dof"], r["seconds"] / runs[0]["seconds"]
        counts = r["steps"], r["krylov"]
        page.row(f"{r['dofs']:,}", *counts, *(f"{x:.1f}" for x in figures))


_IMPORT = "from mpi4py import MPI; from dolfinx import fem, mesh; import dolfinx.fem.petsc"
_SMALL_SOLVE = f"""{_IMPORT}
from dolfinx_sl_ma import MongeAmpereProblem
msh = mesh.create_unit_square(MPI.COMM_WORLD, 31, 31)
MongeAmpereProblem(fem.Function(fem.functionspace(msh, ("Lagrange", 1))), f=1, g=0).solve()
"""


def start_up(page: Page, folder: Path) -> None:
    """Whole processes, with and without compiled kernels."""
    page.table("Start-up", "process", "seconds", "more than the row above")
    with tempfile.TemporaryDirectory() as cache:

        def process(code: str) -> float:
            command = [sys.executable, "-c", code]
            return seconds(lambda: harness.run(command, {"NUMBA_CACHE_DIR": cache}))

        cold = process(_SMALL_SOLVE)
        bare, warm = np.median([[process(_IMPORT), process(_SMALL_SOLVE)] for _ in range(7)], 0)
    page.row("import DOLFINx", f"{bare:.2f}", "")
    page.row("also the package, and a solve with 1,024 dofs", f"{warm:.2f}", f"{warm - bare:.2f}")
    page.row("the same with an empty compile cache", f"{cold:.2f}", f"{cold - warm:.2f}")


def measure_second_solve(name: str) -> list[tuple[float, int]]:
    """The median time and the steps of a first solve, and of one after f has changed by 1%."""
    case, runs, factor = CASES[name], [], np.ones(1)
    msh, (key, power) = case.mesh(6), ("f", 1) if "f" in case.data else ("det", 2)
    data = case.data | {key: lambda x: factor**power * case.data[key](x)}
    for _ in range(3):
        start = perf_counter()
        with MongeAmpereProblem(unknown(msh), **data) as problem:
            for factor[0] in (1.0, 1.01):
                problem.solve()
                runs.append((perf_counter() - start, problem.report.newton_iterations))
                start = perf_counter()
    return np.median(np.reshape(runs, (-1, 2, 2)), axis=0).tolist()


def second_solve(page: Page, folder: Path) -> None:
    """One step of a time loop."""
    header = "case", "first, s", "Newton", "second, s", "Newton", "ratio"
    page.table("With defaults, again after f has changed by 1%", *header)
    for name in ("smooth", "quartic_lshape"):
        (first, steps), (second, more) = isolated(measure_second_solve, name)
        figures = f"{first:.2f}", int(steps), f"{second:.2f}", int(more), f"{second / first:.2f}"
        page.row(name, *figures)


def measure_baseline(level: int) -> dict[str, float]:
    """Both ways to the same discrete solution."""
    case = CASES["quartic_lshape"]
    msh = case.mesh(level)
    u, plain, stencil = unknown(msh), unknown(msh), paper_stencil(msh, 8, "symmetric")
    ours = median(seconds(lambda: solved(u, **case.data, **stencil)) for _ in range(REPEATS))
    location, newton = baseline.solve(plain, **case.data, width=8 * mesh_size(msh))
    difference = np.abs(u.x.array - plain.x.array).max() / np.ptp(u.x.array)
    return {"dofs": num_dofs(u), "times": (location, newton, ours), "difference": difference}


def dolfinx_only(page: Page, folder: Path) -> None:
    """What the kernels and the Krylov solver gain."""
    header = "dofs", "location, s", "Newton with LU, s", "this package, s", "ratio", "difference"
    page.table("quartic_lshape, m = 8, on DOLFINx's point location and MUMPS", *header)
    r = isolated(measure_baseline, 5)
    location, newton, ours = r["times"]
    times = (f"{x:.2f}" for x in r["times"])
    page.row(
        f"{r['dofs']:,}", *times, f"{(location + newton) / ours:.0f}", f"{r['difference']:.0e}"
    )


if __name__ == "__main__":
    harness.main(
        __doc__,
        against_poisson,
        coarse_start,
        mesh_checks,
        two_ranks,
        growth,
        start_up,
        second_solve,
        dolfinx_only,
    )
