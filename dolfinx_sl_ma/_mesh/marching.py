"""The straight walk: follow a segment through facets, so that it crosses no slit or hole.

An *arm* is the vector from the segment's start to its end. Points and vectors are triples, whose
last entry is ignored on triangles.
"""

from .._base.arrays import Floats, Indices
from .._base.jit import helper, inlined

Vector = tuple[float, float, float]
# The barycentric coordinates of a point, and their changes along an arm from it.
AlongArm = tuple[tuple[float, ...], tuple[float, ...]]

# Where an arm passes through an edge or a vertex, rounding would choose the next cell. Adding this
# vector, scaled by about the arm's length, takes the arm clear of them.
TILT = (0.7548776662e-6, 0.5698402910e-6, -0.3247179572e-6)
_MAX_STEPS = 100_000


@inlined
def position(points: Floats, node: int) -> Vector:
    """The coordinates of a node, padded with 0 in the plane."""
    return points[node, 0], points[node, 1], points[node, 2] if points.shape[1] == 3 else 0.0


@helper
def minus(a: Vector, b: Vector) -> Vector:
    """The vector from b to a."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def cross(a: Vector, b: Vector) -> Vector:
    """The cross product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def dot(a: Vector, b: Vector) -> float:
    """The inner product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cramer(a: Vector, b: Vector, c: Vector, x: Vector, arm: Vector) -> AlongArm:
    """Compute `coordinates` in the simplex with the corners 0, a, b and c, by Cramer's rule."""
    p, q, r = cross(b, c), cross(c, a), cross(a, b)
    scale = 1 / dot(a, p)
    i, j, k = scale * dot(p, x), scale * dot(q, x), scale * dot(r, x)
    di, dj, dk = scale * dot(p, arm), scale * dot(q, arm), scale * dot(r, arm)
    return (1 - i - j - k, i, j, k), (-di - dj - dk, di, dj, dk)


@inlined
def coordinates(points: Floats, cells: Indices, cell: int, x: Vector, arm: Vector) -> AlongArm:
    """The barycentric coordinates of x in a cell, and their changes from x to x + arm."""
    origin = position(points, cells[cell, 0])
    a = minus(position(points, cells[cell, 1]), origin)
    b = minus(position(points, cells[cell, 2]), origin)
    c = minus(position(points, cells[cell, 3]), origin) if cells.shape[1] == 4 else (0.0, 0.0, 1.0)
    return cramer(a, b, c, minus(x, origin), arm)


@inlined
def first_cell(
    points: Floats, cells: Indices, neighbours: Indices, star: Indices, node: int, arm: Vector
) -> int:
    """Which of the cells `star` around a node an arm from it enters, or -1 if none."""
    x, cell, tried = position(points, node), star[0], 0
    # Turn around the node towards the arm. If that meets the boundary, try all cells.
    for step in range(2 * len(star)):
        rates, worst = coordinates(points, cells, cell, x, arm)[1], -1
        for corner in range(cells.shape[1]):
            if cells[cell, corner] != node and rates[corner] < (rates[worst] if worst >= 0 else 0):
                worst = corner
        if worst < 0:
            return cell
        if tried == len(star):
            break
        cell = neighbours[cell, worst]
        if tried or cell < 0 or step >= len(star) - 1:
            cell, tried = star[tried], tried + 1
    return -1


@inlined
def march(
    points: Floats, cells: Indices, neighbours: Indices, cell: int, x: Vector, arm: Vector
) -> tuple[int, float]:
    """Walk from x in `cell`. Return the last cell, and the arm's fraction before the boundary."""
    fraction = 0.0
    for _ in range(_MAX_STEPS):
        start, rates = coordinates(points, cells, cell, x, arm)
        fraction, exit_facet = 1.0, -1
        for corner in range(cells.shape[1]):
            if rates[corner] < 0 and start[corner] < -fraction * rates[corner]:
                fraction, exit_facet = -start[corner] / rates[corner], corner
        if exit_facet < 0 or neighbours[cell, exit_facet] < 0:
            break
        cell = neighbours[cell, exit_facet]
    return cell, fraction
