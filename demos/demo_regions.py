"""Divide an L-shaped land among depots, so that each serves a given part of its people.

The regions make the mean squared distance from the people to their depots least, as the crow flies.
That is transport from a density to points. The demo checks itself by counting each region's people.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc
from scipy.spatial import KDTree
from scipy.stats import qmc

from dolfinx_sl_ma import PointMasses, TransportProblem, plot

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.


def people(x: Any) -> Any:
    """Their density: a city and a town, in thinly settled country."""
    city = np.exp(-((x[0] - 0.45) ** 2 + (x[1] + 0.35) ** 2) / 0.08)
    town = np.exp(-((x[0] + 0.45) ** 2 + (x[1] - 0.55) ** 2) / 0.05)
    return 1 + 6 * city + 4 * town


def depots(count: int) -> PointMasses:
    """Points that are spread over the land, with capacities of 1, 2 and 3 in turn."""
    points = 1.8 * qmc.Halton(2, scramble=False).random(2 * count + 2)[1:] - 0.9
    on_land = points[points.max(axis=1) > 0.05][:count]
    return PointMasses(on_land, masses=1 + np.arange(count) % 3)


def lshape(refinements: int) -> mesh.Mesh:
    """(−1, 1)² without [−1, 0]², from 65 nodes."""
    square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], [8 * 2 ** max(refinements, 0)] * 2)
    square.topology.create_connectivity(2, 2)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    is_kept = mesh.compute_midpoints(square, 2, cells).max(axis=1) > 0
    return mesh.create_submesh(square, 2, cells[is_kept])[0]


def count_people(transport_map: fem.Function, target: PointMasses) -> Any:
    """The fraction of the people that each depot serves, if a node has a third of its triangles.

    The map takes each node to the depot in whose region it lies. The regions themselves do not
    depend on the mesh: a finer one only shows them more sharply.
    """
    W = transport_map.function_space
    cells, x = (
        W.dofmap.list[: W.mesh.topology.index_map(2).size_local],
        W.tabulate_dof_coordinates(),
    )
    areas = np.abs(np.linalg.det(x[cells[:, 1:], :2] - x[cells[:, :1], :2]))
    _, depot = KDTree(target.points).query(transport_map.x.array.reshape(-1, 2))
    counts = people(x.T)[cells] * areas[:, None]
    served = COMM.allreduce(np.bincount(depot[cells].ravel(), counts.ravel(), len(target.points)))
    return served / served.sum()


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument(
        "--points", type=int, default=12, choices=range(1, 401), metavar="N", help="the depots"
    )
    parser.add_argument("--refinements", type=int, default=6, choices=range(8), help="of the mesh")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the people that the nodes assign beyond the depots' capacities."""
    args = arguments(argv)

    target, V = depots(args.points), fem.functionspace(lshape(args.refinements), ("Lagrange", 1))
    u, density = fem.Function(V, name="u"), fem.Function(V, name="the people")
    density.interpolate(people)
    figure = Figure(figsize=(9.6, 4.3), layout="constrained")
    left, right = figure.subplots(1, 2)

    say(f"Solving for {args.points} points, with {V.dofmap.index_map.size_global:,} dofs")
    with TransportProblem(u, source=people, target=target) as problem:
        problem.solve()
        transport_map, distance = problem.transport_map(), problem.wasserstein_distance()
        centroids = problem.inverse_map(target.points)
        plot.transport(problem, right)
    say(f"{problem.report.newton_iterations} Newton steps, W₂ = {distance:.4f}")
    served = count_people(transport_map, target)
    excess = float(np.maximum(served - target.masses / target.masses.sum(), 0).sum())
    say(f"Counted at the nodes, {excess:.2%} of the people exceed their depot's capacity.")

    with io.VTKFile(COMM, args.output / "regions.pvd", "w") as file:
        file.write_function([u, transport_map])
    plot.function(density, left, cmap="magma", vmin=0)
    if COMM.rank == 0:
        right.plot(*np.stack([target.points, centroids]).transpose(2, 0, 1), "k", linewidth=0.7)
        right.set_title("the regions, their depots and centroids")
        figure.savefig(args.output / "regions.png", dpi=90)
    say(f"Wrote regions.png and regions.pvd in {args.output}")
    return excess


if __name__ == "__main__":
    main()
