"""Optimal transport on rough data: random pairs, a photograph, an annulus, and points."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib import cbook
from matplotlib.tri import LinearTriInterpolator, Triangulation

import harness
from cases import unknown
from dolfinx_sl_ma import Picture, PointMasses, TransportProblem
from dolfinx_sl_ma._plotting.sampling import gathered, sampled
from harness import Page, isolated
from support import gmsh_meshes, meshes
from support.measures import num_dofs
from support.random_transports import RandomTransport

WORLD = MPI.COMM_WORLD
# The dimension, the cells along a side, the number of pairs, and the ranks.
SURVEYS = [(2, 16, 200, 1), (2, 32, 200, 1), (2, 32, 200, 2), (2, 64, 200, 1)]
SURVEYS += [(3, 10, 20, 1), (3, 10, 20, 2), (3, 20, 20, 1)]
GOAL = {2: 0.55, 3: 0.6}


def measure_pairs(d: int, n: int, count: int) -> dict[str, Any]:
    """For each pair, the errors in edges and the steps. A solve that fails ends the benchmark."""
    msh = gmsh_meshes.unit_square(1 / n) if d == 2 else mesh.create_unit_cube(WORLD, n, n, n)
    u, rows = unknown(msh), []
    for pair in (RandomTransport(seed, d) for seed in range(count)):
        with TransportProblem(u, source=pair.source, target=pair.target) as problem:
            problem.solve()
            computed, distance = problem.transport_map(), problem.wasserstein_distance()
        errors = [pair.mean_error(computed, at_nodes=True), pair.mean_error(computed)]
        computed.interpolate(pair.map)
        errors += [pair.mean_error(computed), abs(distance - pair.distance())]
        rows.append([*np.multiply(n, errors).tolist(), problem.report.newton_iterations])
    return {"nodes": num_dofs(u), "rows": rows}


def random_pairs(page: Page, folder: Path) -> None:
    """The rate is the median over the pairs, for the map at the nodes."""
    header = "map at the nodes", "between them", "interpolant", "W₂", "steps"
    title = "Mean errors in edges: median; worst; and for the map, the pairs above the goal"
    page.table(title, "dimension", "nodes", "ranks", "pairs", *header, "rate")
    coarser: dict[tuple[int, int], Any] = {}
    for d, n, count, ranks in SURVEYS:
        result = isolated(measure_pairs, d, n, count, ranks=ranks)
        *maps, distances, steps = coarser[d, n] = np.transpose(result["rows"])
        cells = [f"{np.nanmedian(e):.2f}; {np.nanmax(e):.2f}; {np.sum(e > GOAL[d])}" for e in maps]
        cells += [f"{np.median(distances):.3f}; {distances.max():.3f}"]
        cells += [f"{np.median(steps):.0f}; {steps.max():.0f}"]
        before = coarser.get((d, n // 2))
        rate = "–" if before is None else f"{1 + np.nanmedian(np.log2(before[0] / maps[0])):.2f}"
        page.row(d, f"{result['nodes']:,}", ranks, count, *cells, rate)


def measure_photograph() -> list[Any]:
    """The fraction of a million rays, and of the pushforward, in a wrong one of 32² boxes."""
    target = Picture.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    u = unknown(mesh.create_unit_square(WORLD, 128, 128))
    with TransportProblem(u, source=1, target=target) as problem:
        problem.solve()
        computed, delivered = problem.transport_map(), problem.pushforward((32, 32)).values
    if (whole := gathered(WORLD, sampled(computed))) is None:
        return []
    rays = (np.indices((1000, 1000)).reshape(2, -1) + 0.5) / 1000
    triangles = Triangulation(*whole.points.T[:2], whole.simplices)
    hits = [LinearTriInterpolator(triangles, y)(*rays) for y in whole.values.T]
    counted = np.histogram2d(*hits, 32, target.box.T)[0].T[::-1]
    rows, columns = target.values.shape
    wanted = np.repeat(target.values, 32, axis=0).reshape(32, rows, columns).sum(axis=1)
    wanted = np.repeat(wanted, 32, axis=1).reshape(32, 32, columns).sum(axis=2)
    misses = [np.abs(a / a.sum() - wanted / wanted.sum()).sum() / 2 for a in (counted, delivered)]
    return [f"rays {misses[0]:.1%}; pushforward {misses[1]:.1%}", problem.report.newton_iterations]


def measure_annulus(back: bool) -> list[Any]:
    """The mean errors of the map and of its inverse at the nodes, in edges of 1/32."""
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    sides = [
        (
            meshes.distribute(lambda: gmsh_meshes.polygon_triangles([circle], 1 / 32)),
            lambda r: np.sqrt(0.25 + 0.75 * r**2),
        ),
        (
            meshes.distribute(
                lambda: gmsh_meshes.polygon_triangles([circle, circle[::2] / 2], 1 / 32)
            ),
            lambda r: np.sqrt(np.maximum(r**2 - 0.25, 0) / 0.75),
        ),
    ]
    (first, forward), (second, backward) = sides[::-1] if back else sides

    def error(x: Any, images: Any, radius: Any) -> float:
        r = np.linalg.norm(x, axis=1, keepdims=True)
        lengths = np.linalg.norm(images - x[:, :2] * radius(r) / np.maximum(r, 1e-300), axis=1)
        return 32 * WORLD.allreduce(lengths.sum()) / WORLD.allreduce(len(lengths))

    with TransportProblem(unknown(first), source=1, target_domain=second) as problem:
        problem.solve()
        computed, y = problem.transport_map(), second.geometry.x
        inverse = error(y, problem.inverse_map(y), backward)
    x = computed.function_space.tabulate_dof_coordinates()
    direct = error(x, computed.x.array.reshape(-1, 2), forward)
    return [f"map {direct:.3f}; inverse {inverse:.3f} edges", problem.report.newton_iterations]


def measure_points() -> list[Any]:
    """The worst of 20 random products as the source, each to a random grid of 20² points."""
    u, worst = unknown(mesh.create_unit_square(WORLD, 1, 1)), np.zeros(3)
    pairs = [pair for seed in range(60) if not (pair := RandomTransport(seed, 2)).is_radial]
    for seed, pair in enumerate(pairs[:20]):
        rng = np.random.default_rng(seed)
        ticks, masses = np.sort(rng.uniform(size=(2, 20))), rng.uniform(1, 10, (2, 20))
        centroids, distance = pair.regions(ticks, masses)
        target = PointMasses(_grid(ticks), _grid(masses).prod(axis=1))
        with TransportProblem(u, source=pair.source, target=target) as problem:
            problem.solve()
            misses = np.linalg.norm(problem.inverse_map(target.points) - _grid(centroids), axis=1)
            errors = abs(problem.wasserstein_distance() - distance), misses.max()
        worst = np.maximum(worst, [*errors, problem.report.newton_iterations])
    return [f"W₂ {worst[0]:.0e}; centroids {worst[1]:.0e}", int(worst[2])]


def _grid(factors: Any) -> Any:
    return np.stack(np.meshgrid(*factors), axis=-1).reshape(-1, len(factors))


def named_problems(page: Page, folder: Path) -> None:
    """Each on one and on two ranks."""
    page.table("Errors", "problem", "one rank", "steps", "two ranks", "steps")
    calls: dict[str, tuple[Any, ...]] = {
        "square to photograph, 128² squares": (measure_photograph,),
        "disc to annulus": (measure_annulus, False),
        "annulus to disc": (measure_annulus, True),
        "two triangles to 400 points, worst of 20": (measure_points,),
    }
    for name, call in calls.items():
        page.row(name, *isolated(*call), *isolated(*call, ranks=2))


if __name__ == "__main__":
    harness.main(__doc__, random_pairs, named_problems)
