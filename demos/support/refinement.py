"""The course of the three experiments in which the paper refines a mesh and varies m."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import NamedTuple

from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem

from . import console, paper, pictures
from .measures import maximum, num_dofs
from .meshes import refined

WIDTH = 9


class Experiment(NamedTuple):
    """What a demo provides."""

    name: str
    make_mesh: Callable[[int], mesh.Mesh]
    solve: Callable[[mesh.Mesh, int], MongeAmpereProblem]
    solve_default: Callable[[mesh.Mesh], MongeAmpereProblem]
    error: Callable[[fem.Function], float]


def _default(experiment: Experiment, msh: mesh.Mesh) -> tuple[float, list[object]]:
    """The error of the default scheme's limit from inside, and its cells of the table."""
    start = perf_counter()
    with experiment.solve_default(msh) as problem:
        seconds = perf_counter() - start
        gap = problem.boundary_gap()
    error = experiment.error(pictures.limit_from_inside(problem.u, gap))
    widest = maximum(gap, gap.x.array)
    steps = problem.report.newton_iterations
    return error, [f"{error:.2e}", f"{widest:.4f}", steps, f"{seconds:.1f}"]


def run(
    experiment: Experiment,
    description: str | None,
    refinements: int,
    argv: Sequence[str] | None,
    azimuth: float = -125,
) -> dict[tuple[int, int], float]:
    """Print the table and write the files. Collective.

    Returns:
        The errors of the paper's scheme, by m and refinement.
    """
    parser = console.parser(description)
    parser.add_argument(
        "--refinements", type=int, default=refinements, choices=range(7), help="the paper has 6"
    )
    parser.add_argument(
        "--all-m", type=int, default=3, metavar="N", help="try every m up to N refinements"
    )
    args = console.parse(parser, argv)

    name, errors = experiment.name, {}
    default_errors: list[float] = []
    theirs = paper.errors(name)
    console.say(
        f"{name}: 64 directions, symmetric clipping. A first run compiles for some seconds."
    )
    console.headings(("", 1), ("the paper's scheme", 6), ("the default scheme", 4), width=WIDTH)
    columns = "m", "error", "paper", "Newton", "paper", "seconds"
    console.row("dofs", *columns, "error", "gap", "Newton", "seconds", width=WIDTH)
    msh = experiment.make_mesh(0)
    for level in range(args.refinements + 1):
        msh = refined(msh) if level else msh
        best = paper.BEST_M[name][level]
        for m in paper.MULTIPLIERS if level <= args.all_m else [best]:
            start = perf_counter()
            with experiment.solve(msh, m) as problem:
                seconds = perf_counter() - start
                errors[m, level] = experiment.error(problem.u)
                if m == best:
                    u = problem.u
                    steps = problem.report.newton_iterations, paper.NEWTON_STEPS[name][level]
                    both = (f"{source[m, level]:.2e}" for source in (errors, theirs))
                    cells = m, *both, *steps, f"{seconds:.1f}"
                    if level == args.refinements:  # The gap of this scheme costs another solve.
                        gap = problem.boundary_gap()
        default_error, default_cells = _default(experiment, msh)
        default_errors.append(default_error)
        console.row(f"{num_dofs(u):,}", *cells, *default_cells, width=WIDTH)

    figure, grid = pictures.new_figure(3)
    pictures.draw_graph(figure, grid[0], u, azimuth)
    title = f"The paper's scheme, {num_dofs(u):,} dofs"
    pictures.draw_with_gap(figure.add_subplot(grid[1]), u, gap, title)
    pictures.draw_errors(figure.add_subplot(grid[2]), name, errors, default_errors)
    pictures.save(args.output / name, figure, [u, gap])
    return errors
