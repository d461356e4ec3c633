"""Monge–Ampère Keller–Segel chemotaxis on the L-shape: a solve in every time step.

    ∂ρ/∂t = Δρ + ∇·(ρ∇v)  with no flux through the walls,
    det(D²v + I) = 1 + ρ   with v = 0 on them.

u = v + |x|²/2 solves a Monge–Ampère equation. The density takes implicit Euler steps in plain UFL.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# LinearProblem needs a prefix for its options from DOLFINx 0.10 on.
PREFIX = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "linear_"}


def lshape(refinements: int) -> mesh.Mesh:
    """(−1, 1)² without [−1, 0]², from 65 nodes."""
    square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], [8 * 2 ** max(refinements, 0)] * 2)
    square.topology.create_connectivity(2, 2)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    is_kept = mesh.compute_midpoints(square, 2, cells).max(axis=1) > 0
    return mesh.create_submesh(square, 2, cells[is_kept])[0]


def positive(word: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(word) < float("inf"):
        raise ArgumentTypeError(f"must be a positive number, not {word}")
    return float(word)


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument("--refinements", type=int, default=3, help="of the mesh")
    parser.add_argument("--steps", type=int, default=50, help="in time")
    parser.add_argument("--dt", type=positive, default=0.004, help="the time step")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the mass at each time."""
    args = arguments(argv)

    msh = lshape(args.refinements)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, rho = fem.Function(V, name="u"), fem.Function(V, name="rho")
    rho.interpolate(lambda x: 100 * np.exp(-12 * ((x[0] - 0.5) ** 2 + (x[1] + 0.4) ** 2)))
    x = ufl.SpatialCoordinate(msh)

    # The problem reads rho anew at each solve, and starts from the last u.
    chemical = MongeAmpereProblem(u, det=1 + rho, g=ufl.dot(x, x) / 2)

    # No flux is the natural boundary condition, and the test function 1 shows that mass is kept.
    new, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux = ufl.grad(new) + new * (ufl.grad(u) - x)
    dt = fem.Constant(msh, args.dt)
    a = (new * w + dt * ufl.dot(flux, ufl.grad(w))) * ufl.dx
    density = LinearProblem(a, rho * w * ufl.dx, u=rho, petsc_options=MUMPS, **PREFIX)
    mass = fem.form(rho * ufl.dx)

    figure, masses = Figure(figsize=(14.4, 4.2), layout="constrained"), []
    axes = figure.subplots(1, 3)
    plot.function(rho, axes[0])
    say("       t              mass     max ρ  Newton")
    with chemical, io.VTKFile(msh.comm, args.output / "keller_segel.pvd", "w") as file:
        for step in range(args.steps + 1):
            if step > 0:
                density.solve()
            chemical.solve()
            masses.append(msh.comm.allreduce(fem.assemble_scalar(mass)))
            if step % 5 == 0 or step == args.steps:
                t, peak = step * args.dt, COMM.allreduce(rho.x.array.max(initial=0), MPI.MAX)
                steps = chemical.report.newton_iterations
                say(f"{t:8.3f}{masses[-1]:18.12f}{peak:10.3f}{steps:8}")
                file.write_function([rho, u], t)

    v = fem.Function(V)
    v.interpolate(lambda x: -(x[0] ** 2 + x[1] ** 2) / 2)
    v.x.array[:] += u.x.array
    plot.function(rho, axes[1])
    plot.function(v, axes[2])
    end = f"t = {args.steps * args.dt:g}"
    for ax, title in zip(axes, ("ρ at t = 0", f"ρ at {end}", f"v at {end}"), strict=True):
        ax.set_title(title)
    if COMM.rank == 0:
        figure.savefig(args.output / "keller_segel.png", dpi=100)
    say(f"Wrote keller_segel.png and keller_segel.pvd in {args.output}")
    return masses


if __name__ == "__main__":
    main()
