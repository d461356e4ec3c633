"""The public class that moves a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats
from .._base.compat import geometry_dofmap
from .._base.parallel import (
    anywhere,
    deferred_interrupts,
    shared_errors,
    warn_everywhere,
)
from .._base.timing import event
from .._data import domains
from .._data.nodal import Data
from .._data.positive import PositiveField
from .._mesh.evaluation import Evaluator
from .._mesh.geometry import check_cells
from .._mesh.nodes import Nodes
from .._movement import positions as movement
from .._movement.boundary import Boundary
from .._movement.carrying import carried, check_carried
from .._movement.monitor import check_monitor, read_monitor
from .._movement.refinement import RefinedCopy
from . import arguments
from .agreement import check_same_on_all_ranks
from .life_cycle import LifeCycle
from .report import ConvergenceError, Report
from .transport import TransportProblem

# A cell may shrink to this fraction of what the monitor's peak asks for.
_LEAST_SIZE = 0.05
# For the quadrature of the spread, by dimension.
_MOST_POINTS_ACROSS = {2: 32, 3: 16}
# A spread that grows by more than this draws a warning.
_WORSE = 0.05


@dataclass(frozen=True)
class MoveReport(Report):
    """The `Report` of the transport problem behind a `move()`, and what came of it.

    Attributes:
        refinements: How often the mesh was refined for it.
        spread_before: The deviation over the mean, among the cells, of the monitor's integral over
            a cell per that cell's first volume. It is 0 for a perfect mesh.
        spread_after: The same after the move.
    """

    refinements: int = 0
    spread_before: float = np.nan
    spread_after: float = np.nan


class MeshMover(LifeCycle):
    """Move the nodes of a mesh so that its cells are small where `monitor` is large.

    Afterwards the monitor's integral over a cell is about proportional to the cell's first volume.
    The topology stays, and so does the boundary, with its corners of over 20°. The constructor
    and all methods are collective on the mesh's communicator.

    Args:
        msh: Straight triangles or tetrahedra on a convex domain.
        monitor: Positive data, as a function of position, which is read anew at each `move()`. A
            `Function` means the field as it lies then.
        petsc_options: Options for the `TransportProblem` behind it, without the prefix.
        petsc_options_prefix: Their prefix on the command line, by default "monge_ampere_".

    Raises:
        ValueError, TypeError: For bad input, on every rank.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        monitor: Data,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        check_cells(msh)
        with deferred_interrupts():
            super().__init__(msh)
            d = msh.topology.dim
            if geometry_dofmap(msh).shape[1] != d + 1:
                raise ValueError("The mesh has curved cells. Move one with a geometry of degree 1.")
            V = fem.functionspace(msh, ("Lagrange", 1))
            with shared_errors(self._comm):
                check_monitor(monitor, V)
                self._options = arguments.check_options(petsc_options, petsc_options_prefix)
            check_same_on_all_ranks(self._comm, {"monitor": monitor}, self._options)
            domains.check_embedding("The mesh", msh, d)
            if not (domain := domains.mesh_domain(msh)).is_convex:
                raise ValueError(
                    f"The mesh's domain is not convex: its boundary lies inside its hull at "
                    f"{domain.dent}. Only meshes of convex domains can be moved, so split it into "
                    "convex parts."
                )
            self._centre = domain.hull.centre
            self._mesh, self._monitor, self._nodes = msh, monitor, Nodes(V)
            self._boundary = Boundary(self._nodes)
            self._petsc: dict[str, Any] = {
                "petsc_options": petsc_options,
                "petsc_options_prefix": petsc_options_prefix,
            }
            self._copy = RefinedCopy(msh)
            self._transport: TransportProblem | None = None
            self._report: MoveReport | None = None

    @property
    def report(self) -> MoveReport | None:
        """The record of the last move. `None` before the first, or if it failed."""
        return self._report

    def move(self, *functions: fem.Function) -> None:
        """Move `msh.geometry.x` in place, always from the geometry at construction. Collective.

        Args:
            functions: They are interpolated anew, so that they stay the same fields.

        Raises:
            ConvergenceError: If no valid mesh was found. After any exception the mesh and the
                functions are unchanged.
            ValueError, TypeError: For bad data.
        """
        with self._working(), event("move"):
            self._report, msh, nodes = None, self._mesh, self._nodes
            with shared_errors(self._comm):
                for function in functions:
                    check_carried(function, msh)
            kinds = {f"move()'s function {i + 1}": f for i, f in enumerate(functions)}
            check_same_on_all_ranks(self._comm, kinds, self._options)
            monitor = read_monitor(self._monitor, msh, self._centre)
            positions, report = self._new_positions(monitor)

            geometry, vertices, d = msh.geometry.x.copy(), geometry_dofmap(msh), nodes.dimension
            before = np.empty_like(positions)
            before[nodes.space.dofmap.list] = geometry[vertices, :d]
            geometry[vertices, :d] = positions[nodes.space.dofmap.list]
            across = min(2 ** (self._copy.refinements + 1), _MOST_POINTS_ACROSS[d])
            spreads = (movement.spread(nodes, x, monitor, across) for x in (before, positions))
            report = replace(report, spread_before=next(spreads), spread_after=next(spreads))
            if report.spread_after > report.spread_before + _WORSE:
                warning = (
                    f"The move raised the spread from {report.spread_before:.2f} to "
                    f"{report.spread_after:.2f}. Start from a mesh with rounder cells."
                )
                warn_everywhere(self._comm, [warning])
            evaluator = Evaluator(msh, self._centre, far=True) if functions else None
            arrays = [carried(function, geometry, evaluator) for function in functions if evaluator]
            # No collective call follows, so nothing can fail on one rank alone.
            msh.geometry.x[:], self._report = geometry, report
            for function, array in zip(functions, arrays, strict=True):
                function.x.array[:] = array

    def _new_positions(self, monitor: PositiveField) -> tuple[Floats, MoveReport]:
        """Transport the monitor to a constant on the refined copy, and invert that map."""
        copy = self._copy
        mean_over_peak = copy.sample(monitor)
        V = copy.monitor.function_space
        if self._transport is None or self._transport.u.function_space is not V:
            self._free()
            u = fem.Function(V, dtype=copy.monitor.x.array.dtype)
            # The refined copy resolves the monitor, and the cells would take longer.
            self._transport = TransportProblem(
                u, source=copy.monitor, scheme="moments", **self._petsc
            )
        transport = self._transport
        transport.solve()
        report = MoveReport(**vars(transport.report), refinements=self._copy.refinements)
        nodes, boundary = self._nodes, self._boundary
        positions = movement.new_positions(nodes, boundary, transport.transport_map(), self._centre)
        valid = None
        if not anywhere(self._comm, not np.isfinite(positions).all()):
            valid = movement.untangled(nodes, boundary, positions, _LEAST_SIZE * mean_over_peak)
        if valid is None:
            reason = "the moved mesh stays tangled"
            raise ConvergenceError(
                f"Nothing was moved: {reason}. Smooth the monitor, or lower its contrast.",
                replace(report, converged=False, reason=reason),
            )
        return valid, report

    def _free(self) -> None:
        if self._transport is not None:
            self._transport.destroy()
            self._transport = None
