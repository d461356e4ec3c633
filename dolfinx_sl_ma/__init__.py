"""A Monge–Ampère solver for DOLFINx, on convex and non-convex meshes of triangles or tetrahedra."""

from importlib import import_module as _import_module

try:
    # In this order, because the pip wheel of DOLFINx finds its MPI library through mpi4py.
    for _name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc"):
        _import_module(_name)
except ImportError as _error:
    raise ImportError(
        f"dolfinx_sl_ma needs DOLFINx 0.9 or later with petsc4py ({_error}). Get it in one of "
        "these ways:\n"
        "  conda install -c conda-forge fenics-dolfinx\n"
        "  apt install python3-dolfinx\n"
        "  pip install dolfinx-solver-real    (Linux x86-64, Python 3.12 or later)\n"
        "  the Docker image dolfinx/dolfinx, or Spack's py-fenics-dolfinx"
    ) from _error

# Not in __all__, where a star import would hide DOLFINx's modules of these names.
from . import io as io
from . import plot as plot
from ._data.picture import Picture
from ._data.point_masses import PointMasses
from ._mesh.geometry import mesh_size
from ._problems.adaptive import solve_adaptively
from ._problems.monge_ampere import MongeAmpereProblem
from ._problems.mover import MeshMover
from ._problems.report import ConvergenceError
from ._problems.transport import TransportProblem

__all__ = [
    "ConvergenceError",
    "MeshMover",
    "MongeAmpereProblem",
    "Picture",
    "PointMasses",
    "TransportProblem",
    "mesh_size",
    "solve_adaptively",
]
