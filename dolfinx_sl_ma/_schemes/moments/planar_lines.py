"""Lay the lines of the moment scheme on triangles, and compute their weights and moments.

`line_arrays` defines those. A moment is stored as (a, b, c), for M = [[a + b, c], [c, a − b]].
"""

import math
from functools import cached_property

import numpy as np

from ..._base.arrays import Floats, Indices
from ..._base.jit import kernel
from ..._mesh import walks
from ..._mesh.halo import Patch
from ..._mesh.location import CellGrid, locate
from ..._mesh.topology import Simplices
from ..._mesh.walks import barycentric
from . import rays
from .line_arrays import LEAST_EIGENVALUE, NEGLIGIBLE, Layout, LineArrays, NewLines
from .parameters import LONG_BASE_LENGTH, SHORT_BASE_LENGTH

NUM_BASE = 8
_ANGLES = np.linspace(0, np.pi, NUM_BASE, endpoint=False)
_LENGTHS = np.tile([SHORT_BASE_LENGTH, LONG_BASE_LENGTH], NUM_BASE // 2)
_BASE = np.column_stack([_LENGTHS * np.cos(_ANGLES), _LENGTHS * np.sin(_ANGLES)])
LAYOUT = Layout(_BASE, axes=(0, 4), num_active=3, bundle_size=5)
FIRST_IN_BUNDLE, NUM_SLOTS = LAYOUT.first_in_bundle, LAYOUT.num_slots
# Sets of slots, with a bit for each.
BASE_SLOTS = (1 << NUM_BASE) - 1
BUNDLE_SLOTS = (1 << NUM_SLOTS) - (1 << FIRST_IN_BUNDLE)


@kernel
def _weigh(
    mesh: Simplices,
    to_local: Floats,
    new: NewLines,
    arms: Floats,
    end_cells: Indices,
    lines: LineArrays,
) -> None:
    """Store n new lines. Line j has the `arms` j and n + j, which end in the `end_cells`."""
    points, cells, (rows, first_slot, _) = mesh.points, mesh.cells, new
    centres, used, vertices, weights, moments = lines
    count = arms.shape[1] // 2
    for i in range(len(rows)):
        row, centre = rows[i], centres[rows[i]]
        x, y = points[centre, 0], points[centre, 1]
        for j in range(count):
            slot, total, xx, xy, yy = first_slot + j, 0.0, 0.0, 0.0, 0.0
            for side in range(2):
                dx, dy = arms[i, side * count + j, 0], arms[i, side * count + j, 1]
                c, per_length = end_cells[i, side * count + j], 1 / math.sqrt(dx * dx + dy * dy)
                weight = barycentric(points, cells[c, 0], cells[c, 1], cells[c, 2], x + dx, y + dy)
                for corner in range(3):
                    vertex = vertices[slot, row, 3 * side + corner] = cells[c, corner]
                    w = weight[corner] * per_length if weight[corner] > NEGLIGIBLE else 0.0
                    weights[slot, row, 3 * side + corner] = w
                    dx, dy = points[vertex, 0] - x, points[vertex, 1] - y
                    p = to_local[row, 0, 0] * dx + to_local[row, 0, 1] * dy
                    q = to_local[row, 1, 0] * dx + to_local[row, 1, 1] * dy
                    total += w * (vertex != centre)
                    xx, xy, yy = xx + w * p * p, xy + w * p * q, yy + w * q * q
            scale = 1 / total
            for k in range(6):
                weights[slot, row, k] *= scale
            moments[slot, row, 0] = (xx + yy) * scale / 4 * (1 + 2 * LEAST_EIGENVALUE)
            moments[slot, row, 1], moments[slot, row, 2] = (xx - yy) * scale / 4, xy * scale / 2
            used[row] |= 1 << slot


class PlanarTracer:
    """Lays lines on a patch: cuts their arms at the boundary, and walks to the ends."""

    layout = LAYOUT

    def __init__(self, patch: Patch, axes: Floats, to_local: Floats, noise: Floats) -> None:
        self._patch, self._to_local, self._noise = patch, to_local, noise
        self._tree = rays.facet_tree(patch.outline())

    def cut_only_at(self, boundary_nodes: Indices) -> None:
        """Let arms cross the patch's holes. It must hold all cells at these global nodes."""
        self._tree = rays.facet_tree(self._patch.outline(boundary_nodes))

    def free_ends(self, rows: Indices, ahead: Floats, centres: Indices) -> Floats:
        """The ends of those arms of these rows' bundles that the boundary does not cut."""
        x, arms = self._patch.points[centres[rows]], np.concatenate([ahead, -ahead], axis=1)
        noise, to_local = self._noise[rows], self._to_local[rows]
        cells = rays.cut_arms(self._tree, x, noise, to_local, arms, LAYOUT.bundle_size)
        return np.asarray((x[:, None] + arms)[cells < 0])

    @cached_property
    def _grid(self) -> CellGrid:
        return CellGrid(self._patch.arrays)

    def trace(self, new: NewLines, lines: LineArrays) -> None:
        """Find the cells in which the new lines end, and store those lines."""
        patch, rows, centres = self._patch, new.rows, lines.centres[new.rows]
        x, arms = patch.points[centres], np.concatenate([new.ahead, -new.ahead], axis=1)
        is_bundle = new.first_slot == FIRST_IN_BUNDLE
        bundle = LAYOUT.bundle_size if is_bundle else 2 * NUM_BASE
        cells = rays.cut_arms(self._tree, x, self._noise[rows], self._to_local[rows], arms, bundle)
        starts = np.tile(patch.star[patch.offsets[centres], None], 3)
        if is_bundle:
            starts[:, 1:] = self._grid.cells_near(x[:, None] + arms[:, :: new.ahead.shape[1]])
        walks.walk_along_arms(x, starts, arms, patch.arrays, cells)
        if (lost := cells < 0).any():
            cells[lost] = locate(patch.points, patch.cells, (x[:, None] + arms)[lost])
        _weigh(patch.arrays, self._to_local, new, arms, cells, lines)

    @staticmethod
    def matrices(moments: Floats) -> Floats:
        """The matrices M of stored moments."""
        a, b, c = np.moveaxis(moments, -1, 0)
        return np.stack([a + b, c, c, a - b], axis=-1).reshape(*a.shape, 2, 2)
