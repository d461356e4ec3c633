"""The default preconditioner: a coarse correction, followed by ILU(0) on each rank's block.

ILU damps the errors that vary within a stencil's width. The smoother ones would take a number of
iterations proportional to (domain size / width), so they are solved for on aggregates of nodes.
Where those are many, they are aggregated in turn. This is aggregation multigrid.
"""

import math
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from .._base.lifetime import retire
from .._base.parallel import anywhere, reduced
from .coarsening import Level, coarse_levels
from .matrix import create_matrix
from .options import preferring
from .stages import Correction, Inverse, Sequential, SubsetCorrection
from .subsets import find_links
from .system import Aggregates, Columns, Unknowns

# With fewer passes on the coarse levels, the iterations would grow with their number.
_COARSE_PASSES = 3
# The prefix of the parts that the user's options are not meant for.
_PRIVATE = "dolfinx_sl_ma_inner_"
_MORE_FILL = {"fine_pc_factor_levels": 1, "fine_sub_pc_factor_levels": 1}
# The entries of a row that follows a single line through triangles.
_ONE_LINE = 7
# The most nodes for which LU is the last resort, by dimension. It then needs some 10 GB.
_MAX_FACTORIZED = {2: 1_000_000, 3: 50_000}

Owned = TypeVar("Owned", bound=PETSc.Object)


def stronger_settings(num_nodes: int, dimension: int) -> list[dict[str, Any]]:
    """Options for ever dearer smoothers: ILU(1), and then LU if this PETSc has a parallel one."""
    packages = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    direct = [{"fine_pc_type": "lu", "fine_pc_factor_mat_solver_type": name} for name in packages]
    return [_MORE_FILL, *direct[:1]] if num_nodes <= _MAX_FACTORIZED[dimension] else [_MORE_FILL]


class Multilevel:
    """The context of a PETSc preconditioner of type "python". All collective."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Drop the PETSc objects, and leave them to the garbage collector. Not collective."""
        self.__dict__.clear()
        self._made_for: tuple[Any, Any] = None, None
        self._levels: list[Level] = []
        self._prolongations: list[PETSc.Mat] = []
        self._owned: list[PETSc.Object] = []

    def attach(self, ksp: PETSc.KSP) -> None:
        """Make this the preconditioner of a Krylov solver."""
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(self)

    def prepare(
        self, comm: MPI.Comm, unknowns: Unknowns, aggregates: Aggregates, rows: csr_array
    ) -> None:
        """Take note of the next matrix's rows, and form new aggregates if they have changed."""
        last_unknowns, last = self._made_for
        same = last_unknowns is unknowns and np.array_equal(last.members, aggregates.members)
        if anywhere(comm, not (same and np.array_equal(last.fractions, aggregates.fractions))):
            self.free()
            self._made_for = unknowns, aggregates
            self._levels = coarse_levels(comm, unknowns, aggregates)
            # Each is used on the way down, and again on the way up.
            self._prolongations = [
                create_matrix(comm, math.sqrt(aggregates.overcorrection) * level.membership, level)
                for level in self._levels
            ]
        # The last exchange: by the time of a later `setUp`, the unknowns may have been destroyed.
        self._links = find_links(comm, rows, unknowns) if comm.size > 1 else None
        self._columns: Columns = unknowns
        self._comm, self._rows = comm, rows

    def free(self) -> None:
        """Free the PETSc objects."""
        self.reset(None)
        for matrix in self._prolongations:
            matrix.destroy()
        self.forget()

    def _own(self, item: Owned) -> Owned:
        """Return a PETSc object, and destroy it at the next `reset`."""
        self._owned.append(item)
        return item

    def _vectors(self, matrix: PETSc.Mat) -> list[PETSc.Vec]:
        return [self._own(vector) for vector in matrix.createVecs()]

    def _petsc_solver(self, matrix: PETSc.Mat, kind: str, prefix: str) -> Inverse:
        solver = self._own(PETSc.PC().create(matrix.comm))
        solver.setOptionsPrefix(prefix)
        solver.setType(kind)
        solver.setOperators(matrix)
        solver.setFromOptions()
        solver.setUp()
        return solver

    def _follows_short_lines(self) -> bool:
        """Whether most rows are differences along one short line, where more fill pays."""
        grouped = self._levels[0].membership.nnz if self._levels else 0
        rows, grouped, entries = reduced(self._comm, [self._rows.shape[0], grouped, self._rows.nnz])
        return bool(2 * grouped > rows and entries < _ONE_LINE * rows)

    def _across_ranks(self, smoother: Inverse) -> Inverse:
        """Follow the block smoother by a solve for the rows that link ranks, which it ignores."""
        if (links := self._links) is None:
            return smoother
        rows = self._own(create_matrix(self._comm, self._rows[links.chosen], self._columns))
        block = self._own(create_matrix(self._comm, links.block(self._rows), links))
        solver = self._petsc_solver(block, "asm", _PRIVATE)
        return SubsetCorrection(smoother, links.chosen, rows, solver, self._vectors(block))

    def _cycle(self, depth: int, matrix: PETSc.Mat, rows: csr_array, prefix: str) -> Inverse:
        """The multigrid cycle for the matrix that has been coarsened `depth` times."""
        serial = self._comm.size == 1
        if 0 < depth == len(self._levels):
            return self._petsc_solver(matrix, "lu" if serial else "redundant", prefix + "coarse_")
        kind = "ilu" if serial else "bjacobi"
        if depth:
            smoother = self._petsc_solver(matrix, kind, _PRIVATE)
        else:
            with preferring(prefix, _MORE_FILL if self._follows_short_lines() else {}):
                smoother = self._petsc_solver(matrix, kind, prefix + "fine_")
            smoother = self._across_ranks(smoother)
        if not self._levels:
            return smoother
        rows = self._levels[depth].project(rows)
        coarse = self._own(create_matrix(self._comm, rows, self._levels[depth]))
        below = self._cycle(depth + 1, coarse, rows, prefix)
        stages = [Correction(self._prolongations[depth], below, self._vectors(coarse)), smoother]
        return Sequential(matrix, stages * (_COARSE_PASSES if depth else 1), self._vectors(matrix))

    def setUp(self, pc: PETSc.PC) -> None:
        """Form and factorize all levels."""
        self.reset(pc)
        retire()  # By now PETSc has let go of the last matrix.
        # Left to the garbage collector, this reference would keep the mesh's communicator alive.
        matrix = self._own(pc.getOperators()[1])
        self._solver = self._cycle(0, matrix, self._rows, pc.getOptionsPrefix() or "")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximate solution of A y = x."""
        self._solver.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of `apply`, for Krylov methods such as BiCG."""
        self._solver.applyTranspose(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe all levels."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII("Multigrid on aggregates of nodes. Its levels, from the finest:\n")
        viewer.pushASCIITab()
        for solver in self._owned:
            if isinstance(solver, PETSc.PC):
                solver.view(viewer)
        viewer.popASCIITab()

    def reset(self, pc: PETSc.PC | None) -> None:
        """Free the factorizations."""
        for item in self._owned:
            item.destroy()
        self._owned = []
