import numpy as np
import pytest

import demo_nonconvex_data
from dolfinx_sl_ma import MongeAmpereProblem
from helpers import (
    SCHEMES,
    SMOOTH,
    coordinates,
    everywhere,
    from_arrays,
    grid,
    needs_gmsh,
    p1,
    random_delaunay,
    square,
)
from support import gmsh_meshes, meshes
from support.measures import true_error
from support.standard import STANDARD, Standard


def gap_of(msh, **arguments):
    with MongeAmpereProblem(p1(msh), **arguments) as problem:
        problem.solve()
        gap = problem.boundary_gap()
    return gap.x.array, coordinates(gap)


@pytest.mark.parametrize(
    "stencil", [{}, {"stencil_width": 0.15, "num_directions": 64, "clipping": "symmetric"}]
)
@pytest.mark.long
def test_nonconvex_data_at_19201_dofs(stencil):
    gap, x = gap_of(meshes.disc_with_corner(4), f=0, g=demo_nonconvex_data.g, **stencil)
    expected = np.where(np.isclose(x[0], 1), x[1] * (1 - x[1]), 0)
    assert everywhere(gap - expected) < 0.03
    assert everywhere(gap[np.hypot(x[0], x[1]) < 0.99]) == 0


@needs_gmsh
@pytest.mark.parametrize("high_order", [False, True])
@pytest.mark.long
def test_heart(high_order):
    gap, x = gap_of(gmsh_meshes.heart(0.02), f=1, g=0, high_order=high_order)
    assert everywhere(gap[np.hypot(x[0], x[1]) < 1e-9]) == pytest.approx(0.16, abs=0.01)
    assert everywhere(gap[x[0] < -1e-9]) < 0.002


def test_the_gap_of_a_smooth_solution_vanishes_with_h():
    coarse, fine = (everywhere(gap_of(square(n), det=SMOOTH.det, g=SMOOTH.u)[0]) for n in (24, 48))
    assert fine <= min(coarse / 3, 1e-4)


def r2(x):
    return x[0] ** 2 + x[1] ** 2


STEEP = Standard(lambda x: np.exp(2 * r2(x)), lambda x: 16 * (1 + 4 * r2(x)) * np.exp(4 * r2(x)))
MESHES = {
    "square": lambda: grid(32),
    "channel": lambda: grid(32, lambda x: (x[0] < 0.5) | (np.abs(x[1] - 0.5) < 0.04)),
    "graded": lambda: (grid(32)[0] ** 3, grid(32)[1]),
    "random": lambda: random_delaunay(32),
    "coarse": lambda: grid(8),
    "tiny": lambda: grid(3),
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.long
def test_where_g_is_attained_the_gap_is_no_more_than_a_few_errors(kind, scheme):
    msh = from_arrays(*MESHES[kind]())
    for exact in (STEEP, SMOOTH, STANDARD["c1"], STANDARD["kink"]):
        with MongeAmpereProblem(p1(msh), det=exact.det, g=exact.u, scheme=scheme) as problem:
            error = true_error(problem.solve(), exact.u)
            assert everywhere(problem.boundary_gap().x.array) < 2 * error


@pytest.mark.parametrize(
    "along", [lambda t: t * (1 - t), lambda t: np.minimum(t, 1 - t)], ids=["arch", "tent"]
)
def test_a_true_gap_on_a_coarse_mesh(along):
    def g(x):
        return along(x[0]) + along(x[1])

    gap, x = gap_of(square(12), f=0, g=g)
    assert everywhere(gap - g(x) * (np.abs(x[:2] - 0.5).max(axis=0) > 0.499)) < 0.03
