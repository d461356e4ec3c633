"""Let a ring flow into a moon and two stars, at the least cost.

Both shapes are meshes, with a uniform density. The mass at x moves along a straight line, and at
the time t it is at (1 − t) x + t ∇u(x): that is McCann's displacement interpolation. The demo
checks itself by comparing the density that arrives with the target.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.path import Path as Outline

from dolfinx_sl_ma import TransportProblem
from support import console, gmsh_meshes, meshes, pictures, pixels
from support.measures import num_dofs

TIMES = (0, 0.25, 0.5, 0.75, 1)
# The part of the plane that is drawn, its pixels, and the number of particles that show the flow.
VIEW, DRAWN, PARTICLES = ((-1.1, -1.1), (1.1, 1.1)), (220, 220), 4 * 10**6


def polygon(centre: Any, radii: Any, angles: Any) -> list[Any]:
    """The corners at these distances from a centre, and at these angles in degrees."""
    corners = complex(*centre) + radii * np.exp(1j * np.radians(angles))
    return list(zip(corners.real, corners.imag, strict=True))


def star(centre: Any, radius: float) -> list[Any]:
    """The outline of a star with five points."""
    return polygon(centre, np.tile([radius, radius / 2], 5), np.arange(90, 450, 36))


# The ring is the first outline without the second. The target has a part for each outline.
RING = [polygon((0, 0), radius, np.arange(0, 360, 4)) for radius in (0.9, 0.5)]
MOON = polygon((0, 0), 1, np.arange(90, 270, 4)) + polygon((0.75, 0), 1.25, np.r_[233:127:-4])
PARTS = [MOON, star((0.45, 0.45), 0.55), star((0.55, -0.55), 0.4)]


def mesh_of_parts(comm: MPI.Comm, size: float) -> mesh.Mesh:
    """One mesh for all parts of the target. Collective."""

    def triangles() -> meshes.Simplices:
        points, cells = [], []
        for outline in PARTS:
            new_points, new_cells = gmsh_meshes.polygon_triangles([outline], size)
            cells.append(new_cells + sum(map(len, points)))
            points.append(new_points)
        return np.concatenate(points), np.concatenate(cells)

    return meshes.distribute(triangles, comm)


def in_target(y: Any) -> Any:
    """1 in the target's parts, and 0 elsewhere."""
    return sum(1.0 * Outline(outline).contains_points(y[:2].T) for outline in PARTS)


def particles(flow: pictures.Gathered) -> tuple[Any, Any, Any]:
    """The start, the end and the mass of some particles, equally many in each triangle."""
    cells, x = flow.triangles.triangles, np.array([flow.triangles.x, flow.triangles.y])
    side = max(1, int((2 * PARTICLES / len(cells)) ** 0.5))
    lattice = [(i, j, side - 1 - i - j) for i in range(side) for j in range(side - i)]
    barycentric = (np.transpose(lattice) + 1 / 3) / side
    start, end = ((points[:, cells] @ barycentric).reshape(2, -1) for points in (x, flow.values))
    edges = x.T[cells[:, 1:]] - x.T[cells[:, :1]]
    return start, end, np.repeat(np.abs(np.linalg.det(edges)), len(lattice))


def draw(flow: pictures.Gathered, path: Path) -> None:
    """Draw the density at each of the times, all in the same colours."""
    start, end, masses = particles(flow)
    densities = [pixels.counted((1 - t) * start + t * end, VIEW, DRAWN, masses) for t in TIMES]
    top = np.quantile([density.values for density in densities], 0.999)
    figure, grid = pictures.new_figure(len(TIMES), size=2.8)
    for place, t, density in zip(grid, TIMES, densities, strict=True):
        pictures.draw_picture(figure.add_subplot(place), density, f"t = {t}", top, "magma")
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the mass that arrives in the wrong one of 32² boxes."""
    parser = console.parser(__doc__)
    parser.add_argument("--size", type=console.positive, default=0.012, help="of the ring's cells")
    args, comm = console.parse(parser, argv), MPI.COMM_WORLD

    ring = meshes.distribute(lambda: gmsh_meshes.polygon_triangles(RING, args.size), comm)
    parts = mesh_of_parts(comm, size=0.1)  # It only describes the shape, so it may be coarse.
    u = fem.Function(fem.functionspace(ring, ("Lagrange", 1)), name="u")
    console.say(f"Solving with {num_dofs(u):,} dofs")
    with TransportProblem(u, source=1.0, target=1.0, target_domain=parts) as problem:
        problem.solve()
        transport_map, distance = problem.transport_map(), problem.wasserstein_distance()
        arrived = problem.pushforward((32, 32))
    console.say(f"{problem.report.newton_iterations} Newton steps, W₂ = {distance:.4f}")

    # The exact map tears the ring. A P1 map stretches a row of triangles across each gap instead.
    misplaced = pixels.misplaced_mass(arrived, in_target)
    console.say(f"{misplaced:.1%} of the mass arrives in the wrong one of 32² boxes.")
    pictures.save_for_paraview(args.output / "shapes.pvd", [u, transport_map])
    if (flow := pictures.gather_map(transport_map)) is not None:
        draw(flow, args.output / "shapes.png")
    console.say(f"Wrote {args.output / 'shapes.png'} and {args.output / 'shapes.pvd'}")
    return misplaced


if __name__ == "__main__":
    main()
