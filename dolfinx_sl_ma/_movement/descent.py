"""Lower the energy of a mesh, for fixed weights, by Gauss–Newton steps with Armijo's rule."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import reduced
from .._base.progress import stage
from .._solver.newton import Newton
from .._solver.system import Aggregates, Linear
from .boundary import Placement
from .energy import Energy, Iterate, Model
from .parameters import EARLY, NEGLIGIBLE, Weights

# A step must gain this fraction of what its slope promises.
_DECREASE = 0.1
# A linear solve to this tolerance leaves about so much of the model's gain for the next step.
_KRYLOV_TOLERANCE = 0.05
# What is left to gain is taken for this many times its estimate: after a full step, and after a
# shortened one.
_CAUTION, _CAUTION_IF_SHORTENED = 2, 4
_NO_AGGREGATES = Aggregates(np.empty(0, np.int64), np.empty(0))


class Step(NamedTuple):
    """Where a step has led, its length from 0 to 1, and the model's gain for the length 1."""

    iterate: Iterate
    length: float
    promised: float


class Descent:
    """Takes steps within `Newton.running`. All methods are collective.

    Attributes:
        is_cut_short: Whether `snes_max_it` has ended a minimization, with a mesh worth keeping.
    """

    def __init__(self, energy: Energy, newton: Newton) -> None:
        self.energy, self._newton = energy, newton
        self._local = energy.parts.local
        self.is_cut_short = False

    @property
    def has_steps_left(self) -> bool:
        """Whether `snes_max_it` allows another step."""
        return self._newton.has_steps_left

    def minimized(self, at: Iterate, weights: Weights, tolerance: float) -> Iterate:
        """Take steps until less than the fraction `tolerance` of the energy is left to gain."""
        last_gain = np.inf
        while (before := at.energy(weights)) > NEGLIGIBLE:
            # Only the first weights must be seen through. The others improve on a fair mesh.
            if weights != EARLY[0] and not self.has_steps_left:
                self.is_cut_short = True
                break
            at, length, promised = self.step(at, weights)
            gain = before - at.energy(weights)
            if length == 1:  # What is left is the error of the model, and of the linear solve.
                left = min(gain, _CAUTION * (abs(gain - promised) + _KRYLOV_TOLERANCE * promised))
            else:  # A few cells may hold back one step, and then give way.
                left = min(promised, _CAUTION_IF_SHORTENED * (gain + last_gain)) if length else 0.0
            if left <= tolerance * before:
                break
            last_gain = gain
        return at

    def step(self, at: Iterate, weights: Weights, max_halvings: int = 12) -> Step:
        """Take one step, which is halved until the energy falls."""
        energy, local = self.energy, self._local
        model = energy.linearize(at, weights)
        levels = energy.parts.quadrature.levels_near(at.integrals.levels)
        result = Step(at, 0.0, 0.0)

        def line_search(_: Floats, update: Floats) -> float:
            nonlocal result
            step = -np.einsum("nij,nj->ni", model.projectors, update.reshape(model.gradient.shape))
            slope = reduced(local.comm, np.vdot(model.gradient, step)) / local.num_cells
            step = local.ghosts.extended(step)
            for length in 0.5 ** np.arange(max_halvings + 1 if slope < 0 else 0):
                new = energy.at(*self._along_boundary(at, model, length * step), levels)
                if new and new.energy(weights) <= at.energy(weights) + _DECREASE * length * slope:
                    result = Step(new, float(length), -slope / 2)
                    break
            return result.length

        x = at.positions[: local.num_owned].ravel()
        system = Linear(
            energy.parts.pattern, _NO_AGGREGATES, x, model.gradient.ravel(), model.hessian
        )
        with stage(f"moving the nodes, distortion weight {weights.distortion:g}"):
            self._newton.descent_step(system, _KRYLOV_TOLERANCE, line_search)
        return result

    def _along_boundary(self, at: Iterate, model: Model, step: Floats) -> tuple[Floats, Placement]:
        """The nodes after a step that follows the boundary's bends.

        A node that has left along the tangent is put back, and the inner nodes give way as the
        model says. Otherwise they would crush the cells along the boundary.
        """
        local, targets = self._local, at.positions + step
        positions, placement = self.energy.placed(targets, at.placement)
        if placement.gaps.any():
            shifts = (positions - targets)[: local.num_owned].ravel()
            forces = model.coupling @ self.energy.parts.pattern.gather(shifts)
            response = self._newton.solve_again(forces).reshape(-1, local.dimension)
            is_free = np.trace(model.projectors, axis1=1, axis2=2) > local.dimension - 0.5
            positions -= local.ghosts.extended(response * is_free[:, None])
        return positions, placement
