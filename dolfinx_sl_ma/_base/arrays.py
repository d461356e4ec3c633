"""Type aliases for arrays, and the layouts in which compiled kernels take matrices."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(np.float64).eps)


def format_point(point: Iterable[float]) -> str:
    """A point as messages show it."""
    return f"({', '.join(f'{c:.10g}' for c in point)})"


def distinct(numbers: Indices) -> Indices:
    """The sorted integers that occur. `np.unique` hashes them, which is up to 50 times slower."""
    ordered = np.sort(numbers, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def symmetric(upper: Floats) -> Floats:
    """Build symmetric 3×3 matrices from their upper triangles, given along the last axis."""
    return upper[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]


class Rows(NamedTuple):
    """A CSR matrix as plain arrays. Row i has the entries `offsets[i]:offsets[i + 1]`."""

    offsets: Indices
    columns: Indices
    values: Floats

    @staticmethod
    def empty(num_rows: int, room: int) -> "Rows":
        """Allocate a matrix of up to `room` entries. Those never written take up no memory."""
        return Rows(np.empty(num_rows + 1, np.int32), np.empty(room, np.int32), np.empty(room))

    @staticmethod
    def of(matrix: csr_array) -> "Rows":
        """The arrays of a SciPy matrix, with 32-bit indices."""
        offsets, columns = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
        return Rows(offsets, columns, matrix.data)

    def matrix(self, num_columns: int) -> csr_array:
        """Wrap the arrays in a SciPy matrix, without copying them."""
        # The constructor would copy arrays that are mostly unused.
        matrix, size = csr_array((len(self.offsets) - 1, num_columns)), self.offsets[-1]
        matrix.indptr = self.offsets
        matrix.indices, matrix.data = self.columns[:size], self.values[:size]
        return matrix
