"""Cut convex polygons along the planes between pixels.

A polygon is an array with a row for each vertex, in units of pixels along the axes that are cut.
"""

from .._base.arrays import Floats
from .._base.jit import helper, inlined

# A polygon is not split where it reaches less than this far into a pixel. If it lay in the plane
# between two, rounding would put its vertices on either side at random.
_FLAT = 1e-8


@inlined
def pixel_at(coordinate: float, count: int) -> int:
    """The index of the pixel with this coordinate, among `count`. Rounding may put it outside."""
    return max(min(int(coordinate), count - 1), 0)


@inlined
def pixel_range(polygon: Floats, size: int, axis: int, count: int) -> tuple[int, int]:
    """The first and the last of `count` pixels along an axis that a polygon of this size meets."""
    if size == 0:
        return 0, -1
    low = high = polygon[0, axis]
    for k in range(1, size):
        low, high = min(low, polygon[k, axis]), max(high, polygon[k, axis])
    first = pixel_at(low + _FLAT, count)
    return first, max(first, pixel_at(high - _FLAT, count))


@helper
def split(polygon: Floats, size: int, axis: int, level: float, below: Floats) -> tuple[int, int]:
    """Move the part of a polygon below a level to `below`. Return the new sizes of both.

    The polygon's array needs room for the rest behind its vertices.
    """
    under, end = 0, size
    for k in range(size):
        after = k + 1 if k + 1 < size else 0
        here, there = polygon[k, axis] - level, polygon[after, axis] - level
        if here < 0:
            for a in range(polygon.shape[1]):
                below[under, a] = polygon[k, a]
            under += 1
        else:
            for a in range(polygon.shape[1]):
                polygon[end, a] = polygon[k, a]
            end += 1
        if (here < 0) != (there < 0):
            t = here / (here - there)
            for a in range(polygon.shape[1]):
                below[under, a] = polygon[end, a] = (1 - t) * polygon[k, a] + t * polygon[after, a]
            under, end = under + 1, end + 1
    for k in range(end - size):
        for a in range(polygon.shape[1]):
            polygon[k, a] = polygon[size + k, a]
    return end - size, under
