"""What a rank must hold for lines that are longer than its part of a plane mesh is wide.

All cells around such a line's node would be the whole mesh. But an arm needs only the boundary,
which may cut it, and else the cell in which it ends.
"""

import numpy as np

from ..._base.arrays import Floats, Indices
from ..._mesh import proximity
from ..._mesh.halo import Region
from ..._mesh.nodes import Nodes

_BOXES = 256


class FarEnds:
    """The region beyond a patch's reach. Construction is collective.

    Attributes:
        boundary_nodes: The global numbers of all of them. The region holds every cell at one.
    """

    def __init__(self, nodes: Nodes) -> None:
        own = np.flatnonzero(nodes.boundary)
        parts = nodes.comm.allgather((nodes.global_index[own], nodes.points[own]))
        numbers, points = map(np.concatenate, zip(*parts, strict=True))
        self.boundary_nodes: Indices = numbers
        self.region = Region(*proximity.cover(points, np.zeros(len(points)), 4 * _BOXES)[:2])

    def add(self, ends: Floats, margin: float) -> bool:
        """Take in these points with a margin, unless it has them. Return whether it has grown."""
        ends = ends[~proximity.within_reach(np.hstack([ends, ends]), *self.region)]
        new = proximity.cover(ends, np.full(len(ends), margin), _BOXES)[:2]
        self.region = Region(*map(np.concatenate, zip(self.region, new, strict=True)))
        return len(ends) > 0
