"""How much a map distorts each simplex, and the derivatives of that by the simplex's corners.

F is the linear map from a first simplex to the moved one, and σ are its singular values. The
*strains* e are log σ less its mean: the deviatoric part of Hencky's strain. The *distortion* is
ψ = q (1 + (q/q₀)¹²) with q = 2|e|². In 2D, q is the square of log(σ₁/σ₂). So ψ is 0 for a simplex
that is only turned and scaled, rises steeply from q₀ on, and is infinite for a flat simplex.
The *rotation* is the sum of (Fᵢⱼ − Fⱼᵢ)² over i > j. It is 0 where the map is a gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.jit import helper, inlined, kernel

_POWER = 12
_SWEEPS = 8  # Of Jacobi's method, which converges quadratically.


class Deformation(NamedTuple):
    """For each simplex: det F, the rotation, the strains, and as rows their present directions."""

    growth: Floats
    rotation: Floats
    strains: Floats
    axes: Floats

    def distortion(self, steep_from: float) -> Floats:
        """ψ for each simplex, with `steep_from` as q₀."""
        q = 2 * np.einsum("si,si->s", self.strains, self.strains)
        return np.asarray(q * (1 + (q / steep_from) ** _POWER))


@inlined
def cofactor(A: Floats, i: int, j: int) -> float:
    """The cofactor of an entry of a 2×2 or 3×3 matrix."""
    if len(A) == 2:
        return float(A[1 - i, 1 - j] * (1 if i == j else -1))
    p, q, r, s = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return float(A[p, r] * A[q, s] - A[p, s] * A[q, r])


@inlined
def determinant(A: Floats) -> float:
    """The determinant of such a matrix."""
    total = 0.0
    for j in range(len(A)):
        total += A[0, j] * cofactor(A, 0, j)
    return total


@helper
def _orthogonalize(F: Floats, axes: Floats, s: int) -> None:
    """Rotate the rows of F until they are orthogonal, and those of `axes[s]` along with them."""
    d = len(F)
    for _ in range(1 if d == 2 else _SWEEPS):
        has_turned = False
        for i in range(d):
            for j in range(i):
                ii = jj = ij = 0.0
                for k in range(d):
                    ii, jj, ij = ii + F[i, k] ** 2, jj + F[j, k] ** 2, ij + F[i, k] * F[j, k]
                if ij * ij <= 1e-18 * ii * jj:
                    continue
                has_turned, cot = True, (jj - ii) / (2 * ij)
                tan = math.copysign(1.0, cot) / (abs(cot) + math.sqrt(1 + cot * cot))
                cos = 1 / math.sqrt(1 + tan * tan)
                for k in range(d):
                    a, b, p, q = F[i, k], F[j, k], axes[s, i, k], axes[s, j, k]
                    F[i, k], F[j, k] = cos * (a - tan * b), cos * (b + tan * a)
                    axes[s, i, k], axes[s, j, k] = cos * (p - tan * q), cos * (q + tan * p)
        if not has_turned:
            break


@kernel
def deformation(x: Floats, simplices: Indices, inverses: Floats) -> tuple[Floats, ...]:
    """The fields of the `Deformation` that takes the first simplices to those with nodes at x.

    `inverses` are those of the matrices whose columns are the first simplices' sides.
    """
    count, d = len(simplices), x.shape[1]
    growth, strains, axes = np.empty(count), np.empty((count, d)), np.zeros((count, d, d))
    F, rotation = np.empty((d, d)), np.zeros(count)
    for s in range(count):
        for i in range(d):
            axes[s, i, i] = 1.0
            for j in range(d):
                entry = 0.0
                for k in range(d):
                    entry += (x[simplices[s, k + 1], i] - x[simplices[s, 0], i]) * inverses[s, k, j]
                F[i, j] = entry
            for j in range(i):
                rotation[s] += (F[i, j] - F[j, i]) ** 2
        growth[s], mean = determinant(F), 0.0
        _orthogonalize(F, axes, s)
        for i in range(d):
            square = 0.0
            for k in range(d):
                square += F[i, k] ** 2
            strains[s, i] = math.log(square) / 2
            mean += strains[s, i] / d
        for i in range(d):
            strains[s, i] -= mean
    return growth, rotation, strains, axes


@inlined
def distortion_derivatives(
    state: Deformation,
    s: int,
    g: Floats,
    weight: float,
    steep_from: float,
    along: Floats,
    out: Floats,
) -> None:
    """Differentiate `weight` · ψ/2 for simplex s, whose barycentric gradients are the rows of g.

    `out[a, k, 0]` becomes the derivative by coordinate k of corner a. The other entries of the last
    axis are d(d + 1)/2 + 1 vectors, whose outer products add up to the convex part of the Hessian.
    `along` is room for a matrix like g.
    """
    strains, axes, d, q = state.strains, state.axes, g.shape[1], 0.0
    for i in range(d):
        q += 2 * strains[s, i] ** 2
        for a in range(d + 1):
            along[a, i] = 0.0
            for k in range(d):
                along[a, i] += g[a, k] * axes[s, i, k]
    stiffening = weight * (_POWER + 1) * (q / steep_from) ** (_POWER - 1) / steep_from
    slope, curvature = weight + q * stiffening, _POWER * stiffening
    stiffness, radial = math.sqrt(2 * slope), math.sqrt(8 * curvature)
    # A stretch along one of the axes changes that strain.
    for a in range(d + 1):
        for k in range(d):
            work = 0.0
            for i in range(d):
                stretch = axes[s, i, k] * along[a, i]
                work += strains[s, i] * stretch
                out[a, k, 2 + i] = stiffness * (stretch - g[a, k] / d)
            out[a, k, 0], out[a, k, 1] = 2 * slope * work, radial * work
    # A shear between two axes acts at second order. To bend a long cell costs more than to slide
    # its long sides past each other.
    column = 2 + d
    for i in range(d):
        for j in range(i):
            n = strains[s, i] - strains[s, j]
            ratio = math.exp(n)
            shear = math.sqrt(slope * (2 * n / (ratio * ratio - 1) if abs(n) > 1e-6 else 1.0))
            for a in range(d + 1):
                for k in range(d):
                    both = axes[s, i, k] * along[a, j] + ratio * axes[s, j, k] * along[a, i]
                    out[a, k, column] = shear * both
            column += 1
