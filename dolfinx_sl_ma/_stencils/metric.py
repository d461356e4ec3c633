"""Coordinates at each node in which its cells are round, and its edges have length 1."""

import numpy as np

from .._base.arrays import Floats
from .._mesh.nodes import Nodes

# Cells count as round up to this ratio of C's eigenvalues. Regular grids have 3 and exactly 4.
_ROUND = 4.1


def local_axes(nodes: Nodes) -> Floats:
    """The matrix L = √C at each owned node, where C = d · mean(e eᵀ) over its edges. Collective.

    The local coordinates are L⁻¹x. Where the cells are nearly round, L is a multiple of I.
    """
    corners = nodes.points[nodes.space.dofmap.list[: len(nodes.cells)]]
    dx, dy = (np.roll(corners, 1, axis=1) - corners).transpose(2, 0, 1)
    xx, xy, yy = (
        nodes.mean_over_cells(product + np.roll(product, -1, axis=1))
        for product in (dx * dx, dx * dy, dy * dy)
    )
    mean, deviation = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    nearly_round = mean + deviation <= _ROUND * (mean - deviation)
    xx, xy, yy = (np.where(nearly_round, a, b) for a, b in ((mean, xx), (0, xy), (mean, yy)))
    root_det = np.sqrt(np.maximum(xx * yy - xy**2, 1e-14 * xx * yy))
    L = np.array([[xx + root_det, xy], [xy, yy + root_det]]) / np.sqrt(xx + yy + 2 * root_det)
    return np.ascontiguousarray(L.transpose(2, 0, 1))
