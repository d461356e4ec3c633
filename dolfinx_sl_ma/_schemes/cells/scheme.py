"""Semi-discrete optimal transport: give each site a Laguerre cell that holds its mass.

Newton's method is damped so that no cell vanishes, as by Kitagawa, Mérigot and Thibert. From afar
its steps would be short, so the problem is approached through easier ones: the density is blurred,
and the sites' masses are mixed with those of the first cells, both by less and less.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._base.arrays import Floats, Indices
from ..._base.parallel import anywhere, largest, reduced
from ..._base.progress import stage
from ..._data.raster import Raster, blurred
from ..._laguerre.diagram import Diagram
from ..._laguerre.running_sums import RunningSums
from ..._mesh.site_tree import kd_order
from ..._solver.newton import Newton, NewtonFailure
from .operator import CellEquations
from .parameters import (
    FLOOR,
    KEPT,
    LEAST_FRACTION,
    LIGHTEST,
    NARROWEST_BLUR,
    STAGE_TOLERANCE,
    TOLERANCE,
    WIDEST_BLUR,
)

# With less than this fraction of its site's mass, a cell counts as empty.
_EMPTY = 1e-3
_TOO_CLOSE = (
    "several points or nodes lie so close together that rounding leaves one of them no cell. Merge "
    "those that are within about 1e-6 of their whole extent"
)


class Partition(NamedTuple):
    """The Laguerre cells of some of the owned sites, in the user's units.

    Attributes:
        sites: The indices of those sites.
        potential: The u_i, where the cell of site x_i is where x_i·y − u_i is largest. Here y is
            relative to the raster's origin.
        masses: The density's mass in each cell.
        centroids: The centre of that mass, relative to the raster's origin.
        variances: Its mean squared distance from there.
    """

    sites: Indices
    potential: Floats
    masses: Floats
    centroids: Floats
    variances: Floats


class CellScheme:
    """The transport between weighted sites and a raster, each of mass 1. All collective.

    Attributes:
        active: The indices of the owned sites that are heavy enough to get a cell.
        potential: The last solution at all owned sites, or NaN. Unlike a `Partition`'s it is for y
            in the user's coordinates, so it also serves as a guess for another raster.
        num_cells: Their number on all ranks.
        most_facets: The most that a cell of the last `partition` has.
    """

    def __init__(self, comm: MPI.Comm, sites: Floats, masses: Floats, raster: Raster) -> None:
        self._comm, self._raster, self.most_facets = comm, raster, 0
        active = np.flatnonzero(masses > LIGHTEST / reduced(comm, np.count_nonzero(masses)))
        turned = sites[active] @ raster.axes.T
        order = kd_order(turned)
        self.active: Indices = active[order]
        self.num_cells = int(reduced(comm, len(active)))
        self._masses = masses[self.active] / reduced(comm, masses[active].sum())

        low = reduced(comm, turned.min(axis=0, initial=np.inf), MPI.MIN)
        high = reduced(comm, turned.max(axis=0, initial=-np.inf), MPI.MAX)
        size, self._length = float((high - low).max()) or 1.0, float(raster.sides.max())
        self._widths, self._sides = (high - low) / size, raster.sides / self._length
        self._diagram = Diagram(comm, (turned[order] - (low + high) / 2) / size)
        self._scale, self._shift = size * self._length, sites[self.active] @ raster.origin
        self.potential: Floats = np.full(len(sites), np.nan)

    def partition(self, potential: Floats) -> Partition:
        """The cells for any potential at the active sites, but for those that hold no mass."""
        raster, d = self._raster, len(self._sides)
        sums = RunningSums.of(raster.masses, self._sides, with_moments=True)
        masses, moments, facets = self._diagram.cells(potential / self._scale, sums)
        self.most_facets = int(largest(self._comm, np.diff(facets.offsets).astype(float)))
        kept = masses > _EMPTY * self._masses
        means = moments[kept] / masses[kept, None]
        pitch = self._length * sums.pitch
        variances = np.maximum(means[:, d:] - means[:, :d] ** 2, 0) @ pitch**2
        centroids = (pitch * means[:, :d]) @ raster.axes
        return Partition(self.active[kept], potential[kept], masses[kept], centroids, variances)

    def solve(self, guess: Floats | None, newton: Newton) -> Partition:
        """The cells of the solution. A `guess`, an earlier `potential`, is used if it is close."""
        pixels = self._raster.masses
        last = self._equations((1 - FLOOR) * pixels + FLOOR / pixels.size, self._masses)
        with newton.running(len(self.active), self._scale):
            newton.history.begin_attempt(None)
            heights = self._close_heights(guess, last)
            if heights is None:
                with stage("sharpening the densities"):
                    heights = self._approach(last, newton)
            with stage("solving for the cells"):
                heights = _iterate(last, heights, TOLERANCE, newton)
            newton.accept(last, heights, "the cells hold their masses")
        self.potential[self.active] = self._scale * heights + self._shift
        return self.partition(self._scale * heights)

    def _close_heights(self, guess: Floats | None, last: CellEquations) -> Floats | None:
        """The guess as heights, if it has all active sites and nearly solves the equations."""
        if guess is None or anywhere(self._comm, np.isnan(guess[self.active]).any()):
            return None
        heights = (guess[self.active] - self._shift) / self._scale
        return heights if last.misfit(heights).is_within(STAGE_TOLERANCE) else None

    def _equations(self, pixels: Floats, masses: Floats) -> CellEquations:
        return CellEquations(self._diagram, RunningSums.of(pixels, self._sides), masses)

    def _paraboloid(self) -> Floats:
        """Heights whose gradient spreads the sites over the box, so that no cell is empty."""
        spacing = self.num_cells ** (-1 / len(self._sides))
        sites, curvatures = self._diagram.sites, self._sides / (self._widths + spacing)
        return (sites**2 @ curvatures + sites @ self._sides) / 2

    def _approach(self, last: CellEquations, newton: Newton) -> Floats:
        """Heights that nearly solve the `last` equations, by way of ever harder ones.

        The masses of `last` change on the way, since that needs no new cells, but end as they were.
        """
        heights, uniform = self._paraboloid(), np.ones([1] * len(self._sides))
        first = self._equations(uniform, self._masses)
        volumes = first.cells(heights).masses
        if anywhere(self._comm, not (LEAST_FRACTION * volumes > first.rounding(heights)).all()):
            raise NewtonFailure(_TOO_CLOSE, heights)
        surplus = volumes - self._masses
        # Light sites lose their cells most easily, so they stay heavy until the density is sharp.
        weight = 1.0
        for pixels in _sharpening(self._raster.masses, self.num_cells):
            weight *= KEPT**0.5
            last.masses = masses = self._masses + weight * surplus
            easier = self._equations(pixels, masses)
            if not easier.misfit(heights).is_within(STAGE_TOLERANCE):
                heights = _iterate(easier, heights, STAGE_TOLERANCE, newton)
            elif last.misfit(heights).is_within(STAGE_TOLERANCE):
                break
        largest_surplus = largest(self._comm, surplus / self._masses)
        while (weight := KEPT * weight) * largest_surplus > KEPT:
            last.masses = self._masses + weight * surplus
            heights = _iterate(last, heights, STAGE_TOLERANCE, newton)
        last.masses = self._masses
        return heights


def _sharpening(pixels: Floats, num_cells: int) -> Iterator[Floats]:
    """Yield densities that lead from a uniform one to these pixels' masses.

    Each is a blur half as wide as the last, mixed with the last. So far from the support the
    density falls like a power of the distance, and the cells there leave at an even pace.
    """
    blur, mixture, floor = WIDEST_BLUR, np.full(pixels.shape, 1 / pixels.size), 1.0
    narrowest = max(NARROWEST_BLUR * num_cells ** (-1 / pixels.ndim), 0.5 / max(pixels.shape))
    while (floor := KEPT * floor) > FLOOR:
        sharper = blurred(pixels, np.multiply(blur, pixels.shape)) if blur > narrowest else pixels
        mixture, blur = (1 - KEPT) * sharper + KEPT * mixture, blur / 2
        yield mixture


def _iterate(
    equations: CellEquations, heights: Floats, tolerance: Sequence[float], newton: Newton
) -> Floats:
    while not equations.misfit(heights).is_within(tolerance):
        rtol = equations.krylov_rtol(heights)
        heights = newton.searched_step(equations, heights, rtol, equations.line_search)
    return heights
