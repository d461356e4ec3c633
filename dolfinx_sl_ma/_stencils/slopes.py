"""The slopes of a P1 function along the arms of frames, as values and as a sparse matrix."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Rows
from .._base.jit import kernel
from .._mesh.interpolation import barycentric
from .fans import FanArrays
from .short_arms import unpack

ROW_SIZE = 13  # The node itself, and three vertices for each of four arms.


class FrameArms(NamedTuple):
    """The four arms of one frame at each row, anticlockwise.

    Along arm q of row i, (u(x + ℓe) − u(x)) / ℓ is the sum over v of
    `weights[i, q, v] * (u[vertices[i, q, v]] - u(x))`.
    """

    vertices: Indices
    weights: Floats
    lengths: Floats


@kernel
def describe_frames(
    stencil: FanArrays, fans: Indices, frames: Indices, rows: Indices, arms: FrameArms
) -> None:
    """Fill `arms` for frame `frames[i]` of fan `fans[i]`, for i in `rows`."""
    points, cells, nodes, widths, short, end_cells, directions = stencil
    vertices, weights, arm_lengths = arms
    quarter, lengths = directions.shape[1] // 4, np.empty(directions.shape[1])
    for i in rows:
        fan = fans[i]
        clipped = short.offsets[fan, 0] < short.offsets[fan + 1, 0]
        if clipped:
            unpack(fan, widths[fan], short, lengths)
        for q in range(4):
            a = frames[i] + q * quarter
            c = end_cells[fan, a]
            length = arm_lengths[i, q] = lengths[a] if clipped else widths[fan]
            x = points[nodes[fan], 0] + length * directions[0, a]
            y = points[nodes[fan], 1] + length * directions[1, a]
            shares = barycentric(points, cells[c, 0], cells[c, 1], cells[c, 2], x, y)
            scale = 1 / length
            for v in range(3):
                vertices[i, q, v], weights[i, q, v] = cells[c, v], shares[v] * scale


@kernel
def slopes(nodes: Indices, arms: FrameArms, u: Floats) -> Floats:
    """The outward slope of u along the four arms of each node."""
    vertices, weights, _ = arms
    slope = np.empty((len(nodes), 4))
    for i in range(len(nodes)):
        for q in range(4):
            total = 0.0
            for v in range(3):
                total += weights[i, q, v] * (u[vertices[i, q, v]] - u[nodes[i]])
            slope[i, q] = total
    return slope


@kernel
def combine_slopes(
    row_of_node: Indices, first_node: int, arms: FrameArms, factors: Floats, matrix: Rows
) -> None:
    """Fill the matrix that takes u to the sum over the arms q of `factors[i, q]` times their slope.

    It has a row for each node from `first_node` on. Nodes on the boundary (`row_of_node` is -1) get
    only a 0 on the diagonal. Columns come sorted and once, without the zeros of unused arms.
    """
    (vertices, weights, _), (offsets, columns, values) = arms, matrix
    # Sorting by counting smaller keys takes no branches, which would be unpredictable here.
    keys, entries = np.full(16, np.iinfo(np.int64).max), np.empty(ROW_SIZE)
    order = np.empty(ROW_SIZE, np.uint8)
    end = offsets[0] = 0
    for local in range(len(row_of_node)):
        i, node = row_of_node[local], first_node + local
        if i < 0:
            columns[end], values[end] = node, 0.0
            end = offsets[local + 1] = end + 1
            continue
        diagonal = 0.0
        for q in range(4):
            for v in range(3):
                entry, value = 3 * q + v, factors[i, q] * weights[i, q, v]
                value = value if vertices[i, q, v] != node else 0.0
                keys[entry] = 16 * (vertices[i, q, v] if value != 0 else node) + entry
                entries[entry] = value
                diagonal -= value
        keys[ROW_SIZE - 1], entries[ROW_SIZE - 1] = 16 * node + ROW_SIZE - 1, diagonal
        for entry in range(ROW_SIZE):
            smaller = 0
            for other in range(16):
                smaller += keys[other] < keys[entry]
            order[np.uint8(smaller)] = entry
        previous, total = -1, 0.0
        for sorted_entry in order:
            column = keys[sorted_entry] >> 4
            total = total * (column == previous) + entries[sorted_entry]
            end += column != previous
            columns[np.uint64(end - 1)], values[np.uint64(end - 1)] = column, total
            previous = column
        offsets[local + 1] = end
