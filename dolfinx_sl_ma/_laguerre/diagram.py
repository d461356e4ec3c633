"""The Laguerre cells of sites that are distributed over the ranks, and the integrals over them."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._base.arrays import Floats, Indices, Mask, Rows
from .._base.parallel import anywhere, shared_errors
from .._base.timing import event
from .._mesh.site_tree import kd_order, site_tree, with_heights
from . import planar_cells, solid_cells
from .halo import Halo
from .running_sums import RunningSums
from .search import Search, Sites

_KERNELS = {2: planar_cells, 3: solid_cells}
# A first guess at the mean number of a cell's facets, by dimension.
_FACETS = {2: 7, 3: 18}
# So many neighbours of a cell are remembered. Polyhedra are always searched afresh.
_REMEMBERED = {2: 11, 3: 0}


class Cells(NamedTuple):
    """The integrals of a density over some cells, in units of pixels.

    Attributes:
        moments: The integrals of each coordinate, then of each one's square, if they were wanted.
        facets: A row for each cell, and a column for each known site. An entry is the integral over
            the common facet, divided by the distance of the two sites.
    """

    masses: Floats
    moments: Floats
    facets: Rows


class Diagram:
    """The cells of this rank's sites within a box. All methods are collective.

    The cell of site i is where x_i·y − u_i is the largest of all sites'. The u_i are the *heights*.
    """

    def __init__(self, comm: MPI.Comm, sites: Floats) -> None:
        """The `sites` are this rank's, in `kd_order`, and have a size of about 1."""
        self.comm, self.sites, self.halo = comm, sites, Halo(comm, sites)
        self._kernels, self._room = _KERNELS[sites.shape[1]], _FACETS[sites.shape[1]] * len(sites)
        self._build_tree()

    def _build_tree(self) -> None:
        """Put the known sites and the stand-ins in one tree."""
        known = self.halo.known
        sites = np.vstack([known.gather(self.sites), self.halo.stand_ins()])
        self._order = order = kd_order(sites) if self.comm.size > 1 else np.arange(len(sites))
        self._tree, self._place = site_tree(sites[order]), np.argsort(order)
        self._columns = np.where(order < len(known.global_index), order, -1)
        self._fitted = np.empty(0)
        self._neighbours = np.zeros((len(sites), 1 + _REMEMBERED[sites.shape[1]]), np.int32)
        self._has_all_neighbours = False
        self._search = Search.for_cells(len(sites), self._kernels.max_vertices(len(sites)))

    def cells(self, heights: Floats, sums: RunningSums, least: Floats | None = None) -> Cells:
        """Integrate over all owned cells.

        If a cell's mass is below its `least` value, the result is only good for finding that cell.
        """
        while True:
            cells, cutting = self._integrate(heights, sums, np.arange(len(self.sites)))
            too_small = least is not None and anywhere(self.comm, (cells.masses < least).any())
            if too_small or not anywhere(self.comm, cutting.any()):
                return cells
            self.halo.fetch(cutting)
            self._build_tree()

    def largest_masses(self, heights: Floats, sums: RunningSums, chosen: Indices) -> Floats:
        """Bounds on the masses of some owned cells. Sites that are not known may cut them more."""
        return self._integrate(heights, sums, chosen)[0].masses

    def _integrate(self, heights: Floats, sums: RunningSums, chosen: Indices) -> tuple[Cells, Mask]:
        """The chosen cells among the known sites, and which stand-ins cut them."""
        known, count = self.halo.known, len(chosen)
        is_whole, own = count == len(self.sites), heights[chosen]
        heights = np.append(known.gather(heights), self.halo.stand_in_heights(heights))
        with event("cells"), shared_errors(self.comm):
            if not np.array_equal(heights, self._fitted):
                self._tree, self._fitted = with_heights(self._tree, heights[self._order]), heights
                self._has_all_neighbours = False
            cutting = np.zeros(len(heights), bool)
            last = self._neighbours, is_whole and self._has_all_neighbours
            sites = Sites(self._tree, self._columns, cutting, *last)
            places, width = self._place[known.owned][chosen], 2 * len(sums.shape) * sums.has_moments
            while True:
                facets = Rows.empty(count, self._room)
                cells = Cells(np.zeros(count), np.zeros((count, width)), facets)
                self._kernels.integrate_cells(sites, places, own, sums, self._search, *cells)
                if facets.offsets[-1] <= self._room:
                    break
                self._room = 2 * int(facets.offsets[-1])
            self._has_all_neighbours = is_whole and not cutting.any()
        return cells, sites.cutting[self._place[len(known.global_index) :]]
