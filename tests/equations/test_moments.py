"""The moment scheme's operator on a fixed stencil."""

import numpy as np
import pytest
from scipy.optimize import minimize

from dolfinx_sl_ma._equations.dirichlet import Dirichlet
from dolfinx_sl_ma._equations.enrichment import create_enrichment
from dolfinx_sl_ma._equations.equation import Equation
from dolfinx_sl_ma._equations.moments import MomentOperator
from dolfinx_sl_ma._equations.planar_mixing import FREE_MOMENT, TRIANGLES, mix
from dolfinx_sl_ma._equations.sources import GivenSource
from dolfinx_sl_ma._solver.newton import Newton
from dolfinx_sl_ma._solver.options import Options
from dolfinx_sl_ma._solver.system import Phase, Progress
from dolfinx_sl_ma._stencils.planar_lines import BASE_SLOTS, WINDOW_CENTRE
from helpers import DOMAINS, domain, everywhere, random_lines, serial, wavy


def equation(nodes, lines, f, g):
    operator = MomentOperator(nodes, create_enrichment(nodes, lines))
    return Equation(nodes.comm, operator, GivenSource(f), Dirichlet(nodes.boundary, g))


def by_optimiser(moments, delta, f):
    def loss(theta):
        a, b, c = theta @ moments
        return theta @ delta - f * np.sqrt(max(a * a - b * b - c * c, 1e-30))

    count = len(delta)
    total = {"type": "eq", "fun": lambda theta: theta.sum() - 1}
    settings = {"bounds": [(0, 1)] * count, "constraints": total, "options": {"ftol": 1e-13}}
    theta = np.maximum(minimize(loss, np.full(count, 1 / count), method="SLSQP", **settings).x, 0)
    return -loss(theta / theta.sum())


@serial
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
@pytest.mark.parametrize("name", ["square", "L", "notch"])
def test_the_maximum_agrees_with_a_general_optimiser(name, noise):
    rng = np.random.default_rng(1)
    nodes, lines = random_lines(domain(name), rng)
    x, y = nodes.points.T
    u = 30 * (x**2 + x * y + 0.4 * y**2 + noise * rng.normal(size=len(x)))
    f = 40 * 10 ** rng.uniform(-2, 1, len(lines.cell_size)) * lines.cell_size
    f[::9] = 0
    policy = create_enrichment(nodes, lines).policy
    H, _ = mix(lines.arrays, u, f, policy)

    centres, used, vertices, weights, moments = lines.arrays
    delta = (weights * (u[vertices] - u[centres, None])).sum(axis=2)
    for row in range(0, len(f), 2):
        slots = np.flatnonzero(used[row] >> np.arange(len(weights)) & 1)
        groups = list(TRIANGLES)
        if used[row] != BASE_SLOTS and moments[WINDOW_CENTRE, row, 0] > FREE_MOMENT:
            groups = [slots]
        elif used[row] != BASE_SLOTS:
            z = moments[:, row, 1:] / np.maximum(moments[:, row, :1], 1e-300)
            across = np.argmin(z[:8] @ z[WINDOW_CENTRE])
            groups += [[across, slot, slot + 1] for slot in slots[8:-1]]
        best = max(by_optimiser(moments[group, row], delta[group, row], f[row]) for group in groups)
        size = np.abs(delta[slots, row]).max() + f[row]
        assert -1e-10 < (H[row] - best) / size < 1e-5
    assert set(np.count_nonzero(policy.shares, axis=1)) == {1, 2, 3}


@serial
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["square", "hole", "notch"])
def test_jacobian_is_an_m_matrix_and_the_derivative(name, seed):
    rng = np.random.default_rng(seed)
    nodes, lines = random_lines(domain(name), rng)
    f = rng.uniform(0, 300, nodes.num_owned) * (rng.random(nodes.num_owned) < 0.7)
    system, v = equation(nodes, lines, f, 0 * f), rng.normal(size=nodes.num_owned)
    system.residual(v)
    J = system.jacobian()
    dense = J.toarray()
    assert J.has_canonical_format
    np.testing.assert_allclose(dense.diagonal(), 1)
    assert np.all(dense - np.diag(dense.diagonal()) <= 0)
    assert np.abs(dense.sum(axis=1) - nodes.boundary).max() < 1e-14
    assert np.linalg.inv(dense).min() > -1e-10

    step = 1e-7 * rng.normal(size=len(v))
    change = (system.residual(v + step) - system.residual(v - step)) / 2
    np.testing.assert_allclose(change, J @ step, atol=1e-13)


@pytest.mark.parametrize("name", DOMAINS)
def test_comparison_in_f_and_in_g(name):
    rng = np.random.default_rng(len(name))
    a, b, c = rng.uniform(1, 9, 3)
    nodes, lines = random_lines(domain(name), rng)
    x, newton = nodes.x[: nodes.num_owned].T, Newton(nodes.comm, Options("test_", {}))

    def solution(f, g):
        progress = Progress(0.0)
        v = newton.solve([Phase(equation(nodes, lines, f, g))], g, progress)
        assert progress.converged
        return v

    f, bump = (
        a * np.maximum(np.sin(b * x[0] + c * x[1]), 0),
        np.maximum(np.cos(c * x[0] - a * x[1]), 0),
    )
    u, lower, higher = (
        solution(f, wavy(x)),
        solution(f + 5 * bump, wavy(x)),
        solution(f, wavy(x) + bump),
    )
    newton.destroy()
    assert everywhere(np.maximum(lower - u, 0)) < 1e-7 < 1e-3 < everywhere(lower - u)
    assert everywhere(np.maximum(u - higher, 0)) < 1e-7
    assert 0.5 < everywhere(higher - u) < 1 + 1e-7


@pytest.mark.parametrize("name", ["square", "L", "notch"])
def test_the_gradient_is_exact_for_quadratics(name):
    nodes, lines = random_lines(domain(name), None)
    x, y = lines.patch.points.T
    arms = lines.slopes
    slopes = (arms.matrix @ (x**2 - 3 * x * y + y)).reshape(arms.lengths.shape)
    (a, b), (ahead, behind) = np.hsplit(slopes, 2), np.hsplit(arms.lengths, 2)
    gradient = np.einsum(
        "ril,rl->ir", arms.combination, (behind * a - ahead * b) / (ahead + behind)
    )
    x, y = nodes.points[nodes.interior].T
    np.testing.assert_allclose(gradient, [2 * x - 3 * y, 1 - 3 * x], atol=1e-3 / 12)
