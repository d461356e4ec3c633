"""The density that a P1 map in the plane makes of the source, on pixels and without sampling."""

import numpy as np

from .._base.arrays import Floats
from .._base.jit import kernel
from .._base.parallel import reduced
from .._data.picture import Picture
from .._data.quadrature import Simplices
from .._mesh.nodes import Nodes
from .._mesh.polygons import pixel_range, split

# The image of a triangle may have no area, so a piece's part of the mass is measured before the
# map. Its vertices carry two barycentric coordinates after the two of their image.
_REFERENCE = np.array([(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)])
_ROOM = 32


@kernel
def _deposit(images: Floats, masses: Floats, pixels: Floats) -> None:
    """Spread each mass evenly over a triangle. Mass beyond the pixels goes to the nearest."""
    polygons = np.empty((3, _ROOM, 4))
    rest, strip, piece = polygons[0], polygons[1], polygons[2]
    for t in range(len(masses)):
        size = 3
        for k in range(size):
            for axis in range(2):
                rest[k, axis], rest[k, 2 + axis] = images[t, k, axis], _REFERENCE[k, axis]
        first_i, last_i = pixel_range(rest, size, 0, pixels.shape[0])
        for i in range(first_i, last_i + 1):
            size, in_strip = split(rest, size, 0, i + 1.0 if i < last_i else np.inf, strip)
            first_j, last_j = pixel_range(strip, in_strip, 1, pixels.shape[1])
            for j in range(first_j, last_j + 1):
                level = j + 1.0 if j < last_j else np.inf
                in_strip, in_piece = split(strip, in_strip, 1, level, piece)
                for k in range(in_piece):
                    after = (k + 1) % in_piece
                    cross = piece[k, 2] * piece[after, 3] - piece[k, 3] * piece[after, 2]
                    pixels[i, j] += masses[t] * cross


def pushforward(
    nodes: Nodes, source: Simplices, gradient: Floats, box: Floats, shape: tuple[int, int]
) -> Picture:
    """The density of mass 1 in a box, with `shape` rows and columns. Collective.

    `gradient` is the map at the owned nodes.
    """
    pixels = np.zeros(shape[::-1])
    pitch = (box[1] - box[0]) / pixels.shape
    images = (
        source.corners @ ((nodes.with_ghosts(gradient) - box[0]) / pitch)[nodes.cells[source.cells]]
    )
    _deposit(images, source.masses, pixels)
    return Picture(np.maximum(reduced(nodes.comm, pixels), 0).T[::-1] / pitch.prod(), box)
