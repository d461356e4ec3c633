"""The boxes by which a rank describes the region that it needs."""

import numpy as np
import pytest

from dolfinx_sl_ma._mesh.proximity import cover, within_reach


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("number", [1, 2, 100, 20_000])
def test_each_point_lies_in_its_box_which_reaches_as_far(number, dimension):
    rng = np.random.default_rng(0)
    points, reach = rng.random((number, dimension)), rng.random(number)
    covering = cover(points, reach, 64)
    low, high = np.hsplit(covering.boxes[covering.box_of_point], 2)
    assert len(covering.boxes) <= 64
    assert np.all((low <= points) & (points <= high))
    assert np.all(covering.reach[covering.box_of_point] >= reach)


@pytest.mark.parametrize("dimension", [2, 3])
def test_no_box_spans_a_hole(dimension):
    points = np.random.default_rng(0).uniform(-1, 1, (50_000, dimension))
    radius = np.linalg.norm(points, axis=1)
    around, within = points[radius > 0.9], points[radius < 0.6]
    boxes, reach, _ = cover(around, np.zeros(len(around)), 256)
    assert not within_reach(np.tile(within, 2), boxes, reach).any()
