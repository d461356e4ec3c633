"""The large problems that the benchmarks of speed and scaling share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx import fem, mesh

import demo_nonconvex_lshape as nonconvex
import demo_quartic_lshape as quartic
from dolfinx_sl_ma import MongeAmpereProblem, mesh_size
from support.meshes import lshape
from support.standard import STANDARD


class Case(NamedTuple):
    """A mesh by its level of refinement, and data. Level 6 has about 169,000 nodes."""

    mesh: Callable[[int], mesh.Mesh]
    data: dict[str, Any]


def _square(level: int) -> mesh.Mesh:
    n = round(410 * 2.0 ** (level - 6))
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n)


CASES = {
    "quartic_lshape": Case(lshape, {"f": quartic.f, "g": quartic.exact}),
    "nonconvex_lshape": Case(lshape, {"f": 0, "g": nonconvex.g}),
    "kink": Case(_square, {"f": 0, "g": STANDARD["kink"].u}),
}


def unknown(msh: mesh.Mesh) -> fem.Function:
    """A P1 function that is 0."""
    return fem.Function(fem.functionspace(msh, ("Lagrange", 1)))


def paper_stencil(msh: mesh.Mesh, m: int | None, clipping: str = "one-sided") -> dict[str, Any]:
    """The arguments for k = m·h and 64 directions, or none if m is None."""
    if m is None:
        return {}
    return {"stencil_width": m * mesh_size(msh), "num_directions": 64, "clipping": clipping}


def solved(u: fem.Function, **arguments: Any) -> Any:
    """Set up, solve from 0 and clean up. Return the report."""
    u.x.array[:] = 0
    with MongeAmpereProblem(u, **arguments) as problem:
        problem.solve()
    return problem.report
