"""Check a transport map by the Laguerre cells of its potential.

Any potential is exactly optimal for some source: the one that gives each node the mass of its cell.
So the distance from that source to the true one measures the error.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn, idctn

from .._base.arrays import Floats
from .._base.parallel import largest, reduced
from .._mesh.nodes import Nodes
from .by_cells import cells_of, squared_distance
from .data import Source, Target
from .solution import Solution

# Two ways to give each node its mass differ from node to node, however smooth the density is. A
# grid that is so many times h wide does not see that.
_GRID_WIDTH = 2
# The Laguerre cells give W₂ to about this fraction of h, and less well if it is below h.
_DISTANCE_ERROR = 0.05


class Errors(NamedTuple):
    """What the Laguerre cells show of a solution's error.

    Attributes:
        displacement: How far the source's mass is misplaced on average, over the mesh's h.
        deviation: The largest distance of the map from the centroid of its node's Laguerre cell,
            divided by the sum of that cell's radius of gyration and an average cell's.
    """

    displacement: float
    deviation: float

    def are_within(self, limits: "Errors") -> bool:
        """Whether none exceeds its limit."""
        return all(error <= limit for error, limit in zip(self, limits, strict=True))


def checked(solution: Solution, source: Source, target: Target) -> tuple[Solution, Errors]:
    """The solution, with the cells' W₂ if its own is off, and its errors. Collective."""
    nodes, masses, cells = source.nodes, source.masses.masses, cells_of(solution.u, source, target)
    comm, h = nodes.comm, reduced(nodes.comm, masses @ nodes.spacing)
    missing, radii = masses.copy(), np.sqrt(cells.variances)
    missing[cells.sites] -= cells.masses
    offsets = np.linalg.norm(solution.gradient[cells.sites] - cells.centroids, axis=1)
    deviation = largest(comm, offsets / (radii + reduced(comm, cells.masses @ radii)))

    # The derivative of W₂² by the source is |x|² − 2u, up to a constant.
    derivative = (source.x * (source.x + 2 * source.domain.hull.centre)).sum(1) - 2 * solution.u
    derivative -= reduced(comm, masses @ derivative)
    square = squared_distance(source, cells, np.zeros(nodes.dimension))
    square += reduced(comm, missing @ derivative)
    width = max(h, h * float(np.linalg.norm(target.raster.sides)) / nodes.diameter)
    misfit = np.hypot(solution.distance, width) - max(square + width**2, 0) ** 0.5
    if abs(misfit) > _DISTANCE_ERROR * width:
        solution = solution._replace(distance=max(square, 0.0) ** 0.5)
    return solution, Errors(_mean_displacement(nodes, missing, h) / h, deviation)


def _mean_displacement(nodes: Nodes, surplus: Floats, h: float) -> float:
    """An estimate of W₁ between two measures that differ by `surplus` at the owned nodes.

    The surplus is put on a coarse grid. W₁ is the least integral of a flux with that
    divergence, and the gradient of a solution of Poisson's equation is nearly the least.
    """
    d, sides = nodes.dimension, nodes.high - nodes.low
    average = (sides.prod() / nodes.num_global) ** (1 / d)
    counts = np.ceil(sides / (_GRID_WIDTH * max(h, average))).astype(int)
    pitch, shape = sides / counts, counts + 1

    places = (nodes.points[: nodes.num_owned] - nodes.low) / pitch
    below = np.minimum(places.astype(int), counts - 1)
    difference = np.zeros(shape.prod())
    for corner in product((0, 1), repeat=d):
        weights = np.prod(1 - np.abs(below + corner - places), axis=1) * surplus
        difference += np.bincount(
            np.ravel_multi_index((below + corner).T, shape), weights, shape.prod()
        )
    difference = reduced(nodes.comm, difference).reshape(shape)

    modes = np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij", sparse=True)
    eigenvalues = sum(
        (2 * np.sin(np.pi * k / 2) / step) ** 2 for k, step in zip(modes, pitch, strict=True)
    )
    potential = idctn(dctn(difference) / np.where(eigenvalues > 0, eigenvalues, np.inf))
    fluxes = [
        np.diff(potential, axis=a, append=potential.take([-1], a)) / pitch[a] for a in range(d)
    ]
    return float(np.linalg.norm(fluxes, axis=0).sum())
