"""A cube that lacks one corner: det D²u = 1, and u = 0 on the boundary.

No convex function can rise to 0 on the three faces of the cut, so the solution leaves its
boundary data there.
"""

from collections.abc import Sequence

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

from dolfinx import fem

from dolfinx_sl_ma import MongeAmpereProblem
from support import console, meshes, pictures
from support.measures import maximum, minimum, num_dofs


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Return min u and the largest gap."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--cells", type=int, default=30, choices=range(4, 201), metavar="N", help="along a side"
    )
    args = console.parse(parser, argv)

    msh = meshes.distribute(
        lambda: meshes.cube_grid([args.cells] * 3, lambda x: x.min(axis=0) < 0.6)
    )
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    console.say(f"{num_dofs(u):,} dofs. The first run also compiles the kernels.")
    console.row("Newton step", "residual")
    with MongeAmpereProblem(u, det=1.0, g=0.0) as problem:
        problem.solver.setMonitor(lambda _, step, norm: console.row(step, f"{norm:.2e}"))
        problem.solve()
        gap = problem.boundary_gap()

    result = minimum(u), maximum(gap, gap.x.array)
    console.say(f"min u = {result[0]:.4f}, largest boundary gap = {result[1]:.4f}")
    pictures.save(args.output / "solid", u, gap)
    return result


if __name__ == "__main__":
    main()
