"""Tetrahedra: convergence, the published errors, and a large solve."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import harness
from cases import solved, unknown
from harness import Page, isolated
from support import gmsh_meshes, meshes
from support.measures import interpolation_error, max_error, num_dofs, rate
from support.standard import SOLID

SIDES = (8, 12, 18, 27)
# On 32³ points: Liu, Froese, Oberman and Xiao, arXiv:1411.7018, quoted second-hand.
PUBLISHED = {"smooth": 5.7e-5, "corner": 7.4e-5, "blowup": 4.3e-3}
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_NOTCHED = [*_SQUARE[:2], (1, 0.495), (0.6, 0.5), (1, 0.505), *_SQUARE[2:]]


def _cube(n: int) -> mesh.Mesh:
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)


def _prism(*polygons: Any) -> Callable[[int], mesh.Mesh]:
    return lambda n: meshes.distribute(lambda: gmsh_meshes.prism_tetrahedra(polygons, 1 / n))


MESHES = {
    "create_unit_cube": _cube,
    "unstructured": _prism(_SQUARE),
    "hole and notch": _prism(_NOTCHED, [(0.2, 0.3), (0.45, 0.35), (0.3, 0.65)]),
}


def _solution(msh: mesh.Mesh, name: str, **arguments: Any) -> tuple[Any, Any]:
    u = unknown(msh)
    return u, solved(u, det=SOLID[name].det, g=SOLID[name].u, **arguments)


def convergence(page: Page, folder: Path) -> None:
    """Over four meshes with edges from 1/8 to 1/27."""
    header = "problem", "mesh", "error", "in interpolation errors: worst", "rate", "most steps"
    page.table("Tetrahedra", *header, "high order: error", "rate")
    for kind, make in MESHES.items():
        sequence = [make(n) for n in SIDES]
        for name in [name for name in SOLID if name not in PUBLISHED]:
            exact, (us, reports) = (
                SOLID[name].u,
                zip(*(_solution(m, name) for m in sequence), strict=True),
            )
            worst = max(max_error(u, exact) / interpolation_error(u, exact) for u in us)
            cells = [f"{max_error(us[-1], exact):.1e}", f"{worst:.2f}", f"{rate(us, exact):.2f}"]
            cells.append(max(report.newton_iterations for report in reports))
            if name == "turned":
                us = [_solution(msh, name, high_order=True)[0] for msh in sequence]
                cells += [f"{max_error(us[-1], exact):.1e}", f"{rate(us, exact):.2f}"]
            page.row(name, kind, *cells, *[""] * (6 - len(cells)))


def published(page: Page, folder: Path) -> None:
    """At the same number of nodes."""
    page.table("On 32³ nodes", "problem", "published", "default", "high_order=True")
    for name, theirs in PUBLISHED.items():
        runs = [_solution(_cube(31), name, high_order=flag) for flag in (False, True)]
        plain, best = (f"{max_error(u, SOLID[name].u):.1e}" for u, _ in runs)
        page.row(name, f"{theirs:.1e}", plain, best if runs[1][1].high_order else "rejected")


def measure_large(n: int) -> list[Any]:
    """The dofs, seconds, kB per dof, steps and error."""
    _solution(_cube(4), "turned")
    u, exact, reports = unknown(_cube(n)), SOLID["turned"], []
    with harness.added_memory() as peak:
        seconds = harness.seconds(lambda: reports.append(solved(u, det=exact.det, g=exact.u)))
        memory = MPI.COMM_WORLD.allreduce(peak()) / num_dofs(u) / 1000
    return [num_dofs(u), seconds, memory, reports[0].newton_iterations, max_error(u, exact.u)]


def large(page: Page, folder: Path) -> None:
    """Half a million nodes on two ranks. It needs about 8 GB."""
    page.table("turned, on two ranks", "dofs", "seconds", "kB per dof", "Newton", "error")
    dofs, seconds, memory, steps, error = isolated(measure_large, 79, ranks=2)
    page.row(f"{dofs:,}", *np.round([seconds, memory], 1), steps, f"{error:.1e}")


if __name__ == "__main__":
    harness.main(__doc__, convergence, published, large)
