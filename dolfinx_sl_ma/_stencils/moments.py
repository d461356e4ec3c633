"""The weights of a line, and the second moment that makes its difference exact for quadratics.

Each vertex xⱼ of the two end cells weighs (its barycentric coordinate)/(that arm's length). With
dⱼ = xⱼ − x, Σ wⱼdⱼ = 0. So for every quadratic u, δ = Σ wⱼ(uⱼ − u(x)) equals M : D²u, where
M = ½ Σ wⱼdⱼdⱼᵀ. The weights are scaled so that those of the other nodes add up to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Rows
from .._base.jit import inlined, kernel
from .._mesh.interpolation import barycentric
from .._mesh.topology import Triangles

# A row's slots: the base lines, up to three lines that are kept, and a window of five long ones.
NUM_BASE, FIRST_IN_WINDOW, NUM_SLOTS = 8, 11, 16
WINDOW_CENTRE = FIRST_IN_WINDOW + 2
BASE_SLOTS = (1 << NUM_BASE) - 1
WINDOW_SLOTS = (1 << NUM_SLOTS) - (1 << FIRST_IN_WINDOW)
# An M of rank one gets this share of its trace as a second eigenvalue, so √det has a derivative.
_LEAST_EIGENVALUE = 1e-12
# A weight below this is the rounding error of an arm that ends on an edge or a node.
_NEGLIGIBLE = 1e-11


class LineArrays(NamedTuple):
    """The lines of all rows, indexed by slot and row.

    Attributes:
        centres: Each row's node in the patch.
        used: For each row, a bit for each slot that holds a line.
        vertices: The three vertices of each arm's end cell.
        weights: Theirs.
        moments: (a, b, c) for M = [[a + b, c], [c, a − b]], in the row's local coordinates.
    """

    centres: Indices
    used: Indices
    vertices: Indices
    weights: Floats
    moments: Floats


class Traced(NamedTuple):
    """New lines for some rows, which go into the slots from `first_slot` on.

    Of n lines, line j has the arms j and n + j. They are vectors, and end in the `cells`.
    """

    rows: Indices
    first_slot: int
    arms: Floats
    cells: Indices


@kernel
def weigh_lines(mesh: Triangles, to_local: Floats, new: Traced, lines: LineArrays) -> None:
    """Store new lines. `to_local` holds each row's L⁻¹."""
    points, cells, (rows, first_slot, arms, end_cells) = mesh.points, mesh.cells, new
    centres, used, vertices, weights, moments = lines
    count = arms.shape[1] // 2
    for i in range(len(rows)):
        row, centre = rows[i], centres[rows[i]]
        x, y = points[centre, 0], points[centre, 1]
        for j in range(count):
            slot, total, xx, xy, yy = first_slot + j, 0.0, 0.0, 0.0, 0.0
            for side in range(2):
                dx, dy = arms[i, side * count + j, 0], arms[i, side * count + j, 1]
                c, per_length = end_cells[i, side * count + j], 1 / math.sqrt(dx * dx + dy * dy)
                shares = barycentric(points, cells[c, 0], cells[c, 1], cells[c, 2], x + dx, y + dy)
                for corner in range(3):
                    vertex = vertices[slot, row, 3 * side + corner] = cells[c, corner]
                    w = shares[corner] * per_length if shares[corner] > _NEGLIGIBLE else 0.0
                    weights[slot, row, 3 * side + corner] = w
                    dx, dy = points[vertex, 0] - x, points[vertex, 1] - y
                    p = to_local[row, 0, 0] * dx + to_local[row, 0, 1] * dy
                    q = to_local[row, 1, 0] * dx + to_local[row, 1, 1] * dy
                    total += w * (vertex != centre)
                    xx, xy, yy = xx + w * p * p, xy + w * p * q, yy + w * q * q
            scale = 1 / total
            for k in range(6):
                weights[slot, row, k] *= scale
            moments[slot, row, 0] = (xx + yy) * scale / 4 * (1 + 2 * _LEAST_EIGENVALUE)
            moments[slot, row, 1], moments[slot, row, 2] = (xx - yy) * scale / 4, xy * scale / 2
            used[row] |= 1 << slot


@inlined
def tabulate(
    vertices: Indices,
    weights: Floats,
    moments: Floats,
    row: int,
    used: int,
    u: Floats,
    at: float,
    table: Floats,
) -> None:
    """Put (a, b, c, δ) of a row's `used` slots in the table. `at` is u at the row's node."""
    for slot in range(len(table)):
        if used >> slot & 1:
            delta = 0.0
            for k in range(6):
                delta += weights[slot, row, k] * (u[np.uint32(vertices[slot, row, k])] - at)
            for k in range(3):
                table[slot, k] = moments[slot, row, k]
            table[slot, 3] = delta


@kernel
def combine_lines(
    lines: LineArrays, slots: Indices, factors: Floats, first_node: int, matrix: Rows
) -> None:
    """Fill the matrix that takes u to −Σ `factors[row, j]` times the δ of line `slots[row, j]`.

    It has a row for each node from `first_node` on. Nodes without lines get a 0 on the diagonal.
    Columns come sorted and once.
    """
    (centres, _, vertices, weights, _), (offsets, columns, values) = lines, matrix
    row = end = offsets[0] = 0
    for local in range(len(offsets) - 1):
        node, start, diagonal = first_node + local, end, 0.0
        columns[end], values[end] = node, 0.0
        end += 1
        if row < len(centres) and centres[row] == node:
            for j in range(slots.shape[1]):
                for k in range(6 if factors[row, j] else 0):
                    column = vertices[slots[row, j], row, k]
                    value = factors[row, j] * weights[slots[row, j], row, k]
                    if value == 0 or column == node:
                        continue
                    diagonal += value
                    place = start
                    for entry in range(start, end):
                        place += columns[entry] < column
                    if place == end or columns[place] != column:
                        for entry in range(end, place, -1):
                            columns[entry], values[entry] = columns[entry - 1], values[entry - 1]
                        columns[place], values[place] = column, 0.0
                        end += 1
                    values[place] -= value
            row += 1
        for entry in range(start, end):
            if columns[entry] == node:
                values[entry] = diagonal
        offsets[local + 1] = end


@kernel
def keep_lines(
    lines: LineArrays, lengths: Floats, rows: Indices, slots: Indices, shares: Floats
) -> None:
    """Empty the slots of some rows beyond the base, but for the `slots` with positive `shares`.

    Those move to the front, and `slots` follows them.
    """
    _, used, vertices, weights, moments = lines
    for row in rows:
        present, target = used[row], NUM_BASE
        for slot in range(NUM_BASE, NUM_SLOTS):
            needed = False
            for j in range(slots.shape[1]):
                if slots[row, j] == slot:
                    active = shares[row, j] > 0 and present >> slot & 1
                    slots[row, j], needed = target if active else 0, needed or active
            if needed:
                for k in range(6):
                    vertices[target, row, k] = vertices[slot, row, k]
                    weights[target, row, k] = weights[slot, row, k]
                for k in range(3):
                    moments[target, row, k] = moments[slot, row, k]
                lengths[target, row] = lengths[slot, row]
                target += 1
        used[row] = (1 << target) - 1
