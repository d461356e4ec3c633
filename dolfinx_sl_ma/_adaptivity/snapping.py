"""Move boundary nodes of a mesh onto the true boundary."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import mesh

from .._base.arrays import Floats, Mask
from .._base.exchange import Ghosts
from .._base.parallel import anywhere, largest, shared_errors, value_range
from .._data.nodal import call_at
from .._data.user_arrays import real_array
from .meshes import boundary_vertices, has_ghosts, owned_cells, rebuilt

Snap = Callable[[Any], Any]

# A cell that would keep less than this fraction of its size takes its inner nodes along.
_SQUASHED = 0.5
# That goes on through at most so many layers of thin cells.
_MAX_LAYERS = 100
# The nodes of a first mesh stay if they are within this fraction of its size of the boundary.
_ON_THE_BOUNDARY = 1e-6
# They also stay if `snap`, which need not be meant for corners, moves them by this much of an edge.
_IMPLAUSIBLE = 0.25


class SnapFailure(ValueError):
    """The boundary's nodes cannot be moved without turning a cell over. Raised on all ranks."""


def _nearest_points(snap: Snap, x: Floats, dimension: int) -> Floats:
    """Call `snap` for the rows of x, which has three columns, and check what it returns."""
    if len(x) == 0:
        return x
    points = real_array(call_at(snap, x.copy()), "What snap returns")
    if points.ndim != 2 or points.shape[1] != len(x) or not dimension <= len(points) <= 3:
        raise ValueError(
            f"snap gave shape {points.shape} for x of shape (3, {len(x)}). Return the nearest "
            "points of the boundary in the same shape."
        )
    return np.column_stack([points[:dimension].T, x[:, dimension:]])


def _size_ratios(before: Floats, after: Floats) -> Floats:
    """The signed size of cells with the corners `after`, over that with the corners `before`."""
    old, new = (corners[:, 1:] - corners[:, :1] for corners in (before, after))
    return np.asarray(np.linalg.det(new @ np.linalg.pinv(old)))


class _Boundary:
    """The boundary of a mesh with straight edges, by its geometry's nodes. All collective."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self._mesh, self.ghosts = msh, Ghosts.of(msh.comm, msh.geometry.index_map())
        self._marked = boundary_vertices(msh, self.ghosts)

    def shifts(self, snap: Snap, least: Floats) -> Floats:
        """For each local node the way to the true boundary, unless it is shorter than `least`."""
        geometry = self._mesh.geometry
        least = self.ghosts.reduced(least, np.maximum)
        some = np.flatnonzero(self._marked[: len(least)] & np.isfinite(least))
        shifts, x = np.zeros((len(least), 3)), geometry.x[some].astype(np.float64)
        with shared_errors(self._mesh.comm):
            shifts[some] = _nearest_points(snap, x, geometry.dim) - x
        shifts[np.linalg.norm(shifts, axis=1) < least] = 0
        return np.asarray(self.ghosts.extended(shifts))

    def move(self, shifts: Floats) -> None:
        """Move the boundary's nodes, and the inner ones that are in their way."""
        comm, cells = self._mesh.comm, owned_cells(self._mesh)
        x, has_moved = self._mesh.geometry.x.astype(np.float64), self._marked.copy()
        for _ in range(_MAX_LAYERS):
            some = cells[shifts.any(axis=1)[cells].any(axis=1)]
            ratios = _size_ratios(x[some], (x + shifts)[some])
            squashed = some[ratios < _SQUASHED]
            if not anywhere(comm, not has_moved[squashed].all()):
                break
            # An inner node follows the corners that are nearest, so that thin layers move as one.
            squares = np.sum((x[squashed][:, None] - x[squashed][:, :, None]) ** 2, axis=3)
            weights = has_moved[squashed][:, None] / np.where(squares > 0, squares, np.inf)
            sums = np.zeros((len(x), 4))
            np.add.at(sums, squashed, weights @ np.insert(shifts, 3, 1, axis=1)[squashed])
            sums = self.ghosts.combined(sums)
            follows = ~has_moved & (sums[:, 3] > 0)
            shifts[follows], has_moved[follows] = sums[follows, :3] / sums[follows, 3:], True
        if anywhere(comm, (ratios < _SQUASHED**4).any()):
            raise SnapFailure(
                "snap moves a node so far that a cell would turn over. It must return the nearest "
                "point of the boundary, on all its parts. If it does, start from a finer mesh."
            )
        self._mesh.geometry.x[:] = x + shifts


def snap_new_nodes(msh: mesh.Mesh, is_new: Mask, snap: Snap, least_shifts: Floats) -> None:
    """Snap the boundary nodes among the marked geometry nodes. Collective.

    The nodes of an owned cell stay if they would move by less than its entry of `least_shifts`.

    Raises:
        SnapFailure: If a cell turns over although the nodes inside have given way.
    """
    boundary, least = _Boundary(msh), np.where(is_new, 0.0, np.inf)
    some = np.flatnonzero(least_shifts)
    np.maximum.at(least, owned_cells(msh)[some], least_shifts[some, None])
    shifts = boundary.shifts(snap, least)
    if anywhere(msh.comm, not np.isfinite(shifts).all()):
        raise ValueError("snap gave points that are not finite. Return one for each column of x.")
    boundary.move(shifts)


def on_true_boundary(msh: mesh.Mesh, snap: Snap, table: Floats) -> tuple[mesh.Mesh, Floats]:
    """The mesh, or a snapped copy if some of its boundary nodes are off. Collective.

    Otherwise the new nodes would leave spikes at those. The `table` by owned cell comes along.
    """

    def plausible_shifts(msh: mesh.Mesh) -> tuple[_Boundary, Floats]:
        boundary, x, cells = _Boundary(msh), msh.geometry.x, owned_cells(msh)
        size = max(value_range(msh.comm, axis) for axis in x.T)
        least = _ON_THE_BOUNDARY * size + 4 * np.finfo(x.dtype).eps * largest(msh.comm, np.abs(x))
        with np.errstate(all="ignore"):
            shifts, edges = boundary.shifts(snap, np.full(len(x), least)), np.zeros(len(x))
        np.maximum.at(edges, cells, np.linalg.norm(x[cells] - x[np.roll(cells, 1, 1)], axis=2))
        most = _IMPLAUSIBLE * boundary.ghosts.combined(edges, np.maximum)
        return boundary, np.where((np.linalg.norm(shifts, axis=1) < most)[:, None], shifts, 0.0)

    if not anywhere(msh.comm, plausible_shifts(msh)[1].any()):
        return msh, table
    copy, (table,) = rebuilt(msh, [table], has_ghosts(msh))
    boundary, shifts = plausible_shifts(copy)
    boundary.move(shifts)
    return copy, table
