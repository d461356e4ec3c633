"""Transport by the cell scheme: from the nodes to a density, or from a density to points."""

import numpy as np
from scipy.spatial import KDTree

from .._base.arrays import Floats, Mask
from .._base.parallel import reduced
from .._data.point_masses import PointMasses
from .._data.raster import blurred
from .._mesh.site_tree import kd_order, legendre_transform
from .._schemes.cells.scheme import CellScheme, Partition
from .._solver.newton import Newton
from .data import Source, Target
from .inverse import InverseMap, fitted_jacobians
from .solution import Solution

_NOT_HIGH_ORDER = False, "the cell scheme has no boundary condition"
# A hat function spreads a node's mass further than the part of the domain that its Laguerre cell
# comes from. In one dimension the latter has ¾ of the hat's offset, and half of its variance.
_OFFSET, _VARIANCE = 3 / 4, 1 / 2
# A node gets no cell if the source there, or the node's mass, is below this fraction of the mean.
_FAINT, _TINY = 1e-4, 1e-5
# The target is blurred by so many pixels. The cells of faint nodes lie in thin layers, which
# Newton's method would take across a sharp edge one at a time.
_BLUR = 1.0


def _partition(scheme: CellScheme, guess: Floats | None, newton: Newton) -> Partition:
    """Solve, and return the cells."""
    with newton.running(len(scheme.active), scheme.scale):
        return scheme.partition(
            scheme.solve(None if guess is None else guess[scheme.active], newton)
        )


def _scheme_for_nodes(source: Source, target: Target, sites: Floats) -> CellScheme:
    """The scheme that gives each owned node's mass to one of these sites."""
    nodes, masses = source.nodes, source.masses.masses
    volume = reduced(nodes.comm, nodes.lumped_mass.sum())
    least = np.maximum(_FAINT * nodes.lumped_mass / volume, _TINY / nodes.num_global)
    raster = target.raster._replace(masses=blurred(target.raster.masses, _BLUR))
    return CellScheme(nodes.comm, sites, np.where(masses > least, masses, 0), raster)


def cells_of(u: Floats, source: Source, target: Target) -> Partition:
    """The Laguerre cells of any potential at the owned nodes. Collective."""
    scheme, origin = _scheme_for_nodes(source, target, source.x), target.raster.origin
    cells = scheme.partition((u - source.x @ origin)[scheme.active])
    return cells._replace(centroids=cells.centroids + origin)


class NodesToDensity:
    """Transport with a site for each node of u's mesh, whose cells divide the target. Collective.

    A site lies beside its node, in the middle of the node's mass. Its cell's centroid is then its
    image to second order, and the nodes on the two sides of a slit get different sites.

    Attributes:
        potential: After `solve`, the result at this rank's sites. It is a guess for another.
    """

    def __init__(self, source: Source, target: Target) -> None:
        self._source, self._target = source, target
        self._sites = source.x + _OFFSET * source.masses.offsets
        self.scheme = _scheme_for_nodes(source, target, self._sites)

    def solve(self, guess: Floats | None, newton: Newton) -> Solution:
        """Solve, from the guess if that is close."""
        source, origin = self._source, self._target.raster.origin
        cells = _partition(self.scheme, guess, newton)
        self.potential, has_cell = np.zeros(len(source.x)), np.zeros(len(source.x), bool)
        self.potential[cells.sites], has_cell[cells.sites] = cells.potential, True
        gradient = self._gradient(cells, has_cell)
        # u is the highest of the tangent planes at the sites, also where there is no mass.
        levels = (cells.centroids * self._sites[cells.sites]).sum(axis=1) - cells.potential
        u, slopes = legendre_transform(
            source.nodes.comm, cells.centroids, levels, gradient[cells.sites], source.x
        )
        u, gradient = u + source.x @ origin, np.where(has_cell[:, None], gradient, slopes) + origin
        inverse = InverseMap(source, u, gradient, has_cell)
        return Solution(u, gradient, self._distance(cells), inverse, _NOT_HIGH_ORDER)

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

    def _distance(self, cells: Partition) -> float:
        """W₂, where the mass of each site moves to its cell's centroid and spreads like that."""
        source, chosen = self._source, cells.sites
        shift = self._target.raster.origin - source.domain.hull.centre
        moves = cells.centroids - self._sites[chosen] + shift
        spreads = np.sqrt(cells.variances) - np.sqrt(_VARIANCE * source.masses.variances[chosen])
        square = cells.masses @ ((moves**2).sum(axis=1) + spreads**2)
        return reduced(source.nodes.comm, square) ** 0.5


class DensityToPoints:
    """Transport with the target's points as the sites, whose cells divide the source. Collective.

    Attributes:
        potential: After `solve`, the result at this rank's sites. It is a guess for another.
    """

    def __init__(self, source: Source, target: PointMasses) -> None:
        self._nodes, comm = source.nodes, source.nodes.comm
        self._raster, self._centre = source.raster(len(target.points)), target.points.mean(axis=0)
        mine = np.array_split(kd_order(target.points), comm.size)[comm.rank]
        self._points, masses = target.points[mine], target.masses / target.masses.max()
        sites, masses = self._points - self._centre, masses[mine] / masses.sum()
        self.scheme = CellScheme(comm, sites, masses, self._raster)

    def solve(self, guess: Floats | None, newton: Newton) -> Solution:
        """Solve, from the guess if that is close."""
        nodes, origin = self._nodes, self._raster.origin
        cells = _partition(self.scheme, guess, newton)
        self.potential = np.zeros(len(self._points))
        self.potential[cells.sites] = cells.potential
        points, x = (
            self._points[cells.sites],
            nodes.x[: nodes.num_owned, : nodes.dimension] - origin,
        )
        u, gradient = legendre_transform(
            nodes.comm, points - self._centre, cells.potential, points, x
        )
        moves = cells.centroids - (points - origin)
        square = reduced(nodes.comm, cells.masses @ ((moves**2).sum(axis=1) + cells.variances))
        points, centroids = (np.vstack(nodes.comm.allgather(a)) for a in (points, cells.centroids))

        def inverse(queries: Floats) -> Floats:
            return origin + centroids[KDTree(points).query(queries)[1]]

        return Solution(u + x @ self._centre, gradient, square**0.5, inverse, _NOT_HIGH_ORDER)
