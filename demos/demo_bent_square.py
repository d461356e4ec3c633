"""Seven squares with bent sides, from convex (c > 0) through straight to concave (c < 0), f = 0.

The data is convex on the left and right sides and concave on the others. Inside, all seven
solutions are close to x₂² − 1. The paper's meshes have 108,124 to 140,324 dofs (--size 0.006).
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem
from support import console, gmsh_meshes, paper, pictures
from support.measures import max_error, maximum, num_dofs


def exact(x: Any) -> Any:
    """The paper's reference solution."""
    return x[1] ** 2 - 1


def g(x: Any) -> Any:
    """The boundary data. The paper prints the condition without the absolute values."""
    return np.where(np.abs(x[0]) > np.abs(x[1]), exact(x), 1 - x[0] ** 2)


def solve(msh: mesh.Mesh, **stencil: Any) -> MongeAmpereProblem:
    """Solve with the paper's scheme, by default on the stencil that the package chooses."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(u, f=0, g=g, scheme="frames", **stencil)
    problem.solve()
    return problem


def solve_default(msh: mesh.Mesh) -> MongeAmpereProblem:
    """Solve with the default scheme."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(u, f=0, g=g)
    problem.solve()
    return problem


def error(u: fem.Function) -> float:
    """The paper's relative error, on (−¾, ¾)²."""
    return max_error(u, exact, where=lambda x: np.abs(x).max(axis=0) < 0.75, relative=True)


def default_cells(msh: mesh.Mesh) -> list[object]:
    """The default scheme's part of a row: the error of u − gap, the largest gap, Newton steps."""
    with solve_default(msh) as problem:
        gap = problem.boundary_gap()
    limit = pictures.limit_from_inside(problem.u, gap)
    widest = maximum(gap, gap.x.array)
    return [f"{error(limit):.1e}", f"{widest:.4f}", problem.report.newton_iterations]


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the seven errors of the paper's scheme."""
    parser = console.parser(__doc__)
    parser.add_argument("--size", type=console.positive, default=0.03, help="of the cells")
    args = console.parse(parser, argv)

    errors = []
    figure, grid = pictures.new_figure(4, 3, size=3.8)
    console.headings(("", 2), ("the paper's scheme", 4), ("the default scheme", 3), width=10)
    columns = "error", "paper", "Newton", "paper"
    console.row("c", "dofs", *columns, "error", "gap", "Newton", width=10)
    for i, (c, (their_error, their_steps)) in enumerate(paper.BENT_SQUARES.items()):
        msh = gmsh_meshes.bent_square(c, args.size)
        with solve(msh) as problem:
            u, gap = problem.u, problem.boundary_gap()
        errors.append(error(u))
        steps = problem.report.newton_iterations, their_steps
        cells = f"{errors[-1]:.1e}", f"{their_error:.1e}", *steps
        console.row(c, f"{num_dofs(u):,}", *cells, *default_cells(msh), width=10)

        pictures.save_for_paraview(args.output / f"bent_square_{i + 1}.pvd", [u, gap])
        pictures.draw_with_gap(figure.add_subplot(grid[4 + i]), u, gap, f"c = {c}")
        if abs(c) == 3:
            pictures.draw_graph(figure, grid[0, :2] if c > 0 else grid[0, 2:], u, -30)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(args.output / "bent_square.png", dpi=80)
    console.say(f"Wrote bent_square.png and bent_square_1.pvd to _7.pvd in {args.output}")
    return errors


if __name__ == "__main__":
    main()
