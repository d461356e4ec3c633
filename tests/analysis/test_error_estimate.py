"""The estimate is near the true error, and asking for it changes nothing."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_sl_ma import MongeAmpereProblem
from helpers import (
    SELF,
    SMOOTH,
    difference,
    everywhere,
    from_arrays,
    grid,
    needs_gmsh,
    p1,
    serial,
    square,
)
from support import rough_problems as rough
from support import survey
from support.measures import true_error
from support.meshes import annulus
from support.standard import STANDARD, Standard

MODES = [{}, {"scheme": "frames"}, {"high_order": True}]


def estimate_of(msh, exact, **arguments):
    """The limit from inside, and its estimate."""
    data = getattr(exact, "arguments", None) or {"det": exact.det}
    with MongeAmpereProblem(p1(msh), **{"g": exact.u} | data, **arguments) as problem:
        problem.solve().x.array[:] -= problem.boundary_gap().x.array
        return problem.u, problem.error_estimate()


def effectivity(msh, exact, **arguments):
    u, estimate = estimate_of(msh, exact, **arguments)
    return everywhere(estimate.x.array) / true_error(u, exact.u)


@pytest.mark.parametrize("arguments", MODES, ids=str)
@pytest.mark.parametrize("name", STANDARD)
def test_standard_problems(name, arguments):
    assert 0.5 <= effectivity(from_arrays(*grid(24, jitter=0.2)), STANDARD[name], **arguments) <= 5


@serial
@needs_gmsh
@pytest.mark.parametrize("arguments", MODES[:2], ids=str)
@pytest.mark.long
def test_a_sample_of_the_survey(arguments):
    problems = [survey.problem(7, index, nodes=1000) for index in range(55)]
    ratios = [effectivity(problem.mesh, problem, **arguments) for problem in problems]
    assert min(ratios) >= 0.5
    assert np.quantile(ratios, 0.9) <= 5


@pytest.mark.parametrize("arguments", MODES, ids=str)
def test_the_estimate_for_a_mass_at_one_node(arguments):
    def r(x):
        return np.hypot(x[0] - 0.5, x[1] - 0.5)

    cone = Standard(r, lambda x: (r(x) < 1e-9) * np.pi * 24**2)
    assert effectivity(square(24), cone, **arguments) >= 0.5


@pytest.mark.parametrize("kind", [(rough.peak, 0.003), (rough.power, 1.3)], ids=["peak", "pole"])
@pytest.mark.parametrize("arguments", MODES[:2], ids=str)
def test_a_peak_between_the_nodes(kind, arguments):
    u, data = kind[0]((0.5 + 1 / 48,) * 2, kind[1])
    assert effectivity(square(24), Standard(u, data["det"]), **arguments) >= 0.8


@pytest.mark.parametrize("width", [1e-4, 1e-6])
def test_very_short_edges(width):
    points, cells = grid(24)
    points[points[:, 0] == 0.5, 0] += (1 - width) / 24
    assert 0.8 <= effectivity(from_arrays(points, cells), SMOOTH) <= 5


@pytest.mark.parametrize("arguments", MODES, ids=str)
def test_the_error_behind_a_gap_counts_but_not_the_jump(arguments):
    data = Standard(0, 1)
    u, estimate = estimate_of(annulus(np.linspace(0.4, 1, 17), 100), data, **arguments)
    assert 0.7 < everywhere(estimate.x.array) / true_error(u, rough.annulus_limit) < 3


def test_the_mass_beside_a_pole_on_the_boundary_counts():
    def squares(x):
        return np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0)

    sphere = Standard(lambda x: -np.sqrt(squares(x)), lambda x: squares(x) ** -2)
    assert effectivity(annulus(np.linspace(0.1, 1, 10), 60), sphere) >= 0.6


def test_a_stencil_that_is_far_too_narrow_is_seen():
    assert 0.5 <= effectivity(square(32), STANDARD["anisotropic"], num_directions=2) <= 2


def test_a_det_that_amplifies_errors():
    """A cap of the unit sphere that is steep at its rim. Its data changes after the solve."""

    def cap(x):
        return -np.sqrt(1 - x[0] ** 2 - x[1] ** 2)

    u = p1(msh := annulus(np.linspace(0.02, 0.95, 24), 80))
    K = fem.Constant(msh, 1.0)
    with MongeAmpereProblem(u, det=K * (1 + ufl.grad(u) ** 2) ** 2, g=cap) as problem:
        problem.solve()
        K.value = 0
        assert 0.8 <= everywhere(problem.error_estimate().x.array) / true_error(u, cap) <= 8


def test_a_det_that_depends_on_the_gradient():
    def cap(x):
        return -np.sqrt(2.5 - x[0] ** 2 - x[1] ** 2)

    u = p1(square(24))
    with MongeAmpereProblem(u, det=(1 + ufl.grad(u) ** 2) ** 2 / 2.5, g=cap) as problem:
        problem.solve()
        assert 0.5 <= everywhere(problem.error_estimate().x.array) / true_error(u, cap) <= 5


@pytest.mark.parametrize("arguments", MODES, ids=str)
def test_it_changes_nothing_and_is_for_the_last_solve(arguments):
    msh, size = square(12), [1]
    data = {"det": lambda x: size[0] * SMOOTH.det(x), "g": SMOOTH.u}
    with MongeAmpereProblem(p1(msh), **data, **arguments) as problem:
        with pytest.raises(ValueError, match="Call solve"):
            problem.error_estimate()
        values, report = problem.solve().x.array.copy(), problem.report
        first = problem.error_estimate().x.array
        np.testing.assert_array_equal(problem.u.x.array, values)
        assert problem.report is report
        problem.solver.setMonitor(lambda *_: pytest.fail("The user's solver was used."))
        size[0], problem.u.x.array[:] = 100, 0
        np.testing.assert_array_equal(problem.error_estimate().x.array, first)
    with pytest.raises(ValueError, match="destroyed"):
        problem.error_estimate()


def test_units_and_ranks_do_not_matter():
    points, cells = grid(16, jitter=0.2)
    _, expected = estimate_of(from_arrays(points, cells, SELF), SMOOTH)
    scaled = Standard(
        lambda x: 1e-9 * SMOOTH.u(x / 1e3) + x[0] / 1e6, lambda x: 1e-30 * SMOOTH.det(x / 1e3)
    )
    _, estimate = estimate_of(from_arrays(1e3 * points, cells), scaled)
    estimate.x.array[:] *= 1e9
    assert difference(estimate, expected) < 0.02 * expected.x.array.max()
