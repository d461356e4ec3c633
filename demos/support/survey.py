"""A seeded stream of problems with exact solutions: the yardstick for a scheme's accuracy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem

from .measures import Field, interpolation_error, max_error
from .meshes import distribute
from .random_meshes import KINDS, SHAPES, random_mesh, rotation
from .random_solutions import FAMILIES

# The families whose det the mesh resolves, and the others.
RESOLVED, PEAKED = tuple(FAMILIES)[:6], tuple(FAMILIES)[6:]


class Problem(NamedTuple):
    """The solution is also the boundary data."""

    family: str
    mesh_kind: str
    shape: str
    mesh: mesh.Mesh
    u: Field
    det: Field


class Outcome(NamedTuple):
    """A solution, its report, and its largest nodal error in interpolation errors."""

    u: fem.Function
    report: Any
    error: float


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


def problem(
    seed: int,
    index: int,
    comm: MPI.Comm = MPI.COMM_WORLD,
    nodes: int = 3000,
    d: int = 2,
    families: Sequence[str] = tuple(FAMILIES),
) -> Problem:
    """Any 32 problems in a row pair each family with each kind of mesh. Collective."""
    rng = np.random.default_rng([seed, index])
    family = families[index % len(families)]
    kind, shape = KINDS[index // len(families) % len(KINDS)], str(rng.choice(SHAPES))
    arrays = random_mesh(rng, kind, shape, nodes, d)
    A, centre, spacing = _into_the_ball(rng, *arrays)
    convex = FAMILIES[family](rng, d, spacing)

    def y(x: Any) -> Any:
        return A @ (x[:d] - centre[:, None])

    return Problem(
        family,
        kind,
        shape,
        distribute(lambda: arrays, comm),
        lambda x: convex.value(y(x)),
        lambda x: convex.det(y(x)) * np.linalg.det(A) ** 2,
    )


def solve(problem: Problem, **arguments: Any) -> Outcome:
    """Solve with nothing but the data and these arguments. Collective."""
    u = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    with MongeAmpereProblem(u, det=problem.det, g=problem.u, **arguments) as solver:
        solver.solve()
    return Outcome(u, solver.report, max_error(u, problem.u) / interpolation_error(u, problem.u))
