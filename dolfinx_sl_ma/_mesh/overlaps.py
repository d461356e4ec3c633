"""The exact overlaps of triangles with pixels."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Rows
from .._base.jit import kernel
from .polygons import pixel_range, split

# A triangle may have no area, so a piece's fraction of it is measured on the reference triangle.
# Its vertices carry those two coordinates after their own.
_REFERENCE = np.array([(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)])
_MAX_VERTICES = 32


@kernel
def _cut(triangles: Floats, num_x: int, num_y: int, pieces: Rows) -> None:
    """Fill in the pieces for which there is room, and count all in the offsets."""
    polygons = np.empty((3, _MAX_VERTICES, 4))
    rest, strip, piece = polygons[0], polygons[1], polygons[2]
    entry = pieces.offsets[0] = 0
    for t in range(len(triangles)):
        size = 3
        for k in range(size):
            for axis in range(2):
                rest[k, axis], rest[k, 2 + axis] = triangles[t, k, axis], _REFERENCE[k, axis]
        first_i, last_i = pixel_range(rest, size, 0, num_x)
        for i in range(first_i, last_i + 1):
            size, in_strip = split(rest, size, 0, i + 1.0 if i < last_i else np.inf, strip)
            first_j, last_j = pixel_range(strip, in_strip, 1, num_y)
            for j in range(first_j, last_j + 1):
                level, fraction = j + 1.0 if j < last_j else np.inf, 0.0
                in_strip, in_piece = split(strip, in_strip, 1, level, piece)
                for k in range(in_piece):
                    after = (k + 1) % in_piece
                    fraction += piece[k, 2] * piece[after, 3] - piece[k, 3] * piece[after, 2]
                if entry < len(pieces.columns):
                    pieces.columns[entry], pieces.values[entry] = i * num_y + j, max(fraction, 0.0)
                entry += 1
        pieces.offsets[t + 1] = entry


def overlaps(triangles: Floats, shape: tuple[int, ...]) -> csr_array:
    """The fraction of each triangle that lies in each pixel. What lies beyond goes to the nearest.

    The corners are in units of pixels, and the columns are an array of this shape, flattened.
    """
    room = 8 * len(triangles)
    while True:
        pieces = Rows.empty(len(triangles), room)
        _cut(np.ascontiguousarray(triangles), int(shape[0]), int(shape[1]), pieces)
        if pieces.offsets[-1] <= room:
            return pieces.matrix(shape[0] * shape[1])
        room = int(pieces.offsets[-1])
