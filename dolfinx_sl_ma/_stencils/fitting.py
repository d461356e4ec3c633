"""Weighted least-squares polynomials around nodes."""

import math

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, kernel, summing_helper
from .._mesh.topology import Triangles

# A monomial counts as dependent on the earlier ones if no more than this share of it is new.
_DEPENDENT = 1e-3


@summing_helper
def _dot(rows: Floats, a: int, b: int, count: int) -> float:
    total = 0.0
    for p in range(count):
        total += rows[a, p] * rows[b, p]
    return total


@helper
def _orthonormalize(basis: Floats, count: int, first: int, degree: int, R: Floats) -> int:
    """Factorize the monomials from `first` on as QR, in place, by modified Gram–Schmidt.

    Returns the highest degree up to which they are independent.
    """
    for d in range(first, degree + 1):
        for k in range(d * (d + 1) // 2, (d + 1) * (d + 2) // 2):
            before = _dot(basis, k, k, count)
            for j in range(first, k):
                overlap = R[j, k] = _dot(basis, j, k, count)
                for p in range(count):
                    basis[k, p] -= overlap * basis[j, p]
            after = _dot(basis, k, k, count)
            if after <= _DEPENDENT**2 * before:
                return d - 1
            R[k, k] = math.sqrt(after)
            scale = 1 / R[k, k]
            for p in range(count):
                basis[k, p] *= scale
    return degree


@kernel
def local_axes(mesh: Triangles, centres: Indices) -> Floats:
    """Rows (a, b, c) such that in ξ = a·x, η = b·x + c·y the cells around each centre are round.

    Their edges then have length about 1, however graded or stretched the mesh is.
    """
    points, cells, _, offsets, star = mesh
    axes = np.empty((len(centres), 3))
    for i in range(len(centres)):
        xx = xy = yy = 0.0
        around = star[offsets[centres[i]] : offsets[centres[i] + 1]]
        for c in around:
            for corner in range(3):
                dx = points[cells[c, corner], 0] - points[cells[c, corner - 1], 0]
                dy = points[cells[c, corner], 1] - points[cells[c, corner - 1], 1]
                xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
        scale = math.sqrt(1.5 * len(around))
        across = scale / math.sqrt(yy - xy * xy / xx)
        axes[i, 0], axes[i, 1], axes[i, 2] = scale / math.sqrt(xx), -xy / xx * across, across
    return axes


@kernel
def fit_weights(
    points: Floats,
    starts: Indices,
    found: Indices,
    axes: Floats,
    degree: int,
    decay: int,
    through_centre: bool,
) -> tuple[Floats, Indices]:
    """Weights that take values at the nodes `found` to derivatives of the fit at its centre.

    Fit i has the nodes `found[starts[i]:starts[i + 1]]`, of which the first is its centre. The
    others' misfits count with distance⁻ᵈᵉᶜᵃʸ. The fit passes through the centre's value or ignores
    it, and its degree is lowered until the nodes determine it.

    Returns the weights for ∂x, ∂y, ∂xx, ∂xy, ∂yy (or else for the value alone), and the degrees.
    """
    weights = np.zeros((5 if through_centre else 1, len(found)))
    degrees = np.empty(len(axes), np.int32)
    first, size, longest = int(through_centre), (degree + 1) * (degree + 2) // 2, 0
    for i in range(len(axes)):
        longest = max(longest, starts[i + 1] - starts[i])
    basis, R = np.empty((size, longest)), np.empty((size, size))
    xi, eta, emphasis = np.empty(longest), np.empty(longest), np.empty(longest)
    for i in range(len(axes)):
        centre, start, count = found[starts[i]], starts[i] + 1, starts[i + 1] - starts[i] - 1
        a, b, c = axes[i, 0], axes[i, 1], axes[i, 2]
        for p in range(count):
            dx = points[found[start + p], 0] - points[centre, 0]
            dy = points[found[start + p], 1] - points[centre, 1]
            xi[p], eta[p] = a * dx, b * dx + c * dy
            basis[0, p] = emphasis[p] = (1 / math.sqrt(xi[p] ** 2 + eta[p] ** 2)) ** decay
        # In the order 1, ξ, η, ξ², ξη, η², …
        for d in range(1, degree + 1):
            k = d * (d + 1) // 2
            for j in range(d):
                for p in range(count):
                    basis[k + j, p] = basis[k - d + j, p] * xi[p]
            for p in range(count):
                basis[k + d, p] = basis[k - 1, p] * eta[p]
        reached = degrees[i] = _orthonormalize(basis, count, first, degree, R)
        if reached < 2 * first:
            continue

        # Back substitution turns row k into the weights of the coefficient of monomial k.
        used = (reached + 1) * (reached + 2) // 2
        for k in range(used - 1, first - 1, -1):
            for j in range(k + 1, used):
                overlap = R[k, j]
                for p in range(count):
                    basis[k, p] -= overlap * basis[j, p]
            scale = 1 / R[k, k]
            for p in range(count):
                basis[k, p] *= scale
        for p in range(count):
            w, slot = emphasis[p], start + p
            if not through_centre:
                weights[0, slot] = w * basis[0, p]
                continue
            hxx, hxy, hyy = 2 * w * basis[3, p], w * basis[4, p], 2 * w * basis[5, p]
            weights[0, slot] = w * (a * basis[1, p] + b * basis[2, p])
            weights[1, slot] = w * c * basis[2, p]
            weights[2, slot] = a * a * hxx + 2 * a * b * hxy + b * b * hyy
            weights[3, slot] = c * (a * hxy + b * hyy)
            weights[4, slot] = c * c * hyy
            for k in range(5):
                weights[k, start - 1] -= weights[k, slot]
    return weights, degrees
