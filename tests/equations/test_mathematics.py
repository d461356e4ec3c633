"""Properties of the discrete solution."""

import numpy as np
import pytest

from dolfinx_sl_ma import mesh_size
from helpers import (
    DOMAINS,
    SCHEMES,
    WORLD,
    coordinates,
    domain,
    everywhere,
    from_arrays,
    grid,
    solved,
    wavy,
)
from support import meshes
from support.measures import max_error
from support.standard import STANDARD, kink


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("guess", [None, wavy])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_affine_data_is_reproduced_to_rounding(name, guess, scheme):
    def plane(x):
        return 3 * x[0] - 0.7 * x[1] + 2

    u, _ = solved(domain(name), guess, f=0, g=plane, scheme=scheme)
    assert max_error(u, plane) < 1e-14


def test_different_planes_on_separate_parts_are_reproduced():
    def planes(x):
        return np.where(x[0] < 0.5, x[0] + 2 * x[1], 1 - 3 * x[1])

    u, _ = solved(domain("islands"), f=0, g=planes, stencil_width=1.0)
    assert max_error(u, planes) < 1e-9


@pytest.mark.parametrize("constant", [0.0, 0.1, -1e9])
def test_constant_data_is_reproduced_exactly(constant):
    u, _ = solved(domain("L"), wavy, f=0, g=constant, high_order=True)
    assert everywhere(u.x.array - constant) == 0


@pytest.mark.parametrize("seed", range(6))
def test_comparison_in_f_and_in_g(seed):
    rng = np.random.default_rng(seed)
    msh, (a, b, c, d) = domain(rng.choice(list(DOMAINS))), rng.uniform(1, 9, 4)
    stencil = {"stencil_width": rng.uniform(0.1, 0.8), "num_directions": 16}
    stencil["clipping"] = str(rng.choice(["one-sided", "symmetric"]))

    def f(x):
        return a * np.maximum(np.sin(b * x[0] + c * x[1]), 0)

    def bump(x):
        return np.maximum(np.cos(d * x[0] - a * x[1]), 0)

    u = solved(msh, f=f, g=wavy, **stencil)[0].x.array
    lower = solved(msh, f=lambda x: f(x) + 5 * bump(x), g=wavy, **stencil)[0].x.array
    higher = solved(msh, f=f, g=lambda x: wavy(x) + bump(x), **stencil)[0].x.array
    assert everywhere(np.maximum(lower - u, 0)) < 1e-7 < 1e-3 < everywhere(lower - u)
    assert everywhere(np.maximum(u - higher, 0)) < 1e-7
    assert 0.5 < everywhere(higher - u) < 1 + 1e-7


@pytest.mark.parametrize("f", [0, 3])
@pytest.mark.parametrize("size", [1e-9, 1, -1e3, 1e12])
def test_wild_initial_guesses_lead_to_the_same_solution(size, f):
    msh, rng = domain("hole"), np.random.default_rng(WORLD.rank)
    data = {"f": f, "g": wavy, "scheme": "frames"}
    u, _ = solved(msh, **data)
    wild, _ = solved(msh, lambda x: size * rng.normal(0.5, size=x.shape[1]), **data)
    assert everywhere(u.x.array - wild.x.array) < 1e-7


@pytest.mark.parametrize("name", ["smooth", "c1", "blowup", "kink"])
def test_defaults_are_nearly_as_good_as_the_best_m(name):
    msh, exact = from_arrays(*grid(24, jitter=0.2)), STANDARD[name]

    def error(**stencil):
        return max_error(
            solved(msh, det=exact.det, g=exact.u, scheme="frames", **stencil)[0], exact.u
        )

    h = mesh_size(msh)
    assert error() < 1.5 * min(error(stencil_width=m * h, num_directions=64) for m in (2, 4, 8, 32))


def _turned_quartic(x):
    return (x[0] * np.cos(0.61) + x[1] * np.sin(0.61)) ** 4


@pytest.mark.parametrize(("exact", "factor"), [(kink(0.61).u, 0.5), (_turned_quartic, 0.2)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_default_error_falls_for_turned_degenerate_problems(exact, factor, scheme):
    errors = [
        max_error(solved(meshes.lshape(i), f=0, g=exact, scheme=scheme)[0], exact)
        for i in (2, 3, 4)
    ]
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < factor * errors[0]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_default_finds_a_flat_face_that_wide_arms_alone_miss(scheme):
    def envelope(x):
        angles = 0.3 + 2 * np.pi / 3 * np.arange(3)[:, None]
        return np.maximum((x[0] * np.cos(angles) + x[1] * np.sin(angles)).max(axis=0) - 0.5, 0) ** 2

    points, cells = grid(24)
    x, y = 2 * points.T - 1
    disc = np.column_stack([x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)])
    msh = from_arrays(disc, cells)
    assert max_error(solved(msh, f=0, g=envelope, scheme=scheme)[0], envelope) < 5e-3
    assert max_error(solved(msh, f=0, g=envelope, stencil_width=2)[0], envelope) > 5e-2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_default_width_follows_a_graded_mesh(scheme):
    points, cells = grid(30)
    exact = STANDARD["smooth"]
    u, report = solved(from_arrays(points**3, cells), det=exact.det, g=exact.u, scheme=scheme)
    assert report.stencil_width[1] > 8 * report.stencil_width[0]
    assert everywhere(u.x.array - exact.u(coordinates(u))) < 2e-2
