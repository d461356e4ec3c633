"""Run all of the paper's experiments at full size, with its symmetric clipping and 64 directions.

Each result is saved as it comes, and a second run takes up where the first stopped. At the end the
folder holds the tables (tables.md) and the error plots (errors.png).
"""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import demo_bent_square
import demo_heart
import demo_nonconvex_data
import demo_nonconvex_lshape
import demo_quartic_lshape
from dolfinx_sl_ma import MongeAmpereProblem, mesh_size
from support import console, gmsh_meshes, paper, pictures
from support.measures import maximum, minimum, num_dofs
from support.refinement import Experiment

EXPERIMENTS = [
    demo.EXPERIMENT for demo in (demo_quartic_lshape, demo_nonconvex_data, demo_nonconvex_lshape)
]
# The paper gives no m for these two. Its errors on the bent squares are near those of m = 8.
HEART_M, BENT_SQUARE_MS = 8, (8, 64)
Result = dict[str, Any]


def _stencil(msh: Any, m: int) -> dict[str, Any]:
    return {"stencil_width": m * mesh_size(msh), "num_directions": 64, "clipping": "symmetric"}


def _record(problem: MongeAmpereProblem, **values: float) -> Result:
    return {"dofs": num_dofs(problem.u), "steps": problem.report.newton_iterations, **values}


@lru_cache(maxsize=1)
def _mesh(make: Callable[..., Any], *arguments: float) -> Any:
    return make(*arguments)


def _refinement(experiment: Experiment, level: int, m: int) -> Result:
    with experiment.solve(_mesh(experiment.make_mesh, level), m) as problem:
        return _record(problem, error=experiment.error(problem.u))


def _heart(level: int) -> Result:
    msh = gmsh_meshes.heart(0.26 / 2**level)
    with demo_heart.solve(msh, **_stencil(msh, HEART_M)) as problem:
        gap = problem.boundary_gap()
        return _record(problem, minimum=minimum(problem.u), gap=maximum(gap, gap.x.array))


def _bent_square(c: float, level: int, m: int) -> Result:
    msh = _mesh(gmsh_meshes.bent_square, c, 0.39 / 2**level)
    with demo_bent_square.solve(msh, **_stencil(msh, m)) as problem:
        return _record(problem, error=demo_bent_square.error(problem.u))


def cases(finest: int) -> Iterator[tuple[str, Callable[[], Result]]]:
    """The name of each case, and the function that computes it."""
    for experiment in EXPERIMENTS:
        for level in range(finest + 1):
            for m in paper.MULTIPLIERS:
                yield f"{experiment.name}_{level}_m{m}", partial(_refinement, experiment, level, m)
    for level in range(finest + 1):
        yield f"heart_{level}", partial(_heart, level)
    for c in paper.BENT_SQUARES:
        for m in BENT_SQUARE_MS:
            yield f"bent_square_{c}_{finest}_m{m}", partial(_bent_square, c, finest, m)


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---:"] * len(header), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def write_summary(folder: Path, results: dict[str, Result], finest: int) -> None:
    """Write the tables and the plots."""
    levels, tables = range(finest + 1), []
    figure, grid = pictures.new_figure(len(EXPERIMENTS))
    for place, name in zip(grid, (experiment.name for experiment in EXPERIMENTS), strict=True):
        ours = {(m, i): results[f"{name}_{i}_m{m}"] for m in paper.MULTIPLIERS for i in levels}
        pictures.draw_errors(
            figure.add_subplot(place), name, {k: r["error"] for k, r in ours.items()}
        )
        rows = []
        for level, m in zip(levels, paper.BEST_M[name], strict=False):
            r, theirs = ours[m, level], paper.errors(name)[m, level]
            errors = f"{r['error']:.2e}", f"{theirs:.2e}", f"{r['error'] / theirs:.2f}"
            most = max(ours[other, level]["steps"] for other in paper.MULTIPLIERS)
            rows.append(
                [f"{r['dofs']:,}", m, *errors, r["steps"], paper.NEWTON_STEPS[name][level], most]
            )
        header = ["dofs", "m", "error", "paper", "ratio", "Newton", "paper", "most for any m"]
        tables.append(_table(name, header, rows))
    figure.savefig(folder / "errors.png", dpi=100)

    hearts = [results[f"heart_{level}"] for level in levels]
    rows = [
        [f"{r['dofs']:,}", f"{r['minimum']:.4f}", f"{r['gap']:.3f}", r["steps"]] for r in hearts
    ]
    tables.append(_table(f"heart, m = {HEART_M}", ["dofs", "min u", "largest gap", "Newton"], rows))

    rows = []
    for c, (error, steps) in paper.BENT_SQUARES.items():
        runs = [results[f"bent_square_{c}_{finest}_m{m}"] for m in BENT_SQUARE_MS]
        cells = [f"{r['error']:.1e} ({r['steps']})" for r in runs]
        rows.append([c, f"{runs[0]['dofs']:,}", *cells, f"{error:.1e} ({steps})"])
    header = ["c", "dofs", *(f"m = {m}" for m in BENT_SQUARE_MS), "paper"]
    tables.append(_table("bent_square: error (Newton steps)", header, rows))
    (folder / "tables.md").write_text("\n".join(tables), encoding="utf-8")


def main(argv: Sequence[str] | None = None) -> dict[str, Result]:
    """Compute the missing results, and return all of them."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--refinements", type=int, default=6, choices=range(7), help="the finest level"
    )
    parser.set_defaults(output=Path("results/study"))
    args = console.parse(parser, argv)

    comm, results = MPI.COMM_WORLD, {}
    todo = list(cases(args.refinements))
    for number, (name, compute) in enumerate(todo, 1):
        path = args.output / f"{name}.json"
        saved = comm.bcast(path.read_text() if comm.rank == 0 and path.exists() else None)
        results[name] = compute() if saved is None else json.loads(saved)
        if saved is None and comm.rank == 0:
            # Renaming is atomic, so an interruption leaves no half-written result.
            draft = path.with_suffix(".part")
            draft.write_text(json.dumps(results[name]))
            draft.replace(path)
        console.say(f"[{number}/{len(todo)}] {name}: {results[name]}{' (saved)' if saved else ''}")
    if comm.rank == 0:
        write_summary(args.output, results, args.refinements)
    console.say(f"Wrote tables.md and errors.png in {args.output}")
    return results


if __name__ == "__main__":
    main()
