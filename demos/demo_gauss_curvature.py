"""Surfaces of Gauss curvature K = 1: det D²u = K (1 + |∇u|²)².

First a cap of the unit sphere over a square. Then a case after Bakelman: over the half disc the
sphere is vertical along the arc, so it cannot follow when the data is raised there by 2x₁. The
generalized solution is still the sphere, and leaves the gap 2x₁. A vertical surface is resolved
slowly, so the estimated gap falls somewhat short.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem, plot
from dolfinx_sl_ma.io import read_mesh

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.


def sphere(x: Any) -> Any:
    """The lower half of the unit sphere."""
    return -np.sqrt(np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0))


def domain(is_square: bool, size: float, path: Path) -> mesh.Mesh:
    """The square (−½, ½)² or the right half of the unit disc. gmsh saves it in `path`."""
    import gmsh

    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        square = [(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]
        corners = square if is_square else [(0, -1), (1, 0), (0, 1)]
        points, centre = [geo.addPoint(x, y, 0, size) for x, y in corners], geo.addPoint(0, 0, 0)
        sides = [
            geo.addLine(a, b) if is_square else geo.addCircleArc(a, centre, b)
            for a, b in pairwise(points)
        ]
        geo.addPlaneSurface([geo.addCurveLoop([*sides, geo.addLine(points[-1], points[0])])])
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
        gmsh.finalize()
    return read_mesh(path).mesh


def error(u: fem.Function) -> float:
    """The largest distance from the sphere at the nodes with |x| < 0.9."""
    x = u.function_space.tabulate_dof_coordinates().T
    errors = np.abs(u.x.array - sphere(x))[np.hypot(x[0], x[1]) < 0.9]
    return COMM.allreduce(errors.max(initial=0), MPI.MAX)


def solve(msh: mesh.Mesh, g: Any, high_order: bool = False) -> MongeAmpereProblem:
    """Find the surface with K = 1 and these boundary values."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    K = fem.Constant(msh, 1.0)
    det = K * (1 + ufl.dot(ufl.grad(u), ufl.grad(u))) ** 2
    problem = MongeAmpereProblem(u, det=det, g=g, high_order=high_order)
    problem.solve()
    return problem


def positive(word: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(word) < float("inf"):
        raise ArgumentTypeError(f"must be a positive number, not {word}")
    return float(word)


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument("--size", type=positive, default=0.008, help="of the finest mesh's cells")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> tuple[float, float, float]:
    """Return the cap's errors without and with high order, and the half disc's largest gap."""
    args = arguments(argv)
    sizes, path = (4 * args.size, 2 * args.size, args.size), args.output / "gauss_curvature.msh"

    say("A cap over (−½, ½)²")
    say("        dofs       error      Newton  high order")
    for size in sizes:
        msh = domain(True, size, path)
        with solve(msh, sphere) as monotone, solve(msh, sphere, high_order=True) as accurate:
            errors = error(monotone.u), error(accurate.u)
        dofs, steps = msh.topology.index_map(0).size_global, monotone.report.newton_iterations
        say(f"{dofs:12,}{errors[0]:12.2e}{steps:12}{errors[1]:12.2e}")

    say("The half disc: the error for |x| < 0.9, and the estimated gap (exact: 2)")
    say("        dofs       error      Newton         gap")
    for size in sizes:
        msh = domain(False, size, path)
        with solve(msh, lambda x: sphere(x) + 2 * x[0]) as problem:
            u, gap = problem.u, problem.boundary_gap()
        largest_gap = COMM.allreduce(gap.x.array.max(initial=0), MPI.MAX)
        dofs, steps = msh.topology.index_map(0).size_global, problem.report.newton_iterations
        say(f"{dofs:12,}{error(u):12.2e}{steps:12}{largest_gap:12.3f}")

    with io.VTKFile(COMM, args.output / "gauss_curvature.pvd", "w") as file:
        file.write_function([u, gap])
    figure = Figure(figsize=(8.6, 4.4), layout="constrained")
    plot.function(u, figure.add_subplot(121, projection="3d", elev=24, azim=-160))
    plot.function(u, figure.add_subplot(122))
    if COMM.rank == 0:
        figure.savefig(args.output / "gauss_curvature.png", dpi=100)
    say(f"Wrote gauss_curvature.png and gauss_curvature.pvd in {args.output}")
    return *errors, largest_gap


if __name__ == "__main__":
    main()
