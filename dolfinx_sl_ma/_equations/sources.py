"""The two kinds of `Source`: given, and dependent on v and ∇v."""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats, Mask
from .._mesh.halo import Patch
from .equation import Gradient

# From v and ∇v at the owned nodes to f and its derivatives by both. Collective.
Law = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]


class GivenSource:
    """Fixed values of f."""

    is_given = True

    def __init__(self, f: Floats) -> None:
        self._f = f
        self.positive: Mask = f > 0

    def evaluate(self, v: Floats, gradient: Callable[[], Gradient]) -> Floats:
        """The values, whatever v is."""
        return self._f

    def add_derivative(self, matrix: csr_array, by_f: Floats, patch: Patch) -> csr_array:
        """There is nothing to add."""
        return matrix

    def scaled(self, share: float) -> Self:
        """A share of this source."""
        return type(self)(share * self._f)


class DependentSource:
    """f(x, v, ∇v). It keeps a monotone operator so if it grows with v and ignores ∇v."""

    is_given = False

    def __init__(self, law: Law, positive: Mask, share: float = 1.0) -> None:
        self._law, self.positive, self._share = law, positive, share

    def evaluate(self, v: Floats, gradient: Callable[[], Gradient]) -> Floats:
        """The values of f. Collective."""
        self._gradient = gradient()
        f, self._by_value, self._by_gradient = self._law(v, self._gradient.values)
        return self._share * f

    def add_derivative(self, matrix: csr_array, by_f: Floats, patch: Patch) -> csr_array:
        """Add `by_f` times the derivative of the last f by v."""
        by_f, rows = self._share * by_f, np.arange(len(by_f))
        diagonal = (by_f * self._by_value, (rows, rows + patch.owned.start))
        through_gradient = self._gradient.derivative(by_f[:, None] * self._by_gradient)
        return matrix + through_gradient + csr_array(diagonal, matrix.shape)

    def scaled(self, share: float) -> Self:
        """A share of this source."""
        return type(self)(self._law, self.positive, share * self._share)
