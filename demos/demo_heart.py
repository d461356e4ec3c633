"""The heart: det D²u = 1/4 and u = 0 on the boundary, which has a cusp at the origin.

No convex function can rise to 0 at the cusp, so the solution leaves its boundary data there. There
is no reference solution: the table follows min u and the gap under refinement, for the paper's
scheme and the default. The picture shows the default's limit from inside, u − gap.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem
from support import console, gmsh_meshes, paper, pictures
from support.measures import maximum, minimum, num_dofs


def solve(msh: mesh.Mesh, **stencil: Any) -> MongeAmpereProblem:
    """Solve with the paper's scheme, by default on the stencil that the package chooses."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(u, f=1.0, g=0.0, scheme="frames", **stencil)
    problem.solve()
    return problem


def solve_default(msh: mesh.Mesh) -> MongeAmpereProblem:
    """Solve with the default scheme."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(u, f=1.0, g=0.0)
    problem.solve()
    return problem


def figures(problem: MongeAmpereProblem, gap: fem.Function) -> tuple[float, float]:
    """The least value of u and the largest gap."""
    return minimum(problem.u), maximum(gap, gap.x.array)


def cells(problem: MongeAmpereProblem, gap: fem.Function) -> list[object]:
    """One scheme's part of a row of the table."""
    return [*(f"{x:.4f}" for x in figures(problem, gap)), problem.report.newton_iterations]


def draw_section(axes: Any, limit: fem.Function, u: fem.Function) -> None:
    """Draw the default's limit and the u of the paper's scheme along y = 0, up to the cusp."""
    x, values = pictures.section(limit)
    axes.plot(x, values, color="black", label="default scheme: u − gap")
    axes.plot(*pictures.section(u), "--", color="C0", label="the paper's scheme: u")
    axes.axhline(0, color="grey", linestyle=":", label="g = 0")
    cusp, low = x[-1], values[-1]
    axes.plot([cusp, cusp], [low, 0], "o-", color="red", linewidth=2.5, zorder=1.5)
    axes.text(cusp - 0.03, low / 2, f"gap {-low:.3f}", color="red", ha="right")
    axes.set(xlabel="x", title="Along y = 0, up to the cusp")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0.93), fontsize="small")


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Return min u and the largest gap of the paper's scheme on the finest mesh."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--size", type=console.positive, default=0.01, help="of the finest mesh's cells"
    )
    args = console.parse(parser, argv)

    console.headings(("", 1), ("the paper's scheme", 3), ("the default scheme", 3))
    console.row("dofs", *2 * ("min u", "gap", "Newton"))
    for size in (8 * args.size, 4 * args.size, 2 * args.size, args.size):
        msh = gmsh_meshes.heart(size)
        with solve(msh) as problem, solve_default(msh) as default:
            gap = problem.boundary_gap()
            default_gap = default.boundary_gap()
        dofs = f"{num_dofs(problem.u):,}"
        console.row(dofs, *cells(problem, gap), *cells(default, default_gap))
    console.row(f"{paper.HEART['dofs']:,}", "–", "–", paper.HEART["steps"], "(paper)")

    limit = pictures.limit_from_inside(default.u, default_gap)
    figure, grid = pictures.new_figure(3, size=4.4)
    pictures.draw_graph_with_gap(figure, grid[0], limit, default_gap, azimuth=-25)
    pictures.draw_with_gap(figure.add_subplot(grid[1]), limit, default_gap, f"u − gap, {dofs} dofs")
    draw_section(figure.add_subplot(grid[2]), limit, problem.u)
    pictures.save(args.output / "heart", figure, [problem.u, gap])
    return figures(problem, gap)


if __name__ == "__main__":
    main()
