"""Assemble the gradient and the Gauss–Newton Hessian of the cells' energy, by their nodes."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import inlined, kernel
from .distortion import Deformation, cofactor, determinant, distortion_derivatives


class Cells(NamedTuple):
    """The owned cells.

    Attributes:
        nodes: Those of each.
        corners: The corners of a cell that make up each of its simplices.
        slots: The place of each cell's block for each pair of its nodes.
        deviations: The monitor's integral over each per its due, less 1.
    """

    nodes: Indices
    corners: Indices
    slots: Indices
    deviations: Floats


@inlined
def _barycentric_gradients(sides: Floats, g: Floats) -> None:
    """Set the rows of g, for a simplex whose edges from corner 0 are the rows of `sides`."""
    d, scale = len(sides), 1 / determinant(sides)
    for i in range(d):
        g[0, i] = 0.0
        for k in range(d):
            g[k + 1, i] = scale * cofactor(sides, k, i)
            g[0, i] -= g[k + 1, i]


@kernel
def add_derivatives(
    x: Floats,
    cells: Cells,
    state: Deformation,
    fluxes: Floats,
    weight: float,
    steep_from: float,
    gradient: Floats,
    blocks: Floats,
) -> None:
    """Add the derivatives of ρ − 1 − log ρ + `weight` · ψ/2 to `gradient` and to `blocks`.

    `fluxes` are each simplex's `Integrals.fluxes`, times its volume, over its cell's integral.
    """
    nodes, corners, slots, deviations = cells
    d, parts, count = x.shape[1], len(corners), nodes.shape[1]
    width = d * (d + 1) // 2 + 1
    sides, g, along = np.empty((d, d)), np.empty((d + 1, d)), np.empty((d + 1, d))
    # The Hessian is `factor` times its transpose. Its first column is the gradient of log ρ.
    of_part, factor = np.empty((d + 1, d, 1 + width)), np.empty((count, d, 1 + parts * width))
    for c in range(len(nodes)):
        factor[:] = 0.0
        for part in range(parts):
            s, origin = c * parts + part, nodes[c, corners[part, 0]]
            for k in range(d):
                for i in range(d):
                    sides[k, i] = x[nodes[c, corners[part, k + 1]], i] - x[origin, i]
            _barycentric_gradients(sides, g)
            distortion_derivatives(state, s, g, weight / parts, steep_from, along, of_part)
            for corner in range(d + 1):
                a = corners[part, corner]
                for i in range(d):
                    gradient[nodes[c, a], i] += of_part[corner, i, 0]
                    for k in range(1, 1 + width):
                        factor[a, i, part * width + k] = of_part[corner, i, k]
                    for facet in range(d + 1):  # Its normal times its area is −d · volume · g.
                        factor[a, i, 0] -= d * fluxes[s, corner, facet] * g[facet, i]
        for a in range(count):
            for i in range(d):
                gradient[nodes[c, a], i] += deviations[c] * factor[a, i, 0]
                for b in range(a + 1):
                    for j in range(d):
                        product = 0.0
                        for k in range(factor.shape[2]):
                            product += factor[a, i, k] * factor[b, j, k]
                        blocks[slots[c, a, b], i, j] += product
                        if b < a:
                            blocks[slots[c, b, a], j, i] += product


@kernel
def add_rotation(
    x: Floats, cells: Cells, inverses: Floats, weight: float, gradient: Floats, blocks: Floats
) -> None:
    """Add the derivatives of `weight` · rotation/2, which is quadratic in x."""
    nodes, corners, slots, _ = cells
    d, parts = x.shape[1], len(corners)
    g = np.empty((d + 1, d))  # The first simplex's barycentric gradients.
    for s in range(len(inverses)):
        c, part = divmod(s, parts)
        for i in range(d):
            g[0, i] = 0.0
            for k in range(d):
                g[k + 1, i] = inverses[s, k, i]
                g[0, i] -= inverses[s, k, i]
        for p in range(d + 1):
            for q in range(d + 1):
                a, b, product = corners[part, p], corners[part, q], 0.0
                for k in range(d):
                    product += g[p, k] * g[q, k]
                for i in range(d):
                    for j in range(d):
                        entry = weight / parts * (product * (i == j) - g[q, i] * g[p, j])
                        blocks[slots[c, a, b], i, j] += entry
                        gradient[nodes[c, a], i] += entry * (x[nodes[c, b], j] - x[nodes[c, a], j])
