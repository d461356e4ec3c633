"""A function as values on triangles in a plane, gathered on rank 0 to be drawn."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

from .._base.arrays import Floats, Indices
from .._base.compat import geometry_dofmap
from .._base.parallel import largest

# By the number of a tetrahedron's corners below a plane: the edges at the corners of the triangles
# in which the plane cuts it.
_CUT_EDGES = {
    1: [(0, 1), (0, 2), (0, 3)],
    2: [(0, 2), (0, 3), (1, 3), (0, 2), (1, 3), (1, 2)],
    3: [(0, 3), (1, 3), (2, 3)],
}
_POINTS_ACROSS, _MAX_DEGREE = 64, 6
# A fraction of the domain that exceeds the rounding of single precision.
_INSIDE = 1e-5
# The edges of a cell, by the number of its vertices.
_EDGES = {3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 3), (3, 2), (2, 0)]}


class Sampled(NamedTuple):
    """Points with a row of values each, and the triangles or tetrahedra between them."""

    points: Floats
    simplices: Indices
    values: Floats


def _num_owned_cells(msh: mesh.Mesh) -> int:
    return int(msh.topology.index_map(msh.topology.dim).size_local)


def _subdivision(points: Floats, degree: int) -> Indices:
    """Simplices between the points of a lattice in a reference cell."""
    lattice = np.round(degree * points)
    simplices = Delaunay(lattice).simplices
    return simplices[
        np.abs(np.linalg.det(lattice[simplices[:, 1:]] - lattice[simplices[:, :1]])) > 0.5
    ]


def _whole_matrix(size: int) -> Indices:
    """For each entry of a symmetric matrix, its place among those of the lower triangle."""
    high, low = np.sort(np.indices((size, size)).reshape(2, -1), axis=0)[::-1]
    return high * (high + 1) // 2 + low


def sampled(u: fem.Function) -> Sampled:
    """The function at the Lagrange nodes of this rank's cells, which they divide. Collective."""
    msh, element = u.function_space.mesh, u.function_space.ufl_element()
    is_continuous = element.sobolev_space.name in ("H1", "H2")
    geometry = msh.ufl_domain().ufl_coordinate_element()
    degree, tdim = max(element.embedded_superdegree, geometry.degree, 1), msh.topology.dim
    # Matplotlib blends colours, and not values. So a coarse mesh gets further points.
    across = msh.topology.index_map(tdim).size_global ** (1 / tdim)
    degree = max(degree, min(int(_POINTS_ACROSS / across), _MAX_DEGREE))
    lagrange = basix.ufl.element(
        "Lagrange",
        msh.basix_cell(),
        degree,
        basix.LagrangeVariant.equispaced,
        shape=u.ufl_shape or None,
        symmetry=element.is_symmetric or None,
        discontinuous=not is_continuous,
        dtype=u.x.array.dtype,
    )
    W = fem.functionspace(msh, lagrange)
    nodal = fem.Function(W, dtype=u.x.array.dtype)
    nodal.interpolate(u)
    nodal.x.scatter_forward()
    pattern = _subdivision(lagrange.basix_element.points, degree)
    simplices = W.dofmap.list[: _num_owned_cells(msh)][:, pattern].reshape(-1, pattern.shape[1])
    values = nodal.x.array.reshape(-1, W.dofmap.index_map_bs).astype(np.float64)
    if element.is_symmetric:  # Only one triangle of the matrix is stored.
        values = values[:, _whole_matrix(u.ufl_shape[0])]
    return Sampled(W.tabulate_dof_coordinates().astype(np.float64), simplices, values)


def cross_section(comm: MPI.Comm, solid: Sampled, axis: int, level: float) -> Sampled:
    """The cut through tetrahedra at which one coordinate has this level. Collective."""
    points, cells, values = solid
    low, high = -largest(comm, -points[:, axis]), largest(comm, points[:, axis])
    # A face of the domain that lies in the plane is shown, as from just inside.
    margin = _INSIDE * (high - low)
    if low - margin < level < high + margin:
        level = min(max(level, low + margin), high - margin)
    height = points[:, axis] - level
    cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
    below = np.count_nonzero(height[cells] < 0, axis=1)
    edges = np.concatenate(
        [cells[below == count][:, ends].reshape(-1, 3, 2) for count, ends in _CUT_EDGES.items()]
    )
    distinct, triangles = np.unique(edges.reshape(-1, 2), axis=0, return_inverse=True)
    tail, head = distinct.T
    fraction = (height[tail] / (height[tail] - height[head]))[:, None]
    points, values = (a[tail] + fraction * (a[head] - a[tail]) for a in (points, values))
    return Sampled(points, triangles.reshape(-1, 3), values)


def gathered(comm: MPI.Comm, part: Sampled) -> Sampled | None:
    """All ranks' parts as one on rank 0, with the points that simplices use. Collective."""
    used, simplices = np.unique(part.simplices, return_inverse=True)
    simplices = simplices.reshape(part.simplices.shape) + sum(
        comm.allgather(len(used))[: comm.rank]
    )
    parts = comm.gather((part.points[used], simplices, part.values[used]))
    return Sampled(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def gathered_edges(msh: mesh.Mesh) -> Any:
    """On rank 0, the two ends of each edge of a surface's cells. Else None. Collective."""
    corners = geometry_dofmap(msh)[: _num_owned_cells(msh)]
    pairs = corners[:, _EDGES[4 if msh.topology.cell_name() == "quadrilateral" else 3]]
    pairs = np.unique(np.sort(pairs.reshape(-1, 2), axis=1), axis=0)
    numbers = msh.geometry.index_map().local_to_global(pairs.ravel()).reshape(-1, 2)
    if not (parts := msh.comm.gather((np.sort(numbers, axis=1), msh.geometry.x[pairs]))):
        return None
    numbers, ends = map(np.concatenate, zip(*parts, strict=True))
    return ends[np.unique(numbers, axis=0, return_index=True)[1]]  # Or ranks' borders would show.
