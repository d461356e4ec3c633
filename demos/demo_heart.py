"""The heart: det D²u = 1/4 and u = 0 on the boundary, which has a cusp at the origin.

No convex function can rise to 0 at the cusp, so the solution leaves its boundary data there. There
is no reference solution: the table follows min u and the gap under refinement.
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


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Return min u and the largest gap on the finest mesh."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--size", type=console.positive, default=0.01, help="of the finest mesh's cells"
    )
    args = console.parse(parser, argv)

    console.row("dofs", "min u", "gap", "Newton")
    for size in (8 * args.size, 4 * args.size, 2 * args.size, args.size):
        with solve(gmsh_meshes.heart(size)) as problem:
            u, gap = problem.u, problem.boundary_gap()
        result = minimum(u), maximum(gap, gap.x.array)
        console.row(
            f"{num_dofs(u):,}", *(f"{x:.4f}" for x in result), problem.report.newton_iterations
        )
    console.row(f"{paper.HEART['dofs']:,}", "–", "–", paper.HEART["steps"], "(paper)")
    pictures.save(args.output / "heart", u, gap, azimuth=-25)
    return result


if __name__ == "__main__":
    main()
