"""Evaluate distributed functions at arbitrary points, which may lie in other ranks' cells."""

from collections.abc import Callable
from functools import partial
from itertools import permutations

import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats, Indices, Mask
from .._base.compat import geometry_dofmap
from .._base.parallel import anywhere
from .curved_cells import is_affine, values_in_curved_cells
from .probes import Collisions, Probes

# Maps points, and the local cells that hold them, to a row of values for each point.
Answer = Callable[[Floats, Indices], Floats]
# How each type of cell is split into simplices, as lists of its corners.
_SPLITS = {
    "triangle": [[0, 1, 2]],
    "tetrahedron": [[0, 1, 2, 3]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "hexahedron": [np.cumsum([0, *order]).tolist() for order in permutations((1, 2, 4))],
}
# Rounding or a faceted curved boundary may leave a point outside the mesh. It is then moved by
# these fractions of the way to the centre, until some cell holds it.
_SHIFTS = (0, 1e-9, 1e-6, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2)
# Larger shifts are safe for points that are known to lie near the mesh, however coarse it is.
_FAR_SHIFTS = (*_SHIFTS, 0.1, 0.3, 0.9)


def owned_simplices(msh: mesh.Mesh) -> Indices:
    """The geometry nodes of the owned cells' vertices, after splitting the cells into simplices."""
    if (kind := msh.topology.cell_type.name) not in _SPLITS:
        raise ValueError(f"Points cannot be located in {kind} cells. Use tetrahedra.")
    d = msh.topology.dim
    owned = geometry_dofmap(msh)[: msh.topology.index_map(d).size_local]
    return owned[:, _SPLITS[kind]].reshape(-1, d + 1).astype(np.int32, order="C")


class Evaluator:
    """Locates points in a distributed mesh, and has the owners of their cells evaluate there.

    `centre` is a point well inside the mesh. `geometry` replaces the mesh's current coordinates.
    With `far`, points are accepted further outside the mesh.
    """

    def __init__(
        self, msh: mesh.Mesh, centre: Floats, geometry: Floats | None = None, far: bool = False
    ) -> None:
        self._shifts = _FAR_SHIFTS if far else _SHIFTS
        d, self._comm, self._centre = msh.topology.dim, msh.comm, centre
        self._cells = owned_simplices(msh)
        self._per_cell = len(_SPLITS[msh.topology.cell_type.name])
        x = msh.geometry.x if geometry is None else geometry
        self._points = np.ascontiguousarray(x[:, :d] - centre, np.float64)

    def contains(self, points: Floats) -> Mask:
        """Whether a cell holds each point. Collective."""
        found = self.evaluate(points, lambda x, _: np.ones((len(x), 1)), 1, extrapolate=False)
        return np.asarray(found[:, 0] == 1)

    def evaluate(
        self, points: Floats, answer: Answer, width: int, extrapolate: bool = True
    ) -> Floats:
        """A row of `width` values from `answer` for each point, or NaN outside. Collective.

        With `extrapolate`, points that lie just outside the mesh count as inside.
        """

        def in_simplices(scale: float, x: Floats, simplices: Indices) -> Floats:
            return answer(x / scale + self._centre, simplices // self._per_cell)

        rows, pending = np.full((len(points), width), np.nan), np.arange(len(points))
        numbers = np.zeros(len(self._points), np.int64)  # Unused, since no probe ignores a cell.
        for shift in self._shifts if extrapolate else (0,):
            tried = (1 - shift) * (points[pending] - self._centre)
            probes = Probes(tried, tried, np.empty((len(tried), 0), np.int64))
            collisions = Collisions(self._comm, self._points, self._cells, numbers, probes)
            found, values = collisions.ask(partial(in_simplices, 1 - shift))
            rows[pending[found]] = values
            pending = np.delete(pending, found)
            if not anywhere(self._comm, len(pending)):
                break
        return rows


def values_in_cells(function: fem.Function, points: Floats, cells: Indices) -> Floats:
    """Evaluate a function at each point, in the local cell given for it. Rows are points."""
    msh, size = function.function_space.mesh, int(np.prod(function.ufl_shape))
    if len(cells) == 0:
        return np.empty((0, size))
    if not is_affine(msh):
        return values_in_curved_cells(function, points, cells)
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).astype(msh.geometry.x.dtype)
    return function.eval(x, cells.astype(np.int32)).reshape(-1, size).astype(np.float64)
