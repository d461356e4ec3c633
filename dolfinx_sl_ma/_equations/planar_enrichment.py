"""Give longer lines to the nodes at which the solution is too anisotropic for the short ones.

Such a node has a window of five lines about the direction in which the solution bends least. Each
level doubles their length and halves the angle between them, so their ends stay half an edge apart.
Lengths and angles come from a fixed ladder, so that the result hardly depends on the way to it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Indices, Mask
from .._base.jit import helper, kernel
from .._base.parallel import anywhere
from .._mesh.nodes import Nodes
from .._stencils.lines import Lines
from .._stencils.moments import REACH, LineArrays, Policy, tabulate
from .._stencils.planar_lines import LAYOUT, NUM_BASE, NUM_SLOTS, WINDOW_SLOTS, vectors
from .planar_mixing import Line, best_of_base, best_of_long, blended, mix

# A window shrinks only if it is too long by this factor. Otherwise it could swing between levels.
_AMPLE = 1.4
# In units of the angle between a window's lines: when it is moved, and when it has not yet arrived.
_OFF_CENTRE, _AT_THE_EDGE = 0.75, 1.5


class Advice(NamedTuple):
    """What the lines of each row tell of the solution.

    Attributes:
        on_rim: Whether the best mixture of base lines lies on the rim of their reach.
        anisotropy: An estimate of 1/√λ, for the least eigenvalue λ of the B that the row needs.
        angle: The direction of least bending, by the window if there is one.
    """

    on_rim: Mask
    anisotropy: Floats
    angle: Floats


@helper
def _judge_base(table: Floats, f: float) -> tuple[bool, Line]:
    """Whether the best mixture of base lines lies on the rim of their reach, and its B."""
    best, basis = best_of_base(table, f)
    # Between two perpendicular lines lies the middle, not the rim.
    perpendicular = abs(basis[0] - basis[1]) == NUM_BASE // 2
    return best[3] == 0 and not perpendicular, blended(table, best, basis)


@kernel
def _fill_advice(lines: LineArrays, u: Floats, f: Floats, advice: Advice) -> None:
    centres, used, vertices, weights, moments = lines
    table = np.zeros((NUM_SLOTS, 4))
    for row in range(len(f)):
        present = used[row]
        tabulate(vertices, weights, moments, row, present, u, u[centres[row]], table, 2)
        advice.on_rim[row], B = _judge_base(table, f[row])
        if not (advice.on_rim[row] or present & WINDOW_SLOTS):
            continue

        # With tr M = 1, δ is a second derivative. B itself would not do for the anisotropy: a short
        # line looks sufficient at a node that is too high by an interpolation error.
        sharpest = 0.0
        for slot in range(NUM_SLOTS if present & WINDOW_SLOTS else NUM_BASE):
            if present >> slot & 1:
                scale = 0.5 / table[slot, 0]
                for k in range(4):
                    table[slot, k] *= scale
                sharpest = max(sharpest, table[slot, 3] if slot < NUM_BASE else 0.0)
        advice.anisotropy[row] = math.hypot(1, 2 * sharpest / f[row]) if f[row] > 0 else np.inf
        # The first test assumes that the node rises as it would without its window.
        if not advice.on_rim[row]:
            advice.on_rim[row] = _judge_base(table, f[row])[0]
        if present & WINDOW_SLOTS:
            best, basis = best_of_long(table, WINDOW_SLOTS, f[row])
            B = blended(table, best, basis)
        advice.angle[row] = math.atan2(B[2], B[1]) / 2


def _spacing(levels: Indices) -> Floats:
    return np.pi / NUM_BASE / 2.0**levels


class PlanarEnrichment:
    """An `Enrichment` for triangles."""

    mix = staticmethod(mix)

    def __init__(self, nodes: Nodes, lines: Lines) -> None:
        self._nodes, self.lines, num_rows = nodes, lines, len(nodes.interior)
        self.policy = Policy(np.zeros((num_rows, 3), np.int64), np.zeros((num_rows, 3)))
        self.levels: Indices = np.zeros(num_rows, np.int64)
        self._angles, self._has_gone = np.zeros(num_rows), np.zeros(num_rows, bool)

    def clear(self) -> None:
        """Go back to the base lines."""
        self.lines.drop_long_lines(np.flatnonzero(self.levels))
        self.levels[:] = self._has_gone[:] = 0

    def settle(self) -> bool:
        """There is nothing to do, since the lines mix within fixed triangles."""
        return False

    def _advice(self, v: Floats, f: Floats) -> Advice:
        advice = Advice(np.zeros(len(f), bool), np.ones(len(f)), np.zeros(len(f)))
        _fill_advice(self.lines.arrays, v, f, advice)
        return advice

    def _wanted_levels(self, rows: Indices, anisotropy: Floats, angles: Floats) -> Indices:
        """The least that reach this anisotropy, or else the domain's far side."""
        edge = np.einsum("rij,jr->ri", self.lines.axes[rows], [np.cos(angles), np.sin(angles)])
        lengths = np.fmin(REACH * anisotropy, self._nodes.diameter / np.hypot(*edge.T))
        return np.maximum(np.ceil(np.log2(lengths / LAYOUT.length)), 1).astype(np.int64)

    def follow(self, v: Floats, f: Floats) -> bool:
        """Move the windows one step. Return whether any has moved. Collective."""
        lines, advice = self.lines, self._advice(v, f)
        rows = lines.spatial_order[(advice.on_rim | (self.levels > 0))[lines.spatial_order]]
        before, angles = self.levels[rows], advice.angle[rows]
        turn = (angles - self._angles[rows] + np.pi / 2) % np.pi - np.pi / 2
        offset = np.where(before > 0, np.abs(turn) / _spacing(before), 0)
        # Lines that grow before their direction is known get stuck in a wrong one.
        allowed = before + (offset <= _AT_THE_EDGE)
        needed, ample = (
            self._wanted_levels(rows, margin * advice.anisotropy[rows], angles)
            for margin in (1, _AMPLE)
        )
        wanted = np.clip(before, needed, ample)
        # A window that has gone and come back stays, or it could do so for ever.
        levels = np.minimum(wanted, allowed) * (advice.on_rim | self._has_gone)[rows]
        self._has_gone[rows[levels == 0]] = True

        moved = (levels != before) | (offset > _OFF_CENTRE)
        if not anywhere(self._nodes.comm, moved.any()):
            return False
        # The active lines stay, or the iteration could go round in circles. But where shorter lines
        # will do they are the more accurate, unless f = 0.
        lines.keep_only(rows[moved], self.policy)
        lines.drop_long_lines(rows[(levels < before) & (f[rows] > 0)])
        self.levels[rows] = levels
        rows, levels, angles = (array[moved & (levels > 0)] for array in (rows, levels, angles))
        spacing = _spacing(levels)
        self._angles[rows] = centres = np.round(angles / spacing) * spacing
        window = centres[:, None] + spacing[:, None] * np.arange(-2, 3)
        lines.lay_window(rows, vectors(LAYOUT.length * 2.0 ** levels[:, None], window))
        return True
