"""Solve det D²u = const with u = const on the boundary, on your own mesh.

Every exterior facet is boundary, so the file needs no physical groups or tags. Parts that touch are
joined where their nodes coincide.
"""

import sys
import warnings
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem, plot
from dolfinx_sl_ma.io import read_mesh

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn the package's warnings about the mesh into errors, and name the file in those."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The mesh")
            yield
    except (ValueError, UserWarning) as error:
        raise ValueError(f"Cannot solve on {path}: {error}") from None


def largest(values: Any) -> float:
    """The largest entry on any rank."""
    return float(COMM.allreduce(np.max(values, initial=-np.inf), MPI.MAX))


def draw(u: fem.Function, error: fem.Function) -> Figure:
    """The solution and its estimated error. Of tetrahedra, sections are drawn."""
    msh, figure = u.function_space.mesh, Figure(figsize=(14.4, 4.2), layout="constrained")
    if msh.topology.dim == 2:
        plot.function(u, figure.add_subplot(131, projection="3d"))
        plot.function(u, figure.add_subplot(132))
        plot.function(error, figure.add_subplot(133), cmap="magma", vmin=0)
        return figure
    # A plane through the lowest node meets the domain, whatever its shape.
    x, values = u.function_space.tabulate_dof_coordinates(), u.x.array
    own = [(values.min(), x[values.argmin()].tolist())] if len(values) else []
    _, lowest = min(COMM.allreduce(own))
    plot.function(u, figure.add_subplot(131), section=("x", lowest[0]))
    plot.function(u, figure.add_subplot(132), section=("z", lowest[2]))
    plot.function(error, figure.add_subplot(133), section=("z", lowest[2]), cmap="magma", vmin=0)
    return figure


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument(
        "mesh", type=Path, help="a .msh, .xdmf, .vtu, .pvd, .vtk, .inp or .mesh file"
    )
    parser.add_argument("--det", type=float, default=1.0, help="the right-hand side")
    parser.add_argument("--g", type=float, default=0.0, help="the boundary value")
    parser.add_argument("--high-order", action="store_true", help="add the fourth-order stage")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> float:
    """Return min u."""
    args = arguments(argv)

    say(f"Solving on {args.mesh}")
    with warnings.catch_warnings(record=True, action="always") as remarks:
        msh = read_mesh(args.mesh).mesh
    for remark in remarks:
        say(remark.message)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    with (
        refusing(args.mesh),
        MongeAmpereProblem(u, det=args.det, g=args.g, high_order=args.high_order) as problem,
    ):
        problem.solve(progress=True)
        gap, error = problem.boundary_gap(), problem.error_estimate()

    report, lowest = problem.report, -largest(-u.x.array)
    dofs = u.function_space.dofmap.index_map.size_global
    say(f"{dofs:,} dofs, {report.newton_iterations} Newton steps")
    say(f"min u = {lowest:.6g}, largest boundary gap = {largest(gap.x.array):.3g}")
    say(f"Estimated error, between the nodes too: {largest(error.x.array):.2g}")
    if args.high_order:
        say(f"High order {'kept' if report.high_order else 'rejected'}: {report.high_order_reason}")

    with io.VTKFile(COMM, args.output / "own_mesh.pvd", "w") as file:
        file.write_function([u, gap, error])
    figure = draw(u, error)
    if COMM.rank == 0:
        figure.savefig(args.output / "own_mesh.png", dpi=100)
    say(f"Wrote own_mesh.png and own_mesh.pvd in {args.output}")
    return lowest


if __name__ == "__main__":
    try:
        main()
    except (ValueError, ImportError) as error:  # Raised on all ranks.
        sys.exit(f"Error: {error}" if COMM.rank == 0 else 1)
