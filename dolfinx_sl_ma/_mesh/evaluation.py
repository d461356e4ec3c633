"""Evaluate distributed functions at arbitrary points, which may lie in other ranks' cells."""

from collections.abc import Callable
from functools import partial
from itertools import permutations

import basix
import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats, Indices, Mask
from .._base.compat import geometry_dofmap
from .._base.jit import kernel
from .._base.parallel import anywhere, shared_errors
from .curved_cells import is_affine, values_in_curved_cells
from .marching import coordinates, position
from .nearest import ANY_LABEL, SimplexSearch
from .proximity import hull

# Maps points, and the local cells that hold them, to a row of values for each point.
Answer = Callable[[Floats, Indices], Floats]
# How each type of cell is split into simplices, as lists of its corners.
_SPLITS = {
    "triangle": [[0, 1, 2]],
    "tetrahedron": [[0, 1, 2, 3]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "hexahedron": [np.cumsum([0, *order]).tolist() for order in permutations((1, 2, 4))],
}
# Rounding or a faceted curved boundary may leave a point outside a mesh. By default it counts as
# inside up to this fraction of the diagonal of the mesh's bounding box.
NEARBY = 0.015


def owned_simplices(msh: mesh.Mesh) -> Indices:
    """The geometry nodes of the owned cells' vertices, after splitting the cells into simplices."""
    if (kind := msh.topology.cell_type.name) not in _SPLITS:
        raise ValueError(f"Points cannot be located in {kind} cells. Use tetrahedra.")
    d = msh.topology.dim
    owned = geometry_dofmap(msh)[: msh.topology.index_map(d).size_local]
    return owned[:, _SPLITS[kind]].reshape(-1, d + 1).astype(np.int32, order="C")


class Evaluator:
    """Locates points in a distributed mesh, and has the owners of their cells evaluate there.

    It keeps the mesh as it lies at construction, which is collective. The owned cells may have
    `labels`, which are not negative.
    """

    def __init__(self, msh: mesh.Mesh, labels: Indices | None = None) -> None:
        self._comm, self._per_cell = msh.comm, len(_SPLITS.get(msh.topology.cell_type.name, []))
        points = np.array(msh.geometry.x[:, : msh.topology.dim], np.float64, order="C")
        self._search = SimplexSearch(
            points,
            owned_simplices(msh),
            None if labels is None else np.repeat(labels, self._per_cell),
        )
        self._boxes = np.array(msh.comm.allgather(hull(points).reshape(2, -1)))
        self._diagonal = np.linalg.norm(self._boxes[:, 1].max(0) - self._boxes[:, 0].min(0))

    def contains(self, points: Floats) -> Mask:
        """Whether a cell holds each point. Collective."""
        return np.asarray(self.evaluate(points, lambda x, _: x[:, :1] * 0, 1, reach=0)[:, 0] == 0)

    def evaluate(
        self,
        points: Floats,
        answer: Answer,
        width: int,
        reach: float = NEARBY,
        *,
        probes: Floats | None = None,
        labels: Indices | None = None,
        extrapolate: bool = True,
    ) -> Floats:
        """A row of `width` values from `answer` for each point, or NaN outside. Collective.

        Args:
            points: Each rank passes its own.
            answer: It is called on the rank that owns the cell.
            width: The number of values at a point.
            reach: A point outside the mesh gets the nearest cell, if that is within this fraction
                of the mesh's size.
            probes: Points next to the `points`, which choose the cells in their place.
            labels: If given, each point is looked for in the cells with its label alone.
            extrapolate: Whether a point outside the mesh stays there, or moves to its cell.
        """

        def here(
            x: Floats, probes: Floats, labels: Indices, distance: float
        ) -> tuple[Floats, Floats]:
            """The rows from this rank's cells, and the squared distances to those."""
            simplices, gaps = self._search.locate(probes, distance, labels)
            rows, squares = np.full((len(x), width), np.nan), np.full(len(x), np.inf)
            found = slice(None) if simplices.min(initial=0) == 0 else simplices >= 0
            x = x if extrapolate or distance == 0 else x + gaps
            rows[found] = answer(x[found], simplices[found] // self._per_cell)
            squares[found] = np.einsum("ij,ij->i", gaps[found], gaps[found]) if distance else 0
            return rows, squares

        comm, probes = self._comm, points if probes is None else probes
        labels = np.full(len(points), ANY_LABEL) if labels is None else labels
        with shared_errors(comm):
            rows, squares = here(points, probes, labels, 0.0)
        # Ask the other ranks for the cells that hold the rest, and then all for the nearest ones.
        for distance in [0.0] * (comm.size > 1) + [reach * self._diagonal] * (reach > 0):
            if not anywhere(comm, len(pending := np.flatnonzero(squares == np.inf))):
                break
            x, (low, high) = probes[pending], self._boxes.transpose(1, 0, 2)
            sent = [
                pending[(np.maximum(bottom - x, x - top) <= distance).all(axis=1)]
                for bottom, top in zip(low, high, strict=True)
            ]
            questions = comm.alltoall([(points[some], probes[some], labels[some]) for some in sent])
            with shared_errors(comm):
                replies = [here(x, near, wanted, distance) for x, near, wanted in questions]
            for some, (values, distances) in zip(sent, comm.alltoall(replies), strict=True):
                nearer = distances < squares[some]
                rows[some[nearer]], squares[some[nearer]] = values[nearer], distances[nearer]
        return rows


@kernel
def _linear_values(
    points: Floats, simplices: Indices, values: Floats, dofs: Indices, x: Floats, cells: Indices
) -> Floats:
    """Interpolate the rows `values[dofs]` at the corners of the cells, at a point x in each."""
    rows = np.zeros((len(x), values.shape[1]))
    for i in range(len(x)):
        target = position(x, i)
        weights = coordinates(points, simplices, cells[i], target, target)[0]
        for corner in range(simplices.shape[1]):
            for k in range(values.shape[1]):
                rows[i, k] += weights[corner] * values[dofs[cells[i], corner], k]
    return rows


def has_values_at_corners(V: fem.FunctionSpace) -> bool:
    """Whether a function's array holds a row of values for each corner of each cell."""
    element, corners = V.element.basix_element, basix.geometry(V.mesh.basix_cell())
    return bool(
        element.family == basix.ElementFamily.P
        and element.interpolation_is_identity
        and np.array_equal(element.points, corners)
        and V.dofmap.index_map_bs == V.dofmap.bs == np.prod(V.value_shape)
    )


def answer_of(function: fem.Function) -> Answer:
    """`values_in_cells` for many calls, during which the function and its mesh do not change."""
    V, msh = function.function_space, function.function_space.mesh
    if not (is_affine(msh) and has_values_at_corners(V)):
        return partial(values_in_cells, function)
    # This is ten times as fast as DOLFINx's evaluation.
    arrays = (
        np.array(msh.geometry.x[:, : msh.topology.dim], np.float64, order="C"),
        np.array(geometry_dofmap(msh), np.int32),
        np.array(function.x.array.reshape(-1, V.dofmap.bs), np.float64),
        np.array(V.dofmap.list, np.int32),
    )
    return lambda x, cells: _linear_values(*arrays, np.require(x, np.float64, ["C", "W"]), cells)


def values_in_cells(function: fem.Function, points: Floats, cells: Indices) -> Floats:
    """Evaluate a function at each point, in the local cell given for it. Rows are points."""
    msh, size = function.function_space.mesh, int(np.prod(function.ufl_shape))
    if len(cells) == 0:
        return np.empty((0, size))
    if not is_affine(msh):
        return values_in_curved_cells(function, points, cells)
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).astype(msh.geometry.x.dtype)
    return function.eval(x, cells.astype(np.int32)).reshape(-1, size).astype(np.float64)
