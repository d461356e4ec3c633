"""What a row's lines tell of the solution on tetrahedra, and which six of them it should keep."""

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, kernel
from .._stencils.moments import LineArrays, Policy, tabulate

_MAX_PIVOTS = 50


@helper
def _pivot(tableau: Floats, row: int, column: int) -> None:
    """Turn a column into the unit vector of a row, by Gauss–Jordan elimination."""
    scale = 1 / tableau[row, column]
    for j in range(tableau.shape[1]):
        tableau[row, j] *= scale
    for i in range(len(tableau)):
        factor = tableau[i, column] * (i != row)
        for j in range(tableau.shape[1] if factor else 0):
            tableau[i, j] -= factor * tableau[row, j]


@kernel
def fit_hessians(lines: LineArrays, u: Floats, rows: Indices) -> Floats:
    """The upper triangles of the A for which M : A is nearest to δ on all lines of these rows.

    A constant is fitted too. It takes up the error of the row's own node.
    """
    centres, used, vertices, weights, moments = lines
    table, normal, fitted = np.zeros((len(moments), 7)), np.empty((7, 8)), np.empty((len(rows), 6))
    terms = np.ones(8)
    for i in range(len(rows)):
        row = rows[i]
        tabulate(vertices, weights, moments, row, used[row], u, u[centres[row]], table, 3)
        normal[:] = 0.0
        for slot in range(len(table)):
            if used[row] >> slot & 1:
                for k in range(6):
                    terms[k] = table[slot, k] * (1 if k in (0, 3, 5) else 2)
                terms[7] = table[slot, 6]
                for a in range(7):
                    for b in range(8):
                        normal[a, b] += terms[a] * terms[b]
        # Where all lines are equally long, the constant cannot be told from the trace.
        normal[6, 6] *= 1.01
        for a in range(7):
            normal[a, a] *= 1 + 1e-12
            _pivot(normal, a, a)
        for k in range(6):
            fitted[i, k] = normal[k, 7]
    return fitted


@kernel
def keep_shortest(lines: LineArrays, rows: Indices, policy: Policy) -> None:
    """Leave each of these rows the six lines that make its B with the least fourth moment.

    They must have six active lines. From those the simplex method finds the others.
    """
    (_, used, _, _, moments), (slots, shares), size = lines, policy, len(lines.moments)
    # The rows are the entries of B, and the cost. The columns are the lines, and B.
    tableau, basis = np.empty((7, size + 1)), np.empty(6, np.int64)
    for row in rows:
        tableau[:] = 0.0
        for slot in range(size):
            if used[row] >> slot & 1:
                for k in range(6):
                    tableau[k, slot] = moments[slot, row, k]
                tableau[6, slot] = (tableau[0, slot] + tableau[3, slot] + tableau[5, slot]) ** 2
        basis[:] = -1
        for j in range(6):
            for k in range(6):
                tableau[k, size] += shares[row, j] * moments[slots[row, j], row, k]
        for slot in slots[row]:
            best = -1
            for k in range(6):
                if basis[k] < 0 and (best < 0 or abs(tableau[k, slot]) > abs(tableau[best, slot])):
                    best = k
            _pivot(tableau, best, slot)
            basis[best] = slot
        for _ in range(_MAX_PIVOTS):
            entering, leaving, limit = int(np.argmin(tableau[6, :size])), -1, np.inf
            for k in range(6 if tableau[6, entering] < -1e-9 else 0):
                if tableau[k, entering] > 1e-9 and tableau[k, size] < limit * tableau[k, entering]:
                    leaving, limit = k, tableau[k, size] / tableau[k, entering]
            if leaving < 0:
                break
            _pivot(tableau, leaving, entering)
            basis[leaving] = entering
        total = tableau[:6, size].sum()
        if tableau[:6, size].min() > 0 and total < np.inf:
            used[row] = 0
            for k in range(6):
                slots[row, k], shares[row, k] = basis[k], tableau[k, size] / total
                used[row] |= 1 << basis[k]
