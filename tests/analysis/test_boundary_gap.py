import numpy as np
import pytest

import demo_nonconvex_data
from dolfinx_sl_ma import MongeAmpereProblem
from helpers import SMOOTH, coordinates, everywhere, needs_gmsh, p1, square
from support import gmsh_meshes, meshes


def gap_of(msh, **arguments):
    with MongeAmpereProblem(p1(msh), **arguments) as problem:
        problem.solve()
        gap = problem.boundary_gap()
    return gap.x.array, coordinates(gap)


@pytest.mark.parametrize(
    "stencil", [{}, {"stencil_width": 0.15, "num_directions": 64, "clipping": "symmetric"}]
)
def test_nonconvex_data_at_19201_dofs(stencil):
    gap, x = gap_of(meshes.disc_with_corner(4), f=0, g=demo_nonconvex_data.g, **stencil)
    expected = np.where(np.isclose(x[0], 1), x[1] * (1 - x[1]), 0)
    assert everywhere(gap - expected) < 0.03
    assert everywhere(gap[np.hypot(x[0], x[1]) < 0.99]) == 0


@needs_gmsh
@pytest.mark.parametrize("high_order", [False, True])
def test_heart(high_order):
    gap, x = gap_of(gmsh_meshes.heart(0.02), f=1, g=0, high_order=high_order)
    assert everywhere(gap[np.hypot(x[0], x[1]) < 1e-9]) == pytest.approx(0.16, abs=0.01)
    assert everywhere(gap[x[0] < -1e-9]) < 0.002


def test_the_gap_of_a_smooth_solution_vanishes_with_h():
    coarse, fine = (everywhere(gap_of(square(n), det=SMOOTH.det, g=SMOOTH.u)[0]) for n in (24, 48))
    assert fine < min(coarse / 3, 0.01)
