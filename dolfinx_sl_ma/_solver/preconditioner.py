"""The default preconditioner: a coarse correction, followed by ILU(0) on each rank's block.

ILU damps the errors that vary within a stencil's width. The smoother ones would take a number of
iterations proportional to (domain size / width), so they are solved for on groups of nodes.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Rows
from .._base.jit import kernel
from .._base.parallel import reduced
from .._mesh.halo import Patch
from .matrix import create_matrix, fill_matrix
from .system import Groups, System

# Every rank factorizes the whole coarse matrix, so its size is bounded.
_MAX_GROUPS = 12_000
_MIN_GROUPS = 30
_MIN_GROUP_SIZE = 30
# The most nodes for which LU is the last resort, by dimension. It then needs some 10 GB.
_MAX_FACTORIZED = {2: 1_000_000, 3: 50_000}


def stronger_settings(num_nodes: int, dimension: int) -> list[dict[str, Any]]:
    """Options for ever dearer fine levels: ILU(1), and then LU if this PETSc has a parallel one."""
    more_fill = {"fine_pc_factor_levels": 1, "fine_sub_pc_factor_levels": 1}
    packages = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    direct = [{"fine_pc_type": "lu", "fine_pc_factor_mat_solver_type": name} for name in packages]
    return (
        [more_fill, direct[0]]
        if direct and num_nodes <= _MAX_FACTORIZED[dimension]
        else [more_fill]
    )


@kernel
def _sum_blocks(
    matrix: Rows,
    members: Indices,
    starts: Indices,
    group_of_column: Indices,
    num_groups: int,
) -> tuple[Indices, Indices, Floats]:
    """Sum a matrix over groups of rows and groups of columns.

    Row group r holds the rows `members[starts[r]:starts[r + 1]]`. Columns of group -1 are dropped.
    """
    offsets, columns, values = matrix
    sum_offsets = np.zeros(len(starts), np.int32)
    sum_columns, sums = np.empty(len(columns), np.int32), np.empty(len(columns))
    slot = np.full(num_groups, -1)
    end = 0
    for r in range(len(starts) - 1):
        for i in members[starts[r] : starts[r + 1]]:
            for entry in range(offsets[i], offsets[i + 1]):
                group = group_of_column[np.uint32(columns[np.uint32(entry)])]
                if group < 0:
                    continue
                if slot[group] < sum_offsets[r]:
                    slot[group], sum_columns[end], sums[end] = end, group, 0.0
                    end += 1
                sums[np.uint64(slot[group])] += values[np.uint32(entry)]
        sum_offsets[r + 1] = end
    return sum_offsets, sum_columns[:end], sums[:end]


class CoarseSpace:
    """Functions that are constant on compact groups of nodes. Construction is collective."""

    def __init__(self, comm: MPI.Comm, patch: Patch, members: Indices, shares: Floats) -> None:
        """Cut `members`, which are in spatial order, into runs whose `shares` add up to about 1."""
        num_owned = patch.owned.stop - patch.owned.start
        groups, starts, local = np.unique(
            np.cumsum(shares).astype(np.int64), return_index=True, return_inverse=True
        )
        self._members, self._starts = members, np.append(starts, len(members))
        counts = comm.allgather(len(groups))
        self._size = sum(counts)
        group = np.full(num_owned, -1)
        group[members] = sum(counts[: comm.rank]) + local
        self._group_on_patch = patch.gather(group.astype(float)).astype(np.int32)
        self.matrix = create_matrix(comm, len(groups), len(groups))
        self.prolongation = create_matrix(comm, num_owned, len(groups))
        entries = (np.ones(len(members)), (members, group[members]))
        fill_matrix(self.prolongation, csr_array(entries, shape=(num_owned, self._size)))

    def project(self, rows: csr_array) -> None:
        """Set `matrix` to the Galerkin projection, an M-matrix if `rows` is one. Collective."""
        pattern = (
            rows.indptr.astype(np.int32, copy=False),
            rows.indices.astype(np.int32, copy=False),
        )
        offsets, columns, values = _sum_blocks(
            Rows(*pattern, rows.data),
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


def _num_groups(comm: MPI.Comm, groups: Groups) -> float:
    return reduced(comm, np.minimum(groups.shares, 1 / _MIN_GROUP_SIZE).sum())


def has_coarse_level(comm: MPI.Comm, groups: Groups) -> bool:
    """Whether there are enough groups to pay for one. Collective."""
    return _num_groups(comm, groups) >= _MIN_GROUPS


def _coarse_space(comm: MPI.Comm, patch: Patch, groups: Groups) -> CoarseSpace | None:
    """Group the nodes into pieces as large as their stencils, if it pays. Collective."""
    if not has_coarse_level(comm, groups):
        return None
    shares = np.minimum(groups.shares, 1 / _MIN_GROUP_SIZE)
    thinning = min(1, _MAX_GROUPS / _num_groups(comm, groups))
    return CoarseSpace(comm, patch, groups.members, thinning * shares)


class TwoLevel:
    """The context of a PETSc preconditioner of type "python". All collective."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Drop the PETSc objects, and leave them to the garbage collector. Not collective."""
        self.__dict__.clear()
        self.coarse: CoarseSpace | None = None
        self._groups: Groups | None = None
        self._patch: Patch | None = None
        self._owned: list[PETSc.Object] = []

    def attach(self, ksp: PETSc.KSP) -> None:
        """Make this the preconditioner of a Krylov solver."""
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.getPC().setPythonContext(self)

    def prepare(self, comm: MPI.Comm, system: System, rows: csr_array) -> None:
        """Form the coarse matrix for these rows of a Jacobian of the system."""
        if system.groups is not self._groups or system.patch is not self._patch:
            self.free()
            self._groups, self._patch = system.groups, system.patch
            self.coarse = _coarse_space(comm, system.patch, system.groups)
        if self.coarse is not None:
            self.coarse.project(rows)

    def free(self) -> None:
        """Free the PETSc objects."""
        self.reset(None)
        if self.coarse is not None:
            self.coarse.destroy()
        self.forget()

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

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe both levels."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII("A coarse correction, if the mesh is large, and then the fine level:\n")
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
