"""The stencil of the moment scheme: short lines at every node, and longer ones where needed."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask, Rows
from .._base.memory import require_memory
from .._base.parallel import anywhere, interrupted, shared_errors
from .._mesh import proximity
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from . import clipping, moments
from .line_slopes import LineSlopes
from .metric import local_axes
from .planar_lines import PlanarTracer
from .solid_lines import SolidTracer

_TRACERS: dict[int, type[PlanarTracer | SolidTracer]] = {2: PlanarTracer, 3: SolidTracer}
_BYTES_PER_LINE = {2: 100, 3: 150}
# The mesh's arrays, the Jacobian, its preconditioner and the Krylov vectors.
_OTHER_BYTES_PER_NODE = {2: 1200, 3: 3000}
# Tracing goes through the rows in batches, to bound its scratch memory and to notice Ctrl-C.
_ROWS_PER_BATCH = 2**13


class Lines:
    """The lines of all owned interior nodes, its rows. Construction is collective.

    Arms are given in each row's local coordinates. All rows have the base lines of the `layout`,
    and `lay_window` adds longer ones.

    Attributes:
        patch: The cells that the lines reach. It is replaced when they outgrow it.
        spatial_order: The rows along a space-filling curve.
        axes: Each row's matrix L, from local coordinates to the mesh's.
        cell_size: The factor (det L)^(2/d), which takes f to local coordinates.
    """

    def __init__(self, nodes: Nodes, stretch: float = 1.0, further: Indices | None = None) -> None:
        """`stretch` lengthens the unit of the local coordinates, and with it all lines.

        The patch will hold the `further` nodes too.
        """
        self._further = further
        self._nodes, num_rows, d = nodes, len(nodes.interior), nodes.dimension
        self.layout = layout = _TRACERS[d].layout
        self._require(len(layout.base) * num_rows, _OTHER_BYTES_PER_NODE[d] * nodes.num_owned)
        axes, to_local = local_axes(nodes)
        self.axes, self._to_local = (
            stretch * axes[nodes.interior],
            to_local[nodes.interior] / stretch,
        )
        self.cell_size: Floats = np.linalg.det(self.axes) ** (2 / d)
        x = nodes.points[nodes.interior]
        self._noise, self.spatial_order = nodes.noise(x), proximity.spatial_order(x)
        # Only the slots that get filled take up memory.
        shape = (layout.num_slots, num_rows)
        self._lengths = np.zeros(shape)
        self.arrays = moments.LineArrays(
            nodes.interior.copy(),
            np.zeros(num_rows, np.int64),
            np.zeros((*shape, 2 * d + 2), np.int32),
            np.zeros((*shape, 2 * d + 2)),
            np.zeros((*shape, layout.num_active)),
        )
        self._ever_long = np.zeros(num_rows, bool)
        # The largest row sum bounds the norm of a symmetric matrix.
        self._reach = layout.length * np.abs(self.axes).sum(axis=2).max(axis=1)
        self._adopt(self._patch_within(self._reach))
        try:
            base = np.broadcast_to(layout.base, (num_rows, *layout.base.shape))
            self._trace(self.spatial_order, 0, base)
        except BaseException:
            self.destroy()
            raise

    def _require(self, num_lines: int, other_bytes: int = 0) -> None:
        num_bytes = _BYTES_PER_LINE[self._nodes.dimension] * num_lines
        remedy = "Use a coarser mesh, or more machines."
        require_memory(self._nodes.comm, num_bytes + other_bytes, "The stencil", remedy)

    def _patch_within(self, reach: Floats) -> Patch:
        reach = clipping.reach_of(1.001 * reach, self._noise)  # Tracers may tilt an arm.
        return Patch(self._nodes, self._nodes.padded(reach), self._further)

    def _adopt(self, patch: Patch) -> None:
        self.patch = patch
        self.arrays.centres[:] = self._nodes.interior + patch.owned.start
        self._tracer = _TRACERS[self._nodes.dimension](
            patch, self.axes, self._to_local, self._noise
        )
        self._slopes: LineSlopes | None = None

    def keep_only(self, rows: Indices, policy: moments.Policy) -> None:
        """Drop the long lines of some rows, but for active ones, which the policy follows."""
        moments.keep_lines(self.arrays, self._lengths, len(self.layout.base), rows, policy)

    def drop_long_lines(self, rows: Indices) -> None:
        """Leave some rows with their base lines alone."""
        self.arrays.used[rows] = (1 << len(self.layout.base)) - 1

    def lay_window(self, rows: Indices, arms: Floats) -> None:
        """Lay the lines with the `arms[i]` through `rows[i]`. Collective.

        The rows should be in spatial order.
        """
        nodes, layout = self._nodes, self.layout
        if anywhere(nodes.comm, not self._ever_long[rows].all()):
            self._require(
                (layout.num_slots - len(layout.base)) * int(np.sum(~self._ever_long[rows]))
            )
            self._ever_long[rows] = True
        if nodes.comm.size > 1:
            longest = np.linalg.norm(arms @ self.axes[rows], axis=2).max(axis=1)
            self._extend_patch(rows, np.minimum(longest, nodes.diameter))
        self._trace(rows, layout.first_in_window, arms)

    def moments_of(self, rows: Indices, slots: Indices) -> Floats:
        """The matrices M of the lines `slots[i]` of `rows[i]`."""
        return self._tracer.matrices(self.arrays.moments[slots, rows[:, None]])

    def _filled(self, slot: int) -> Mask:
        return self.arrays.used >> slot & 1 == 1

    def _extend_patch(self, rows: Indices, needed: Floats) -> None:
        if not anywhere(self._nodes.comm, np.any(needed > self._reach[rows])):
            return
        # With room to grow, so that the next lines need no new patch.
        reach = self._reach.copy()
        reach[rows] = np.maximum(reach[rows], 2.5 * needed)
        old, new = self.patch, self._patch_within(reach)
        renumbered = new.index_of(old)
        for slot, vertices in enumerate(self.arrays.vertices):
            filled = self._filled(slot)
            vertices[filled] = renumbered[vertices[filled]]
        self._reach = reach
        self._adopt(new)
        old.destroy()

    def _trace(self, rows: Indices, first_slot: int, arms: Floats) -> None:
        with shared_errors(self._nodes.comm):
            for start in range(0, len(rows), _ROWS_PER_BATCH):
                if interrupted():
                    raise KeyboardInterrupt
                some = rows[start : start + _ROWS_PER_BATCH]
                ahead = arms[start : start + _ROWS_PER_BATCH] @ self.axes[some]
                self._tracer.trace(moments.NewLines(some, first_slot, ahead), self.arrays)
                slots = slice(first_slot, first_slot + arms.shape[1])
                self._lengths[slots, some] = np.sqrt(np.einsum("rli,rli->lr", ahead, ahead))

    def matrix(self, slots: Indices, factors: Floats) -> csr_array:
        """The matrix of u ↦ −Σⱼ `factors[row, j]` δ(`slots[row, j]`), for u on the patch."""
        num_owned = self._nodes.num_owned
        room = num_owned + self.arrays.weights.shape[2] * np.count_nonzero(factors)
        rows = Rows(np.empty(num_owned + 1, np.int32), np.empty(room, np.int32), np.empty(room))
        moments.combine_lines(self.arrays, slots, factors, self.patch.owned.start, rows)
        size, shape = rows.offsets[-1], (num_owned, len(self.patch.points))
        return csr_array((rows.values[:size], rows.columns[:size], rows.offsets), shape=shape)

    @property
    def slopes(self) -> LineSlopes:
        """The slopes along the arms of the base lines."""
        if self._slopes is None:
            self._slopes = LineSlopes(
                self.patch.points, self.arrays, len(self.layout.base), self._to_local
            )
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
