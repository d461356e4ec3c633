"""Let a ring flow into a moon and two stars, at the least cost.

Both shapes are meshes, with a uniform density. The mass at x moves along a straight line, and at
the time t it is at (1 − t) x + t ∇u(x): that is McCann's displacement interpolation. The demo
checks itself by comparing the density that arrives with the target.
"""

import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from petsc4py import PETSc

from dolfinx_sl_ma import Picture, TransportProblem
from dolfinx_sl_ma.io import read_mesh

COMM, say = MPI.COMM_WORLD, PETSc.Sys.Print  # It prints on rank 0 alone.
TIMES = (0, 0.25, 0.5, 0.75, 1)
# The range of x and y that is drawn, its pixels, and the number of particles that show the flow.
VIEW, DRAWN, PARTICLES = (-1.1, 1.1), 220, 4 * 10**6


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


def meshed(parts: list[list[Any]], size: float, path: Path) -> mesh.Mesh:
    """Each part is an outline, followed by those of its holes. gmsh saves the mesh in `path`."""
    import gmsh

    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        for outlines in parts:
            rings = [[geo.addPoint(x, y, 0, size) for x, y in outline] for outline in outlines]
            sides = [list(map(geo.addLine, ring, ring[1:] + ring[:1])) for ring in rings]
            geo.addPlaneSurface([geo.addCurveLoop(lines) for lines in sides])
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
        gmsh.finalize()
    return read_mesh(path).mesh


def misplaced_mass(arrived: Picture) -> float:
    """The fraction of the mass that must change its pixel to match the target."""
    (x0, y0), (x1, y1), n = *arrived.box, len(arrived.values)
    down, across = (np.indices((32 * n, 32 * n)).reshape(2, -1) + 0.5) / (32 * n)
    samples = np.column_stack([x0 + (x1 - x0) * across, y1 - (y1 - y0) * down])
    inside = sum(1.0 * Outline(outline).contains_points(samples) for outline in PARTS)
    got, wanted = arrived.values, inside.reshape(n, 32, n, 32).sum(axis=(1, 3))
    return float(np.abs(got / got.sum() - wanted / wanted.sum()).sum() / 2)


def densities(flow: fem.Function) -> list[Any]:
    """The mass on each pixel at each of the times. All triangles send equally many particles."""
    W, index_map = flow.function_space, flow.function_space.mesh.topology.index_map(2)
    cells, x = W.dofmap.list[: index_map.size_local], W.tabulate_dof_coordinates()[:, :2]
    side = max(1, int((2 * PARTICLES / index_map.size_global) ** 0.5))
    lattice = [(i, j, side - 1 - i - j) for i in range(side) for j in range(side - i)]
    barycentric = (np.array(lattice) + 1 / 3) / side
    start, end = ((barycentric @ y[cells]).reshape(-1, 2) for y in (x, flow.x.array.reshape(-1, 2)))
    masses = np.repeat(np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])), len(lattice))
    counts = (
        np.histogramdd(start + t * (end - start), DRAWN, [VIEW] * 2, weights=masses)[0]
        for t in TIMES
    )
    return [COMM.allreduce(count).T for count in counts]


def draw(frames: list[Any]) -> Figure:
    """The density at each of the times, all in the same colours."""
    figure, top = Figure(figsize=(14, 2.9), layout="constrained"), np.quantile(frames, 0.999)
    for ax, t, density in zip(figure.subplots(1, len(TIMES)), TIMES, frames, strict=True):
        ax.imshow(density, origin="lower", cmap="magma", vmin=0, vmax=top)
        ax.set(title=f"t = {t}", xticks=[], yticks=[])
    return figure


def positive(word: str) -> float:
    """The type of an option that takes a positive number."""
    if not 0 < float(word) < float("inf"):
        raise ArgumentTypeError(f"must be a positive number, not {word}")
    return float(word)


def arguments(argv: Sequence[str] | None) -> Namespace:
    """Read the command line. PETSc options such as -monge_ampere_snes_monitor may end it."""
    parser = ArgumentParser(description=__doc__, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the files")
    parser.add_argument("--size", type=positive, default=0.012, help="of the ring's cells")
    words = sys.argv[1:] if argv is None else argv
    ours = takewhile(lambda word: not word.startswith("-monge_ampere_"), words)
    args = parser.parse_args(list(ours))
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: Sequence[str] | None = None) -> float:
    """Return the fraction of the mass that arrives in the wrong one of 32² boxes."""
    args = arguments(argv)

    ring = meshed([RING], args.size, args.output / "ring.msh")
    # The target's mesh only describes its shape, so it may be coarse.
    parts = meshed([[outline] for outline in PARTS], 0.1, args.output / "parts.msh")
    u = fem.Function(fem.functionspace(ring, ("Lagrange", 1)), name="u")
    say(f"Solving with {ring.topology.index_map(0).size_global:,} dofs")
    with TransportProblem(u, source=1.0, target=1.0, target_domain=parts) as problem:
        problem.solve(progress=True)
        transport_map, distance = problem.transport_map(), problem.wasserstein_distance()
        arrived = problem.pushforward((32, 32))
    say(f"{problem.report.newton_iterations} Newton steps, W₂ = {distance:.4f}")

    # The exact map tears the ring. A P1 map stretches a row of triangles across each gap instead.
    misplaced = misplaced_mass(arrived)
    say(f"{misplaced:.1%} of the mass arrives in the wrong one of 32² boxes.")
    with io.VTKFile(COMM, args.output / "shapes.pvd", "w") as file:
        file.write_function([u, transport_map])
    frames = densities(transport_map)
    if COMM.rank == 0:
        draw(frames).savefig(args.output / "shapes.png", dpi=90)
    say(f"Wrote {args.output / 'shapes.png'} and {args.output / 'shapes.pvd'}")
    return misplaced


if __name__ == "__main__":
    main()
