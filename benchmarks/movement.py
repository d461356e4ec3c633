"""Moving meshes: their quality, what they carry, their cost, and a time loop that pays."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import demo_moving_front
import harness
from cases import unknown
from dolfinx_sl_ma import MeshMover
from harness import Page, added_memory, isolated, seconds
from known import structured, unstructured
from speed import poisson
from support import gmsh_meshes, meshes, monitors, movement_cases
from support.gmsh_meshes import regular_polygon
from support.measures import maximum
from support.moved_meshes import FirstMesh

WORLD = MPI.COMM_WORLD
RANKS = (1, 2)


def _polygon(sides: int) -> mesh.Mesh:
    return movement_cases.polygon_mesh([regular_polygon((0.5, 0.5), 0.55, sides, 0.2)], 0.035)


_BELL = monitors.bell((0.6, 0.45))
_SIDES = {"triangle": 3, "pentagon": 5, "hexagon": 6, "octagon": 8, "disc": 100}
CASES: dict[str, tuple[Callable[[], mesh.Mesh], monitors.Field]] = movement_cases.NAMED | {
    "ring, 20² squares": (partial(structured, 20), monitors.ring()),
    "bell, 20² squares": (partial(structured, 20), monitors.bell()),
    "ring, 20² quadrilaterals": (
        partial(mesh.create_unit_square, WORLD, 20, 20, mesh.CellType.quadrilateral),
        monitors.ring(),
    ),
    "wavy front": (partial(unstructured, 41), monitors.wavy_front),
    "off-centre ring": (partial(unstructured, 41), monitors.ring(12, 30, 0.25, (0.4, 0.55))),
    **{f"off-centre bell, {name}": (partial(_polygon, n), _BELL) for name, n in _SIDES.items()},
    "off-centre bell, graded 1:4": (
        partial(gmsh_meshes.unit_square, lambda x, y: 0.015 + 0.04 * x),
        _BELL,
    ),
}


def _quality(msh: mesh.Mesh, monitor: monitors.Field) -> dict[str, float]:
    """Measure a move, and how near a constant monitor then brings the first mesh back."""
    first = FirstMesh(msh)
    figures = {"nodes": msh.geometry.index_map().size_global, "before": first.spread(monitor)}
    with MeshMover(msh, monitor) as mover:
        mover.move()
        figures |= {"after": first.spread(monitor), "steps": mover.report.newton_iterations}
        figures |= {"stretch": first.stretch(), "drift": first.drift(), "flipped": first.flipped()}
        mover.monitor = 1.0
        mover.move()
    return figures | {"back": WORLD.allreduce(np.abs(msh.geometry.x - first.x).max(), MPI.MAX)}


def measure_named() -> list[dict[str, float]]:
    """The quality of each case."""
    return [_quality(make(), monitor) for make, monitor in CASES.values()]


def named(page: Page, folder: Path) -> None:
    """Each figure is the worse of those on one rank and on two."""
    formats = {
        "nodes": ",",
        "before": ".2f",
        "after": ".3f",
        "stretch": ".0f",
        "drift": ".2f",
        "steps": "",
    }
    page.table("The spread", "mesh and monitor", *formats)
    for name, *runs in zip(CASES, *(isolated(measure_named, ranks=n) for n in RANKS), strict=True):
        page.row(name, *(format(max(run[key] for run in runs), f) for key, f in formats.items()))


def _random_on_named(seed: int) -> tuple[mesh.Mesh, monitors.Field]:
    """One of the named domains, with a peak, a ring or a front of a contrast of 10 to 20."""
    rng = np.random.default_rng([25, seed])
    msh = list(movement_cases.NAMED.values())[(0, 1, 3, 4, 6)[seed % 5]][0]()
    x = np.vstack(WORLD.allgather(msh.geometry.x[:, :2])).round(9)
    centre, size = rng.choice(np.unique(x, axis=0)), np.ptp(x, axis=0).prod() ** 0.5
    width, height, angle = size * rng.uniform(0.04, 0.15), rng.uniform(9, 19), rng.uniform(0, 7)
    distances = [
        lambda x: np.hypot(x[0] - centre[0], x[1] - centre[1]),
        lambda x: np.hypot(x[0] - centre[0], x[1] - centre[1]) - size / 4,
        lambda x: (x[0] - centre[0]) * np.cos(angle) + (x[1] - centre[1]) * np.sin(angle),
    ]
    return msh, lambda x: 1 + height * np.exp(-((distances[seed % 3](x) / width) ** 2))


SURVEYS = {
    "the five named domains, contrasts of 10 to 20": (_random_on_named, 150),
    "random domains in 2D, contrasts of up to 100": (partial(movement_cases.random_case, d=2), 200),
    "the same in 3D": (partial(movement_cases.random_case, d=3), 20),
}


def measure_survey(name: str) -> list[dict[str, float]]:
    """The quality of each random case. A failure would end the run."""
    make, count = SURVEYS[name]
    return [_quality(*make(seed)) for seed in range(count)]


def random(page: Page, folder: Path) -> None:
    """Medians and worst values."""
    header = (
        "ranks",
        "cases",
        "flipped",
        "spread",
        "over 0.1",
        "stretch",
        "drift",
        "steps",
        "way back",
    )
    page.table("Random cases: median / worst", "", *header)
    for name in SURVEYS:
        for ranks in RANKS:
            runs = isolated(measure_survey, name, ranks=ranks)
            of = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            spread, *others = (
                f"{np.median(of[key]):{f}} / {of[key].max():{f}}"
                for key, f in {
                    "after": ".2f",
                    "stretch": ".0f",
                    "drift": ".2f",
                    "steps": ".0f",
                }.items()
            )
            counts = ranks, len(runs), of["flipped"].sum()
            page.row(
                name, *counts, spread, np.sum(of["after"] > 0.1), *others, f"{of['back'].max():.0e}"
            )


def _integral(form: Any) -> float:
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def _circling(msh: mesh.Mesh, functions: list[fem.Function], conserve: bool, **tags: Any) -> Any:
    """Yield after each of 40 moves, in which a peak goes once around the square's centre."""
    centre = np.zeros(2)
    with MeshMover(msh, monitors.gaussian(centre, 0.15, 10), **tags) as mover:
        for centre[:] in regular_polygon((0.5, 0.5), 0.25, 40):
            yield mover.move(*functions, conserve=conserve)


def measure_bump(element: tuple[str, int], width: float, conserve: bool) -> list[float]:
    """The relative changes of a bump's integral and of its height."""
    u = fem.Function(fem.functionspace(structured(32), element))
    u.interpolate(lambda x: monitors.gaussian((0.45, 0.55), width, 2)(x) - 1)
    before = np.array([_integral(u * ufl.dx), maximum(u, u.x.array)])
    list(_circling(u.function_space.mesh, [u], conserve))
    return list([_integral(u * ufl.dx), maximum(u, u.x.array)] / before - 1)


def measure_tags() -> list[float]:
    """The largest relative changes of an inlet's length and of a round inclusion's area."""
    outline = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0.6), (0, 0.35)]
    circle = regular_polygon((0.5, 0.5), 0.2, 42)
    msh = meshes.distribute(lambda: gmsh_meshes.triangles_with_inclusion(outline, circle, 0.03))
    inside = mesh.locate_entities(msh, 2, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2001)
    inlet = mesh.locate_entities(msh, 1, lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.475) < 0.126))
    tags = mesh.meshtags(msh, 1, inlet, 1), mesh.meshtags(msh, 2, inside, 1)
    sizes = [
        1 * m(1, domain=msh, subdomain_data=t) for m, t in zip((ufl.ds, ufl.dx), tags, strict=True)
    ]
    before = np.array([_integral(size) for size in sizes])
    after = [[_integral(size) for size in sizes] for _ in _circling(msh, [], False, tags=tags)]
    return list(np.abs(after / before - 1).max(axis=0))


def kept(page: Page, folder: Path) -> None:
    """What is left after 40 moves."""
    page.table("A bump on 32² squares", "space", "width", "conserve", "ranks", "integral", "height")
    for case in [
        (("P", 1), 0.15, False),
        (("P", 1), 0.15, True),
        (("P", 1), 0.1, True),
        (("DG", 1), 0.1, True),
        (("P", 2), 0.1, True),
    ]:
        for ranks in RANKS:
            integral, height = isolated(measure_bump, *case, ranks=ranks)
            page.row(
                "".join(map(str, case[0])), *case[1:], ranks, f"{integral:.0e}", f"{height:.1%}"
            )
    page.table("Tags", "ranks", "an inlet's length", "an inclusion's area")
    for ranks in RANKS:
        length, area = isolated(measure_tags, ranks=ranks)
        page.row(ranks, f"{length:.0e}", f"{area:.2%}")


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
    return [(n + 1) ** 2, first, first / unit, second / unit]


def measure_shell() -> list[float]:
    """The seconds, the megabytes on all ranks and the spreads for the ring on 10³ cubes."""
    for n in (2, 10):  # The first loads the kernels.
        msh = mesh.create_unit_cube(WORLD, n, n, n)
        with added_memory() as memory, MeshMover(msh, monitors.ring(centre=[0.5] * 3)) as mover:
            figures = [seconds(mover.move), WORLD.allreduce(memory()) / 1e6]
    return [*figures, mover.report.spread_before, mover.report.spread_after]


def cost(page: Page, folder: Path) -> None:
    """The bell on one rank, and the ring in 3D."""
    page.table(
        "The cost of a move", "nodes", "first move, s", "in Poisson solves", "a repeated one"
    )
    for n in (99, 315):
        nodes, *figures = isolated(measure_cost, n)
        page.row(f"{nodes:,}", *(f"{x:.1f}" for x in figures))
    page.table("The ring on 10³ cubes", "ranks", "seconds", "added MB", "spread before", "after")
    for ranks in RANKS:
        page.row(ranks, *(f"{x:.3g}" for x in isolated(measure_shell, ranks=ranks)))


def measure_front(viscosity: float, moving: bool, least: float) -> list[tuple[float, float]]:
    """The errors and seconds on ever finer meshes, each with two time steps, down to `least`."""
    demo_moving_front.simulate(8, 2, 0.01, moving)  # Compiles the forms.
    runs: list[tuple[float, float]] = []
    for n in (16, 24, 32, 48, 64, 96, 128, 192, 256, 384):
        for steps in (2 * n, 4 * n) if moving else (n // 2, n):
            result: list[Any] = []
            time = seconds(
                lambda a=(n, steps, viscosity, moving), r=result: r.extend(
                    demo_moving_front.simulate(*a)
                )
            )
            runs.append((np.nan_to_num(result[1], nan=np.inf), time))
            if result[1] < least:
                return runs
    return runs


def _time_for(runs: list[tuple[float, float]], error: float) -> float:
    """Interpolate between the runs that no other beats in both respects, in logarithms."""
    best = sorted(run for run in runs if not any(np.less(other, run).all() for other in runs))
    errors, times = np.log(best).T
    return float(np.exp(np.interp(np.log(error), errors, times, left=np.nan)))


def front(page: Page, folder: Path) -> None:
    """The time loop of demo_moving_front.py, with the set-up and all moves."""
    page.table(
        "Seconds for an L² error", "ν", "ranks", "error", "fixed", "moving", "fixed over moving"
    )
    for viscosity, errors, ranks in [
        (0.01, (1e-3, 2e-4), 1),
        (0.003, (3e-3, 1e-3, 3e-4), 1),
        (0.001, (1e-2, 3e-3, 1.5e-3), 1),
        (0.001, (1e-2, 3e-3, 1.5e-3), 2),
        (0.0005, (1e-2, 3e-3), 1),
    ]:
        runs = [
            isolated(measure_front, viscosity, m, min(errors), ranks=ranks) for m in (False, True)
        ]
        for error in errors:
            fixed, moving = (_time_for(some, error) for some in runs)
            figures = (f"{x:.2g}".replace("nan", "–") for x in (fixed, moving, fixed / moving))
            page.row(viscosity, ranks, error, *figures)


if __name__ == "__main__":
    harness.main(__doc__, named, random, kept, cost, front)
