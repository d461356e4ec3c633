"""A convex polyhedron from its vertices' places and curvatures: det D²u is a sum of point masses.

Over a square with g = 0 the graph of u then has flat faces, on which its gradient is constant.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem, PointMasses
from support import console, pictures
from support.measures import minimum

PLACE, MASS = 0.43, 0.5
VERTICES = PointMasses(PLACE * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]), MASS)
# The sides have the slope s. Each vertex's subgradient is a right triangle of area s²/2.
DEPTH = (1 - PLACE) * (2 * MASS) ** 0.5


def main(argv: Sequence[str] | None = None) -> float:
    """Return the depth over the exact one."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--cells", type=int, default=64, choices=range(8, 513), metavar="N", help="along a side"
    )
    args = console.parse(parser, argv)

    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (args.cells, args.cells))
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    with MongeAmpereProblem(u, det=0, g=0, point_masses=VERTICES) as problem:
        problem.solve()
        gradient = problem.gradient()

    depth = -minimum(u)
    console.say(f"The depth is {depth:.4f}, and should be {DEPTH:.4f}")

    steepness = fem.Function(u.function_space)
    steepness.x.array[:] = np.linalg.norm(gradient.x.array.reshape(-1, 2), axis=1)
    figure, grid = pictures.new_figure(2)
    surface, colours = pictures.gather(u), pictures.gather(steepness)
    if surface is not None and colours is not None:
        pictures.draw_surface(figure, grid[0], surface, azimuth=-60)
        pictures.draw_field(figure.add_subplot(grid[1]), colours, "|∇u|")
        figure.savefig(args.output / "polyhedron.png", dpi=90)
    console.say(f"Wrote {args.output / 'polyhedron.png'}")
    return depth / DEPTH


if __name__ == "__main__":
    main()
