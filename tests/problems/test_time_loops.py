"""Solving again and again."""

import pytest
from dolfinx import fem

from dolfinx_sl_ma import ConvergenceError, MongeAmpereProblem
from helpers import SCHEMES, SMOOTH, everywhere, p1, solved, square, wavy


@pytest.mark.parametrize("high_order", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_second_solve_rereads_the_data_and_reuses_the_rest(scheme, high_order):
    msh, factor = square(40), [1.0]
    data = {
        "det": lambda x: factor[0] * SMOOTH.det(x),
        "g": SMOOTH.u,
        "high_order": high_order,
        "scheme": scheme,
    }
    with MongeAmpereProblem(p1(msh), **data) as problem:
        first, stencil = problem.solve().x.array.copy(), problem._scheme.stencil
        problem.solve()
        assert problem.report.newton_iterations == 1
        factor[0] = 1.01
        second = problem.solve().x.array
        assert problem._scheme.stencil is stencil
        assert problem.report.newton_iterations <= 5
    assert everywhere(second - solved(msh, **data)[0].x.array) < 1e-7 < everywhere(second - first)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_automatic_stencil_follows_the_kind_of_data(scheme):
    msh = square(16)
    f, g = fem.Constant(msh, 0.0), p1(msh)
    g.interpolate(wavy)
    with MongeAmpereProblem(p1(msh), f=f, g=g, scheme=scheme) as problem:
        for f.value in (0.0, 50.0, 0.0):
            g.x.array[:] *= -1
            fresh, report = solved(msh, f=f, g=g, scheme=scheme)
            assert everywhere(problem.solve().x.array - fresh.x.array) < 1e-6
            assert problem.report.stencil_width == report.stencil_width


@pytest.mark.parametrize("stencil", [{}, {"stencil_width": 0.2}])
def test_a_moved_mesh_is_noticed(stencil):
    msh = square(14)
    data = {"det": SMOOTH.det, "g": SMOOTH.u, "high_order": True, **stencil}
    with MongeAmpereProblem(p1(msh), **data) as problem:
        problem.solve()
        x = msh.geometry.x
        x[:, 0] += 0.3 * x[:, 0] * x[:, 1]
        assert everywhere(problem.solve().x.array - solved(msh, **data)[0].x.array) < 1e-7


def test_problems_side_by_side_share_no_options():
    msh = square(8)
    with (
        MongeAmpereProblem(p1(msh), f=1, g=0, petsc_options={"snes_max_it": 1}) as limited,
        MongeAmpereProblem(p1(msh), f=1, g=0) as free,
    ):
        with pytest.raises(ConvergenceError):
            limited.solve()
        free.solve()
        assert free.report.newton_iterations > 1
