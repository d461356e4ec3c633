"""The default preconditioner: a coarse correction, followed by ILU(0) on each rank's block.

ILU damps the errors that vary within a stencil's width. The smoother ones would take a number of
iterations proportional to (domain size / width), so they are solved for on groups of nodes.
"""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices
from .._base.parallel import reduced
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._stencils import sparse
from .matrix import create_matrix, fill_matrix

# Every rank factorizes the whole coarse matrix, so its size is bounded.
_MAX_GROUPS = 12_000
_MIN_GROUPS = 30
_MIN_GROUP_SIZE = 30


class CoarseSpace:
    """Functions that are constant on compact groups of nodes. Construction is collective."""

    def __init__(self, nodes: Nodes, patch: Patch, members: Indices, shares: Floats) -> None:
        """Cut `members`, which are in spatial order, into runs whose `shares` add up to about 1."""
        groups, starts, local = np.unique(
            np.cumsum(shares).astype(np.int64), return_index=True, return_inverse=True
        )
        self._members, self._starts = members, np.append(starts, len(members))
        counts = nodes.comm.allgather(len(groups))
        self._size = sum(counts)
        group = np.full(nodes.num_owned, -1)
        group[members] = sum(counts[: nodes.comm.rank]) + local
        self._group_on_patch = patch.gather(group.astype(float)).astype(np.int32)
        self.matrix = create_matrix(nodes.comm, len(groups), len(groups))
        self.prolongation = create_matrix(nodes.comm, nodes.num_owned, len(groups))
        entries = (np.ones(len(members)), (members, group[members]))
        fill_matrix(self.prolongation, csr_array(entries, shape=(nodes.num_owned, self._size)))

    def project(self, rows: csr_array) -> None:
        """Set `matrix` to the Galerkin projection, an M-matrix if `rows` is one. Collective."""
        offsets, columns, values = sparse.sum_blocks(
            rows.indptr.astype(np.int32, copy=False),
            rows.indices.astype(np.int32, copy=False),
            rows.data,
            self._members,
            self._starts,
            self._group_on_patch,
            self._size,
        )
        coarse = csr_array((values, columns, offsets), shape=(len(offsets) - 1, self._size))
        coarse.sort_indices()
        fill_matrix(self.matrix, coarse)

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.matrix.destroy()
        self.prolongation.destroy()


def coarse_space(
    nodes: Nodes, patch: Patch, members: Indices, widths: Floats
) -> CoarseSpace | None:
    """Group nodes in spatial order into pieces as large as their widths, if it pays. Collective."""
    shares = np.minimum(nodes.area[members] / widths**2, 1 / _MIN_GROUP_SIZE)
    total = reduced(nodes.comm, shares.sum())
    if total < _MIN_GROUPS:
        return None
    return CoarseSpace(nodes, patch, members, shares * min(1, _MAX_GROUPS / total))


class TwoLevel:
    """The context of a PETSc preconditioner of type "python". PETSc calls its methods."""

    def __init__(self) -> None:
        self.coarse: CoarseSpace | None = None
        self._owned: list[PETSc.Object] = []

    def _solver(self, matrix: PETSc.Mat, kind: str, prefix: str) -> PETSc.PC:
        solver = PETSc.PC().create(matrix.comm)
        self._owned.append(solver)
        solver.setOptionsPrefix(prefix)
        solver.setType(kind)
        solver.setOperators(matrix)
        solver.setFromOptions()
        solver.setUp()
        return solver

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorize both levels."""
        self.reset(pc)
        self._matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix() or ""
        # Left to the garbage collector, this reference would keep the mesh's communicator alive.
        self._owned.append(self._matrix)
        serial = pc.comm.size == 1
        self._fine = self._solver(self._matrix, "ilu" if serial else "bjacobi", prefix + "fine_")
        if self.coarse is not None:
            kind = "lu" if serial else "redundant"
            self._coarse = self._solver(self.coarse.matrix, kind, prefix + "coarse_")
            self._work = (*self._matrix.createVecs(), *self.coarse.matrix.createVecs())
            self._owned += self._work

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximate solution of A y = x."""
        if self.coarse is None:
            self._fine.apply(x, y)
            return
        smooth, remainder, coarse_x, coarse_y = self._work
        self.coarse.prolongation.multTranspose(x, coarse_x)
        self._coarse.apply(coarse_x, coarse_y)
        self.coarse.prolongation.mult(coarse_y, smooth)
        self._matrix.mult(smooth, remainder)
        remainder.aypx(-1, x)
        self._fine.apply(remainder, y)
        y.axpy(1, smooth)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of `apply`, for Krylov methods such as BiCG."""
        self._fine.applyTranspose(x, y)
        if self.coarse is not None:
            _, remainder, coarse_x, coarse_y = self._work
            self._matrix.multTranspose(y, remainder)
            remainder.aypx(-1, x)
            self.coarse.prolongation.multTranspose(remainder, coarse_x)
            self._coarse.applyTranspose(coarse_x, coarse_y)
            self.coarse.prolongation.multAdd(coarse_y, y, y)

    def reset(self, pc: PETSc.PC) -> None:
        """Free the factorizations."""
        for item in self._owned:
            item.destroy()
        self._owned = []
