"""A cube that lacks one corner: det D²u = 1, and u = 0 on the boundary.

No convex function can rise to 0 on the three faces of the cut, so the solution leaves its
boundary data there.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.


def cut_cube(n: int) -> mesh.Mesh:
    """The unit cube in n³ boxes, without those whose centres lie in (0.6, 1)³."""
    cube = mesh.create_unit_cube(COMM, n, n, n)
    cube.topology.create_connectivity(3, 3)
    cells = np.arange(cube.topology.index_map(3).size_local, dtype=np.int32)
    centres = (np.floor(n * mesh.compute_midpoints(cube, 3, cells)) + 0.5) / n
    return mesh.create_submesh(cube, 3, cells[centres.min(axis=1) < 0.6])[0]


def largest(values: Any) -> float:
    """The largest entry on any rank."""
    return float(COMM.allreduce(np.max(values, initial=-np.inf), MPI.MAX))


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument(
        "--cells", type=int, default=30, choices=range(4, 201), metavar="N", help="along a side"
    )
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Return min u and the largest gap."""
    args = arguments(argv)

    V = fem.functionspace(cut_cube(args.cells), ("Lagrange", 1))
    u = fem.Function(V, name="u")
    say(f"Solving with {V.dofmap.index_map.size_global:,} dofs")
    with MongeAmpereProblem(u, det=1.0, g=0.0) as problem:
        problem.solve(progress=True)
        gap = problem.boundary_gap()
    lowest, widest = -largest(-u.x.array), largest(gap.x.array)
    say(f"min u = {lowest:.4f}, largest boundary gap = {widest:.4f}")

    with io.VTKFile(COMM, args.output / "solid.pvd", "w") as file:
        file.write_function([u, gap])
    figure = Figure(figsize=(13.2, 3.8), layout="constrained")
    for level, ax in zip((0.2, 0.5, 0.8), figure.subplots(1, 3), strict=True):
        plot.function(u, ax, section=("x", level), vmin=lowest, vmax=0)
    if COMM.rank == 0:
        figure.savefig(args.output / "solid.png", dpi=90)
    say(f"Wrote solid.png and solid.pvd in {args.output}")
    return lowest, widest


if __name__ == "__main__":
    main()
