"""Point location on a patch with DOLFINx's bounding-box tree."""

import numpy as np
from dolfinx import geometry

from .._base.arrays import Floats, Indices
from .._base.compat import serial_mesh
from . import proximity, walks


def locate(points: Floats, cells: Indices, targets: Floats) -> Indices:
    """Find the cell that holds each target point. The points must lie in the mesh."""
    # A tree costs more to build than all walks together, so build it around the targets only.
    boxes, reach = proximity.cover(targets, np.zeros(len(targets)), 1024)
    near = np.flatnonzero(
        proximity.within_reach(proximity.bounding_boxes(points, cells), boxes, reach)
    )
    used, renumbered = np.unique(cells[near], return_inverse=True)
    msh = serial_mesh(points[used], renumbered.reshape(-1, 3))
    tree = geometry.bb_tree(msh, 2, padding=0.0)
    hits = geometry.compute_collisions_points(tree, np.pad(targets, ((0, 0), (0, 1))))
    # DOLFINx's own filter has an absolute tolerance, which fails on tiny domains.
    found = walks.best_candidates(
        targets,
        np.array(hits.offsets, np.int64),
        near[msh.topology.original_cell_index][hits.array],
        points[cells].reshape(-1, 6),
    )
    if np.any(found < 0):
        raise ValueError(
            "A stencil arm left the mesh without touching an exterior facet. "
            "Check that the mesh is conforming and that its cells do not overlap."
        )
    return found
