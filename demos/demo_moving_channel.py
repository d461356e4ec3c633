"""Move the mesh of a channel with a cylinder towards a plume of dye from a tagged inlet.

The flow is a potential flow. The dye has the concentration 1 at the inlet, which is the middle
fifth of the left side. The mesh is too coarse for the plume's edges, so the solution wiggles. Moves
to its gradient mend that, while the inlet keeps its length and the cylinder its shape.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import MeshMover
from support import console, pictures
from support.gradient_monitor import GradientMonitor
from support.linear import linear_problem
from support.measures import maximum, minimum
from support.movement_cases import channel

LEFT, INLET, OUTLET = 1, 2, 3
DIFFUSIVITY = 1e-3


def tag_ends(msh: mesh.Mesh) -> mesh.MeshTags:
    """Tags for the facets of the left side, of its middle part, and of the right side."""
    msh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    x, y, _ = mesh.compute_midpoints(msh, 1, facets).T
    is_left = np.isclose(x, 0)
    values = np.select(
        [is_left & (abs(y - 0.5) < 0.1), is_left, np.isclose(x, 2)], [INLET, LEFT, OUTLET]
    )
    return mesh.meshtags(msh, 1, facets[values > 0], values[values > 0].astype(np.int32))


def dye(V: fem.FunctionSpace, tags: mesh.MeshTags) -> fem.Function:
    """Solve for the flow, and then for the dye's concentration."""

    def condition(value: float, tag: int) -> fem.DirichletBC:
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, tags.find(tag)), V)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    laplace, zero = (
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(V.mesh, 0.0) * v * ufl.dx,
    )
    ends = [condition(0.0, LEFT), condition(0.0, INLET), condition(2.0, OUTLET)]
    flow = ufl.grad(linear_problem(laplace, zero, bcs=ends).solve())
    a = ufl.dot(flow, ufl.grad(u)) * v * ufl.dx + DIFFUSIVITY * laplace
    return linear_problem(a, zero, bcs=[condition(0.0, LEFT), condition(1.0, INLET)]).solve()


def main(argv: Sequence[str] | None = None) -> list[list[float]]:
    """Return the inlet's length, the cylinder's area and the overshoot, before and after."""
    parser = console.parser(__doc__)
    parser.add_argument("--size", type=console.positive, default=0.04, help="of the cells")
    args = console.parse(parser, argv)

    msh = channel(args.size)
    V, tags = fem.functionspace(msh, ("Lagrange", 1)), tag_ends(msh)
    measures = fem.form([1 * ufl.ds(INLET, domain=msh, subdomain_data=tags), 1 * ufl.dx(msh)])
    u = dye(V, tags)
    monitor = GradientMonitor(u, length=4)

    figure, grid = pictures.new_figure(2, size=5.6, height=0.56)
    rows = []
    console.row("", "inlet", "cylinder", "overshoot")
    with MeshMover(msh, monitor.function, tags=tags) as mover:
        for place, (title, moves) in zip(grid, {"first mesh": 0, "moved": 4}.items(), strict=True):
            for _ in range(moves):
                mover.move()
                u.x.array[:] = dye(V, tags).x.array
                monitor.update()
            inlet, fluid = (msh.comm.allreduce(fem.assemble_scalar(form)) for form in measures)
            rows.append([inlet, 2 - fluid, max(maximum(u, u.x.array) - 1, -minimum(u))])
            console.row(title, *(f"{x:.4f}" for x in rows[-1]))
            if (whole := pictures.gather(u)) is not None:
                pictures.draw_on_mesh(figure.add_subplot(place, title=title), whole)
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(args.output / "moving_channel.png", dpi=90)
    console.say(f"Wrote {args.output / 'moving_channel.png'}")
    return rows


if __name__ == "__main__":
    main()
