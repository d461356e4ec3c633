"""The monotone scheme with a right-hand side that depends on u and ∇u, and how to solve it."""

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Floats
from .._base.parallel import shared_errors, spread
from .._data.dependent import Coupling
from .._mesh.nodes import Nodes
from .._solver.newton import Newton, Progress
from .._stencils.fans import Stencil
from .._stencils.frames import Frames
from .frames import MonotoneScheme

_SMALLEST_INCREMENT = 1 / 64


def wide_gradient(slopes: Floats, lengths: Floats, floor: float) -> tuple[Floats, Floats]:
    """The gradient from the slopes along ±x and ±y, and its derivative by each slope.

    It is of second order where u is smooth. Where one slope is far steeper than the opposite one
    and than √floor, it is ignored (van Albada's limiter). So the jump up to boundary data that the
    solution does not attain is not mistaken for its gradient.
    """
    a, b = slopes[:, :2], -slopes[:, 2:]
    ahead, behind = lengths[:, :2], lengths[:, 2:]
    weight_a, weight_b = behind * (floor + b**2), ahead * (floor + a**2)
    total = weight_a + weight_b
    gradient = (weight_a * a + weight_b * b) / total
    by_a = (weight_a + 2 * ahead * a * (b - gradient)) / total
    by_b = (weight_b + 2 * behind * b * (a - gradient)) / total
    return gradient, np.hstack([by_a, -by_b])


class CoupledScheme(MonotoneScheme):
    """H(δv, t·f(x, v, ∇v)) = 0, where t is `strength`. All methods are collective."""

    def __init__(self, nodes: Nodes, stencil: Stencil, coupling: Coupling, g: Floats) -> None:
        super().__init__(nodes, stencil, np.ones(nodes.num_owned), g)
        self.strength = 1.0
        self._coupling, self._length = coupling, nodes.length
        self._axes = Frames(stencil)

    def residual(self, v: Floats, poisson: bool) -> Floats:
        """The residual at v, or with `poisson` that for B = I/2 and f frozen at v."""
        on_patch, gradient = self.patch.gather(v), np.zeros((len(v), 2))
        floor = (spread(self._comm, v) / self._length) ** 2 or 1 / self._length**2
        # A diverging iteration may overflow. The SNES then stops at the NaN.
        with np.errstate(all="ignore"):
            gradient[self._stencil.rows], self._gradient_by_slope = wide_gradient(
                self._axes.slopes(on_patch), self._axes.lengths, floor
            )
            # The first iterate jumps at the boundary, so its gradient means nothing.
            self._source = self._coupling(v, 0 * gradient if poisson else gradient)
            self._f, self._frozen = self.strength * self._source.f, poisson
            return self._residual(on_patch, poisson)

    def jacobian(self) -> csr_array:
        """The full derivative. It is an M-matrix if f grows with u and ignores ∇u."""
        monotone = super().jacobian()
        if self._frozen:
            return monotone
        with shared_errors(self._comm):
            rows = self._stencil.rows
            by_f = self.strength * self._row_scale * self._by_f
            by_gradient = by_f[:, None] * self._source.by_gradient[rows]
            through_gradient = self._axes.matrix(
                np.tile(by_gradient, 2) * self._gradient_by_slope, 0.0
            )
            diagonal = (rows, rows + self.patch.owned.start)
            through_value = csr_array(
                (by_f * self._source.by_value[rows], diagonal), monotone.shape
            )
            return monotone + through_gradient + through_value


def _diverging(steps: list[float], v: Floats) -> bool:
    if len(steps) > 1 and steps[-1] > 10 * max(steps[:2]):
        return True
    return len(steps) > 12 and min(steps[-10:]) > min(steps[:-10]) / 1.2


def solve_by_continuation(
    newton: Newton, scheme: CoupledScheme, start: Floats, progress: Progress, poisson: bool
) -> Floats:
    """Try the full right-hand side, and where Newton fails, raise it gradually. Collective."""
    reached, increment = 0.0, 1.0
    while True:
        scheme.strength = min(reached + increment, 1.0)
        v = newton.solve(scheme, start, progress, poisson, _diverging)
        if progress.converged and scheme.strength == 1:
            return v
        if progress.converged:
            start, poisson, reached, increment = v, False, scheme.strength, 2 * increment
        else:
            increment = (scheme.strength - reached) / 2
        if increment < _SMALLEST_INCREMENT or len(progress.steps) >= newton.snes.max_it:
            progress.converged = False
            progress.reason = (
                f"it got as far as {reached:.0%} of f, where {progress.reason}. A right-hand side "
                "that grows with |∇u| or falls with u has no solution if it is too large"
            )
            return v
