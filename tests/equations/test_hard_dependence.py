"""A det that depends on u may vanish or be singular at the guess, or leave no solution."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import mesh

from dolfinx_sl_ma import MongeAmpereProblem
from helpers import WORLD, everywhere, p1
from support import rough_problems
from support.measures import max_error, minimum


def centred(n=16, half=1.0):
    return p1(mesh.create_rectangle(WORLD, [(-half, -half), (half, half)], (n, n)))


def steps(u, **arguments):
    with MongeAmpereProblem(u, **arguments) as problem:
        problem.solve()
    return problem.report.newton_iterations


@pytest.mark.parametrize("dt", [1e-2, 1e-5])
@pytest.mark.parametrize("from_old", [False, True])
def test_a_step_of_the_flow(dt, from_old):
    old = p1((u := centred()).function_space.mesh)
    old.interpolate(lambda x: (x[0] ** 2 + x[1] ** 2) / 2)
    u.x.array[:] = from_old * old.x.array
    assert steps(u, det=(u - old) / dt, g=old + dt) <= 20
    assert everywhere(u.x.array - old.x.array - dt) < 0.01 * dt


def test_an_envelope_by_a_penalty():
    x = ufl.SpatialCoordinate((u := centred()).function_space.mesh)
    psi = (ufl.dot(x, x) - 0.25) ** 2
    assert steps(u, det=1e6 * ufl.max_value(u - psi, 0), g=psi) <= 40
    assert max_error(u, rough_problems.envelope((0, 0), 0.5).u) < 0.01


@pytest.mark.parametrize("det", [lambda u: (-u) ** -4, lambda u: -1 / u, lambda u: abs(u) + 1e-6])
def test_the_start_from_zero_finds_what_a_good_guess_does(det):
    steps(u := centred(), det=det(u), g=0)
    (w := centred()).x.array[:] = 0.9 * u.x.array
    steps(w, det=det(w), g=0)
    assert minimum(u) == pytest.approx(minimum(w), rel=0.01)
    assert minimum(u) < -0.3


@pytest.mark.parametrize(("K", "warns"), [(2.5, False), (4.0, True)])
def test_too_much_curvature_draws_a_warning(K, warns):
    """A convex graph has a total curvature of π at most."""
    u = centred(half=0.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        steps(u, det=K * (1 + ufl.dot(ufl.grad(u), ufl.grad(u))) ** 2, g=0)
    assert any("no solution" in str(warning.message) for warning in caught) == warns


def test_a_second_derivative_of_a_linear_element_draws_a_warning():
    lagged = p1((u := centred(4)).function_space.mesh)
    with pytest.warns(UserWarning, match="derivative of order 2"):
        MongeAmpereProblem(u, det=1 + ufl.div(ufl.grad(lagged)), g=0).destroy()
    assert np.all(u.x.array == 0)
