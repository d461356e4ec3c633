"""The equations of the cell scheme: the mass of each Laguerre cell is that of its site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import EPS, Floats
from ..._base.exchange import KnownEntries
from ..._base.parallel import anywhere, largest, reduced
from ..._laguerre.diagram import Cells, Diagram
from ..._laguerre.running_sums import RunningSums
from ..._solver.system import AGGREGATE_SIZE, Aggregates, Linear
from .parameters import (
    KRYLOV_RTOL,
    LEAST_FRACTION,
    MAX_HALVINGS,
    STAGE_TOLERANCE,
    TIGHTEST_KRYLOV_RTOL,
)

_ROUNDING = 2 * EPS  # Of a height.


class Misfit(NamedTuple):
    """How far the cells are from their sites' masses.

    Attributes:
        misplaced: The fraction of all mass that lies in a wrong cell.
        shortfall: The largest fraction of its site's mass that any cell lacks.
        surplus: The largest that any has in excess.
    """

    misplaced: float
    shortfall: float
    surplus: float

    def is_within(self, tolerance: Sequence[float]) -> bool:
        """Whether none of the three exceeds its bound."""
        return all(size <= bound for size, bound in zip(self, tolerance, strict=True))


class CellEquations:
    """The `System` for the heights, for one density. All methods are collective.

    Attributes:
        masses: Those of the owned sites. Over all ranks they add up to the density's mass, 1.
    """

    def __init__(self, diagram: Diagram, sums: RunningSums, masses: Floats) -> None:
        self._diagram, self._sums, self.masses, self._comm = diagram, sums, masses, diagram.comm
        count, d = diagram.sites.shape
        self.aggregates = Aggregates(np.arange(count), np.full(count, 1 / AGGREGATE_SIZE[d]))
        self._last: tuple[Floats, Cells] | None = None
        self._suspects = np.empty(0, np.int64)

    @property
    def patch(self) -> KnownEntries:
        """The Jacobian's columns."""
        return self._diagram.halo.known

    def cells(self, heights: Floats) -> Cells:
        """The cells for these heights. They are not computed again for the last ones."""
        if anywhere(self._comm, self._last is None or not np.array_equal(heights, self._last[0])):
            self._last = heights, self._diagram.cells(heights, self._sums)
        assert self._last is not None
        return self._last[1]

    def residual(self, v: Floats) -> Floats:
        """The mass that each cell lacks, for the heights v."""
        return self.masses - self.cells(v).masses

    def misfit(self, heights: Floats) -> Misfit:
        """The size of the residual, less what the rounding of the heights may cause."""
        residual, rounding = self.residual(heights), self.rounding(heights)
        residual -= np.clip(residual, -rounding, rounding)
        misplaced, fractions = (
            reduced(self._comm, np.abs(residual).sum()) / 2,
            residual / self.masses,
        )
        return Misfit(misplaced, largest(self._comm, fractions), largest(self._comm, -fractions))

    def rounding(self, heights: Floats) -> Floats:
        """How much the rounding of the heights may change each owned cell's mass."""
        return _ROUNDING * (self._weights(heights) @ np.ones(len(self.patch.global_index)))

    def _weights(self, heights: Floats) -> csr_array:
        """The rate at which each owned cell gains mass as another site's height rises."""
        return self.cells(heights).facets.matrix(len(self.patch.global_index))

    def linearize(self, v: Floats) -> Linear:
        """The Jacobian is the Laplacian of the graph of adjacent cells.

        A constant in the heights changes nothing. So the largest diagonal entry is doubled, which
        keeps that site's height as it is.
        """
        residual, known = self.residual(v), self.patch
        weights = self._weights(v).sorted_indices()
        diagonal, rows = weights @ np.ones(weights.shape[1]), np.arange(len(v) + 1)
        tops = self._comm.allgather(diagonal.max(initial=0))
        if np.argmax(tops) == self._comm.rank and len(v):
            diagonal[diagonal.argmax()] *= 2
        matrix = csr_array((diagonal, rows[:-1] + known.owned.start, rows), weights.shape) - weights
        return Linear(known, self.aggregates, v, residual, matrix)

    def krylov_rtol(self, heights: Floats) -> float:
        """A tolerance for the linear solver that leaves no cell an error of nearly its mass."""
        residual = self.residual(heights)
        least = -largest(self._comm, -np.minimum(self.masses, self.masses - residual))
        rtol = LEAST_FRACTION * least / reduced(self._comm, residual @ residual) ** 0.5
        return min(max(rtol, TIGHTEST_KRYLOV_RTOL), KRYLOV_RTOL)

    def line_search(self, heights: Floats, update: Floats) -> float | None:
        """The first of 1, ½, ¼, … for which the step to `heights` − t·`update` is safe, if any is.

        No cell may shrink too much, and the misplaced mass must fall unless it is small.
        """
        least = LEAST_FRACTION * np.minimum(self.cells(heights).masses, self.masses)
        misplaced = self.misfit(heights).misplaced
        for length in 0.5 ** np.arange(MAX_HALVINGS):
            trial = heights - length * update
            if self._keeps_masses(trial, least):
                bound = max((1 - length / 100) * misplaced, STAGE_TOLERANCE[0])
                if self.misfit(trial).misplaced <= bound:
                    return float(length)
        return None

    def _keeps_masses(self, heights: Floats, least: Floats) -> bool:
        """Whether all cells have these masses. Those that last did not are tried first."""
        suspects = self._suspects
        if anywhere(self._comm, len(suspects)):
            bounds = self._diagram.largest_masses(heights, self._sums, suspects)
            if anywhere(self._comm, (bounds < least[suspects]).any()):
                return False
        cells = self._diagram.cells(heights, self._sums, least)
        if anywhere(self._comm, len(too_small := np.flatnonzero(~(cells.masses >= least)))):
            self._suspects = too_small
            return False
        self._last = heights, cells
        return True
