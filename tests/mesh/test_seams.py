"""Parts that overlap, or touch without sharing their nodes, draw a warning. Nothing else does."""

import re

import numpy as np
import pytest

from dolfinx_sl_ma import MongeAmpereProblem
from dolfinx_sl_ma._mesh.nodes import Nodes
from dolfinx_sl_ma._mesh.seams import find_seams
from helpers import DOMAINS, from_arrays, grid, p1, slit


def union(*parts):
    """Grids, each given by its cells per side, its size and its corner."""
    grids = [(grid(n)[0] * size + corner, grid(n)[1]) for n, size, corner in parts]
    starts = np.cumsum([0] + [len(points) for points, _ in grids])
    cells = [cells + start for (_, cells), start in zip(grids, starts, strict=False)]
    return np.concatenate([points for points, _ in grids]), np.concatenate(cells)


def sharing(points, cells, where):
    """Merge the coinciding nodes that `where` selects."""
    keys = np.column_stack([points.round(9), ~where(points.T) * np.arange(1, len(points) + 1)])
    _, first, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return points[first], merged[cells]


def spiral():
    """One part, which winds over itself."""
    points, cells = grid(24, lambda x: x[1] < 0.1)
    angle, radius = 7 * points[:, 0], 1 + 3 * points[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), cells


def uneven_slit():
    points, cells = slit(12)
    points[13**2 : -1, 0] += 0.02
    return points, cells


def hanging():
    points, cells = grid(6)
    a, b, c = cells[14]
    halves = [[a, len(points), c], [len(points), b, c]]
    return np.vstack([points, points[[a, b]].mean(0)]), np.vstack([np.delete(cells, 14, 0), halves])


SQUARE = (6, 1, 0)
CASES = {
    "inclusion": (lambda: union(SQUARE, (3, 0.05, 0.36)), "overlap"),
    "shifted": (lambda: union(SQUARE, (5, 1, (0.4, 0))), "overlap"),
    "twice": (lambda: union(SQUARE, SQUARE), "overlap"),
    "corner in corner": (lambda: union(SQUARE, (6, 1, 0.95)), "overlap"),
    "cross": (lambda: union((1, (1, 0.01), (0, 0.3)), (1, (0.01, 1), (0.3, 0))), "overlap"),
    "spiral": (spiral, "overlap"),
    "side by side": (lambda: union(SQUARE, (6, 1, (1, 0))), "parts that touch"),
    "other nodes": (lambda: union(SQUARE, (5, 0.5, (1, 0.23))), "parts that touch"),
    "ends shared": (
        lambda: sharing(*union(SQUARE, (6, 1, (1, 0))), lambda x: x[1] % 1 == 0),
        "parts that touch",
    ),
    "hanging node": (hanging, "hanging"),
    "apart": (lambda: union(SQUARE, (5, 1, (1.001, 0))), None),
    "corner to corner": (lambda: union(SQUARE, (5, 1, 1)), None),
    "uneven slit": (uneven_slit, None),
} | {name: (make, None) for name, make in DOMAINS.items()}
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
IMAGES = {
    "plain": lambda x: x,
    "tiny": lambda x: 1e-9 * x @ TURN,
    "far away": lambda x: x @ TURN + 5e6,
    "stretched": lambda x: x * [1, 0.01] @ TURN,
    "single precision": lambda x: (x @ TURN).astype(np.float32),
}


@pytest.mark.parametrize("name", CASES)
def test_what_is_found(name):
    make, expected = CASES[name]
    points, cells = make()
    for label, image in IMAGES.items():
        found = find_seams(Nodes(p1(from_arrays(image(points), cells)).function_space))
        assert [expected in message for message in found] == [True] * bool(expected), label


def test_the_warning_gives_a_place_and_the_remedy():
    u = p1(from_arrays(*union(SQUARE, (6, 1, (1, 0)))))
    with pytest.warns(UserWarning, match="fragment") as record:
        MongeAmpereProblem(u, f=1, g=0).destroy()
    assert re.search(r"at 12 facet\(s\), one of them at \(1, ", str(record[0].message))
    assert record[0].filename == __file__


def test_a_moved_mesh_is_checked_again():
    msh = from_arrays(*union(SQUARE, (6, 1, (2, 0))))
    with MongeAmpereProblem(p1(msh), f=1, g=0) as problem:
        problem.solve()
        msh.geometry.x[msh.geometry.x[:, 0] > 1.5, 0] -= 1.5
        with pytest.warns(UserWarning, match="overlap"):
            problem.solve()
