"""The coarse levels of unsmoothed aggregation multigrid.

An aggregate is a compact set of one rank's unknowns. It is a single unknown of the next level.
"""

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Rows, distinct
from .._base.jit import kernel
from .._base.parallel import reduced
from .system import Aggregates, Unknowns

_MIN_AGGREGATES = 30
_MIN_AGGREGATE_SIZE = 16
# So many aggregates make one of the next level, until there are few enough to factorize.
_MERGED = 12
_MAX_COARSEST = 1000


@kernel
def _sum_blocks(
    matrix: Rows, members: Indices, starts: Indices, aggregate_of_column: Indices, sums: Rows
) -> None:
    """Fill `sums` with a matrix summed over aggregates of rows, and of columns (-1 drops one).

    Aggregate r has the rows `members[starts[r]:starts[r + 1]]`.
    """
    offsets, columns, values = matrix
    place = np.full(len(aggregate_of_column), -1, np.int32)
    end = sums.offsets[0] = 0
    for r in range(len(starts) - 1):
        start = end
        for member in range(starts[r], starts[r + 1]):
            i = members[member]
            for entry in range(np.uint32(offsets[i]), np.uint32(offsets[i + 1])):
                aggregate = aggregate_of_column[np.uint32(columns[entry])]
                if aggregate < 0:
                    continue
                if place[aggregate] < start:
                    place[aggregate], sums.columns[end], sums.values[end] = end, aggregate, 0.0
                    end += 1
                sums.values[np.uint32(place[aggregate])] += values[entry]
        sums.offsets[r + 1] = end


class Level:
    """The aggregates of the next finer level's unknowns. It serves as a matrix's `Columns`.

    Attributes:
        ranges: The global number of each rank's first aggregate, and then the number of all.
        membership: The prolongation: each owned fine unknown has a 1 in its aggregate's column.
    """

    def __init__(
        self, rank: int, ranges: Indices, members: Indices, aggregate: Indices, owned_fine: slice
    ) -> None:
        """`aggregate` holds the global number of each fine column's aggregate, or -1 for none.

        The `members` are the owned fine unknowns that have one, sorted by aggregate.
        """
        self.ranges, self._members = ranges, members
        self.global_index = distinct(aggregate[aggregate >= 0])
        local = np.where(aggregate < 0, -1, self.global_index.searchsorted(aggregate))
        self._aggregate = local.astype(np.int32)
        self.owned = slice(*self.global_index.searchsorted(ranges[rank : rank + 2]).tolist())
        own = self._aggregate[owned_fine]
        self._starts = own[members].searchsorted(np.arange(self.owned.start, self.owned.stop + 1))
        entries = np.ones(len(members)), own[own >= 0], np.append(0, np.cumsum(own >= 0))
        self.membership = csr_array(entries, (len(own), len(self.global_index)))

    def project(self, rows: csr_array) -> csr_array:
        """The Galerkin projection PᵀAP of a fine matrix A. It is an M-matrix if A is one."""
        sums = Rows.empty(len(self._starts) - 1, rows.nnz)
        _sum_blocks(Rows.of(rows), self._members, self._starts, self._aggregate, sums)
        return sums.matrix(len(self.global_index)).sorted_indices()

    def coarser(self, rank: int) -> "Level":
        """The next level, of runs of aggregates. They are in spatial order, so runs are compact."""
        ranges = np.append(0, np.cumsum(-(-np.diff(self.ranges) // _MERGED)))
        owner = self.ranges.searchsorted(self.global_index, side="right") - 1
        aggregate = ranges[owner] + (self.global_index - self.ranges[owner]) // _MERGED
        return Level(rank, ranges, np.arange(len(self._starts) - 1), aggregate, self.owned)


def _fractions(aggregates: Aggregates) -> Floats:
    """The fraction of an aggregate that each member fills."""
    return np.minimum(aggregates.fractions, 1 / _MIN_AGGREGATE_SIZE)


def has_coarse_level(comm: MPI.Comm, aggregates: Aggregates) -> bool:
    """Whether there are enough aggregates for a coarse level to pay off. Collective."""
    return bool(reduced(comm, _fractions(aggregates).sum()) >= _MIN_AGGREGATES)


def coarse_levels(comm: MPI.Comm, unknowns: Unknowns, aggregates: Aggregates) -> list[Level]:
    """The levels, if any pay off: from aggregates a stencil wide to the coarsest. Collective."""
    if not has_coarse_level(comm, aggregates):
        return []
    # Cut the members into runs whose fractions add up to about 1.
    filled = np.cumsum(_fractions(aggregates)).astype(np.int64)
    ranges = np.append(0, np.cumsum(comm.allgather(filled.max(initial=-1) + 1)))
    aggregate = np.full(unknowns.owned.stop - unknowns.owned.start, -1.0)
    aggregate[aggregates.members] = ranges[comm.rank] + filled
    of_columns = unknowns.gather(aggregate).astype(np.int64)
    levels = [Level(comm.rank, ranges, aggregates.members, of_columns, unknowns.owned)]
    while levels[-1].ranges[-1] > max(_MAX_COARSEST, comm.size):
        levels.append(levels[-1].coarser(comm.rank))
    return levels
