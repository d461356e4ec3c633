"""Follow a front of Burgers' equation with a moving mesh, and compare with fixed ones.

The equation is ∂u/∂t + u n·∇u = ν Δu on the unit square, and the front is about 10 ν wide. In each
step the mesh moves to a monitor of the solution. The values stay with their nodes, and the mesh's
velocity enters the equation: this is the arbitrary Lagrangian–Eulerian (ALE) form.
"""

import sys
import time
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MeshMover, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
NORMAL, END = (0.8, 0.6), 0.8
ITERATIVE = {"ksp_type": "bcgs", "pc_type": "bjacobi", "ksp_rtol": 1e-7}
# LinearProblem needs a prefix for its options from DOLFINx 0.10 on.
PREFIX = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "linear_"}


def exact(x: Any, t: Any, viscosity: Any, tanh: Any = np.tanh) -> Any:
    """A front from 1 to 0, at the speed ½."""
    return (1 - tanh((NORMAL[0] * x[0] + NORMAL[1] * x[1] - 0.3 - t / 2) / (4 * viscosity))) / 2


def assembled(form: fem.Form) -> Any:
    """The entries of a linear form, with those of the ghosts."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


class GradientMonitor:
    """The P1 `function` √(1 + length · |∇u|), smoothed.

    The root keeps cells in a front's tails, where u bends most. The smoothing lets the cells' sizes
    change gradually, and keeps the mesh from chasing the solution's wiggles.
    """

    def __init__(self, u: fem.Function, length: float, smoothings: int = 2) -> None:
        self.function = fem.Function(fem.functionspace(u.function_space.mesh, ("Lagrange", 1)))
        v, dx = ufl.TestFunction(self.function.function_space), ufl.dx(degree=2)
        steepness = ufl.sqrt(1 + length * ufl.sqrt(ufl.dot(ufl.grad(u), ufl.grad(u))))
        self._mass, first, again = fem.form([v * dx, steepness * v * dx, self.function * v * dx])
        self._loads = [first] + smoothings * [again]
        self.update()

    def update(self) -> None:
        """Read u anew. Each pass is a projection with a lumped mass, which does not overshoot."""
        mass = np.array(assembled(self._mass))
        for load in self._loads:
            self.function.x.array[:] = assembled(load) / mass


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
    msh = mesh.create_unit_square(COMM, cells, cells)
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
    bcs = [fem.dirichletbc(boundary_values, dofs)]
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=ITERATIVE, **PREFIX)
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


def positive(word: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(word) < float("inf"):
        raise ArgumentTypeError(f"must be a positive number, not {word}")
    return float(word)


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument(
        "--cells", type=int, default=32, choices=range(8, 257), metavar="N", help="along a side"
    )
    parser.add_argument("--viscosity", type=positive, default=0.001, help="ν")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the L² errors on the moving mesh, on the same one fixed, and on a finer one."""
    args = arguments(argv)

    n = args.cells
    runs = {"moving": (n, 3 * n), "fixed": (n, 3 * n), "fixed, finer": (6 * n, 6 * n)}
    figure, errors = Figure(figsize=(12.6, 3.6), layout="constrained"), []
    say("mesh            cells   steps  L² error  seconds")
    for ax, (title, (cells, steps)) in zip(figure.subplots(1, 3), runs.items(), strict=True):
        start = time.perf_counter()
        u, error = simulate(cells, steps, args.viscosity, moving=title == "moving")
        seconds = time.perf_counter() - start
        errors.append(error)
        say(f"{title:14}{cells:6}²{steps:8}{error:10.2e}{seconds:9.1f}")
        plot.function(u, ax, cmap="Oranges", levels=0)
        if cells == n:
            plot.mesh(u.function_space.mesh, ax)
        ax.set_title(f"{title}, {cells}²: {error:.1e}")
    if COMM.rank == 0:
        figure.savefig(args.output / "moving_front.png", dpi=90)
    say(f"Wrote {args.output / 'moving_front.png'}")
    return errors


if __name__ == "__main__":
    main()
