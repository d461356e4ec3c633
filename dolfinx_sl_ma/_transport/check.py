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
from .by_cells import cells_of
from .data import Source, Target
from .solution import Solution

# Two ways to give each node its mass differ from node to node, however smooth the density is. A
# grid that is so many cells wide does not see that.
_GRID_WIDTH = 2


class Errors(NamedTuple):
    """What the cells show of a map's error.

    Attributes:
        displacement: How far the source's mass is misplaced on average, in cells of the mesh.
        straying: The largest distance of the map from the centroid of its node's Laguerre cell,
            over the sum of that cell's radius of gyration and an average cell's.
    """

    displacement: float
    straying: float


def errors(solution: Solution, source: Source, target: Target) -> Errors:
    """Those of a solution, however it was found. Collective."""
    nodes, masses, cells = source.nodes, source.masses.masses, cells_of(solution.u, source, target)
    taken, radii = np.zeros(len(masses)), np.sqrt(cells.variances)
    taken[cells.sites] = cells.masses
    distances = np.linalg.norm(solution.gradient[cells.sites] - cells.centroids, axis=1)
    straying = largest(nodes.comm, distances / (radii + reduced(nodes.comm, cells.masses @ radii)))
    return Errors(_mean_displacement(nodes, masses, taken), straying)


def _mean_displacement(nodes: Nodes, masses: Floats, others: Floats) -> float:
    """An estimate of W₁ between two measures at the owned nodes, in cells of the mesh.

    Their difference is put on a coarse grid. W₁ is the least integral of a flux with that
    divergence, and the gradient of a solution of Poisson's equation is nearly the least.
    """
    d, sides = nodes.dimension, nodes.high - nodes.low
    cell_size = reduced(nodes.comm, masses @ nodes.spacing)
    average = (sides.prod() / nodes.num_global) ** (1 / d)
    counts = np.ceil(sides / (_GRID_WIDTH * max(cell_size, average))).astype(int)
    pitch, shape = sides / counts, counts + 1

    places = (nodes.points[: nodes.num_owned] - nodes.low) / pitch
    below = np.minimum(places.astype(int), counts - 1)
    difference = np.zeros(shape.prod())
    for corner in product((0, 1), repeat=d):
        weights = np.prod(1 - np.abs(below + corner - places), axis=1) * (masses - others)
        difference += np.bincount(
            np.ravel_multi_index((below + corner).T, shape), weights, shape.prod()
        )
    difference = reduced(nodes.comm, difference).reshape(shape)

    modes = np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij", sparse=True)
    eigenvalues = sum(
        (2 * np.sin(np.pi * k / 2) / h) ** 2 for k, h in zip(modes, pitch, strict=True)
    )
    potential = idctn(dctn(difference) / np.where(eigenvalues > 0, eigenvalues, np.inf))
    fluxes = [
        np.diff(potential, axis=a, append=potential.take([-1], a)) / pitch[a] for a in range(d)
    ]
    return float(np.linalg.norm(fluxes, axis=0).sum() / cell_size)
