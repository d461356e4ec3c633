"""Both schemes on named problems, with no argument but the data and `scheme`. One rank."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
from dolfinx import fem, mesh

import harness
from cases import solved, unknown
from harness import Page
from known import PROBLEMS, on_square, structured, turn, turned
from support import gmsh_meshes, meshes, pictures
from support.measures import max_error, minimum, num_dofs, rate
from support.standard import STANDARD

LEVELS = (1, 2, 3, 4, 5)
SCHEMES = ("moments", "frames")
ANGLE = 0.4


def _solution(msh: mesh.Mesh, scheme: str, **data: Any) -> fem.Function:
    solved(u := unknown(msh), scheme=scheme, **data)
    return u


def _is_degenerate(name: str) -> bool:
    return name.startswith(("nonconvex", "bent", "kink"))


def _polygon(polygons: Any, size: float) -> mesh.Mesh:
    return meshes.distribute(lambda: gmsh_meshes.polygon_triangles(polygons, size))


def _with_a_hole(n: int) -> mesh.Mesh:
    return _polygon([[(0, 0), (1, 0), (1, 1), (0, 1)], [(0.3, 0.4), (0.6, 0.3), (0.5, 0.7)]], 1 / n)


def convergence(page: Page, folder: Path) -> None:
    """The error against h, where f does not vanish everywhere."""
    problems = {name: known for name, known in PROBLEMS.items() if not _is_degenerate(name)}
    for name in ("smooth", "anisotropic"):
        problems[f"{name}, with a hole"] = on_square(STANDARD[name], _with_a_hole)
    drawn = ["smooth, with a hole", "quartic_lshape", "c1, unstructured"]
    figure, grid = pictures.new_figure(1, size=6)
    axes = figure.add_subplot(grid[0], xlabel="h = 1/√nodes", ylabel="largest nodal error")

    header = "problem", "nodes", "moments", "rate", "frames", "rate"
    page.table("The error on the finest of five meshes, and the rate over all", *header)
    for name, known in sorted(problems.items()):
        cells, sequence = [], [known.mesh(level) for level in LEVELS]
        for scheme, style in zip(SCHEMES, ("o-", "s--"), strict=True):
            solutions = [_solution(msh, scheme, **known.data) for msh in sequence]
            errors = [max_error(u, known.exact) for u in solutions]
            cells += [f"{errors[-1]:.1e}", f"{rate(solutions, known.exact):.2f}"]
            if name in drawn:
                h, colour = [num_dofs(u) ** -0.5 for u in solutions], f"C{drawn.index(name)}"
                axes.loglog(h, errors, style, color=colour, label=f"{name}: {scheme}", markersize=4)
        page.row(name, f"{num_dofs(solutions[-1]):,}", *cells)
    axes.loglog([0.005, 0.02], [5e-7, 8e-6], "k:", label="slope 2")
    axes.set_xticks(ticks := [0.005, 0.01, 0.02, 0.05], map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.legend(fontsize="small", loc="lower right")
    figure.savefig(folder / "schemes.png", dpi=90)


def _turned_points(x: Any, y: Any) -> Any:
    return turn(np.array([x, y, 0 * x]), ANGLE)[:2].T


def _with_known_minima() -> Iterator[tuple[str, mesh.Mesh, float, float]]:
    """A name, a mesh, the constant det, and the least u for g = 0."""
    yield "square", structured(70), 1, -0.1856
    sheared = structured(70)
    sheared.geometry.x[:, 0] += 5 * sheared.geometry.x[:, 1]
    yield "square, sheared by 5", sheared, 1, -0.1856
    rectangle = _turned_points(np.array([0, 3, 3, 0]), np.array([0, 0, 1, 1]) / 3)
    yield "turned 9:1 rectangle, round cells", _polygon([rectangle], 0.0155), 1, -0.1856

    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    ellipse = _turned_points(10 * np.cos(angles), np.sin(angles))
    yield "turned 10:1 ellipse", _polygon([ellipse], 0.09), 1, -5
    yield "heart, h = 0.02", gmsh_meshes.heart(0.02), 0.25, -0.1887


def minima(page: Page, folder: Path) -> None:
    """Ordinary problems: det is constant, and g = 0."""
    page.table("The error of min u", "domain", "nodes", "min u", *SCHEMES)
    for name, msh, det, least in _with_known_minima():
        solutions = [_solution(msh, scheme, det=det, g=0) for scheme in SCHEMES]
        errors = (f"{abs(minimum(u) / least - 1):.2%}" for u in solutions)
        page.row(name, f"{num_dofs(solutions[0]):,}", least, *errors)


def degenerate(page: Page, folder: Path) -> None:
    """The problems with f = 0, also turned with their meshes, so that no fixed line fits."""
    title = "f = 0: the error with moments (over that with frames)"
    page.table(title, "problem", *(f"level {level}" for level in LEVELS))
    for name, aligned in PROBLEMS.items():
        if not _is_degenerate(name):
            continue
        for label, known in ((name, aligned), (f"{name}, turned", turned(aligned, ANGLE))):
            cells = []
            for msh in map(known.mesh, LEVELS):
                moments, frames = (
                    max_error(_solution(msh, scheme, **known.data), known.exact, known.inside)
                    for scheme in SCHEMES
                )
                cells.append(f"{moments:.1e} ({moments / frames:.2f})")
            page.row(label, *cells)


if __name__ == "__main__":
    harness.main(__doc__, convergence, minima, degenerate)
