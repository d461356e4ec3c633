"""The smoother on several ranks. ILU ignores the rows that link ranks, so those get a solve."""

from dataclasses import dataclass

from petsc4py import PETSc

from .._base.arrays import Indices


@dataclass
class SubsetCorrection:
    """The context of a "python" preconditioner for a matrix A. All collective.

    It applies `first`, and then corrects a few `unknowns` with `second`. `rows` are their rows of
    A, and `work` is two scratch vectors of their number.
    """

    first: PETSc.PC
    unknowns: Indices
    rows: PETSc.Mat
    second: PETSc.PC
    work: list[PETSc.Vec]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻¹x."""
        residual, change = self.work
        self.first.apply(x, y)
        self.rows.mult(y, residual)
        residual.array[:] = x.array_r[self.unknowns] - residual.array_r
        self.second.apply(residual, change)
        y.array[self.unknowns] += change.array_r

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of `apply`."""
        part, change = self.work
        residual = x.duplicate()
        part.array[:] = x.array_r[self.unknowns]
        self.second.applyTranspose(part, change)
        self.rows.multTranspose(change, residual)
        residual.aypx(-1, x)
        self.first.applyTranspose(residual, y)
        y.array[self.unknowns] += change.array_r
        residual.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe both parts."""
        self.first.view(viewer)
        self.second.view(viewer)
