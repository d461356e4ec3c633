"""PETSc matrices whose sparsity pattern changes with every Newton step."""

from mpi4py import MPI

from petsc4py import PETSc
from scipy.sparse import csr_array

from .._base.arrays import Indices


def create_matrix(comm: MPI.Comm, num_rows: int, num_columns: int) -> PETSc.Mat:
    """An empty matrix of which this rank owns so many rows and columns. Collective."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((num_rows, None), (num_columns, None)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    return matrix


def fill_matrix(matrix: PETSc.Mat, rows: csr_array, global_column: Indices | None = None) -> None:
    """Replace the matrix's pattern and values by this rank's rows. Collective."""
    columns = rows.indices
    if global_column is not None and matrix.comm.size > 1:
        columns = global_column.astype(PETSc.IntType)[columns]
    offsets, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, columns))
    matrix.setPreallocationCSR((offsets, columns, rows.data))
