"""Find the cells that do not resolve det."""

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
        singular: Where it grows beyond all its other values, towards the boundary nearby.
    """

    rough: Mask
    singular: Mask


def _largest_nearby(nodes: Nodes, of_cells: Floats) -> Floats:
    """For each owned cell the largest value of the cells that touch it, or 0. Collective."""
    return np.asarray(nodes.with_ghosts(nodes.max_over_cells(of_cells))[nodes.dofs.T].max(axis=0))


def _steep_cells(nodes: Nodes, values: CellValues, rough: Mask, beyond_all: bool = False) -> Mask:
    """Mark the owned cells in which det grows towards a boundary node. Collective.

    They lie within a few rings of it, or are joined to it by `rough` cells, as on a graded mesh.
    With `beyond_all`, det must there be twice as large as anywhere inside.
    """
    corners = np.nan_to_num(values.corners.T, nan=np.inf, posinf=np.inf)
    on_boundary = (nodes.with_ghosts(nodes.boundary) > 0)[nodes.dofs.T]
    highest = np.maximum(np.where(on_boundary, 0, corners).max(axis=0), values.inside.T.max(axis=0))
    least = 2 * largest(nodes.comm, highest[np.isfinite(highest)]) if beyond_all else highest
    steep = np.where(on_boundary, corners, 0).max(axis=0) > least
    # A peak close by exceeds the finite values in that first ring.
    bounds = np.where(steep, highest, 0)
    for _ in range(_BOUNDARY_RINGS - 1):
        bounds = _largest_nearby(nodes, bounds)
    new = steep = steep | ((highest <= bounds) & (bounds > 0))
    while anywhere(nodes.comm, new.any()):
        new = rough & ~steep & (highest < _largest_nearby(nodes, np.where(new, highest, 0)))
        steep = steep | new
    return np.asarray(steep)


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
    rough = ~((deviations <= ROUGH * scales) & np.isfinite(deviations)).all(axis=1)
    unresolved = unresolved.any(axis=1) & ~_steep_cells(nodes, values, rough)
    if not anywhere(nodes.comm, unresolved.any()):
        return None
    return Roughness(rough, _steep_cells(nodes, values, rough, beyond_all=True))
