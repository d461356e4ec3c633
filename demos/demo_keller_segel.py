"""Monge–Ampère Keller–Segel chemotaxis on the L-shape: a solve in every time step.

    ∂ρ/∂t = Δρ + ∇·(ρ∇v)  with no flux through the walls,
    det(D²v + I) = 1 + ρ   with v = 0 on them.

u = v + |x|²/2 solves a Monge–Ampère equation. The density takes implicit Euler steps in plain UFL.
"""

from collections.abc import Sequence

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem, io

from dolfinx_sl_ma import MongeAmpereProblem
from support import console, meshes, pictures
from support.linear import linear_problem
from support.measures import maximum


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the mass at each time."""
    parser = console.parser(__doc__)
    parser.add_argument("--refinements", type=int, default=3, help="of the 58-node mesh")
    parser.add_argument("--steps", type=int, default=50, help="in time")
    parser.add_argument("--dt", type=console.positive, default=0.004, help="the time step")
    args = console.parse(parser, argv)

    msh = meshes.lshape(args.refinements)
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
    density = linear_problem(
        (new * w + dt * ufl.dot(flux, ufl.grad(w))) * ufl.dx, rho * w * ufl.dx, u=rho
    )
    mass = fem.form(rho * ufl.dx)

    masses, first = [], pictures.gather(rho)
    console.row("t", "mass", "max ρ", "Newton", width=18)
    with chemical, io.VTKFile(msh.comm, args.output / "keller_segel.pvd", "w") as file:
        for step in range(args.steps + 1):
            if step > 0:
                density.solve()
            chemical.solve()
            masses.append(msh.comm.allreduce(fem.assemble_scalar(mass)))
            if step % 5 == 0 or step == args.steps:
                t, peak = step * args.dt, maximum(rho, rho.x.array)
                steps = chemical.report.newton_iterations
                console.row(f"{t:.3f}", f"{masses[-1]:.12f}", f"{peak:.3f}", steps, width=18)
                file.write_function([rho, u], t)

    v = fem.Function(V)
    v.interpolate(lambda x: -(x[0] ** 2 + x[1] ** 2) / 2)
    v.x.array[:] += u.x.array
    end = f"t = {args.steps * args.dt:g}"
    panels = {
        "ρ at t = 0": first,
        f"ρ at {end}": pictures.gather(rho),
        f"v at {end}": pictures.gather(v),
    }
    if first is not None:
        figure, grid = pictures.new_figure(3)
        for place, (title, function) in zip(grid, panels.items(), strict=True):
            pictures.draw_contours(figure.add_subplot(place), function, title)
        figure.savefig(args.output / "keller_segel.png", dpi=100)
    console.say(f"Wrote keller_segel.png and keller_segel.pvd in {args.output}")
    return masses


if __name__ == "__main__":
    main()
