"""The course of one move: where it starts, and for which weights it minimizes the energy in turn.

A move starts *afresh*, from the first mesh, or goes on from the last one. All is collective.
"""

from typing import NamedTuple

import numpy as np

from .descent import Descent
from .energy import Energy, Iterate
from .parameters import (
    EARLY,
    EARLY_TOLERANCE,
    FINAL,
    IRROTATIONAL,
    IRROTATIONAL_ALLOWANCE,
    IRROTATIONAL_HOPE,
    NEGLIGIBLE,
    SMOOTH_DEVIATION,
    SMOOTH_DEVIATION_TO_GO_BACK,
    STUCK_FACTOR,
    STUCK_MISFIT,
    TOLERANCE,
    Weights,
)
from .state import State


class _Result(NamedTuple):
    """A mesh, the weights for the next move's last stage, and the misfit after a `FINAL` stage."""

    iterate: Iterate
    weights: Weights
    misfit: float


def moved(descent: Descent, state: State) -> tuple[Iterate, State]:
    """The mesh after a move, and the state for the next."""
    energy, start = descent.energy, descent.energy.before
    # The first mesh may be the better start, and it is the answer for a constant monitor.
    if energy.first_misfit(start) < start.energy(FINAL[-1]):
        start = _lower(start, _first_mesh(energy, state), FINAL[-1])
    if start.distortion <= NEGLIGIBLE or start is not energy.before:
        result = _afresh(descent, start)
        step, fresh_misfit = None, result.misfit
    else:
        result = _onward(descent, state)
        step, fresh_misfit = result.iterate.positions - state.positions, state.fresh_misfit
        # A feature that circles a hole drags the mesh along, and winds it up to a poor minimum.
        is_stuck = result.misfit > max(STUCK_FACTOR * fresh_misfit, STUCK_MISFIT)
        if is_stuck and descent.has_steps_left and (first := _first_mesh(energy, state)):
            fresh = _afresh(descent, first)
            fresh_misfit = fresh.misfit
            if STUCK_FACTOR * fresh.misfit < result.misfit:
                result, step = fresh, None
    end, weights, misfit = result
    positions, placement = end.positions, end.placement
    return end, State(
        state.reference, state.boundary, positions, placement, weights, misfit, fresh_misfit, step
    )


def _first_mesh(energy: Energy, state: State) -> Iterate | None:
    """The first mesh, with its boundary on the present one, unless that flips a cell."""
    fixed = energy.parts.regions.fixed[:, None]
    targets = np.where(fixed, state.positions, state.reference.positions)
    return energy.at(*energy.placed(targets, None), energy.parts.quadrature.search_levels())


def _lower(one: Iterate, other: Iterate | None, weights: Weights) -> Iterate:
    return other if other and other.energy(weights) < one.energy(weights) else one


def _afresh(descent: Descent, at: Iterate) -> _Result:
    """Go through all stages."""
    for weights in EARLY:
        at = descent.minimized(at, weights, EARLY_TOLERANCE)
    result = _final(descent, at, FINAL[0])
    if result.weights == FINAL[0] and (
        end := _irrotational(descent, result.iterate, result.misfit)
    ):
        return _Result(end, IRROTATIONAL, result.misfit)
    return result


def _onward(descent: Descent, state: State) -> _Result:
    """Go through those stages that the change of the monitor calls for."""
    energy, at = descent.energy, descent.energy.before
    if state.step is not None:  # In a time loop, to repeat the last move saves half of the steps.
        levels = energy.parts.quadrature.levels_near(at.integrals.levels)
        ahead = energy.at(*energy.placed(state.positions + state.step, state.placement), levels)
        at = _lower(at, ahead, state.weights)
    # A stage leaves a misfit of about μ/2, so it cannot help a mesh that is better already.
    early = [weights for weights in EARLY if weights.distortion / 2 < at.misfit - state.misfit]
    for distortion, rotation in early:
        weights = Weights(distortion, min(rotation, state.weights.rotation))
        at = descent.minimized(at, weights, EARLY_TOLERANCE)
    if state.weights != IRROTATIONAL:
        return _final(descent, at, state.weights)
    if not early and (end := _irrotational(descent, at, state.misfit)):
        return _Result(end, IRROTATIONAL, state.misfit)
    return _final(descent, at, FINAL[0])


def _final(descent: Descent, at: Iterate, first: Weights) -> _Result:
    """Let the cells turn as much as they must, beginning with these weights."""
    for choice in range(FINAL.index(first), len(FINAL)):
        at = descent.minimized(at, FINAL[choice], TOLERANCE)
        smooth, whole = descent.energy.deviation_norms(at)
        if smooth < max(SMOOTH_DEVIATION, whole / 2):
            break
    goes_back = choice > 0 and smooth < SMOOTH_DEVIATION_TO_GO_BACK
    return _Result(at, FINAL[choice - goes_back], at.misfit)


def _irrotational(descent: Descent, at: Iterate, misfit: float) -> Iterate | None:
    """A mesh nearby whose cells have not turned, if there is one with about this misfit."""
    if at.misfit <= NEGLIGIBLE or not descent.has_steps_left:
        return None
    # The rotation is quadratic in the nodes, so one full step shows whether there is hope.
    at, length, _ = descent.step(at, IRROTATIONAL, max_halvings=0)
    if not length or at.misfit > IRROTATIONAL_HOPE * misfit:
        return None
    at = descent.minimized(at, IRROTATIONAL, TOLERANCE / 10)
    return at if at.misfit < IRROTATIONAL_ALLOWANCE * misfit else None
