"""The error of the default stencil, against that of the best k = m·h with 64 directions."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import demo_bent_square as bent
import demo_nonconvex_data as disc
import demo_nonconvex_lshape as ell
import demo_quartic_lshape as quartic
import harness
from cases import paper_stencil, solved, unknown
from harness import Page
from support import gmsh_meshes, meshes, paper
from support.measures import max_error, num_dofs
from support.standard import STANDARD, Standard

LEVELS = (1, 2, 3, 4, 5)
ANGLE = 0.4


class Known(NamedTuple):
    """Meshes by level, data, and the solution where `inside` holds."""

    mesh: Callable[[int], mesh.Mesh]
    data: dict[str, Any]
    exact: Callable[[Any], Any]
    inside: Callable[[Any], Any] | None = None


def structured(n: int) -> mesh.Mesh:
    """The unit square with n cells along a side."""
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n)


def unstructured(n: int) -> mesh.Mesh:
    """The unit square with edges of about 1/n."""
    return gmsh_meshes.unit_square(1 / n)


def on_square(problem: Standard, make: Callable[[int], mesh.Mesh]) -> Known:
    """A standard problem on the meshes `make(n)`, with n = 6 at level 0."""
    return Known(lambda level: make(6 * 2**level), {"det": problem.det, "g": problem.u}, problem.u)


def _bent(c: float) -> Known:
    return Known(
        lambda level: gmsh_meshes.bent_square(c, 0.39 / 2**level),
        {"f": 0, "g": bent.g},
        bent.exact,
        lambda x: np.abs(x).max(axis=0) < 0.75,
    )


PROBLEMS = {
    "quartic_lshape": Known(meshes.lshape, {"f": quartic.f, "g": quartic.exact}, quartic.exact),
    "nonconvex_data": Known(
        meshes.disc_with_corner, {"f": 0, "g": disc.g}, disc.exact, lambda x: x[0] < 0.95
    ),
    "nonconvex_lshape": Known(
        meshes.lshape, {"f": 0, "g": ell.g}, ell.exact, lambda x: x[0] > -0.95
    ),
    "bent_square, c = 3": _bent(3),
    "bent_square, c = −3": _bent(-3),
} | {
    f"{name}, {make.__name__}": on_square(problem, make)
    for name, problem in STANDARD.items()
    for make in (structured, unstructured)
}


def _error(known: Known, msh: mesh.Mesh, m: int | None) -> float:
    u = unknown(msh)
    solved(u, **known.data, **paper_stencil(msh, m))
    return max_error(u, known.exact, known.inside)


def against_best_m(page: Page, folder: Path) -> None:
    """Each cell has the default's error, and its ratio to the least error of m = 2, 4, …, 64."""
    page.table("Default error (ratio to the best m)", "problem", *(f"level {i}" for i in LEVELS))
    for name, known in PROBLEMS.items():
        cells = []
        for msh in map(known.mesh, LEVELS):
            default, best = (
                _error(known, msh, None),
                min(_error(known, msh, m) for m in paper.MULTIPLIERS),
            )
            cells.append(f"{default:.1e} ({default / best:.2f})")
        page.row(name, *cells)


def _turn(x: Any, angle: float) -> Any:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1], x[2]])


def _turned_error(known: Known, level: int) -> str:
    def upright(field: Any) -> Any:
        return (lambda x: field(_turn(x, -ANGLE))) if callable(field) else field

    msh = known.mesh(level)
    msh.geometry.x[:] = _turn(msh.geometry.x.T, ANGLE).T
    u = unknown(msh)
    solved(u, **{name: upright(value) for name, value in known.data.items()})
    return f"{max_error(u, upright(known.exact), upright(known.inside)):.1e} ({num_dofs(u):,})"


def turned(page: Page, folder: Path) -> None:
    """The problems with f = 0, turned with their meshes, so that no line of the stencil fits."""
    title = f"Default error (dofs), turned by {ANGLE} radians"
    page.table(title, "problem", *(f"level {i}" for i in LEVELS))
    for name, known in PROBLEMS.items():
        if name.startswith(("nonconvex", "bent", "kink")):
            page.row(name, *(_turned_error(known, level) for level in LEVELS))


if __name__ == "__main__":
    harness.main(__doc__, against_best_m, turned)
