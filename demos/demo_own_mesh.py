"""Solve det D²u = const with u = const on the boundary, on your own mesh.

Every exterior facet is boundary, so the file needs no physical groups or tags. Parts that touch are
joined where their nodes coincide.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

from dolfinx_sl_ma import MongeAmpereProblem
from support import console, mesh_files, pictures
from support.measures import maximum, minimum, num_dofs


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    """Turn the package's warnings about the mesh into errors, and name the file in those."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The mesh")
            yield
    except (ValueError, UserWarning) as error:
        raise ValueError(f"Cannot solve on {path}: {error}") from None


def main(argv: Sequence[str] | None = None) -> float:
    """Return min u."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "mesh", type=Path, help="a .msh, .xdmf, .vtu, .pvd, .vtk, .inp or .mesh file"
    )
    parser.add_argument("--det", type=float, default=1.0, help="the right-hand side")
    parser.add_argument("--g", type=float, default=0.0, help="the boundary value")
    parser.add_argument("--high-order", action="store_true", help="add the fourth-order stage")
    args = console.parse(parser, argv)

    console.say(f"Solving on {args.mesh}")
    msh, remarks = mesh_files.read(args.mesh)
    for remark in remarks:
        console.say(remark)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    with (
        _refusing(args.mesh),
        MongeAmpereProblem(u, det=args.det, g=args.g, high_order=args.high_order) as problem,
    ):
        problem.solve()
        gap, error = problem.boundary_gap(), problem.error_estimate()

    report, lowest = problem.report, minimum(u)
    console.say(f"{num_dofs(u):,} dofs, {report.newton_iterations} Newton steps")
    console.say(f"min u = {lowest:.6g}, largest boundary gap = {maximum(gap, gap.x.array):.3g}")
    console.say(f"Estimated error, between the nodes too: {maximum(error, error.x.array):.2g}")
    if args.high_order:
        console.say(
            f"High order {'kept' if report.high_order else 'rejected'}: {report.high_order_reason}"
        )
    pictures.save(args.output / "own_mesh", u, gap, estimate=error)
    return lowest


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:  # Raised on all ranks.
        sys.exit(f"Error: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
