"""Right-hand sides that depend on u and its gradient."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_sl_ma import ConvergenceError, MongeAmpereProblem
from dolfinx_sl_ma._solver.newton import Newton
from helpers import (
    SCHEMES,
    SELF,
    SMOOTH,
    difference,
    domain,
    everywhere,
    from_arrays,
    grid,
    p1,
    serial,
    square,
    wavy,
)
from support.measures import max_error


def solve(msh, make_det, g, name="det", **arguments):
    u = p1(msh)
    data = {name: make_det(ufl.SpatialCoordinate(msh), u)}
    with MongeAmpereProblem(u, g=g, **data, **arguments) as problem:
        problem.solve()
    return u, problem.report


def curvature(K):
    return lambda x, u: fem.Constant(u.function_space.mesh, float(K)) * (1 + ufl.grad(u) ** 2) ** 2


def cap(x):
    return -np.sqrt(1 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2)


def exponential(x, u):
    return (1 + x**2) * ufl.exp(x**2 - ufl.exp(x**2 / 2)) * ufl.exp(u)


PROBLEMS = {"gradient": (curvature(1), cap), "value": (exponential, SMOOTH.u)}
SHAPES = {"convex": None, "non-convex": lambda x: (x[0] > 0.5) | (x[1] > 0.5)}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("scheme", "rate"), [("moments", 1.8), ("frames", 0.85)])
@pytest.mark.long
def test_convergence_within_20_steps(scheme, rate, name, shape):
    det, exact = PROBLEMS[name]
    errors = []
    for n in (32, 128):
        u, report = solve(
            from_arrays(*grid(n, SHAPES[shape], jitter=0.2)), det, exact, scheme=scheme
        )
        assert report.newton_iterations <= 20
        errors.append(max_error(u, exact))
    assert np.log(errors[0] / errors[1]) / np.log(4) > rate


@pytest.mark.parametrize("high_order", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_same_on_any_ranks_and_with_high_order(name, high_order):
    det, exact = PROBLEMS[name]
    arrays = grid(24, SHAPES["non-convex"], jitter=0.2)
    u, report = solve(from_arrays(*arrays), det, exact, high_order=high_order)
    whole, _ = solve(from_arrays(*arrays, SELF), det, exact, high_order=high_order)
    assert difference(u, whole) < 1e-6
    assert report.high_order == high_order
    assert max_error(u, exact) < (1e-5 if high_order else 1e-2)


def test_f_and_det_and_any_spelling_agree():
    msh = square(12)
    u, _ = solve(msh, curvature(1), cap)
    for f in (
        lambda x, u: 2 * (1 + u.dx(0) ** 2 + ufl.nabla_grad(u)[1] ** 2),
        lambda x, u: 2 + ufl.inner(ufl.grad(2 * u + x[0]) - ufl.as_vector([1, 0]), ufl.grad(u)),
    ):
        assert everywhere(solve(msh, f, cap, "f")[0].x.array - u.x.array) < 1e-7


@serial
@pytest.mark.parametrize("name", SCHEMES)
def test_jacobian_is_the_derivative(name, monkeypatch):
    systems, solve = [], Newton.solve
    monkeypatch.setattr(Newton, "solve", lambda *args: systems.append(args[1]) or solve(*args))
    u = p1(domain("square"))  # The rows beside a concave gap lag their neighbours' gradient.
    det = ufl.exp(u + u.dx(0) / 3) * (1 + ufl.grad(u) ** 2)
    with MongeAmpereProblem(u, det=det, g=lambda x: wavy(x) / 9, scheme=name) as problem:
        problem.solve()
        scheme, rng = systems[-1], np.random.default_rng(0)
        v = rng.uniform(-0.1, 0.1, len(u.x.array))
        # The limiter's floor follows the range of v, which the Jacobian takes as fixed.
        step = 1e-7 * rng.normal(size=len(v)) * (v > v.min()) * (v < v.max())
        change = (scheme.residual(v + step) - scheme.residual(v - step)) / 2
        np.testing.assert_allclose(change, scheme.linearize(v).matrix @ step, atol=1e-13)


def test_comparison_when_psi_grows_with_u():
    msh = domain("hole")

    def growing(c):
        return lambda x, u: fem.Constant(msh, c) * ufl.exp(3 * u)

    u = solve(msh, growing(20.0), wavy, scheme="frames")[0].x.array
    lower = solve(msh, growing(40.0), wavy, scheme="frames")[0].x.array
    higher = solve(msh, growing(20.0), lambda x: wavy(x) + x[0], scheme="frames")[0].x.array
    assert everywhere(np.maximum(lower - u, 0)) < 1e-7 < 1e-3 < everywhere(lower - u)
    assert everywhere(np.maximum(u - higher, 0)) < 1e-7


@pytest.mark.parametrize("name", ["det", "f"])
def test_psi_may_vanish_on_a_part(name):
    def psi(x, u):
        det = ufl.max_value(x[0] - 0.5, 0) * (1 + ufl.grad(u) ** 2) ** 2
        return det if name == "det" else 2 * ufl.sqrt(det)

    u, report = solve(square(20), psi, 0, name)
    assert report.newton_iterations <= 20
    assert 0.03 < everywhere(u.x.array) < 0.08


def test_too_much_curvature_is_an_error_that_loses_nothing():
    u = p1(square(16))
    det = curvature(100)(None, u)
    with MongeAmpereProblem(u, det=det, g=0) as problem:
        with pytest.raises(ConvergenceError, match="no solution"):
            problem.solve()
        assert problem.report.newton_iterations <= problem.solver.max_it
    assert not u.x.array.any()


@pytest.mark.parametrize(
    ("det", "message"),
    [
        (lambda x, u: 1 + ufl.div(ufl.grad(u)), "second derivatives"),
        (lambda x, u: 1 + (x[0] * u.dx(0)).dx(1) ** 2, "second derivatives"),
        (lambda x, u: u**2 - 1, "negative"),
        (lambda x, u: ufl.sqrt(u - 1), "not finite"),
    ],
)
def test_refusals(det, message):
    with pytest.raises(ValueError, match=message):
        solve(square(6), det, 0)
