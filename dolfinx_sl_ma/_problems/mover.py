"""The public class that moves a mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._base.arrays import Floats
from .._base.parallel import deferred_interrupts, shared_errors, warn_everywhere
from .._base.timing import Stopwatch, event
from .._data.domains import check_embedding
from .._data.nodal import Data
from .._mesh.tags import check_tags
from .._movement.carrying import OldMesh, check_carried, interpolated
from .._movement.deformed import present_state
from .._movement.descent import Descent
from .._movement.energy import Energy
from .._movement.local_mesh import LocalMesh, check_movable
from .._movement.monitor import check_monitor, read_monitor
from .._movement.projection import Projector
from .._movement.regions import Regions, check_fixed
from .._movement.stages import moved
from .._movement.state import Parts, State, first_state
from .._solver.newton import Newton, NewtonFailure
from .._solver.snes import Limits, Solver
from . import arguments
from .agreement import check_same_on_all_ranks
from .life_cycle import LifeCycle
from .report import ConvergenceError, Report

_REASONS = {False: "the energy has stopped falling", True: "snes_max_it was reached"}
# Other movers have attributes of these names. To set one here would do nothing.
_NOT_ATTRIBUTES = {
    "monitor_function": "Set its monitor instead.",
    "tags": "Pass them to a new MeshMover.",
    "fixed": "Pass it to a new MeshMover.",
}


@dataclass(frozen=True)
class MoveReport(Report):
    """What happened in one `move()`. The fields of `Report` that describe a stencil are 0.

    Attributes:
        refinements: Always 0, since the mover refines no copy of the mesh.
        spread_before: Among the cells, the standard deviation over the mean of the monitor's
            integral over a cell per that cell's first volume. It is 0 for a perfect mesh.
        spread_after: The same after the move.
    """

    refinements: int = 0
    spread_before: float = np.nan
    spread_after: float = np.nan


class MeshMover(LifeCycle):
    """Move the nodes of a mesh so that its cells are small where `monitor` is large.

    Afterwards the monitor's integral over a cell is about proportional to the cell's first volume.
    The topology stays. Nodes slide along the boundary, which keeps its shape and its corners. The
    constructor and all methods are collective on the mesh's communicator.

    Args:
        msh: Straight triangles, quadrilaterals or tetrahedra, on any domain.
        monitor: Positive data, as a function of position, which is read anew at each `move()`. A
            `Function` means the field as it lies then.
        tags: `MeshTags` of cells or facets, one or several. Each tagged region keeps its place and
            its shape.
        fixed: A callable from x to a mask. Those nodes stay where they are.
        petsc_options: Options for the SNES and its linear solver, without the prefix.
        petsc_options_prefix: Their prefix on the command line, by default "monge_ampere_".

    Raises:
        ValueError, TypeError: For bad input, on every rank.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        monitor: Data,
        *,
        tags: mesh.MeshTags | Sequence[mesh.MeshTags | None] | None = (),
        fixed: Callable[[Any], Any] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        check_movable(msh)
        with deferred_interrupts():
            super().__init__(msh)
            self._local = local = LocalMesh(msh)
            with shared_errors(self._comm):
                check_monitor(monitor, local.space)
                check_fixed(fixed)
                tags = check_tags(tags, msh)
                self._options = options = arguments.check_options(
                    petsc_options, petsc_options_prefix
                )
            kinds, dimensions = {"monitor": monitor, "fixed": fixed}, [item.dim for item in tags]
            check_same_on_all_ranks(
                self._comm, kinds, options, **{"the tags' dimensions": dimensions}
            )
            check_embedding("The mesh", msh, local.dimension)
            local.check_positions(local.positions())
            self._parts = Parts(local, Regions(local, tags, fixed))
            self._state = first_state(self._parts, local.positions())
            self._monitor = monitor
            self._displacement = np.zeros_like(self._state.positions)
            self._projectors: list[Projector] = []
            self._report: MoveReport | None = None
            self._solver = Solver(self._comm, options, Limits(), symmetric=True)
            options.warn(self._comm)

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse an assignment that looks as if it changed the next move, but would not."""
        if name in _NOT_ATTRIBUTES and type(self) is MeshMover:
            raise AttributeError(f"A MeshMover has no attribute {name}. {_NOT_ATTRIBUTES[name]}")
        super().__setattr__(name, value)

    @property
    def monitor(self) -> Data:
        """The monitor of the next move. To set it is collective."""
        return self._monitor

    @monitor.setter
    def monitor(self, monitor: Data) -> None:
        with self._working():
            with shared_errors(self._comm):
                check_monitor(monitor, self._local.space)
            check_same_on_all_ranks(self._comm, {"monitor": monitor}, self._options)
            self._monitor = monitor

    @property
    def report(self) -> MoveReport | None:
        """The record of the last move. `None` before the first, or if it failed."""
        return self._report

    def move(
        self, *functions: fem.Function, conserve: bool = False, progress: bool = False
    ) -> None:
        """Move `msh.geometry.x` in place. Collective.

        Cells are always measured against the first ones, so moves do not add up. If you have
        changed the geometry since the last move, that is the new domain.

        Args:
            functions: They are interpolated anew, so that they stay the same fields.
            conserve: Project them in L² instead. They then keep their integrals to rounding.
            progress: Show the stage, the step and the time on rank 0's standard error.

        Raises:
            ConvergenceError: If the solver was stopped by its options, or its linear solver
                failed. After any exception the mesh and the functions are unchanged.
            ValueError, TypeError: For bad data.
        """
        with self._working(progress), event("move"):
            self._report, local = None, self._local
            with shared_errors(self._comm):
                arguments.check_flag("conserve", conserve)
                for function in functions:
                    check_carried(function, local.mesh)
            kinds = {f"move()'s function {i + 1}": f for i, f in enumerate(functions)}
            check_same_on_all_ranks(self._comm, kinds, self._options, conserve=bool(conserve))
            check_embedding("The mesh", local.mesh, local.dimension)
            state, report = self._minimize()
            geometry, before = local.geometry(state.positions), local.positions()
            arrays = self._carried(functions, geometry, conserve)
            # No collective call follows, so nothing can fail on one rank alone.
            local.mesh.geometry.x[:], self._state, self._report = geometry, state, report
            self._displacement = local.positions() - before
            for function, array in zip(functions, arrays, strict=True):
                function.x.array[:] = array

    def displacement(self) -> fem.Function:
        """Return how far each node went in the last move, as a P1 function. Collective.

        It has a component for each of the mesh's coordinates, and is 0 before the first move.
        Divided by the time step, it is the mesh's velocity in an ALE scheme.
        """
        self._check_open()
        with deferred_interrupts():
            return self._local.vector_function(self._displacement, "displacement")

    def _minimize(self) -> tuple[State, MoveReport]:
        """The state after a move, and its report."""
        watch, local, options = Stopwatch(), self._local, self._options
        with watch.timing("data"):
            state = present_state(self._parts, self._state)
            monitor = read_monitor(self._monitor, local.mesh)
            energy = Energy(self._parts, state, monitor)
            newton = Newton(self._solver, 0.0)
            descent = Descent(energy, newton)
        failure, end = None, energy.before
        try:
            with watch.timing("newton"), newton.running(local.dimension * local.num_owned, 1.0):
                end, state = moved(descent, state)
        except NewtonFailure as error:
            failure = str(error)
        report = MoveReport(
            scheme="least squares",
            converged=failure is None and not descent.is_cut_short,
            reason=failure or _REASONS[descent.is_cut_short],
            newton_iterations=len(newton.history.steps),
            linear_iterations=newton.history.linear_iterations,
            step_norms=tuple(newton.history.step_norms),
            num_directions=0,
            stencil_width=(0.0, 0.0),
            high_order=False,
            high_order_reason="a move has no such stage",
            timings=watch.timings,
            spread_before=energy.spread(energy.before),
            spread_after=energy.spread(end),
        )
        if failure is not None:
            raise ConvergenceError(f"Nothing was moved: {failure}.", report)
        if descent.is_cut_short:
            warning = (
                f"The move ended at a spread of {report.spread_after:.2g}, as snes_max_it was "
                "reached. Move again to go on, or raise that limit."
            )
            warn_everywhere(self._comm, [warning])
        if report.newton_iterations:  # Else PETSc has not read the linear solver's options.
            options.note(*options.unread(self._comm))
        options.warn(self._comm)
        return state, report

    def _carried(
        self, functions: Sequence[fem.Function], geometry: Floats, conserve: bool
    ) -> list[Floats]:
        """The functions' arrays for the mesh with this geometry."""
        if not functions:
            return []
        local = self._local
        source = OldMesh(local, self._parts.regions)
        if not conserve:
            return [interpolated(function, geometry, source) for function in functions]
        # The forms of the last move's spaces are kept, since a time loop will ask for them again.
        known, self._projectors = self._projectors, []
        for function in functions:
            same = (p for p in known + self._projectors if p.space is function.function_space)
            self._projectors.append(next(same, None) or Projector(local, function))
        positions = local.positions(geometry)
        pairs = zip(self._projectors, functions, strict=True)
        return [projector.projected(f, positions, source) for projector, f in pairs]

    def _free(self) -> None:
        self._solver.destroy()
        self._projectors = []
