"""The stencil of the moment scheme: short lines at every node, and longer ones where needed."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask, Rows
from .._base.memory import require_memory
from .._base.parallel import anywhere, interrupted, shared_errors
from .._mesh import proximity, walks
from .._mesh.halo import Patch
from .._mesh.location import locate
from .._mesh.nodes import Nodes
from . import clipping, moments, rays
from .line_slopes import LineSlopes
from .metric import local_axes
from .moments import FIRST_IN_WINDOW, NUM_BASE, NUM_SLOTS

BASE_LENGTH = 1.2
_BYTES_PER_LINE = 100
# The mesh's arrays, the Jacobian, its preconditioner and the Krylov vectors.
_OTHER_BYTES_PER_NODE = 1200
# Tracing goes through the rows in batches, to bound its scratch memory and to notice Ctrl-C.
_ROWS_PER_BATCH = 2**13


class Lines:
    """The lines of all owned interior nodes, its rows. Construction is collective.

    Lengths and angles are in each row's local coordinates. The first `NUM_BASE` slots hold lines of
    the length `BASE_LENGTH` at equal angles. `lay_window` adds longer ones.

    Attributes:
        patch: The cells that the lines reach. It is replaced when they outgrow it.
        spatial_order: The rows along a space-filling curve.
        axes: Each row's matrix L, from local coordinates to the mesh's.
        cell_size: Its determinant.
    """

    def __init__(self, nodes: Nodes, stretch: float = 1.0) -> None:
        """`stretch` lengthens the unit of the local coordinates, and with it all lines."""
        self._nodes, num_rows = nodes, len(nodes.interior)
        self._require(NUM_BASE * num_rows, _OTHER_BYTES_PER_NODE * nodes.num_owned)
        self.axes = stretch * local_axes(nodes)[nodes.interior]
        (xx, xy), (_, yy) = self.axes.transpose(1, 2, 0)
        self.cell_size: Floats = xx * yy - xy**2
        self._to_local = (
            np.stack([yy, -xy, -xy, xx], 1).reshape(-1, 2, 2) / self.cell_size[:, None, None]
        )
        self._x = nodes.points[nodes.interior]
        self._noise = nodes.noise(self._x)
        self.spatial_order = proximity.spatial_order(self._x)
        # Only the slots that get filled take up memory.
        shape = (NUM_SLOTS, num_rows)
        self._lengths = np.zeros(shape)
        self.arrays = moments.LineArrays(
            nodes.interior.copy(),
            np.zeros(num_rows, np.int64),
            np.zeros((*shape, 6), np.int32),
            np.zeros((*shape, 6)),
            np.zeros((*shape, 3)),
        )
        self._ever_long = np.zeros(num_rows, bool)
        self._reach = BASE_LENGTH * ((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))
        self._adopt(self._patch_within(self._reach))
        try:
            angles = np.broadcast_to(np.pi / NUM_BASE * np.arange(NUM_BASE), (num_rows, NUM_BASE))
            self._trace(self.spatial_order, 0, np.full(num_rows, BASE_LENGTH), angles)
        except BaseException:
            self.destroy()
            raise

    def _require(self, num_lines: int, other_bytes: int = 0) -> None:
        num_bytes, remedy = _BYTES_PER_LINE * num_lines, "Use a coarser mesh, or more machines."
        require_memory(self._nodes.comm, num_bytes + other_bytes, "The stencil", remedy)

    def _patch_within(self, reach: Floats) -> Patch:
        return Patch(self._nodes, self._nodes.padded(clipping.reach_of(reach, self._noise)))

    def _adopt(self, patch: Patch) -> None:
        self.patch = patch
        self.arrays.centres[:] = self._nodes.interior + patch.owned.start
        self._tree = rays.facet_tree(patch.outline())
        self._slopes: LineSlopes | None = None
        self._corners = patch.points[patch.cells].reshape(-1, 6)

    def _vectors(self, rows: Indices, lengths: Floats, angles: Floats) -> Floats:
        """The arms ahead, in the mesh's coordinates, by row and line."""
        p, q = lengths[:, None] * np.cos(angles), lengths[:, None] * np.sin(angles)
        (xx, xy), (_, yy) = self.axes[rows].transpose(1, 2, 0)[..., None]
        return np.stack([xx * p + xy * q, xy * p + yy * q], axis=-1)

    def keep_only(self, rows: Indices, slots: Indices, shares: Floats) -> None:
        """Drop the long lines of some rows, but for the `slots` with positive `shares`.

        Both are given for all rows, and `slots` follows the lines to their new places.
        """
        moments.keep_lines(self.arrays, self._lengths, rows, slots, shares)

    def drop_long_lines(self, rows: Indices) -> None:
        """Leave some rows with their base lines alone."""
        self.arrays.used[rows] = moments.BASE_SLOTS

    def lay_window(self, rows: Indices, lengths: Floats, angles: Floats) -> None:
        """Lay five lines of `lengths[i]` at `angles[i]` through `rows[i]`. Collective.

        The rows should be in spatial order.
        """
        if anywhere(self._nodes.comm, not self._ever_long[rows].all()):
            self._require((NUM_SLOTS - NUM_BASE) * int(np.sum(~self._ever_long[rows])))
            self._ever_long[rows] = True
        if self._nodes.comm.size > 1:
            longest = np.linalg.norm(self._vectors(rows, lengths, angles), axis=2).max(axis=1)
            self._extend_patch(rows, np.minimum(longest, self._nodes.diameter))
        self._trace(rows, FIRST_IN_WINDOW, lengths, angles)

    def _filled(self, slot: int) -> Mask:
        return self.arrays.used >> slot & 1 == 1

    def _extend_patch(self, rows: Indices, needed: Floats) -> None:
        if not anywhere(self._nodes.comm, np.any(needed > self._reach[rows])):
            return
        # With room to grow, so that the next lines need no new patch.
        reach = self._reach.copy()
        reach[rows] = np.maximum(reach[rows], 2.5 * needed)
        old, new = self.patch, self._patch_within(reach)
        renumbered = np.searchsorted(new.global_index, old.global_index).astype(np.int32)
        for slot, vertices in enumerate(self.arrays.vertices):
            filled = self._filled(slot)
            vertices[filled] = renumbered[vertices[filled]]
        self._reach = reach
        self._adopt(new)
        old.destroy()

    def _trace(self, rows: Indices, first_slot: int, lengths: Floats, angles: Floats) -> None:
        patch = self.patch
        with shared_errors(self._nodes.comm):
            for start in range(0, len(rows), _ROWS_PER_BATCH):
                if interrupted():
                    raise KeyboardInterrupt
                batch = slice(start, start + _ROWS_PER_BATCH)
                some, ahead = rows[batch], self._vectors(rows[batch], lengths[batch], angles[batch])
                x, arms = self._x[some], np.concatenate([ahead, -ahead], axis=1)
                cells = rays.cut_arms(self._tree, x, self._noise[some], self._to_local[some], arms)
                home = patch.star[patch.offsets[self.arrays.centres[some]]]
                walks.walk_along_arms(x, home, arms, self._corners, patch.neighbours, cells)
                if (lost := cells < 0).any():
                    cells[lost] = locate(patch.points, patch.cells, (x[:, None] + arms)[lost])
                new = moments.Traced(some, first_slot, arms, cells)
                moments.weigh_lines(patch.arrays, self._to_local, new, self.arrays)
                slots = slice(first_slot, first_slot + angles.shape[1])
                self._lengths[slots, some] = np.hypot(*ahead.T)

    def matrix(self, slots: Indices, factors: Floats) -> csr_array:
        """The matrix of u ↦ −Σⱼ `factors[row, j]` δ(`slots[row, j]`), for u on the patch."""
        num_owned = self._nodes.num_owned
        room = num_owned + 6 * np.count_nonzero(factors)
        rows = Rows(np.empty(num_owned + 1, np.int32), np.empty(room, np.int32), np.empty(room))
        moments.combine_lines(self.arrays, slots, factors, self.patch.owned.start, rows)
        size, shape = rows.offsets[-1], (num_owned, len(self.patch.points))
        return csr_array((rows.values[:size], rows.columns[:size], rows.offsets), shape=shape)

    @property
    def slopes(self) -> LineSlopes:
        """The slopes along the arms of the base lines."""
        if self._slopes is None:
            self._slopes = LineSlopes(self.patch.points, self.arrays, self._to_local)
        return self._slopes

    def counts(self) -> Indices:
        """The number of lines in each row."""
        return np.bitwise_count(self.arrays.used)

    def lengths(self) -> Floats:
        """Those of all lines' arms in the mesh's units, before the boundary cut them."""
        return np.concatenate([row[self._filled(slot)] for slot, row in enumerate(self._lengths)])

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.patch.destroy()
