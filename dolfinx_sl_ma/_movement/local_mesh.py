"""This rank's part of a mesh of triangles, quadrilaterals or tetrahedra, as plain arrays."""

import math
from functools import cached_property
from itertools import combinations

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats, Indices, format_point
from .._base.compat import geometry_dofmap
from .._base.exchange import Ghosts
from .._base.parallel import largest, reduced

# The simplices at a cell's corners. Those of a quadrilateral cover it twice, and it is convex as
# long as none of them is flipped.
_SIMPLICES = {
    mesh.CellType.triangle: [[0, 1, 2]],
    mesh.CellType.tetrahedron: [[0, 1, 2, 3]],
    mesh.CellType.quadrilateral: [[0, 1, 2], [1, 3, 0], [2, 0, 3], [3, 2, 1]],
}


def check_movable(msh: mesh.Mesh) -> None:
    """Refuse all but meshes of straight triangles, quadrilaterals or tetrahedra."""
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    if msh.topology.cell_type not in _SIMPLICES:
        raise ValueError(
            f"The mesh has {msh.topology.cell_type.name} cells. Mesh the domain with triangles, "
            "quadrilaterals or tetrahedra."
        )
    if msh.topology.index_map(msh.topology.dim).size_global == 0:
        raise ValueError("The mesh has no cells. Check how it was read or extracted.")
    if geometry_dofmap(msh).shape[1] != len(basix.geometry(msh.basix_cell())):
        raise ValueError("The mesh has curved cells. Move one with a geometry of degree 1.")


class LocalMesh:
    """The connectivity of a mesh whose nodes may lie anywhere. Construction is collective.

    Nodes are numbered like the dofs of `space`: the owned ones, and then the ghosts. Positions are
    arrays with a row for each, and as many columns as cells have dimensions.

    Attributes:
        cells: The nodes of each owned cell, in DOLFINx's order.
        corners: The corners of a cell that make up each of its simplices.
        simplices: The nodes of those, cell after cell.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        self.mesh, self.space = msh, fem.functionspace(msh, ("Lagrange", 1))
        self.comm: MPI.Comm = msh.comm
        self.dimension = d = int(msh.topology.dim)
        index_map, dofs = self.space.dofmap.index_map, self.space.dofmap.list
        self.ghosts = Ghosts.of(self.comm, index_map)
        self.num_owned: int = index_map.size_local
        self.num_global: int = index_map.size_global
        self.eps = float(np.finfo(msh.geometry.x.dtype).eps)
        self.num_cells: int = msh.topology.index_map(d).size_global
        self.cells: Indices = dofs[: msh.topology.index_map(d).size_local].astype(np.int32)
        self.corners: Indices = np.array(_SIMPLICES[msh.topology.cell_type])
        self.simplices = np.ascontiguousarray(self.cells[:, self.corners].reshape(-1, d + 1))
        self._geometry_node = np.zeros(len(self.ghosts.global_index), np.int32)
        self._geometry_node[dofs] = geometry_dofmap(msh)

    def positions(self, geometry: Floats | None = None) -> Floats:
        """The nodes as they lie now, or in another `geometry.x`."""
        x = self.mesh.geometry.x if geometry is None else geometry
        return np.array(x[self._geometry_node, : self.dimension], np.float64, order="C")

    def geometry(self, positions: Floats) -> Floats:
        """A copy of the mesh's `geometry.x`, with the nodes at these positions."""
        geometry = self.mesh.geometry.x.copy()
        geometry[self._geometry_node, : self.dimension] = positions
        return geometry

    @cached_property
    def _vector_space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", 1, (self.mesh.geometry.dim,)))

    def vector_function(self, vectors: Floats, name: str) -> fem.Function:
        """A P1 function with these vectors, in all the mesh's coordinates. Collective."""
        V = self._vector_space
        function = fem.Function(V, name=name, dtype=self.mesh.geometry.x.dtype)
        rows = function.x.array.reshape(-1, V.dofmap.bs)
        rows[V.dofmap.list, : self.dimension] = vectors[self.space.dofmap.list]
        return function

    def rounding_error(self, positions: Floats) -> float:
        """A bound on the rounding error of these positions, as the mesh stores them. Collective."""
        return 4 * self.eps * largest(self.comm, np.abs(positions))

    def sides(self, positions: Floats) -> Floats:
        """For each simplex the matrix whose columns are the edges from its first corner."""
        return (positions[self.simplices[:, 1:]] - positions[self.simplices[:, :1]]).mT

    def volumes(self, positions: Floats) -> Floats:
        """The signed volume of each simplex."""
        return np.asarray(np.linalg.det(self.sides(positions)) / math.factorial(self.dimension))

    def cell_volumes(self, positions: Floats) -> Floats:
        """The volume of each cell."""
        return np.abs(self.per_cell(self.volumes(positions))) * (1 if len(self.corners) == 1 else 2)

    def per_cell(self, of_simplices: Floats) -> Floats:
        """The mean of a value over each cell's simplices."""
        return np.asarray(of_simplices.reshape(-1, len(self.corners)).mean(axis=1))

    def check_positions(self, positions: Floats, orientations: Floats | None = None) -> None:
        """Refuse cells that are flat, not convex, or against their `orientations`. Collective."""
        if largest(self.comm, np.abs(positions)) == np.inf:
            raise ValueError("The mesh has non-finite coordinates. Check msh.geometry.x.")
        d, corners = self.dimension, positions[self.simplices]
        edges = [corners[:, i] - corners[:, j] for i, j in combinations(range(d + 1), 2)]
        diameters = np.linalg.norm(edges, axis=2).max(axis=0)
        least = diameters ** (d - 1) * self.rounding_error(positions) / 8 / math.factorial(d)
        volumes = self.volumes(positions)
        self._refuse(corners[np.abs(volumes) <= least], "is flat", "Merge its nodes, or remesh.")
        if orientations is not None:
            remedy = "Deform the mesh more smoothly, or in smaller steps with a move after each."
            self._refuse(corners[volumes * orientations < 0], "has been flipped", remedy)
        orientations = np.repeat(self.per_cell(volumes), len(self.corners))
        self._refuse(corners[volumes * orientations <= 0], "is not convex", "Remesh.")

    def _refuse(self, corners: Floats, fault: str, remedy: str) -> None:
        if reduced(self.comm, len(corners)):
            where = min(self.comm.allreduce(sorted(corners.mean(axis=1).tolist())[:1]))
            raise ValueError(f"The mesh's cell at {format_point(where)} {fault}. {remedy}")
