"""The interface of the systems of equations that Newton's method solves."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from scipy.sparse import csr_array

from .._base.arrays import Floats, Indices

# The number of nodes in an aggregate if the stencil is about one cell wide, by dimension.
AGGREGATE_SIZE = {2: 16, 3: 64}


class Columns(Protocol):
    """The columns of a distributed matrix that this rank's rows use."""

    @property
    def global_index(self) -> Indices:
        """The global number of each column, in rising order."""

    @property
    def owned(self) -> slice:
        """The columns that this rank owns."""


class Unknowns(Columns, Protocol):
    """Columns whose values can be fetched from other ranks, such as the nodes of a `Patch`."""

    def gather(self, owned: Floats) -> Floats:
        """Extend values at the owned unknowns to all. Collective."""


class Aggregates(NamedTuple):
    """How the multigrid preconditioner is to join the owned nodes into aggregates.

    Attributes:
        members: The nodes that belong to an aggregate, along a space-filling curve.
        fractions: The fraction of an aggregate that each member fills.
        overcorrection: The factor on each coarse correction, below 2. A piecewise constant
            function has more energy than the smooth one it stands for, so it corrects too little.
    """

    members: Indices
    fractions: Floats
    overcorrection: float = 1.7


class System(Protocol):
    """A nonlinear system with one unknown of size about 1 per owned node. All collective."""

    @property
    def patch(self) -> Unknowns:
        """The unknowns that this rank's equations depend on."""

    @property
    def aggregates(self) -> Aggregates:
        """The aggregates that suit its Jacobian."""

    def residual(self, v: Floats) -> Floats:
        """The residual at v."""

    def linearize(self, v: Floats) -> "Linear":
        """The residual and the Jacobian at v."""


@dataclass
class Linear:
    """The linear `System` with the residual `at_origin` + `matrix` · (v − `origin`).

    The matrix has a row for each owned node, and a column for each node of the patch.
    """

    patch: Unknowns
    aggregates: Aggregates
    origin: Floats
    at_origin: Floats
    matrix: csr_array

    def residual(self, v: Floats) -> Floats:
        """The residual at v. Collective."""
        return self.at_origin + self.matrix @ self.patch.gather(v - self.origin)

    def linearize(self, v: Floats) -> "Linear":
        """The same system, with v as its origin. Collective."""
        return replace(self, origin=v, at_origin=self.residual(v))
