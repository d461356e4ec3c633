"""This rank's part of a P1 space as plain arrays, and sums and means over its cells."""

import math
from functools import cached_property, reduce
from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from .._base.arrays import Floats, Indices, Mask, format_point
from .._base.compat import geometry_dofmap
from .._base.parallel import anywhere, reduced
from .geometry import MEASURE, flatten, measures


class Facets(NamedTuple):
    """The owned exterior facets: the local nodes of each, its cell, and the opposite node."""

    nodes: Indices
    cells: Indices
    apex: Indices


class Nodes:
    """A snapshot of the nodes and owned cells of a P1 space. Construction is collective.

    *Local* nodes are the owned ones followed by the ghosts, as in `Function.x.array`.

    Attributes:
        x: The user's coordinates of the local nodes, with shape (n, 3).
        points: The local nodes from a nearby origin, with as many axes as cells have dimensions.
        axes: The axes of `points`, as rows in the user's coordinates.
        global_index: The global dof numbers of the local nodes.
        cells: The local nodes of each owned cell. Triangles run anticlockwise.
        dofs: The same in DOLFINx's order.
        cell_sizes: The area or volume of each.
        cell_diameters: The length of its longest edge.
        boundary: For each owned node, whether it lies on an exterior facet.
        interior: The indices of the other owned nodes.
        diameter: The diagonal of the bounding box from `low` to `high`. No arm can be longer.
        length: The domain's length scale 2d·volume/surface: a cube's side, a ball's diameter.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        msh, index_map = V.mesh, V.dofmap.index_map
        self.space = V
        self.comm: MPI.Comm = msh.comm
        self.num_owned: int = index_map.size_local
        self.num_global: int = index_map.size_global
        self.first_owned: int = index_map.local_range[0]
        self.num_global_cells: int = msh.topology.index_map(msh.topology.dim).size_global
        self.global_index: Indices = np.append(np.arange(*index_map.local_range), index_map.ghosts)
        self.gdim: int = msh.geometry.dim
        self.eps = float(np.finfo(msh.geometry.x.dtype).eps)
        self._geometry = msh.geometry.x.copy()

        self.dimension = d = int(msh.topology.dim)
        geometry_node = np.zeros(len(self.global_index), np.int32)
        geometry_node[V.dofmap.list] = geometry_dofmap(msh)[:, : d + 1]
        self.x: Floats = self._geometry[geometry_node].astype(np.float64)
        self.points, self._origin, self.axes = flatten(self.comm, self.x, d, self.eps)
        self.low = reduced(self.comm, [c.min(initial=np.inf) for c in self.points.T], MPI.MIN)
        self.high = reduced(self.comm, [c.max(initial=-np.inf) for c in self.points.T], MPI.MAX)
        self.diameter = float(np.linalg.norm(self.high - self.low))

        self.dofs: Indices = V.dofmap.list[: msh.topology.index_map(d).size_local]
        self.cells: Indices = self.dofs.astype(np.int32)
        self._measure_cells()
        self.facets = _exterior_facets(V)
        facets = self.facets.nodes
        on_facets = np.bincount(facets.ravel(), minlength=len(self.x))
        self.boundary: Mask = self.combined(on_facets)[: self.num_owned] > 0
        self.interior: Indices = np.flatnonzero(~self.boundary)
        surface = reduced(self.comm, measures(self.points[facets]).sum())
        self.length: float = 2 * d * reduced(self.comm, self.cell_sizes.sum()) / surface

    def subset(self, kept: Indices, cells: Indices) -> "Nodes":
        """The mesh of other cells, on some of the local nodes, with the same boundary. Collective.

        `kept` lists those nodes in rising order. The result has no `space`, and of its `facets`
        only their nodes.
        """
        new, owned = object.__new__(Nodes), kept[kept < self.num_owned]
        shared = "comm gdim eps dimension _origin axes low high diameter length"
        vars(new).update({name: getattr(self, name) for name in shared.split()})
        counts = np.array(self.comm.allgather((len(owned), len(cells))))
        new.num_owned, new.first_owned = len(owned), int(counts[: self.comm.rank, 0].sum())
        new.num_global, new.num_global_cells = counts.sum(axis=0).tolist()
        numbers = np.zeros(len(self.x))
        numbers[owned] = new.first_owned + np.arange(len(owned))
        new.global_index = self.combined(numbers)[kept].astype(np.int64)
        new.x, new.points, new.boundary = self.x[kept], self.points[kept], self.boundary[owned]
        new.interior = np.flatnonzero(~new.boundary)
        new.dofs = new.cells = kept.searchsorted(cells).astype(np.int32)
        new.facets = self.facets._replace(nodes=kept.searchsorted(self.facets.nodes))
        new._measure_cells()
        return new

    def _measure_cells(self) -> None:
        """Find the cells' diameters and sizes, refuse flat cells, and orient all. Collective."""
        d = self.dimension
        corners = [axis[self.cells.T] for axis in self.points.T]
        edges = combinations(range(d + 1), 2)
        squares = (sum((c[i] - c[j]) ** 2 for c in corners) for i, j in edges)
        self.cell_diameters = np.sqrt(reduce(np.maximum, squares))
        # The determinant of the edges at the first corner, by cofactors.
        x, y, *z = (c[1:] - c[0] for c in corners)
        minors = [x[i] * y[j] - x[j] * y[i] for i, j in combinations(range(d), 2)]
        det = z[0][2] * minors[0] - z[0][1] * minors[1] + z[0][0] * minors[2] if z else minors[0]
        self.cell_sizes = np.abs(det) / math.factorial(d)
        rounding = (
            self.cell_diameters ** (d - 1) * self.rounding_error(self.points)[self.cells[:, 0]]
        )
        self.refuse(
            self.cells[np.abs(det) <= rounding / 4, 0],
            f"The mesh has {{count}} cell(s) of zero {MEASURE[d]}, one of them at {{where}}. "
            "Merge their nodes, or remesh.",
        )
        self.cells[det < 0, :3] = self.cells[det < 0, 2::-1]

    def flattened(self, x: Floats) -> tuple[Floats, Floats]:
        """The user's points in the coordinates of `points`, and their distances from its plane.

        Points with two coordinates are taken to lie in the plane. Collective.
        """
        offsets = np.pad(x - self._origin[: x.shape[1]], ((0, 0), (0, 3 - x.shape[1])))
        points = offsets @ self.axes.T
        away = offsets - points @ self.axes
        level = reduced(
            self.comm,
            ((self.x - self._origin) - self.points @ self.axes)[: self.num_owned].sum(axis=0),
        )
        away -= level / self.num_global * (x.shape[1] == 3)
        return points, np.linalg.norm(away, axis=1)

    def rounding_error(self, points: Floats) -> Floats:
        """A bound on the rounding error in the mesh's coordinates around these points."""
        size = sum(np.abs(points.T)) + np.abs(self._origin).sum()
        return np.asarray(2 * self.eps * size)

    def moved(self) -> bool:
        """Whether the mesh's coordinates have changed since construction. Collective."""
        return anywhere(self.comm, not np.array_equal(self._geometry, self.space.mesh.geometry.x))

    def combined(self, local: Floats | Indices, mode: int = PETSc.InsertMode.ADD_VALUES) -> Floats:
        """Add up (or combine by `mode`) what each rank holds for each local node. Collective."""
        ghosts = self.global_index[self.num_owned :].astype(PETSc.IntType)
        vector = PETSc.Vec().createGhost(ghosts, (self.num_owned, self.num_global), comm=self.comm)
        with vector.localForm() as values:
            values.array[:] = local
        vector.ghostUpdate(mode, PETSc.ScatterMode.REVERSE)
        vector.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
        with vector.localForm() as values:
            result = np.array(values.array_r)
        vector.destroy()
        return result

    def max_over_ranks(self, local: Floats) -> Floats:
        """The maximum over the ranks of their values at each local node. Collective."""
        return self.combined(local, PETSc.InsertMode.MAX_VALUES)

    def with_ghosts(self, owned: Floats | Mask) -> Floats:
        """Extend values, or rows of them, at the owned nodes to the local ones. Collective."""
        if owned.ndim == 2:
            return np.column_stack([self.with_ghosts(column) for column in owned.T])
        return self.combined(np.pad(np.asarray(owned, float), (0, len(self.x) - self.num_owned)))

    def padded(self, inside: Floats) -> Floats:
        """Extend values at the interior nodes to the owned ones, by 0."""
        values = np.zeros((self.num_owned, *inside.shape[1:]))
        values[self.interior] = inside
        return values

    def cells_at(self, marked: Mask) -> Mask:
        """Mark the owned cells that have a marked node, given as an owned one. Collective."""
        return np.asarray((self.with_ghosts(marked) > 0)[self.dofs.T].any(axis=0))

    def _sum_over_cells(self, values: Floats | Mask) -> Floats:
        at_corners = np.broadcast_to(
            values if values.ndim == 2 else values[:, None], self.dofs.shape
        )
        local = np.bincount(
            self.dofs.ravel(), np.ravel(at_corners).astype(float, copy=False), minlength=len(self.x)
        )
        return self.combined(local)[: self.num_owned]

    def mean_over_cells(self, values: Floats | Mask) -> Floats:
        """Average over the cells around each owned node. Collective.

        `values` has an entry per owned cell, or per corner of it in DOLFINx's order.
        """
        return self._sum_over_cells(values) / self._valence

    def max_over_cells(self, values: Floats | Mask) -> Floats:
        """The largest of the owned cells' values, or 0, around each owned node. Collective."""
        local, some = np.zeros(len(self.x)), np.flatnonzero(values)
        for corner in self.dofs[some].T:
            np.maximum.at(local, corner, np.asarray(values[some], float))
        return self.max_over_ranks(local)[: self.num_owned]

    @cached_property
    def _valence(self) -> Floats:
        return self._sum_over_cells(np.ones(len(self.cells)))

    @cached_property
    def lumped_mass(self) -> Floats:
        """The diagonal of the lumped mass matrix, at the owned nodes. Collective."""
        return self._sum_over_cells(self.cell_sizes / (self.dimension + 1))

    def max_over_neighbours(self, values: Floats) -> Floats:
        """For each owned node, the largest of these owned values on its cells. Collective."""
        return self.max_over_cells(self.with_ghosts(values)[self.dofs.T].max(axis=0))

    def dual_masses(self, density: Floats) -> Floats:
        """The mass that each owned node stands for, as if it had its Voronoi cell. Collective.

        That is its lumped mass. But of what a cell has at all its interior nodes, each corner gets
        the share of its mean angle. So a grid's nodes get equal parts, whichever diagonals it has.
        """
        angles = self.with_ghosts(np.where(self.boundary, 0.5, 1.0) / self._valence)[self.dofs.T]
        surplus = angles / angles.sum(axis=0) - 1 / len(angles)
        corners = self.with_ghosts(np.where(self.boundary, np.nan, density))[self.dofs.T]
        least, most = np.fmin.reduce(corners), np.fmax.reduce(corners)
        common = np.nan_to_num(np.minimum((least + most) / 2, 1.5 * least))
        moved = surplus * self.cell_sizes * common
        return self.lumped_mass * density + self._sum_over_cells(moved.T)

    @cached_property
    def to_round(self) -> Floats:
        """The R for which the domain of `points` @ R is round: its covariance is I. Collective."""
        x, masses = self.points[: self.num_owned], self.lumped_mass
        masses = masses / reduced(self.comm, masses.sum())
        offsets = x - reduced(self.comm, masses @ x)
        covariance = reduced(self.comm, offsets.T @ (masses[:, None] * offsets))
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)).T)

    def mean(self, values: Floats) -> float:
        """The mean over the domain of values at the owned nodes. Collective."""
        total, area = reduced(self.comm, [values @ self.lumped_mass, self.lumped_mass.sum()])
        return float(total / area)

    @cached_property
    def spacing(self) -> Floats:
        """The local h: the mean diameter of the cells around each owned node. Collective."""
        return self.mean_over_cells(self.cell_diameters)

    def ring_radius(self, rings: int) -> Floats:
        """A bound on how far a path of `rings` edges leads from each owned node. Collective."""
        radius = np.zeros(len(self.x))
        for _ in range(rings):
            through_cell = radius[self.cells.T].max(axis=0) + self.cell_diameters
            np.maximum.at(radius, self.cells.ravel(), np.repeat(through_cell, self.dimension + 1))
            radius = self.max_over_ranks(radius)
        return radius[: self.num_owned]

    def describe(self, faulty: Indices, message: str) -> str | None:
        """Format a message on every rank if any has `faulty` local nodes, else None. Collective.

        The message may hold {count} for their number, and {where} for the position of one of them.
        """
        if not (count := int(reduced(self.comm, len(faulty)))):
            return None
        places = self.x[faulty, : self.gdim]
        first = places[np.lexsort(places.T[::-1])[:1]].tolist()
        return message.format(count=count, where=format_point(min(self.comm.allreduce(first))))

    def refuse(self, faulty: Indices, message: str) -> None:
        """Raise a ValueError with the text from `describe`, if there is one. Collective."""
        if text := self.describe(faulty, message):
            raise ValueError(text)


def _exterior_facets(V: fem.FunctionSpace) -> Facets:
    """Find the owned exterior facets, in terms of the dofs of V. Collective."""
    topology, dim = V.mesh.topology, V.mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets, around = mesh.exterior_facet_indices(topology), topology.connectivity(dim - 1, dim)
    cells = around.array[around.offsets[facets]]
    facets_of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    # A simplex's facet i lies opposite its vertex i.
    corners, opposite = V.dofmap.list[cells], facets_of_cells[cells] == facets[:, None]
    return Facets(corners[~opposite].reshape(-1, dim), cells, corners[opposite])
