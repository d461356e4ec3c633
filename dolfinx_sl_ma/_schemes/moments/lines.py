"""The stencil of the moment scheme: short base lines at every node, and long ones where needed.

A row is an owned interior node. In its local coordinates the cells around it are isotropic, with
edges of length 1. `line_arrays` says how a line is stored.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import Floats, Indices, Mask
from ..._base.jit import kernel
from ..._base.memory import require_memory, sparse_zeros
from ..._base.parallel import anywhere, interrupted, largest, shared_errors
from ..._equations.differences import combine_differences
from ..._mesh import proximity
from ..._mesh.halo import Patch
from ..._mesh.metric import determinants, local_axes
from ..._mesh.nodes import Nodes
from ..._mesh.touching import touch_distance
from . import line_arrays
from .far_ends import FarEnds
from .line_slopes import LineSlopes
from .planar_lines import PlanarTracer
from .solid_lines import SolidTracer

_TRACERS: dict[int, type[PlanarTracer | SolidTracer]] = {2: PlanarTracer, 3: SolidTracer}
_BYTES_PER_LINE = {2: 100, 3: 150}
# The mesh's arrays, the Jacobian, its preconditioner and the Krylov vectors.
_OTHER_BYTES_PER_NODE = {2: 1200, 3: 3000}
# Fetching a patch is expensive. So the first reaches this fraction of the width that a rank's part
# would have if all its cells were like the smallest. A graded part's true width would be too much.
_FIRST_REACH = 0.04
# A line that outgrows the patch gets the part's true width, clipped to these times its length.
_ROOM_TO_GROW = 1.1, 4.2
# In the plane a rank fetches all cells around a node up to half that width. For a longer line it
# fetches the whole mesh at once. But from so many ranks on it fetches them up to a quarter, and
# beyond that only the cells at the line's ends, within this fraction of the width.
_MANY_RANKS, _AROUND_ENDS = 5, 0.05
# Tracing goes through the rows in batches, to bound its scratch memory and to notice Ctrl-C.
_ROWS_PER_BATCH = 2**13


@kernel
def _apply_axes(arms: Floats, axes: Floats, rows: Indices, extremes: Floats) -> None:
    """Map arms from local to mesh coordinates. Note each row's least and largest length²."""
    d = arms.shape[2]
    for i in range(len(rows)):
        row, least, most = rows[i], np.inf, 0.0
        for j in range(arms.shape[1]):
            p, q, r, square = arms[i, j, 0], arms[i, j, 1], arms[i, j, d - 1] * (d == 3), 0.0
            for k in range(d):
                x = p * axes[row, 0, k] + q * axes[row, 1, k] + r * axes[row, d - 1, k]
                arms[i, j, k], square = x, square + x * x
            least, most = min(least, square), max(most, square)
        extremes[0, i], extremes[1, i] = least, most


class Lines:
    """The lines of all rows. Construction is collective, and lays the base lines of the `layout`.

    Attributes:
        patch: The cells that the lines reach. It is replaced when they outgrow it.
        spatial_order: The rows along a space-filling curve.
        axes: Each row's matrix L, from local coordinates to the mesh's.
        to_local: Its inverse.
        h_squared: The factor (det L)^(2/d), which takes f to local coordinates.
        changed: Marks the rows whose policy is out of date. The operator clears the marks.
    """

    def __init__(
        self, nodes: Nodes, stretch: float = 1.0, extra_nodes: Indices | None = None
    ) -> None:
        """`stretch` lengthens all lines. The patch will also hold the global `extra_nodes`."""
        self._nodes, self._extra_nodes, self.stretch = nodes, extra_nodes, stretch
        num_rows, d = len(nodes.interior), nodes.dimension
        self.layout = layout = _TRACERS[d].layout
        self._require(len(layout.base) * num_rows, _OTHER_BYTES_PER_NODE[d] * nodes.num_owned)
        axes, to_local = local_axes(nodes)
        self.axes = stretch * axes[nodes.interior]
        self.to_local = to_local[nodes.interior] / stretch
        self.h_squared: Floats = determinants(self.axes) ** (2 / d)
        x = nodes.points[nodes.interior]
        self._noise, self.spatial_order = nodes.rounding_error(x), proximity.spatial_order(x)
        shape = (layout.num_slots, num_rows)
        self.arrays = line_arrays.LineArrays(
            nodes.interior.copy(),
            np.zeros(num_rows, np.int64),
            sparse_zeros((*shape, 2 * d + 2), np.int32, len(layout.base)),
            sparse_zeros((*shape, 2 * d + 2), np.float64, len(layout.base)),
            sparse_zeros((*shape, d * (d + 1) // 2), np.float64, len(layout.base)),
        )
        self.changed: Mask = np.ones(num_rows, bool)
        self._far: FarEnds | None = None
        self._ever_long, self._longest = np.zeros(num_rows, bool), np.zeros(num_rows)
        # The largest row sum bounds the norm of a symmetric matrix.
        reach = layout.length * np.abs(self.axes.T, order="C").sum(axis=0).max(axis=0)
        width = num_rows ** (1 / d) * np.sqrt(self.h_squared.min()) if num_rows else 0
        self._use_patch(np.maximum(self._with_margin(reach, slice(None)), _FIRST_REACH * width))
        try:
            rows = np.arange(num_rows)
            ahead, (shortest, longest) = self._in_mesh(rows, layout.base)
            self._trace(rows, 0, ahead)
            self._base_extremes = shortest.min(initial=np.inf), longest.max(initial=0.0)
        except BaseException:
            self.destroy()
            raise

    def _require(self, num_lines: int, other_bytes: int = 0) -> None:
        """Raise unless there is memory for so many more lines. Collective."""
        num_bytes = _BYTES_PER_LINE[self._nodes.dimension] * num_lines
        remedy = "Use a coarser mesh, or more machines."
        require_memory(self._nodes.comm, num_bytes + other_bytes, "The stencil", remedy)

    def _with_margin(self, lengths: Floats, rows: Indices | slice) -> Floats:
        return touch_distance(1.001 * lengths, self._noise[rows])  # Tracers may tilt an arm.

    def _use_patch(self, reach: Floats) -> None:
        """Fetch the cells within this distance of each row. Collective."""
        nodes = self._nodes
        beyond = self._far.region if self._far else None
        self.patch = patch = Patch(nodes, nodes.padded(reach), self._extra_nodes, beyond)
        self.arrays.centres[:] = nodes.interior + patch.owned.start
        self._tracer = _TRACERS[nodes.dimension](patch, self.axes, self.to_local, self._noise)
        if self._far and isinstance(self._tracer, PlanarTracer):
            self._tracer.cut_only_at(self._far.boundary_nodes)
        self._slopes: LineSlopes | None = None

    def keep_only(self, rows: Indices, policy: line_arrays.Policy) -> None:
        """Drop the long lines of some rows, except those that are active in the policy."""
        line_arrays.keep_lines(self.arrays, len(self.layout.base), rows, policy)
        self.changed[rows] = True

    def drop_long_lines(self, rows: Indices) -> None:
        """Leave some rows with their base lines alone."""
        self.arrays.used[rows] = (1 << len(self.layout.base)) - 1
        self._longest[rows] = 0
        self.changed[rows] = True

    def lay_bundle(self, rows: Indices, arms: Floats) -> None:
        """Give `rows[i]` a bundle with the `arms[i]`, in local coordinates. Collective."""
        nodes, layout, num_new = self._nodes, self.layout, int(np.sum(~self._ever_long[rows]))
        if anywhere(nodes.comm, num_new):
            self._require((layout.num_slots - len(layout.base)) * num_new)
            self._ever_long[rows] = True
        ahead, (_, longest) = self._in_mesh(rows, arms)
        if nodes.comm.size > 1:
            needed = self._with_margin(np.minimum(longest, nodes.diameter), rows)
            self._extend_patch(rows, ahead, needed)
        self._trace(rows, layout.first_in_bundle, ahead)
        self._longest[rows], self.changed[rows] = longest, True

    def moments_in(self, slot: int) -> Floats:
        """The matrices M of all rows' lines in a slot."""
        return self._tracer.matrices(self.arrays.moments[slot])

    def _extend_patch(self, rows: Indices, ahead: Floats, needed: Floats) -> None:
        """Replace the patch unless it holds these bundles, of the lengths `needed`. Collective."""
        nodes, comm, d = self._nodes, self._nodes.comm, self._nodes.dimension
        reach = self.patch.reach[nodes.interior]
        width = float(np.sum(self.h_squared ** (d / 2)) ** (1 / d))
        is_short = (needed > reach[rows]) & (len(self.patch.cells) < nodes.num_global_cells)
        fetches_ends = d == 2 and comm.size >= _MANY_RANKS
        near_limit = width / 4 if fetches_ends else width / 2
        is_far = is_short & (needed > near_limit) & fetches_ends
        if must_grow := bool((is_short & ~is_far).any()):
            near, lengths = rows[~is_far], needed[~is_far]
            room = lengths * np.clip(width / lengths, *_ROOM_TO_GROW)
            if d == 2:
                room = np.minimum(room, near_limit)
                if not fetches_ends:
                    room[lengths > near_limit] = 2 * nodes.diameter
            reach[near] = np.maximum(reach[near], room)
        if anywhere(comm, is_far.any()):
            if self._far is None:  # First fetch the boundary, which may cut the arms.
                self._far = FarEnds(nodes)
                self._replace_patch(reach)
            assert isinstance(self._tracer, PlanarTracer)
            ends = self._tracer.free_ends(rows[is_far], ahead[is_far], self.arrays.centres)
            must_grow |= self._far.add(ends, _AROUND_ENDS * width)
        if anywhere(comm, must_grow):
            self._replace_patch(reach)

    def _replace_patch(self, reach: Floats) -> None:
        """Fetch a larger patch, and renumber the lines' vertices for it. Collective."""
        old = self.patch
        self._use_patch(reach)
        renumbered = self.patch.index_of(old)
        for slot, vertices in enumerate(self.arrays.vertices):
            filled = self.arrays.used >> slot & 1 == 1
            where = slice(None) if filled.all() else filled
            vertices[where] = renumbered.take(vertices[where])
        old.destroy()

    def _in_mesh(self, rows: Indices, arms: Floats) -> tuple[Floats, Floats]:
        """The arms in the mesh's coordinates, and the least and the largest length in each row."""
        ahead, squares = np.empty((len(rows), *arms.shape[-2:])), np.empty((2, len(rows)))
        ahead[:] = arms
        _apply_axes(ahead, self.axes, rows, squares)
        return ahead, np.sqrt(squares)

    def _trace(self, rows: Indices, first_slot: int, ahead: Floats) -> None:
        """Find where the arms ±`ahead` end, and store their lines. Collective."""
        with shared_errors(self._nodes.comm):
            for start in range(0, len(rows), _ROWS_PER_BATCH):
                if interrupted():
                    raise KeyboardInterrupt
                batch = slice(start, start + _ROWS_PER_BATCH)
                new = line_arrays.NewLines(rows[batch], first_slot, ahead[batch])
                self._tracer.trace(new, self.arrays)

    def matrix(
        self, slots: Indices, factors: Floats, rows: Indices | slice = slice(None)
    ) -> csr_array:
        """The matrix of u ↦ −Σⱼ `factors[row, j]` δ(`slots[row, j]`), filled in these `rows`."""
        centres, _, vertices, weights, _ = self.arrays
        chosen = np.arange(len(slots))[rows, None] + len(slots) * slots[rows].astype(np.int64)
        return combine_differences(
            self.patch, centres[rows], vertices, weights, chosen, -factors[rows]
        )

    @property
    def slopes(self) -> LineSlopes:
        """The slopes along the arms of the base lines."""
        if self._slopes is None:
            num_base = len(self.layout.base)
            self._slopes = LineSlopes(self.patch.points, self.arrays, num_base, self.to_local)
        return self._slopes

    def extent(self) -> tuple[int, tuple[float, float]]:
        """The most lines in a row, and the least and the largest uncut arm. Collective."""
        comm, (shortest, longest) = self._nodes.comm, self._base_extremes
        most = largest(comm, np.append(np.bitwise_count(self.arrays.used), 0.0))
        lengths = np.minimum([shortest, self._longest.max(initial=longest)], self._nodes.diameter)
        return int(most), (-largest(comm, -lengths[0]), largest(comm, lengths[1]))

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.patch.destroy()
