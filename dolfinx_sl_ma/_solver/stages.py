"""Approximate solvers that are made of others. `work` is always a pair of spare vectors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from .._base.arrays import Indices

Product = Callable[[PETSc.Vec, PETSc.Vec], None]


class Solver(Protocol):
    """An approximate inverse of a matrix A, such as a `PETSc.PC`. All collective."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻¹x."""

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of that."""


class Correction(NamedTuple):
    """A `Solver` that goes through one of the level below."""

    prolongation: PETSc.Mat
    below: Solver
    work: Sequence[PETSc.Vec]

    def _through(self, solve: Product, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.prolongation.multTranspose(x, self.work[0])
        solve(*self.work)
        self.prolongation.mult(self.work[1], y)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻¹x."""
        self._through(self.below.apply, x, y)

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of that."""
        self._through(self.below.applyTranspose, x, y)


class InTurn(NamedTuple):
    """A `Solver` whose stages each work on what those before have left."""

    matrix: PETSc.Mat
    stages: Sequence[Solver]
    work: Sequence[PETSc.Vec]

    def _run(
        self, multiply: Product, stages: Sequence[Product], x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        remainder, change = self.work
        stages[0](x, y)
        for solve in stages[1:]:
            multiply(y, remainder)
            remainder.aypx(-1, x)
            solve(remainder, change)
            y.axpy(1, change)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻¹x."""
        self._run(self.matrix.mult, [stage.apply for stage in self.stages], x, y)

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of that."""
        backwards = [stage.applyTranspose for stage in reversed(self.stages)]
        self._run(self.matrix.multTranspose, backwards, x, y)


class Mended(NamedTuple):
    """A `Solver` that follows another by one for a few unknowns, whose `rows` of A it has."""

    first: Solver
    unknowns: Indices
    rows: PETSc.Mat
    second: Solver
    work: Sequence[PETSc.Vec]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻¹x."""
        remainder, change = self.work
        self.first.apply(x, y)
        self.rows.mult(y, remainder)
        remainder.array[:] = x.array_r[self.unknowns] - remainder.array_r
        self.second.apply(remainder, change)
        y.array[self.unknowns] += change.array_r

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of that."""
        (part, change), remainder = self.work, x.duplicate()
        part.array[:] = x.array_r[self.unknowns]
        self.second.applyTranspose(part, change)
        self.rows.multTranspose(change, remainder)
        remainder.aypx(-1, x)
        self.first.applyTranspose(remainder, y)
        y.array[self.unknowns] += change.array_r
        remainder.destroy()
