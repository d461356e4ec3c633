"""The convex envelope of a function with three wells: the largest convex function below it.

It is the solution for det = 0, with that function as the obstacle.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
WELLS = [(0.6, 0.0), (-0.3, 0.52), (-0.3, -0.52)]


def energy(x: Any) -> Any:
    """The squared distance from the nearest well."""
    return np.min([(x[0] - a) ** 2 + (x[1] - b) ** 2 for a, b in WELLS], axis=0)


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument(
        "--cells", type=int, default=64, choices=range(4, 513), metavar="N", help="along a side"
    )
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the nodes at which the envelope touches the function."""
    args = arguments(argv)

    msh = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (args.cells, args.cells))
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, given = fem.Function(V, name="envelope"), fem.Function(V, name="function")
    given.interpolate(energy)
    with MongeAmpereProblem(u, det=0, obstacle=given) as problem:
        problem.solve()

    owned = V.dofmap.index_map.size_local
    touching = msh.comm.allreduce(np.sum((given.x.array - u.x.array)[:owned] < 1e-7))
    fraction = float(touching / V.dofmap.index_map.size_global)
    say(f"{problem.report.newton_iterations} steps. It touches at {fraction:.0%} of the nodes")
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    for function, ax in zip((given, u), figure.subplots(1, 2), strict=True):
        plot.function(function, ax)
    if COMM.rank == 0:
        figure.savefig(args.output / "envelope.png", dpi=90)
    say(f"Wrote {args.output / 'envelope.png'}")
    return fraction


if __name__ == "__main__":
    main()
