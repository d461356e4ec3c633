"""Integrate a density against each node's hat function, also where it jumps or peaks in a cell."""

from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np

from .._base.arrays import Floats, Indices
from .._base.parallel import anywhere, reduced, shared_errors
from .._mesh.geometry import measures
from .._mesh.nodes import Nodes
from .._mesh.overlaps import overlaps
from .raster import Raster

# Takes the corners of some simplices, the owned cells that hold them, and the barycentric
# coordinates of a quadrature rule. Gives the density at the rule's points, and for each simplex by
# how much the density may differ from what those show. Not collective.
SimplexSampler = Callable[[Floats, Indices, Floats], tuple[Floats, Floats]]

# However coarse the mesh, no simplex takes up more than this fraction of the domain.
_LARGEST = 2.0**-13
# A simplex is split if a linear density might miss this fraction of an average cell's mass.
_TOLERANCE = 0.01
_MAX_SPLITS = 10
# So many simplices may be split at once, or as many as the mesh has cells.
_MOST_SPLIT = 2**14
# The children of a simplex. Each corner is the middle of two of the parent's.
_CHILDREN = {
    2: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


class Simplices(NamedTuple):
    """Parts of the owned cells.

    Attributes:
        cells: The cell that each lies in.
        corners: The barycentric coordinates of its corners there, for the nodes in `Nodes.cells`.
        masses: The density's integral over it.
    """

    cells: Indices
    corners: Floats
    masses: Floats


class NodeMasses(NamedTuple):
    """A density of mass 1, times the hat function of each owned node.

    Attributes:
        masses: Its integral.
        offsets: From the node to the centre of that mass.
        variances: The mean squared distance of that mass from its centre.
        simplices: A division of the mesh on which the density is nearly linear.
    """

    masses: Floats
    offsets: Floats
    variances: Floats
    simplices: Simplices


def children(d: int) -> Floats:
    """The barycentric coordinates of the corners of a simplex's 2ᵈ parts."""
    pairs = [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[d].split(",")]
    return np.eye(d + 1)[pairs].mean(axis=2)


def subdivision(d: int, splits: int) -> Floats:
    """The same for the parts after so many splits."""
    corners = np.eye(d + 1)[None]
    for _ in range(splits):
        corners = (children(d) @ corners[:, None]).reshape(-1, d + 1, d + 1)
    return corners


def gauss_rule(d: int) -> tuple[Floats, Floats]:
    """The barycentric coordinates and the weights of a rule of degree 3, for a simplex's mean."""
    cell = basix.CellType.triangle if d == 2 else basix.CellType.tetrahedron
    points, weights = basix.make_quadrature(cell, 3, basix.QuadratureType.gauss_jacobi)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def pixel_sampler(raster: Raster) -> SimplexSampler:
    """A sampler that gives a plane raster's exact mean on each triangle, and misses no pixel."""
    pixels = np.pad(raster.masses, 1)  # What lies beyond gets the nearest pixel's value.

    def sample(corners: Floats, cells: Indices, rule: Floats) -> tuple[Floats, Floats]:
        places = (corners - raster.origin) @ raster.axes.T * (raster.masses.shape / raster.sides)
        fractions = overlaps(places + 1, pixels.shape)
        means, squares = fractions @ pixels.ravel(), fractions @ pixels.ravel() ** 2
        return np.outer(means, np.ones(len(rule))), np.sqrt(np.maximum(squares - means**2, 0))

    return sample


def node_masses(nodes: Nodes, sample: SimplexSampler) -> NodeMasses | None:
    """Integrate adaptively. Return None if no mass is found. Collective."""
    comm, d = nodes.comm, nodes.dimension
    rule, weights = gauss_rule(d)
    x = nodes.x[nodes.cells, :d]
    sizes = measures(x)
    volume, num_cells = reduced(comm, [sizes.sum(), len(x)])
    sizes, cells = sizes / volume, np.arange(len(x))
    corners = np.broadcast_to(np.eye(d + 1), (len(x), d + 1, d + 1))

    sums, finished, total = np.zeros((d + 2, len(nodes.x))), [], 0.0
    for splits_left in range(_MAX_SPLITS, -1, -1):
        with shared_errors(comm):
            values, deviations = sample(corners @ x[cells], cells, rule)
        masses, errors = sizes[:, None] * weights * values, sizes * deviations
        bound = _TOLERANCE * (total + reduced(comm, masses.sum())) / num_cells
        while reduced(comm, np.count_nonzero(errors > bound)) > max(num_cells, _MOST_SPLIT):
            bound = 2 * bound or reduced(comm, errors.sum()) / _MOST_SPLIT
        split = ((errors > bound) | (sizes > _LARGEST)) & (splits_left > 0)

        done = Simplices(cells[~split], corners[~split], masses[~split].sum(axis=1))
        _add_moments(
            sums, nodes.cells[done.cells], x[done.cells], rule @ done.corners, masses[~split]
        )
        finished.append(done)
        total += reduced(comm, done.masses.sum())
        if not anywhere(comm, split.any()):
            break
        corners = (children(d) @ corners[split, None]).reshape(-1, d + 1, d + 1)
        cells, sizes = np.repeat(cells[split], 2**d), np.repeat(sizes[split] / 2**d, 2**d)

    if not total > 0:
        return None
    masses, squares, *first = (nodes.combined(row / total)[: nodes.num_owned] for row in sums)
    divisors = np.where(masses > 0, masses, np.inf)
    offsets = np.column_stack(first) / divisors[:, None]
    variances = np.maximum(squares / divisors - (offsets**2).sum(axis=1), 0)
    simplices = Simplices(*map(np.concatenate, zip(*finished, strict=True)))
    return NodeMasses(
        masses, offsets, variances, simplices._replace(masses=simplices.masses / total)
    )


def _add_moments(sums: Floats, cells: Indices, x: Floats, hats: Floats, masses: Floats) -> None:
    """Add the integrals of 1, |x − x_i|² and x − x_i to the rows of `sums`, for each node i.

    `hats` are the barycentric coordinates of the quadrature points, which have these `masses`.
    """
    x = x - x[:, :1]
    points, weighted = hats @ x, (masses[..., None] * hats).transpose(0, 2, 1)
    mass, first = weighted.sum(axis=2), weighted @ points
    square = (weighted @ np.einsum("sqa,sqa->sq", points, points)[..., None])[..., 0]
    square += np.einsum("sia,sia->si", x, mass[..., None] * x - 2 * first)
    first -= mass[..., None] * x
    for row, values in zip(sums, [mass, square, *np.moveaxis(first, 2, 0)], strict=True):
        row += np.bincount(cells.ravel(), values.ravel(), len(row))
