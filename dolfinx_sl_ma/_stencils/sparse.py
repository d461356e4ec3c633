"""Matrices in compressed sparse row (CSR) form."""

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import kernel

ROW_SIZE = 13  # The node itself, and three vertices for each of four arms.


@kernel
def combine_slopes(
    row_of_node: Indices,
    first_node: int,
    vertices: Indices,
    weights: Floats,
    factors: Floats,
    boundary_diagonal: float,
    offsets: Indices,
    columns: Indices,
    values: Floats,
) -> None:
    """Fill the matrix that takes u to the sum over the arms q of `factors[i, q]` times their slope.

    It has a row for each node from `first_node` on. Nodes on the boundary (`row_of_node` is -1) get
    only a diagonal entry. Columns come sorted and once, without the zeros of unused arms.
    """
    # Sorting by counting smaller keys takes no branches, which would be unpredictable here.
    keys, entries = np.full(16, np.iinfo(np.int64).max), np.empty(ROW_SIZE)
    order = np.empty(ROW_SIZE, np.uint8)
    end = offsets[0] = 0
    for local in range(len(row_of_node)):
        i, node = row_of_node[local], first_node + local
        if i < 0:
            columns[end], values[end] = node, boundary_diagonal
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


@kernel
def sum_blocks(
    offsets: Indices,
    columns: Indices,
    values: Floats,
    members: Indices,
    starts: Indices,
    group_of_column: Indices,
    num_groups: int,
) -> tuple[Indices, Indices, Floats]:
    """Sum a matrix over groups of rows and groups of columns.

    Row group r holds the rows `members[starts[r]:starts[r + 1]]`. Columns of group -1 are dropped.
    """
    sum_offsets = np.zeros(len(starts), np.int32)
    sum_columns, sums = np.empty(len(columns), np.int32), np.empty(len(columns))
    slot = np.full(num_groups, -1)
    end = 0
    for r in range(len(starts) - 1):
        for i in members[starts[r] : starts[r + 1]]:
            for entry in range(offsets[i], offsets[i + 1]):
                group = group_of_column[np.uint32(columns[np.uint32(entry)])]
                if group < 0:
                    continue
                if slot[group] < sum_offsets[r]:
                    slot[group], sum_columns[end], sums[end] = end, group, 0.0
                    end += 1
                sums[np.uint64(slot[group])] += values[np.uint32(entry)]
        sum_offsets[r + 1] = end
    return sum_offsets, sum_columns[:end], sums[:end]
