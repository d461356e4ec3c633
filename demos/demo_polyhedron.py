"""A convex polyhedron from its vertices' places and curvatures: det D²u is a sum of point masses.

Over a square with g = 0 the graph of u then has flat faces, on which its gradient is constant.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem, PointMasses, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
PLACE, MASS = 0.43, 0.5
VERTICES = PointMasses(PLACE * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]), MASS)
# The sides have the slope s. Each vertex's subgradient is a right triangle of area s²/2.
DEPTH = (1 - PLACE) * (2 * MASS) ** 0.5


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument(
        "--cells", type=int, default=64, choices=range(8, 513), metavar="N", help="along a side"
    )
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> float:
    """Return the depth over the exact one."""
    args = arguments(argv)

    msh = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (args.cells, args.cells))
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    with MongeAmpereProblem(u, det=0, g=0, point_masses=VERTICES) as problem:
        problem.solve()
        gradient = problem.gradient()

    depth = -COMM.allreduce(u.x.array.min(initial=np.inf), MPI.MIN)
    say(f"The depth is {depth:.4f}, and should be {DEPTH:.4f}")

    figure = Figure(figsize=(9.6, 4.4), layout="constrained")
    plot.function(u, figure.add_subplot(121, projection="3d"))
    plot.function(gradient, figure.add_subplot(122))
    if COMM.rank == 0:
        figure.savefig(args.output / "polyhedron.png", dpi=90)
    say(f"Wrote {args.output / 'polyhedron.png'}")
    return depth / DEPTH


if __name__ == "__main__":
    main()
