"""Tags follow the refinement, so that data can be given by them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import MongeAmpereProblem, solve_adaptively
from helpers import WORLD, square


def left(x):
    return x[0] < 0.5 + 1e-9


def tagged(msh):
    d = msh.topology.dim
    msh.topology.create_connectivity(d - 1, d)
    planes = [
        mesh.locate_entities(msh, d - 1, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 0.5)
    ]
    facets, values = np.concatenate(planes), np.repeat(np.int32([0, -4]), list(map(len, planes)))
    order = np.argsort(facets)
    cells = mesh.meshtags(msh, d, np.sort(mesh.locate_entities(msh, d, left)), 7)
    return cells, None, mesh.meshtags(msh, d - 1, facets[order], values[order])


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: square(2), 0.004),
        (lambda: square(6, ghost_mode=mesh.GhostMode.none), 0.004),
        pytest.param(lambda: mesh.create_unit_cube(WORLD, 4, 4, 4), 0.04, marks=pytest.mark.long),
    ],
)
def test_each_mesh_has_the_tags_that_one_would_give_it(make, tolerance):
    def pose(u, *tags):
        msh = u.function_space.mesh
        assert tags[1] is None
        for carried, fresh in zip(tags[::2], tagged(msh)[::2], strict=True):
            np.testing.assert_array_equal(carried.indices, fresh.indices)
            np.testing.assert_array_equal(carried.values, fresh.values, strict=True)
        return MongeAmpereProblem(u, det=lambda x: 1 + 9 * x[1], g=lambda x: (x**2).sum(axis=0))

    result = solve_adaptively(msh := make(), pose, tolerance=tolerance, tags=tagged(msh))
    assert result.converged
    assert len(result.history) > 1
    dx = ufl.dx(domain=result.u.function_space.mesh, subdomain_data=result.tags[0])
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(1 * dx(7)))) == pytest.approx(0.5)


def test_other_tags_are_refused():
    msh = square(4)
    with pytest.raises(ValueError, match="another mesh"):
        solve_adaptively(msh, print, tolerance=1, tags=tagged(square(4)))
    with pytest.raises(ValueError, match="cells and of facets"):
        solve_adaptively(msh, print, tolerance=1, tags=mesh.meshtags(msh, 0, np.int32([0]), 1))
