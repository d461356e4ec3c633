"""Give long lines to the nodes of a triangular mesh where the solution is too anisotropic.

A node mixes the moments M of its lines to a matrix B. If the best B from the short base lines lies
on the boundary of their convex hull, the node needs longer ones. It then gets a bundle of five,
about the direction in which the solution bends least. Each level doubles their length and halves
the angle between them. Both take discrete values, so the result hardly depends on the iterates.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Indices, Mask
from ..._base.jit import helper, kernel
from ..._base.parallel import anywhere
from ..._mesh.nodes import Nodes
from .enrichment import Enrichment
from .line_arrays import LineArrays, Policy, flattest, tabulate
from .lines import Lines
from .parameters import (
    BUNDLE_LENGTH,
    COST_TIE_BREAKER,
    LEVELS_TO_SKIP,
    OFF_CENTRE,
    OFF_TARGET,
    REACH,
    SETTLED,
    SHRINK_MARGIN,
)
from .planar_lines import BASE_SLOTS, BUNDLE_SLOTS, FIRST_IN_BUNDLE, NUM_BASE, NUM_SLOTS
from .planar_mixing import (
    BUNDLE_CENTRE,
    Line,
    best_of_base,
    best_of_long,
    blended,
    is_thin,
    mix,
    triple_of,
)

# How far a bundle may point from the active lines, as the tangent of twice that angle: as far as
# two base lines are apart, and half of that if a long line is active.
_SLACK_OF_BASE, _SLACK_OF_LONG = math.tan(2 * math.pi / NUM_BASE), math.tan(math.pi / NUM_BASE)


class Bundles(NamedTuple):
    """For each interior node, its bundle's level (0 for none) and the angle of its middle line."""

    levels: Indices
    angles: Floats


class Anisotropy(NamedTuple):
    """What the lines of some nodes tell of the solution's Hessian.

    Attributes:
        out_of_reach: Whether the base lines cannot mix the B that the node needs.
        aspect_ratio: An estimate of 1/√λ, for the least eigenvalue λ of that B.
        angle: The direction of least bending, by the bundle if there is one.
        bending: The largest second derivative along a line that was read, in local coordinates.
    """

    out_of_reach: Mask
    aspect_ratio: Floats
    angle: Floats
    bending: Floats


@helper
def _best_base_mixture(table: Floats, f: float, guess: int) -> tuple[bool, Line]:
    """Whether the best B from the base lines lies on the boundary of their hull, and that B."""
    best, basis = best_of_base(table, f, guess)
    # The segment between two perpendicular lines passes through the middle of the hull.
    perpendicular = abs(basis[0] - basis[1]) == NUM_BASE // 2
    on_boundary = is_thin(table, basis) if best[3] else not perpendicular
    return on_boundary, blended(table, best, basis)


@helper
def _redirected(B: Line, moments: Floats, policy: Policy, row: int) -> Line:
    """The policy's B, if that uses no line of the bundle and points far from its B. Else B."""
    b, c, slack = 0.0, 0.0, _SLACK_OF_BASE
    for j in range(3):
        slot, theta = policy.slots[row, j], policy.theta[row, j]
        if slot >= FIRST_IN_BUNDLE:
            return B
        slack = _SLACK_OF_LONG if slot >= NUM_BASE else slack
        b, c = b + theta * moments[slot, row, 1], c + theta * moments[slot, row, 2]
    is_beside = abs(B[1] * c - B[2] * b) > slack * (B[1] * b + B[2] * c)
    return (0.0, b, c, 0.0) if is_beside else B


@kernel
def _measure(
    lines: LineArrays,
    u: Floats,
    f: Floats,
    policy: Policy,
    rows: Indices,
    tie: float,
    result: Anisotropy,
) -> None:
    """Fill in the anisotropy of u at these rows. Second derivatives within `tie` count as equal."""
    centres, used, vertices, weights, moments = lines
    table = np.zeros((NUM_SLOTS, 4))
    for i, row in enumerate(rows):
        bundle = used[row] & BUNDLE_SLOTS
        # With f = 0 the B is out of reach whatever the base lines say.
        needed = bundle | (BASE_SLOTS if f[row] > 0 or not bundle else 0)
        tabulate(vertices, weights, moments, row, needed, u, u[centres[row]], table, 2)
        guess, out_of_reach, B = triple_of(policy.slots, row), True, (0.0, 0.0, 0.0, 0.0)
        if needed != bundle:
            out_of_reach, B = _best_base_mixture(table, f[row], guess)

        # With tr M = 1, δ is a second derivative. B itself would not do for the ratio: a short
        # line looks sufficient at a node that is too high by an interpolation error.
        sharpest = result.bending[i] = 0.0
        for slot in range(NUM_SLOTS):
            if needed >> slot & 1:
                scale = 0.5 / table[slot, 0]
                for k in range(4):
                    table[slot, k] *= scale
                sharpest = max(sharpest, table[slot, 3] if slot < NUM_BASE else 0.0)
                result.bending[i] = max(result.bending[i], abs(table[slot, 3]))
        result.aspect_ratio[i] = math.hypot(1, 2 * sharpest / f[row]) if f[row] > 0 else np.inf
        if bundle:
            may_redirect = out_of_reach and f[row] > 0
            # The test above used raw δ, as if the node had no bundle. Repeat it with tr M = 1.
            out_of_reach = out_of_reach or _best_base_mixture(table, f[row], guess)[0]
            if f[row] == 0:  # u may be flat along several lines. The one nearest the middle wins.
                for slot in range(FIRST_IN_BUNDLE, NUM_SLOTS):
                    table[slot, 3] += tie * abs(slot - BUNDLE_CENTRE)
            best, basis = best_of_long(table, BUNDLE_SLOTS, f[row])
            B = blended(table, best, basis)
            # A bundle that has set out the wrong way would take many moves to come back.
            if may_redirect:
                B = _redirected(B, moments, policy, row)
        result.out_of_reach[i], result.angle[i] = out_of_reach, math.atan2(B[2], B[1]) / 2


@kernel
def _break_ties(lines: LineArrays, u: Floats, rows: Indices, tie: float, policy: Policy) -> None:
    """In these rows, where f = 0, make the first of the flattest lines the active one."""
    centres, used, vertices, weights, _ = lines
    for row in rows:
        slot = flattest(vertices, weights, row, used[row], u, u[centres[row]], 2, tie)
        for j in range(3):
            policy.slots[row, j] = slot


def spacing(levels: Indices | int) -> Floats:
    """The angle between adjacent lines of a bundle."""
    return np.ldexp(np.pi / NUM_BASE, -levels)


class PlanarEnrichment(Enrichment):
    """The bundles on triangles. Its rows are the owned interior nodes."""

    mix = staticmethod(mix)

    def __init__(self, nodes: Nodes, lines: Lines) -> None:
        self._angles = np.zeros(len(nodes.interior))
        super().__init__(nodes, lines, Bundles(np.zeros(len(self._angles), np.int64), self._angles))
        self._has_gone = np.zeros(len(self._angles), bool)
        # Over n edges a second derivative c makes a depth of c n²/8. Steps settle at SETTLED/n².
        self._least_bending = 8 * SETTLED / nodes.num_global**2
        self._tie = COST_TIE_BREAKER * self._least_bending

    def resume(self) -> None:
        """Let each bundle go once more."""
        self._has_gone[:] = False

    def move(self, u: Floats, f: Floats, rows: Indices) -> bool:
        """Turn, grow or shrink these rows' bundles once. Return whether any moved. Collective."""
        rows, anisotropy = self._anisotropy(u, f, rows)
        before, angles = self.levels[rows], anisotropy.angle
        turn = (angles - self._angles[rows]) / np.pi
        offset = np.where(before > 0, np.pi * np.abs(turn - np.round(turn)) / spacing(before), 0)
        wanted = np.clip(before, *self._level_range(rows, anisotropy))
        allowed = before + (offset <= OFF_TARGET)
        on_target = (before > 0) & (offset <= OFF_CENTRE)
        allowed += on_target & (f[rows] == 0) & (wanted > before + LEVELS_TO_SKIP)
        # A bundle that has gone and come back stays, or it could do so for ever.
        levels = np.minimum(wanted, allowed) * (anisotropy.out_of_reach | self._has_gone[rows])
        self._has_gone[rows[levels == 0]] = True

        # Where u is a plane, any direction will do, and rounding would choose another each time.
        is_plane = (before > 0) & (f[rows] == 0) & (anisotropy.bending < self._least_bending)
        levels[is_plane], offset[is_plane] = before[is_plane], 0
        moved = (levels != before) | (offset > OFF_CENTRE)
        if not anywhere(self._nodes.comm, moved.any()):
            return False
        _break_ties(self.lines.arrays, u, rows[moved & (f[rows] == 0)], self._tie, self.policy)
        # The active lines stay, or the iteration could go round in circles. But where shorter lines
        # will do they are the more accurate, unless f = 0.
        self.lines.keep_only(rows[moved], self.policy)
        self.lines.drop_long_lines(rows[(levels < before) & (f[rows] > 0)])
        self.levels[rows] = levels
        rows, levels, angles = (array[moved & (levels > 0)] for array in (rows, levels, angles))
        self._angles[rows] = np.round(angles / spacing(levels)) * spacing(levels)
        self._lay(rows)
        return True

    def _anisotropy(self, u: Floats, f: Floats, rows: Indices) -> tuple[Indices, Anisotropy]:
        """Those of the rows that have a bundle or need one, and the anisotropy of u there."""
        arrays, policy = self.lines.arrays, self.policy
        # Three short base lines, which have the even slots, mix to a B well within reach.
        is_round = (policy.theta[rows, 2] > 0) & (policy.slots[rows, 2] & 1 == 0)
        rows = rows[~is_round | (arrays.used[rows] != BASE_SLOTS)]
        result = Anisotropy(np.empty(len(rows), bool), *np.empty((3, len(rows))))
        _measure(arrays, u, f, policy, rows, self._tie, result)
        concerned = result.out_of_reach | (self.levels[rows] > 0)
        return rows[concerned], Anisotropy._make(array[concerned] for array in result)

    def _level_range(self, rows: Indices, anisotropy: Anisotropy) -> list[Indices]:
        """The level that the anisotropy needs, and the highest to keep. The domain caps both."""
        cos, sin = np.cos(anisotropy.angle), np.sin(anisotropy.angle)
        x, y = (
            axis[:, 0] * cos + axis[:, 1] * sin for axis in self.lines.axes[rows].swapaxes(0, 1)
        )
        across = self._nodes.diameter / np.sqrt(x * x + y * y)
        lengths = (np.fmin(c * REACH * anisotropy.aspect_ratio, across) for c in (1, SHRINK_MARGIN))
        doublings = (np.ceil(np.log2(length / BUNDLE_LENGTH)) for length in lengths)
        return [np.maximum(n, 1).astype(np.int64) for n in doublings]

    def _lay(self, rows: Indices) -> None:
        """Lay these rows' bundles. As complex numbers, arms turn by a product. Collective."""
        all_levels = np.arange(self.levels[rows].max(initial=0) + 1)[:, None]
        unturned = np.ldexp(BUNDLE_LENGTH, all_levels) * np.exp(
            1j * spacing(all_levels) * np.arange(-2, 3)
        )
        arms = unturned[self.levels[rows]]
        arms *= np.exp(1j * self._angles[rows])[:, None]
        self.lines.lay_bundle(rows, arms[..., None].view(np.float64))
