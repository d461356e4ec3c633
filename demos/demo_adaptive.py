"""The heart to a tolerance: det D²u = 1/4, and u = 0 on a boundary that has a cusp.

The solution leaves its boundary data at the cusp, and rises steeply beside it. The mesh finds that
place by itself.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc

from dolfinx_sl_ma import MongeAmpereProblem, plot, solve_adaptively
from dolfinx_sl_ma.io import read_mesh

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.


def heart(size: float, path: Path) -> mesh.Mesh:
    """The left half of the unit disc, and two half discs on the right. gmsh saves it in `path`."""
    import gmsh

    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        corners = [(0, 0), (0.5, 0.5), (0, 1), (-1, 0), (0, -1), (0.5, -0.5)]
        points = [geo.addPoint(x, y, 0, size) for x, y in corners]
        centres = [geo.addPoint(0, y, 0) for y in (0.5, 0.5, 0, 0, -0.5, -0.5)]
        arcs = map(geo.addCircleArc, points, centres, points[1:] + points[:1])
        geo.addPlaneSurface([geo.addCurveLoop(list(arcs))])
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
        gmsh.finalize()
    return read_mesh(path).mesh


def pose(u: fem.Function) -> MongeAmpereProblem:
    """The problem on u's mesh."""
    return MongeAmpereProblem(u, det=0.25, g=0.0)


def snap(x: Any) -> Any:
    """The nearest points of the unit circle on the left, and of the small circles on the right."""
    centres, is_right = np.zeros_like(x), x[0] > 0
    centres[1] = is_right * np.sign(x[1]) / 2
    radii = np.where(is_right, 0.5, 1.0)
    return centres + (x - centres) * radii / np.linalg.norm(x - centres, axis=0)


def positive(word: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(word) < float("inf"):
        raise ArgumentTypeError(f"must be a positive number, not {word}")
    return float(word)


def largest(values: Any) -> float:
    """The largest entry on any rank."""
    return float(COMM.allreduce(np.max(values, initial=-np.inf), MPI.MAX))


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument("--tolerance", type=positive, default=2e-3, help="for u")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> tuple[bool, float, float]:
    """Return whether the tolerance was met, min u and the largest gap."""
    args = arguments(argv)

    def show(result: Any) -> None:
        nodes, estimate, seconds = result.history[-1]
        lowest, gap = -largest(-result.u.x.array), largest(result.gap.x.array)
        say(f"{nodes:10,}{estimate:10.1e}{lowest:10.4f}{gap:10.4f}{seconds:10.1f}")

    first = heart(0.1, args.output / "heart.msh")
    say("     nodes  estimate     min u       gap   seconds")
    result = solve_adaptively(first, pose, tolerance=args.tolerance, snap=snap, callback=show)

    figure, last = Figure(figsize=(14.4, 3.4), layout="constrained"), result.u.function_space.mesh
    plot.mesh(first, figure.add_subplot(141, title="first mesh"))
    plot.mesh(last, figure.add_subplot(142, title="last mesh"))
    cusp = figure.add_subplot(143, title="at the cusp", xlim=(-0.03, 0.17), ylim=(-0.1, 0.1))
    plot.mesh(last, cusp)
    plot.convergence(result, figure.add_subplot(144))
    if COMM.rank == 0:
        figure.savefig(args.output / "adaptive.png", dpi=110)
    say(f"Wrote {args.output / 'adaptive.png'}")
    return result.converged, -largest(-result.u.x.array), largest(result.gap.x.array)


if __name__ == "__main__":
    main()
