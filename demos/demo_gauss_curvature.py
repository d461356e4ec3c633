"""Surfaces of Gauss curvature K = 1: det D²u = K (1 + |∇u|²)².

First a cap of the unit sphere over a square. Then a case after Bakelman: over the half disc the
sphere is vertical along the arc, so it cannot follow when the data is raised there by 2x₁. The
generalized solution is still the sphere, and leaves the gap 2x₁. A vertical surface is resolved
slowly, so the estimated gap falls somewhat short.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem
from support import console, gmsh_meshes, pictures
from support.measures import max_error, maximum, num_dofs


def sphere(x: Any) -> Any:
    """The lower half of the unit sphere."""
    return -np.sqrt(np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0))


def solve(msh: mesh.Mesh, g: Any, high_order: bool = False) -> MongeAmpereProblem:
    """Find the surface with K = 1 and these boundary values."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    K = fem.Constant(msh, 1.0)
    det = K * (1 + ufl.dot(ufl.grad(u), ufl.grad(u))) ** 2
    problem = MongeAmpereProblem(u, det=det, g=g, high_order=high_order)
    problem.solve()
    return problem


def main(argv: Sequence[str] | None = None) -> tuple[float, float, float]:
    """Return the cap's errors without and with high order, and the half disc's largest gap."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--size", type=console.positive, default=0.008, help="of the finest mesh's cells"
    )
    args = console.parse(parser, argv)
    sizes = (4 * args.size, 2 * args.size, args.size)

    console.say("A cap over (−½, ½)²")
    console.row("dofs", "error", "Newton", "high order")
    for size in sizes:
        msh = gmsh_meshes.unit_square(size)
        msh.geometry.x[:, :2] -= 0.5
        with solve(msh, sphere) as monotone, solve(msh, sphere, high_order=True) as accurate:
            errors = max_error(monotone.u, sphere), max_error(accurate.u, sphere)
        steps = monotone.report.newton_iterations
        console.row(f"{num_dofs(monotone.u):,}", f"{errors[0]:.2e}", steps, f"{errors[1]:.2e}")

    console.say("The half disc: the error for |x| < 0.9, and the estimated gap (exact: 2)")
    console.row("dofs", "error", "Newton", "gap")
    for size in sizes:
        msh = gmsh_meshes.outlined([(0, -1), (1, 0), (0, 1)], [(0, 0), (0, 0), None], size)
        with solve(msh, lambda x: sphere(x) + 2 * x[0]) as problem:
            u, gap = problem.u, problem.boundary_gap()
        error = max_error(u, sphere, where=lambda x: np.hypot(x[0], x[1]) < 0.9)
        largest_gap = maximum(gap, gap.x.array)
        steps = problem.report.newton_iterations
        console.row(f"{num_dofs(u):,}", f"{error:.2e}", steps, f"{largest_gap:.3f}")
    pictures.save(args.output / "gauss_curvature", u, gap, azimuth=-160)
    return *errors, largest_gap


if __name__ == "__main__":
    main()
