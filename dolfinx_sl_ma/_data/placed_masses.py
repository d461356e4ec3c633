"""Share point masses out among the nodes of the cells that hold them."""

from mpi4py import MPI

import numpy as np

from .._base.arrays import Floats, format_point
from .._base.parallel import reduced
from .._mesh.nearest import SimplexSearch
from .._mesh.nodes import Nodes
from .point_masses import PointMasses


def nodal_masses(nodes: Nodes, given: PointMasses) -> Floats:
    """The integral of each owned interior node's hat function by the masses. Collective.

    Raises:
        ValueError: For a point outside the domain, or one that no interior node would feel.
    """
    comm, kept = nodes.comm, np.flatnonzero(given.masses)
    points, off_plane = nodes.flattened(given.points[kept])
    rounding = 8 * nodes.rounding_error(points)
    cells = SimplexSearch(nodes.points, nodes.cells).locate(points, 0.0).simplices
    owners = reduced(comm, np.where(cells >= 0, comm.rank, comm.size), MPI.MIN)
    mine = np.flatnonzero(owners == comm.rank)
    corners = nodes.cells[cells[mine]]
    sides = (nodes.points[corners[:, 1:]] - nodes.points[corners[:, :1]]).mT
    inverses = np.linalg.inv(sides)
    hats = np.einsum("pij,pj->pi", inverses, points[mine] - nodes.points[corners[:, 0]])
    hats = np.column_stack([1 - hats.sum(axis=1), hats])
    # A point within rounding of a facet lies on it.
    hats[hats <= (rounding[mine] * np.abs(inverses).sum(axis=(1, 2)))[:, None]] = 0
    hats *= nodes.with_ghosts(nodes.boundary.astype(float))[corners] == 0
    felt = np.zeros(len(points))
    felt[mine] = hats.sum(axis=1)

    is_outside = (owners == comm.size) | (off_plane > rounding + 1e-9 * nodes.diameter)
    faults = {
        "outside the domain. Move it inside, or leave it out.": is_outside,
        "on the boundary, or in a cell that has no inner node. Move it inside, refine the mesh "
        "there, or leave it out.": reduced(comm, felt) == 0,
    }
    for fault, marked in faults.items():
        if marked.any():
            row = kept[marked][0]
            where = format_point(given.points[row])
            raise ValueError(f"The point mass at {where}, in row {row}, lies {fault}")
    weighted = hats * given.masses[kept[mine], None]
    local = np.bincount(corners.ravel(), weighted.ravel(), len(nodes.x))
    return nodes.combined(local)[: nodes.num_owned]
