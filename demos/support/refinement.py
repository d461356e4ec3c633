"""The course of the three experiments in which the paper refines a mesh and varies m."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import NamedTuple

from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem

from . import console, paper, pictures
from .measures import num_dofs
from .meshes import refined


class Experiment(NamedTuple):
    """What a demo provides."""

    name: str
    make_mesh: Callable[[int], mesh.Mesh]
    solve: Callable[[mesh.Mesh, int], MongeAmpereProblem]
    error: Callable[[fem.Function], float]


def run(
    experiment: Experiment,
    description: str | None,
    refinements: int,
    argv: Sequence[str] | None,
    azimuth: float = -125,
) -> dict[tuple[int, int], float]:
    """Print the table and write the files. Return the errors by m and refinement. Collective."""
    parser = console.parser(description)
    parser.add_argument(
        "--refinements", type=int, default=refinements, choices=range(7), help="the paper has 6"
    )
    parser.add_argument(
        "--all-m", type=int, default=3, metavar="N", help="try every m up to N refinements"
    )
    args = console.parse(parser, argv)

    name, errors = experiment.name, {}
    theirs = paper.errors(name)
    console.say(
        f"{name}: 64 directions, symmetric clipping. A first run compiles for some seconds."
    )
    console.row("dofs", "m", "error", "paper", "Newton", "paper", "seconds")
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
                    u, gap = problem.u, problem.boundary_gap()
                    steps = problem.report.newton_iterations, paper.NEWTON_STEPS[name][level]
                    both = (f"{source[m, level]:.2e}" for source in (errors, theirs))
                    console.row(f"{num_dofs(u):,}", m, *both, *steps, f"{seconds:.1f}")
    pictures.save(args.output / name, u, gap, errors, azimuth)
    return errors
