"""Names for the array types."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(np.float64).eps)


class Rows(NamedTuple):
    """A sparse matrix as kernels take it: row i has the entries `offsets[i]:offsets[i + 1]`."""

    offsets: Indices
    columns: Indices
    values: Floats
