"""The parts of a multigrid cycle: `Inverse`s made of others. `work` is two scratch vectors.

PETSc's PCMG is no substitute: after an error in a smoother it frees the caller's vector.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from .._base.arrays import Indices

# Sets its second vector to a linear map of the first.
_Map = Callable[[PETSc.Vec, PETSc.Vec], None]


class Inverse(Protocol):
    """An approximate inverse of a matrix A, such as a `PETSc.PC`. All collective."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻¹x."""

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻ᵀx, by the exact transpose of `apply`."""


class Correction(NamedTuple):
    """The coarse-grid correction: restrict, apply the `coarse` solver, and prolong."""

    prolongation: PETSc.Mat
    coarse: Inverse
    work: Sequence[PETSc.Vec]

    def _run(self, solve: _Map, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.prolongation.multTranspose(x, self.work[0])
        solve(*self.work)
        self.prolongation.mult(self.work[1], y)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run(self.coarse.apply, x, y)

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run(self.coarse.applyTranspose, x, y)


class Sequential(NamedTuple):
    """A multiplicative composition: each stage works on the residual that the last one leaves."""

    matrix: PETSc.Mat
    stages: Sequence[Inverse]
    work: Sequence[PETSc.Vec]

    def _run(self, multiply: _Map, stages: Sequence[_Map], x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual, change = self.work
        stages[0](x, y)
        for solve in stages[1:]:
            multiply(y, residual)
            residual.aypx(-1, x)
            solve(residual, change)
            y.axpy(1, change)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run(self.matrix.mult, [stage.apply for stage in self.stages], x, y)

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        backwards = [stage.applyTranspose for stage in reversed(self.stages)]
        self._run(self.matrix.multTranspose, backwards, x, y)


class SubsetCorrection(NamedTuple):
    """Apply `first`, then correct a few `unknowns` with `second`. `rows` are their rows of A."""

    first: Inverse
    unknowns: Indices
    rows: PETSc.Mat
    second: Inverse
    work: Sequence[PETSc.Vec]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual, change = self.work
        self.first.apply(x, y)
        self.rows.mult(y, residual)
        residual.array[:] = x.array_r[self.unknowns] - residual.array_r
        self.second.apply(residual, change)
        y.array[self.unknowns] += change.array_r

    def applyTranspose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        part, change = self.work
        residual = x.duplicate()
        part.array[:] = x.array_r[self.unknowns]
        self.second.applyTranspose(part, change)
        self.rows.multTranspose(change, residual)
        residual.aypx(-1, x)
        self.first.applyTranspose(residual, y)
        y.array[self.unknowns] += change.array_r
        residual.destroy()
