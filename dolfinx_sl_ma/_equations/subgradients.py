"""The equation at nodes where mass gathers: the volume of the subgradient is the node's mass.

No difference quotient is right beside a cone. But Alexandrov's form of the equation is, as in the
method of Oliker and Prussner. A node's subgradient is its Laguerre cell among all the nodes that it
can see, with the values of v as their heights.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._base.arrays import EPS, Floats, Indices, Mask
from .._base.parallel import anywhere, largest
from .._laguerre.diagram import Diagram
from .._laguerre.running_sums import RunningSums
from .._laguerre.sight import Walls
from .._mesh.nodes import Nodes
from .._mesh.site_tree import kd_order

# A boundary node is looked for this fraction of the way into its cells, on its own side of a slit.
_INWARDS = 1e-3
# No slope is steeper than this rise of v over the thinnest cells.
_LARGEST_RISE = 16.0
# For the height at which a cell has its volume. Newton's method takes two to five steps.
_TOLERANCE, _MAX_STEPS = 1e-7, 100
# A last step that is this small is taken unseen. It vanishes at the solution in any case.
_LAST_STEP = 0.1


class Sinking(NamedTuple):
    """How far each chosen node must sink, alone, for its subgradient to have its mass.

    Attributes:
        depths: Those distances.
        by_f: Their derivatives by the nodes' f.
        weights: Their negated derivatives by the other nodes' values. Each row adds up to 1.
        columns: The global numbers of those nodes.
    """

    depths: Floats
    by_f: Floats
    weights: csr_array
    columns: Indices


def _aims(nodes: Nodes) -> Floats:
    """The owned nodes, with those on the boundary moved a little way inside. Collective."""
    centres, x = nodes.points[nodes.cells].mean(axis=1), nodes.points[: nodes.num_owned]
    inside = np.column_stack([nodes.mean_over_cells(axis) for axis in centres.T])
    return np.asarray(x + _INWARDS * nodes.boundary[:, None] * (inside - x))


class Subgradients:
    """The equations at some owned interior nodes. All methods are collective.

    Attributes:
        chosen: Those nodes.
    """

    def __init__(self, nodes: Nodes, marked: Mask) -> None:
        comm, d, self._nodes = nodes.comm, nodes.dimension, nodes
        self.chosen: Indices = np.flatnonzero(marked)
        centre, size = (nodes.low + nodes.high) / 2, nodes.diameter
        x = (nodes.points - centre) / size
        self._order = order = kd_order(x[: nodes.num_owned])
        self._places = np.argsort(order)[self.chosen]
        walls = Walls.of(np.concatenate(comm.allgather(x[nodes.facets.nodes])))
        self._diagram = Diagram(comm, x[order], walls, (_aims(nodes)[order] - centre) / size)

        # The slopes are scaled and shifted into the unit box, where the density is 1.
        thickness = (nodes.lumped_mass / nodes.spacing ** (d - 1))[self.chosen]
        self._scale = 2 * _LARGEST_RISE * size * largest(comm, 1 / thickness)
        self._tilt = x[order].sum(axis=1) / 2
        self._sums = RunningSums.of(np.ones((1,) * d), np.ones(d))
        # From f to the d-th root of the cell's volume, and from that to a depth that suffices.
        self._root_per_f = nodes.lumped_mass[self.chosen] ** (1 / d) / d * size / self._scale
        self._spacing = nodes.spacing[self.chosen] / size

    def _cells(self, heights: Floats, some: Indices, own: Floats) -> tuple[csr_array, Floats]:
        """The facets and the d-th roots of the volumes of some chosen cells, at `own` heights."""
        cells = self._diagram.lowered(heights, self._sums, self._places[some], own[some])
        facets = cells.facets.matrix(len(self._diagram.halo.known.global_index))
        return facets, np.maximum(cells.masses, 0) ** (1 / self._nodes.dimension)

    def sinking(self, v: Floats, f: Floats) -> Sinking:
        """For v and f at the owned nodes. Each depth is convex in v, as Howard's method needs."""
        comm, d = self._nodes.comm, self._nodes.dimension
        heights = v[self._order] / self._scale + self._tilt
        wanted, own = self._root_per_f * f[self.chosen], heights[self._places]
        # The root of the volume is concave in the depth, and nearly linear.
        depths, too_small = np.zeros(len(own)), np.full(len(own), -np.inf)
        too_large, jump = np.full(len(own), np.inf), self._spacing * wanted
        steps, slopes, pending = np.zeros(len(own)), np.ones(len(own)), np.arange(len(own))
        for _ in range(_MAX_STEPS):
            weights, roots = self._cells(heights, pending, own - depths)
            rates, lacking = weights.sum(axis=1), wanted[pending] - roots
            slopes[pending] = rates / (d * roots ** (d - 1))
            steps[pending] = lacking / slopes[pending]
            too_small[pending[lacking > 0]] = depths[pending[lacking > 0]]
            too_large[pending[lacking <= 0]] = depths[pending[lacking <= 0]]
            tolerance = _TOLERANCE * wanted / slopes + 8 * EPS
            is_found = (np.abs(steps) < _LAST_STEP * wanted / slopes + 8 * EPS) | (
                too_large - too_small < tolerance
            )
            pending = pending[
                ~(is_found[pending] & (rates > 0)) & np.isfinite(own + wanted)[pending]
            ]
            if not anywhere(comm, len(pending)):
                break
            # An empty cell has no slope. Lower its node ever more, and then halve the bracket.
            jump, tried = 4 * jump, depths + steps
            fallback = np.clip((too_small + too_large) / 2, too_large - jump, too_small + jump)
            fallback = np.where(np.isinf(too_large), too_small + jump, fallback)
            is_inside = (too_small < tried) & (tried < too_large)
            depths[pending] = np.where(is_inside, tried, fallback)[pending]
        if anywhere(comm, weights.shape[0] < len(own)):
            weights = self._cells(heights, np.arange(len(own)), own - depths)[0]
        numbers = self._diagram.halo.known.gather(self._nodes.global_index[self._order])
        return Sinking(
            self._scale * (depths + steps),
            self._scale * self._root_per_f / slopes,
            csr_array(diags_array(1 / weights.sum(axis=1)) @ weights),
            numbers,
        )
