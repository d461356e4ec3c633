"""Move a mesh towards a peak, and solve −Δu + u = f on it: the error falls at no cost in dofs.

The monitor is 1 + 5 |D²u|/max |D²u|: first of the exact solution, and then of a computed one.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MeshMover, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# LinearProblem needs a prefix for its options from DOLFINx 0.10 on.
PREFIX = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "linear_"}
CENTRE, WIDTH = (0.51, 0.65), 0.1
dx = ufl.dx(degree=12)


def exact(msh: mesh.Mesh) -> Any:
    """The peak."""
    offset = ufl.SpatialCoordinate(msh) - ufl.as_vector(CENTRE)
    return ufl.exp(-ufl.dot(offset, offset) / WIDTH**2)


def helmholtz(msh: mesh.Mesh) -> tuple[fem.Function, float]:
    """The P1 solution, and its L² error."""
    V, solution = fem.functionspace(msh, ("Lagrange", 1)), exact(msh)
    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), solution - ufl.div(ufl.grad(solution))
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    # On the boundary the peak is below 10⁻⁵.
    bcs = [fem.dirichletbc(0.0, dofs, V)]
    u = LinearProblem(a, f * v * dx, bcs=bcs, petsc_options=MUMPS, **PREFIX).solve()
    return u, msh.comm.allreduce(fem.assemble_scalar(fem.form((u - solution) ** 2 * dx))) ** 0.5


def projected(expression: Any, msh: mesh.Mesh) -> fem.Function:
    """Into P1, with a lumped mass, which does not overshoot."""
    V = fem.functionspace(msh, ("Lagrange", 1, expression.ufl_shape))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(u, v) * ufl.dx(scheme="vertex", degree=1), ufl.inner(expression, v) * ufl.dx
    return LinearProblem(a, L, petsc_options=MUMPS, **PREFIX).solve()


def exact_monitor(msh: mesh.Mesh) -> Any:
    """|D²u| is largest at the centre."""
    hessian = ufl.grad(ufl.grad(exact(msh)))
    return 1 + 5 * ufl.sqrt(ufl.inner(hessian, hessian)) / (8**0.5 / WIDTH**2)


def computed_monitor(u: fem.Function) -> fem.Function:
    """The Hessian of a P1 function is recovered by projecting its gradient, twice."""
    msh = u.function_space.mesh
    hessian = projected(ufl.grad(projected(ufl.grad(u), msh)), msh)
    monitor = projected(ufl.sqrt(ufl.inner(hessian, hessian)), msh)
    largest = COMM.allreduce(monitor.x.array.max(initial=0), MPI.MAX)
    monitor.x.array[:] = 1 + 5 * monitor.x.array / largest
    return monitor


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument(
        "--cells", type=int, default=20, choices=range(4, 513), metavar="N", help="along a side"
    )
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the L² errors on the first mesh, and after each kind of move."""
    args = arguments(argv)

    monitors = {
        "first mesh": None,
        "exact monitor": lambda u: exact_monitor(u.function_space.mesh),
        "computed monitor": computed_monitor,
    }
    figure, errors = Figure(figsize=(12.6, 3.6), layout="constrained"), []
    say("                    L² error  spread before   after")
    for ax, (title, monitor) in zip(figure.subplots(1, 3), monitors.items(), strict=True):
        msh = mesh.create_unit_square(COMM, args.cells, args.cells, diagonal=mesh.DiagonalType.left)
        (u, error), spreads = helmholtz(msh), ""
        if monitor is not None:
            with MeshMover(msh, monitor(u)) as mover:
                mover.move()
            u, error = helmholtz(msh)
            spreads = f"{mover.report.spread_before:15.3f}{mover.report.spread_after:8.3f}"
        errors.append(error)
        say(f"{title:18}{error:10.2e}{spreads}")
        plot.function(u, ax, cmap="Oranges", levels=0)
        plot.mesh(msh, ax)
        ax.set_title(f"{title}: {error:.2e}")
    if COMM.rank == 0:
        figure.savefig(args.output / "moving_mesh.png", dpi=90)
    say(f"Wrote {args.output / 'moving_mesh.png'}")
    return errors


if __name__ == "__main__":
    main()
