"""The moment scheme's lines, against geometry and the plain reference."""

import numpy as np
import pytest

from dolfinx_sl_ma._mesh import walks
from dolfinx_sl_ma._schemes.moments.operator import MomentOperator
from dolfinx_sl_ma._schemes.moments.planar_lines import FIRST_IN_BUNDLE
from helpers import (
    DOMAINS,
    WORLD,
    domain,
    from_arrays,
    grid,
    parallel,
    random_lines,
    serial,
    slit,
    square,
    uncut_lengths,
    vectors,
)
from reference import first_touch


def filled(lines):
    """The slot and the row of each line."""
    return np.nonzero(lines.arrays.used >> np.arange(len(lines.arrays.weights))[:, None] & 1)


def offsets_and_weights(lines):
    slot, row = filled(lines)
    points, arrays = lines.patch.points, lines.arrays
    offsets = points[arrays.vertices[slot, row]] - points[arrays.centres[row], None]
    return offsets, arrays.weights[slot, row]


def ends(lines):
    """The vectors of both arms of each line."""
    offsets, weights = offsets_and_weights(lines)
    weights = weights.reshape(-1, 2, 3, 1)
    return (weights * offsets.reshape(-1, 2, 3, 2)).sum(axis=2) / weights.sum(axis=2)


def test_a_change_at_a_few_nodes_reaches_every_row_that_reads_them():
    rng = np.random.default_rng(0)
    nodes, lines = random_lines(from_arrays(*slit(30, jitter=0.2)), rng)
    v, f = (lines.patch.points**2).sum(axis=1), np.zeros(nodes.num_owned)
    operator = MomentOperator(nodes, lines)
    before = operator.evaluate(v, f)[0]
    v = v - 0.3 * (lines.patch.global_index % 97 == 0)
    updated = operator.evaluate(v, f)[0]
    assert WORLD.allreduce(np.sum(updated != before)) > 100
    np.testing.assert_array_equal(updated, MomentOperator(nodes, lines).evaluate(v, f)[0])


@pytest.mark.parametrize("stretch", [1, 100])
@pytest.mark.parametrize("name", DOMAINS)
def test_each_line_is_exact_for_quadratics(name, stretch):
    points, cells = DOMAINS[name]()
    rng = np.random.default_rng(stretch)
    _, lines = random_lines(
        from_arrays(points @ [[stretch, 0.3 * (stretch - 1)], [0, 1]], cells), rng
    )
    (slot, row), (d, weights) = filled(lines), offsets_and_weights(lines)
    A, slope = np.array([[1.3, -0.8], [-0.8, 0.2]]), stretch * rng.normal(size=2)
    terms = weights * (np.einsum("lvi,ij,lvj->lv", d, A, d) / 2 + d @ slope)

    a, b, c = lines.arrays.moments[slot, row].T
    M = np.einsum("lij,jkl,lmk->lim", lines.axes[row], [[a + b, c], [c, a - b]], lines.axes[row])
    assert np.all(weights >= 0)
    assert np.all(
        np.abs(terms.sum(axis=1) - (M * A).sum(axis=(1, 2))) <= 1e-9 * np.abs(terms).sum(axis=1)
    )


@serial
@pytest.mark.parametrize("name", DOMAINS)
def test_arms_end_at_their_length_or_their_first_touch(name):
    _, lines = random_lines(domain(name), np.random.default_rng(0))
    segments = lines.patch.outline().facets.reshape(-1, 2, 2)
    x, arms = lines.patch.points[lines.arrays.centres[filled(lines)[1]]], ends(lines)
    for start, pair, length in list(zip(x, arms, uncut_lengths(lines), strict=True))[::3]:
        for arm in pair:
            free = first_touch(start[None], arm / np.linalg.norm(arm), segments)[0]
            assert np.linalg.norm(arm) == pytest.approx(min(length, free), rel=1e-7)


@serial
def test_the_sides_of_a_slit_stay_apart():
    _, lines = random_lines(domain("slit"), np.random.default_rng(0))
    (slot, row), points = filled(lines), lines.patch.points
    x = points[lines.arrays.centres[row], None]
    end = x + ends(lines)
    on_slit = (np.abs(end[..., 1] - 0.5) < 1e-9) & (end[..., 0] > 0.5 + 1e-9)
    above = points[lines.arrays.vertices[slot, row], 1].reshape(-1, 2, 3).mean(axis=2) > 0.5
    assert on_slit.sum() > 50
    assert np.all((above == (x[..., 1] > 0.5))[on_slit])


def test_the_tree_finds_the_ends_that_no_walk_reaches(monkeypatch):
    msh = domain("hole")
    walked = random_lines(msh, np.random.default_rng(0))[1]
    monkeypatch.setattr(walks, "walk_along_arms", lambda *_: None)
    located = random_lines(msh, np.random.default_rng(0))[1]
    np.testing.assert_allclose(located.arrays.moments, walked.arrays.moments, atol=1e-10)


def test_lines_are_laid_in_coordinates_that_make_the_cells_round():
    points, cells = grid(10, jitter=0.2)
    shear = np.array([[50.0, 0.0], [20.0, 1.0]])
    lines = random_lines(from_arrays(points @ shear.T, cells), np.random.default_rng(0))[1]
    singular = np.linalg.svd(np.linalg.solve(shear, lines.axes), compute_uv=False)
    assert np.all((singular > 0.05) & (singular < 0.2))


@parallel
def test_the_halo_grows_only_where_lines_do():
    nodes, lines = random_lines(square(70), None)

    def halo():
        return WORLD.allreduce(len(lines.patch.points) - nodes.num_owned)

    thin, base = halo(), offsets_and_weights(lines)[0]
    assert 0 < thin < 0.3 * nodes.num_global
    sizes = []
    for chosen in (np.hypot(*nodes.points[nodes.interior].T) < 0.03, nodes.interior >= 0):
        rows = np.flatnonzero(chosen)
        lines.lay_bundle(rows, vectors(5.0, np.zeros((len(rows), 5))))
        sizes.append(halo())
    assert thin <= sizes[0] < 1.5 * thin < sizes[1]
    np.testing.assert_array_equal(
        offsets_and_weights(lines)[0][filled(lines)[0] < FIRST_IN_BUNDLE], base
    )


@parallel
@pytest.mark.parametrize("name", ["hole", "slit", "square"])
def test_on_many_ranks_a_long_line_fetches_only_its_ends(monkeypatch, name):
    holed = grid(70, lambda x: np.abs(x - 0.5).max(axis=0) > 0.1, jitter=0.2)
    msh = from_arrays(*{"hole": holed, "slit": slit(70), "square": grid(70)}[name])
    results = []
    for many in (2, WORLD.size + 1):
        monkeypatch.setattr("dolfinx_sl_ma._schemes.moments.lines._MANY_RANKS", many)
        nodes, lines = random_lines(msh, None)
        rows = np.flatnonzero(np.abs(nodes.x[nodes.interior, :2] - 0.2).max(axis=1) < 0.02)
        before = len(lines.patch.points)
        for length in (30.0, 50.0):
            lines.lay_bundle(
                rows, vectors(length, np.tile(np.linspace(0.3, 0.9, 5), (len(rows), 1)))
            )
        fetched = WORLD.allreduce(len(lines.patch.points) - before if len(rows) else 0)
        results.append((fetched, lines.arrays.moments[FIRST_IN_BUNDLE:, rows]))
    assert 0 < results[0][0] < 0.7 * results[1][0]
    np.testing.assert_allclose(results[0][1], results[1][1], rtol=1e-9, atol=1e-9)


@parallel
def test_a_patch_that_holds_the_whole_mesh_is_kept():
    nodes, lines = random_lines(square(12), None)
    rows, patches = np.arange(len(nodes.interior)), []
    for length in (12.0, 100.0):
        lines.lay_bundle(rows, vectors(length, np.ones((len(rows), 5))))
        patches.append(lines.patch)
    assert patches[0] is patches[1]
