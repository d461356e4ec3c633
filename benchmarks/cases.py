"""The large problems that the benchmarks of speed and scaling share."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

from dolfinx import fem, mesh
from matplotlib.cbook import get_sample_data

import demo_nonconvex_lshape as nonconvex
import demo_quartic_lshape as quartic
from dolfinx_sl_ma import MongeAmpereProblem, Picture, TransportProblem, mesh_size
from support.measures import max_error
from support.meshes import lshape
from support.standard import SOLID, STANDARD, Standard
from support.transports import WAVY


class Case(NamedTuple):
    """A mesh by its level of refinement, and data. Level 6 has about 169,000 nodes, or 40³ cubes.

    The photograph then has 256² squares. `error` is the relative one of a solution.
    """

    mesh: Callable[[int], mesh.Mesh]
    data: dict[str, Any]
    error: Callable[[fem.Function], float]


def _square(level: int, side: int = 410) -> mesh.Mesh:
    n = round(side * 2.0 ** (level - 6))
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n)


def _cube(level: int) -> mesh.Mesh:
    n = round(40 * 2.0 ** (level - 6))
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)


def _known(make: Callable[[int], mesh.Mesh], problem: Standard) -> Case:
    error = partial(max_error, exact=problem.u, relative=True)
    return Case(make, {"det": problem.det, "g": problem.u}, error)


CASES = {
    "quartic_lshape": Case(lshape, {"f": quartic.f, "g": quartic.exact}, quartic.EXPERIMENT.error),
    "nonconvex_lshape": Case(lshape, {"f": 0, "g": nonconvex.g}, nonconvex.error),
    "smooth": _known(_square, STANDARD["smooth"]),
    "kink": _known(_square, STANDARD["kink"]),
    # Its solution is not known. It is singular along the sides.
    "det = 1, g = 0": Case(_square, {"det": 1, "g": 0}, lambda u: math.nan),
    "smooth, 3D": _known(_cube, SOLID["smooth"]),
    # Only its map is known.
    "wavy square": Case(
        lambda level: WAVY.mesh(2.0 ** (6 - level) / 383), WAVY.data, lambda u: math.nan
    ),
    "photograph": Case(
        partial(_square, side=256),
        {"source": 1, "target": Picture.open(get_sample_data("grace_hopper.jpg", asfileobj=False))},
        lambda u: math.nan,
    ),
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
    kind = TransportProblem if "source" in arguments else MongeAmpereProblem
    with kind(u, **arguments) as problem:
        problem.solve()
    return problem.report
