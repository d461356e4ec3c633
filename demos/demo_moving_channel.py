"""Move the mesh of a channel with a cylinder towards a plume of dye from a tagged inlet.

The flow is a potential flow. The dye has the concentration 1 at the inlet, which is the middle
fifth of the left side. The mesh is too coarse for the plume's edges, so the solution wiggles. Moves
to its gradient mend that, while the inlet keeps its length and the cylinder its shape.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MeshMover, plot
from dolfinx_sl_ma.io import read_mesh

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
DIFFUSIVITY = 1e-3
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# LinearProblem needs a prefix for its options from DOLFINx 0.10 on.
PREFIX = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "linear_"}


def write_channel(size: float, path: Path) -> None:
    """Let gmsh mesh (0, 2) × (0, 1) without a disc, and name the parts of its two ends."""
    import gmsh

    if COMM.rank > 0:
        return
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo

    def outline(corners: Any) -> list[int]:
        points = [geo.addPoint(x, y, 0, size) for x, y in corners]
        return list(map(geo.addLine, points, points[1:] + points[:1]))

    sides = outline([(0, 0), (2, 0), (2, 1), (0, 1), (0, 0.6), (0, 0.4)])
    angles = np.linspace(0, 2 * np.pi, int(np.ceil(0.4 * np.pi / size)), endpoint=False)
    cylinder = outline(0.5 + 0.2 * np.column_stack([np.cos(angles), np.sin(angles)]))
    fluid = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(cylinder)])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [fluid], name="fluid")
    for name, lines in {"outlet": sides[1:2], "left": sides[3::2], "inlet": sides[4:5]}.items():
        gmsh.model.addPhysicalGroup(1, lines, name=name)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def dye(V: fem.FunctionSpace, tags: mesh.MeshTags, names: dict[str, Any]) -> fem.Function:
    """Solve for the flow, and then for the dye's concentration."""

    def solve(a: Any, **values: float) -> fem.Function:
        dofs = (fem.locate_dofs_topological(V, 1, tags.find(names[name][1])) for name in values)
        bcs = [
            fem.dirichletbc(value, at, V) for value, at in zip(values.values(), dofs, strict=True)
        ]
        zero = fem.Constant(V.mesh, 0.0) * v * ufl.dx
        return LinearProblem(a, zero, bcs=bcs, petsc_options=MUMPS, **PREFIX).solve()

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    laplace = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    flow = ufl.grad(solve(laplace, left=0.0, inlet=0.0, outlet=2.0))
    transport = ufl.dot(flow, ufl.grad(u)) * v * ufl.dx
    return solve(transport + DIFFUSIVITY * laplace, left=0.0, inlet=1.0)


def monitor_of(u: fem.Function) -> fem.Function:
    """√(1 + 4 |∇u|), smoothed by projections with a lumped mass, which do not overshoot."""
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    lumped = trial * test * ufl.dx(scheme="vertex", degree=1)
    monitor = ufl.sqrt(1 + 4 * ufl.sqrt(ufl.dot(ufl.grad(u), ufl.grad(u))))
    for _ in range(3):
        load = monitor * test * ufl.dx(degree=2)
        monitor = LinearProblem(lumped, load, petsc_options=MUMPS, **PREFIX).solve()
    return monitor


def positive(word: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(word) < float("inf"):
        raise ArgumentTypeError(f"must be a positive number, not {word}")
    return float(word)


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument("--size", type=positive, default=0.04, help="of the cells")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> list[list[float]]:
    """Return the inlet's length, the cylinder's area and the overshoot, before and after."""
    args = arguments(argv)

    write_channel(args.size, args.output / "channel.msh")
    msh, _, tags, names = read_mesh(args.output / "channel.msh")
    V, ds = fem.functionspace(msh, ("Lagrange", 1)), ufl.ds(domain=msh, subdomain_data=tags)
    measures = fem.form([1 * ds(names["inlet"][1]), 1 * ufl.dx(msh)])
    u = dye(V, tags, names)

    figure, rows = Figure(figsize=(12, 3.1), layout="constrained"), []
    say("                 inlet  cylinder overshoot")
    with MeshMover(msh, monitor_of(u), tags=tags) as mover:
        for ax, title, moves in zip(
            figure.subplots(1, 2), ("first mesh", "moved"), (0, 4), strict=True
        ):
            for _ in range(moves):
                mover.move()
                u = dye(V, tags, names)
                mover.monitor = monitor_of(u)
            inlet, fluid = (COMM.allreduce(fem.assemble_scalar(form)) for form in measures)
            overshoot = COMM.allreduce(np.abs(u.x.array - 0.5).max(initial=0) - 0.5, MPI.MAX)
            rows.append([inlet, 2 - fluid, overshoot])
            say(f"{title:12}{inlet:10.4f}{2 - fluid:10.4f}{overshoot:10.4f}")
            plot.function(u, ax, cmap="Oranges", levels=0)
            plot.mesh(msh, ax)
            ax.set_title(title)
    if COMM.rank == 0:
        figure.savefig(args.output / "moving_channel.png", dpi=90)
    say(f"Wrote {args.output / 'moving_channel.png'}")
    return rows


if __name__ == "__main__":
    main()
