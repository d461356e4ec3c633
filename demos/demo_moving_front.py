"""Follow a front of Burgers' equation with a moving mesh, and compare with fixed ones.

The equation is ∂u/∂t + u n·∇u = ν Δu on the unit square, and the front is about 10 ν wide. In each
step the mesh moves to a monitor of the solution. The values stay with their nodes, and the mesh's
velocity enters the equation: this is the arbitrary Lagrangian–Eulerian (ALE) form.
"""

import time
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import MeshMover
from support import console, pictures
from support.gradient_monitor import GradientMonitor
from support.linear import linear_problem

NORMAL, END = (0.8, 0.6), 0.8
ITERATIVE = {"ksp_type": "bcgs", "pc_type": "bjacobi", "ksp_rtol": 1e-7}


def exact(x: Any, t: Any, viscosity: Any, tanh: Any = np.tanh) -> Any:
    """A front from 1 to 0, at the speed ½."""
    return (1 - tanh((NORMAL[0] * x[0] + NORMAL[1] * x[1] - 0.3 - t / 2) / (4 * viscosity))) / 2


def time_step(u: fem.Function, shift: Any, dt: Any, viscosity: Any) -> Any:
    """Crank and Nicolson's step from u, on the mesh as it lay half-way through its `shift`."""
    new, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    back = ufl.Identity(2) - ufl.grad(shift) / 2

    def grad(f: Any) -> Any:
        return ufl.dot(ufl.grad(f), ufl.inv(back))

    transport = ufl.dot(ufl.as_vector(NORMAL), u * grad(new) + new * grad(u)) / 2
    change = (new - u - ufl.dot(shift, grad(new + u)) / 2) / dt
    diffusion = viscosity * ufl.dot(grad(new + u) / 2, grad(v))
    return ((change + transport) * v + diffusion) * ufl.det(back) * ufl.dx(degree=2)


def simulate(cells: int, steps: int, viscosity: float, moving: bool) -> tuple[fem.Function, float]:
    """The solution at the end, and its L² error."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, boundary_values = fem.Function(V), fem.Function(V)
    u.interpolate(lambda x: exact(x, 0, viscosity))
    shift = fem.Constant(msh, np.zeros(2))
    if moving:
        monitor = GradientMonitor(u, length=16)
        mover = MeshMover(msh, monitor.function)
        for _ in range(5):  # Each mesh sees the first front more sharply.
            mover.move()
            u.interpolate(lambda x: exact(x, 0, viscosity))
            monitor.update()
        shift = mover.displacement()

    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    dt, nu = fem.Constant(msh, END / steps), fem.Constant(msh, viscosity)
    a, L = ufl.system(time_step(u, shift, dt, nu))
    problem = linear_problem(a, L, ITERATIVE, bcs=[fem.dirichletbc(boundary_values, dofs)])
    for t in np.linspace(0, END, steps + 1)[1:]:
        if moving:
            monitor.update()
            mover.move()
            shift.x.array[:] = mover.displacement().x.array
        boundary_values.interpolate(lambda x, t=t: exact(x, t, viscosity))
        u.x.array[:] = problem.solve().x.array

    error = u - exact(ufl.SpatialCoordinate(msh), END, nu, ufl.tanh)
    square = fem.assemble_scalar(fem.form(error**2 * ufl.dx(degree=12)))
    return u, msh.comm.allreduce(square) ** 0.5


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the L² errors on the moving mesh, on the same one fixed, and on a finer one."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--cells", type=int, default=32, choices=range(8, 257), metavar="N", help="along a side"
    )
    parser.add_argument("--viscosity", type=console.positive, default=0.001, help="ν")
    args = console.parse(parser, argv)

    n = args.cells
    runs = {"moving": (n, 3 * n), "fixed": (n, 3 * n), "fixed, finer": (6 * n, 6 * n)}
    figure, grid = pictures.new_figure(3, size=3.8)
    errors = []
    console.row("mesh", "cells", "steps", "L² error", "seconds", width=14)
    for place, (title, (cells, steps)) in zip(grid, runs.items(), strict=True):
        start = time.perf_counter()
        u, error = simulate(cells, steps, args.viscosity, moving=title == "moving")
        seconds = time.perf_counter() - start
        errors.append(error)
        console.row(title, f"{cells}²", steps, f"{error:.2e}", f"{seconds:.1f}", width=14)
        if (whole := pictures.gather(u)) is not None:
            axes = figure.add_subplot(place, title=f"{title}, {cells}²: {error:.1e}")
            pictures.draw_on_mesh(axes, whole, edges=cells == n)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(args.output / "moving_front.png", dpi=90)
    console.say(f"Wrote {args.output / 'moving_front.png'}")
    return errors


if __name__ == "__main__":
    main()
