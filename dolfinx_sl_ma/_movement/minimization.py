"""Minimize the energy of a mesh by the Gauss–Newton method, in stages of falling weights."""

import numpy as np

from .._base.arrays import Floats
from .._base.parallel import reduced
from .._solver.newton import Newton
from .._solver.system import Aggregates, Linear
from .boundary import Placement
from .energy import Energy, Model
from .parameters import (
    EARLY,
    EARLY_TOLERANCE,
    FINAL,
    IRROTATIONAL,
    IRROTATIONAL_ALLOWANCE,
    SMOOTH_MISFIT,
    TOLERANCE,
    Weights,
)
from .state import State

# Armijo's rule: a step must gain this fraction of what its slope promises.
_DECREASE = 0.1
# A linear solve to this tolerance leaves about so much of the model's gain for the next step.
_KRYLOV_TOLERANCE = 0.05
# An energy per cell that is mere rounding, also of a monitor in single precision.
_NEGLIGIBLE = 1e-13
_NO_AGGREGATES = Aggregates(np.empty(0, np.int64), np.empty(0))


class Minimization:
    """The steps of one move. All methods are collective.

    Attributes:
        iterate: The best mesh so far.
        is_cut_short: Whether `snes_max_it` has ended the move, with a mesh that is worth keeping.
    """

    def __init__(self, energy: Energy, newton: Newton) -> None:
        self._energy, self._newton, self._local = energy, newton, energy.mesh.local
        self.iterate, self.is_cut_short = energy.before, False

    def run(self, state: State) -> State:
        """Minimize from a state, and return the next. Call it within `Newton.running`."""
        is_first = self.iterate.distortion <= _NEGLIGIBLE or self._restarts(state)
        if not is_first and state.step is not None:
            self._try_start(state.positions + state.step, state.placement, state.weights)
        weights, misfit = (FINAL[0], -np.inf) if is_first else (state.weights, state.misfit)
        # An early stage is left out if the mesh is already as good as it would make it.
        early = [w for w in EARLY if w.distortion < 2 * (self.iterate.misfit - misfit)]
        for distortion, rotation in early:
            self._stage(Weights(distortion, min(rotation, weights.rotation)), EARLY_TOLERANCE)
        if early or weights != IRROTATIONAL or not self._is_irrotational_as_good(misfit):
            weights, misfit = self._final_stages(weights), self.iterate.misfit
            if is_first and weights == FINAL[0] and self._is_irrotational_as_good(misfit):
                weights = IRROTATIONAL
        positions, placement = self.iterate.positions, self.iterate.placement
        step = None if is_first else positions - state.positions
        return State(state.reference, state.boundary, positions, placement, weights, misfit, step)

    def _restarts(self, state: State) -> bool:
        """Go back to the first mesh if that is better, as for a constant monitor. Say whether."""
        if self._energy.first_misfit(self.iterate) >= self.iterate.energy(FINAL[-1]):
            return False
        fixed = self._energy.mesh.regions.fixed[:, None]
        first = np.where(fixed, state.positions, state.reference.positions)
        return self._try_start(first, None, FINAL[-1])

    def _try_start(self, targets: Floats, last: Placement | None, weights: Weights) -> bool:
        """Start from these positions if their energy is lower. Say whether."""
        energy, quadrature = self._energy, self._energy.mesh.quadrature
        levels = (
            quadrature.levels_near(self.iterate.integrals.levels)
            if last
            else quadrature.search_levels()
        )
        start = energy.at(*energy.placed(targets, last), levels)
        if start and start.energy(weights) < self.iterate.energy(weights):
            self.iterate = start
        return self.iterate is start

    def _final_stages(self, first: Weights) -> Weights:
        """Let the cells turn as much as they must. Return the weights for the next move."""
        for choice in range(FINAL.index(first) if first in FINAL else 0, len(FINAL)):
            self._stage(FINAL[choice], TOLERANCE)
            smooth, whole = self._energy.smooth_misfit(self.iterate)
            if smooth < max(SMOOTH_MISFIT, whole / 2):
                break
        # One choice back, the smooth misfit is some four times as large.
        return FINAL[choice - 1 if choice and 5 * smooth < SMOOTH_MISFIT else choice]

    def _is_irrotational_as_good(self, misfit: float) -> bool:
        """Go on to a mesh whose cells have not turned, if it has about this misfit. Say whether."""
        start, bound = self.iterate, IRROTATIONAL_ALLOWANCE * misfit
        if start.misfit > _NEGLIGIBLE and self._newton.has_steps_left:
            # The rotation is quadratic in the nodes, so a full step shows whether there is hope.
            if self._step(IRROTATIONAL, max_halvings=0)[0] and self.iterate.misfit < 4 * bound:
                self._stage(IRROTATIONAL, TOLERANCE / 10)
                if self.iterate.misfit < bound:
                    return True
            self.iterate, self.is_cut_short = start, False
        return False

    def _stage(self, weights: Weights, tolerance: float) -> None:
        """Take steps until the energy for these weights has stopped falling."""
        last_gain = np.inf
        while (before := self.iterate.energy(weights)) > _NEGLIGIBLE:
            # Only the first stage must be seen through. The others improve on a fair mesh.
            self.is_cut_short = (
                weights.distortion < EARLY[0].distortion and not self._newton.has_steps_left
            )
            if self.is_cut_short:
                return
            length, promised = self._step(weights)
            gain = before - self.iterate.energy(weights)
            if length == 1:  # What is left is the error of the model, and of the linear solve.
                left = min(gain, 2 * (abs(gain - promised) + _KRYLOV_TOLERANCE * promised))
            else:  # A few cells may hold back one step, and then give way.
                left = min(promised, 4 * (gain + last_gain)) if length else 0.0
            if left <= tolerance * before:
                return
            last_gain = gain

    def _step(self, weights: Weights, max_halvings: int = 12) -> tuple[float, float]:
        """Take a step. Return its length, and the gain that the model promised for a full one."""
        energy, local, last = self._energy, self._local, self.iterate
        gradient, hessian, _, projectors = model = energy.linearize(last, weights)
        levels, found = energy.mesh.quadrature.levels_near(last.integrals.levels), []

        def line_search(_: Floats, update: Floats) -> float:
            step = -np.einsum("nij,nj->ni", projectors, update.reshape(gradient.shape))
            slope = reduced(local.comm, np.vdot(gradient, step)) / local.num_cells
            step, length = local.ghosts.extended(step), 0.0
            for tried in 0.5 ** np.arange(max_halvings + 1 if slope < 0 else 0):
                new = energy.at(*self._along_boundary(model, tried * step), levels)
                if new and new.energy(weights) <= last.energy(weights) + _DECREASE * tried * slope:
                    self.iterate, length = new, float(tried)
                    break
            found.append((length, -slope / 2))
            return length

        x = last.positions[: local.num_owned].ravel()
        system = Linear(energy.mesh.pattern, _NO_AGGREGATES, x, gradient.ravel(), hessian)
        self._newton.descent_step(system, _KRYLOV_TOLERANCE, line_search)
        return found[0]

    def _along_boundary(self, model: Model, step: Floats) -> tuple[Floats, Placement]:
        """The nodes after a step that follows the boundary's bends.

        A node that has left along the tangent is put back, and the inner nodes give way as the
        model says. Otherwise they would crush the cells along the boundary.
        """
        energy, local, last = self._energy, self._local, self.iterate
        targets = last.positions + step
        positions, placement = energy.placed(targets, last.placement)
        if placement.gaps.any():
            shifts = energy.mesh.pattern.gather((positions - targets)[: local.num_owned].ravel())
            response = self._newton.solve_again(model.coupling @ shifts).reshape(
                -1, local.dimension
            )
            is_free = np.trace(model.projectors, axis1=1, axis2=2) > local.dimension - 0.5
            positions -= local.ghosts.extended(response * is_free[:, None])
        return positions, placement
