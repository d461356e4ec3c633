"""Fetch the entries of a distributed array that other ranks own, and send values back to them."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from .arrays import Indices


class Ghosts:
    """Entries of an array whose ranks own consecutive ranges. All methods are collective.

    A *local* array holds this rank's entries, and then its ghosts. Entries may be rows.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, ghosts: Indices) -> None:
        """`ghosts` are the global numbers of the entries that this rank needs."""
        self._comm, self._num_owned = comm, num_owned
        starts = np.cumsum([0, *comm.allgather(num_owned)])
        self._order = np.argsort(ghosts)
        self._splits = np.searchsorted(ghosts[self._order], starts[1:-1])
        asked = comm.alltoall(np.split(ghosts[self._order], self._splits))
        self._asked = [numbers - starts[comm.rank] for numbers in asked]
        self.global_index: Indices = np.append(starts[comm.rank] + np.arange(num_owned), ghosts)

    @staticmethod
    def of(comm: MPI.Comm, index_map: IndexMap) -> "Ghosts":
        """The ghosts of one of DOLFINx's index maps."""
        return Ghosts(comm, index_map.size_local, np.asarray(index_map.ghosts))

    def extended(self, owned: Any) -> Any:
        """The local array with these owned entries."""
        if self._comm.size == 1:
            return owned.copy()
        local = np.empty((len(self.global_index), *owned.shape[1:]), owned.dtype)
        local[: self._num_owned] = owned
        replies = self._comm.alltoall([owned[numbers] for numbers in self._asked])
        local[self._num_owned + self._order] = np.concatenate(replies)
        return local

    def reduced(self, local: Any, operation: np.ufunc = np.add) -> Any:
        """Combine the entries of all ranks' local arrays, and return the owned ones."""
        owned = local[: self._num_owned].copy()
        if self._comm.size == 1:
            return owned
        parts = self._comm.alltoall(np.split(local[self._num_owned + self._order], self._splits))
        operation.at(owned, np.concatenate(self._asked), np.concatenate(parts))
        return owned

    def combined(self, local: Any, operation: np.ufunc = np.add) -> Any:
        """The same, as a local array."""
        return self.extended(self.reduced(local, operation))


class KnownEntries:
    """A rank's own entries and some of the others', in rising order, as a matrix's columns.

    All methods are collective.
    """

    def __init__(self, comm: MPI.Comm, starts: Indices, foreign: Indices) -> None:
        """Rank r owns the numbers from `starts[r]` on. `foreign` lists the others' in order."""
        first, stop = starts[comm.rank : comm.rank + 2]
        before = int(foreign.searchsorted(first))
        self.global_index = np.insert(foreign, before, np.arange(first, stop))
        self.owned = slice(before, before + int(stop - first))
        requests = comm.alltoall(np.split(foreign, foreign.searchsorted(starts[1:-1])))
        self._comm, self._sent = comm, [numbers - first for numbers in requests]

    @staticmethod
    def of(comm: MPI.Comm, num_owned: int, numbers: Indices) -> "KnownEntries":
        """The owned entries, and those with these global `numbers`, which rise."""
        starts = np.cumsum([0, *comm.allgather(num_owned)])
        is_foreign = (numbers < starts[comm.rank]) | (numbers >= starts[comm.rank + 1])
        return KnownEntries(comm, starts, numbers[is_foreign])

    def gather(self, owned: Any) -> Any:
        """Extend values, or rows of them, at the owned entries to the known ones."""
        parts = self._comm.alltoall([owned[sent] for sent in self._sent])
        parts[self._comm.rank] = owned
        return np.concatenate(parts)
