"""Densities that vanish, jump and peak, domains of any shape, pictures, and the inverse map."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib import cbook

from dolfinx_sl_ma import Picture, TransportProblem
from helpers import (
    DIRECT,
    SELF,
    WORLD,
    coordinates,
    difference,
    domain,
    everywhere,
    from_arrays,
    grid,
    needs_gmsh,
    p1,
    square,
)
from support import gmsh_meshes, meshes
from support.random_transports import RandomTransport


def solved(msh, **data):
    problem = TransportProblem(p1(msh), **data)
    problem.solve()
    return problem


def images(problem):
    """The nodes, and their images, as rows."""
    computed, d = problem.transport_map(), problem.u.function_space.mesh.topology.dim
    return coordinates(computed)[:d].T, computed.x.array.reshape(-1, d)


def mean_distance(a, b):
    lengths = np.concatenate(WORLD.allgather(np.linalg.norm(a - b, axis=1)))
    return lengths.mean()


def check_random_pair(msh, edge, seed):
    """Where the map tears, even the exact one's interpolant misses it by more than an edge."""
    pair = RandomTransport(seed, msh.topology.dim)
    with solved(msh, source=pair.source, target=pair.target) as problem:
        computed, distance = problem.transport_map(), problem.wasserstein_distance()
    error = pair.mean_error(computed)
    computed.interpolate(pair.map)
    assert error < 1.5 * pair.mean_error(computed) + edge / 4
    assert distance == pytest.approx(pair.distance(), abs=edge / 8)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(4, 24))]
)
def test_random_pairs(seed):
    check_random_pair(from_arrays(*grid(32, jitter=0.1)), 1 / 32, seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_random_pairs_in_space(seed):
    check_random_pair(mesh.create_unit_cube(WORLD, 8, 8, 8), 1 / 8, seed)


def circle(radius, count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def scaled_radius(x, new_radius):
    r = np.linalg.norm(x, axis=1, keepdims=True)
    return x * new_radius(r) / np.maximum(r, 1e-300)


def opening(x):
    return scaled_radius(x, lambda r: np.sqrt(0.25 + 0.75 * r**2))


def closing(y):
    return scaled_radius(y, lambda r: np.sqrt(np.maximum(r**2 - 0.25, 0) / 0.75))


@needs_gmsh
@pytest.mark.parametrize("way", ["there", "back"])
def test_a_mesh_of_a_disc_and_one_of_an_annulus(way):
    edge = 1 / 20
    outlines = [circle(1, 126)], [circle(1, 126), circle(0.5, 63)]
    disc, annulus = (
        meshes.distribute(lambda p=p: gmsh_meshes.polygon_triangles(p, edge)) for p in outlines
    )
    cases = {"there": (disc, annulus, opening, closing), "back": (annulus, disc, closing, opening)}
    first, second, forward, backward = cases[way]
    with solved(first, source=1, target_domain=second) as problem:
        x, y = images(problem)
        assert mean_distance(y, forward(x)) < edge / 10
        assert way == "back" or everywhere(np.linalg.norm(y, axis=1) - 0.75) < 0.25 + edge / 5
        r = (np.arange(1000) + 0.5) / 1000
        exact = np.mean(2 * r * (np.sqrt(0.25 + 0.75 * r**2) - r) ** 2) ** 0.5
        assert problem.wasserstein_distance() == pytest.approx(exact, abs=edge / 50)
        y = second.geometry.x
        assert mean_distance(problem.inverse_map(y), backward(y[:, :2])) < edge / 8


@pytest.mark.parametrize("name", ["L", "hole", "slit", "islands"])
@pytest.mark.parametrize("form", ["mesh", "Function"])
@pytest.mark.long
def test_a_domain_goes_to_its_shifted_copy(name, form):
    msh, copy = domain(name), domain(name, SELF)
    copy.geometry.x[:, :2] = 2 * copy.geometry.x[:, :2] + (3, 1)
    target = {"target_domain": copy}
    if form == "Function":
        target = {"target": p1(copy)}
        target["target"].x.array[:] = 5
    with solved(msh, source=1, **target) as problem:
        x, y = images(problem)
        edge = 2 * np.sqrt(np.ptp(copy.geometry.x[:, :2] / 2, axis=0).prod() / len(copy.geometry.x))
        assert mean_distance(y, 2 * x + (3, 1)) < edge / 5


@pytest.mark.long
def test_a_cavity_in_space():
    def hollow():
        return meshes.cube_grid([6] * 3, lambda x: np.abs(x - 0.5).max(axis=0) > 1 / 6)

    with solved(meshes.distribute(hollow), source=1) as problem:
        x, y = images(problem)
        assert mean_distance(y, x) < 1 / 6 / 5
        assert mean_distance(problem.inverse_map(x), x) < 1 / 6 / 5


def bell(centre, deviation, floor=0.0):
    return lambda x: floor + np.exp(-((x[:2].T - centre) ** 2).sum(axis=1) / (2 * deviation**2))


@pytest.mark.parametrize("deviation", [0.07, 0.003])
def test_a_shifted_peak_however_narrow(deviation):
    source, target = bell((0.31, 0.46), deviation), bell((0.71, 0.46), deviation)
    with solved(square(16), source=source, target=target) as problem:
        assert problem.wasserstein_distance() == pytest.approx(0.4, abs=1e-3)


@pytest.mark.long
def test_a_faint_background_is_not_lost():
    density = bell((0.5, 0.5), 0.05, floor=1.4e-6)
    with solved(square(128), source=density, target=density, scheme="cells") as problem:
        assert problem.wasserstein_distance() < 1 / 128 / 8


def test_a_target_that_jumps():
    with solved(square(32), source=1, target=lambda y: 1 + 19 * (y[0] > 0.5)) as problem:
        assert problem.wasserstein_distance() == pytest.approx(19 / 21 / 12**0.5, rel=2e-3)


def test_a_source_that_vanishes_outside_a_disc():
    def disc(x):
        return 1.0 * (np.hypot(x[0] - 0.54, x[1] - 0.43) < 0.16)

    with solved(square(32), source=disc, target_domain=0.5 + circle(0.5, 256)) as problem:
        exact = np.sqrt(0.04**2 + 0.07**2 + 0.34**2 / 2)
        assert problem.wasserstein_distance() == pytest.approx(exact, abs=1e-3)
        x, y = images(problem)
        assert everywhere(np.linalg.norm(y - 0.5, axis=1)) < 0.5 + 1e-9
        # u is convex on the whole mesh, also where there is no mass.
        nodes, u = (np.concatenate(WORLD.allgather(a)) for a in (x, problem.u.x.array))
        grid_values = np.empty((33, 33))
        grid_values[tuple(np.rint(32 * nodes).astype(int).T)] = u
        assert min(np.diff(grid_values, 2, axis).min() for axis in (0, 1)) > -1e-12


def test_a_function_that_undershoots_at_a_jump_is_no_mistake():
    msh = square(8)
    rough = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    rough.interpolate(lambda x: 1.0 * (x[0] > 0.55))
    with solved(msh, source=rough, target=rough) as problem:
        assert problem.wasserstein_distance() < 1 / 8 / 5


def block_sums(values, count):
    """The masses in count² equal boxes, which need not end between pixels."""
    for _ in range(2):
        sums = np.cumsum(np.repeat(values, count, axis=0), axis=0)[len(values) - 1 :: len(values)]
        values = np.diff(sums, axis=0, prepend=0).T
    return values / values.sum()


@pytest.mark.parametrize(
    ("n", "boxes", "bound"), [(32, 8, 0.02), pytest.param(128, 32, 0.015, marks=pytest.mark.long)]
)
def test_a_photograph(n, boxes, bound):
    photograph = Picture.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    with solved(square(n), source=1, target=photograph) as problem:
        delivered = problem.pushforward((boxes, boxes))
    np.testing.assert_allclose(delivered.box, photograph.box, atol=1e-15)
    misfit = block_sums(delivered.values, boxes) - block_sums(photograph.values, boxes)
    assert np.abs(misfit).sum() / 2 < bound


def three_lines():
    values = np.zeros((1024, 1024))
    values[:, [101, 514, 903]] = 1
    return Picture(values)


@pytest.mark.long
def test_no_thin_line_of_a_picture_is_lost():
    t = (np.arange(3000) + 0.5) / 3000
    exact = np.mean((t - np.repeat([101.5, 514.5, 903.5], 1000) / 1024) ** 2) ** 0.5
    smaller = [(0.01, 0), (0.99, 0), (0.99, 1), (0.01, 1)]
    for data in (
        {"source": three_lines()},
        {"source": 1, "target": three_lines(), "target_domain": smaller},
    ):
        with solved(square(16), **data) as problem:
            assert problem.wasserstein_distance() == pytest.approx(exact, abs=1 / 16 / 4)


def test_a_picture_counts_only_within_the_target_domain():
    with solved(domain("L"), source=1, target=Picture([[1]]), target_domain=domain("L")) as problem:
        assert problem.wasserstein_distance() < 1 / 12 / 5


def three_squares(distance):
    points, cells = grid(6)
    parts = [points + shift for shift in [(0, 0), (distance, 0), (distance, distance)]]
    return from_arrays(np.vstack(parts), np.vstack([cells + k * len(points) for k in range(3)]))


@pytest.mark.long
def test_parts_that_lie_far_apart_keep_their_mass():
    with solved(three_squares(12), source=1) as problem:
        assert problem.wasserstein_distance() < 1 / 6 / 5


@pytest.mark.long
def test_parts_too_far_apart_for_the_pixels_draw_a_warning():
    with pytest.warns(UserWarning, match="pixels resolve"):
        solved(three_squares(200), source=1).destroy()


def test_a_mesh_that_is_refined_towards_a_point():
    msh = square(8)
    for level in range(12):
        msh.topology.create_entities(1)
        edges = mesh.locate_entities(
            msh, 1, lambda x, level=level: np.hypot(x[0], x[1]) < 0.3 / 2**level
        )
        msh = mesh.refine(msh, edges)[0]
    with solved(msh, source=1, target=Picture([[1, 2]], [(0, 0), (1, 1)])) as problem:
        assert problem.report.newton_iterations < 60
        x, y = images(problem)
    near = np.linalg.norm(x, axis=1) < 1e-3
    assert everywhere((y - x * (1.5, 1))[near]) < 2e-4


def test_the_pushforward_counts_the_rays():
    def source(x):
        return 1 + 3 * x[0] * x[1]

    target = Picture([[1, 0, 4], [2, 1, 0]], [(2, 0), (5, 1)])
    with solved(square(12, SELF), source=source, target=target) as problem:
        delivered, computed = problem.pushforward((5, 7)), problem.transport_map()
    inside = np.random.default_rng(0).dirichlet([1] * 3, 4000)
    cells = computed.function_space.dofmap.list
    x = (inside @ computed.function_space.tabulate_dof_coordinates()[cells]).reshape(-1, 3).T
    y = (inside @ computed.x.array.reshape(-1, 2)[cells]).reshape(-1, 2).T
    rays = np.histogram2d(*y, (7, 5), target.box.T, weights=source(x), density=True)[0]
    np.testing.assert_allclose(delivered.values, rays.T[::-1], atol=0.015)
    assert delivered.values.mean() * 3 == pytest.approx(1)


@pytest.mark.parametrize(("scheme", "bound"), [("moments", 3e-3), ("cells", 5e-3)])
def test_the_inverse_of_a_smooth_map(scheme, bound):
    y = np.random.default_rng(WORLD.rank).uniform(size=(100 * (WORLD.rank != 1), 2))
    with solved(square(24), source=lambda x: 1 + 2 * x[0], scheme=scheme) as problem:
        x = problem.inverse_map(y)
    assert x.shape == y.shape
    assert everywhere(x - np.c_[np.sqrt(0.25 + 2 * y[:, 0]) - 0.5, y[:, 1]]) < bound


@pytest.mark.parametrize(
    ("length", "shift", "size"), [(1, 0, 1), (1e-6, 0, 1e200), (1e3, 5e6, 1e-200)]
)
@pytest.mark.long
def test_units_and_ranks_do_not_matter(length, shift, size):
    (points, cells), pair = grid(16, jitter=0.2), RandomTransport(3, 2)
    with solved(from_arrays(points, cells, SELF), source=pair.source, target=pair.target) as whole:
        expected = whole.transport_map()
    with solved(
        from_arrays(length * points + shift, cells),
        source=lambda x: size * pair.source((x - shift) / length),
        target=lambda y: pair.target((y + shift) * length / 7) / size,
        target_domain=7 * points / length - shift,
    ) as problem:
        computed = problem.transport_map()
    computed.x.array[:] = (computed.x.array + shift) * length / 7
    assert difference(computed.sub(0).collapse(), expected.sub(0).collapse()) < 1 / 16 / 10


def test_monitors_and_options_reach_the_cells():
    seen, data = [], {"source": 1, "target": Picture([[1, 0], [0, 3]]), "petsc_options": DIRECT}
    with TransportProblem(p1(square(12)), **data) as problem:
        problem.solver.setMonitor(lambda snes, step, norm: seen.append(step))
        problem.solve()
        report = problem.report
        assert seen == list(range(report.newton_iterations + 1))
        assert report.linear_iterations == report.newton_iterations > 3
        assert problem.solver.getConvergedReason() > 0
        problem.solve()
        assert problem.report.newton_iterations == 0
