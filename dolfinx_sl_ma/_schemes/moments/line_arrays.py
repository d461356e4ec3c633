"""How the lines of the moment scheme are stored, and the kernels that read their differences.

A line at the node x is two opposite arms. Each vertex xⱼ of the two cells in which they end gets
the weight wⱼ = (its barycentric coordinate)/(that arm's length). With dⱼ = xⱼ − x, Σ wⱼdⱼ = 0. So
for every quadratic u the difference δ = Σ wⱼ(uⱼ − u(x)) equals M : D²u, with the second moment
M = ½ Σ wⱼdⱼdⱼᵀ. The weights are scaled so that those of the other nodes add up to 1.

A row is an owned interior node. It has a fixed number of slots, each of which may hold a line.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Indices, Mask
from ..._base.jit import inlined, kernel

# A singular M gets this times its trace as its least eigenvalue, so its root has a derivative.
LEAST_EIGENVALUE = 1e-12
# A weight below this is the rounding error of an arm that ends on a facet or a node.
NEGLIGIBLE = 1e-11


class Layout(NamedTuple):
    """What a row's slots hold: the base lines, then long lines still in use, then the bundle.

    Attributes:
        base: One arm of each base line, in local coordinates.
        axes: The slots of the base lines along the coordinate axes.
        num_active: The most lines that a mixture needs.
        bundle_size: The number of long lines that are laid together.
    """

    base: Floats
    axes: tuple[int, ...]
    num_active: int
    bundle_size: int

    @property
    def length(self) -> float:
        """The length of the longest base line's arms."""
        return float(np.linalg.norm(self.base, axis=1).max())

    @property
    def first_in_bundle(self) -> int:
        """The bundle's first slot."""
        return len(self.base) + self.num_active

    @property
    def num_slots(self) -> int:
        """The number of slots in a row."""
        return self.first_in_bundle + self.bundle_size


class LineArrays(NamedTuple):
    """The lines of all rows, indexed by slot and row.

    Attributes:
        centres: Each row's node in the patch.
        used: For each row, a bit for each slot that holds a line.
        vertices: The vertices of each arm's end cell.
        weights: The weights wⱼ of those vertices.
        moments: M in local coordinates, packed as in `planar_lines` or `solid_lines`.
    """

    centres: Indices
    used: Indices
    vertices: Indices
    weights: Floats
    moments: Floats


class NewLines(NamedTuple):
    """Lines for some rows, which go into the slots from `first_slot` on.

    `ahead` holds one arm of each, in the mesh's coordinates, by row and line.
    """

    rows: Indices
    first_slot: int
    ahead: Floats


class Policy(NamedTuple):
    """A mixture of lines in each row.

    Attributes:
        slots: The slots of the active lines.
        theta: Their weights θ in the mixture, padded with 0.
        value: The residual H = −Σ θδ + f (det B)^(1/d) of the mixture, where B = Σ θM.
        root: (det B)^(1/d), which is the derivative of H by f.
    """

    slots: Indices
    theta: Floats
    value: Floats
    root: Floats

    @staticmethod
    def idle(num_rows: int, num_active: int) -> "Policy":
        """A policy without active lines."""
        shape = num_rows, num_active
        return Policy(np.zeros(shape, np.int8), np.zeros(shape), *np.zeros((2, num_rows)))


@inlined
def _difference(
    vertices: Indices, weights: Floats, slot: int, row: int, u: Floats, at: float, d: int
) -> float:
    """The δ of one line. `at` is u at the row's node, and d the dimension."""
    delta, here = 0.0, np.uint64(row)
    for k in range(2 * d + 2):
        delta += weights[slot, here, k] * (u[np.uint32(vertices[slot, here, k])] - at)
    return delta


@inlined
def flattest(
    vertices: Indices,
    weights: Floats,
    row: int,
    used: int,
    u: Floats,
    at: float,
    d: int,
    tie: float,
) -> int:
    """The slot with the least δ among the `used` ones. A later one must be less by `tie`."""
    best, least = -1, np.inf
    for slot in range(len(weights)):
        if used >> slot & 1:
            delta = _difference(vertices, weights, slot, row, u, at, d)
            better = (best < 0) | (delta < least - tie)
            best, least = slot if better else best, delta if better else least
    return best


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
    d: int,
) -> None:
    """Set `table[slot]` to (M, δ) for each of a row's `used` slots. `at` is u at its node."""
    size = d * (d + 1) // 2
    for slot in range(len(table)):
        if used >> slot & 1:
            table[slot, size] = _difference(vertices, weights, slot, row, u, at, d)
            for k in range(size):
                table[slot, k] = moments[slot, np.uint64(row), k]


@kernel
def largest_sags(lines: LineArrays, num_base: int, policy: Policy, u: Floats) -> Floats:
    """For each row the largest δ of its base lines, and then that of its active lines, or 0."""
    (centres, _, vertices, weights, _), (slots, theta, _, _) = lines, policy
    sags, d = np.zeros((2, len(centres))), weights.shape[2] // 2 - 1
    for slot in range(num_base):
        for row in range(len(centres)):
            delta = _difference(vertices, weights, slot, row, u, u[centres[row]], d)
            sags[0, row] = max(sags[0, row], delta)
    for row in range(len(centres)):
        for j in range(slots.shape[1]):
            if theta[row, j] > 0:
                delta = _difference(vertices, weights, slots[row, j], row, u, u[centres[row]], d)
                sags[1, row] = max(sags[1, row], delta)
    return sags


@kernel
def mark_readers(lines: LineArrays, nodes: Mask, rows: Mask) -> None:
    """Mark the `rows` whose differences read one of the marked `nodes`."""
    centres, used, vertices = lines.centres, lines.used, lines.vertices
    for row in range(len(rows)):
        reads = rows[row] | nodes[centres[row]]
        for slot in range(len(vertices)):
            if used[row] >> slot & 1:
                for k in range(vertices.shape[2]):
                    reads |= nodes[np.uint32(vertices[slot, row, k])]
        rows[row] = reads


@kernel
def keep_lines(lines: LineArrays, num_base: int, rows: Indices, policy: Policy) -> None:
    """Drop these rows' idle long lines, pack the rest behind the base, renumber the policy."""
    (_, used, vertices, weights, moments), (slots, theta, _, _) = lines, policy
    for row in rows:
        present, target = used[row], num_base
        for slot in range(num_base, len(weights)):
            needed = False
            for j in range(slots.shape[1]):
                if slots[row, j] == slot:
                    active = theta[row, j] > 0 and present >> slot & 1
                    slots[row, j], needed = target if active else 0, needed or active
            if needed:
                for k in range(weights.shape[2]):
                    vertices[target, row, k] = vertices[slot, row, k]
                    weights[target, row, k] = weights[slot, row, k]
                for k in range(moments.shape[2]):
                    moments[target, row, k] = moments[slot, row, k]
                target += 1
        used[row] = (1 << target) - 1
