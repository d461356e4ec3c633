"""Transport by the cell scheme: from the nodes to a density, or from a density to points."""

import numpy as np
from scipy.spatial import KDTree

from .._base.arrays import Floats, Mask
from .._base.parallel import reduced
from .._data.point_masses import PointMasses
from .._data.raster import Raster, blurred, rebinned
from .._mesh.legendre import legendre_transform
from .._mesh.site_tree import kd_order
from .._schemes.cells.parameters import FAINT, LEFT_OUT, OFFSET, TARGET_BLUR, THINNEST, VARIANCE
from .._schemes.cells.scheme import CellScheme, Partition
from .._solver.newton import Newton
from .data import Source, Target, coarseness_warnings
from .inverse import InverseMap, fitted_jacobians
from .solution import Solution

_NOT_HIGH_ORDER = False, "the cell scheme has no boundary condition"
# With more, blurring would be a large part of a check.
_MANY_PIXELS = 2**20


def _blurred(raster: Raster) -> Raster:
    return raster._replace(masses=blurred(raster.masses, TARGET_BLUR))


def _scheme_for_nodes(source: Source, raster: Raster, sites: Floats) -> CellScheme:
    """The scheme that gives each owned node's mass, unless it is faint, to one of these sites."""
    nodes, masses = source.nodes, source.masses.masses
    volume = reduced(nodes.comm, nodes.lumped_mass.sum())
    least = FAINT * nodes.lumped_mass / volume
    while reduced(nodes.comm, masses[masses <= least].sum()) > LEFT_OUT / nodes.num_global:
        least /= 2
    thickness = nodes.lumped_mass / nodes.spacing ** (nodes.dimension - 1)
    least[thickness < THINNEST * nodes.diameter] = np.inf
    return CellScheme(nodes.comm, sites, np.where(masses > least, masses, 0), raster)


def cells_of(u: Floats, source: Source, target: Target) -> Partition:
    """The Laguerre cells of any potential at the owned nodes. Collective."""
    masses, origin = target.raster.masses, target.raster.origin
    # Larger pixels blur as well, and a check need not be as accurate as a solve.
    if masses.size > _MANY_PIXELS and masses.ndim == 2:
        raster = target.raster._replace(masses=rebinned(masses, -(-np.array(masses.shape) // 2)))
    else:
        raster = _blurred(target.raster)
    scheme = _scheme_for_nodes(source, raster, source.x)
    cells = scheme.partition((u - source.x @ origin)[scheme.active])
    return cells._replace(centroids=cells.centroids + origin)


def squared_distance(source: Source, cells: Partition, origin: Floats) -> float:
    """W₂² if each node's mass moves to its Laguerre cell, whose centroid is relative to `origin`.

    That is the move of the mass's centre, and the change of its spread. Collective.
    """
    masses, chosen = source.masses, cells.sites
    sites = (source.x + OFFSET * masses.offsets)[chosen]
    moves = cells.centroids - sites + (origin - source.domain.hull.centre)
    spreads = np.sqrt(cells.variances) - np.sqrt(VARIANCE * masses.variances[chosen])
    return reduced(source.nodes.comm, cells.masses @ ((moves**2).sum(axis=1) + spreads**2))


class NodesToDensity:
    """Transport with a site for each node of u's mesh, whose cells divide the target. Collective.

    A site lies beside its node, in the middle of the node's mass. Its cell's centroid is then its
    image to second order, and the nodes on the two sides of a slit get different sites.
    """

    def __init__(self, source: Source, target: Target) -> None:
        self._source, self._target = source, target
        self._sites = source.x + OFFSET * source.masses.offsets
        self.scheme = _scheme_for_nodes(source, _blurred(target.raster), self._sites)
        self.warnings = coarseness_warnings("target", target.raster, self.scheme.num_cells)

    def solve(self, guess: Floats | None, newton: Newton) -> Solution:
        """Solve, from the guess if that is close."""
        source, origin = self._source, self._target.raster.origin
        cells, has_cell = self.scheme.solve(guess, newton), np.zeros(len(source.x), bool)
        has_cell[cells.sites] = True
        gradient = self._gradient(cells, has_cell)
        # u is the highest of the tangent planes at the sites, also where there is no mass.
        levels = (cells.centroids * self._sites[cells.sites]).sum(axis=1) - cells.potential
        u, slopes = legendre_transform(
            source.nodes.comm, cells.centroids, levels, gradient[cells.sites], source.x
        )
        u, gradient = u + source.x @ origin, np.where(has_cell[:, None], gradient, slopes) + origin
        inverse = InverseMap(source, u, gradient, has_cell)
        distance = squared_distance(source, cells, origin) ** 0.5
        return Solution(u, gradient, distance, inverse, _NOT_HIGH_ORDER)

    def _gradient(self, cells: Partition, has_cell: Mask) -> Floats:
        """The map at the nodes that have a cell, relative to the raster's origin."""
        source, raster, hull = self._source, self._target.raster, self._target.domain.hull
        gradient = np.zeros(source.x.shape)
        gradient[cells.sites] = cells.centroids
        jacobians = fitted_jacobians(source.nodes, self._sites, gradient, has_cell, inverse=False)
        gradient += np.einsum("nij,nj->ni", jacobians, source.x - self._sites)
        # The centroid of a cell that spans a hole lies in it, but most of the mass on one side.
        shift = raster.origin - hull.centre
        return hull.clipped(raster.onto_support(gradient) + shift) - shift


class DensityToPoints:
    """Transport with the target's points as sites, whose cells divide the source. Collective."""

    def __init__(self, source: Source, target: PointMasses) -> None:
        self._nodes, comm = source.nodes, source.nodes.comm
        self._raster, self._centre = source.raster(len(target.points)), target.points.mean(axis=0)
        mine = np.array_split(kd_order(target.points), comm.size)[comm.rank]
        self._points, masses = target.points[mine], target.masses / target.masses.max()
        sites, masses = self._points - self._centre, masses[mine] / masses.sum()
        self.scheme = CellScheme(comm, sites, masses, self._raster)
        self.warnings = coarseness_warnings("source", self._raster, self.scheme.num_cells)

    def solve(self, guess: Floats | None, newton: Newton) -> Solution:
        """Solve, from the guess if that is close."""
        nodes, origin = self._nodes, self._raster.origin
        cells = self.scheme.solve(guess, newton)
        points = self._points[cells.sites]
        x = nodes.x[: nodes.num_owned, : nodes.dimension] - origin
        u, gradient = legendre_transform(
            nodes.comm, points - self._centre, cells.potential, points, x
        )
        moves = cells.centroids - (points - origin)
        square = reduced(nodes.comm, cells.masses @ ((moves**2).sum(axis=1) + cells.variances))
        points, centroids = (np.vstack(nodes.comm.allgather(a)) for a in (points, cells.centroids))
        tree = KDTree(points)

        def inverse(queries: Floats) -> Floats:
            return origin + centroids[tree.query(queries)[1]]

        return Solution(u + x @ self._centre, gradient, square**0.5, inverse, _NOT_HIGH_ORDER)
