"""Find the cells that do not resolve det, and the nodes at which its mass gathers."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Mask
from .._base.parallel import anywhere, largest, reduced
from .._mesh.nodes import Nodes

# How far det in a cell is from linear, relatively. From the first value on, the cell's corners and
# centre do not give its integral. From the second on, the mesh does not resolve det.
ROUGH, _UNRESOLVED = 0.05, 0.2
# A det that grows steeply towards the boundary is not integrated in so many rings of cells. It
# need not be integrable there, as for a hemisphere.
_BOUNDARY_RINGS = 3
# Mass gathers at a node whose density is this many times the mean over a few rings of cells.
_GATHERED, _RINGS = 2.0, 3
# So it does at the nodes within so many rings of that one, if they are dense overall.
_RINGS_AROUND = 4


class CellValues(NamedTuple):
    """The values of det in the owned cells.

    Attributes:
        corners: At each cell's corners.
        inside: At its centre, and then perhaps at further points.
        hats: The barycentric coordinates of those points.
    """

    corners: Floats
    inside: Floats
    hats: Floats


class Roughness(NamedTuple):
    """Masks of the owned cells.

    Attributes:
        rough: Where det is far from linear, for its size there and overall.
        unresolved: Where it is further still.
        singular: Where it grows beyond all its other values, towards the boundary nearby.
    """

    rough: Mask
    unresolved: Mask
    singular: Mask


def _steep_cells(nodes: Nodes, values: CellValues, beyond_all: bool = False) -> Mask:
    """Mark the owned cells in which det grows towards a nearby boundary node. Collective.

    With `beyond_all`, it must there be twice as large as anywhere inside.
    """
    cells, corners = nodes.dofs, np.nan_to_num(values.corners, nan=np.inf, posinf=np.inf)
    on_boundary = (nodes.with_ghosts(nodes.boundary.astype(float)) > 0)[cells]
    highest = np.maximum(np.where(on_boundary, 0, corners).max(axis=1), values.inside.max(axis=1))
    least = 2 * largest(nodes.comm, highest[np.isfinite(highest)]) if beyond_all else highest
    first_ring = np.where(on_boundary, corners, 0).max(axis=1) > least
    # A peak close by exceeds the finite values in that ring.
    bounds, at_nodes = np.where(first_ring, highest, 0), np.zeros(len(nodes.x))
    for _ in range(_BOUNDARY_RINGS - 1):
        near = np.flatnonzero(bounds)
        np.maximum.at(at_nodes, cells[near], bounds[near, None])
        bounds = nodes.max_over_ranks(at_nodes)[cells.T].max(axis=0)
    return np.asarray(first_ring | ((highest <= bounds) & (bounds > 0)))


def roughness(nodes: Nodes, values: CellValues) -> Roughness | None:
    """Classify the cells. Return None if they resolve det, the boundary aside. Collective."""
    (corners, inside, hats), sizes = values, nodes.cell_sizes
    linear, centres = corners @ hats.T, inside[:, 0]
    mass, volume = reduced(
        nodes.comm, [sizes @ np.where(np.isfinite(centres), centres, 0), sizes.sum()]
    )
    deviations = np.abs(inside - linear)
    scales = np.maximum(np.minimum(inside, linear), mass / volume)
    if not anywhere(nodes.comm, (unresolved := deviations > _UNRESOLVED * scales).any()):
        return None
    steep = _steep_cells(nodes, values)
    if not anywhere(nodes.comm, (unresolved := unresolved.any(axis=1) & ~steep).any()):
        return None
    is_linear = (deviations <= ROUGH * scales) & np.isfinite(deviations)
    return Roughness(~is_linear.all(axis=1), unresolved, _steep_cells(nodes, values, True))


def concentrated(nodes: Nodes, det: Floats, values: CellValues, unresolved: Mask) -> Mask:
    """The owned interior nodes at which no difference quotient is right. Collective.

    There det is far above its mean over the domain. It is also far above its mean nearby, or the
    node lies in one of the `unresolved` cells.
    """
    inside = ~nodes.boundary
    dense = inside & (det > _GATHERED * nodes.mean(det))
    if not anywhere(nodes.comm, dense.any()):
        return dense
    sums = [det * inside, inside.astype(float)]
    for _ in range(_RINGS):
        sums = [
            nodes.mean_over_cells(nodes.with_ghosts(s)[nodes.dofs.T].mean(axis=0)) for s in sums
        ]
    marked = det * sums[1] > _GATHERED * sums[0]
    marked = dense & (marked | (nodes.mean_over_cells(unresolved) > 0))
    if anywhere(nodes.comm, marked.any()):
        marked &= nodes.mean_over_cells(_steep_cells(nodes, values)) < 1
        for _ in range(_RINGS_AROUND):
            marked |= dense & (nodes.mean_over_cells(nodes.cells_at(marked)) > 0)
    return np.asarray(marked)
