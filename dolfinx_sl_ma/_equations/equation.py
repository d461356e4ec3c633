"""A discrete equation H(D²v, f) = 0, put together from an operator, a source and a boundary rule.

H is the Bellman form of the Monge–Ampère operator, and v the dimensionless unknown. Vectors have an
entry for each owned node. Matrices have those rows, and the patch's nodes as columns.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices, Mask
from .._base.parallel import anywhere, shared_errors
from .._base.timing import event
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._solver.system import Aggregates, Linear, Unknowns
from .rows import Chords, less_far_rows, with_unit_rows
from .subgradients import Subgradients


class Gradient(NamedTuple):
    """∇v at the owned nodes, and a function from factors c to the derivative of c·∇v by v."""

    values: Floats
    derivative: Callable[[Floats], csr_array]


class Operator(Protocol):
    """A discrete form of H(D²v, f), in rows that are scaled to a diagonal of about 1.

    At the nodes where it is not defined, its value is 0 and its row holds a 0 on the diagonal.
    """

    @property
    def patch(self) -> Patch:
        """The part of the mesh that its stencil reaches."""

    def evaluate(self, v: Floats, f: Floats) -> tuple[Floats, Floats]:
        """H and its derivative by f, for v on the patch."""

    def derivative(self) -> csr_array:
        """The derivative of the last H by v."""

    def gradient(self, v: Floats) -> Gradient:
        """The gradient of v, given on the patch, from the same stencil. Collective."""

    def aggregates(self, elliptic: Mask) -> Aggregates:
        """The aggregates for multigrid, if f is positive at the `elliptic` nodes."""


class Source(Protocol):
    """The right-hand side f.

    Attributes:
        positive: Marks the owned nodes at which f may be positive.
        is_given: Whether f is the same for every v, so that the solution is unique.
        needs_damping: Whether full Newton steps are likely to overshoot.
    """

    positive: Mask
    is_given: bool
    needs_damping: bool

    def evaluate(self, v: Floats, gradient: Callable[[], Gradient]) -> Floats:
        """The values of f for v. It calls `gradient` if it needs ∇v. Collective.

        A given f is 0 on the boundary. Any other may be infinite there.
        """

    def add_derivative(
        self, matrix: csr_array, by_f: Floats, residual: Floats, patch: Patch
    ) -> csr_array:
        """The matrix plus `by_f` times the derivative of the last f by v, for this residual."""


class BoundaryRule(Protocol):
    """The equations at the nodes where the operator is not defined."""

    def prepare(self, f: Floats, is_given: bool, patch: Patch) -> None:
        """Take note of the source's values, before each residual. Collective."""

    def complete_residual(self, residual: Floats, by_f: Floats, v: Floats, patch: Patch) -> None:
        """Fill in the residual at those nodes and its derivative by f, for v on the patch."""

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """The operator's derivative, with the rows of those nodes filled in."""

    def aggregates(self, of_operator: Aggregates) -> Aggregates:
        """The operator's aggregates, with any of those nodes that should belong to one."""


class Equation:
    """The `System` that Newton's method solves. It is valid while the stencil stays. Collective.

    At the nodes of the `subgradients`, their equation takes the operator's place. A row is at least
    the node's height above its chord, and at least v − ψ for an `obstacle` ψ at the owned nodes.
    All these rows are convex and monotone in v, so Newton's method stays Howard's algorithm.

    Attributes:
        f: The values of the source in the last residual, and 0 on the boundary.
        contact: Whether each owned node's row was that of the obstacle then.
    """

    def __init__(
        self,
        nodes: Nodes,
        operator: Operator,
        source: Source,
        boundary: BoundaryRule,
        subgradients: Subgradients | None = None,
        chords: Chords | None = None,
        obstacle: Floats | None = None,
    ) -> None:
        self._nodes, self.patch = nodes, operator.patch
        self._operator, self._source, self._boundary = operator, source, boundary
        self._subgradients, self._chords, self._obstacle = subgradients, chords, obstacle
        self.aggregates = boundary.aggregates(operator.aggregates(source.positive))
        self.contact = np.zeros(nodes.num_owned, bool)
        self._last_v: Floats | None = None

    def residual(self, v: Floats) -> Floats:
        """The residual at v. It is not computed again if v is the same as last time."""
        comm, operator = self._nodes.comm, self._operator
        if anywhere(comm, self._last_v is None or not np.array_equal(v, self._last_v)):
            self._last_v, on_patch = None, self.patch.gather(v)
            # A diverging iteration may overflow. Newton's method then stops at the NaN.
            with event("residual"), np.errstate(all="ignore"):
                f = self._source.evaluate(v, lambda: operator.gradient(on_patch))
                is_given = self._source.is_given
                self._boundary.prepare(f, is_given, self.patch)
                self.f = f if is_given else np.where(self._nodes.boundary, 0, f)
                with shared_errors(comm):
                    self._residual, self._by_f = operator.evaluate(on_patch, self.f)
                    self._boundary.complete_residual(
                        self._residual, self._by_f, on_patch, self.patch
                    )
                self._replace_rows(v)
            self._last_v = v
        return self._residual

    def _replace_rows(self, v: Floats) -> None:
        """Put the subgradients, the chords and the obstacle into the residual."""
        residual, by_f, self._on_chord = self._residual, self._by_f, np.zeros(len(v), bool)
        if self._subgradients is not None:
            self._sinking = self._subgradients.sinking(v, self.f)
            chosen = self._subgradients.chosen
            residual[chosen], by_f[chosen] = self._sinking.depths, self._sinking.by_f
        if self._chords is not None:
            chosen, depths = self._chords.chosen, self._chords.depths(v)
            self._on_chord[chosen] = depths > residual[chosen]
            residual[chosen] = np.maximum(residual[chosen], depths)
        if self._obstacle is not None:
            self.contact = v - self._obstacle > residual
            residual[self.contact] = (v - self._obstacle)[self.contact]
        by_f[self._on_chord | self.contact] = 0

    def _far_rows(self) -> list[tuple[Indices, csr_array, Indices]]:
        """The nodes whose last rows read far ones, the weights of those, and their numbers."""
        far = []
        if self._subgradients is not None:
            chosen = self._subgradients.chosen
            active = ~(self.contact | self._on_chord)[chosen]
            far.append((chosen[active], self._sinking.weights[active], self._sinking.columns))
        if self._chords is not None:
            chosen, weights, known = self._chords
            active = (self._on_chord & ~self.contact)[chosen]
            far.append((chosen[active], weights[active], known.global_index))
        return far

    def linearize(self, v: Floats) -> Linear:
        """The residual and its generalized derivative at v."""
        residual, replaced, far = self.residual(v), self.contact.copy(), self._far_rows()
        for rows, _, _ in far:
            replaced[rows] = True
        with event("jacobian"), shared_errors(self._nodes.comm), np.errstate(all="ignore"):
            matrix = self._boundary.complete_jacobian(self._operator.derivative(), self.patch)
            matrix = with_unit_rows(matrix, replaced, self.patch)
            matrix = self._source.add_derivative(matrix, self._by_f, residual, self.patch)
        columns: Unknowns = self.patch
        for part in far:
            matrix, columns = less_far_rows(self._nodes, matrix, columns, *part)
        aggregates = self.aggregates
        if self._obstacle is not None:  # A node on the obstacle needs no correction.
            free = ~self.contact[aggregates.members]
            aggregates = aggregates._replace(
                members=aggregates.members[free], fractions=aggregates.fractions[free]
            )
        return Linear(columns, aggregates, v, residual, matrix)

    def poisson(self, laplacian: csr_array, scales: Floats, start: Floats) -> Linear:
        """The system for the first guess: Δv = f, with the boundary and f as for `start`.

        This is the Bellman equation with B = I/d. `laplacian` holds the rows of −Δ on the
        operator's stencil, each multiplied by its entry of `scales`.
        """
        # The first iterate jumps at the boundary, so its gradient means nothing.
        flat = Gradient(np.zeros((len(start), self._nodes.dimension)), lambda _: 0 * laplacian)
        f = np.where(self._nodes.boundary, 0, self._source.evaluate(start, lambda: flat))
        residual = laplacian @ self.patch.gather(start) + scales * f
        laplacian.data[laplacian.indptr[:-1][self._nodes.boundary]] = 1
        return Linear(self.patch, self.aggregates, start, residual, laplacian)
