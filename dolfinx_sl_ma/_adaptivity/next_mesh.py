"""From a solution's error estimate to the next mesh, within the limits on its size."""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from .._analysis.estimate import Estimate
from .._base.arrays import Floats
from .._base.parallel import largest
from .marking import Ancestors, growth, mark
from .meshes import has_ghosts, rebuilt
from .refinement import carried_over, refine, shortest_edge
from .snapping import Snap
from .tags import CarriedTags

# Marks that call for too many nodes are relaxed by this factor, until they do not.
_RELAXATION = 1.4
# They are not even tried if they promise this many times too many.
_HOPELESS = 1.2
# No estimate falls below so many rounding errors of u.
_ROUNDINGS = 16
_PRECISION = (
    "What is left of the error is at the limit of precision, of u or of the mesh's coordinates. "
    "If g jumps, no mesh can follow it."
)


class CannotRefine(Exception):
    """No finer mesh can be had. The text says why. Raised on all ranks."""


class NextMesh(NamedTuple):
    """A finer mesh, with its cells shared out evenly among the ranks.

    Attributes:
        values: The last solution at the corners of its owned cells.
        is_cut_back: Whether `max_nodes` has kept it from being as fine as it should be.
    """

    mesh: mesh.Mesh
    values: Floats
    ancestors: Ancestors
    is_cut_back: bool
    tags: CarriedTags


def _least_error(estimate: Estimate) -> float:
    """That of rounding u, or that which is left in cells too small to be split. Collective."""
    nodes = estimate.nodes
    is_tiny = nodes.cell_diameters <= shortest_edge(nodes)
    rounding = _ROUNDINGS * nodes.eps * largest(nodes.comm, np.abs(estimate.limit))
    return max(largest(nodes.comm, estimate.edges[is_tiny]), rounding)


def next_mesh(
    estimate: Estimate,
    last: NextMesh | None,
    tags: CarriedTags,
    tolerance: float,
    max_nodes: int,
    snap: Snap | None,
) -> NextMesh:
    """A mesh on the way to the tolerance. `last` is what has led to the estimate's. Collective.

    Raises:
        CannotRefine: At `max_nodes`, or at the limit of precision.
        MemoryError, SnapFailure: As `refine` does.
    """
    nodes, old, floor = estimate.nodes, estimate.nodes.space.mesh, _least_error(estimate)
    too_many = f"A finer mesh would exceed max_nodes, which is {max_nodes:,.0f}. Raise that."
    if floor > tolerance and largest(nodes.comm, estimate.total()) <= 2 * floor:
        raise CannotRefine(_PRECISION)
    if nodes.num_global >= max_nodes or (last is not None and last.is_cut_back):
        raise CannotRefine(too_many)

    marks = mark(estimate, max(tolerance, floor), None if last is None else last.ancestors)
    is_cut_back = False
    while (
        nodes.num_global * growth(nodes, marks.excess.mean(axis=1)) > _HOPELESS * max_nodes
        or (refined := refine(estimate, marks, tags, snap, max_nodes)) is None
    ):
        marks, is_cut_back = marks.relaxed(_RELAXATION), True
    if refined.mesh is old:
        raise CannotRefine(too_many if is_cut_back else _PRECISION)
    before = np.column_stack([nodes.cell_sizes, estimate.quadratic_errors.T.max(axis=0)])[
        refined.ancestors
    ]
    msh, tables = refined.mesh, [carried_over(estimate, refined), before, refined.tags.table]
    if nodes.comm.size > 1:
        msh, tables = rebuilt(msh, tables, has_ghosts(old))
    return NextMesh(
        msh, tables[0], Ancestors(*tables[1].T), is_cut_back, tags._replace(table=tables[2])
    )
