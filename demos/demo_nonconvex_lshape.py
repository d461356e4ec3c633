"""Non-convex boundary data on the L-shape, where no convergence theory applies.

On the side x₁ = −1 the data is concave. The solution stays below, by the gap x₂(1 − x₂).
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem, mesh_size
from support import meshes, refinement
from support.measures import max_error


def exact(x: Any) -> Any:
    """The limit of the numerical solutions inside the domain."""
    return x[0] ** 4 - 1


def g(x: Any) -> Any:
    """The boundary data."""
    return np.where(np.isclose(x[0], -1), x[1] * (1 - x[1]), exact(x))


def solve(msh: mesh.Mesh, m: int) -> MongeAmpereProblem:
    """Solve with the paper's stencil, k = m·h."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(
        u, f=0, g=g, stencil_width=m * mesh_size(msh), num_directions=64, clipping="symmetric"
    )
    problem.solve()
    return problem


def solve_default(msh: mesh.Mesh) -> MongeAmpereProblem:
    """Solve with the default scheme."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(u, f=0, g=g)
    problem.solve()
    return problem


def error(u: fem.Function) -> float:
    """The paper's relative error, away from the left side."""
    return max_error(u, exact, where=lambda x: x[0] > -0.95, relative=True)


EXPERIMENT = refinement.Experiment("nonconvex_lshape", meshes.lshape, solve, solve_default, error)


def main(argv: Sequence[str] | None = None) -> dict[tuple[int, int], float]:
    """Refine the mesh, and compare both schemes with the paper."""
    return refinement.run(EXPERIMENT, __doc__, refinements=5, argv=argv, azimuth=-60)


if __name__ == "__main__":
    main()
