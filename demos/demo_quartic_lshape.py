"""The quartic problem on the L-shape.

u = |x|⁴ is smooth and convex, so it attains its boundary data although the domain is not convex.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (the pip wheel of DOLFINx needs it first)

import numpy as np
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem, mesh_size
from support import meshes, refinement
from support.measures import max_error


def f(x: Any) -> Any:
    """The right-hand side of det D²u = (f/2)²."""
    return 8 * np.sqrt(3) * (x[0] ** 2 + x[1] ** 2)


def exact(x: Any) -> Any:
    """The solution, and so the boundary data."""
    return (x[0] ** 2 + x[1] ** 2) ** 2


def solve(msh: mesh.Mesh, m: int) -> MongeAmpereProblem:
    """Solve with the paper's stencil, k = m·h."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(
        u, f=f, g=exact, stencil_width=m * mesh_size(msh), num_directions=64, clipping="symmetric"
    )
    problem.solve()
    return problem


def solve_default(msh: mesh.Mesh) -> MongeAmpereProblem:
    """Solve with the default scheme."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    problem = MongeAmpereProblem(u, f=f, g=exact)
    problem.solve()
    return problem


def error(u: fem.Function) -> float:
    """The paper's relative error."""
    return max_error(u, exact, relative=True)


EXPERIMENT = refinement.Experiment("quartic_lshape", meshes.lshape, solve, solve_default, error)


def main(argv: Sequence[str] | None = None) -> dict[tuple[int, int], float]:
    """Refine the mesh, and compare both schemes with the paper."""
    return refinement.run(EXPERIMENT, __doc__, refinements=6, argv=argv)


if __name__ == "__main__":
    main()
