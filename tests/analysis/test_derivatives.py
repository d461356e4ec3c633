"""The recovered gradient and Hessian."""

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_sl_ma import MongeAmpereProblem, TransportProblem
from helpers import WORLD, coordinates, domain, everywhere, from_arrays, grid, p1, square

A = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 1.5]])


def upright():
    points, cells = grid(8, jitter=0.2)
    return from_arrays(np.insert(points, 1, 0.0, axis=1), cells)


@pytest.mark.parametrize(
    ("make", "axes"),
    [
        (lambda: domain("hole"), [0, 1]),
        (lambda: mesh.create_unit_cube(WORLD, 4, 4, 4), [0, 1, 2]),
        (upright, [0, 2]),
    ],
)
def test_those_of_a_quadratic_are_exact(make, axes):
    H, size = np.zeros((3, 3)), max(axes) + 1
    H[np.ix_(axes, axes)] = part = A[np.ix_(axes, axes)]
    with MongeAmpereProblem(
        p1(make()), det=np.linalg.det(part), g=lambda x: (x * (H @ x)).sum(0) / 2 + x[0]
    ) as problem:
        with pytest.raises(ValueError, match="solve"):
            problem.gradient()
        problem.solve()
        gradient, hessian = problem.gradient(), problem.hessian()
    assert (gradient.ufl_shape, hessian.ufl_shape) == ((size,), (size, size))
    exact = coordinates(gradient).T @ H + [1, 0, 0]
    assert everywhere(gradient.x.array - exact[:, :size].ravel()) < 1e-5
    assert everywhere(hessian.x.array.reshape(-1, size, size) - H[:size, :size]) < 1e-4


def test_those_of_a_transport():
    with TransportProblem(
        p1(square(8)), source=1, target_domain=[(0, 0), (2, 0), (2, 3), (0, 3)]
    ) as problem:
        problem.solve()
        assert everywhere(problem.gradient().x.array - problem.transport_map().x.array) == 0
        assert everywhere(problem.hessian().x.array.reshape(-1, 4) - [2, 0, 0, 3]) < 1e-4
