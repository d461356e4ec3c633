"""A discrete equation H(D²v, f) = 0, put together from an operator, a source and a boundary rule.

H is the Bellman form of the Monge–Ampère operator, and v the dimensionless unknown. Vectors have an
entry for each owned node. Matrices have those rows, and the patch's nodes as columns.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Mask
from .._base.parallel import anywhere, shared_errors
from .._base.timing import event
from .._mesh.halo import Patch
from .._mesh.nodes import Nodes
from .._solver.system import Aggregates, Linear, Unknowns
from .rows import summed, with_unit_rows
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
        """The values of f for v. It calls `gradient` if it needs ∇v. Collective."""

    def add_derivative(
        self, matrix: csr_array, by_f: Floats, residual: Floats, patch: Patch
    ) -> csr_array:
        """The matrix plus `by_f` times the derivative of the last f by v, for this residual."""


class BoundaryRule(Protocol):
    """The equations at the nodes where the operator is not defined."""

    def complete_residual(self, residual: Floats, v: Floats, patch: Patch) -> None:
        """Fill in the residual at those nodes, for v on the patch."""

    def complete_jacobian(self, matrix: csr_array, patch: Patch) -> csr_array:
        """The operator's derivative, with the rows of those nodes filled in."""

    def aggregates(self, of_operator: Aggregates) -> Aggregates:
        """The operator's aggregates, with any of those nodes that should belong to one."""


class Equation:
    """The `System` that Newton's method solves. It is valid while the stencil stays. Collective.

    At the nodes of the `subgradients`, their equation takes the operator's place. With an
    `obstacle` ψ at the owned nodes, each row is the larger of that and v − ψ. All these rows are
    convex and monotone in v, so Newton's method stays Howard's algorithm.

    Attributes:
        f: The values of the source in the last residual.
        contact: Whether each owned node's row was that of the obstacle then.
    """

    def __init__(
        self,
        nodes: Nodes,
        operator: Operator,
        source: Source,
        boundary: BoundaryRule,
        subgradients: Subgradients | None = None,
        obstacle: Floats | None = None,
    ) -> None:
        self._nodes, self.patch = nodes, operator.patch
        self._operator, self._source, self._boundary = operator, source, boundary
        self._subgradients, self._obstacle = subgradients, obstacle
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
                self.f = self._source.evaluate(v, lambda: operator.gradient(on_patch))
                with shared_errors(comm):
                    self._residual, self._by_f = operator.evaluate(on_patch, self.f)
                    self._boundary.complete_residual(self._residual, on_patch, self.patch)
                if self._subgradients is not None:
                    chosen, self._sinking = (
                        self._subgradients.chosen,
                        self._subgradients.sinking(v, self.f),
                    )
                    self._residual[chosen], self._by_f[chosen] = self._sinking[:2]
                if self._obstacle is not None:
                    self.contact = v - self._obstacle > self._residual
                    self._residual = np.where(self.contact, v - self._obstacle, self._residual)
                    self._by_f = np.where(self.contact, 0, self._by_f)
            self._last_v = v
        return self._residual

    def linearize(self, v: Floats) -> Linear:
        """The residual and its generalized derivative at v."""
        residual, replaced = self.residual(v), self.contact.copy()
        if self._subgradients is not None:
            replaced[self._subgradients.chosen] = True
        with event("jacobian"), shared_errors(self._nodes.comm), np.errstate(all="ignore"):
            matrix = self._boundary.complete_jacobian(self._operator.derivative(), self.patch)
            matrix = with_unit_rows(matrix, replaced, self.patch)
            matrix = self._source.add_derivative(matrix, self._by_f, residual, self.patch)
        columns: Unknowns = self.patch
        if self._subgradients is not None:
            chosen, (_, _, weights, numbers) = self._subgradients.chosen, self._sinking
            entries = -1.0 * ~self.contact[chosen], (chosen, np.arange(len(chosen)))
            rows = csr_array(entries, (len(v), len(chosen))) @ weights
            matrix, columns = summed(self._nodes, matrix, self.patch, rows, numbers)
        aggregates = self.aggregates
        if self._obstacle is not None:  # A node on the obstacle needs no correction.
            free = ~self.contact[aggregates.members]
            aggregates = aggregates._replace(
                members=aggregates.members[free], fractions=aggregates.fractions[free]
            )
        return Linear(columns, aggregates, v, residual, matrix)

    def poisson(self, laplacian: csr_array, scales: Floats, start: Floats) -> Linear:
        """The system for the first guess: Δv = f, with the source frozen at `start`.

        This is the Bellman equation with B = I/d. `laplacian` holds the rows of −Δ on the
        operator's stencil, each multiplied by its entry of `scales`.
        """
        # The first iterate jumps at the boundary, so its gradient means nothing.
        flat = Gradient(np.zeros((len(start), self._nodes.dimension)), lambda _: 0 * laplacian)
        on_patch = self.patch.gather(start)
        residual = laplacian @ on_patch + scales * self._source.evaluate(start, lambda: flat)
        self._boundary.complete_residual(residual, on_patch, self.patch)
        matrix = self._boundary.complete_jacobian(laplacian, self.patch)
        return Linear(self.patch, self.aggregates, start, residual, matrix)
