"""Maximize the Bellman residual over the mixtures of a node's lines, in two dimensions.

Line l has a second difference δₗ and a moment Mₗ (see `line_arrays`). With weights θ ≥ 0 that add
up to 1, the aim is the maximum of the concave function

    H(θ) = −Σ θₗδₗ + f √det B,    B = Σ θₗMₗ.

At most three lines are active in it, and the maximum over two or three has a closed form. Each line
is a row (a, b, c, δ) of a small table, where M = [[a + b, c], [c, a − b]], so det M = a² − b² − c².

Lines mix within fixed triples. If a B could be made in several ways, the maximum would pick the
one whose truncation error is most in its favour. On irregular meshes that bias is of first order.
"""

import math

import numpy as np

from ..._base.arrays import EPS, Floats, Indices
from ..._base.jit import helper, inlined, kernel
from .line_arrays import LineArrays, Policy, flattest, tabulate
from .parameters import FREE_MOMENT
from .planar_lines import BASE_SLOTS, BUNDLE_SLOTS, FIRST_IN_BUNDLE, NUM_BASE, NUM_SLOTS

BUNDLE_CENTRE = FIRST_IN_BUNDLE + 2
# The moments of the base lines form an octagon, and these triples triangulate it: two in the middle
# and four at the edge. Each lists the side that faces the centre, and then its tip.
TRIPLES = np.array([(0, 4, 2), (0, 4, 6), (0, 2, 1), (2, 4, 3), (4, 6, 5), (6, 0, 7)])
# The numbers of each middle triple and of the two at the edge that border it.
_HALVES = (0, 2, 3), (1, 4, 5)
_NUM_MIDDLE = len(_HALVES)
_MAX_PIVOTS = 30

Line = tuple[float, float, float, float]
# A maximum H, and the weights θ of up to three lines.
Mixture = tuple[float, float, float, float]
# The slots of those lines.
Basis = tuple[int, int, int]
# A covector A, and det A − f². If A is positive and that is not negative, then f √det B ≤ A·B. So
# no mixture of some lines has an H above the largest of their A·M − δ.
Bound = tuple[float, float, float, float]


def _search_order(first: int) -> list[tuple[int, ...]]:
    """The triples in the order of a search from `first`: number, side of entry, and tip."""
    near, far = sorted(_HALVES, key=lambda half: first not in half)
    stops, seen = [], set(TRIPLES[first, :2])
    for number in dict.fromkeys([first, *near, *far]):
        corners = sorted(TRIPLES[number], key=lambda slot: slot not in seen)
        stops.append((number, *corners))
        seen.update(corners)
    return stops


_SEARCH_ORDERS = np.array([_search_order(first) for first in range(len(TRIPLES))])
# For each slot, the triple that has it as its tip, or else the first.
_TRIPLE_AT = np.zeros(NUM_SLOTS, np.int64)
_TRIPLE_AT[TRIPLES[:, 2]] = np.arange(len(TRIPLES))


@helper
def _product(k: Line, m: Line) -> float:
    """The bilinear form whose square is the determinant."""
    return k[0] * m[0] - k[1] * m[1] - k[2] * m[2]


@helper
def _blend(k: Line, m: Line, n: Line, p: float, q: float, r: float) -> Line:
    """The linear combination pk + qm + rn."""
    return (
        p * k[0] + q * m[0] + r * n[0],
        p * k[1] + q * m[1] + r * n[1],
        p * k[2] + q * m[2] + r * n[2],
        p * k[3] + q * m[3] + r * n[3],
    )


@helper
def _value(k: Line, f: float) -> float:
    """H for a line, or for a mixture of lines."""
    return f * math.sqrt(_product(k, k)) - k[3]


@helper
def _best_of_two(k: Line, m: Line, f: float) -> Mixture:
    """The maximum strictly between two lines. H is −inf if there is none."""
    # Along (1 − s)k + sm, det B = α + 2βs − γs², and δ rises by `rise`.
    step = _blend(k, m, m, -1.0, 1.0, 0.0)
    alpha, beta, gamma, rise = _product(k, k), _product(k, step), -_product(step, step), step[3]
    scale = rise * rise + gamma * f * f
    slope = rise * math.sqrt((beta * beta + alpha * gamma) / scale)
    if beta * slope > 0:  # The same s, without cancellation.
        s = (beta * beta * f * f - alpha * rise * rise) / (scale * (beta + slope))
    else:
        s = (beta - slope) / gamma
    if not 0 < s < 1:
        return -np.inf, 0.0, 0.0, 0.0
    return _value(_blend(k, m, m, 1 - s, s, 0.0), f), 1 - s, s, 0.0


@helper
def _cross(k: Line, m: Line) -> Line:
    return k[1] * m[2] - k[2] * m[1], k[2] * m[0] - k[0] * m[2], k[0] * m[1] - k[1] * m[0], 0.0


@helper
def _best_of_three(k: Line, m: Line, n: Line, f: float) -> Mixture:
    """The maximum strictly between three lines. Else H is −inf, and a negative weight says why.

    There δ + H is, on all three, the difference of one quadratic with det D²u = (f/2)². Its Hessian
    is P + H·C, which makes a quadratic equation for H, and B is a multiple of its inverse.
    """
    dual_k, dual_m, dual_n = _cross(m, n), _cross(n, k), _cross(k, m)
    scale = 1 / (k[0] * dual_k[0] + k[1] * dual_k[1] + k[2] * dual_k[2])
    P = _blend(dual_k, dual_m, dual_n, scale * k[3], scale * m[3], scale * n[3])
    C = _blend(dual_k, dual_m, dual_n, scale, scale, scale)
    square, linear, shortfall = _product(C, C), _product(P, C), f * f - _product(P, P)
    root = math.sqrt(linear * linear + square * shortfall)
    H = shortfall / (linear + root) if linear > 0 else (root - linear) / square
    A = _blend(P, C, C, 1.0, H, 0.0)
    if not A[0] > 0:
        return -np.inf, 0.0, 0.0, 0.0
    p, q, r = scale * _product(A, dual_k), scale * _product(A, dual_m), scale * _product(A, dual_n)
    if not (p > 0 and q > 0 and r > 0):
        # A thin triple's plane may hold no maximum at all. Then the weights say nothing.
        return (-np.inf, p, q, r) if square > 0 else (-np.inf, 0.0, 0.0, 0.0)
    scale = 1 / (p + q + r)
    p, q, r = scale * p, scale * q, scale * r
    return _value(_blend(k, m, n, p, q, r), f), p, q, r


@inlined
def _line(table: Floats, slot: int) -> Line:
    return table[slot, 0], table[slot, 1], table[slot, 2], table[slot, 3]


@inlined
def blended(table: Floats, best: Mixture, basis: Basis) -> Line:
    """B and Σ θₗδₗ of a mixture."""
    k, m, n = _line(table, basis[0]), _line(table, basis[1]), _line(table, basis[2])
    return _blend(k, m, n, best[1], best[2], best[3])


@helper
def is_thin(table: Floats, basis: Basis) -> bool:
    """Whether a triple's C is indefinite. A B beyond the triple may then pass for one within.

    The quadratic equation of `_best_of_three` has a second root there, at a node that is too high.
    """
    k, m, n = _line(table, basis[0]), _line(table, basis[1]), _line(table, basis[2])
    C = _blend(_cross(m, n), _cross(n, k), _cross(k, m), 1.0, 1.0, 1.0)
    return _product(C, C) < 0


@helper
def best_single(table: Floats, used: int, f: float) -> tuple[Mixture, Basis]:
    """The best of the lines in the slots `used`, each alone. With f = 0 no mixture is better."""
    best, largest = -1, -np.inf
    for slot in range(len(table)):
        if used >> slot & 1:
            H = _value(_line(table, slot), f) if f else -table[slot, 3]
            if best < 0 or largest < H:
                best, largest = slot, H
    return (largest, 1.0, 0.0, 0.0), (best, best, best)


@helper
def _best_within(table: Floats, corners: Basis, f: float) -> tuple[Mixture, Basis]:
    """The maximum over a triple of lines, sides and corners included."""
    i, j, k = corners
    inner = _best_of_three(_line(table, i), _line(table, j), _line(table, k), f)
    if inner[0] > -np.inf:
        return inner, corners
    # It is on a side whose opposite corner has a negative weight.
    best, basis = best_single(table, 1 << i | 1 << j | 1 << k, f)
    for first, second, opposite_weight in (i, j, inner[3]), (j, k, inner[1]), (k, i, inner[2]):
        if not opposite_weight > 0:
            pair = _best_of_two(_line(table, first), _line(table, second), f)
            if pair[0] > best[0]:
                best, basis = pair, (first, second, second)
    return best, basis


@inlined
def _tangent(B: Line, f: float) -> Bound:
    """The bound that is the tangent plane of f √det at B."""
    pull = f / math.sqrt(_product(B, B))
    return pull * B[0], -pull * B[1], -pull * B[2], 0.0


@inlined
def _dot(A: Bound, k: Line) -> float:
    return A[0] * k[0] + A[1] * k[1] + A[2] * k[2]


@inlined
def _tilted(A: Bound, k: Line, m: Line, tip: Line, H: float) -> Bound:
    """Tilt a bound about two lines at which it is at most H, until that holds at the tip too."""
    N = _cross(k, m)
    tilt = min(H + tip[3] - _dot(A, tip), 0.0) / _dot(N, tip)
    surplus = A[3] + tilt * (2 * _product(A, N) + tilt * _product(N, N))
    return A[0] + tilt * N[0], A[1] + tilt * N[1], A[2] + tilt * N[2], surplus


@helper
def triple_of(slots: Indices, row: int) -> int:
    """The number of a triple that holds the active lines of a row, if they are base lines."""
    i, j, k = slots[row, 0], slots[row, 1], slots[row, 2]
    return int(max(_TRIPLE_AT[i], _TRIPLE_AT[j], _TRIPLE_AT[k]))


@helper
def best_of_base(table: Floats, f: float, guess: int) -> tuple[Mixture, Basis]:
    """The maximum over the mixtures of base lines that lie within one of `TRIPLES`.

    It is found soonest if that is number `guess`: bounds then rule out the others.
    """
    if not f > 0:
        return best_single(table, BASE_SLOTS, f)
    # `behind` is the bound on the neighbour from which a triple is entered. The first has none.
    best, basis, behind = (-np.inf, 1.0, 0.0, 0.0), (0, 0, 0), (0.0, 0.0, 0.0, 0.0)
    for step in range(len(TRIPLES)):
        stop = _SEARCH_ORDERS[guess, step]
        number, k, m, tip = stop[0], _line(table, stop[1]), _line(table, stop[2]), stop[3]
        bound = _tilted(behind, k, m, _line(table, tip), best[0])
        ruled_out = step > 0 and bound[0] > 0 and bound[3] >= 0
        if not ruled_out:
            corners = TRIPLES[number, 0], TRIPLES[number, 1], TRIPLES[number, 2]
            found, where = _best_within(table, corners, f)
            bound = _tangent(blended(table, found, where), f)
            if step == 0 or found[0] > best[0]:
                best, basis = found, where
        if step == 0 or number < _NUM_MIDDLE:  # A triple at the edge leads to no other.
            behind = bound
    return best, basis


@helper
def _across_from(table: Floats, slot: int) -> int:
    """The base line that is most nearly perpendicular to this one."""
    across, least = 0, np.inf
    for base in range(NUM_BASE):
        alike = (table[base, 1] * table[slot, 1] + table[base, 2] * table[slot, 2]) / table[base, 0]
        if alike < least:
            across, least = base, alike
    return across


@helper
def best_of_long(table: Floats, used: int, f: float) -> tuple[Mixture, Basis]:
    """The maximum over the long lines in the slots `used`, mixed with one base line across them.

    Each triple is that base line and two adjacent lines of the bundle.
    """
    best, basis = best_single(table, used, f)
    if not f > 0:
        return best, basis
    across = _across_from(table, BUNDLE_CENTRE if used & BUNDLE_SLOTS else NUM_BASE)
    for slot in range(NUM_BASE, NUM_SLOTS):
        if not used >> slot & 1:
            continue
        pair = _best_of_two(_line(table, across), _line(table, slot), f)
        if pair[0] > best[0]:
            best, basis = pair, (across, slot, slot)
        if slot > FIRST_IN_BUNDLE:
            before = _line(table, slot - 1)
            pair = _best_of_two(before, _line(table, slot), f)
            if pair[0] > best[0]:
                best, basis = pair, (slot - 1, slot, slot)
            inner = _best_of_three(_line(table, across), before, _line(table, slot), f)
            if inner[0] > best[0]:
                best, basis = inner, (across, slot - 1, slot)
    return best, basis


@helper
def _best_of_all(table: Floats, used: int, f: float, start: Basis) -> tuple[Mixture, Basis]:
    """The maximum over all mixtures of the slots `used`: pivot as in the simplex method."""
    i, j, k = basis = start
    best = _best_of_three(_line(table, i), _line(table, j), _line(table, k), f)
    if best[0] == -np.inf or not used >> i & used >> j & used >> k & 1:
        best, basis = best_single(table, used, f)
    hopeful = used
    for _ in range(_MAX_PIVOTS):
        B = blended(table, best, basis)
        pull = f / math.sqrt(_product(B, B))
        entering, steepest, level = -1, 0.0, best[0] + 64 * EPS * (abs(B[3]) + pull * B[0] ** 2)
        for slot in range(len(table)):
            if hopeful >> slot & 1:
                # Per trace, or the longest lines would always come first.
                slope = pull * _product(B, _line(table, slot)) - table[slot, 3] - level
                if slope > steepest * table[slot, 0]:
                    entering, steepest = slot, slope / table[slot, 0]
        if entering < 0:
            break
        new, before, old = _line(table, entering), best[0], basis
        if _value(new, f) > before:
            best, basis = (_value(new, f), 1.0, 0.0, 0.0), (entering, entering, entering)
        for turn in range(3):
            first, second = old[turn], old[(turn + 1) % 3]
            mixture = _best_of_three(new, _line(table, first), _line(table, second), f)
            if mixture[0] > best[0]:
                best, basis = mixture, (entering, first, second)
            mixture = _best_of_two(new, _line(table, first), f)
            if mixture[0] > best[0]:
                best, basis = mixture, (entering, first, first)
        # Rounding may hide this line's gain, and still not another's.
        hopeful = used if best[0] > before else hopeful & ~(1 << entering)
    return best, basis


@kernel
def mix(lines: LineArrays, u: Floats, f: Floats, rows: Indices, policy: Policy) -> None:
    """Set the best policy for u in these rows. `f` is given for all, in their local coordinates."""
    (centres, used, vertices, weights, moments), (slots, theta, H, root) = lines, policy
    table = np.zeros((NUM_SLOTS, 4))
    for row in rows:
        present, at = used[row], u[centres[row]]
        if not f[row] > 0:  # This spares reading the others' moments.
            present = 1 << flattest(vertices, weights, row, present, u, at, 2, 0.0)
        tabulate(vertices, weights, moments, row, present, u, at, table, 2)
        if not f[row] > 0:
            best, basis = best_single(table, present, f[row])
        elif present & BUNDLE_SLOTS and table[BUNDLE_CENTRE, 0] > FREE_MOMENT:
            start = int(slots[row, 0]), int(slots[row, 1]), int(slots[row, 2])
            best, basis = _best_of_all(table, present, f[row], start)
        else:
            best, basis = best_of_base(table, f[row], triple_of(slots, row))
            if present != BASE_SLOTS:
                other, other_basis = best_of_long(table, present & ~BASE_SLOTS, f[row])
                if other[0] > best[0]:
                    best, basis = other, other_basis
        slots[row, 0], slots[row, 1], slots[row, 2] = basis
        H[row], theta[row, 0], theta[row, 1], theta[row, 2] = best
        B = blended(table, best, basis)
        root[row] = math.sqrt(_product(B, B))
