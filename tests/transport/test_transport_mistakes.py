"""Bad input is refused on all ranks, with the remedy, and leaves u alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import ConvergenceError, TransportProblem
from helpers import WORLD, domain, p1, square


def ones(msh):
    function = fem.Function(fem.functionspace(msh, ("P", 1)))
    function.x.array[:] = 1
    return function


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (lambda: {"source": 0}, ValueError, "no mass"),
        (lambda: {"source": lambda x: x[0] - 0.5}, ValueError, "source is negative"),
        (lambda: {"source": lambda x: np.where(x[0] > 0.7, np.nan, 1)}, ValueError, "not finite"),
        (lambda: {"target": 0}, ValueError, "Add a small constant"),
        (lambda: {"target": lambda y: 0.9 - y[0]}, ValueError, "positive"),
        (lambda: {"target": lambda y: y}, ValueError, "one value per point"),
        (lambda: {"target": "bright"}, TypeError, "target must be"),
        (lambda: {"target": ufl.SpatialCoordinate(square(2))[0]}, TypeError, "Interpolate"),
        (lambda: {"target": ones(domain("L"))}, ValueError, "target domain is not convex"),
        (
            lambda: {"target": ones(square(4)), "target_domain": 2 * np.eye(3, 2)},
            ValueError,
            "cover",
        ),
        (lambda: {"target_domain": domain("hole")}, ValueError, "hull's points"),
        (lambda: {"target_domain": mesh.create_unit_cube(WORLD, 1, 1, 1)}, ValueError, "3 dim"),
        (lambda: {"target_domain": [(0, 0), (1, 1), (2, 2)]}, ValueError, "flat"),
        (lambda: {"target_domain": np.empty((0, 2))}, ValueError, "flat"),
        (lambda: {"target_domain": np.eye(3)}, ValueError, r"shape \(n, 2\)"),
        (lambda: {"target_domain": [(0, 0), (1,), (0, 1)]}, ValueError, "no array"),
        (lambda: {"target_domain": [(0, 0), (1, np.nan), (0, 1)]}, ValueError, "not finite"),
    ],
)
def test_bad_data(data, error, message):
    u = ones(square(6))
    with (
        pytest.raises(error, match=message),
        TransportProblem(u, **{"source": 1} | data()) as problem,
    ):
        problem.solve()
    assert np.all(u.x.array == 1)


@pytest.mark.parametrize("name", ["L", "hole", "slit", "islands"])
def test_a_source_domain_that_is_not_convex(name):
    with pytest.raises(ValueError, match="Mesh the convex hull"):
        TransportProblem(p1(domain(name)), source=1)


def test_results_need_a_solution():
    options = {"snes_max_it": 1}
    with TransportProblem(
        p1(square(8)), source=lambda x: 1 + x[0], petsc_options=options
    ) as problem:
        with pytest.raises(ConvergenceError, match="snes_max_it"):
            problem.solve()
        for method in (problem.transport_map, problem.wasserstein_distance):
            with pytest.raises(ValueError, match="Call solve"):
                method()
