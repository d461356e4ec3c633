"""The convex envelope of a function with three wells: the largest convex function below it.

It is the solution for det = 0, with that function as the obstacle.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem
from support import console, pictures

WELLS = [(0.6, 0.0), (-0.3, 0.52), (-0.3, -0.52)]


def energy(x: Any) -> Any:
    """The squared distance from the nearest well."""
    return np.min([(x[0] - a) ** 2 + (x[1] - b) ** 2 for a, b in WELLS], axis=0)


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the nodes at which the envelope touches the function."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--cells", type=int, default=64, choices=range(4, 513), metavar="N", help="along a side"
    )
    args = console.parse(parser, argv)

    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (args.cells, args.cells))
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, given = fem.Function(V, name="envelope"), fem.Function(V, name="function")
    given.interpolate(energy)
    with MongeAmpereProblem(u, det=0, obstacle=given) as problem:
        problem.solve()

    owned = V.dofmap.index_map.size_local
    touching = msh.comm.allreduce(np.sum((given.x.array - u.x.array)[:owned] < 1e-7))
    fraction = float(touching / V.dofmap.index_map.size_global)
    console.say(
        f"{problem.report.newton_iterations} steps. It touches at {fraction:.0%} of the nodes"
    )
    figure, grid = pictures.new_figure(2)
    for place, function in zip(grid, (given, u), strict=True):
        if (whole := pictures.gather(function)) is not None:
            pictures.draw_contours(figure.add_subplot(place), whole, function.name)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(args.output / "envelope.png", dpi=90)
    console.say(f"Wrote {args.output / 'envelope.png'}")
    return fraction


if __name__ == "__main__":
    main()
