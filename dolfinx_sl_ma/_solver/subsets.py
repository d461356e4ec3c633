"""The rows of a distributed matrix that refer to other ranks' unknowns."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Indices
from .._base.parallel import reduced
from .._mesh.halo import Patch

# Beyond this share of all rows, they cost as much to treat as the iterations that this saves.
_FEW = 0.2


class Links(NamedTuple):
    """Those rows, and the owned unknowns that they belong to.

    Attributes:
        block: Their columns for such unknowns alone. The last two attributes are its `Columns`.
    """

    unknowns: Indices
    rows: csr_array
    block: csr_array
    global_index: Indices
    owned: slice


def find_links(comm: MPI.Comm, rows: csr_array, patch: Patch) -> Links | None:
    """Those among a matrix's rows, unless there are none or many. Collective."""
    first, stop = patch.owned.start, patch.owned.stop
    foreign = np.flatnonzero((rows.indices < first) | (rows.indices >= stop)).astype(np.int32)
    unknowns = np.unique(rows.indptr.searchsorted(foreign, side="right") - 1)
    counts = comm.allgather(len(unknowns))
    if not 0 < sum(counts) < _FEW * reduced(comm, rows.shape[0]):
        return None
    numbers = np.full(rows.shape[0], -1.0)
    numbers[unknowns] = sum(counts[: comm.rank]) + np.arange(len(unknowns))
    on_patch, theirs = patch.gather(numbers), rows[unknowns]
    columns = np.flatnonzero(on_patch >= 0)
    owned = slice(*columns.searchsorted([first, stop]).tolist())
    return Links(unknowns, theirs, theirs[:, columns], on_patch[columns].astype(np.int64), owned)
