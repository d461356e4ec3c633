"""Moving meshes: the spread, flipped cells, and the cost in Poisson solves."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import harness
from cases import unknown
from dolfinx_sl_ma import MeshMover
from harness import Page, isolated, seconds
from known import structured, unstructured
from speed import poisson
from support import gmsh_meshes, meshes, monitors


def _polygon(sides: int) -> mesh.Mesh:
    angles = 2 * np.pi * np.arange(sides) / sides + 0.2
    corners = 0.5 + 0.55 * np.column_stack([np.cos(angles), np.sin(angles)])
    return meshes.distribute(lambda: gmsh_meshes.polygon_triangles([corners], 0.035))


def _named() -> Iterator[tuple[str, mesh.Mesh, Any]]:
    yield "ring, 20² squares", structured(20), monitors.ring()
    yield "bell, 20² squares", structured(20), monitors.bell()
    yield "wavy front", unstructured(41), monitors.wavy_front
    yield "off-centre ring", unstructured(41), monitors.ring(12, 30, 0.25, (0.4, 0.55))
    for name, sides in {
        "triangle": 3,
        "pentagon": 5,
        "hexagon": 6,
        "octagon": 8,
        "disc": 100,
    }.items():
        yield f"off-centre bell, {name}", _polygon(sides), monitors.bell((0.6, 0.45))
    graded = gmsh_meshes.unit_square(lambda x, y: 0.015 + 0.04 * x)
    yield "off-centre bell, graded 1:4", graded, monitors.bell((0.6, 0.45))


def spreads(page: Page, folder: Path) -> None:
    """By a quadrature of degree 40."""
    page.table(
        "The spread", "monitor and mesh", "nodes", "before", "after", "refinements", "Newton"
    )
    for name, msh, monitor in _named():
        first = monitors.corners(msh)
        before = monitors.spread(msh, first, monitor)
        with MeshMover(msh, monitor) as mover:
            mover.move()
        after, report = monitors.spread(msh, first, monitor), mover.report
        counts = report.refinements, report.newton_iterations
        page.row(name, f"{len(msh.geometry.x):,}", f"{before:.2f}", f"{after:.3f}", *counts)


def measure_random(d: int, count: int) -> list[tuple[float, float]]:
    """For each monitor the flipped cells, and the spread after over that before."""
    results, comm = [], MPI.COMM_WORLD
    for seed in range(count):
        msh = structured(16) if d == 2 else mesh.create_unit_cube(comm, 5, 5, 5)
        first = monitors.corners(msh)
        with MeshMover(msh, monitors.random_monitor(np.random.default_rng([2, seed]), d)) as mover:
            mover.move()
        flipped = comm.allreduce(int(np.sum(monitors.growth(msh, first) <= 0)))
        results.append((flipped, mover.report.spread_after / mover.report.spread_before))
    return results


def random(page: Page, folder: Path) -> None:
    """Contrasts of up to 100. A failure would end the run."""
    header = (
        "mesh",
        "ranks",
        "monitors",
        "flipped cells",
        "spread after over before: median",
        "worst",
    )
    page.table("Random monitors", *header)
    for d, ranks, count in ((2, 1, 200), (2, 2, 200), (3, 2, 20)):
        flipped, gains = np.transpose(isolated(measure_random, d, count, ranks=ranks))
        name = "16² squares" if d == 2 else "5³ cubes"
        page.row(
            name, ranks, count, int(flipped.sum()), f"{np.median(gains):.2f}", f"{max(gains):.2f}"
        )


def measure_cost(n: int) -> list[float]:
    """A first move, with the set-up, and one after the bell has moved by a hundredth."""
    for side in (12, n):  # The first loads the kernels.
        msh, centre, movers = structured(side), np.array([0.5, 0.5]), []
        unit = np.median(
            [seconds(lambda msh=msh: poisson(unknown(msh).function_space)) for _ in range(3)]
        )
        first = seconds(
            lambda msh=msh, centre=centre, movers=movers: movers.append(
                MeshMover(msh, monitors.bell(centre))
            )
        )
        first += seconds(movers[0].move)
        centre += 0.01
        second = seconds(movers[0].move)
    return [(n + 1) ** 2, movers[0].report.refinements, first, first / unit, second / unit]


def cost(page: Page, folder: Path) -> None:
    """The bell, on one rank."""
    header = "nodes", "refinements", "first move, s", "in Poisson solves", "a repeated one"
    page.table("The cost of a move", *header)
    for n in (99, 315):
        nodes, refinements, *figures = isolated(measure_cost, n)
        page.row(f"{nodes:,}", refinements, *(f"{x:.1f}" for x in figures))


if __name__ == "__main__":
    harness.main(__doc__, spreads, random, cost)
