"""A seeded stream of problems with exact solutions: the yardstick for a scheme's accuracy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem

from . import random_meshes, random_solutions
from .measures import Field, interpolation_error, max_error
from .meshes import Simplices, distribute
from .random_meshes import KINDS, SHAPES, random_mesh, rotation
from .random_solutions import Convex

GAP = "hole with a gap"
FAMILIES = (*random_solutions.FAMILIES, GAP)
# The families whose det the mesh resolves, and which have neither an obstacle nor a gap.
RESOLVED = FAMILIES[:6]


class Problem(NamedTuple):
    """The `arguments` are those of `MongeAmpereProblem`, and `u` is its limit from inside."""

    family: str
    mesh_kind: str
    shape: str
    mesh: mesh.Mesh
    u: Field
    arguments: dict[str, Field]


class Outcome(NamedTuple):
    """A solution less its gap, its report, and its largest nodal error in interpolation errors."""

    u: fem.Function
    report: Any
    error: float


class _Drawn(NamedTuple):
    """A mesh, and a solution of y = A(x − centre). g exceeds it by `gap`(y)."""

    shape: str
    arrays: Simplices
    A: Any
    centre: Any
    convex: Convex
    gap: Field = lambda y: 0.0


def _into_the_ball(rng: np.random.Generator, points: Any, cells: Any) -> tuple[Any, Any, float]:
    """A map y = A(x − centre) into the unit ball, and the longest edge there.

    Half of the maps are similarities. The others make the domain round, so that the solution is
    stretched along with it.
    """
    centre, A = points.mean(axis=0), rotation(rng, points.shape[1])
    if rng.random() < 0.5:
        A = A @ np.linalg.inv(np.linalg.cholesky(np.cov(points.T)))
    y = (points - centre) @ A.T
    radius = np.linalg.norm(y, axis=1).max()
    longest = np.linalg.norm(y[cells[:, None]] - y[cells[..., None]], axis=3).max()
    return A / radius, centre, longest / radius


def _attaining_g(rng: np.random.Generator, family: str, kind: str, nodes: int, d: int) -> _Drawn:
    shape = str(rng.choice(SHAPES))
    arrays = random_mesh(rng, kind, shape, nodes, d)
    A, centre, spacing = _into_the_ball(rng, *arrays)
    return _Drawn(shape, arrays, A, centre, random_solutions.FAMILIES[family](rng, d, spacing))


def _with_gap(rng: np.random.Generator, kind: str, nodes: int, d: int) -> _Drawn:
    radius, height = rng.uniform(0.15, 0.4), 10 ** rng.uniform(-1.5, 0.5)
    y, cells = random_meshes.around_hole(rng, kind, radius, nodes, d)
    to_mesh = rotation(rng, d)
    if kind == "stretched":
        to_mesh = to_mesh @ random_meshes.stretching(rng, d)

    def gap(y: Any) -> Any:
        return height * (1 + y[0]) * (np.linalg.norm(y, axis=0) < 1.001 * radius)

    convex = random_solutions.around_hole(rng, d, radius)
    arrays = y @ to_mesh.T, cells
    return _Drawn("round hole", arrays, np.linalg.inv(to_mesh), np.zeros(d), convex, gap)


def problem(
    seed: int,
    index: int,
    comm: MPI.Comm = MPI.COMM_WORLD,
    nodes: int = 3000,
    d: int = 2,
    families: Sequence[str] = FAMILIES,
    kinds: Sequence[str] = KINDS,
) -> Problem:
    """Consecutive problems pair each family with each kind of mesh. Collective."""
    rng = np.random.default_rng([seed, index])
    family, kind = families[index % len(families)], kinds[index // len(families) % len(kinds)]
    if family == GAP:
        shape, arrays, A, centre, convex, gap = _with_gap(rng, kind, nodes, d)
    else:
        shape, arrays, A, centre, convex, gap = _attaining_g(rng, family, kind, nodes, d)

    def in_mesh(function: Field) -> Field:
        return lambda x: function(A @ (x[:d] - centre[:, None]))

    arguments = {
        "det": in_mesh(lambda y: convex.det(y) * np.linalg.det(A) ** 2),
        "g": in_mesh(lambda y: convex.value(y) + gap(y)),
    }
    if convex.obstacle is not None:
        arguments["obstacle"] = in_mesh(convex.obstacle)
    msh = distribute(lambda: arrays, comm)
    return Problem(family, kind, shape, msh, in_mesh(convex.value), arguments)


def solve(problem: Problem, **arguments: Any) -> Outcome:
    """Solve with nothing but the data and these arguments. Collective."""
    u = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    with MongeAmpereProblem(u, **problem.arguments, **arguments) as solver:
        solver.solve()
        u.x.array[:] -= solver.boundary_gap().x.array
    return Outcome(u, solver.report, max_error(u, problem.u) / interpolation_error(u, problem.u))
