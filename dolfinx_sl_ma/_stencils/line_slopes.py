"""The slopes along the arms of the base lines, and how they combine to a gradient."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats
from .moments import NUM_BASE, LineArrays


def _by_arm(array: Any) -> Any:
    """The base lines' entries by row, side, line and corner."""
    return array[:NUM_BASE].reshape(NUM_BASE, -1, 2, 3).transpose(1, 2, 0, 3)


class LineSlopes:
    """For a gradient that is exact for quadratics.

    The central difference along a line misses the derivative by a known moment times D²u. The least
    combination of the lines is taken in which those moments cancel.

    Attributes:
        matrix: From values on the patch to the outward slopes, in the order of `lengths`.
        lengths: Those of each row's arms: ahead along all lines, and then behind.
        combination: For each row, the matrix from its lines' central differences to the gradient.
    """

    def __init__(self, points: Floats, lines: LineArrays, to_local: Floats) -> None:
        vertices, weights = _by_arm(lines.vertices), _by_arm(lines.weights)
        centres = lines.centres[:, None, None, None]
        shares, offsets = (
            weights / weights.sum(axis=3, keepdims=True),
            points[vertices] - points[centres],
        )
        lengths = np.linalg.norm(np.einsum("rslc,rslci->rsli", shares, offsets), axis=3)
        self.lengths: Floats = lengths.reshape(-1, 2 * NUM_BASE)

        per_length = shares / lengths[..., None]
        values = np.concatenate([per_length, -per_length.sum(axis=3, keepdims=True)], axis=3)
        columns = np.concatenate([vertices, np.broadcast_to(centres, (*lengths.shape, 1))], axis=3)
        entries = values.ravel(), columns.ravel(), 4 * np.arange(lengths.size + 1)
        self.matrix = csr_array(entries, (lengths.size, len(points)))

        # What each line's central difference makes of the monomials, in local coordinates.
        p, q = np.einsum("rij,rslcj->irslc", to_local, offsets)
        sides = lengths[:, ::-1] / lengths.sum(axis=1, keepdims=True) * [[1], [-1]]
        central = per_length * sides[..., None]
        seen = np.stack([(central * m).sum(axis=(1, 3)) for m in (p, q, p * p, p * q, q * q)], 1)
        size = np.linalg.norm(seen[:, :2], axis=1, keepdims=True)
        seen /= size
        # On regular meshes the moments vanish. The ridge then keeps the system regular.
        gram = seen @ seen.transpose(0, 2, 1) + np.diag([0, 0, 1e-6, 1e-6, 1e-6])
        self.combination: Floats = to_local @ np.linalg.solve(gram, seen)[:, :2] / size
