"""Divide an L-shaped land among depots, so that each serves a given part of its people.

The regions make the mean squared distance from the people to their depots least, as the crow flies.
That is transport from a density to points. The demo checks itself by counting each region's people.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from scipy.spatial import KDTree
from scipy.stats import qmc

from dolfinx_sl_ma import PointMasses, TransportProblem
from support import console, meshes, pictures
from support.measures import num_dofs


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


def count_people(land: Any, depot_of_node: Any, count: int) -> Any:
    """The fraction of the people that each depot serves, if a node has a third of its triangles."""
    x, cells = np.array([land.x, land.y]), land.triangles
    areas = np.abs(np.linalg.det(x.T[cells[:, 1:]] - x.T[cells[:, :1]]))
    at_nodes = people(x) * np.bincount(cells.ravel(), np.repeat(areas, 3))
    return np.bincount(depot_of_node, at_nodes, count) / at_nodes.sum()


def draw(land: Any, depot_of_node: Any, target: PointMasses, centroids: Any, path: Path) -> None:
    """Draw the people, and the regions with a line from each depot to its region's centroid."""
    figure, grid = pictures.new_figure(2, size=4.8)
    left, right = (figure.add_subplot(place) for place in grid)
    density = pictures.Gathered(land, people([land.x, land.y]))
    pictures.draw_field(left, density, "the people, and the depots by capacity")
    colours = colormaps["Set3"](np.arange(len(centroids)) % 12)
    for depot in np.unique(depot_of_node):
        inside = 1.0 * (depot_of_node == depot)
        right.tricontourf(land, inside, levels=[0.5, 2], colors=[colours[depot]])
        if not inside.all():
            right.tricontour(land, inside, levels=[0.5], colors="0.35", linewidths=0.6)
    right.plot(*np.stack([target.points, centroids]).transpose(2, 0, 1), "k", linewidth=0.7)
    right.scatter(*centroids.T, s=8, c="k")
    for axes in (left, right):
        axes.scatter(*target.points.T, s=30 * target.masses, c=colours, edgecolors="k", zorder=3)
        axes.set(aspect="equal", xlim=(-1.02, 1.02), ylim=(-1.02, 1.02))
        axes.set_axis_off()
    right.set_title("the regions, and their centroids")
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the people that the nodes assign beyond the depots' capacities."""
    parser = console.parser(__doc__)
    parser.add_argument(
        "--points", type=int, default=12, choices=range(1, 401), metavar="N", help="the depots"
    )
    parser.add_argument("--refinements", type=int, default=6, choices=range(8), help="of the mesh")
    args = console.parse(parser, argv)

    target, msh = depots(args.points), meshes.lshape(args.refinements)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    console.say(f"Solving for {args.points} points, on a mesh with {num_dofs(u):,} dofs")
    with TransportProblem(u, source=people, target=target) as problem:
        problem.solve()
        transport_map, distance = problem.transport_map(), problem.wasserstein_distance()
        centroids = problem.inverse_map(target.points)
    console.say(f"{problem.report.newton_iterations} Newton steps, W₂ = {distance:.4f}")

    pictures.save_for_paraview(args.output / "regions.pvd", [u, transport_map])
    excess = None
    if (whole := pictures.gather_map(transport_map)) is not None:
        # The map takes each node to the depot in whose region it lies. The regions themselves do
        # not depend on the mesh: a finer one only shows them more sharply.
        land, (_, depot_of_node) = whole.triangles, KDTree(target.points).query(whole.values.T)
        served = count_people(land, depot_of_node, args.points)
        excess = float(np.maximum(served - target.masses / target.masses.sum(), 0).sum())
        draw(land, depot_of_node, target, centroids, args.output / "regions.png")
    excess = MPI.COMM_WORLD.bcast(excess)
    console.say(f"Counted at the nodes, {excess:.2%} of the people exceed their depot's capacity.")
    console.say(f"Wrote {args.output / 'regions.png'} and {args.output / 'regions.pvd'}")
    return excess


if __name__ == "__main__":
    main()
