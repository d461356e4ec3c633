"""The operator of the moment scheme: at each node, the best mixture of its lines.

Along a line, the second difference δ of a quadratic u equals M : D²u for a known moment M. With
weights θ ≥ 0 that add up to 1, H is the maximum of −Σ θδ + f (det B)^(1/d), where B = Σ θM.
"""

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import Floats, Indices, Mask
from ..._equations.equation import Gradient
from ..._equations.gradient import limited_gradient, slope_floor
from ..._mesh.halo import Patch
from ..._mesh.metric import determinants
from ..._mesh.nodes import Nodes
from ..._solver.system import AGGREGATE_SIZE, Aggregates
from .line_arrays import largest_sags, mark_readers
from .lines import Lines
from .planar_enrichment import PlanarEnrichment
from .solid_enrichment import SolidEnrichment

# Lines up to this level are no longer than a few aggregates are wide.
_SHORT_LEVEL = 3


class MomentOperator:
    """An `Operator` whose H is how far each interior node must sink, alone, to solve its equation.

    Its derivative is an M-matrix with a unit diagonal.

    Attributes:
        f: The source at the last evaluation, in each interior node's local coordinates.
    """

    def __init__(self, nodes: Nodes, lines: Lines) -> None:
        self.nodes, self.lines = nodes, lines
        kind = PlanarEnrichment if nodes.dimension == 2 else SolidEnrichment
        self.enrichment = kind(nodes, lines)
        self._policy = self.enrichment.policy
        self._v = self.f = np.empty(0)
        self._v_numbers = lines.patch.global_index

    @property
    def patch(self) -> Patch:
        """The part of the mesh that the lines reach."""
        return self.lines.patch

    def evaluate(self, v: Floats, f: Floats) -> tuple[Floats, Floats]:
        """H and its derivative by f."""
        nodes, lines, policy = self.nodes, self.lines, self._policy
        f = f[nodes.interior] * lines.h_squared
        if len(self._v) and np.array_equal(f, self.f):
            self._mark_changes(v)
        else:
            lines.changed[:] = True
        self._v, self._v_numbers, self.f = v, self.patch.global_index, f
        self.update_policy(v, np.flatnonzero(lines.changed))
        return nodes.padded(policy.value), nodes.padded(policy.root * lines.h_squared)

    def _mark_changes(self, v: Floats) -> None:
        """Mark the rows that see a change since the last v, which may be on a smaller patch."""
        differs, is_same = np.zeros(len(v), bool), len(v) == len(self._v)
        old = slice(None) if is_same else self.patch.global_index.searchsorted(self._v_numbers)
        differs[old] = v[old] != self._v
        if 2 * (count := np.count_nonzero(differs)) > len(self.f):
            self.lines.changed[:] = True
        elif count:
            mark_readers(self.lines.arrays, differs, self.lines.changed)

    def update_policy(self, v: Floats, rows: Indices) -> None:
        """Maximize H anew in those of these rows that are marked as changed."""
        lines = self.lines
        self.enrichment.mix(lines.arrays, v, self.f, rows[lines.changed[rows]], self._policy)
        lines.changed[rows] = False

    def move_lines(self, rows: Indices | None = None) -> bool:
        """Move these rows' bundles or all, for the last v. Return whether any has. Collective."""
        return self.enrichment.move(
            self._v, self.f, np.arange(len(self.f)) if rows is None else rows
        )

    def sags(self, v: Floats) -> Floats:
        """How far each interior node lies below a base line at most, and then an active line.

        v is given at the owned nodes, and the policy must be the best for it. Collective.
        """
        num_base = len(self.lines.layout.base)
        return largest_sags(self.lines.arrays, num_base, self._policy, self.patch.gather(v))

    def derivative(self) -> csr_array:
        """The derivative of the last H by v."""
        return self.lines.matrix(self._policy.slots, self._policy.theta)

    def laplacian(self) -> tuple[csr_array, Floats]:
        """The rows of −Δ in the local coordinates, as the axes' lines see it, and their scales."""
        lines, d = self.lines, self.nodes.dimension
        moments = [lines.moments_in(slot) for slot in lines.layout.axes]
        theta = np.array([1 / np.einsum("rii->r", M) for M in moments])
        theta /= theta.sum(axis=0)
        B = sum(weight[:, None, None] * M for weight, M in zip(theta, moments, strict=True))
        slots = np.broadcast_to(lines.layout.axes, theta.T.shape)
        scales = self.nodes.padded(determinants(B) ** (1 / d) * lines.h_squared)
        return lines.matrix(slots, theta.T), scales

    def gradient(self, v: Floats) -> Gradient:
        """The gradient from the arms of the base lines. Collective."""
        nodes, arms = self.nodes, self.lines.slopes
        slopes = (arms.matrix @ v).reshape(arms.lengths.shape)
        floor = slope_floor(nodes, v[self.patch.owned])
        along, by_slope = limited_gradient(slopes, arms.lengths, floor)

        def derivative(factors: Floats) -> csr_array:
            by_line = np.einsum("ri,ril->rl", factors[nodes.interior], arms.combination)
            offsets = slopes.shape[1] * np.concatenate([[0], np.cumsum(~nodes.boundary)])
            entries = (np.tile(by_line, 2) * by_slope).ravel(), np.arange(slopes.size), offsets
            return (
                csr_array(entries, (nodes.num_owned, slopes.size)) @ arms.matrix
            ).sorted_indices()

        return Gradient(nodes.padded(np.einsum("ril,rl->ri", arms.combination, along)), derivative)

    def aggregates(self, elliptic: Mask) -> Aggregates:
        """All interior nodes, but for those with f = 0 whose row follows one long line."""
        interior, order = self.nodes.interior, self.lines.spatial_order
        helped = elliptic[interior] | (self.enrichment.levels <= _SHORT_LEVEL)
        members = interior[order[helped[order]]]
        return Aggregates(members, np.full(len(members), 1 / AGGREGATE_SIZE[self.nodes.dimension]))
