"""Polynomials fitted by weighted least squares around chosen nodes, the centres.

A fit is made in its centre's local coordinates ξ, and multiplies each misfit by |ξ|⁻ᵈᵉᶜᵃʸ, or by
max(|ξ|, plateau)⁻ᵈᵉᶜᵃʸ. Its degree is lowered until the neighbours determine it.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import helper, kernel, summing_helper
from .._mesh import rings
from .._mesh.halo import Patch

# A monomial is linearly dependent if orthogonalization leaves at most this fraction of its norm.
_DEPENDENT = 1e-3
# The points, the `starts`, `found` and `to_local` of `Neighbourhoods`, and the fits to make.
_Samples = tuple[Floats, Indices, Indices, Floats, Indices]


class _Monomials(NamedTuple):
    """The basis 1, ξ, η, ξ², ξη, η², …, in which those of degree n are `starts[n]:starts[n + 1]`.

    Monomial k is monomial `parents[k]` times the coordinate `axes[k]`.
    """

    parents: Indices
    axes: Indices
    starts: Indices


def _monomials(dimension: int, degree: int) -> _Monomials:
    """All monomials up to this degree."""
    axes = range(dimension)
    factors = [m for n in range(degree + 1) for m in combinations_with_replacement(axes, n)]
    parents = np.array([factors.index(m[:-1]) for m in factors])
    starts = np.searchsorted([len(m) for m in factors], np.arange(degree + 2))
    return _Monomials(parents, np.array([m[-1] if m else 0 for m in factors]), starts)


@summing_helper
def _dot(rows: Floats, a: int, b: int, count: int) -> float:
    total = 0.0
    for p in range(count):
        total += rows[a, p] * rows[b, p]
    return total


@helper
def _orthonormalize(basis: Floats, count: int, first: int, starts: Indices, R: Floats) -> int:
    """QR-factorize the rows of `basis` from `first` on, in place, by modified Gram–Schmidt.

    Returns the highest degree up to which these sampled monomials are linearly independent.
    """
    for degree in range(first, len(starts) - 1):
        for k in range(starts[degree], starts[degree + 1]):
            before = _dot(basis, k, k, count)
            for j in range(first, k):
                overlap = R[j, k] = _dot(basis, j, k, count)
                for p in range(count):
                    basis[k, p] -= overlap * basis[j, p]
            after = _dot(basis, k, k, count)
            if after <= _DEPENDENT**2 * before:
                return degree - 1
            R[k, k] = math.sqrt(after)
            scale = 1 / R[k, k]
            for p in range(count):
                basis[k, p] *= scale
    return len(starts) - 2


@kernel
def _fit_weights(
    samples: _Samples,
    terms: _Monomials,
    decay: int,
    plateau: float,
    through_centre: bool,
    functionals: Floats,
) -> tuple[Floats, Indices]:
    """The weights, by functional and node, that map nodal values to functionals of each fit.

    Functional r of fit i is `functionals[i, r]` times its leading coefficients. The fit passes
    through the centre's value, or else ignores it. The fits' degrees are returned too.
    """
    points, starts, found, to_local, chosen = samples
    d = points.shape[1]
    weights = np.zeros((functionals.shape[1], len(found)))
    degrees = np.zeros(len(to_local), np.int32)
    first, size, longest = int(through_centre), len(terms.parents), 0
    for i in chosen:
        longest = max(longest, starts[i + 1] - starts[i])
    basis, R = np.empty((size, longest)), np.empty((size, size))
    xi, falloff, factors = np.empty((d, longest)), np.empty(longest), np.empty(size)
    for i in chosen:
        centre, start, count = found[starts[i]], starts[i] + 1, starts[i + 1] - starts[i] - 1
        for p in range(count):
            node, square = found[start + p], 0.0
            for a in range(d):
                xi[a, p] = 0.0
                for b in range(d):
                    xi[a, p] += to_local[i, a, b] * (points[node, b] - points[centre, b])
                square += xi[a, p] ** 2
            basis[0, p] = falloff[p] = (1 / max(math.sqrt(square), plateau)) ** decay
        for k in range(1, size):
            parent, axis = terms.parents[k], terms.axes[k]
            for p in range(count):
                basis[k, p] = basis[parent, p] * xi[axis, p]
        degrees[i] = _orthonormalize(basis, count, first, terms.starts, R)

        # The coefficients are R⁻¹Qᵀ times the weighted values.
        for r in range(functionals.shape[1]):
            row = weights[r, start : start + count]
            for k in range(first, terms.starts[degrees[i] + 1]):
                factor = functionals[i, r, k] if k < functionals.shape[2] else 0.0
                for j in range(first, k):
                    factor -= factors[j] * R[j, k]
                factors[k] = factor = factor / R[k, k]
                for p in range(count):
                    row[p] += factor * basis[k, p]
            for p in range(count):
                row[p] *= falloff[p]
                weights[r, start - 1] -= first * row[p]
    return weights, degrees


def _derivative_functionals(to_local: Floats) -> Floats:
    """Maps from a fit's coefficients to its gradient and Hessian in x, and its Laplacian in ξ."""
    T, d = to_local, to_local.shape[1]
    i, j = np.triu_indices(d)
    a, b = i[:, None], j[:, None]
    rows = np.zeros((len(T), d + len(i) + 1, 1 + d + len(i)))
    rows[:, :d, 1 : 1 + d] = T.transpose(0, 2, 1)
    rows[:, d:-1, 1 + d :] = T[:, i, a] * T[:, j, b] + T[:, i, b] * T[:, j, a]
    rows[:, -1, 1 + d :] = 2 * (i == j)
    return rows


class Neighbourhoods:
    """Whole rings of neighbours around each centre, without those that the boundary hides.

    Rings are added until they hold `wanted` nodes that are `eligible` (by default all are), or up
    to `max_rings`, which the patch must reach. The centres are owned nodes. `to_local` maps to the
    local coordinates ξ of each owned node.

    Attributes:
        found: Centre i has the patch's nodes `found[starts[i]:starts[i + 1]]`, itself first. All
            arrays of weights have one entry for each of these.
        counts: The number of neighbours of each centre.
    """

    def __init__(
        self,
        patch: Patch,
        centres: Indices,
        to_local: Floats,
        wanted: int,
        max_rings: int,
        eligible: Mask | None = None,
    ) -> None:
        self._patch, self._to_local = patch, to_local[centres]
        self._eligible = np.ones(len(patch.points), bool) if eligible is None else eligible
        self._max_rings = max_rings
        self.starts, self.found = rings.ring_neighbours(
            patch.arrays, centres + patch.owned.start, self._eligible, wanted, max_rings
        )
        self.counts: Indices = np.diff(self.starts) - 1

    def add_ring(self, chosen: Indices) -> None:
        """Give the `chosen` centres another ring, within `max_rings`. This voids all weights."""
        owners, found = self.repeat(np.arange(len(self.counts))), self.found
        for count in np.unique(self.counts[chosen]):
            group = chosen[self.counts[chosen] == count]
            centres = self.found[self.starts[group]].astype(np.int64)
            starts, wider = rings.ring_neighbours(
                self._patch.arrays, centres, self._eligible, int(count) + 1, self._max_rings
            )
            kept = ~np.isin(owners, group)
            owners = np.append(owners[kept], np.repeat(group, np.diff(starts)))
            found = np.append(found[kept], wider)
        order = np.argsort(owners, kind="stable")
        self.found = found[order]
        self.starts = np.searchsorted(owners[order], np.arange(len(self.counts) + 1))
        self.counts = np.diff(self.starts) - 1

    def repeat(self, per_centre: Any) -> Any:
        """Repeat each centre's entry for all of its nodes in `found`."""
        return np.repeat(per_centre, self.counts + 1, axis=0)

    def extrapolate(self, values: Floats, degree: int, decay: int = 0) -> tuple[Floats, Indices]:
        """The value at each centre of a fit to its neighbours alone, and the degree of that fit."""
        weights, degrees = self._fit(degree, decay, 0.0, False, np.ones((len(self.counts), 1, 1)))
        return self.matrix(weights[0]) @ values, degrees

    def derivatives(
        self,
        degree: int,
        decays: Sequence[int],
        stable: float | None = None,
        only: Indices | None = None,
        plateau: float = 0.0,
    ) -> tuple[Floats, Indices]:
        """Weights for the gradient and then the Hessian's upper triangle, and the fits' degrees.

        Each centre, or `only` those listed, takes the first of the `decays` that gives it full
        degree and, if asked, the fraction `stable` of its Laplacian's weights; or else the best.
        Neighbours within the distance `plateau` count equally.
        """
        functionals = _derivative_functionals(self._to_local)
        weights, degrees = self._fit(degree, decays[0], plateau, True, functionals, only)
        for decay in decays[1:]:
            merit = self._merit(weights, degrees)
            lacking = degrees < degree if stable is None else merit < degree + stable
            pending = np.flatnonzero(lacking) if only is None else only[lacking[only]]
            if not len(pending):
                break
            others, their_degrees = self._fit(degree, decay, plateau, True, functionals, pending)
            better = lacking & (self._merit(others, their_degrees) > merit)
            np.copyto(weights, others, where=self.repeat(better))
            np.copyto(degrees, their_degrees, where=better)
        return weights[:-1], degrees

    def _merit(self, weights: Floats, degrees: Indices) -> Floats:
        """Each fit's degree plus, to break ties, the centre's fraction of the Laplacian weights."""
        centres, laplacian = self.starts[:-1], weights[-1]
        total = np.add.reduceat(np.abs(laplacian), centres)
        return degrees - laplacian[centres] / np.where(total > 0, total, 1)

    def _fit(
        self,
        degree: int,
        decay: int,
        plateau: float,
        interpolate: bool,
        rows: Floats,
        only: Indices | None = None,
    ) -> tuple[Floats, Indices]:
        """`_fit_weights` for the functionals in `rows`, at all centres or `only` at some."""
        chosen = np.arange(len(self.counts)) if only is None else only
        samples = self._patch.points, self.starts, self.found, self._to_local, chosen
        terms = _monomials(self._to_local.shape[1], degree)
        return _fit_weights(samples, terms, decay, float(plateau), interpolate, rows)

    def matrix(self, weights: Floats) -> csr_array:
        """The matrix with these weights, from the patch's nodes to the centres."""
        shape = (len(self.counts), len(self._patch.points))
        return csr_array((weights, self.found, self.starts.astype(np.int32)), shape=shape)
