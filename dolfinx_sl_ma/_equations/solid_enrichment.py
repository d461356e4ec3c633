"""The longer lines of the moment scheme on tetrahedra.

A window has seven lines. Five lie about the direction in which the solution bends least, and two
about the next one, which matters where the solution is a thin valley.
"""

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import anywhere
from .._mesh.nodes import Nodes
from .._stencils.lines import Lines
from .._stencils.moments import Policy
from .solid_mixing import mix

_REACH = 0.7
_APART = 0.5
_OFF_CENTRE = 0.75
_GROWTH = 1.2
_CAP = 4.0


class SolidEnrichment:
    """An `Enrichment` for tetrahedra."""

    mix = staticmethod(mix)

    def __init__(self, nodes: Nodes, lines: Lines) -> None:
        self._nodes, self.lines, num_rows = nodes, lines, len(nodes.interior)
        self.policy = Policy(np.zeros((num_rows, 6), np.int64), np.zeros((num_rows, 6)))
        self.levels = np.zeros(num_rows, np.int64)
        self._lengths, self._axes = np.zeros((num_rows, 2)), np.zeros((num_rows, 3, 3))

    def clear(self) -> None:
        """Go back to the base lines."""
        self.lines.drop_long_lines(np.flatnonzero(self.levels))
        self.levels[:] = self._lengths[:] = self.policy.shares[:] = 0

    def follow(self, v: Floats, f: Floats) -> bool:
        """Move the windows one step. Return whether any has moved. Collective."""
        lines, (slots, shares), base = self.lines, self.policy, self.lines.layout.length
        rows = lines.spatial_order[(shares == 0).any(axis=1)[lines.spatial_order]]
        B = np.einsum("rl,rlij->rij", shares[rows], lines.moments_of(rows, slots[rows]))
        values, axes = np.linalg.eigh(B)
        values = np.maximum(values / values.sum(axis=1, keepdims=True), 1e-12)
        before = np.maximum(self._lengths[rows, 0], base)
        edge = np.linalg.norm(lines.axes[rows] @ axes[..., 2:], axis=(1, 2))
        cap = np.fmin(
            self._nodes.diameter / edge,
            np.where(f[rows] > 0, _CAP * self._nodes.num_global ** (1 / 6), np.inf),
        )
        k = np.maximum(
            np.minimum(np.minimum(_REACH / np.sqrt(values[:, 0]), 2 * before), cap), before
        )
        s = np.maximum(k * np.sqrt(values[:, 1] / values[:, 2]), _APART)
        t = np.maximum(s, base)
        turn = np.linalg.norm(np.cross(axes[..., 2], self._axes[rows, :, 2]), axis=1)
        moved = (self.levels[rows] == 0) | (k > _GROWTH * before) | (turn * k > _OFF_CENTRE * s)
        moved |= (
            np.abs(np.einsum("ri,ri->r", axes[..., 0], self._axes[rows, :, 2])) * k
            > _OFF_CENTRE * _APART
        )
        moved |= t > _GROWTH * self._lengths[rows, 1]
        if not anywhere(self._nodes.comm, moved.any()):
            return False
        rows, axes, k, s, t = (array[moved] for array in (rows, axes, k, s, t))
        lines.keep_only(rows, self.policy)
        self._lengths[rows], self._axes[rows] = np.column_stack([k, t]), axes
        self.levels[rows] = np.maximum(np.ceil(np.log2(k / base)), 1)
        e0, (e1, e2) = _APART * axes[..., 0], axes.transpose(2, 0, 1)[1:]
        k, s, t = k[:, None], s[:, None], t[:, None]
        window = [
            k * e2,
            k * e2 + e0,
            k * e2 - e0,
            k * e2 + s * e1,
            k * e2 - s * e1,
            t * e1 + e0,
            t * e1 - e0,
        ]
        lines.lay_window(rows, np.stack(window, axis=1))
        return True
