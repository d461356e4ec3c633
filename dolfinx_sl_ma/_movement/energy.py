"""The energy that a move minimizes, and its Gauss–Newton system.

A cell's *due* is the monitor's integral over its region, times the cell's fraction of the region's
first volume. ρ is the integral over the cell divided by its due. The energy is the sum over the
cells of ρ − 1 − log ρ + μ/2 · distortion + ν/2 · rotation, plus a barrier that keeps the boundary's
shape.

The first term is (log ρ)²/2 near ρ = 1. But it is convex, whereas with (log ρ)² one cell gains by
swallowing a whole peak.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array

from .._base.arrays import Floats, Indices
from .._base.parallel import anywhere, largest, reduced
from .._data.positive import PositiveField
from .boundary import Placement
from .derivatives import Cells, add_derivatives, add_rotation
from .distortion import Deformation, deformation
from .integrals import Integrals
from .parameters import STRETCH, Weights
from .state import Parts, State

_SMOOTHINGS = 3


class Iterate(NamedTuple):
    """A valid mesh, and its energy.

    Attributes:
        ratios: The monitor's integral over each cell, per the cell's first volume.
        deviations: ρ − 1 for each cell.
        misfit: The mean over the cells of ρ − 1 − log ρ.
        distortion: That of ψ/2.
        rotation: That of half the rotation.
        barrier: The barrier's sum, divided by the number of cells.
    """

    positions: Floats
    placement: Placement
    deformation: Deformation
    integrals: Integrals
    ratios: Floats
    deviations: Floats
    misfit: float
    distortion: float
    rotation: float
    barrier: float

    def energy(self, weights: Weights) -> float:
        """The energy per cell, for these weights."""
        mu, nu = weights
        return self.misfit + mu * self.distortion + nu * self.rotation + self.barrier


class Model(NamedTuple):
    """The quadratic model of the energy's sum, for the owned nodes.

    Attributes:
        gradient: A row for each.
        hessian: For the directions in which the nodes may move.
        coupling: Its rows again, with the columns of the other directions.
        projectors: For each node, the projector onto the directions in which it may move.
    """

    gradient: Floats
    hessian: csr_array
    coupling: bsr_array
    projectors: Floats


class Energy:
    """The energy of a mesh for one monitor. All methods are collective, and so is construction.

    Attributes:
        before: The iterate of the state's mesh.
    """

    def __init__(self, parts: Parts, state: State, monitor: PositiveField) -> None:
        self.parts, self._monitor = parts, monitor
        self._reference, self._boundary = state.reference, state.boundary
        self._local = local = parts.local
        self._counts = parts.regions.sum(np.ones(len(local.cells)))
        integrals = parts.quadrature.integrate(
            monitor, state.positions, parts.quadrature.search_levels()
        )
        deformed = self._deformation(state.positions)
        volumes = self._reference.volumes * deformed.growth
        mass, volume = reduced(local.comm, [volumes @ integrals.means, volumes.sum()])
        stretch = max(STRETCH, largest(local.comm, integrals.peak) * volume / mass)
        self._steep_from = math.log(stretch) ** 2
        self.before = self._iterate(state.positions, state.placement, deformed, integrals)

    def at(self, positions: Floats, placement: Placement, levels: Indices) -> Iterate | None:
        """The iterate with these nodes, or None if a cell is flipped or the boundary too far off.

        `levels` are the least ones for the quadrature.
        """
        deformed = self._deformation(positions)
        if anywhere(self._local.comm, not (np.all(deformed.growth > 0) and placement.is_allowed())):
            return None
        integrals = self.parts.quadrature.integrate(self._monitor, positions, levels)
        return self._iterate(positions, placement, deformed, integrals)

    def _deformation(self, positions: Floats) -> Deformation:
        return Deformation(*deformation(positions, self._local.simplices, self._reference.inverses))

    def _iterate(
        self, positions: Floats, placement: Placement, deformed: Deformation, integrals: Integrals
    ) -> Iterate:
        local, ratios = self._local, self._sum_per_cell(integrals.means * deformed.growth)
        rho, distortions = (
            self._relative(ratios),
            local.per_cell(deformed.distortion(self._steep_from)),
        )
        turns = local.per_cell(deformed.rotation)
        sums = reduced(
            local.comm, [np.sum(rho - 1 - np.log(rho)), distortions.sum() / 2, turns.sum() / 2]
        )
        means = np.append(sums, np.sum(placement.barrier()[0] ** 2) / 2) / local.num_cells
        return Iterate(positions, placement, deformed, integrals, ratios, rho - 1, *means.tolist())

    def placed(self, targets: Floats, last: Placement | None) -> tuple[Floats, Placement]:
        """The positions once the boundary's nodes have been put on it, starting from the `last`."""
        nodes, positions = self.parts.boundary_nodes, targets.copy()
        placement = self._boundary.place(nodes.gathered(targets), last)
        positions[nodes.local] = placement.x[nodes.places]
        return positions, placement

    def _sum_per_cell(self, of_simplices: Floats) -> Floats:
        """The mean over each cell's simplices, weighted by their first volumes."""
        local = self._local
        return len(local.corners) * local.per_cell(of_simplices * self._reference.fractions)

    def _relative(self, values: Floats, counts: Floats | float = 1.0) -> Floats:
        """Each cell's value over the mean in its region, in which a cell has these `counts`."""
        regions = self.parts.regions
        return np.asarray(values / (regions.sum(counts * values) / self._counts)[regions.of_cells])

    def first_misfit(self, at: Iterate) -> float:
        """Estimate the misfit of the first mesh, from the monitor's means over the moved cells."""
        regions, growth = self.parts.regions, self._sum_per_cell(at.deformation.growth)
        counts = self._relative(growth)
        rho = self._relative(at.ratios / growth, counts)
        return float(regions.sum(counts * (rho - 1 - np.log(rho))).sum() / self._local.num_cells)

    def spread(self, at: Iterate) -> float:
        """The deviation of the `ratios` over their mean, among all cells."""
        comm, count = self._local.comm, self._local.num_cells
        relative = at.ratios * count / reduced(comm, at.ratios.sum())
        return float(np.sqrt(reduced(comm, np.sum((relative - 1) ** 2)) / count))

    def deviation_norms(self, at: Iterate) -> tuple[float, float]:
        """The root mean square of ρ − 1 after averaging over nearby cells, and before."""
        local, values = self._local, at.deviations
        nodes, corners = local.cells.ravel(), local.cells.shape[1]
        counts = local.ghosts.combined(np.bincount(nodes, minlength=len(at.positions)))
        for _ in range(_SMOOTHINGS):
            sums = np.bincount(nodes, np.repeat(values, corners), len(counts)).astype(float)
            values = (local.ghosts.combined(sums) / counts)[local.cells.T].mean(axis=0)
        squares = (
            reduced(local.comm, [values @ values, at.deviations @ at.deviations]) / local.num_cells
        )
        return math.sqrt(squares[0]), math.sqrt(squares[1])

    def linearize(self, at: Iterate, weights: Weights) -> Model:
        """The gradient and the Hessian of the energy's sum, in the directions that are free."""
        local, pattern, d = self._local, self.parts.pattern, self._local.dimension
        gradient, blocks = np.zeros(at.positions.shape), np.zeros((pattern.size, d, d))
        volumes = self._reference.fractions * at.deformation.growth
        scales = volumes / np.repeat(at.ratios, len(local.corners))
        cells = Cells(local.cells, local.corners, pattern.slots, at.deviations)
        fluxes = at.integrals.fluxes * scales[:, None, None]
        add_derivatives(
            at.positions,
            cells,
            at.deformation,
            fluxes,
            weights.distortion,
            self._steep_from,
            gradient,
            blocks,
        )
        if weights.rotation:
            add_rotation(
                at.positions, cells, self._reference.inverses, weights.rotation, gradient, blocks
            )
        gradient, blocks = local.ghosts.reduced(gradient), pattern.summed(blocks)
        pattern.add_squares(*self._boundary.barrier_rows(at.placement), gradient, blocks)

        nodes, projectors = self.parts.boundary_nodes, np.tile(np.eye(d), (len(at.positions), 1, 1))
        projectors[nodes.local] = self._boundary.tangents(at.placement)[nodes.places]
        projectors[self.parts.regions.fixed] = 0
        projectors = projectors[: local.num_owned]
        gradient = np.einsum("nij,nj->ni", projectors, gradient)
        return Model(gradient, *pattern.matrix(blocks, projectors), projectors)
