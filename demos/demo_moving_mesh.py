"""Move a mesh towards a peak, and solve −Δu + u = f on it: the error falls at no cost in dofs.

The monitor is 1 + 5 |D²u|/max |D²u|: first of the exact solution, and then of a computed one.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import MeshMover
from support import console, pictures
from support.linear import linear_problem
from support.measures import maximum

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
    u = linear_problem(a, f * v * dx, bcs=[fem.dirichletbc(0.0, dofs, V)]).solve()
    return u, msh.comm.allreduce(fem.assemble_scalar(fem.form((u - solution) ** 2 * dx))) ** 0.5


def projected(expression: Any, msh: mesh.Mesh) -> fem.Function:
    """Into P1, with a lumped mass, which does not overshoot."""
    V = fem.functionspace(msh, ("Lagrange", 1, expression.ufl_shape))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    lumped = ufl.dx(scheme="vertex", degree=1)
    return linear_problem(
        ufl.inner(u, v) * lumped, ufl.inner(expression, v) * ufl.dx, bcs=[]
    ).solve()


def exact_monitor(msh: mesh.Mesh) -> Any:
    """|D²u| is largest at the centre."""
    hessian = ufl.grad(ufl.grad(exact(msh)))
    return 1 + 5 * ufl.sqrt(ufl.inner(hessian, hessian)) / (8**0.5 / WIDTH**2)


def computed_monitor(u: fem.Function) -> fem.Function:
    """The Hessian of a P1 function is recovered by projecting its gradient, twice."""
    msh = u.function_space.mesh
    hessian = projected(ufl.grad(projected(ufl.grad(u), msh)), msh)
    monitor = projected(ufl.sqrt(ufl.inner(hessian, hessian)), msh)
    monitor.x.array[:] = 1 + 5 * monitor.x.array / maximum(monitor, monitor.x.array)
    return monitor


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the L² errors on the first mesh, and after each kind of move."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--cells", type=int, default=20, choices=range(4, 513), metavar="N", help="along a side"
    )
    args = console.parse(parser, argv)

    monitors = {
        "first mesh": None,
        "exact monitor": lambda u: exact_monitor(u.function_space.mesh),
        "computed monitor": computed_monitor,
    }
    figure, grid = pictures.new_figure(3, size=3.8)
    errors = []
    console.row("", "L² error", "spread before", "after", width=18)
    for place, (title, monitor) in zip(grid, monitors.items(), strict=True):
        msh = mesh.create_unit_square(
            MPI.COMM_WORLD, args.cells, args.cells, diagonal=mesh.DiagonalType.left
        )
        (u, error), spreads = helmholtz(msh), []
        if monitor is not None:
            with MeshMover(msh, monitor(u)) as mover:
                mover.move()
            u, error = helmholtz(msh)
            spreads = [f"{x:.3f}" for x in (mover.report.spread_before, mover.report.spread_after)]
        errors.append(error)
        console.row(title, f"{error:.2e}", *spreads, width=18)
        if (whole := pictures.gather(u)) is not None:
            pictures.draw_on_mesh(figure.add_subplot(place, title=f"{title}: {error:.2e}"), whole)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(args.output / "moving_mesh.png", dpi=90)
    console.say(f"Wrote {args.output / 'moving_mesh.png'}")
    return errors


if __name__ == "__main__":
    main()
