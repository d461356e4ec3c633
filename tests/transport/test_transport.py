"""Smooth problems whose maps are known, the choice of the scheme, and the forms of the data."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.stats import truncnorm

from dolfinx_sl_ma import TransportProblem
from dolfinx_sl_ma._equations.transport_problem import TransportFamily
from dolfinx_sl_ma._schemes.moments import transport
from helpers import (
    SELF,
    WORLD,
    coordinates,
    difference,
    everywhere,
    from_arrays,
    grid,
    needs_gmsh,
    p1,
    random_delaunay,
    serial,
    square,
    with_curved_edges,
)
from support import transports

GAUSSIANS = transports.gaussians(2)


def transported(msh, **data):
    """The map, W₂ and the report."""
    with TransportProblem(p1(msh), **data) as problem:
        problem.solve()
        return problem.transport_map(), problem.wasserstein_distance(), problem.report


@needs_gmsh
@pytest.mark.parametrize(
    ("known", "size", "bound"),
    [
        (transports.WAVY, 1 / 64, 5e-4),
        (transports.ELLIPSES, 1 / 18, 5e-4),
        (transports.PARALLELOGRAM, 1 / 24, 1e-7),
        (transports.SPLIT_DISC, 0.029, 3e-3),
    ],
    ids=["wavy", "ellipses", "parallelogram", "split disc"],
)
def test_known_maps(known, size, bound):
    computed, _, report = transported(known.mesh(size), **known.data)
    assert known.error(computed) < bound
    assert report.newton_iterations <= 25
    assert report.scheme == ("cells" if known is transports.SPLIT_DISC else "moments")
    assert report.high_order == (report.scheme == "moments")


@needs_gmsh
def test_gaussians():
    (coarse, _, _), (fine, distance, _) = (
        transported(GAUSSIANS.mesh(1 / n), **GAUSSIANS.data) for n in (32, 64)
    )
    assert np.log2(GAUSSIANS.error(coarse) / GAUSSIANS.error(fine)) >= 1.5
    assert distance == pytest.approx(transports.gaussians_distance(2), rel=2e-4)


def test_a_linear_map_and_gaussians_in_space():
    msh, matrix = (
        mesh.create_unit_cube(WORLD, 8, 8, 8),
        np.array([[2, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]]),
    )
    corners = np.indices((2, 2, 2)).reshape(3, -1).T @ matrix
    linear = transports.Transport(
        None, {"source": 1, "target_domain": corners}, lambda x: matrix @ x
    )
    for known, bound in ((linear, 1e-6), (transports.gaussians(3), 0.05)):
        assert known.error(transported(msh, **known.data)[0]) < bound


def radius(x):
    return np.hypot(x[0] - 0.5, x[1] - 0.5)


@pytest.mark.parametrize(
    "target",
    [
        lambda y: 1 + 19 * np.exp(-(((radius(y) - 0.3) / 0.04) ** 2)),
        lambda y: 10.5 + 9.5 * np.tanh((0.25 - radius(y)) / 0.02),
    ],
    ids=["ring", "plateau"],
)
@pytest.mark.long
def test_sharp_targets_get_their_mass(target):
    computed, *_ = transported(square(64), source=1, target=target)
    index_map, y = computed.x.index_map, (np.indices((500, 500)).reshape(2, -1) + 0.5) / 500
    images = computed.x.array.reshape(-1, 2)[: index_map.size_local].T
    weights = 0.5 ** np.isclose(
        np.abs(coordinates(computed)[:2, : index_map.size_local] - 0.5), 0.5
    ).sum(axis=0)
    for bound in (0.2, 0.38):
        share = WORLD.allreduce(weights @ (radius(images) < bound)) / 64**2
        assert share == pytest.approx(target(y) @ (radius(y) < bound) / target(y).sum(), abs=0.05)


def steep(x):
    return np.exp(-30 * x[0])


def test_a_source_that_the_moment_scheme_does_not_resolve_is_left_to_the_cells():
    _, distance, report = transported(square(6), source=steep)
    t = (np.arange(10**5) + 0.5) / 10**5
    assert report.scheme == "cells"
    assert distance == pytest.approx(np.mean((t + np.log(1 - t) / 30) ** 2) ** 0.5, abs=1 / 6 / 10)


def test_if_the_moment_scheme_was_asked_for_it_draws_a_warning_instead():
    with pytest.warns(UserWarning, match="too sharp"):
        *_, report = transported(square(6), source=steep, scheme="moments")
    assert report.scheme == "moments"


def test_the_cells_correct_the_distance_of_the_moment_scheme():
    with pytest.warns(UserWarning, match="too sharp"):
        _, distance, _ = transported(square(8), source=steep, scheme="moments")
    assert distance == pytest.approx(0.5344, abs=1 / 8 / 5)


def test_a_beam_to_a_flat_top_keeps_the_accuracy_of_its_tails():
    beam = truncnorm(-5, 5, 0.5, 0.1)
    computed, *_ = transported(square(32), source=lambda x: beam.pdf(x[0]) * beam.pdf(x[1]))
    assert everywhere(computed.x.array - beam.cdf(coordinates(computed)[:2].T.ravel())) < 0.01


def test_a_map_that_strays_at_a_few_nodes_is_not_kept():
    computed, *_ = transported(from_arrays(*random_delaunay(32)), source=1)
    assert everywhere(computed.x.array - coordinates(computed)[:2].T.ravel()) < 1 / 32


def test_a_mesh_that_is_graded_to_the_limit_of_precision():
    msh = square(32)
    msh.geometry.x[:] **= 5
    computed, distance, _ = transported(msh, source=1, scheme="cells")
    largest_cell = 1 - (31 / 32) ** 5
    assert everywhere(computed.x.array - coordinates(computed)[:2].T.ravel()) < largest_cell
    assert distance < largest_cell / 10


@needs_gmsh
def test_the_cells_give_the_distance_of_a_smooth_problem_on_a_coarse_mesh():
    _, distance, _ = transported(GAUSSIANS.mesh(1 / 8), scheme="cells", **GAUSSIANS.data)
    assert distance == pytest.approx(transports.gaussians_distance(2), rel=1e-4)


@pytest.mark.parametrize("side", ["source", "target"])
def test_only_the_vertices_of_curved_cells_count(side):
    straight, curved = from_arrays(*grid(6)), with_curved_edges(*grid(6))
    msh, domain = (curved, straight) if side == "source" else (straight, curved)
    computed, _, report = transported(msh, source=1, target_domain=domain)
    assert report.scheme == "moments"
    assert everywhere(computed.x.array - coordinates(computed)[:2].T.ravel()) < 1e-6


def test_a_pole_on_the_boundary_does_not_swamp_the_distance():
    _, distance, _ = transported(square(64), source=lambda x: (x[0] + 1e-12) ** -0.25)
    assert distance == pytest.approx((1 / 3 - 3 / 5 + 3 / 11) ** 0.5, rel=0.1)


def test_a_graded_mesh_keeps_the_boundary_rule_of_second_order():
    msh = square(64)
    msh.geometry.x[:] **= 2
    computed, _, report = transported(msh, source=1)
    assert report.high_order
    assert everywhere(computed.x.array - coordinates(computed)[:2].T.ravel()) < 1e-6


@pytest.mark.parametrize("comm", [WORLD, SELF], ids=["distributed", "whole"])
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_a_target_on_another_mesh(cell, comm):
    other = mesh.create_rectangle(comm, [(1, -0.5), (2.5, 0.3)], (20, 12), cell)
    target = fem.Function(fem.functionspace(other, ("P", 3)))
    target.interpolate(GAUSSIANS.data["target"])
    msh, source = square(12), GAUSSIANS.data["source"]
    expected = transported(msh, **GAUSSIANS.data)[0].x.array
    for domain in (None, other):
        computed = transported(msh, source=source, target=target, target_domain=domain)[0]
        assert everywhere(computed.x.array - expected) < 1e-4


def test_by_default_the_domain_is_mapped_onto_itself_and_u_has_the_mean_0():
    u = p1(square(40))
    with TransportProblem(u, source=3.0) as problem:
        x = coordinates(problem.solve())
        assert problem.wasserstein_distance() < 1e-7
    assert everywhere(u.x.array - (x[0] ** 2 + x[1] ** 2) / 2 + 1 / 3) < 2e-4


@pytest.mark.parametrize(
    ("length", "shift", "size"), [(1, 0, 1), (1e-6, 0, 1e30), (1e3, 5e6, 1e-20)]
)
def test_units_and_ranks_do_not_matter(length, shift, size):
    (points, cells), data = grid(16, jitter=0.2), GAUSSIANS.data
    expected = transported(from_arrays(points, cells, SELF), **data)[0]
    computed, *_ = transported(
        from_arrays(length * points + shift, cells),
        source=lambda x: size * data["source"]((x - shift) / length),
        target=lambda y: data["target"]((y + shift) * length / 7) / size,
        target_domain=7 * data["target_domain"] / length - shift,
    )
    computed.x.array[:] = (computed.x.array + shift) * length / 7
    assert (
        difference(computed.sub(0).collapse(), expected.sub(0).collapse())
        < GAUSSIANS.error(expected) / 4
    )


def test_a_second_solve_reads_the_data_anew_and_starts_from_the_first():
    msh, slope = square(24), [1.0]
    data = {"source": lambda x: np.exp(3 * slope[0] * x[0]), "target": lambda y: 1 + 5 * y[1] ** 2}
    with TransportProblem(p1(msh), **data) as problem:
        first, slope[0] = problem.solve().x.array.copy(), 1.01
        problem.solve()
        fresh, _, report = transported(msh, **data)
        assert everywhere(problem.transport_map().x.array - fresh.x.array) < 5e-4
        assert 0 < everywhere(problem.u.x.array - first) < 1e-2
        assert problem.report.step_norms[0] < report.step_norms[0] / 10


@pytest.mark.parametrize(("target", "is_damped"), [(2.0, False), (lambda y: 1 + y[0], True)])
def test_the_snes_is_damped_if_the_target_varies(target, is_damped, capfd):
    transported(square(6), source=1, target=target, petsc_options={"snes_view": None})
    assert ("type: bt" in WORLD.bcast(capfd.readouterr().out)) == is_damped


def test_if_the_second_order_fails_the_cells_solve_it(monkeypatch):
    monkeypatch.setattr(transport, "SECOND_ORDER_STEPS", 1)
    computed, _, report = transported(square(24), **GAUSSIANS.data)
    assert report.scheme == "cells" and not report.high_order
    assert GAUSSIANS.error(computed) < 0.02


def test_the_moment_scheme_alone_then_warns_of_its_first_order(monkeypatch):
    monkeypatch.setattr(transport, "SECOND_ORDER_STEPS", 1)
    with pytest.warns(UserWarning, match="first order|too sharp") as caught:
        computed, _, report = transported(square(24), scheme="moments", **GAUSSIANS.data)
    assert any("first order" in str(warning.message) for warning in caught)
    assert report.converged and not report.high_order
    assert "first order" in report.high_order_reason
    assert GAUSSIANS.error(computed) < 0.1


@serial
@pytest.mark.parametrize("corrected", [False, True])
def test_the_jacobian_is_the_derivative(corrected, monkeypatch):
    families, original = [], TransportFamily.problem

    def spy(family, second_order):
        families.append(family)
        return original(family, second_order)

    monkeypatch.setattr(TransportFamily, "problem", spy)
    with TransportProblem(
        p1(from_arrays(*grid(10, jitter=0.2))), **GAUSSIANS.data, scheme="moments"
    ) as problem:
        problem.solve()
        system = families[0].problem(corrected).equation(problem._scheme._moments.scheme.operator)
        v, rng = problem._last.outcome.moments_state.v, np.random.default_rng(0)
        v, step = v + 1e-4 * rng.normal(size=len(v)), 1e-9 * rng.normal(size=len(v))
        change = (system.residual(v + step) - system.residual(v - step)) / 2
        np.testing.assert_allclose(change, system.linearize(v).matrix @ step, atol=1e-14)


@pytest.mark.parametrize("n", [4, 6, 8, 10])
def test_a_target_is_found_on_the_edges_that_meet_at_its_centre(n):
    disc = mesh.create_rectangle(
        SELF, [(-1, -1), (1, 1)], (n, n), diagonal=mesh.DiagonalType.crossed
    )
    x = disc.geometry.x
    radii = np.linalg.norm(x, axis=1, keepdims=True)
    x *= np.abs(x).max(axis=1, keepdims=True) / np.where(radii > 0, radii, 1)
    target = p1(disc)
    target.interpolate(lambda y: 2 + y[0])
    computed, expected = (
        transported(square(12), source=1, target=density, target_domain=disc)[0].x.array
        for density in (target, lambda y: 2 + y[0])
    )
    assert everywhere(computed - expected) < 1e-6
