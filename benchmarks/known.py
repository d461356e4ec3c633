"""The named problems whose solutions are known, on meshes by level. Each level halves h."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import demo_bent_square as bent
import demo_nonconvex_data as disc
import demo_nonconvex_lshape as ell
import demo_quartic_lshape as quartic
from support import gmsh_meshes, meshes
from support.standard import STANDARD, Standard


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


def turn(x: Any, angle: float) -> Any:
    """Points with three coordinates, turned about the last axis."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1], x[2]])


def turned(known: Known, angle: float) -> Known:
    """The same problem, turned with its meshes."""

    def make(level: int) -> mesh.Mesh:
        msh = known.mesh(level)
        msh.geometry.x[:] = turn(msh.geometry.x.T, angle).T
        return msh

    def upright(field: Any) -> Any:
        return (lambda x: field(turn(x, -angle))) if callable(field) else field

    data = {name: upright(value) for name, value in known.data.items()}
    return Known(make, data, upright(known.exact), upright(known.inside))
