"""Read and check what a Dirichlet problem has besides det: g, an obstacle and point masses."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import anywhere, largest, value_range
from .._data.conditions import BoundaryConditions
from .._data.nodal import NodalData
from .._data.placed_masses import nodal_masses
from .._data.point_masses import PointMasses
from .._mesh.nodes import Nodes
from .flat_sides import FlatSides

# As fractions of the boundary values' height: a part of an obstacle that is lower than the first
# drowns in their rounding. If no value lies between the two, they only stand for infinity.
_DROWNED, _FAR_ABOVE = 1e-9, 1e-4
_FINITE_PART = "Mesh only the region in which the obstacle is finite, or give a moderate g."


class Constraints(NamedTuple):
    """Values at the owned nodes.

    Attributes:
        g: The Dirichlet values, and 0 inside. With an obstacle they are convex along flat sides.
        obstacle: An upper bound for u, or None. It is infinite on the boundary.
        masses: The point masses that each node has got, or None.
    """

    g: Floats
    obstacle: Floats | None
    masses: Floats | None


def _check_range(nodes: Nodes, g: Floats, obstacle: Floats) -> None:
    """Refuse boundary values so far above the obstacle that its shape is lost. Collective."""
    comm = nodes.comm
    least, level = -largest(comm, -obstacle), -largest(comm, -g[nodes.boundary])
    if not least < level:
        return
    heights = (obstacle - least) / (level - least)
    is_between = (heights >= _DROWNED) & (heights < _FAR_ABOVE)
    # A shape covers whole stars of cells. The lowest few nodes may well tie up to their rounding.
    is_deep = nodes.max_over_cells(nodes.cells_at(heights >= _DROWNED)) == 0
    has_shape = value_range(comm, obstacle[is_deep]) > _DROWNED * abs(least)
    if has_shape and not anywhere(comm, is_between.any()):
        raise ValueError(
            f"The boundary values, of {level:.3g} and more, are so far above the obstacle that its "
            f"shape would be lost in their rounding. {_FINITE_PART}"
        )


def read_constraints(
    nodes: Nodes,
    g: NodalData | BoundaryConditions | None,
    obstacle: NodalData | None,
    point_masses: PointMasses | None,
) -> Constraints:
    """With an obstacle, g is a mere upper bound too, and may be left out. Collective."""
    boundary, values, bound = np.flatnonzero(nodes.boundary), np.zeros(nodes.num_owned), None
    values[boundary] = np.inf if g is None else g.read(nodes, boundary)
    if obstacle is not None:
        bound = obstacle.read(nodes, np.arange(nodes.num_owned))
        nodes.refuse(
            np.flatnonzero(~(bound > -np.inf)),
            "obstacle is NaN or −∞ at {count} node(s), one of them at {where}. Give it a value "
            "everywhere: +∞ where there is no obstacle.",
        )
        values[boundary], bound[boundary] = np.minimum(values, bound)[boundary], np.inf
    remedy = _FINITE_PART if g is None else "Give finite Dirichlet values on the whole boundary."
    nodes.refuse(
        np.flatnonzero(~np.isfinite(values)),
        f"{'obstacle' if g is None else g.name} is not finite at {{count}} boundary node(s), one "
        f"of them at {{where}}. {remedy}",
    )
    if bound is not None:
        values = FlatSides(nodes).envelope(values)
        _check_range(nodes, values, bound)
    masses = None if point_masses is None else nodal_masses(nodes, point_masses)
    return Constraints(values, bound, masses)
