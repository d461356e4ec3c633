"""Bad input is refused on all ranks, with the remedy, and leaves u alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sl_ma import ConvergenceError, Picture, PointMasses, TransportProblem
from helpers import WORLD, domain, p1, parallel, square

POINTS = PointMasses([(0, 0), (1, 0.5)])
FAR_AWAY = Picture([[1]], [(5, 5), (6, 6)])


def between_nodes(value):
    return lambda x: np.where(np.abs(x[0] - 0.25) < 0.05, value, 1)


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
        (lambda: {"target": 0}, ValueError, "target has no mass"),
        (lambda: {"target": lambda y: 0.9 - y[0]}, ValueError, "target is negative"),
        (lambda: {"target": lambda y: y}, ValueError, "one value per point"),
        (lambda: {"target": "bright"}, TypeError, "target must be"),
        (lambda: {"target": ufl.SpatialCoordinate(square(2))[0]}, TypeError, "Interpolate"),
        (lambda: {"target": lambda y: np.where(y[0] > 0.7, np.nan, 1)}, ValueError, "finite"),
        (lambda: {"target": lambda y: np.where(y[0] > 0.7, np.inf, 1)}, ValueError, "finite"),
        (lambda: {"source": between_nodes(-1)}, ValueError, "source is negative"),
        (lambda: {"source": between_nodes(np.nan)}, ValueError, "finite"),
        (lambda: {"source": between_nodes(-1), "target": POINTS}, ValueError, "is negative"),
        (lambda: {"source": 0, "target": POINTS}, ValueError, "source has no mass"),
        (lambda: {"source": POINTS}, TypeError, "source must be"),
        (lambda: {"target": PointMasses(np.eye(3))}, ValueError, "3 coordinates"),
        (lambda: {"target": POINTS, "target_domain": np.eye(3, 2)}, ValueError, "no domain"),
        (lambda: {"target": POINTS, "scheme": "moments"}, ValueError, "needs a density"),
        (lambda: {"target": FAR_AWAY, "target_domain": np.eye(3, 2)}, ValueError, "no mass"),
        (lambda: {"source": FAR_AWAY}, ValueError, "a box that lies in the domain"),
        (lambda: {"source": np.eye(3)}, TypeError, "Picture"),
        (lambda: {"target": np.eye(3)}, TypeError, "Picture"),
        (lambda: {"scheme": "frames"}, ValueError, '"cells", "moments" or None'),
        (
            lambda: {"target": ones(domain("L")), "scheme": "moments"},
            ValueError,
            "target domain is not convex",
        ),
        (
            lambda: {"target": lambda y: 1.0 * (y[0] > 0.5), "scheme": "moments"},
            ValueError,
            "Leave out scheme",
        ),
        (
            lambda: {"target": ones(square(4)), "target_domain": 2 * np.eye(3, 2)},
            ValueError,
            "cover",
        ),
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
def test_the_moment_scheme_needs_a_convex_source_domain(name):
    with pytest.raises(ValueError, match="Leave out scheme"):
        TransportProblem(p1(domain(name)), source=1, scheme="moments")


def results(problem):
    return [
        problem.transport_map,
        problem.wasserstein_distance,
        lambda: problem.inverse_map([(0.5, 0.5)]),
        lambda: problem.pushforward((4, 4)),
    ]


@pytest.mark.parametrize("scheme", [None, "cells", "moments"])
def test_a_solve_that_fails_leaves_no_results(scheme):
    u, options = ones(square(8)), {"snes_max_it": 1}
    with TransportProblem(
        u, source=lambda x: 1 + x[0], scheme=scheme, petsc_options=options
    ) as problem:
        with pytest.raises(ConvergenceError, match="snes_max_it") as caught:
            problem.solve()
        for method in results(problem):
            with pytest.raises(ValueError, match="Call solve"):
                method()
    assert caught.value.report.scheme == (scheme or "moments")
    assert np.all(u.x.array == 1)


def test_results_are_refused_after_the_mesh_has_moved():
    msh = square(6)
    with TransportProblem(p1(msh), source=1) as problem:
        problem.solve()
        if WORLD.rank == 0:
            kept = msh.geometry.x.copy()
            msh.geometry.x[:, 0] *= 2
        for method in results(problem):
            with pytest.raises(ValueError, match=r"moved.*solve"):
                method()
        if WORLD.rank == 0:
            msh.geometry.x[:] = kept
        msh.geometry.x[:, 0] *= 2
        problem.solve()
        assert problem.inverse_map([(1.5, 0.5)]) == pytest.approx(np.array([(1.5, 0.5)]))


@pytest.mark.parametrize(
    ("method", "good", "bad", "message"),
    [
        ("inverse_map", [(0, 0)], [0.5, 0.5], r"shape \(n, 2\)"),
        ("inverse_map", [(0, 0)], np.zeros((2, 5)), "Rows are points"),
        ("inverse_map", [(0, 0)], [(0, np.nan)], "finite"),
        ("pushforward", (4, 4), 4, "rows, columns"),
        ("pushforward", (4, 4), (4, 0), "positive"),
        ("pushforward", (4, 4), (4, 2.5), "integers"),
        ("pushforward", (4, 4), (10**5, 10**5), "limit"),
    ],
)
def test_bad_arguments_on_one_rank(method, good, bad, message):
    with TransportProblem(p1(square(4)), source=1) as problem:
        problem.solve()
        with pytest.raises(ValueError, match=message):
            getattr(problem, method)(bad if WORLD.rank == WORLD.size - 1 else good)


def test_pictures_are_flat():
    u = p1(mesh.create_unit_cube(WORLD, 2, 2, 2))
    with pytest.raises(ValueError, match="flat"):
        TransportProblem(u, source=1, target=FAR_AWAY)
    with TransportProblem(u, source=1) as problem:
        problem.solve()
        with pytest.raises(ValueError, match="flat"):
            problem.pushforward((4, 4))


@parallel
@pytest.mark.parametrize(
    "arguments",
    [
        {"target": PointMasses([(0, 0), (1, WORLD.rank)])},
        {"target": Picture([[1, WORLD.rank]])},
        {"scheme": "cells" if WORLD.rank else None},
    ],
)
def test_arguments_that_differ_between_the_ranks(arguments):
    with pytest.raises(ValueError, match="ranks differ"):
        TransportProblem(p1(square(4)), source=1, **arguments)
